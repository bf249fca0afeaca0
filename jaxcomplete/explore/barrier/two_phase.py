"""The two-phase interior-point method, from any start.

From outside the region, phase I inflates the diagonal until the matrix is inside, and minimises the
inflation. Phase II minimises the cost. One loop runs both for all starts, so they compile once.

Where parts of the cost differ by many orders, the last μ can still outweigh the light ones, and the
barrier alone then holds their variables. Phase II is run again on those, with the others frozen.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import with_rule
from jaxcomplete.explore.barrier.central_path import Method
from jaxcomplete.explore.barrier.hessians import solve_with_hessian
from jaxcomplete.explore.barrier.phases import (
    BarrierProblem,
    PhaseEnd,
    colouring_of,
    phase_of,
    restricted,
    run_phase,
)
from jaxcomplete.explore.endpoint import Endpoint
from jaxcomplete.numerics import finite_or, loops

_MOST_REFINEMENTS, _PINNED = 8, 0.1


def search(
    problem: BarrierProblem, method: Method, starts: Array, wanted: Array, least_starts: int = 1
) -> Endpoint:
    """Search from the first `least_starts` rows of `starts`, and from more while none gets inside.

    The variables have the derivatives of the condition that defines them, not of the steps taken.
    """
    dtype = starts.dtype

    def solve(*_: Any) -> PhaseEnd:
        best = _best_of(problem, method, lax.stop_gradient(starts), wanted, least_starts)
        best = best._replace(point=with_rule(_refuse, best.point, best.point))
        return jax.tree.map(lambda leaf: leaf.astype(dtype), best)

    def residual(best: PhaseEnd) -> PhaseEnd:
        known = lax.stop_gradient(best)
        phase = phase_of(problem, known.phase_one > 0, known.unit, 0.0)
        slope = jax.grad(phase.cost)(best.point) * jnp.append(known.lighter, 1)
        slope += known.mu * jax.grad(phase.barrier)(best.point, jnp.zeros_like(known.multipliers))
        return best._replace(point=jnp.where(known.cost < jnp.inf, slope, 0))

    def solve_linear(linear: Callable[[PhaseEnd], PhaseEnd], side: PhaseEnd) -> PhaseEnd:
        zeros = jax.tree.map(jnp.zeros_like, side)
        product = lambda along: linear(zeros._replace(point=along)).point  # noqa: E731
        return side._replace(point=solve_with_hessian(product, side.point, colouring_of(problem)))

    blank = jax.tree.map(lambda leaf: leaf.astype(dtype), _blank(problem, starts[0]))
    best = lax.custom_root(residual, lax.stop_gradient(blank), solve, solve_linear)
    inside = (best.phase_one == 0) & wanted
    steps = best.steps.astype(jnp.int32)
    converged = (best.converged > 0) & (best.unresolved == 0).all()
    return Endpoint(best.point[:-1], inside, converged, steps, best.multipliers)


def _refuse(*_: Array) -> Array:
    # A scan drops custom_root's rule after one reverse pass, and would differentiate the steps.
    raise NotImplementedError(
        "a search has no second derivative through a reverse pass inside a scan, or over a batch "
        "that runs in chunks; use jax.jacfwd twice, or jax.vmap over the whole derivative"
    )


def _blank(problem: BarrierProblem, variables: Array) -> PhaseEnd:
    one = jnp.ones((), variables.dtype)
    return PhaseEnd(
        point=jnp.append(variables, one),
        phase_one=jnp.ones((), bool),
        unit=one,
        mu=one,
        lighter=jnp.ones(len(variables), variables.dtype),
        unresolved=jnp.zeros(len(variables), bool),
        cost=one * jnp.inf,
        converged=jnp.zeros((), bool),
        multipliers=jnp.zeros(len(problem.barrier.pivots_per_node), variables.dtype),
        steps=jnp.zeros((), jnp.int32),
    )


def _rank(end: PhaseEnd) -> Array:
    """An end's cost, raised slightly if it did not converge, so that a converged end wins a tie."""
    return jnp.where(end.converged, end.cost, end.cost + 1e-3 * jnp.abs(end.cost))


class _Progress(NamedTuple):
    #: The index of the current start. Past the last start, it goes on to count the refinements.
    attempt: Array
    phase_one: Array
    variables: Array
    best: PhaseEnd


def _best_of(
    problem: BarrierProblem, method: Method, starts: Array, wanted: Array, least_starts: int
) -> PhaseEnd:
    count = len(starts)

    def advance(state: _Progress) -> _Progress:
        attempt, phase_one, variables, best = state
        refining = attempt >= count
        variables = jnp.where(phase_one, starts[attempt], variables)
        variables = jnp.where(refining, best.point[:-1], variables)
        part = restricted(problem, variables, ~refining | best.unresolved, best.steps)
        to_beat = jnp.where(refining | best.phase_one, jnp.inf, best.cost)
        last = run_phase(part._replace(to_beat=to_beat), method, variables, phase_one & ~refining)

        got_inside = phase_one & ~refining & (last.cost <= 0)
        better = jnp.where(phase_one == best.phase_one, _rank(last) < _rank(best), ~phase_one)
        kept = jax.tree.map(partial(jnp.where, better), last, best)
        refined = _refined(best, last)
        if part.cost is not None:
            # The frozen variables can pin the others to within rounding, where no point passes the
            # test of stationarity. So a path that ran to its end and gained little counts as
            # converged.
            at_end = (last.mu > 0) & (last.mu <= method.tolerance(starts.dtype))
            pinned = at_end & (jnp.abs(last.cost - part.cost(variables)) < _PINNED * last.unit)
            refined = refined._replace(converged=last.converged | pinned)
        kept = jax.tree.map(partial(jnp.where, refining), refined, kept)
        kept = kept._replace(steps=best.steps + last.steps)
        enough = ~got_inside & ~kept.phase_one & ((attempt + 1 >= least_starts) | (kept.steps == 0))
        attempt = jnp.where(got_inside, attempt, attempt + 1)
        attempt = jnp.where(enough, jnp.maximum(attempt, count), attempt)
        return _Progress(attempt, ~got_inside, last.point[:-1], kept)

    def goes_on(state: _Progress) -> Array:
        refines = state.best.unresolved.any() & (state.attempt < count + _MOST_REFINEMENTS)
        return (state.attempt < count) | refines

    first = jnp.where(wanted, 0, count).astype(jnp.int32)
    state = _Progress(first, jnp.ones((), bool), starts[0], _blank(problem, starts[0]))
    return loops.while_loop(goes_on, advance, state).best


def _refined(best: PhaseEnd, last: PhaseEnd) -> PhaseEnd:
    """The best end, after a phase on its unresolved variables."""
    lighter = finite_or(best.mu / last.mu * (best.unit / last.unit), 1)
    return best._replace(
        point=jnp.where(jnp.append(best.unresolved, False), last.point, best.point),
        lighter=jnp.where(best.unresolved, lighter, best.lighter),
        unresolved=best.unresolved & last.unresolved,
        converged=last.converged,
    )
