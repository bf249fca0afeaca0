"""An interior-point search from any start.

From outside the region, a first leg lifts the diagonal until the matrix is inside, and minimises
the lift. A second leg minimises the cost. One loop runs all legs, so that they compile once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.completion.inputs import Entries
from jaxcomplete.engine.arrays import finite_or
from jaxcomplete.engine.rules import with_rule
from jaxcomplete.explore import loops
from jaxcomplete.explore.barrier import Barrier
from jaxcomplete.explore.newton import solve_with_hessian
from jaxcomplete.explore.path import Leg, Method, follow

#: The greatest margin lies deep inside, where a heavy barrier leads in fewer steps.
_MARGIN_WEIGHT = 0.3
#: A leg starts from the best of these levels.
_LEVELS = np.array([0, *2.0 ** np.arange(-60, 41)])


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
    #: Outside the region, it means that the least lift found is a local minimum above 0.
    converged: Array
    steps: Array
    #: `(p,)`: outside the region, how much each diagonal entry is to blame.
    pressure: Array


class _Best(NamedTuple):
    """The end of the best leg so far, with what defines that leg."""

    point: Array
    entering: Array
    unit: Array
    weight: Array
    cost: Array
    converged: Array
    pressure: Array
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
        leg = _leg(problem, known.entering > 0, known.unit)
        slope = jax.grad(leg.merit)(best.point, known.weight)
        return best._replace(point=jnp.where(known.cost < jnp.inf, slope, 0))

    def solve_linear(linear: Callable[[_Best], _Best], side: _Best) -> _Best:
        zeros = jax.tree.map(jnp.zeros_like, side)
        product = lambda along: linear(zeros._replace(point=along)).point  # noqa: E731
        return side._replace(point=solve_with_hessian(product, side.point))

    blank = jax.tree.map(lambda leaf: leaf.astype(dtype), _blank(problem, starts[0]))
    best = lax.custom_root(residual, lax.stop_gradient(blank), solve, solve_linear)
    inside = (best.entering == 0) & wanted
    steps = best.steps.astype(jnp.int32)
    return Outcome(best.point[:-1], inside, best.converged > 0, steps, best.pressure)


def _refuse(*_: Array) -> Array:
    # A scan drops custom_root's rule after one reverse pass, and would differentiate the steps.
    raise NotImplementedError(
        "a search has no second derivative through a reverse pass inside a scan, or over a batch "
        "that runs in chunks; use jax.jacfwd twice, or jax.vmap over the whole derivative"
    )


def is_inside(problem: Problem, variables: Array) -> Array:
    diagonal, edges = problem.entries(variables)
    return jnp.isfinite(problem.barrier.value(diagonal, edges, problem.floor * diagonal))


def _leg(problem: Problem, entering: Array, unit: Array) -> Leg:
    counts = problem.barrier.pivots_per_node

    def cost(point: Array) -> Array:
        if problem.cost is None:
            return jnp.where(entering, point[-1], -point[-1])
        # The cost may be undefined outside the region, and must not reach the gradient there.
        variables = jnp.where(entering, lax.stop_gradient(point[:-1]), point[:-1])
        return jnp.where(entering, point[-1], problem.cost(variables) / unit)

    def barrier(point: Array, change: Array) -> Array:
        (diagonal, edges), level = problem.entries(point[:-1]), point[-1]
        # Measured against the diagonal, the barrier gives no reward for inflating it.
        total = (counts.astype(point.dtype) * jnp.log(diagonal)).sum()
        shift = problem.floor * diagonal
        if problem.margin_unit is not None:
            shift = jnp.where(entering, shift, level * problem.margin_unit)
            total -= jnp.log(jnp.where(entering, 1, level))
        lifted = diagonal + (jnp.where(entering, level, 0) + change) * diagonal
        return total + problem.barrier.value(lifted, edges, shift)

    is_distance = ~entering & problem.is_distance
    return Leg(cost, barrier, problem.barrier.degree + 1, len(counts), entering, is_distance)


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
        entering=jnp.ones((), bool),
        unit=one,
        weight=one,
        cost=one * jnp.inf,
        converged=jnp.zeros((), bool),
        pressure=jnp.zeros(len(problem.barrier.pivots_per_node), variables.dtype),
        steps=jnp.zeros((), jnp.int32),
    )


def _run_leg(problem: Problem, method: Method, variables: Array, entering: Array) -> _Best:
    unit = _unit(problem, variables)
    leg = _leg(problem, entering, unit)
    first_weight = max(method.first_weight, _MARGIN_WEIGHT if problem.cost is None else 0)
    weight = jnp.asarray(first_weight / leg.degree, variables.dtype)
    levels = jnp.asarray(_LEVELS, variables.dtype)
    merits = jax.vmap(lambda level: leg.merit(jnp.append(variables, level), weight))(levels)
    merits = finite_or(merits, jnp.inf)
    choice = jnp.where(merits[0] < jnp.inf, 0, jnp.argmin(merits))
    usable = merits[choice] < jnp.inf
    walk = follow(leg, method, jnp.append(variables, levels[choice]), weight, usable)
    cost = jnp.where(usable, leg.cost(walk.point) * jnp.where(entering, 1, unit), jnp.inf)
    # Without a step, the barrier has had no part in the answer.
    weight = jnp.where(walk.steps > 0, walk.weight, 0)
    return _Best(
        walk.point, entering, unit, weight, cost, walk.converged, walk.pressure, walk.steps
    )


def _rank(end: _Best) -> Array:
    """Of two ends that cost about the same, one that converged is the better."""
    return jnp.where(end.converged, end.cost, end.cost + 1e-3 * jnp.abs(end.cost))


def _best_of(
    problem: Problem, method: Method, starts: Array, wanted: Array, least_starts: int
) -> _Best:
    def advance(state: tuple[Array, Array, Array, _Best]) -> tuple[Array, Array, Array, _Best]:
        attempt, entering, variables, best = state
        variables = jnp.where(entering, starts[attempt], variables)
        last = _run_leg(problem, method, variables, entering)
        entered = entering & (last.cost <= 0)
        better = jnp.where(entering == best.entering, _rank(last) < _rank(best), ~entering)
        kept = jax.tree.map(lambda new, old: jnp.where(better, new, old), last, best)
        kept = kept._replace(steps=best.steps + last.steps)
        enough = ~entered & ~kept.entering & ((attempt + 1 >= least_starts) | (kept.steps == 0))
        attempt = jnp.where(enough, len(starts), jnp.where(entered, attempt, attempt + 1))
        return attempt, ~entered, last.point[:-1], kept

    first = jnp.where(wanted, 0, len(starts)).astype(jnp.int32)
    state = (first, jnp.ones((), bool), starts[0], _blank(problem, starts[0]))
    return loops.while_loop(lambda state: state[0] < len(starts), advance, state)[-1]
