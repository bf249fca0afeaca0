"""`complete` and `repair`, for people who don't use JAX."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jaxcomplete.compiler import on_host
from jaxcomplete.graphs import (
    DAG,
    DAGBatch,
    Frame,
    Graph,
    LabelledMatrix,
    Pattern,
    holds_names,
    is_networkx,
    nx,
    positions,
    split_labels,
)
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    Status,
    as_floats,
    check_dag,
    check_space,
    short_repr,
    warn,
)
from jaxcomplete.io import symmetric_or_refused
from jaxcomplete.plain.dense_outcome import completed
from jaxcomplete.plain.outcome import Index, NotCompletable, member
from jaxcomplete.plain.problem import (
    Problem,
    entry_weights,
    find_nodes,
    fixed_entries,
    names_for_rows,
    note_isolated,
    problem_of,
)
from jaxcomplete.plain.repairs import Repair
from jaxcomplete.plain.rounding import MOST_DIGITS

if TYPE_CHECKING:
    from pandas import DataFrame

    #: A DAG in any form that `complete` and `repair` take.
    Edges: TypeAlias = DAG | nx.DiGraph | Iterable[Iterable[Hashable]]
else:  # pandas is optional, and networkx is slow to import
    DataFrame, Edges = Frame, DAG | Iterable[Hashable] | Iterable[Iterable[Hashable]]


class RepairResult(NamedTuple):
    """What `repair` gives with `full_output`. For a batch, the figures are arrays of its shape.

    Attributes:
        matrix: the repaired and completed matrix.
        distance: the root of the sum of the known entries' squared changes, over both triangles.
        cost: the same with each square weighted, which is what a repair minimises.
        bound: a cost that no repair above the same floor can undercut; NaN over a DAG.
        converged: whether the search showed that its repair is the least.
        changes: `(row, column, before, after)` for each entry that changed, the largest change
            first. For a batch, a list of such lists.
    """

    matrix: Any
    distance: Any
    cost: Any
    bound: Any
    converged: Any
    changes: list[Any]

    def __repr__(self) -> str:
        return short_repr(self, self._fields)


def complete(
    gamma: Gamma,
    dag: Edges | None = None,
    *,
    space: Space = "covariance",
    semidefinite: bool = False,
) -> np.ndarray | DataFrame | list[Any]:
    """Fill in the unknown entries of a matrix, in float64 whatever JAX's setting.

    Args:
        gamma: `(..., p, p)`: a DataFrame, an array, nested lists or a `LabelledMatrix`, with NaN or
            None at unknown entries. One triangle is enough. The members of a batch may differ in
            their blanks, and a list of DataFrames gives a list.
        dag: a `DAG`, a list of `(parent, child)` pairs or a networkx graph. With it, the completion
            is the one in the DAG's Gaussian model, and entries off the DAG are replaced. Without
            it, the completion is the one of greatest determinant.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix, which
            needs a DAG.
        semidefinite: whether to accept a matrix that is valid but singular. The result then has no
            eigenvalue below −1e-9 at a unit diagonal.

    Returns:
        The full matrix in the input's order, with the known entries exact: a DataFrame for a
        DataFrame, and otherwise a NumPy array. If there is none, `NotCompletable` says why.

    >>> jc.complete([[1, 0.6, None], [0.6, 1, 0.5], [None, 0.5, 1]])
    array([[1. , 0.6, 0.3],
           [0.6, 1. , 0.5],
           [0.3, 0.5, 1. ]])
    """
    if _is_list_of_frames(gamma):
        return _each(complete, gamma, dag, space=space, semidefinite=semidefinite)
    problem = _problem(gamma, dag, space)
    if not problem.values.size:
        return problem.values
    outcome = completed(problem, space)
    if semidefinite:
        outcome.accept_singular()
    if not outcome.feasible.all():
        index = outcome.first_failure()
        cause, advice = outcome.explanation(index)
        if outcome.is_repairable(index) and not outcome.singular[index]:
            advice = "jaxcomplete.repair changes the known entries as little as possible."
            if getattr(split_labels(gamma)[1], "dtype", None) == np.float32:
                advice += " Input in float32 can be invalid by its rounding alone."
        status = Status(int(outcome.status[index]))
        raise NotCompletable(f"{member(index)}{cause}\n{advice}".strip(), status)
    if not semidefinite and outcome.singular.any():
        warn("the matrix is singular to rounding; semidefinite=True accepts that in silence")
    return _like(gamma, outcome.matrix)


def repair(
    gamma: Gamma,
    dag: Edges | None = None,
    *,
    fixed: Gamma | None = None,
    weights: Gamma | None = None,
    floor: float | None = None,
    digits: int | None = None,
    space: Space = "covariance",
    full_output: bool = False,
) -> np.ndarray | DataFrame | RepairResult | list[Any]:
    """Change the known entries as little as possible and then complete, in float64.

    The diagonal stays. On a full correlation matrix, this is the nearest correlation matrix.

    Args:
        gamma: the matrix, in any form that `complete` takes.
        dag: as for `complete`. On a DAG that is not perfect, the optimum is a local one.
        fixed: a matrix with 1 or True at each entry to keep. One with names may leave some out.
        weights: a matrix of what it costs to change each entry; an entry left out has weight 1.
        floor: from 0 to below 1: the least margin allowed at a unit diagonal. 0 allows a singular
            result. By default it is just enough for NumPy's Cholesky and SciPy's
            `multivariate_normal` to accept a correlation matrix, and a covariance matrix too if
            that adds under 0.1% to the distance.
        digits: the number of decimals of every entry of the result, which is still valid.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        full_output: whether to give the size of the change too, and its entries.

    Returns:
        The full matrix, in the form that `complete` gives, or with `full_output` a `RepairResult`.
        If there is none, `NotCompletable` says why.

    >>> jc.repair([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], floor=0.1).round(3)
    array([[ 1.  ,  0.45,  0.45],
           [ 0.45,  1.  , -0.45],
           [ 0.45, -0.45,  1.  ]])
    """
    if floor is not None and not 0 <= floor < 1:
        raise ValueError(f"floor must be at least 0 and below 1, got {floor!r}")
    if digits is not None and (isinstance(digits, bool) or digits not in range(MOST_DIGITS + 1)):
        raise ValueError(f"digits must be a whole number from 0 to {MOST_DIGITS}, got {digits!r}")
    if _is_list_of_frames(gamma):
        settings = {"fixed": fixed, "weights": weights, "floor": floor, "digits": digits}
        return _each(repair, gamma, dag, space=space, full_output=full_output, **settings)
    problem = _problem(gamma, dag, space)
    if not problem.values.size:
        none = np.zeros(problem.batch)
        return (
            RepairResult(problem.values, none, none, none, none > 0, [])
            if full_output
            else problem.values
        )
    mask = None if fixed is None else _setting(fixed, "fixed", problem.names)
    costs = None if weights is None else _setting(weights, "weights", problem.names)
    found = Repair(
        problem,
        space,
        fixed_entries(problem, mask, "fixed"),
        entry_weights(problem, costs, "weights"),
        floor,
        None if digits is None else int(digits),
    )
    if failure := found.failure():
        index, cause = failure
        raise NotCompletable(member(index) + cause, Status(int(found.status[index])))
    for doubt in found.doubts():
        warn(doubt)
    matrix = _like(gamma, found.outcome.matrix)
    if not full_output:
        return matrix
    figures = (
        each if problem.batch else each.item()
        for each in (found.distance, found.cost, found.bound, found.converged)
    )
    distance, cost, bound, converged = figures
    return RepairResult(
        matrix, distance, cost, bound, converged, _nested(found.changes, problem.batch)
    )


def _nested(of_member: Callable[[Index], Any], batch: Index, index: Index = ()) -> Any:
    """Lists within lists, in the shape of the batch."""
    if not batch:
        return of_member(index)
    return [_nested(of_member, batch[1:], (*index, n)) for n in range(batch[0])]


def _is_list_of_frames(gamma: Any) -> bool:
    return type(gamma) in (list, tuple) and any(map(holds_names, gamma))


def _each(function: Callable[..., Any], matrices: Any, dag: Any, **settings: Any) -> list[Any]:
    """Each matrix has its own names, and so its own call. What it says names its place."""
    dag, results = list(dag) if isinstance(dag, Iterator) else dag, []
    for n, matrix in enumerate(matrices):
        try:
            with warnings.catch_warnings(record=True, action="always") as notes:
                results.append(function(matrix, dag, **settings))
        except (TypeError, ValueError) as error:
            error.args = (f"{member((n,))}{error}",)
            raise
        for note in notes or ():
            warn(f"{member((n,))}{note.message}", note.category)
    return results


def _problem(gamma: Any, dag: Any, space: Space) -> Problem:
    check_space(space)
    if space == "precision" and dag is None:
        raise ValueError("space='precision' needs a dag")
    if isinstance(gamma, Pattern) or is_networkx(gamma):
        raise TypeError("the matrix comes first here, and the graph second: (gamma, dag)")
    names, values = _labelled(gamma, "gamma")
    if not values.size:
        return Problem((), values)
    if dag is None:
        return problem_of(names or range(values.shape[-1]), values, None)
    # The rows of a bare array follow a DAG's own order of nodes, as everywhere else.
    in_order = isinstance(dag, DAG) and split_labels(gamma)[0] is None
    return problem_of((), values, _dag_on(names, values.shape[-1], dag, in_order))


def _labelled(matrix: Any, what: str) -> tuple[tuple[Hashable, ...] | None, np.ndarray]:
    """Any names, and a copy of the values in float64 with each entry in both triangles."""
    if isinstance(matrix, Entries):
        raise TypeError(
            f"{what} must be a matrix; for Entries, call to_frame(entries, graph) first"
        )
    names, values = split_labels(matrix)
    if _is_list_of_frames(values):
        raise TypeError(f"{what} must be one matrix; got a list of them")
    if isinstance(values, list | tuple):
        values = _from_lists(values, what)
    elif getattr(values, "dtype", None) == np.dtype(object):
        with suppress(TypeError, ValueError):
            values = np.array(values, float)
    with on_host():
        values = np.array(as_floats(values, what=what)[0], float, order="C")
    p = len(names) if names else max(values.shape[-1:], default=0)
    if values.shape[-2:] != (p, p) or not p:
        raise ValueError(f"{what} must be a square matrix (..., p, p), got shape {values.shape}")
    if what == "fixed":  # A mask is often set in one triangle alone.
        values = np.fmax(values, values.mT)
    symmetric_or_refused(names, values)
    for *index, _, _ in np.argwhere(values > values.mT)[:1].tolist() if values.ndim > 2 else ():
        place = partial("[{}, {}, {}]".format, ", ".join(map(str, index)))
        symmetric_or_refused(names, values[tuple(index)], place)
    return (None if names == tuple(range(p)) else names), values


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


def _setting(matrix: Any, what: str, nodes: tuple[Hashable, ...]) -> LabelledMatrix:
    (names, values), p = _labelled(matrix, what), len(nodes)
    if names is None and len(values) != p:
        raise ValueError(f"{what} must have shape ({p}, {p}), or names; got shape {values.shape}")
    by_name = names is None and split_labels(matrix)[0] and set(nodes) == set(range(p))
    return LabelledMatrix(names or (tuple(range(p)) if by_name else nodes), values)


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
    if names is None and in_order and len(dag.nodes) == p:
        names = dag.nodes
    names = names or names_for_rows(dag.nodes, p, True, "give a DataFrame")
    nodes = [names[row] for row in find_nodes(dag.nodes, names, "dag")]
    listed = set(nodes)
    if not all(isinstance(name, int) for name in names):
        note_isolated([name for name in names if name not in listed], nodes)
    return DAG([(nodes[a], nodes[b]) for a, b in dag.edge_index.tolist()], names)


def _like(gamma: Any, matrix: np.ndarray) -> np.ndarray | DataFrame:
    """A DataFrame keeps its labels, and the order of its columns."""
    if hasattr(type(gamma), "with_columns") and (names := split_labels(gamma)[0]):  # polars
        return gamma.with_columns(**dict(zip(map(str, names), matrix.T, strict=True)))
    if not hasattr(gamma, "iloc"):
        return matrix
    order = positions(split_labels(gamma)[0] or (), list(gamma.columns), "the rows", "the columns")
    return type(gamma)(matrix[:, order], index=gamma.index, columns=gamma.columns)
