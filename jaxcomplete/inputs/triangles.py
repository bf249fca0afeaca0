"""The rule by which the two triangles of a dense matrix give one value for each pair."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.graphs import Pattern
from jaxcomplete.inputs.entries import Entries
from jaxcomplete.inputs.scaling import per_edge
from jaxcomplete.numerics import namespace


def join_triangles(above: Any, below: Any, unit: Any) -> tuple[Any, Any]:
    """The value of each pair, and whether its two entries disagree; NaN is an entry not given.

    `unit` is √(Γᵢᵢ Γⱼⱼ). Rounding is judged in it, so that no verdict depends on the units.
    """
    xp = namespace(above, below)
    above, below = xp.where(xp.isnan(above), below, above), xp.where(xp.isnan(below), above, below)
    scale = xp.fmax(unit, xp.minimum(xp.abs(above), xp.abs(below)))
    with np.errstate(all="ignore"):
        gap = above - below
        disagree = xp.abs(gap) > float(xp.finfo(gap.dtype).eps) ** 0.5 * scale
        # The midpoint is exact where both agree, and gives a symmetric input a symmetric gradient.
        return xp.where(xp.isinf(above), above, above - gap / 2), disagree


def read_pattern(graph: Pattern, matrix: Any) -> tuple[Entries, Array]:
    """The entries of a dense matrix on the graph, and the edges that are NaN for disagreeing."""
    xp, (tails, heads) = namespace(matrix), graph.edge_index.T
    diagonal = xp.diagonal(matrix, axis1=-2, axis2=-1)
    unit = per_edge(graph, xp.sqrt(xp.abs(lax.stop_gradient(diagonal) if xp is jnp else diagonal)))
    edges, disagree = join_triangles(matrix[..., tails, heads], matrix[..., heads, tails], unit)
    return Entries(diagonal, xp.where(disagree, xp.nan, edges)), disagree
