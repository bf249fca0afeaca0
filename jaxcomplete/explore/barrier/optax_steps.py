"""An optax transformation as the step along the central path; L-BFGS for large problems."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcomplete.explore.barrier.central_path import Gradients, Iterate, LocalModel, Method, Phase
from jaxcomplete.explore.barrier.hessians import MOST_VARIABLES
from jaxcomplete.explore.barrier.newton_steps import Newton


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
