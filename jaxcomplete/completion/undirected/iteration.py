"""The greatest determinant by Newton's method on its dual, across lanes.

Minimise ⟨K, Γ⟩ − log det K over the K that are zero off the pattern. A diagonal K is always a
start. If a completion exists, the minimiser is the inverse of the best one. If none does, K runs
away along a ray with ⟨K, Γ⟩ < 0, which is the certificate. Both verdicts are checked with room for
rounding, and a lane that earns neither is undecided.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.completion.status import Status
from jaxcomplete.completion.undirected import dense
from jaxcomplete.completion.undirected.dense import choose
from jaxcomplete.completion.undirected.newton import damping, split, system_of
from jaxcomplete.graphs.undirected import Graph


class Point(NamedTuple):
    """A completion and its inverse, each `(p, p, lanes)`, or estimates of them."""

    completion: Array
    precision: Array


class Outcome(NamedTuple):
    point: Point  # where no completion exists, its precision is the certificate
    logdet: Array
    status: Array
    steps: Array


class _State(NamedTuple):
    point: Point
    decrement: Array
    status: Array
    active: Array
    steps: Array


def maximize_determinant(graph: Graph, known: Array, active: Array, max_steps: Array) -> Outcome:
    """Solve the `active` lanes of `known`, which has a diagonal near 1 and zeros at unknowns."""
    system, eps = system_of(graph), dense.epsilon(known)
    eye = dense.identity(known)
    slack = eps * len(known) ** 0.5 * eye

    def advance(state: _State) -> _State:
        completion, precision = state.point
        lower, positive = dense.cholesky(precision)
        refuted = positive & (
            dense.inner(precision, known) < -dense.inner(2 * slack + eps, abs(precision * known))
        )
        active = state.active & positive & ~refuted & (state.steps < max_steps.astype(jnp.int32))
        residual = eye - dense.congruence(lower, completion)
        (step,), accurate = split(system, known, lower, (residual,), active)
        decrement = jnp.sqrt(dense.inner(step.scaled, step.scaled))
        active &= accurate & jnp.isfinite(decrement)
        length = damping(step.scaled, active)[None, None]
        point = Point(completion + step.completion, precision + length * step.precision)
        converged = active & has_settled(decrement, state.decrement)
        status = jnp.where(state.active & refuted, int(Status.NOT_POSITIVE), state.status)
        return _State(
            choose(active, point, state.point),
            decrement,
            jnp.where(converged, int(Status.OK), status),
            active & ~converged,
            state.steps + active.astype(state.steps.dtype),
        )

    start = _State(
        Point(known, eye / dense.diagonal(known)[None]),
        dense.varying(jnp.inf, known),
        dense.varying(int(Status.UNDECIDED), known, jnp.int32),
        active,
        dense.varying(0, known, jnp.int32),
    )
    end = lax.while_loop(lambda state: jnp.any(state.active), advance, start)
    completion, precision = end.point
    _, clear = dense.cholesky(completion * (1 - slack))
    _, invertible = dense.cholesky(precision)
    unproven = (end.status == int(Status.OK)) & ~(clear & invertible)
    status = jnp.where(unproven, int(Status.UNDECIDED), end.status)
    precision = choose(status == int(Status.OK), precision, precision * (1 + slack))
    logdet = 2 * jnp.sum(jnp.log(dense.diagonal(dense.cholesky(completion)[0])), axis=0)
    return Outcome(Point(completion, precision), logdet, status, end.steps)


def has_settled(decrement: Array, previous: Array) -> Array:
    """Below 1/4 the Newton decrement at least halves at each step, until rounding takes over."""
    at_floor = (jnp.maximum(decrement, previous) < 0.25) & (decrement > previous / 2)
    return at_floor | (decrement < dense.epsilon(decrement) ** 0.5 / 8)
