"""Feasible matrices from independent coordinates, with the weights that correct their law.

The density det^(η-1) is, in coordinates, the weight times Π sech(z)^(power + 2η - 2). Under each
factor alone sinh z is a scaled Student's t, which Bailey's polar method draws without rejection.
"""

import math
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxcomplete.compiler import bounded_jit, setting
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import is_traced
from jaxcomplete.sampling.balls import Balls
from jaxcomplete.sampling.coordinates import Mapped, at_sinh
from jaxcomplete.sampling.given import refuse_without_room
from jaxcomplete.sampling.stream import Words, draws_at_once, keys_from, uniform, words

_ROOM_TRIALS = 1 << 16


def proposals_at_once(balls: Balls, dtype: np.dtype, platform: str) -> int:
    lanes = draws_at_once(2 * len(balls.owner) + balls.plan.size, dtype, platform)
    return setting("proposals_at_once", lanes)


def propose(balls: Balls, keys: Words, eta: Array) -> tuple[Array, Array]:
    """For each key, sinh of the coordinates, and the log of a uniform number to accept them by."""
    return coordinates_for(keys, (eta + np.asarray(balls.powers / 2 - 1, eta.dtype))[None])


def coordinates_for(keys: Words, halves: Array) -> tuple[Array, Array]:
    """As `propose`, where (1 + tanh z) / 2 is Beta with both parameters `halves` `(lanes, n)`."""
    count = halves.shape[1]
    numbers = uniform(keys, 2 * count + 1, halves.dtype)
    angles, logs = numbers[:, :count] * (math.pi / 2), jnp.log((numbers[:, count:] + 1) / 2)
    # Beyond this cap the square would overflow, and the correlation rounded to 1 long before.
    exponents = jnp.minimum(-logs[:, :count] / halves, -4 * math.log(jnp.finfo(halves).eps))
    return jnp.sin(angles) * jnp.sqrt(jnp.expm1(exponents)), logs[:, count]


def evaluate(balls: Balls, sinh: Array, given: Array, eta: Any = 1) -> Mapped:
    point = at_sinh(balls, sinh, given, eta)
    log_weight = point.log_weight if balls.weighted else jnp.zeros_like(point.log_weight)
    return point._replace(log_weight=jnp.where(point.has_room, log_weight, -jnp.inf))


@bounded_jit()
def log_envelope(balls: Balls, given: Array, eta: Array) -> Array:
    """The log of the integral of det^(η − 1), if every weight were 1."""
    halves = eta + np.asarray(balls.powers / 2 - 1, eta.dtype)
    total = (gammaln(halves) - gammaln(halves + 0.5) + math.lgamma(0.5)).sum()
    if not balls.given:
        return total
    centre = evaluate(balls, jnp.zeros_like(halves), given, eta)
    return jnp.where(
        (centre.radii > 0)[balls.fixed_radii].all(), total + centre.log_constant, -jnp.inf
    )


def check_room(dag: DAG, balls: Balls, given: Array) -> None:
    """Refuse given entries for which no room is found. Traced entries cannot be checked."""
    if not balls.given or is_traced(given):
        return
    lanes = proposals_at_once(balls, given.dtype, "cpu")
    for first in range(0, min(_ROOM_TRIALS, 64 * lanes), lanes):
        with jax.core.eval_context():
            radii = np.asarray(_radii(balls, lanes, words(0), words(first), given))
        if (radii > 0).all(1).any() or not (radii > 0)[:, balls.fixed_radii].all():
            break
    with jax.core.eval_context():
        refuse_without_room(dag, balls, radii, given)


def nodes_without_room(dag: DAG, balls: Balls, given: Array) -> list[Hashable]:
    """The nodes whose given entries some of a batch of proposals leave no room for."""
    if balls.fixed_radii.all():
        return []
    lanes = proposals_at_once(balls, given.dtype, "cpu")
    with jax.core.eval_context():
        radii = np.asarray(_radii(balls, lanes, words(0), words(0), given))
    return [dag.nodes[balls.with_radius[n]] for n in np.flatnonzero((radii == 0).any(0))]


@bounded_jit("lanes")
def _radii(balls: Balls, lanes: int, seed: Words, start: Words, given: Array) -> Array:
    sinh, _ = propose(balls, keys_from(seed, start, lanes), jnp.ones((), given.dtype))
    return evaluate(balls, sinh, given).radii
