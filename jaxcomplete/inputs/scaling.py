"""Scaling the variables to about unit size, by powers of two, which rounds nothing."""

from typing import Any

from jax import Array

from jaxcomplete.graphs import Pattern
from jaxcomplete.inputs.entries import Entries
from jaxcomplete.numerics import namespace


def units_of(variances: Any) -> Any:
    """The power of two that brings each variance between 1/2 and 2. It has no derivative.

    It is 1 for a variance that is zero or not finite.
    """
    xp = namespace(variances)
    info = xp.finfo(variances.dtype)
    bias, all_ones = info.maxexp - 1, 2 * info.maxexp - 1
    # From the exponent's bits, since no backend promises that a logarithm or a power is exact.
    exponent = variances.view(f"int{info.bits}") >> info.nmant & all_ones
    half = xp.minimum((exponent - bias + 1) // 2, bias // 2)  # keeps the unit's square finite
    half = xp.where((exponent == 0) | (exponent == all_ones), 0, half)
    return (half + bias << info.nmant).view(variances.dtype)


def near_unit(graph: Pattern, entries: Entries) -> tuple[Entries, Array]:
    """The entries after each variable is divided by its unit, and `(..., p)` those units."""
    units = units_of(entries.diagonal)
    return Entries(
        entries.diagonal / (units * units), entries.edges / per_edge(graph, units)
    ), units


def per_edge(graph: Pattern, per_node: Any) -> Any:
    """`(..., E)`: the product of the values at each edge's two ends."""
    tails, heads = graph.edge_index.T
    return per_node[..., tails] * per_node[..., heads]


def outer(per_node: Any) -> Any:
    """`(..., p, p)`: the product of the values of each pair of nodes."""
    return per_node[..., :, None] * per_node[..., None, :]
