"""One member's repair by one method, which takes over from those that were tried before it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.convex import MOST_STEPS, is_above, negative_part, solve, solve_evenly, with_fixed
from jaxcomplete.engine import plan_of
from jaxcomplete.explore.barrier.hessians import MOST_VARIABLES
from jaxcomplete.explore.barrier.log_barrier import barrier_of
from jaxcomplete.explore.barrier.starts import scattered_starts
from jaxcomplete.explore.barrier.steps import method_for
from jaxcomplete.explore.barrier.two_phase import BarrierProblem, search
from jaxcomplete.explore.repair.douglas_rachford import (
    Target,
    all_definite,
    cliques_of,
    solve_by_splitting,
)
from jaxcomplete.explore.search_inputs import confine, input_status
from jaxcomplete.explore.solution import Endpoint, Solution, conclude
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Limits,
    Space,
    Status,
    near_unit,
    outer,
    per_edge,
    to_matrix,
    usable_or_identity,
)
from jaxcomplete.numerics import (
    Equation,
    as_root,
    finite_or,
    loops,
    quotient,
    search_tolerance,
    solve_by_gmres,
)

#: How many starts are compared where there can be several local optima.
_STARTS_COMPARED = 3
#: With more edges than this, a step of the barrier costs as much as very many of splitting.
LARGE = 400
_SMALL_SPLITTING_STEPS, _LARGE_SPLITTING_STEPS = 200, 2000


class Attempt(NamedTuple):
    """The best `Endpoint` so far, and whether it is final. Each field is a vector."""

    variables: Array
    inside: Array
    converged: Array
    steps: Array
    multipliers: Array
    settled: Array


def repair_member(
    dag: DAG,
    space: Space,
    method: str,
    max_steps: Array | None,
    before: Attempt | None,
    *member: Array,
) -> tuple[Solution, Attempt]:
    diagonal, edges, free, weights, (floor,), *ends = member
    given = Entries(diagonal, edges)
    valid = (floor >= 0) & (floor < 1) & ((weights >= 0) & (weights < jnp.inf)).all()
    usable = input_status(given, valid) == int(Status.OK)
    safe = usable_or_identity(given, usable)
    start, moving, limits, is_valid, misplaced = confine(dag, safe, free, ends)
    status, usable = input_status(given, valid & is_valid), usable & is_valid & ~misplaced.any()
    settings = jnp.where(usable, weights, 1), jnp.where(usable, floor, 0)
    target = Target(safe.diagonal, start, moving, *settings, limits)
    outcome, settled = _in_units_near_one(dag, space, method, target, usable, max_steps, before)

    moved = outcome.inside & free
    found = jnp.where(moved, outcome.variables, edges)
    distance = 2**0.5 * length_of(jnp.where(moved, found - edges, 0))
    distance = jnp.where(outcome.inside, distance, jnp.nan)
    rest = distance, free, floor, None, misplaced if ends else None
    solution = conclude(dag, space, outcome, status, Entries(diagonal, found), *rest)
    return solution, Attempt(*map(jnp.atleast_1d, (*outcome, settled)))


def _in_units_near_one(
    dag: DAG,
    space: Space,
    method: str,
    given: Target,
    usable: Array,
    steps: Any,
    before: Attempt | None,
) -> tuple[Endpoint, Array]:
    scaled, units = near_unit(dag, Entries(given.diagonal, given.given))
    edge_units = per_edge(dag, units)
    weights = _centred(jnp.where(given.free, given.weights, 0), edge_units)
    limits = given.limits and Limits(*(end / edge_units for end in given.limits))
    target = Target(*scaled, given.free, weights, given.floor, limits)
    run: Any = partial(_METHODS[method], dag, space, target)
    if method == "even":
        run = partial(run, jnp.sqrt(given.diagonal))
    if before is None:
        outcome, settled = run(usable, steps)
    else:
        inside, converged, taken, was_settled = (each[0] for each in (*before[1:4], before.settled))
        variables = before.variables / edge_units
        earlier = Endpoint(variables, inside, converged, taken, before.multipliers)
        run = partial(run, ~was_settled, None if steps is None else steps - earlier.steps)
        outcome, settled = _unless(was_settled, run) if method == "dense" else run()
        outcome, settled = _either(earlier, outcome, was_settled, target), settled | was_settled
    found = outcome.variables * edge_units
    exact = lax.stop_gradient(jnp.where(outcome.variables == scaled.edges, given.given, found))
    exact = lax.stop_gradient(given.limits).clip(exact) if given.limits else exact
    return outcome._replace(variables=_with_derivative_of(found, exact)), settled


def _unless(settled: Array, repair: Callable[[], Any]) -> Any:
    """A method's outcome. For one large matrix even its preparations are worth skipping."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # where the branches' types would differ
        return repair()
    run = jax.jit(lambda: repair())
    return lax.cond(settled, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(run)), run)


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


def _by_check(
    dag: DAG, space: Space, target: Target, wanted: Array, steps: Any
) -> tuple[Endpoint, Array]:
    """Settles the members that need no more than their limits, and compiles no search."""
    fixed, p = lax.stop_gradient(target), len(dag.nodes)
    if len(dag.edges) == p * (p - 1) // 2 and space == "covariance":
        shifted = Entries(fixed.diagonal * (1 - fixed.floor), fixed.clipped)
        intact = wanted & is_above(to_matrix(dag, shifted), 0)
    else:
        intact = wanted & _is_above_floor(dag, space, fixed, fixed.clipped)
    return _without_steps(target, target.clipped, intact, intact), intact | ~wanted


def _is_above_floor(dag: DAG, space: Space, target: Target, edges: Array) -> Array:
    shift = target.floor * target.diagonal
    return jnp.isfinite(barrier_of(plan_of(dag), space).value(target.diagonal, edges, shift))


def _without_steps(target: Target, edges: Array, inside: Array, converged: Array) -> Endpoint:
    no_steps, no_blame = jnp.zeros((), jnp.int32), jnp.zeros_like(target.diagonal)
    return Endpoint(edges, inside, converged, no_steps, no_blame)


def _by_one_projection(
    dag: DAG, space: Space, target: Target, deviations: Array, wanted: Array, steps: Any
) -> tuple[Endpoint, Array]:
    spreads = deviations / lax.stop_gradient(deviations.max())
    outcome = solve_densely(dag, target, spreads, steps, wanted)
    return outcome, ~wanted | outcome.converged


def _by_dense_solver(
    dag: DAG, space: Space, target: Target, wanted: Array, steps: Any
) -> tuple[Endpoint, Array]:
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


def _by_splitting(
    dag: DAG, space: Space, target: Target, wanted: Array, steps: Any
) -> tuple[Endpoint, Array]:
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
    return _either(plain, outcome, is_final, target), settled | is_final


def _by_shrinking(
    dag: DAG, space: Space, is_inside: Callable[[Array], Array], target: Target, wanted: Array
) -> tuple[Endpoint, Array]:
    """The plain repair, and whether it changes so little that no other need be sought."""
    target = target._replace(given=target.clipped)
    given = lax.stop_gradient(target.given)
    intact, cut, found = least_cut(is_inside, given, target.free, wanted)
    if target.limits:
        found &= ~target.limits.miss(given * (1 - cut)).any()
    edges = on_the_boundary(dag, space, target, cut, found)
    tolerance = search_tolerance(given.dtype)
    is_small = (cut <= tolerance) & _is_even(target, given != 0)
    if len(given) > LARGE:  # A valid matrix that only lacks the floor is not worth a long search.
        is_small |= cut <= jnp.minimum(2 * lax.stop_gradient(target.floor), max(tolerance, 1e-6))
    is_final = intact | (found & is_small)
    return _without_steps(target, edges, intact | found, is_final), is_final


def _either(first: Endpoint, second: Endpoint, settled: Array, target: Target) -> Endpoint:
    """The second, unless the first is settled, or is the only repair, or is clearly the nearer."""
    costs = [
        (target.weights * (each.variables - target.given) ** 2).sum() for each in (first, second)
    ]
    keep = settled | (first.inside & (~second.inside | (costs[0] < costs[1] * (1 - 1e-4))))
    chosen = jax.tree.map(partial(jnp.where, keep), first, second)
    return chosen._replace(steps=first.steps + second.steps)


def _by_barrier(
    dag: DAG, space: Space, target: Target, wanted: Array, steps: Any
) -> tuple[Endpoint, Array]:
    diagonal, given, free, weights, floor, limits = target
    # The variables are changes, so that a heavy edge can move by less than its own rounding. They
    # count from a correlation of at most 1, so that a wild entry costs no digits.
    fixed = lax.stop_gradient(target)
    reach = jnp.sqrt(per_edge(dag, fixed.diagonal))
    origin = jnp.where(free, jnp.clip(fixed.clipped, -reach, reach), 0)
    excess = jnp.where(free, given - origin, 0)
    problem = BarrierProblem(
        barrier=barrier_of(plan_of(dag), space),
        entries=lambda change: Entries(diagonal, jnp.where(free, origin + change, given)),
        cost=lambda change: weights * change * (change - 2 * excess),
        floor=floor,
        most_steps=steps,
        least_weight=lax.stop_gradient(weights).min(where=weights > 0, initial=jnp.inf),
        by_edge=True,
        box=limits and Limits(*(end - origin for end in limits)),
    )
    is_above_floor = partial(_is_above_floor, dag, space, fixed)
    plain, is_final = _by_shrinking(dag, space, is_above_floor, target, wanted)
    starts = scattered_starts(dag, space, Entries(diagonal, given), free, limits) - origin[None]
    outcome = search(
        problem, method_for(None, len(given)), starts, wanted & ~is_final, _STARTS_COMPARED
    )
    edges = problem.entries(outcome.variables).edges
    restored = _restore(is_above_floor, lax.stop_gradient(edges), fixed.clipped, outcome.inside)
    outcome = outcome._replace(variables=_with_derivative_of(edges, restored))
    if len(given) > MOST_VARIABLES:  # without a Hessian, nothing tells which edges are unresolved
        outcome = outcome._replace(
            converged=outcome.converged & (_is_even(target, free) | ~outcome.inside)
        )
    return _either(plain, outcome, is_final, target), jnp.ones_like(wanted)


_METHODS: dict[str, Callable[..., tuple[Endpoint, Array]]] = {
    "check": _by_check,
    "even": _by_one_projection,
    "dense": _by_dense_solver,
    "splitting": _by_splitting,
    "barrier": _by_barrier,
}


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


def length_of(values: Array) -> Array:
    """Along the last axis, without overflow, and with a derivative of 0 at 0 and at NaN."""
    known = jnp.where(jnp.isnan(values), 0, values)
    largest = lax.stop_gradient(jnp.abs(known).max(-1, initial=0))
    squares = ((known / jnp.where(largest > 0, largest, 1)[..., None]) ** 2).sum(-1)
    root = jnp.sqrt(jnp.where(largest > 0, squares, 1))
    return jnp.where(jnp.isnan(values).any(-1), jnp.nan, root * largest)


#: Enough to find the share that is cut to within about a millionth of itself.
_BISECTIONS = 26
_SMALL_CUT = 1e-4


def least_cut(
    is_inside: Callable[[Array], Array], given: Array, free: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """Whether the edges are inside; if not, the least share to cut, and whether that is enough.

    Bisection is on the logarithm of the share, since a singular matrix needs only a tiny one. Its
    first turn cuts nothing, so that the test is compiled only once.
    """

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, is_first, intact, found = state
        middle = (low + high) / 2
        inside = is_inside(jnp.where(free & ~is_first, given * (1 - jnp.exp(middle)), given))
        low, high = jnp.where(inside | is_first, low, middle), jnp.where(inside, middle, high)
        return low, high, no, intact | (is_first & inside), found | inside

    zero, no = jnp.zeros((), given.dtype), jnp.zeros((), bool)
    start: tuple[Array, ...] = zero + math.log(jnp.finfo(given.dtype).eps), zero, ~no, no, no
    end = loops.at_most(1 + _BISECTIONS, lambda state: wanted & ~state[3], bisect, start)
    return wanted & end[3], jnp.exp(end[1]), wanted & ~end[3] & end[4]


def on_the_boundary(dag: DAG, space: Space, target: Target, cut: Array, found: Array) -> Array:
    """The shrunk edges. For a small cut they stand for the optimum, so they get its derivatives."""
    shrunk = jnp.where(target.free & found, target.given * (1 - cut), target.given)
    numbers = jnp.concatenate([target.diagonal, shrunk, target.floor[None]])
    weights = jnp.where(target.free, lax.stop_gradient(target.weights), jnp.inf)
    # The root is a move of the shrunk edges, now zero, that keeps them on the boundary.
    equation = Equation(_barrier_after, (dag, space), _move_back)
    share = jnp.where(found, cut, jnp.nan)[None]
    return shrunk + as_root(equation, jnp.zeros_like(shrunk), numbers, weights, share)


def _barrier_after(
    dag: DAG, space: Space, move: Array, numbers: Array, weights: Array, cut: Array
) -> Array:
    """So near the boundary, the barrier's level set stands for the boundary itself."""
    p = len(dag.nodes)

    def barrier(numbers: Array, usable: Array) -> Array:
        diagonal, edges = usable_or_identity(Entries(numbers[:p], numbers[p:-1]), usable)
        shift = jnp.where(usable, numbers[-1], 0) * diagonal
        return barrier_of(plan_of(dag), space).value(diagonal, edges, shift)

    found = ~jnp.isnan(cut[0])
    usable = found & jnp.isfinite(jax.grad(barrier)(lax.stop_gradient(numbers), found)).all()
    return barrier(numbers + jnp.pad(move, (p, 1)), usable)


def _move_back(
    product: Callable[[Array], Array],
    side: Array,
    move: Array,
    numbers: Array,
    weights: Array,
    cut: Array,
) -> Array:
    """One equation leaves a choice: the cheapest move after a small cut, or else more shrinking."""
    normal, shrunk = jax.grad(product)(move), numbers[-1 - len(move) : -1]
    size = jnp.maximum(jnp.abs(normal).max(initial=0), 1)
    least = weights.min(where=weights > 0, initial=1) * float(jnp.finfo(weights.dtype).eps)
    cheapest = normal / size / jnp.maximum(weights, least)
    way = jnp.where(cut[0] <= _SMALL_CUT, cheapest, jnp.where(weights < jnp.inf, shrunk, 0))
    return quotient(way, (way * normal / size).sum(), 0) * (side / size)


def solve_densely(
    dag: DAG, target: Target, spreads: Array | None, most_steps: Array | None, wanted: Array
) -> Endpoint:
    """With `spreads`, no edge is fixed, and the weights are even in those units."""
    roots, ends = jnp.sqrt(target.diagonal), tuple(dag.edge_index.T)
    units = per_edge(dag, roots)
    given, weights = target.given / units, jnp.where(target.free, target.weights * units**2, 0)
    if spreads is not None:
        weights = per_edge(dag, spreads) ** 2
    # Dividing an infinite limit would spoil the derivative.
    limits = [
        jnp.where(jnp.isfinite(end), finite_or(end, 0) / units, end) for end in target.limits or ()
    ]
    numbers = jnp.concatenate([given, weights, *limits, target.floor[None]])
    fixed, floor = to_matrix(dag, Entries(roots > 0, ~target.free)), lax.stop_gradient(target.floor)

    def square(diagonal: float, edges: Array) -> Array:
        return to_matrix(dag, Entries(jnp.full_like(roots, diagonal), lax.stop_gradient(edges)))

    within = Limits(*(square(1, end) for end in limits)) if limits else None
    problem = with_fixed(square(1, given), square(0, weights), fixed, floor, within)
    intact = is_above(jnp.clip(problem.given, problem.lower, problem.upper), floor)
    steps = MOST_STEPS if most_steps is None else jnp.minimum(most_steps, MOST_STEPS)
    searched = wanted & ~intact & (steps > 0)
    if spreads is None:
        solved = solve(problem, steps, searched)
    else:
        solved = solve_evenly(problem, lax.stop_gradient(spreads), steps, searched)

    # The projection of this matrix, in the solver's scales, has the repair as its positive part.
    found, scaled = searched & solved.valid, outer(solved.scales)
    lowered = solved.matrix - floor * jnp.eye(len(roots), dtype=roots.dtype)
    projected = lowered - solved.multiplier / scaled**2
    root = jnp.concatenate([solved.matrix[ends], projected[ends], jnp.diagonal(projected)])
    constants = target.free, solved.scales, found[None]
    equation = Equation(_residual, (dag,), solve_by_gmres, in_turn=True)
    edges = as_root(equation, root, numbers, *(each.astype(root.dtype) for each in constants))[
        : len(given)
    ]
    # An edge that has not moved keeps its bits, which scaling there and back might not.
    exact = lax.stop_gradient(jnp.where(edges == given, target.given, edges * units))
    edges = exact + (edges * units - lax.stop_gradient(edges * units))
    refuted, blame = searched & solved.refuted, jnp.diagonal(solved.multiplier)
    converged = (found & solved.converged) | (wanted & intact) | refuted
    edges = jnp.where(found & target.free, edges, target.clipped)
    return Endpoint(edges, found | (wanted & intact), converged, solved.steps, blame)


def _residual(
    dag: DAG, root: Array, numbers: Array, free: Array, scales: Array, found: Array
) -> Array:
    """Zero where the edges are the positive part, and the multiplier is the cost's slope."""
    count, ends, is_found = len(free), tuple(dag.edge_index.T), found[0] > 0
    # A member without a repair is worked as the identity, which keeps NaN out of its neighbours.
    edges, between, own = jnp.split(jnp.where(is_found, root, 0), [count, 2 * count])
    numbers, scales = jnp.where(is_found, numbers, 0), jnp.where(is_found, scales, 1)
    (given, weights, *limits), floor = numbers[:-1].reshape(-1, count), numbers[-1]
    projected, units = to_matrix(dag, Entries(own, between)), outer(scales)
    negative = negative_part(projected * units) / units
    positive, rho = projected - negative, units[ends] ** 2
    share = jnp.where(free > 0, weights / (weights + rho), 1)
    balance = share * (positive[ends] - given) + (1 - share) * negative[ends]
    if limits:
        balance = positive[ends] - Limits(*limits).clip(positive[ends] - balance)
    residual = jnp.concatenate(
        [edges - positive[ends], balance, jnp.diagonal(positive) + floor - 1]
    )
    return jnp.where(is_found, residual, root)
