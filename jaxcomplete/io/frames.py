"""Results as pandas DataFrames."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

import jax
import numpy as np

from jaxcomplete.graphs import DAG, Frame, Graph, LabelledMatrix, Pattern, align, split_labels
from jaxcomplete.inputs import Entries, Gamma, check_gamma, to_matrix
from jaxcomplete.io.extras import require

if TYPE_CHECKING:
    from pandas import DataFrame
else:
    DataFrame = Frame  # pandas is optional


class HasEntries(Protocol):
    """A result that holds a partial matrix: a `Completion`, `MaxDetCompletion` or `Solution`.

    Attributes:
        entries: its known entries.
    """

    @property
    def entries(self) -> Entries: ...


def to_frame(
    matrix: Gamma | HasEntries, graph: DAG | Graph | Iterable[Hashable] | None = None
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


def _named_values(matrix: Any, graph: Any) -> tuple[tuple[Hashable, ...], Any]:
    if isinstance(matrix, Entries):
        if not isinstance(graph, Pattern):
            raise TypeError("Entries need their graph: call to_frame(entries, graph)")
        return graph.nodes, _partial_matrix(graph, Entries(*check_gamma(graph, matrix)))
    own = getattr(matrix, "dag", None) or getattr(matrix, "graph", None)
    if isinstance(own, Pattern) and hasattr(matrix, "matrix"):
        matrix = LabelledMatrix(own.nodes, matrix.matrix())
    elif isinstance(own, Pattern):  # the solution of a search
        matrix = LabelledMatrix(own.nodes, _partial_matrix(own, matrix.entries))
    if graph is not None:
        nodes = graph.nodes if isinstance(graph, Pattern) else tuple(graph)
        return nodes, align(matrix, nodes)
    names, values = split_labels(matrix)
    if names is None:
        raise TypeError("an array has no names: call to_frame(array, graph)")
    return names, values


def _partial_matrix(graph: Pattern, entries: Entries) -> np.ndarray:
    return to_matrix(graph, jax.device_get(entries), np.nan)
