"""Results as pandas DataFrames."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from jaxcomplete.completion.inputs import Entries, check_gamma
from jaxcomplete.graphs.labels import LabelledMatrix, align, split_labels
from jaxcomplete.graphs.pattern import Pattern
from jaxcomplete.io.extras import require


def to_frame(matrix: Any, graph: Pattern | Iterable[Hashable] | None = None) -> Any:
    """A matrix as a DataFrame, with the names on both sides.

    A completion, a `Solution` and the result of `read_matrix` carry their names. An array
    `(..., p, p)` needs the graph or its nodes, and `Entries` need the graph. Unknown entries are
    NaN. A batch is stacked, so that `frame.loc[n]` is its nth matrix.

    >>> import jaxcomplete as jc
    >>> chain = jc.DAG([("a", "b"), ("b", "c")])
    >>> result = jc.complete_covariance(chain, jc.Entries([1, 1, 1], [0.8, 0.8]))
    >>> to_frame(result).round(2)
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


def _named_values(matrix: Any, graph: Any) -> tuple[tuple[Hashable, ...], Any]:
    if isinstance(matrix, Entries):
        if not isinstance(graph, Pattern):
            raise TypeError("Entries need their graph: call to_frame(entries, graph)")
        return graph.nodes, partial_matrix(graph, Entries(*check_gamma(graph, matrix)))
    own = getattr(matrix, "dag", None) or getattr(matrix, "graph", None)
    if isinstance(own, Pattern) and hasattr(matrix, "matrix"):
        matrix = LabelledMatrix(own.nodes, matrix.matrix())
    elif isinstance(own, Pattern):  # the solution of a search
        matrix = LabelledMatrix(own.nodes, partial_matrix(own, matrix.entries))
    if graph is not None:
        nodes = graph.nodes if isinstance(graph, Pattern) else tuple(graph)
        return nodes, align(matrix, nodes)
    names, values = split_labels(matrix)
    if names is None:
        raise TypeError("an array has no names: call to_frame(array, graph)")
    return names, values


def partial_matrix(graph: Pattern, entries: Entries) -> np.ndarray:
    """`(..., p, p)`: the known entries, and NaN off the graph."""
    diagonal, edges = map(np.asarray, entries)
    batch, p = np.broadcast_shapes(diagonal.shape[:-1], edges.shape[:-1]), len(graph.nodes)
    values = np.full((*batch, p, p), np.nan, edges.dtype)
    tails, heads = graph.edge_index.T
    values[..., range(p), range(p)] = diagonal
    values[..., tails, heads] = values[..., heads, tails] = edges
    return values
