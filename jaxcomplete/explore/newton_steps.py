"""Newton's method with Levenberg-Marquardt damping: the default step along the central path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine import finite_or, linalg, loops, map_members, matmul
from jaxcomplete.explore.central_path import Gradients, Iterate, LocalModel, Phase
from jaxcomplete.explore.colouring import Colouring

#: Beyond this, a dense Hessian costs more than it saves.
MOST_VARIABLES = 1500
_COLUMNS_AT_ONCE = 256
_ALONE_FROM = 40
_DAMPING_RATIO = 4
_INVERSE_ITERATIONS = 16


class Newton:
    """Its memory is the last damping that was needed."""

    #: A light barrier keeps a phase near its start, and so in the start's own valley of the cost.
    first_mu = 0.02
    steps_per_mu = 100
    most_steps = 500

    def tolerance(self, dtype: np.dtype) -> float:
        return max(1e-8, 200 * float(jnp.finfo(dtype).eps))

    def start(self, point: Array) -> Array:
        return jnp.asarray(0.1, point.dtype)

    def model(self, phase: Phase, iterate: Iterate, gradients: Gradients) -> LocalModel:
        mu = iterate.mu
        gradient = jax.grad(lambda point: phase.merit(point, mu))
        hessian, units = _equilibrated(
            _matrix_of(_derivative(gradient, iterate.point), iterate.point, phase.colouring)
        )
        factor, damping = _damped_factor(hessian, iterate.memory, iterate.running)
        sides = jnp.stack([gradients.cost + mu * gradients.barrier, gradients.barrier], 1)
        solved = linalg.solve_factored(factor, sides / units[:, None]) / units[:, None]
        stationary = (sides[:, 0] * solved[:, 0]).sum() <= mu / 4
        curved = damping > 32 * _least_damping(hessian)
        saddle = stationary & curved & ~iterate.stalled & iterate.running
        escape = _negative_curvature(hessian, factor, saddle) * jnp.sqrt(mu) / units
        escape = jnp.where((escape * sides[:, 0]).sum() > 0, -escape, escape)

        def direction(next_mu: Array) -> tuple[Array, Array]:
            # With the Hessian of the old μ, the step after a fall is the tangent of the path.
            step = escape - solved[:, 0] - (next_mu - mu) * solved[:, 1]
            return step, jnp.where(curved, damping, iterate.memory)

        return LocalModel(
            (stationary & ~saddle) | iterate.stalled, stationary, direction, units**2 / mu
        )

    def finished(self, stationary: Array, stalled: Array, stalled_before: Array) -> Array:
        return stalled & (stationary | stalled_before)


def solve_with_hessian(
    product: Callable[[Array], Array], side: Array, colouring: Colouring | None
) -> Array:
    """Solve with the Hessian at a minimum, given as its product with a vector; linear in `side`."""
    if side.size > MOST_VARIABLES + 1:
        return linalg.solve_by_products(product, side)
    hessian, units = _equilibrated(_matrix_of(product, side, colouring))
    hessian, units = lax.stop_gradient((hessian, units))
    factor, _ = _damped_factor(hessian, jnp.zeros((), hessian.dtype))

    def solve(_: Any, side: Array) -> Array:
        return linalg.solve_factored(factor, side / units) / units

    return lax.custom_linear_solve(product, side, solve, symmetric=True)


def _derivative(function: Callable[[Array], Array], at: Array) -> Callable[[Array], Array]:
    return lambda along: jax.jvp(function, (at,), (along,))[1]


def _matrix_of(
    product: Callable[[Array], Array], like: Array, colouring: Colouring | None = None
) -> Array:
    seeds = (
        jnp.eye(like.size, dtype=like.dtype)
        if colouring is None
        else colouring.seeds.astype(like.dtype)
    )
    # The zeros give the seeds the type of `like`, which matters inside shard_map.
    seeds = seeds + jnp.zeros_like(like)[None]
    if len(seeds) <= _COLUMNS_AT_ONCE:
        products = jax.vmap(product)(seeds)
    else:
        products = map_members(product, 8 * like.size, seeds)
    return products if colouring is None else colouring.hessian(products)


def _equilibrated(hessian: Array) -> tuple[Array, Array]:
    """The Hessian with entries of at most about 1, and the unit of each variable that does it."""
    hessian = finite_or(hessian, 0)
    sizes = jnp.abs(hessian)
    # For a definite matrix this is the diagonal. At a saddle, the diagonal may be far too small.
    partners = jnp.maximum(jnp.diagonal(sizes)[:, None], sizes)
    squares = (sizes * (sizes / jnp.where(partners > 0, partners, 1))).max(0)
    units = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    hessian = hessian * (1 / units)[:, None] * (1 / units)[None]
    return hessian + jnp.diag(jnp.where(squares > 0, 0, jnp.ones_like(units))), units


def _least_damping(hessian: Array) -> float:
    return 4 * float(jnp.finfo(hessian.dtype).eps)


def _damped_factor(hessian: Array, hint: Array, wanted: Array | bool = True) -> tuple[Array, Array]:
    """The Cholesky factor with about the least damping that allows one, and that damping."""
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = state[2]
        factor = linalg.cholesky(hessian + damping * identity)
        return factor, damping, jnp.maximum(damping * _DAMPING_RATIO, hint / _DAMPING_RATIO**2)

    def failed(state: tuple[Array, Array, Array]) -> Array:
        return jnp.isnan(state[0][-1, -1]) & (state[1] < 1e30) & wanted

    least = jnp.full_like(hint, _least_damping(hessian))
    return loops.while_loop(failed, attempt, (jnp.full_like(hessian, jnp.nan), least, least))[:2]


def _negative_curvature(hessian: Array, factor: Array, wanted: Array) -> Array:
    """A direction along which the curvature is -1, or zero if there is none or none is wanted."""

    def refine(vector: Array) -> Array:
        vector = linalg.solve_factored(factor, vector)
        return vector / jnp.abs(vector).max()

    # Inverse iteration, whose shift is the damping. A CPU runs it only if some member needs it.
    guess = np.random.default_rng(0).uniform(-1, 1, len(hessian)).astype(hessian.dtype)
    vector = loops.at_most(_INVERSE_ITERATIONS, lambda _: wanted, refine, jnp.asarray(guess))
    curvature = (vector * matmul(hessian, vector)).sum()
    negative = wanted & (curvature < -8 * _least_damping(hessian) * (vector**2).sum())
    return jnp.where(negative, vector * lax.rsqrt(-curvature), 0)


def footprint(variables: int) -> int:
    """What a search tells `map_members` that it holds. A large one waits for no other."""
    return variables**2 * (4 if variables < _ALONE_FROM else 400)
