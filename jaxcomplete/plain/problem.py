"""A dense matrix with blanks, and its DAG and settings: read from any form, and checked."""

import math
import os
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxcomplete.completion import Completion, Diagnosis, Fault, spreads_of
from jaxcomplete.graphs import (
    DAG,
    DAGBatch,
    Graph,
    LabelledMatrix,
    Pattern,
    closest_match,
    counted,
    holds_names,
    is_networkx,
    list_names,
    positions,
    split_labels,
)
from jaxcomplete.inputs import (
    Entries,
    Limits,
    Space,
    Status,
    as_floats,
    check_dag,
    check_limits,
    check_space,
    known_mask,
    outer,
    read_pattern,
    warn,
)
from jaxcomplete.io import limits, symmetric_or_refused
from jaxcomplete.runtime import float64_on_cpu, on_host

#: The place of one matrix in a batch; empty if there is no batch.
Index = tuple[int, ...]
Names = tuple[Hashable, ...]
#: A larger batch is worth compiling for.
MOST_ON_HOST = 1000


class NotCompletable(ValueError):
    """`complete` or `repair` has no answer. The message is the explanation.

    Attributes:
        status: the `Status` of the matrix.
    """

    def __init__(self, message: str, status: Status = Status.NOT_POSITIVE) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True, eq=False)
class Problem:
    names: Names
    #: `(..., p, p)`, with each entry in both triangles.
    values: np.ndarray
    #: A graph on the names that says which entries count. Without one, all that are not NaN do.
    over: DAG | Graph | None = None
    space: Space = "covariance"
    #: `(p, p)`, on the scale of correlations: what a completion or a repair must lie within.
    limits: Limits | None = None

    @property
    def batch(self) -> Index:
        return self.values.shape[:-2]

    @property
    def is_many(self) -> bool:
        return math.prod(self.batch) > MOST_ON_HOST

    @property
    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.values, axis1=-2, axis2=-1)

    @property
    def is_invalid(self) -> np.ndarray:
        """`(...)`: whether an entry is infinite, a variance blank, or the triangles disagree."""
        is_wrong = (np.isinf(self.values) | (self.values > self.values.mT)).any((-2, -1))
        return is_wrong | np.isnan(self.diagonal).any(-1)

    @property
    def units(self) -> np.ndarray:
        """`(..., p, p)`: what turns each correlation into its entry."""
        return outer(spreads_of(self.values))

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
    def known_count(self) -> Any:
        return math.comb(len(self.names), 2) - self.unknown_count

    @cached_property
    def ignored(self) -> np.ndarray:
        """`(p, p)`: the entries that some matrix gives, but that lie off the DAG."""
        axes = tuple(range(len(self.batch)))
        return (~np.isnan(self.values) & ~self.known).any(axes)

    @property
    def unknown_pairs(self) -> list[tuple[Hashable, Hashable]]:
        return self.named(np.triu(~known_mask(self.graph)))

    @cached_property
    def graph(self) -> DAG | Graph:
        """Built on request, since dense methods need none and a large one is slow to build."""
        if self.over is not None:
            return self.over
        given = ~np.isnan(self.values).reshape(-1, *self.values.shape[-2:])
        above = np.triu(given.any(0), 1)
        for i, j in np.argwhere(above & ~given.all(0))[:1].tolist():
            raise ValueError(
                f"{self.names[i], self.names[j]!r} is known in matrix {given[:, i, j].argmax()} "
                f"and blank in matrix {given[:, i, j].argmin()}; this needs one pattern, so split "
                "the batch or give a DAG"
            )
        limits.check(int(np.count_nonzero(above)), limits.GRAPH_EDGES, "known entries")
        return Graph(self.named(above), self.names)

    @cached_property
    def entries(self) -> Entries:
        # In a batch, triangles that disagree make only their own matrix invalid.
        return read_pattern(self.graph, self.values)[0]

    def named(self, mask: np.ndarray) -> list[tuple[Hashable, Hashable]]:
        return [(self.names[i], self.names[j]) for i, j in np.argwhere(mask).tolist()]

    def member(self, index: Index) -> "Problem":
        return replace(self, values=self.values[index]) if index else self

    def with_values(self, values: np.ndarray) -> "Problem":
        """With the known entries taken from other matrices."""
        return replace(self, values=np.where(self.known, values, np.nan))

    def computing(self) -> AbstractContextManager[None]:
        """In float64: on NumPy, or for a large batch by compiled code on the CPU."""
        return float64_on_cpu() if self.is_many else on_host()


def member(index: Index) -> str:
    """The start of a sentence on one matrix of a batch."""
    return f"Matrix {index[0] if len(index) == 1 else list(index)}: " if index else ""


def checked(problem: Problem, of_ones: str = "which is 1") -> Problem:
    """Refuse an entry that no matrix of the batch can use, and warn of those off the DAG.

    `of_ones` tells the user how to give a diagonal of ones.
    """
    axes, names, dag = tuple(range(len(problem.batch))), problem.names, problem.over
    if len(nodes := np.flatnonzero(np.isnan(problem.diagonal).all(axes))):
        raise ValueError(
            f"the diagonal is blank at {list_names(names[n] for n in nodes)}; give each variance, "
            f"{of_ones} for correlations"
        )
    if (infinite := (np.isinf(problem.values) & problem.known).all(axes)).any():
        pairs = list_names(problem.named(np.triu(infinite)))
        raise ValueError(f"the matrix is infinite at {pairs}; give a finite value")
    if dag is None:
        return problem
    if len(edges := np.flatnonzero(np.isnan(problem.entries.edges).all(axes))):
        (a, b), fault = dag.edges[edges[0]], "blank or not symmetric" if axes else "blank"
        more = f", and on {len(edges) - 1} more" if len(edges) > 1 else ""
        raise ValueError(
            f"the matrix is {fault} on the edge {a!r} -> {b!r}{more}; give a value, or drop "
            "the edge"
        )
    note_ignored(problem)
    return problem


def note_ignored(problem: Problem) -> None:
    if count := int(np.count_nonzero(ignored := problem.ignored)) // 2:
        first = tuple(problem.names[n] for n in divmod(int(ignored.argmax()), len(ignored)))
        entries = counted(count, "known entry off the DAG was", "known entries off the DAG were")
        warn(f"{entries} ignored, first at {first!r}")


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


def is_list_of_frames(gamma: Any) -> bool:
    return type(gamma) in (list, tuple) and any(map(holds_names, gamma))


def as_problem(gamma: Any, dag: Any, space: Space) -> Problem:
    check_space(space)
    if space == "precision" and dag is None:
        raise ValueError("space='precision' needs a dag")
    if isinstance(gamma, Pattern) or is_networkx(gamma):
        raise TypeError("the matrix comes first here, and the graph second: (gamma, dag)")
    names, values = _labelled(gamma, "gamma", limits.MATRIX_NODES if dag is None else sys.maxsize)
    rows = tuple(range(values.shape[-1]))
    if not values.size:
        return Problem((), values)
    if dag is None:
        return checked(Problem(names or rows, values))
    # The rows of a bare array follow a DAG's own order of nodes, as everywhere else.
    in_order = isinstance(dag, DAG) and names is None
    dag = _dag_on(None if names == rows else names, len(rows), dag, in_order)
    return checked(Problem(dag.nodes, values, dag, space))


def _labelled(matrix: Any, what: str, most: int = sys.maxsize) -> tuple[Names | None, np.ndarray]:
    """Any names, and a copy of the values in float64 with each entry in both triangles."""
    if isinstance(matrix, Entries):
        raise TypeError(
            f"{what} must be a matrix; for Entries, call to_frame(entries, graph) first"
        )
    or_groups = ", or groups of names such as [('a', 'b')]" if what == "fixed" else ""
    if isinstance(matrix, Mapping):
        raise TypeError(f"{what} must be a matrix{or_groups}; got a dict")
    if isinstance(matrix, Completion):
        matrix = matrix._as_gamma(None)
    names, values = split_labels(matrix)
    if is_list_of_frames(values):
        raise TypeError(f"{what} must be one matrix; got a list of them")
    limits.check(_width(values), most, "variables", "give a DAG, or split the matrix")
    if isinstance(values, list | tuple):
        values = _from_lists(values, what)
    elif getattr(values, "dtype", None) == np.dtype(object):
        with suppress(TypeError, ValueError):
            values = np.array(values, float)
    with on_host():
        values = np.array(as_floats(values, what=what)[0], float, order="C")
    p = len(names) if names else max(values.shape[-1:], default=0)
    if values.shape[-2:] != (p, p) or not p:
        raise ValueError(
            f"{what} must be a square matrix (..., p, p){or_groups}, got shape {values.shape}"
        )
    if what == "fixed":  # A mask is often set in one triangle alone.
        values = np.fmax(values, values.mT)
    symmetric_or_refused(names, values)
    for *index, _, _ in np.argwhere(values > values.mT)[:1].tolist() if values.ndim > 2 else ():
        place = partial("[{}, {}, {}]".format, ", ".join(map(str, index)))
        symmetric_or_refused(names, values[tuple(index)], place)
    return names, values


def _width(values: Any) -> int:
    """The length of the last row, found without a copy."""
    if isinstance(values, list | tuple):
        return _width(values[-1]) or len(values) if values else 0
    return max(getattr(values, "shape", ())[-1:], default=0)


def _from_lists(rows: Sequence[Any], what: str) -> Any:
    """Floats, with NaN for None and beyond the short rows of a lower triangle."""
    lengths = [len(row) if isinstance(row, list | tuple) else 0 for row in rows]
    if all(lengths) and any(isinstance(cell, str) for row in rows for cell in row):
        raise TypeError(f"{what} must hold numbers; to name its entries, give a DataFrame")
    if lengths == list(range(1, len(rows) + 1)):
        rows = [[*row, *[None] * (len(rows) - len(row))] for row in rows]
    with suppress(TypeError, ValueError):
        return np.array(rows, float)
    return rows


def _dag_on(names: Sequence[Hashable] | None, p: int, given: Any, in_order: bool) -> DAG:
    """The DAG with the matrix's rows as its nodes."""
    if isinstance(given, Graph):
        raise TypeError("a Graph has no directions; leave it out, and the blanks are the unknowns")
    if isinstance(given, str | os.PathLike | DAGBatch):
        check_dag(given)
    if isinstance(given, DAG):
        dag = given
    elif is_networkx(given):
        dag = DAG.from_networkx(given)
    elif hasattr(given, "columns"):
        raise TypeError("dag must be pairs; for a table, give zip(table['parent'], table['child'])")
    else:
        pairs = list(given)
        dag = DAG(pairs, None if pairs else names or range(p))
    # Whole numbers in a list of pairs or in a networkx graph are always the rows' numbers.
    if names is None and (in_order or not all(isinstance(node, int) for node in dag.nodes)):
        texts = list(map(str, dag.nodes))
        for numbers in ([str(n + first) for n in range(p)] for first in (0, 1)):
            if texts != numbers and set(texts) == set(numbers):
                raise ValueError(
                    "the matrix has no names, so its rows could follow the nodes' numbers or their "
                    f"order, {list_names(dag.nodes)}; give a DataFrame, or sort the DAG's nodes"
                )
        names = dag.nodes if in_order and len(dag.nodes) == p else None
    names = names or names_for_rows(dag.nodes, p, True, "give a DataFrame", from_zero=True)
    nodes = [names[row] for row in find_nodes(dag.nodes, names, "dag")]
    listed = set(nodes)
    if not all(isinstance(name, int) for name in names):
        note_isolated([name for name in names if name not in listed], nodes)
    return DAG([(nodes[a], nodes[b]) for a, b in dag.edge_index.tolist()], names)


def _setting(problem: Problem, matrix: Any, what: str) -> np.ndarray:
    """`(p, p)`: another matrix's values in the problem's order, with NaN for what it leaves out."""
    (names, values), p = _labelled(matrix, what), len(problem.names)
    is_bare = names in (None, tuple(range(values.shape[-1])))
    if values.ndim != 2:
        raise ValueError(f"{what}: expected one matrix, got shape {values.shape}")
    if is_bare and len(values) != p and not isinstance(matrix, LabelledMatrix):
        raise ValueError(f"{what} must have shape ({p}, {p}), or names; got shape {values.shape}")
    if names is None or (is_bare and len(values) == p and set(names) != set(problem.names)):
        return values
    given, rows = np.full((p, p), np.nan), find_nodes(names, problem.names, what)
    given[np.ix_(rows, rows)] = values
    return given


def known_setting(problem: Problem, matrix: Any, default: float, what: str) -> np.ndarray:
    given, p = _setting(problem, matrix, what), len(problem.names)
    counts = problem.known.reshape(-1, p, p).any(0) & ~np.eye(p, dtype=bool)
    return np.where(counts & ~np.isnan(given), given, default)


def _refuse(problem: Problem, what: str, values: Any, wrong: np.ndarray, expected: str) -> None:
    for i, j in np.argwhere(wrong)[:1].tolist():
        pair = problem.names[i], problem.names[j]
        raise ValueError(f"{what}: the entry {pair!r} is {values[i, j]:g}; expected {expected}")


def fixed_entries(problem: Problem, fixed: Any, what: str = "fixed") -> np.ndarray:
    """`(p, p)`: true at the known entries to keep, from a matrix or from groups of names."""
    flags = np.zeros(problem.values.shape[-2:])
    if fixed is None:
        return flags == 1
    if type(fixed) in (list, tuple, set):
        groups = [fixed] if all(isinstance(each, str) for each in fixed) else fixed
        if all(np.iterable(each) and all(isinstance(x, str) for x in each) for each in groups):
            for each in groups:
                nodes = find_nodes(
                    [each] if isinstance(each, str) else [*each], problem.names, what
                )
                flags[np.ix_(nodes, nodes)] = 1
            fixed = flags
    flags = known_setting(problem, fixed, 0, what)
    _refuse(problem, what, flags, (flags != 0) & (flags != 1), "1 to keep it, or 0")
    return flags == 1


def entry_weights(problem: Problem, matrix: Any, what: str = "weights") -> np.ndarray:
    """`(p, p)`, or one number for all."""
    if matrix is None:
        return np.ones(())
    weights = known_setting(problem, matrix, 1, what)
    _refuse(problem, what, weights, weights < 0, "a weight of 0 or more")
    _refuse(problem, what, weights, np.isinf(weights), "a finite weight; fix an entry to keep it")
    return weights


def with_limits(problem: Problem, lower: Any, upper: Any, kept: Any = None) -> Problem:
    """The problem within limits. It raises if a known entry that must stay lies outside its own.

    For a repair, `kept` marks those entries. Without it all stay, and a number binds only blanks.
    """
    if lower is None and upper is None:
        return problem
    names, p = problem.names, len(problem.names)
    ends, on_known = np.full((2, 2, p, p), np.nan)
    for n, (what, end) in enumerate({"lower": lower, "upper": upper}.items()):
        if isinstance(end, str | Mapping):
            raise TypeError(f"{what} must be a number or a matrix, got {end!r}")
        is_number = end is None or np.isscalar(end) or getattr(end, "shape", None) == ()
        ends[n] = end if is_number else _setting(problem, end, what)
        on_known[n] = np.nan if is_number and kept is None else ends[n]
    bound = ~np.eye(p, dtype=bool) & (problem.known if problem.over and kept is not None else True)
    of_blanks, of_known = (Limits.of(*each).only(bound) for each in (ends, on_known))
    limits = Limits(*np.where(problem.known.reshape(-1, p, p).all(0), of_known, of_blanks))
    # Two numbers must make sense even if they bind nothing.
    check_limits(
        limits if limits.exist.any() else of_blanks, lambda at: (names[at[0]], names[at[1]])
    )

    units, values = problem.units, problem.values
    stays = problem.known & (True if kept is None else kept)
    for *index, i, j in np.argwhere(stays & of_known.miss(values, units))[:1].tolist():
        why = Diagnosis(
            Fault.OUTSIDE_LIMITS,
            names,
            pairs=[(i, j)],
            value=(values / units)[*index, i, j],
            details={"low": max(of_known.lower[i, j], -1), "high": min(of_known.upper[i, j], 1)},
        )
        noun = "known entry" if kept is None else "fixed entry"
        raise NotCompletable(f"{member(tuple(index))}{why.explain(noun=noun)}")
    # No correlation lies beyond ±1, so a limit there either says nothing or leaves one value.
    low = np.where(limits.lower == -1, -np.inf, limits.lower)
    high = np.where(limits.upper == 1, np.inf, limits.upper)
    limits = Limits(np.where(high == -1, -1, low), np.where(low == 1, 1, high))
    return replace(problem, limits=limits) if limits.exist.any() else problem


def sum_weights(weights: Any, nodes: Names) -> np.ndarray:
    """`(p,)`, from a vector, or from numbers by name."""
    p, names = len(nodes), list(weights.keys()) if hasattr(weights, "keys") else None
    given = np.asarray(list(weights.values()) if isinstance(weights, Mapping) else weights)
    if given.dtype.kind not in "biuf" or given.shape != (p if names is None else len(names),):
        raise ValueError(
            f"weights must be {p} numbers, or have names; got {given.dtype} {given.shape}. "
            "For the range of one entry, give pair=(a, b)"
        )
    if names is None or (names == list(range(p)) and set(names) != set(nodes)):
        names = list(nodes)
    places, vector = np.array(find_nodes(names, nodes, "weights"), int), np.zeros(p)
    for n in np.flatnonzero(~np.isfinite(given) | (np.bincount(places)[places] > 1))[:1]:
        raise ValueError(f"weights: {names[n]!r} is repeated, or its weight is not finite")
    vector[places] = given
    return vector


def is_float32(gamma: Any) -> bool:
    """Whether the numbers, or those of any column, come in float32 or a narrower float."""
    first = jax.tree.leaves(split_labels(gamma)[1])[0]
    kinds = getattr(first, "dtype", None), *getattr(gamma, "dtypes", ())
    return any(str(kind).lower().endswith(("float32", "float16")) for kind in kinds)


def like(gamma: Any, matrix: np.ndarray) -> Any:
    """A DataFrame keeps its labels, and the order of its columns."""
    if hasattr(type(gamma), "with_columns") and (names := split_labels(gamma)[0]):  # polars
        return gamma.with_columns(**dict(zip(map(str, names), matrix.T, strict=True)))
    if not hasattr(gamma, "iloc"):
        return matrix
    order = positions(split_labels(gamma)[0] or (), list(gamma.columns), "the rows", "the columns")
    return type(gamma)(matrix[:, order], index=gamma.index, columns=gamma.columns)
