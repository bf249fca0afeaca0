"""The extreme value of one unknown entry over all completions, by a barrier method, across lanes.

Maximising t ⟨C, X⟩ + log det X is the problem of the greatest determinant with K = −t C at the
unknowns, in place of 0. The path starts at that completion and reaches the extreme as t grows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.completion.inputs import Entries
from jaxcomplete.completion.undirected import dense, layout
from jaxcomplete.completion.undirected.dense import choose, inner
from jaxcomplete.completion.undirected.implicit import with_derivatives
from jaxcomplete.completion.undirected.iteration import Point, has_settled
from jaxcomplete.completion.undirected.newton import damping, split, system_of
from jaxcomplete.graphs.undirected import Graph

_GROWTH = 32
_MAX_STEPS = 200
# Steps spent returning to the path, after which rounding is taken to be in the way.
_PATIENCE = 25


class _Estimate(NamedTuple):
    point: Point
    t: Array
    gradient: Array  # the limit of K / t, extrapolated as the value is
    value: Array
    gap: Array  # the part of the value that was extrapolated


class _State(NamedTuple):
    point: Point
    t: Array
    decrement: Array
    adrift: Array
    best: _Estimate
    active: Array
    steps: Array


def maximize_entry(
    graph: Graph, entries: Entries, start: Point, ends: Array, active: Array
) -> Array:
    """The supremum of uᵀ X v, for the columns u and v of `ends`; NaN where it was not reached."""
    known = layout.dense_lanes(graph, entries, active)
    found = _follow(graph, *lax.stop_gradient((known, start, ends, active)))
    eps = dense.epsilon(known)
    reached = active & ((found.gap < eps ** (1 / 3)) | (found.t > eps**-0.5 / 8))
    t = jnp.where(reached, found.t, 1)
    # K / t is nearly the gradient, and carries the higher derivatives. Both terms are zero.
    inputs = entries, reached, found.point, jnp.zeros_like(t)
    change = with_derivatives(graph, *jax.tree.map(dense.lanes_first, inputs))[1] / t
    correction = choose(reached, found.gradient - found.point.precision / t[None, None], 0)
    change += inner(correction, known - lax.stop_gradient(known))
    return jnp.where(reached, found.value + change, jnp.nan)


def _follow(graph: Graph, known: Array, start: Point, ends: Array, active: Array) -> _Estimate:
    system, eye = system_of(graph), dense.identity(known)
    far = dense.epsilon(known) ** -0.5

    def outer(columns: Array) -> Array:
        return dense.symmetric(columns[:, None, 0] * columns[None, :, 1])

    objective = outer(ends)

    def advance(state: _State) -> _State:
        (completion, precision), t = state.point, state.t
        lower, positive = dense.cholesky(precision)
        # Any change of K with −C at the unknowns projects onto the tangent; K / t loses least.
        safe = jnp.where(t > 0, t, 1)[None, None]
        rough, rough_scaled = choose(
            t > 0,
            (precision / safe, eye / safe),
            (-objective, -outer(dense.solve_lower(lower, ends))),
        )
        targets = eye - dense.congruence(lower, completion), rough_scaled
        active = state.active & positive
        (step, excess), accurate = split(system, known, lower, targets, active)
        tangent, tangent_scaled = rough - excess.precision, rough_scaled - excess.scaled
        decrement = jnp.sqrt(inner(step.scaled, step.scaled))
        slope = inner(tangent_scaled, tangent_scaled)
        active &= accurate & jnp.isfinite(decrement + slope)
        centred = active & (decrement < 0.6)

        # The value nears its limit as 1 / t, so what is left is t times its slope.
        completion += step.completion
        value, gap = inner(objective, completion) + t * slope, t * slope
        here = _Estimate(Point(completion, precision + step.precision), t, tangent, value, gap)
        best = choose(centred & (t > 0), here, state.best)

        stride = jnp.where(t > 0, jnp.minimum(_GROWTH * t, 2 * far - t), 4 * lax.rsqrt(slope))
        stride = jnp.where(centred & (t < far), stride, 0)
        length = damping(step.scaled + stride[None, None] * tangent_scaled, active)
        precision += length[None, None] * (step.precision + stride[None, None] * tangent)
        adrift = jnp.where(stride > 0, 0, state.adrift + 1)
        settled = (t >= far) & has_settled(decrement, state.decrement)
        point, t = choose(
            active, (Point(completion, precision), t + length * stride), (state.point, t)
        )
        active &= ~settled & (adrift < _PATIENCE) & (state.steps < _MAX_STEPS)
        decrement = jnp.where(stride > 0, jnp.inf, decrement)
        return _State(point, t, decrement, adrift, best, active, state.steps + 1)

    zero, infinity = dense.varying(0, known), dense.varying(jnp.inf, known)
    count = dense.varying(0, known, jnp.int32)
    nothing = _Estimate(start, zero, jnp.zeros_like(known), zero, infinity)
    first = _State(start, zero, infinity, count, nothing, active, count)
    return lax.while_loop(lambda state: jnp.any(state.active), advance, first).best
