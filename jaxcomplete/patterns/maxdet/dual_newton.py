"""The greatest determinant by Newton's method on its dual, across lanes.

Minimise ⟨K, Γ⟩ − log det K over the K that are zero off the pattern. A diagonal K is always a
start. If a completion exists, the minimiser is the inverse of the best one. If none does, K runs
away along a ray with ⟨K, Γ⟩ < 0, which is the certificate. Both verdicts are checked with room for
rounding, and a lane that earns neither is undecided.
"""

from typing import NamedTuple

from jax import Array

from jaxcomplete.compiler import is_on_host, xp
from jaxcomplete.graphs import Graph
from jaxcomplete.inputs import Status, exportable
from jaxcomplete.numerics import stacks
from jaxcomplete.patterns.maxdet.newton_system import (
    damping,
    searched_length,
    split_by_pattern,
    system_of,
)


@exportable
class PrimalDual(NamedTuple):
    """A completion and its inverse, each `(p, p, lanes)`, or estimates of them."""

    completion: Array
    precision: Array


class NewtonOutcome(NamedTuple):
    point: PrimalDual  # where no completion exists, its precision is the certificate
    logdet: Array
    status: Array
    steps: Array


class _NewtonState(NamedTuple):
    point: PrimalDual
    decrement: Array
    status: Array
    active: Array
    steps: Array


def maximize_determinant(
    graph: Graph, known: Array, active: Array, max_steps: Array
) -> NewtonOutcome:
    """Solve the `active` lanes of `known`, which has a diagonal near 1 and zeros at unknowns."""
    system, eps = system_of(graph), stacks.epsilon(known)
    eye = stacks.identity(known)
    slack = eps * len(known) ** 0.5 * eye

    def advance(state: _NewtonState) -> _NewtonState:
        completion, precision = state.point
        lower, positive = stacks.cholesky(precision)
        refuted = positive & (
            stacks.inner(precision, known) < -stacks.inner(2 * slack + eps, abs(precision * known))
        )
        active = state.active & positive & ~refuted & (state.steps < max_steps.astype(xp.int32))
        residual = eye - stacks.congruence(lower, completion)
        (step,), accurate = split_by_pattern(system, known, lower, (residual,), active)
        decrement = xp.sqrt(stacks.inner(step.scaled, step.scaled))
        active &= accurate & xp.isfinite(decrement)
        # Beside the boundary, a whole step only doubles K.
        is_far = is_on_host() and len(active) == 1 and active & (decrement > 0.6)
        length = searched_length(step.scaled) if is_far else damping(step.scaled, active)
        length = length[None, None]
        point = PrimalDual(completion + step.completion, precision + length * step.precision)
        converged = active & has_settled(decrement, state.decrement)
        status = xp.where(state.active & refuted, int(Status.NOT_POSITIVE), state.status)
        return _NewtonState(
            stacks.choose(active, point, state.point),
            decrement,
            xp.where(converged, int(Status.OK), status),
            active & ~converged,
            state.steps + active.astype(state.steps.dtype),
        )

    start = _NewtonState(
        PrimalDual(known, eye / stacks.diagonal(known)[None]),
        stacks.varying(xp.inf, known),
        stacks.varying(int(Status.UNDECIDED), known, xp.int32),
        active,
        stacks.varying(0, known, xp.int32),
    )
    end = xp.while_loop(lambda state: xp.any(state.active), advance, start)
    completion, precision = end.point
    _, clear = stacks.cholesky(completion * (1 - slack))
    _, invertible = stacks.cholesky(precision)
    unproven = (end.status == int(Status.OK)) & ~(clear & invertible)
    status = xp.where(unproven, int(Status.UNDECIDED), end.status)
    precision = stacks.choose(status == int(Status.OK), precision, precision * (1 + slack))
    logdet = 2 * xp.sum(xp.log(stacks.diagonal(stacks.cholesky(completion)[0])), axis=0)
    return NewtonOutcome(PrimalDual(completion, precision), logdet, status, end.steps)


def has_settled(decrement: Array, previous: Array) -> Array:
    """Whether the Newton decrement is tiny, or has reached the floor that rounding sets.

    Below 1/4 it at least halves at each step in exact arithmetic, so a slower fall is rounding.
    """
    at_floor = (xp.maximum(decrement, previous) < 0.25) & (decrement > previous / 2)
    return at_floor | (decrement < stacks.epsilon(decrement) ** 0.5 / 8)
