"""One member's repair, by each method in turn until one settles it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.engine import plan_of
from jaxcomplete.explore.barrier.hessians import MOST_VARIABLES
from jaxcomplete.explore.barrier.log_barrier import barrier_of
from jaxcomplete.explore.barrier.optax_steps import method_for
from jaxcomplete.explore.barrier.phases import BarrierProblem
from jaxcomplete.explore.barrier.starts import scattered_starts
from jaxcomplete.explore.barrier.two_phase import search
from jaxcomplete.explore.endpoint import Endpoint
from jaxcomplete.explore.repair.cliques import all_definite, cliques_of
from jaxcomplete.explore.repair.dense import solve_densely
from jaxcomplete.explore.repair.douglas_rachford import Target, solve_by_splitting
from jaxcomplete.explore.repair.shrinking import least_cut, on_the_boundary
from jaxcomplete.explore.search_inputs import input_status
from jaxcomplete.explore.solution import Solution, conclude
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Space,
    Status,
    near_unit,
    per_edge,
    usable_or_identity,
)
from jaxcomplete.numerics import loops, search_tolerance

#: How many starts are compared where there can be several local optima.
_STARTS_COMPARED = 3
#: With more edges than this, a step of the barrier costs as much as very many of splitting.
LARGE = 400
_SMALL_SPLITTING_STEPS, _LARGE_SPLITTING_STEPS = 200, 2000


def repair_member(
    dag: DAG, space: Space, methods: tuple[str, ...], max_steps: Array | None, *member: Array
) -> tuple[Solution, Array]:
    """The solution, and whether it is final even if there are methods left to try."""
    diagonal, edges, free, weights, (floor,) = member
    given = Entries(diagonal, edges)
    valid = (floor >= 0) & (floor < 1) & ((weights >= 0) & (weights < jnp.inf)).all()
    status = input_status(given, valid)
    usable = status == int(Status.OK)
    safe, least = usable_or_identity(given, usable), jnp.where(usable, floor, 0)

    def repair(wanted: Array, steps_taken: Any) -> tuple[Endpoint, Array]:
        steps = None if max_steps is None else max_steps - steps_taken
        target = Target(*safe, free, jnp.where(usable, weights, 1), least)
        return _in_units_near_one(dag, space, methods, target, wanted, steps)

    if methods[0] == "even":
        deviations = jnp.sqrt(safe.diagonal)
        spreads, target = (
            deviations / lax.stop_gradient(deviations.max()),
            Target(*safe, free, weights, least),
        )
        outcome, unit = (
            solve_densely(dag, target, spreads, max_steps, usable),
            deviations.max() ** 2,
        )
        settled = ~usable | outcome.converged
        if len(methods) > 1:
            other = _unless(settled, partial(repair, ~settled, outcome.steps))
            outcome = _either(outcome, other, settled, safe.edges, 1 / unit)
    else:
        outcome, settled = repair(usable, 0)

    moved = outcome.inside & free
    found = jnp.where(moved, outcome.variables, edges)
    distance = 2**0.5 * _norm(jnp.where(moved, found - edges, 0))
    distance = jnp.where(outcome.inside, distance, jnp.nan)
    entries = Entries(diagonal, found)
    return conclude(dag, space, outcome, status, entries, distance, free, floor), settled


def _unless(settled: Array, repair: Callable[[], tuple[Endpoint, Array]]) -> Endpoint:
    """A method's outcome. For one large matrix even its preparations are worth skipping."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # where the branches' types would differ
        return repair()[0]
    run = jax.jit(lambda: repair()[0])
    return lax.cond(settled, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(run)), run)


def _in_units_near_one(
    dag: DAG, space: Space, methods: tuple[str, ...], given: Target, wanted: Array, steps: Any
) -> tuple[Endpoint, Array]:
    scaled, units = near_unit(dag, Entries(given.diagonal, given.given))
    edge_units = per_edge(dag, units)
    weights = _centred(jnp.where(given.free, given.weights, 0), edge_units)
    target = Target(*scaled, given.free, weights, given.floor)
    barrier = partial(_by_barrier, dag, space, target)
    if "splitting" in methods or "dense" in methods:
        convex = _by_splitting if "splitting" in methods else _by_dense_solver
        outcome, settled = convex(dag, target, wanted, steps)
        if "barrier" in methods:
            left = None if steps is None else steps - outcome.steps
            outcome = _either(
                outcome, barrier(~settled, left), settled, target.given, target.weights
            )
    else:
        outcome, settled = barrier(wanted, steps), wanted
    found = outcome.variables * edge_units
    exact = lax.stop_gradient(jnp.where(outcome.variables == scaled.edges, given.given, found))
    return outcome._replace(variables=_with_derivative_of(found, exact)), settled


def _centred(weights: Array, edge_units: Array) -> Array:
    """The weights for edges in their units, scaled so that 1 lies midway in their range."""
    counted = weights > 0
    logs = jnp.frexp(lax.stop_gradient(weights))[1] + 2 * jnp.frexp(edge_units)[1] - 2
    middle = (logs.max(where=counted, initial=-9999) + logs.min(where=counted, initial=9999)) // 4
    factors = jnp.ldexp(edge_units, -middle)
    reach = float(jnp.finfo(weights.dtype).max) ** 0.75
    factors = jnp.where(counted, factors, 0)
    return jnp.where(counted, jnp.clip(weights * factors * factors, 1 / reach, reach), 0)


def _is_even(target: Target, among: Array) -> Array:
    """Whether a tolerance on the whole cost still bounds the error of each of these edges."""
    counted, weights = among & (target.weights > 0), lax.stop_gradient(target.weights)
    spread = weights.max(where=counted, initial=0) / weights.min(where=counted, initial=jnp.inf)
    return spread <= float(jnp.finfo(target.given.dtype).eps) ** -0.3


def _by_dense_solver(dag: DAG, target: Target, wanted: Array, steps: Any) -> tuple[Endpoint, Array]:
    only_method = len(dag.edges) > MOST_VARIABLES
    most = steps if steps is None or only_method else (steps + 1) // 2
    return _with_verdict(dag, target, solve_densely(dag, target, None, most, wanted), wanted)


def _with_verdict(
    dag: DAG, target: Target, outcome: Endpoint, wanted: Array
) -> tuple[Endpoint, Array]:
    """A convex method's end, and whether the barrier would have nothing to add."""
    # The proof bounds the whole cost, which says little of the lightest edges that moved.
    resolved = _is_even(target, outcome.variables != target.given)
    outcome = outcome._replace(converged=outcome.converged & (resolved | ~outcome.inside))
    # The barrier goes on from an unproved repair. On a small DAG it also names the conflict better.
    solved = outcome.inside & (outcome.converged | (len(dag.edges) > MOST_VARIABLES))
    refuted = ~outcome.inside & outcome.converged
    return outcome, ~wanted | solved | (refuted & (len(dag.edges) > LARGE))


def _by_splitting(dag: DAG, target: Target, wanted: Array, steps: Any) -> tuple[Endpoint, Array]:
    cliques, large = cliques_of(plan_of(dag)), len(dag.edges) > LARGE
    only_method = len(dag.edges) > MOST_VARIABLES
    most: Any = _LARGE_SPLITTING_STEPS if large else _SMALL_SPLITTING_STEPS
    if steps is not None:
        most = steps if only_method else jnp.minimum(steps // 2, most)
    fixed = lax.stop_gradient(target)

    def is_above_floor(edges: Array) -> Array:
        return all_definite(cliques, cliques.gather(fixed.diagonal * (1 - fixed.floor), edges))

    plain, is_final = _by_shrinking(dag, "covariance", is_above_floor, target, wanted)
    outcome = solve_by_splitting(cliques, target, most, wanted & ~is_final)
    outcome, settled = _with_verdict(dag, target, outcome, wanted)
    return _either(plain, outcome, is_final, target.given, target.weights), settled | is_final


def _by_shrinking(
    dag: DAG, space: Space, is_inside: Callable[[Array], Array], target: Target, wanted: Array
) -> tuple[Endpoint, Array]:
    """The plain repair, and whether it changes so little that no other need be sought."""
    given = lax.stop_gradient(target.given)
    intact = wanted & is_inside(given)
    cut, found = least_cut(is_inside, given, target.free, wanted & ~intact)
    edges = on_the_boundary(dag, space, target, cut, found)
    tolerance = search_tolerance(given.dtype)
    is_small = (cut <= tolerance) & _is_even(target, given != 0)
    if len(given) > LARGE:  # A valid matrix that only lacks the floor is not worth a long search.
        is_small |= cut <= jnp.minimum(2 * lax.stop_gradient(target.floor), max(tolerance, 1e-6))
    is_final = intact | (found & is_small)
    no_steps, no_blame = jnp.zeros((), jnp.int32), jnp.zeros_like(target.diagonal)
    return Endpoint(edges, intact | found, is_final, no_steps, no_blame), is_final


def _either(
    first: Endpoint, second: Endpoint, settled: Array, given: Array, weights: Array
) -> Endpoint:
    """The second, unless the first is settled, or is the only repair, or is clearly the nearer."""
    costs = [(weights * (each.variables - given) ** 2).sum() for each in (first, second)]
    keep = settled | (first.inside & (~second.inside | (costs[0] < costs[1] * (1 - 1e-4))))
    chosen = jax.tree.map(partial(jnp.where, keep), first, second)
    return chosen._replace(steps=first.steps + second.steps)


def _by_barrier(dag: DAG, space: Space, target: Target, wanted: Array, steps: Any) -> Endpoint:
    diagonal, given, free, weights, floor = target
    # The variables are changes, so that a heavy edge can move by less than its own rounding. They
    # count from a correlation of at most 1, so that a wild entry costs no digits.
    limits = lax.stop_gradient(jnp.sqrt(per_edge(dag, diagonal)))
    origin = jnp.where(free, jnp.clip(lax.stop_gradient(given), -limits, limits), 0)
    excess = jnp.where(free, given - origin, 0)
    problem = BarrierProblem(
        barrier=barrier_of(plan_of(dag), space),
        entries=lambda change: Entries(diagonal, jnp.where(free, origin + change, given)),
        cost=lambda change: weights * change * (change - 2 * excess),
        floor=floor,
        most_steps=steps,
        least_weight=lax.stop_gradient(weights).min(where=weights > 0, initial=jnp.inf),
        by_edge=True,
    )
    fixed = lax.stop_gradient(target)

    def is_above_floor(edges: Array) -> Array:
        return jnp.isfinite(
            problem.barrier.value(fixed.diagonal, edges, fixed.floor * fixed.diagonal)
        )

    plain, is_final = _by_shrinking(dag, space, is_above_floor, target, wanted)
    starts = scattered_starts(dag, space, Entries(diagonal, given), free) - origin[None]
    outcome = search(
        problem, method_for(None, len(given)), starts, wanted & ~is_final, _STARTS_COMPARED
    )
    edges = problem.entries(outcome.variables).edges
    restored = _restore(is_above_floor, lax.stop_gradient(edges), fixed.given, outcome.inside)
    outcome = outcome._replace(variables=_with_derivative_of(edges, restored))
    if len(given) > MOST_VARIABLES:  # without a Hessian, nothing tells which edges are unresolved
        outcome = outcome._replace(
            converged=outcome.converged & (_is_even(target, free) | ~outcome.inside)
        )
    return _either(plain, outcome, is_final, target.given, target.weights)


def _restore(
    is_inside: Callable[[Array], Array], edges: Array, given: Array, wanted: Array
) -> Array:
    """Give each edge its own value back if the region allows: the barrier nudges them all.

    Those that barely moved are tried together, and then each that still differs, in turn.
    """
    positions = jnp.arange(len(edges), dtype=jnp.int32)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chosen, untried, edges = state
        trial = jnp.where(chosen, given, edges)
        edges = jnp.where(wanted & is_inside(trial), trial, edges)
        untried &= edges != given
        following = untried & (positions == jnp.argmax(untried).astype(jnp.int32))
        return following, untried & ~following, edges

    nudged = jnp.abs(edges - given) <= search_tolerance(edges.dtype)
    start = nudged, jnp.ones_like(nudged), edges
    end = loops.at_most(
        len(edges) + 1, lambda state: wanted & (state[0] | state[1]).any(), attempt, start
    )
    return lax.stop_gradient(end[2])


def _with_derivative_of(smooth: Array, value: Array) -> Array:
    return value + (smooth - lax.stop_gradient(smooth))


def _largest(values: Array) -> Array:
    largest = lax.stop_gradient(jnp.abs(values).max(initial=0))
    return jnp.where(largest > 0, largest, 1)


def _normalised(values: Array) -> Array:
    return values / _largest(values)


def _norm(values: Array) -> Array:
    """Without overflow, and with a derivative of 0 at 0."""
    squares = (_normalised(values) ** 2).sum()
    root = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    return root * _largest(values)
