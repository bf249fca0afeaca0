"""Where the searches start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.explore.parts import blocks_of
from jaxcomplete.explore.retraction import can_retract, scaled_back
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Limits, Space, per_edge

_MOST_STARTS = 9
#: The slack to which starts are retracted. From nearer the boundary, the barrier method crawls
#: along it and takes more than twice the steps.
_SLACK = 0.6


def scattered_starts(
    dag: DAG, space: Space, given: Entries, free: Array, box: Limits | None
) -> Array:
    """`(n, E)`: the given edges, and then some scattered in opposite pairs, all retracted.

    The fixed edges and the limits may take a start outside the region again, and phase I then
    brings it in. On a perfect DAG the region is convex, and the first start is enough.
    """
    count, given = 1 if dag.is_perfect() else _MOST_STARTS, lax.stop_gradient(given)
    dtype, limits = given.edges.dtype, per_edge(dag, jnp.sqrt(given.diagonal))
    noise: Any = (
        np.random.default_rng(0).uniform(-0.7, 0.7, (len(dag.edges), count)).astype(dtype).T
    )
    noise[0], noise[2::2] = 0, -noise[1:-1:2]
    if count > 1:  # An edge's rank in its own part picks its noise, so no listing's order matters.
        labels = blocks_of(dag, space)[0]
        places = jnp.argsort(jnp.lexsort((given.edges / limits, labels.astype(dtype))))
        noise = jnp.asarray(noise)[:, places - np.searchsorted(np.sort(labels), labels)]
    kept = np.where(np.arange(count) == 0, 1, 0.3).astype(dtype)
    starts = kept[:, None] * jnp.clip(given.edges, -limits, limits)[None] + noise * limits[None]
    starts = jnp.where(free[None], starts, given.edges[None])
    if count > 1 and can_retract(dag, space):
        starts = scaled_back(dag, Entries(given.diagonal, starts), _SLACK, space)
    if box is not None:
        starts = jax.vmap(lax.stop_gradient(box).inset(0.1, limits).clip)(starts)
    return jnp.where(free[None], starts, given.edges[None])
