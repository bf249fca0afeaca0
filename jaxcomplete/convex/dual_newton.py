"""The greatest determinant by Newton's method on its dual.

Minimise ⟨K, Γ⟩ − log det K over the K that are zero off the pattern. A diagonal K is always a
start. If a completion X exists, the minimiser is the inverse of the best one. If none does, K runs
away along a ray with ⟨K, Γ⟩ < 0, which is the certificate. Both verdicts are checked with room for
rounding, and a lane that earns neither is undecided.

Source: Dahl, Vandenberghe and Roychowdhury (2008).
"""

from typing import NamedTuple

import numpy as np

from jaxcomplete.convex.newton_system import System
from jaxcomplete.inputs import Status, exportable
from jaxcomplete.numerics import stacks
from jaxcomplete.runtime import AnyArray, is_on_host, xp


@exportable
class PrimalDual(NamedTuple):
    """A completion and its inverse, each `(p, p, lanes)`, or estimates of them."""

    completion: AnyArray
    precision: AnyArray


class _NewtonState(NamedTuple):
    point: PrimalDual
    decrement: AnyArray
    status: AnyArray
    active: AnyArray
    steps: AnyArray


def maximize_determinant(
    system: System, known: AnyArray, active: AnyArray, max_steps: AnyArray
) -> tuple[PrimalDual, AnyArray, AnyArray, AnyArray]:
    """For `active` lanes near a unit diagonal: the point, status, steps and log determinant.

    `known` is zero off the pattern. If it has no completion, the precision is the certificate.
    """
    eps, eye = stacks.epsilon(known), stacks.identity(known)
    slack = eps * len(known) ** 0.5 * eye

    def advance(state: _NewtonState) -> _NewtonState:
        completion, precision = state.point
        lower, positive = stacks.cholesky(precision)
        rounding = stacks.inner(2 * slack + eps, abs(precision * known))
        refuted = positive & (stacks.inner(precision, known) < -rounding)
        active = state.active & positive & ~refuted & (state.steps < max_steps.astype(xp.int32))
        residual = eye - stacks.congruence(lower, completion)
        step, accurate = system.split_at(known, lower, residual, active)
        decrement = xp.sqrt(stacks.inner(step.scaled, step.scaled))
        active &= accurate & xp.isfinite(decrement)
        # Beside the boundary, a whole step only doubles K.
        if is_on_host() and len(active) == 1 and active & (decrement > 0.6):
            length = best_length(np.linalg.eigvalsh(step.scaled[..., 0]))
        else:
            length = _damping(step.scaled, active)
        point = PrimalDual(completion + step.primal, precision + length[None, None] * step.dual)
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
    is_definite = stacks.cholesky(completion * (1 - slack))[1] & stacks.cholesky(precision)[1]
    unproved = (end.status == int(Status.OK)) & ~is_definite
    status = xp.where(unproved, int(Status.UNDECIDED), end.status)
    precision = stacks.choose(status == int(Status.OK), precision, precision * (1 + slack))
    logdet = 2 * xp.sum(xp.log(stacks.diagonal(stacks.cholesky(completion)[0])), axis=0)
    return PrimalDual(completion, precision), status, end.steps, logdet


def has_settled(decrement: AnyArray, previous: AnyArray) -> AnyArray:
    """Whether a Newton decrement is tiny, or has reached the level that rounding sets.

    Below 1/4 it at least halves at each step in exact arithmetic, so a slower fall is rounding.
    """
    has_stalled = (xp.maximum(decrement, previous) < 0.25) & (decrement > previous / 2)
    return has_stalled | (decrement < float(np.finfo(decrement.dtype).eps) ** 0.5 / 8)


def _damping(scaled: AnyArray, active: AnyArray) -> AnyArray:
    """The first of 1, 1/2, 1/4, ... at which a step shrinks K nowhere by more than 60%.

    That bound guarantees descent, so no line search has to compare values that differ by rounding.
    """

    def halve(state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        length, searching = state
        _, fits = stacks.cholesky(0.6 * stacks.identity(scaled) + length[None, None] * scaled)
        searching = searching & ~fits & (length > stacks.epsilon(scaled))
        return xp.where(searching, length / 2, length), searching

    squared = stacks.inner(scaled, scaled)
    start = stacks.varying(1, scaled), active & (squared >= 0.36) & xp.isfinite(squared)
    return xp.while_loop(lambda state: xp.any(state[1]), halve, start)[0]


def best_length(rates: np.ndarray) -> np.ndarray:
    """On the host: about the length of a Newton step that gains the most, from the eigenvalues of
    the scaled step. It serves the primal problem too."""
    lengths = 2 ** np.arange(-30, 5, 0.125, dtype=rates.dtype)[:, None]
    losses = lengths * (rates - rates**2) - np.log1p(np.maximum(lengths * rates, -1))
    return lengths[losses.sum(1).argmin()]
