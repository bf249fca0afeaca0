"""The repair over a complete DAG, by the dense solver, and its derivative."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.convex import MOST_STEPS, is_above, negative_part, solve, solve_evenly, with_fixed
from jaxcomplete.explore.repair.douglas_rachford import Target
from jaxcomplete.explore.solution import Endpoint
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Limits, outer, per_edge, to_matrix
from jaxcomplete.numerics import Equation, as_root, finite_or, solve_by_gmres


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
