"""The two recursions of Ben-David and Rajaratnam, as programs on (diagonal, edges)."""

from functools import lru_cache

from jax import Array

from jaxcomplete.engine.elimination import Elimination
from jaxcomplete.engine.lanes import map_lanes
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan, SymbolicMatrix, pair
from jaxcomplete.engine.program import ZERO, Builder, Program, ProgramTooLarge
from jaxcomplete.engine.wide import wide_recursion


def factorize(plan: Plan, space: str, diagonal: Array, edges: Array) -> list[Array]:
    """Pivots and coefficients, and in covariance space the entries at `plan.co_parents`."""
    program = recursion(plan, space)
    if program is None:
        return wide_recursion(plan, space, diagonal, edges)
    return map_lanes(program, diagonal, edges)


def _covariance(plan: Plan) -> Program:
    builder = Builder(plan.size, len(plan.edges), budget=plan.budget)
    needed = plan.needed_fill(builder.spend)
    sigma = SymbolicMatrix(plan, *builder.inputs)
    elimination = Elimination(builder, sigma.get)
    pivots, coefficients = [ZERO] * plan.size, [ZERO] * len(plan.edges)
    for node in plan.order:
        rows = elimination.factor(plan.family(node))
        beta = {rows[n].node: slot for n, slot in elimination.coefficients(rows).items()}
        pivots[node] = rows[-1].pivot
        for parent, slot in beta.items():
            coefficients[plan.edge_of[pair(parent, node)]] = slot
        for other in sorted(needed[node]):
            sigma.regress(builder, node, other, beta)
    return builder.program(pivots, coefficients, [sigma.get(a, b) for a, b in plan.co_parents])


def _precision(plan: Plan) -> Program:
    builder = Builder(plan.size, len(plan.edges), budget=plan.budget)
    diagonal, edges = builder.inputs
    pivots, coefficients = [ZERO] * plan.size, [ZERO] * len(plan.edges)
    # Row i of L and of L Λ, by child.
    lower: list[dict[int, int]] = [{} for _ in range(plan.size)]
    scaled: list[dict[int, int]] = [{} for _ in range(plan.size)]
    for node in reversed(plan.order):
        own = lower[node]
        pivots[node] = builder.subtract(diagonal[node], ((own[k], scaled[node][k]) for k in own))
        for parent in plan.parents[node]:
            edge, theirs = plan.edge_of[pair(parent, node)], scaled[parent]
            shared = [k for k in min(own, theirs, key=len) if k in own and k in theirs]
            theirs[node] = builder.subtract(edges[edge], ((own[k], theirs[k]) for k in shared))
            lower[parent][node] = coefficients[edge] = builder.divide(theirs[node], pivots[node])
    return builder.program(pivots, coefficients)


@lru_cache(GRAPHS_CACHED)
def recursion(plan: Plan, space: str) -> Program | None:
    """The program behind `factorize`; None where the graph is too wide for one."""
    try:
        return _covariance(plan) if space == "covariance" else _precision(plan)
    except ProgramTooLarge:
        return None
