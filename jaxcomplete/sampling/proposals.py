"""Feasible matrices from independent coordinates, with the weights that correct their law.

The density det^(η-1) is, in coordinates, the weight times Π sech(z)^(power + 2η - 2). Under each
factor alone sinh z is a scaled Student's t, which Bailey's polar method draws without rejection.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine import factorize, holds
from jaxcomplete.sampling.balls import Balls
from jaxcomplete.sampling.coordinates import correlations
from jaxcomplete.sampling.stream import Words, draws_at_once, uniform

#: A draw must stay feasible with this many eps off its diagonal, so that the order of the
#: arithmetic that later judges it does not matter.
_SLACK = 8


def proposals_at_once(balls: Balls, dtype: np.dtype, platform: str) -> int:
    return draws_at_once(2 * len(balls.owner) + balls.plan.size, dtype, platform)


def propose(balls: Balls, keys: Words, eta: Array) -> tuple[Array, Array]:
    """For each key, sinh of the coordinates, and the log of a uniform number to accept them by."""
    count = len(balls.owner)
    numbers = uniform(keys, 2 * count + 1, eta.dtype)
    angles, logs = numbers[:, :count] * (math.pi / 2), jnp.log((numbers[:, count:] + 1) / 2)
    halves = eta + np.asarray(balls.powers / 2 - 1, eta.dtype)
    # Beyond this cap the square would overflow, and the correlation rounded to 1 long before.
    exponents = jnp.minimum(-logs[:, :count] / halves[None], -4 * math.log(jnp.finfo(eta).eps))
    return jnp.sin(angles) * jnp.sqrt(jnp.expm1(exponents)), logs[:, count]


def evaluate(balls: Balls, sinh: Array) -> tuple[Array, Array]:
    """The edges and the log weights."""
    sech = lax.rsqrt(1 + sinh**2)
    return correlations(balls, sinh * sech, sech)


def keep_feasible(balls: Balls, sinh: Array, edges: Array) -> Array:
    """The edges, with each draw that rounding put on the boundary moved just inside.

    Rejecting those would change the law: at η = 0.1, a fifth of all pivots are below float32's eps.
    """
    space = "covariance" if balls.covariance else "precision"
    eps = float(jnp.finfo(edges.dtype).eps)
    diagonals = np.ones((2, 1, balls.plan.size), edges.dtype)
    diagonals[1] -= _SLACK * eps
    scales, caps = jnp.asarray(_retreats(eps), edges.dtype).T
    fixed_sinh, fixed_edges = lax.stop_gradient((sinh, edges))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, best, done = state
        capped = lax.cond(
            caps[step] < jnp.inf,
            lambda: evaluate(balls, jnp.clip(fixed_sinh, -caps[step], caps[step]))[0],
            lambda: fixed_edges,
        )
        best = jnp.where(done[:, None], best, capped * scales[step])
        pivots = factorize(balls.plan, space, jnp.asarray(diagonals), best)[0]
        return step + 1, best, holds(pivots).all((0, 2))

    _, best, _ = lax.while_loop(
        lambda state: (state[0] < len(caps)) & ~state[2].all(),
        attempt,
        (jnp.int32(0), fixed_edges, jnp.zeros(len(edges), bool)),
    )
    return best + (edges - fixed_edges)


def _retreats(eps: float) -> list[tuple[float, float]]:
    """Ever larger steps inward, as a factor on the edges and a cap on sinh z; the last reaches 0.

    The factor is enough where the feasible set is convex, and moves the entries least.
    """
    steps, distance = [(1.0, math.inf)], 2 * _SLACK * eps
    while distance < 1:
        steps += [(1 - distance, math.inf), (1.0, math.sqrt(1 / distance - 1))]
        distance *= 4
    return [*steps, (0.0, math.inf)]
