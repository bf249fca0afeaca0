"""The violation over DAGs that are data: the retraction, node by node, on correlations."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.engine import (
    TableRow,
    Tables,
    bordered,
    covariance_sweep,
    eliminate,
    flat,
    holds,
    over_graphs,
    precision_sweep,
    take,
)
from jaxcomplete.graphs import DAGBatch
from jaxcomplete.inputs import Space, batch_jit


@batch_jit("space")
def violation_over_batch(dags: DAGBatch, gamma: Array, slack: Array, space: Space) -> Array:
    return over_graphs(_violation, (space,), dags, [flat(gamma), slack[None]], [1])[0][..., 0]


def _violation(_: float, space: Space, gamma: Array, slack: Array, tables: Tables) -> list[Array]:
    diagonal, edges = tables.known(gamma)
    usable = (
        tables.valid & holds(diagonal).all(0) & jnp.isfinite(edges).all((0, 1)) & (slack[0] > 0)
    )
    scales = lax.rsqrt(jnp.where(usable[None], diagonal, 1))
    edges = jnp.where(usable[None, None], edges, 0) * scales[:, None] * take(scales, tables.parents)
    room, least = 1 - jnp.where(usable, slack[0], 0.5), float(jnp.finfo(gamma.dtype).eps)

    def factor(used: Array, most: Any) -> Array:
        """The greatest t, up to `most`, with t² × used within the room."""
        binds = used * most > room / most
        return jnp.where(binds, jnp.sqrt(room / jnp.where(binds, used, 1)), most)

    def regress(block: Array, variance: Array, edges: Array) -> tuple[TableRow, Array]:
        # The edges must end within ±1 anyway, and a huge one would overflow when it is squared.
        size = lax.stop_gradient(jnp.abs(edges).max(0, initial=1))
        edges /= size[None]
        # Rounding can hide the least eigenvalue of a block of nodes that were all retracted.
        beta, pivots = eliminate(
            bordered(block, edges, 0 * size), lambda a, b: a / jnp.maximum(b, 8 * least)
        )
        t = factor(-pivots[-1], size)
        return TableRow(t[None] * beta, t[None] * edges, variance), jnp.log(size / t)

    def scale(size: Array, edges: Array, own_used: Array, used: Array) -> Any:
        t = factor(own_used, size)
        column = edges - t[None] * used
        return column / (1 - t * t * own_used)[None], column, jnp.log(size / t)

    ones = jnp.ones_like(diagonal)
    if space == "covariance":
        logs = covariance_sweep(tables, regress, ones, edges)[1]
    else:
        sizes = lax.stop_gradient(jnp.abs(tables.as_matrix(edges)).max(1, initial=1))
        logs = precision_sweep(tables, scale, sizes, edges / take(sizes, tables.parents))
    return [jnp.where(usable, logs.sum(0), jnp.nan)[None]]
