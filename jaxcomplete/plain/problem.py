"""A dense matrix with blanks and its graph, matched by name and checked."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcomplete.graphs import DAG, Graph, closest_match, counted, list_names
from jaxcomplete.inputs import Entries, Limits, Refusal, known_mask, read_pattern, warn
from jaxcomplete.io import limits


class BlankDiagonal(Refusal):
    """A variance is not given."""


@dataclass(frozen=True, eq=False)
class Problem:
    names: tuple[Hashable, ...]
    #: `(..., p, p)`, with each entry in both triangles.
    values: np.ndarray
    #: A graph on the names that says which entries count. Without one, all that are not NaN do.
    over: DAG | Graph | None = None
    #: The number of pairs that the matrix gives, but that lie off the DAG.
    ignored: int = 0
    #: `(p, p)`, on the scale of correlations: what a completion or a repair must lie within.
    limits: Limits | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        return self.values.shape[:-2]

    @property
    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.values, axis1=-2, axis2=-1)

    @cached_property
    def known(self) -> np.ndarray:
        """`(p, p)`, or `(..., p, p)` if the members differ in their blanks. It has the diagonal."""
        if self.over is not None:
            return known_mask(self.over)
        known = ~np.isnan(self.values) | np.eye(len(self.names), dtype=bool)
        first = known[(0,) * len(self.batch)]
        return first if not self.batch or (known == first).all() else known

    @cached_property
    def unknown_count(self) -> Any:
        """Of pairs: one number, or `(...)` if the members differ."""
        counts = np.count_nonzero(~self.known, axis=None if self.known.ndim == 2 else (-2, -1)) // 2
        return int(counts) if self.known.ndim == 2 else counts

    @property
    def unknown_pairs(self) -> list[tuple[Hashable, Hashable]]:
        pairs = np.argwhere(np.triu(~known_mask(self.graph))).tolist()
        return [(self.names[i], self.names[j]) for i, j in pairs]

    @cached_property
    def graph(self) -> DAG | Graph:
        """Built on request, since dense methods need none and a large one is slow to build."""
        return self.over or pattern_of(self.names, self.values)

    @cached_property
    def entries(self) -> Entries:
        # In a batch, triangles that disagree make only their own matrix invalid.
        return read_pattern(self.graph, self.values)[0]

    def member(self, index: tuple[int, ...]) -> "Problem":
        return Problem(self.names, self.values[index], self.over, 0, self.limits) if index else self

    def with_values(self, values: np.ndarray) -> "Problem":
        """With the known entries taken from other matrices."""
        return replace(self, values=np.where(self.known, values, np.nan))


def problem_of(names: Sequence[Hashable], values: np.ndarray, dag: DAG | None) -> Problem:
    """`values` is `(..., p, p)` with each entry in both triangles, in the order of any DAG."""
    problem = Problem(tuple(names) if dag is None else dag.nodes, values, dag)
    _check_entries(problem)
    if dag is None:
        return problem
    ignored = ~(np.isnan(values).reshape(-1, *values.shape[-2:]).all(0) | problem.known)
    return replace(problem, ignored=note_ignored(dag.nodes, ignored))


def pattern_of(names: Sequence[Hashable], values: ArrayLike) -> Graph:
    """The graph of the entries that are given, which all matrices of a batch must share."""
    given = ~np.isnan(values).reshape(-1, len(names), len(names))
    above = np.triu(given.any(0), 1)
    for i, j in np.argwhere(above & ~given.all(0))[:1].tolist():
        raise ValueError(
            f"({names[i]!r}, {names[j]!r}) is known in matrix {given[:, i, j].argmax()} and blank "
            f"in matrix {given[:, i, j].argmin()}; this needs one pattern, so split the batch or "
            "give a DAG"
        )
    limits.check(int(np.count_nonzero(above)), limits.GRAPH_EDGES, "known entries")
    return Graph([(names[i], names[j]) for i, j in np.argwhere(above).tolist()], names)


def _check_entries(problem: Problem) -> None:
    """Refuse an entry that no matrix of the batch can use."""
    axes, names, dag = tuple(range(len(problem.batch))), problem.names, problem.over
    for fault, test in (("blank", np.isnan), ("infinite", np.isinf)):
        if len(nodes := np.flatnonzero(test(problem.diagonal).all(axes))):
            cause = f"the diagonal is {fault} at {list_names(names[n] for n in nodes)}"
            if fault == "blank":
                raise BlankDiagonal(cause, "give each variance, which is 1 for correlations")
            raise ValueError(cause)
        if dag is not None:
            pairs = dag.edge_index[test(problem.entries.edges).all(axes)]
        elif fault == "infinite" and (found := test(problem.values).all(axes)).any():
            pairs = np.argwhere(np.triu(found))
        else:
            continue
        for i, j in pairs[:1].tolist():
            a, b = names[i], names[j]
            where = f"on the edge {a!r} -> {b!r}" if dag else f"at ({a!r}, {b!r})"
            more = f", and on {len(pairs) - 1} more" if len(pairs) > 1 else ""
            either = " or not symmetric" if fault == "blank" and axes else ""
            raise ValueError(
                f"the matrix is {fault}{either} {where}{more}; give a value, or drop the edge"
            )


def note_ignored(names: Sequence[Hashable], ignored: np.ndarray) -> int:
    count = int(np.count_nonzero(ignored)) // 2
    if count:
        i, j = divmod(int(ignored.argmax()), len(names))
        warn(
            f"{counted(count, 'known entry', 'known entries')} off the DAG "
            f"{'was' if count == 1 else 'were'} ignored, first at ({names[i]!r}, {names[j]!r})"
        )
    return count


def note_isolated(absent: Sequence[Hashable], listed: Iterable[Hashable]) -> None:
    """Warn of variables that the graph does not list."""
    if absent:
        hint = closest_match(absent[0], listed) if len(absent) == 1 else ""
        warn(
            "in the matrix but not in the graph, and so independent of the rest: "
            f"{list_names(absent)}{hint}"
        )


def names_for_rows(
    nodes: Sequence[Hashable], p: int, in_order: bool, how_to_name: str, from_zero: bool = False
) -> Sequence[Hashable]:
    """What a graph calls the p rows of a matrix that has no names.

    Whole numbers count the rows, from 0 or from 1. Both may fit, and only `from_zero` settles that.
    Other names are given to the rows in turn, if there are p and their order means something.
    """
    if nodes and not from_zero and set(nodes) <= set(range(1, p)):
        raise ValueError(
            f"the matrix has no names, and the graph has neither a node 0 nor a node {p}, so the "
            f"rows could count from 0 or from 1; {how_to_name}, or list every node in the graph"
        )
    for first in (0, 1):
        if set(nodes) <= set(range(first, first + p)):
            if nodes and 0 not in nodes:
                warn(f"the matrix has no names, so its rows are numbered from {first}")
            return range(first, first + p)
    if in_order and len(nodes) == p:
        warn(f"the matrix has no names, so its rows are taken as {list_names(nodes)}")
        return nodes
    raise ValueError(
        f"the graph has the nodes {list_names(nodes)}, but the matrix has {p} rows and no names; "
        f"{how_to_name}, or number the nodes from 0 or from 1"
    )


def find_nodes(names: Sequence[Hashable], nodes: Sequence[Hashable], where: str) -> list[int]:
    """The positions of nodes that were named as text."""
    position = {str(node): n for n, node in enumerate(nodes)}
    for name in map(str, names):
        if name not in position:
            raise ValueError(f"{where}: {name!r} is not in the matrix{closest_match(name, nodes)}")
    return [position[str(name)] for name in names]
