"""The margins over DAGs that are data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, vmap

from jaxcomplete.engine import Tables, bordered, factorize_by_tables, flat, holds, over_graphs
from jaxcomplete.graphs import DAGBatch
from jaxcomplete.inputs import Space, batch_jit
from jaxcomplete.margins.least import as_least_eigenvalue, least_eigenvalues, signed
from jaxcomplete.margins.soft_minimum import soft_least_of_blocks, soft_least_pivot
from jaxcomplete.numerics import finite_or


@batch_jit()
def family_margins_over_batch(dags: DAGBatch, gamma: Array) -> Array:
    return over_graphs(_each_family, (), dags, [flat(gamma)], [len(dags.nodes)])[0]


@batch_jit("space")
def margin_over_batch(dags: DAGBatch, gamma: Array, space: Space, smooth: Array | None) -> Array:
    temperature = [] if smooth is None else [jnp.asarray(smooth, gamma.dtype)[None]]
    return over_graphs(_margin, (space,), dags, [flat(gamma), *temperature], [1])[0][..., 0]


def _families(undefined: float, gamma: Array, tables: Tables) -> tuple[Array, Array, Array]:
    """The blocks `(lanes, p, w, w)`, their least eigenvalues without derivatives, and `usable`."""

    def blocks_of(undefined: float, gamma: Array) -> tuple[Array, Array, Array]:
        found = factorize_by_tables(undefined, "covariance", gamma, tables)
        diagonal, edges = tables.known(gamma)
        own = np.eye(edges.shape[1], dtype=bool)[None, :, :, None]
        parents = jnp.where(
            own & ~tables.live[:, None], jnp.inf, finite_or(found.blocks, undefined)
        )
        blocks = vmap(bordered)(parents, finite_or(edges, 0), finite_or(diagonal, 0))
        return jnp.moveaxis(blocks, -1, 0), holds(found.pivots).all(0)[:, None], found.usable

    # Which blocks are undefined must be judged as in the value, even in a derivative.
    blocks, feasible, usable = blocks_of(np.nan, lax.stop_gradient(gamma))
    least = least_eigenvalues(blocks)
    weakest = least == jnp.nanmin(least, -1, keepdims=True)
    least = jnp.where(usable[:, None], signed(least, feasible, weakest & ~feasible), jnp.nan)
    return blocks_of(0, gamma)[0] if undefined == 0 else blocks, least, usable


def _each_family(undefined: float, gamma: Array, tables: Tables) -> list[Array]:
    blocks, least, _ = _families(undefined, gamma, tables)
    return [as_least_eigenvalue(least, blocks).T]


def _margin(undefined: float, space: Space, gamma: Array, *others: Any) -> list[Array]:
    *temperature, tables = others
    if space == "covariance":
        blocks, least, usable = _families(undefined, gamma, tables)
        weakest = np.arange(len(least), dtype=np.int32), jnp.nanargmin(least, -1)
        hard = as_least_eigenvalue(least[weakest], blocks[weakest])
    else:
        pivots, _, usable, *_ = factorize_by_tables(undefined, space, gamma, tables)
        exact = (
            factorize_by_tables(np.nan, space, lax.stop_gradient(gamma), tables).pivots
            if undefined == 0
            else pivots
        )
        pivots = jnp.where(jnp.isnan(exact), jnp.inf, pivots).T
        hard = jnp.where(usable, pivots.min(-1), jnp.nan)
    for (smooth,) in temperature:
        heat = jnp.where(smooth > 0, smooth, 1)
        if space == "covariance":
            soft = soft_least_of_blocks(
                jnp.where(jnp.isnan(least)[..., None, None], jnp.nan, blocks), hard, heat
            )
        else:
            soft = soft_least_pivot(pivots, hard, heat)
        hard = jnp.where(smooth > 0, soft, hard)
    return [hard[None]]
