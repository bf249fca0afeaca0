"""Results as pandas DataFrames and Series."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import is_dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Protocol

import jax
import numpy as np

from jaxcomplete.graphs import (
    DAG,
    DAGBatch,
    Frame,
    Graph,
    LabelledMatrix,
    Pattern,
    align,
    split_labels,
)
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Numbers,
    along,
    broadcast_entries,
    check_dag,
    check_gamma,
    to_matrix,
    warn,
)
from jaxcomplete.io.source import require

if TYPE_CHECKING:
    from pandas import DataFrame, Series
else:
    DataFrame = Series = Frame  # pandas is optional

_KINDS = ("nodes", "edges")


class HasEntries(Protocol):
    """A result that holds a partial matrix: a `Completion`, `MaxDetCompletion` or `Solution`.

    Attributes:
        entries: its known entries.
    """

    @property
    def entries(self) -> Entries: ...


def to_frame(
    matrix: Gamma | HasEntries, graph: DAG | Graph | DAGBatch | Iterable[Hashable] | None = None
) -> DataFrame:
    """A matrix as a DataFrame, with the names on both sides.

    Args:
        matrix: a completion, a `Solution` or a `LabelledMatrix`, which carry their names; or else
            an array `(..., p, p)`, or `Entries`.
        graph: for an array, the graph or its nodes; for `Entries`, the graph.

    Returns:
        A DataFrame `(p, p)`, with NaN at unknown entries. A batch is stacked, so that
        `frame.loc[index]` is one matrix.

    >>> chain = jc.DAG([("a", "b"), ("b", "c")])
    >>> result = jc.complete_covariance(chain, jc.Entries([1, 1, 1], [0.8, 0.8]))
    >>> jc.to_frame(result).round(2)
          a    b     c
    a  1.00  0.8  0.64
    b  0.80  1.0  0.80
    c  0.64  0.8  1.00
    """
    pandas = require("pandas", "files", "to_frame")
    names, values = _named_values(matrix, graph)
    values = np.array(values)
    if values.shape[-2:] != (len(names), len(names)):
        raise ValueError(
            f"expected shape (..., {len(names)}, {len(names)}) for {len(names)} names, "
            f"got {values.shape}"
        )
    index = columns = pandas.Index(names, tupleize_cols=False)
    if values.ndim > 2:
        index = pandas.MultiIndex.from_product([*map(range, values.shape[:-2]), columns])
    return pandas.DataFrame(values.reshape(-1, len(names)), index, columns)


def to_series(
    values: Numbers | Entries, dag: DAG | Graph, of: Literal["nodes", "edges"] | None = None
) -> Series | DataFrame:
    """Values for each node or each edge, by name.

    Args:
        values: `(..., p)` or `(..., E)`, such as pivots, coefficients or a gradient; or `Entries`,
            whose diagonal comes first, under the names `(node, node)`.
        dag: the `DAG` or `Graph`, with p nodes and E edges.
        of: `"nodes"` or `"edges"`; needed where p = E.

    Returns:
        A Series, whose index holds the nodes, or the edges in two levels. A batch gives a DataFrame
        with those as its columns, and a row for each member.

    >>> chain = jc.DAG([("a", "b"), ("b", "c")])
    >>> jc.to_series([0.5, 0.25], chain).to_dict()
    {('a', 'b'): 0.5, ('b', 'c'): 0.25}
    """
    pandas = require("pandas", "files", "to_series")
    if isinstance(dag, DAGBatch):
        check_dag(dag)
    if not isinstance(dag, Pattern):
        raise TypeError(
            f"call to_series(values, dag), with a DAG or Graph; got {type(dag).__name__}"
        )
    if of not in (None, "nodes", "edges"):
        raise ValueError(f"of must be 'nodes' or 'edges', got {of!r}")
    given: Any = values
    if isinstance(values, Entries) and of is None:
        both = Entries(*map(partial(_with_length, dag), values, _KINDS))
        array, of = np.concatenate(broadcast_entries(both), -1), "edges"
        pairs = [*((node, node) for node in dag.nodes), *dag.edges]
    else:
        of = of or _kind(dag, np.shape(given))
        given = values[_KINDS.index(of)] if isinstance(values, Entries) else values
        array, pairs = _with_length(dag, given, of), list(dag.edges)
    if of == "nodes":
        index = pandas.Index(dag.nodes, tupleize_cols=False, name="node")
    else:
        levels = ["parent", "child"] if dag.directed else ["a", "b"]
        index = pandas.MultiIndex.from_tuples(pairs, names=levels)
    if array.ndim == 1:
        return pandas.Series(array, index)
    members = [range(size) for size in array.shape[:-1]]
    rows = pandas.MultiIndex.from_product(members) if array.ndim > 2 else members[0]
    return pandas.DataFrame(array.reshape(len(rows), len(index)), rows, index)


def _kind(graph: Pattern, shape: tuple[int, ...]) -> Literal["nodes", "edges"]:
    p, edge_count = len(graph.nodes), len(graph.edges)
    if shape[-1:] not in ((p,), (edge_count,)):
        raise ValueError(
            f"expected shape (..., {p}) for the nodes or (..., {edge_count}) for the edges, "
            f"got {shape}"
        )
    if p == edge_count:
        raise ValueError(f"the graph has {p} nodes and {p} edges, so give of='nodes' or of='edges'")
    return "nodes" if shape[-1] == p else "edges"


def _with_length(graph: Pattern, values: Any, of: str) -> Any:
    return along(getattr(graph, of), values, "values", of[:-1], lambda each, _: np.array(each))


def _named_values(matrix: Any, graph: Any) -> tuple[tuple[Hashable, ...], Any]:
    if isinstance(matrix, Entries):
        if not isinstance(graph, Pattern):
            raise TypeError("Entries need their graph: call to_frame(entries, graph)")
        return graph.nodes, _partial_matrix(graph, Entries(*check_gamma(graph, matrix)))
    # A DataFrame answers to the names of its columns, so only a result is asked for its graph.
    own = is_dataclass(matrix) and getattr(matrix, "dag", getattr(matrix, "graph", None))
    if isinstance(own, Pattern | DAGBatch):
        if failed := np.count_nonzero(~np.asarray(matrix.feasible)):
            is_batch = np.ndim(matrix.feasible)
            which = f"{failed:,} of these matrices are" if is_batch else "this matrix is"
            warn(f"{which} not feasible, so the frame is no valid answer; explain() says why")
        if hasattr(matrix, "matrix"):
            matrix = LabelledMatrix(own.nodes, matrix.matrix())
        elif isinstance(own, Pattern):  # the solution of a search
            matrix = LabelledMatrix(own.nodes, _partial_matrix(own, matrix.entries))
    if graph is not None:
        nodes = graph.nodes if isinstance(graph, Pattern | DAGBatch) else tuple(graph)
        return nodes, align(matrix, nodes)
    names, values = split_labels(matrix)
    if names is None:
        raise TypeError("an array has no names: call to_frame(array, graph)")
    return names, values


def _partial_matrix(graph: Pattern, entries: Entries) -> np.ndarray:
    return to_matrix(graph, jax.device_get(entries), np.nan)
