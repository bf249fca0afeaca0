"""The two-phase interior-point method, from any start.

From outside the region, phase I inflates the diagonal until the matrix is inside, and minimises the
inflation. Phase II minimises the cost. One loop runs both for all starts, so they compile once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import with_rule
from jaxcomplete.engine import finite_or, loops
from jaxcomplete.explore.barrier import Barrier
from jaxcomplete.explore.central_path import Method, Phase, follow
from jaxcomplete.explore.newton_steps import solve_with_hessian
from jaxcomplete.inputs import Entries

#: The greatest margin lies deep inside, where a heavy barrier leads in fewer steps.
_MARGIN_MU = 0.3
#: A phase starts from the best of these values of the auxiliary variable.
_AUXILIARY_STARTS = np.array([0, *2.0 ** np.arange(-60, 41)])


class Problem(NamedTuple):
    """For one member, in terms of a vector of variables."""

    barrier: Barrier
    #: The matrix, with a diagonal of about 1.
    entries: Callable[[Array], Entries]
    #: What to minimise; None to maximise the margin.
    cost: Callable[[Array], Array] | None
    #: The least margin allowed, relative to the diagonal.
    floor: Array
    is_distance: bool = False
    #: `(p,)`: without a cost, what one unit of margin takes from each diagonal entry.
    margin_unit: Array | None = None


class Outcome(NamedTuple):
    variables: Array
    inside: Array
    #: Outside the region, it means that the least inflation found is a local minimum above 0.
    converged: Array
    steps: Array
    #: `(p,)`: outside the region, how much each diagonal entry is to blame.
    multipliers: Array


class _Best(NamedTuple):
    """The end of the best phase so far, with what defines that phase."""

    point: Array
    phase_one: Array
    unit: Array
    mu: Array
    cost: Array
    converged: Array
    multipliers: Array
    steps: Array


def search(
    problem: Problem, method: Method, starts: Array, wanted: Array, least_starts: int = 1
) -> Outcome:
    """Search from the first `least_starts` rows of `starts`, and from more while none gets inside.

    The variables have the derivatives of the condition that defines them, not of the steps taken.
    """
    dtype = starts.dtype

    def solve(*_: Any) -> _Best:
        best = _best_of(problem, method, lax.stop_gradient(starts), wanted, least_starts)
        best = best._replace(point=with_rule(_refuse, best.point, best.point))
        return jax.tree.map(lambda leaf: leaf.astype(dtype), best)

    def residual(best: _Best) -> _Best:
        known = lax.stop_gradient(best)
        phase = _phase(problem, known.phase_one > 0, known.unit)
        slope = jax.grad(phase.merit)(best.point, known.mu)
        return best._replace(point=jnp.where(known.cost < jnp.inf, slope, 0))

    def solve_linear(linear: Callable[[_Best], _Best], side: _Best) -> _Best:
        zeros = jax.tree.map(jnp.zeros_like, side)
        product = lambda along: linear(zeros._replace(point=along)).point  # noqa: E731
        return side._replace(point=solve_with_hessian(product, side.point))

    blank = jax.tree.map(lambda leaf: leaf.astype(dtype), _blank(problem, starts[0]))
    best = lax.custom_root(residual, lax.stop_gradient(blank), solve, solve_linear)
    inside = (best.phase_one == 0) & wanted
    steps = best.steps.astype(jnp.int32)
    return Outcome(best.point[:-1], inside, best.converged > 0, steps, best.multipliers)


def _refuse(*_: Array) -> Array:
    # A scan drops custom_root's rule after one reverse pass, and would differentiate the steps.
    raise NotImplementedError(
        "a search has no second derivative through a reverse pass inside a scan, or over a batch "
        "that runs in chunks; use jax.jacfwd twice, or jax.vmap over the whole derivative"
    )


def is_inside(problem: Problem, variables: Array) -> Array:
    diagonal, edges = problem.entries(variables)
    return jnp.isfinite(problem.barrier.value(diagonal, edges, problem.floor * diagonal))


def _phase(problem: Problem, phase_one: Array, unit: Array) -> Phase:
    counts = problem.barrier.pivots_per_node

    def cost(point: Array) -> Array:
        if problem.cost is None:
            return jnp.where(phase_one, point[-1], -point[-1])
        # The cost may be undefined outside the region, and must not reach the gradient there.
        variables = jnp.where(phase_one, lax.stop_gradient(point[:-1]), point[:-1])
        return jnp.where(phase_one, point[-1], problem.cost(variables) / unit)

    def barrier(point: Array, change: Array) -> Array:
        (diagonal, edges), auxiliary = problem.entries(point[:-1]), point[-1]
        # Measured against the diagonal, the barrier gives no reward for inflating it.
        total = (counts.astype(point.dtype) * jnp.log(diagonal)).sum()
        shift = problem.floor * diagonal
        if problem.margin_unit is not None:
            shift = jnp.where(phase_one, shift, auxiliary * problem.margin_unit)
            total -= jnp.log(jnp.where(phase_one, 1, auxiliary))
        inflated = diagonal + (jnp.where(phase_one, auxiliary, 0) + change) * diagonal
        return total + problem.barrier.value(inflated, edges, shift)

    is_distance = ~phase_one & problem.is_distance
    return Phase(cost, barrier, problem.barrier.degree + 1, len(counts), phase_one, is_distance)


def _unit(problem: Problem, variables: Array) -> Array:
    """A first guess at the range of the cost."""
    if problem.cost is None:
        return jnp.ones((), variables.dtype)
    cost, slope = jax.value_and_grad(problem.cost)(variables)
    change = jnp.abs(slope * jnp.where(variables == 0, 1, variables)).sum()
    unit = jnp.abs(cost) if problem.is_distance else jnp.where(change > 0, change, jnp.abs(cost))
    return jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)


def _blank(problem: Problem, variables: Array) -> _Best:
    one = jnp.ones((), variables.dtype)
    return _Best(
        point=jnp.append(variables, one),
        phase_one=jnp.ones((), bool),
        unit=one,
        mu=one,
        cost=one * jnp.inf,
        converged=jnp.zeros((), bool),
        multipliers=jnp.zeros(len(problem.barrier.pivots_per_node), variables.dtype),
        steps=jnp.zeros((), jnp.int32),
    )


def _run_phase(problem: Problem, method: Method, variables: Array, phase_one: Array) -> _Best:
    unit = _unit(problem, variables)
    phase = _phase(problem, phase_one, unit)
    first_mu = max(method.first_mu, _MARGIN_MU if problem.cost is None else 0)
    mu = jnp.asarray(first_mu / phase.degree, variables.dtype)
    candidates = jnp.asarray(_AUXILIARY_STARTS, variables.dtype)
    merits = jax.vmap(lambda auxiliary: phase.merit(jnp.append(variables, auxiliary), mu))(
        candidates
    )
    merits = finite_or(merits, jnp.inf)
    choice = jnp.where(merits[0] < jnp.inf, 0, jnp.argmin(merits))
    usable = merits[choice] < jnp.inf
    iterate = follow(phase, method, jnp.append(variables, candidates[choice]), mu, usable)
    cost = jnp.where(usable, phase.cost(iterate.point) * jnp.where(phase_one, 1, unit), jnp.inf)
    # Without a step, the barrier has had no part in the answer.
    mu = jnp.where(iterate.steps > 0, iterate.mu, 0)
    return _Best(
        iterate.point,
        phase_one,
        unit,
        mu,
        cost,
        iterate.converged,
        iterate.multipliers,
        iterate.steps,
    )


def _rank(end: _Best) -> Array:
    """Of two ends that cost about the same, one that converged is the better."""
    return jnp.where(end.converged, end.cost, end.cost + 1e-3 * jnp.abs(end.cost))


def _best_of(
    problem: Problem, method: Method, starts: Array, wanted: Array, least_starts: int
) -> _Best:
    def advance(state: tuple[Array, Array, Array, _Best]) -> tuple[Array, Array, Array, _Best]:
        attempt, phase_one, variables, best = state
        variables = jnp.where(phase_one, starts[attempt], variables)
        last = _run_phase(problem, method, variables, phase_one)
        got_inside = phase_one & (last.cost <= 0)
        better = jnp.where(phase_one == best.phase_one, _rank(last) < _rank(best), ~phase_one)
        kept = jax.tree.map(lambda new, old: jnp.where(better, new, old), last, best)
        kept = kept._replace(steps=best.steps + last.steps)
        enough = ~got_inside & ~kept.phase_one & ((attempt + 1 >= least_starts) | (kept.steps == 0))
        attempt = jnp.where(enough, len(starts), jnp.where(got_inside, attempt, attempt + 1))
        return attempt, ~got_inside, last.point[:-1], kept

    first = jnp.where(wanted, 0, len(starts)).astype(jnp.int32)
    state = (first, jnp.ones((), bool), starts[0], _blank(problem, starts[0]))
    return loops.while_loop(lambda state: state[0] < len(starts), advance, state)[-1]
