"""The steps of the barrier method: Newton's, or those of an optax optimiser.

Each constraint enters the Hessian with its own estimate of its multiplier. The estimate that the
barrier gives, μ over the constraint, is poor off the path, and would double the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcomplete.explore.barrier.central_path import Gradients, Iterate, LocalModel, Method, Phase
from jaxcomplete.explore.barrier.hessians import (
    MOST_VARIABLES,
    Factor,
    Hessian,
    damped_factor,
    hessian_of,
    seeds_for,
    solve_damped,
)
from jaxcomplete.numerics import finite_or, loops, search_tolerance

_ALONE_FROM = 40
#: A multiplier times its constraint is kept within this factor of μ.
_OFF_PATH = 1000
#: No step cuts a multiplier times its constraint below this share of μ.
_LEAST_SHARE = 1 / 30
#: Newton's decrement, over μ, at which μ may fall and at which a point counts as stationary.
_CENTRED, _STATIONARY = 2, 0.25
_INVERSE_ITERATIONS = 16


class _Memory(NamedTuple):
    #: The last damping that was needed, as a hint for the next step.
    damping: Array
    #: The logarithm of each constraint's Lagrange multiplier; NaN before the first step.
    log_multipliers: Array


class Newton:
    #: A light barrier keeps a phase near its start, and so in the start's own valley of the cost.
    first_mu = 0.02
    steps_per_mu = 100
    most_steps = 500

    def tolerance(self, dtype: np.dtype) -> float:
        return search_tolerance(dtype)

    def start(self, point: Array, terms: Array) -> _Memory:
        return _Memory(jnp.asarray(0.1, point.dtype), jnp.full(terms.shape, jnp.nan, point.dtype))

    def seeds(self, phase: Phase, size: int) -> np.ndarray:
        return seeds_for(phase.colouring, size)

    def weights(self, iterate: Iterate) -> Array:
        """A multiplier times its constraint, which on the path is μ."""
        mu, weights = iterate.mu, jnp.exp(iterate.memory.log_multipliers - iterate.terms)
        return jnp.clip(finite_or(weights, mu), mu / _OFF_PATH, mu * _OFF_PATH)

    def remember(self, memory: _Memory, before: Iterate, mu: Array, rates: Array) -> _Memory:
        following = jnp.maximum(mu + self.weights(before) * rates, mu * _LEAST_SHARE)
        return memory._replace(log_multipliers=jnp.log(following) + before.terms)

    def model(self, phase: Phase, iterate: Iterate, gradients: Gradients) -> LocalModel:
        mu, memory = iterate.mu, iterate.memory
        hessian = hessian_of(gradients.products, phase.colouring)
        factor = damped_factor(hessian, memory.damping, iterate.running)
        units, damping = hessian.units, factor.damping
        sides = jnp.stack([gradients.cost + mu * gradients.barrier, gradients.barrier], 1)
        solved = solve_damped(hessian, factor, sides / units[:, None]) / units[:, None]
        decrement = (sides[:, 0] * solved[:, 0]).sum()
        stationary = decrement <= _STATIONARY * mu
        curved = damping > 32 * hessian.least_damping
        saddle = stationary & curved & ~iterate.stalled & iterate.running
        escape = _negative_curvature(hessian, factor, saddle) * jnp.sqrt(mu) / units
        escape = jnp.where((escape * sides[:, 0]).sum() > 0, -escape, escape)

        def direction(next_mu: Array) -> tuple[Array, _Memory]:
            # With the Hessian of the old μ, the step after a fall is the tangent of the path.
            step = escape - solved[:, 0] - (next_mu - mu) * solved[:, 1]
            return step, memory._replace(damping=jnp.where(curved, damping, memory.damping))

        # μ may fall before the point is stationary only if the cost is a distance and the model is
        # convex. Away from the path, any other model is an unsafe guide to the next μ.
        centred = stationary | ((decrement <= _CENTRED * mu) & phase.is_distance & ~curved)
        return LocalModel(
            (centred & ~saddle) | iterate.stalled,
            stationary,
            direction,
            units**2 / mu,
        )

    def finished(self, stationary: Array, stalled: Array, stalled_before: Array) -> Array:
        return stalled & (stationary | stalled_before)


def _negative_curvature(hessian: Hessian, factor: Factor, wanted: Array) -> Array:
    """A direction along which the curvature is -1, or zero if there is none or none is wanted."""

    def refine(vector: Array) -> Array:
        vector = solve_damped(hessian, factor, vector[:, None])[:, 0]
        return vector / jnp.abs(vector).max()

    # Inverse iteration, whose shift is the damping. A CPU runs it only if some member needs it.
    guess = np.random.default_rng(0).uniform(-1, 1, len(hessian.units)).astype(hessian.units.dtype)
    vector = loops.at_most(_INVERSE_ITERATIONS, lambda _: wanted, refine, jnp.asarray(guess))
    curvature = hessian.curvature(vector)
    negative = wanted & (curvature < -8 * hessian.least_damping * (vector**2).sum())
    return jnp.where(negative, vector * lax.rsqrt(-curvature), 0)


def footprint(variables: int) -> int:
    """The `values_each` of a search, for `map_members`.

    It is overstated for a large search, which then runs alone on a CPU and waits for no other
    member.
    """
    return variables**2 * (4 if variables < _ALONE_FROM else 400)


class Optimizer(Protocol):
    """An optax transformation. Annotations name this, so that optax loads only when it is used."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


def method_for(
    optimizer: Optimizer | None,
    variables: int,
    unravel: Callable[[Array], Any] = lambda vector: vector,
) -> Method:
    """`unravel` turns the vector of variables into the pytree that the optimizer is to see."""
    if optimizer is None and variables <= MOST_VARIABLES:
        return Newton()
    import optax

    chosen = optimizer or optax.chain(optax.scale_by_lbfgs(memory_size=20), optax.scale(-1.0))
    return FirstOrder(optax.with_extra_args_support(chosen), unravel)


@dataclass(frozen=True)
class FirstOrder:
    """The optimizer sees only the variables. The auxiliary one follows by Newton's method."""

    optimizer: Optimizer
    unravel: Callable[[Array], Any]
    #: Larger than Newton's, since a heavier barrier is smoother, which suits first-order steps.
    first_mu: float = 0.5
    steps_per_mu: int = 1000
    most_steps: int = 10_000

    def tolerance(self, dtype: np.dtype) -> float:
        return 1e-4

    def start(self, point: Array, terms: Array) -> Any:
        return self.optimizer.init(self.unravel(point[:-1]))

    def seeds(self, phase: Phase, size: int) -> np.ndarray:
        return np.eye(1, size, size - 1, bool)

    def weights(self, iterate: Iterate) -> Array:
        return iterate.mu

    def remember(self, memory: Any, before: Iterate, mu: Array, rates: Array) -> Any:
        return memory

    def model(self, phase: Phase, iterate: Iterate, gradients: Gradients) -> LocalModel:
        point, variables, (column,) = iterate.point, iterate.point[:-1], gradients.products
        along_auxiliary = jnp.zeros_like(point).at[-1].set(1)
        curvature = jnp.where(column[-1] > 0, column[-1], jnp.inf)
        coupling = -column[:-1] / curvature

        def direction(mu: Array) -> tuple[Array, Any]:
            slope = gradients.cost + mu * gradients.barrier

            def step_to(moved: Array) -> Array:
                return jnp.append(moved, (coupling * moved).sum())

            def merit_of(params: Any) -> Array:
                return phase.merit(point + step_to(ravel_pytree(params)[0] - variables), mu)

            reduced = self.unravel(slope[:-1] + coupling * slope[-1])
            with jax.numpy_dtype_promotion("standard"):  # optax relies on it
                updates, memory = self.optimizer.update(
                    reduced,
                    iterate.memory,
                    self.unravel(variables),
                    value=phase.cost(point) + mu * (iterate.terms.sum() + phase.offset(point)),
                    grad=reduced,
                    value_fn=merit_of,
                )
            moved = ravel_pytree(updates)[0].astype(point.dtype)
            # While the auxiliary variable lags there is no room to move, so it steps first.
            lags = slope[-1] ** 2 / curvature > mu / 100
            step = jnp.where(lags, -slope[-1] / curvature * along_auxiliary, step_to(moved))
            return step, jax.tree.map(partial(jnp.where, lags), iterate.memory, memory)

        slope = gradients.cost + iterate.mu * gradients.barrier
        residual = jnp.linalg.norm(slope[:-1] + coupling * slope[-1])
        caught_up = slope[-1] ** 2 / curvature <= iterate.mu / 100
        residual = jnp.where(caught_up, residual, jnp.inf)
        scale = jnp.linalg.norm(gradients.cost) + 1e-3 / jnp.maximum(jnp.linalg.norm(variables), 1)
        unknown = jnp.full_like(point, jnp.inf)
        return LocalModel(residual <= 1e-2 * scale, residual <= 1e-3 * scale, direction, unknown)

    def finished(self, stationary: Array, stalled: Array, stalled_before: Array) -> Array:
        return stationary
