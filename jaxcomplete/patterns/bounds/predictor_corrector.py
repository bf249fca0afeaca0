"""The extreme of a linear function of the unknowns, by predictor-corrector path following.

Maximising t ⟨C, X⟩ + log det X is the problem of the greatest determinant with K = −t C at the
unknowns, in place of 0. The path starts at that completion and reaches the extreme as t grows.
Each step is Newton's correction towards the path, plus, once near it, a stride along its tangent.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import setting
from jaxcomplete.convex import MOST_FREE, follow_path, with_fixed
from jaxcomplete.graphs import Graph
from jaxcomplete.inputs import Entries
from jaxcomplete.numerics import stacks
from jaxcomplete.patterns.maxdet.derivatives import with_derivatives
from jaxcomplete.patterns.maxdet.dual_newton import PrimalDual, has_settled
from jaxcomplete.patterns.maxdet.newton_system import (
    Split,
    System,
    damping,
    split_by_pattern,
    system_of,
)
from jaxcomplete.patterns.pattern_inputs import as_stack

#: One stride multiplies t by at most about this.
_GROWTH = 32
#: With a Newton decrement below this, a point is near enough to the path to go on.
_CENTRED = 0.6
_MAX_STEPS = 200
#: The primal-dual method takes over past this size of Newton's basis, while its own system, which
#: has a row for each unknown entry, is at most so many times larger.
_LARGE_BASIS, _UNKNOWN_PER_KNOWN, _PRIMAL_DUAL_TOLERANCE = 30_000, 6, 1e-8
# Steps spent returning to the path, after which rounding is taken to be in the way.
_PATIENCE = 25


class _Estimate(NamedTuple):
    point: PrimalDual
    t: Array
    gradient: Array  # the limit of K / t, extrapolated as the value is
    value: Array
    gap: Array  # the part of the value that was extrapolated


class _Objective(NamedTuple):
    #: C, which is zero on the pattern, and L⁻¹ C L⁻ᵀ for the Cholesky factor L of the starting K.
    matrix: Array
    scaled: Array


class _Directions(NamedTuple):
    """A step's two directions. `scaled` means L⁻¹ δK L⁻ᵀ for K = L Lᵀ, as in `Split`."""

    corrector: Split
    #: dK/dt along the path.
    tangent: Array
    tangent_scaled: Array
    #: The lanes in which both could be computed.
    valid: Array


class _PathState(NamedTuple):
    point: PrimalDual
    t: Array
    decrement: Array
    #: Steps since the last stride along the tangent.
    corrections: Array
    best: _Estimate
    active: Array
    steps: Array


def maximize_off_pattern(
    graph: Graph, entries: Entries, start: PrimalDual, ends: Array, active: Array
) -> tuple[Array, Array]:
    """The supremum of the unknowns' share of uᵀ X v, for `ends` (u, v); NaN if not reached.

    With it comes the last X on the path, without derivatives.
    """
    known = as_stack(graph, entries, active)
    follow = _by_primal_dual if _suits_primal_dual(graph, known.dtype) else _follow
    found = follow(graph, *lax.stop_gradient((known, start, ends, active)))
    eps = stacks.epsilon(known)
    reached = active & ((found.gap < eps ** (1 / 3)) | (found.t > eps**-0.5 / 8))
    t = jnp.where(reached, found.t, 1)
    # `change` is zero, and only carries derivatives. `with_derivatives` gives it the gradient K / t
    # and all higher orders, and `correction` moves that gradient to its extrapolated limit.
    inputs = entries, reached, found.point, jnp.zeros_like(t)
    change = with_derivatives(graph, *jax.tree.map(stacks.lanes_first, inputs))[1] / t
    # The tangent is that of K = −t C at the unknowns, so on the pattern it is the gradient.
    correction = stacks.choose(reached, found.gradient - found.point.precision / t[None, None], 0)
    change += stacks.inner(correction, known - lax.stop_gradient(known))
    return jnp.where(reached, found.value + change, jnp.nan), found.point.completion


def _suits_primal_dual(graph: Graph, dtype: Any) -> bool:
    """On a large, well filled pattern, `_follow` spends its time in QR, which float32 needs."""
    p, known = len(graph.nodes), len(graph.nodes) + len(graph.edges)
    unknown = p * (p + 1) // 2 - known
    is_large = system_of(graph).basis_entries > setting("path_basis_entries", _LARGE_BASIS)
    return (
        is_large and dtype == jnp.float64 and unknown <= min(_UNKNOWN_PER_KNOWN * known, MOST_FREE)
    )


def _by_primal_dual(
    graph: Graph, known: Array, start: PrimalDual, ends: Array, active: Array
) -> _Estimate:
    free = ~system_of(graph).known[..., 0]

    def one(lane: tuple[Array, Array, Array]) -> _Estimate:
        centre, (u, v), wanted = lane[0], lane[1].T, lane[2]
        slopes = jnp.where(free, -(jnp.outer(u, v) + jnp.outer(v, u)) / 2, 0)
        problem = with_fixed(centre, 0, ~free, 0)._replace(slopes=slopes)
        end = follow_path(problem, free, centre, _PRIMAL_DUAL_TOLERANCE, wanted)
        # On the central path the multiplier is K / t, and the gap is p / t.
        t, value = len(free) / end.gap, -(slopes * end.matrix).sum()
        point = PrimalDual(end.matrix, t * end.multiplier)
        return _Estimate(point, t, end.multiplier, value, end.gap / (1 + jnp.abs(value)))

    centres = stacks.choose(active, start.completion, stacks.identity(known))
    lanes = jax.tree.map(stacks.lanes_first, (centres, ends, active))
    return jax.tree.map(stacks.lanes_last, lax.map(one, lanes))


def _follow(graph: Graph, known: Array, start: PrimalDual, ends: Array, active: Array) -> _Estimate:
    zero, infinity = stacks.varying(0, known), stacks.varying(jnp.inf, known)
    count = stacks.varying(0, known, jnp.int32)
    nothing = _Estimate(start, zero, jnp.zeros_like(known), zero, infinity)
    first = _PathState(start, zero, infinity, count, nothing, active, count)
    system, lower = system_of(graph), stacks.cholesky(start.precision)[0]
    unknowns = jnp.where(system.known, 0, stacks.symmetric(ends[:, None, 0] * ends[None, :, 1]))
    scaled = stacks.solve_lower(lower, stacks.transpose(stacks.solve_lower(lower, unknowns)))
    step = partial(_step, system, known, _Objective(unknowns, stacks.symmetric(scaled)))
    return lax.while_loop(lambda state: jnp.any(state.active), step, first).best


def _step(system: System, known: Array, objective: _Objective, state: _PathState) -> _PathState:
    (completion, precision), t = state.point, state.t
    last_t = stacks.epsilon(known) ** -0.5
    corrector, tangent, tangent_scaled, active = _directions(system, known, objective, state)
    decrement = jnp.sqrt(stacks.inner(corrector.scaled, corrector.scaled))
    slope = stacks.inner(tangent_scaled, tangent_scaled)  # of the value, with respect to t
    active &= jnp.isfinite(decrement + slope)
    centred = active & (decrement < _CENTRED)

    # The value nears its limit as 1 / t, so what is left is t times its slope.
    completion, gap = completion + corrector.completion, t * slope
    value = stacks.inner(objective.matrix, completion) + gap
    corrected = PrimalDual(completion, precision + corrector.precision)
    best = stacks.choose(
        centred & (t > 0), _Estimate(corrected, t, tangent, value, gap), state.best
    )

    stride = jnp.where(t > 0, jnp.minimum(_GROWTH * t, 2 * last_t - t), 4 * lax.rsqrt(slope))
    stride = jnp.where(centred & (t < last_t), stride, 0)
    length = damping(corrector.scaled + stride[None, None] * tangent_scaled, active)
    precision += length[None, None] * (corrector.precision + stride[None, None] * tangent)
    moved = PrimalDual(completion, precision), t + length * stride
    point, next_t = stacks.choose(active, moved, (state.point, t))

    corrections = jnp.where(stride > 0, 0, state.corrections + 1)
    settled = (t >= last_t) & has_settled(decrement, state.decrement)
    active &= ~settled & (corrections < _PATIENCE) & (state.steps < _MAX_STEPS)
    decrement = jnp.where(stride > 0, jnp.inf, decrement)
    return _PathState(point, next_t, decrement, corrections, best, active, state.steps + 1)


def _directions(
    system: System, known: Array, objective: _Objective, state: _PathState
) -> _Directions:
    """Newton's correction and the path's tangent, from one factorisation."""
    (completion, precision), t, eye = state.point, state.t, stacks.identity(known)
    lower, positive = stacks.cholesky(precision)
    # The tangent is the projection of any change of K that is −C at the unknowns. K / t is such a
    # change, and the one that loses the fewest digits.
    safe_t = jnp.where(t > 0, t, 1)[None, None]
    change, change_scaled = stacks.choose(
        t > 0,
        (precision / safe_t, eye / safe_t),
        (-objective.matrix, -objective.scaled),
    )
    targets = eye - stacks.congruence(lower, completion), change_scaled
    active = state.active & positive
    (corrector, excess), accurate = split_by_pattern(system, known, lower, targets, active)
    return _Directions(
        corrector, change - excess.precision, change_scaled - excess.scaled, active & accurate
    )
