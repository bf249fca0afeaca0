"""Tables that gather blocks of a partial matrix from its entries.

The entries stand end to end: the diagonal, the edges, any filled pairs, a zero for all other
pairs, and last the value that pads a block's diagonal. The node −1 is padding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxcomplete.compiler import xp
from jaxcomplete.graphs import Pattern

Pairs = Sequence[tuple[int, int]]


def slot_values(*parts: Array, padding: float = 1, axis: int = -1) -> Array:
    """What the tables point into, from the diagonal, the edges and any fill of one batch shape."""
    zero = xp.zeros_like(parts[0][(*[slice(None)] * (axis % parts[0].ndim), slice(1))])
    return xp.concatenate([*parts, zero, zero + padding], axis)


def entry_slots(graph: Pattern, rows: Any, columns: Any, filled: Pairs = ()) -> np.ndarray:
    """The slot of each entry. `rows` and `columns` are positions in `nodes`, and broadcast."""
    p = len(graph.nodes)

    def key(a: Any, b: Any) -> np.ndarray:
        return np.minimum(a, b).astype(np.int64) * p + np.maximum(a, b)

    pairs = np.concatenate([graph.edge_index, np.array(filled, int).reshape(-1, 2)])
    keys, wanted = np.concatenate([np.arange(p) * (p + 1), key(*pairs.T)]), key(rows, columns)
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, wanted, sorter=order)]
    return np.where(keys[found] == wanted, found, len(keys)).astype(np.int32)


def block_slots(graph: Pattern, nodes: np.ndarray, filled: Pairs = ()) -> np.ndarray:
    """`(count, w, w)`: the blocks on sets of nodes `(count, w)`."""
    rows, columns = nodes[:, :, None], nodes[:, None, :]
    on_padded_diagonal = (rows < 0) & np.eye(nodes.shape[1], dtype=bool)
    return entry_slots(graph, rows, columns, filled) + on_padded_diagonal
