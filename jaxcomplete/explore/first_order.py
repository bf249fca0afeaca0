"""An optax transformation as the way along the path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcomplete.explore.newton import MOST_VARIABLES, Newton
from jaxcomplete.explore.path import Leg, Method, Slopes, Survey, Walk

_LBFGS = optax.chain(optax.scale_by_lbfgs(memory_size=20), optax.scale(-1.0))


def method_for(
    optimizer: optax.GradientTransformation | None,
    variables: int,
    unravel: Callable[[Array], Any] = lambda vector: vector,
) -> Method:
    """`unravel` turns the vector of variables into the pytree that the optimizer is to see."""
    if optimizer is None and variables <= MOST_VARIABLES:
        return Newton()
    return FirstOrder(optax.with_extra_args_support(optimizer or _LBFGS), unravel)


@dataclass(frozen=True)
class FirstOrder:
    """The optimizer sees only the variables. The level follows them by Newton's method."""

    optimizer: optax.GradientTransformationExtraArgs
    unravel: Callable[[Array], Any]
    #: Heavier than Newton's, since a barrier that is heavy is also smooth.
    first_weight: float = 0.5
    steps_per_weight: int = 1000
    most_steps: int = 10_000

    def tolerance(self, dtype: np.dtype) -> float:
        return 1e-4

    def start(self, point: Array) -> Any:
        return self.optimizer.init(self.unravel(point[:-1]))

    def survey(self, leg: Leg, walk: Walk, slopes: Slopes) -> Survey:
        point, variables = walk.point, walk.point[:-1]
        along_level = jnp.zeros_like(point).at[-1].set(1)
        gradient = jax.grad(lambda point: leg.merit(point, walk.weight))
        merit = leg.merit(point, walk.weight)
        column = jax.jvp(gradient, (point,), (along_level,))[1]
        curvature = jnp.where(column[-1] > 0, column[-1], jnp.inf)
        coupling = -column[:-1] / curvature

        def direction(weight: Array) -> tuple[Array, Any]:
            slope = slopes.cost + weight * slopes.barrier

            def step_to(moved: Array) -> Array:
                return jnp.append(moved, (coupling * moved).sum())

            def merit_of(params: Any) -> Array:
                return leg.merit(point + step_to(ravel_pytree(params)[0] - variables), weight)

            reduced = self.unravel(slope[:-1] + coupling * slope[-1])
            cost = leg.cost(point)
            with jax.numpy_dtype_promotion("standard"):  # optax relies on it
                updates, memory = self.optimizer.update(
                    reduced,
                    walk.memory,
                    self.unravel(variables),
                    value=cost + (merit - cost) * weight / walk.weight,
                    grad=reduced,
                    value_fn=merit_of,
                )
            moved = ravel_pytree(updates)[0].astype(point.dtype)
            # A level that lags leaves no room to move, so it first takes steps of its own.
            lags = slope[-1] ** 2 / curvature > weight / 100
            step = jnp.where(lags, -slope[-1] / curvature * along_level, step_to(moved))
            return step, jax.tree.map(partial(jnp.where, lags), walk.memory, memory)

        slope = slopes.cost + walk.weight * slopes.barrier
        residual = jnp.linalg.norm(slope[:-1] + coupling * slope[-1])
        levelled = slope[-1] ** 2 / curvature <= walk.weight / 100
        residual = jnp.where(levelled, residual, jnp.inf)
        scale = jnp.linalg.norm(slopes.cost) + 1e-3 / jnp.maximum(jnp.linalg.norm(variables), 1)
        return Survey(residual <= 1e-2 * scale, residual <= 1e-3 * scale, direction)

    def finished(self, stationary: Array, stalled: Array, stalled_before: Array) -> Array:
        return stationary
