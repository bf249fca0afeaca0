"""A DAG's model as regressions: each node is Σ β × parent, plus independent noise.

Arrays are `(..., p)` for the nodes and `(..., E)` for β, and their batch shapes broadcast.
"""

from functools import lru_cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import ONE, Builder, Program, ProgramTooLarge, Slot, map_lanes
from jaxcomplete.engine.full_matrices import by_parent, covariance_by_levels, parent_tables
from jaxcomplete.engine.plan import Plan, SymbolicMatrix
from jaxcomplete.engine.recursions import record_covariance
from jaxcomplete.inputs import GRAPHS_CACHED
from jaxcomplete.numerics import appended, linalg, map_members


def residual_squares(plan: Plan, beta: Array, variances: Array, x: Array) -> Array:
    """`(...)`: Σ (node − Σ β × parent)² / variance. The three arrays have equal ranks."""
    x, total = appended(x, 0), []
    for nodes in plan.size_classes(range(plan.size)):
        (parents, coefficients), own = parent_tables(plan, nodes, beta), np.array(nodes, np.int32)
        residuals = x[..., own] - (coefficients * x[..., parents]).sum(-1)
        total.append((residuals**2 / variances[..., own]).sum(-1))
    return reduce(jnp.add, total)


def propagate(plan: Plan, beta: Array, noise: Array) -> Array:
    """The nodes' values, (I − B)⁻¹ noise."""
    program = _propagation(plan)
    if program is not None:
        return map_lanes(program, beta, noise)[0]
    effects = total_effects(plan, beta)
    return jnp.einsum("...ij,...j->...i", effects, noise, precision=lax.Precision.HIGHEST)


@lru_cache(GRAPHS_CACHED)
def _propagation(plan: Plan) -> Program | None:
    if len(plan.edges) > plan.budget // 4:  # so dense that a p by p matrix is no larger
        return None
    builder = Builder(len(plan.edges), plan.size)
    beta, values = by_parent(plan, builder.inputs[0]), list(builder.inputs[1])
    for node in plan.order:
        inherited = [(slot, values[parent]) for parent, slot in beta[node].items()]
        values[node] = builder.dot([(values[node], ONE), *inherited])
    return builder.program(values)


def residual_map(plan: Plan, beta: Array) -> Array:
    """`(..., p, p)`: I − B, whose rows are the children."""
    tails, heads = plan.edge_index.T
    shape = (*beta.shape[:-1], plan.size, plan.size)
    identity = jnp.broadcast_to(jnp.eye(plan.size, dtype=beta.dtype), shape)
    return identity.at[..., heads, tails].set(-beta, unique_indices=True)


def total_effects(plan: Plan, beta: Array) -> Array:
    """`(..., p, p)`: (I − B)⁻¹."""
    order, rank = np.array(plan.order, np.int32), np.array(plan.rank, np.int32)
    lower = residual_map(plan, beta)[..., order[:, None], order[None]]
    inverse = linalg.solve_lower(lower, jnp.eye(plan.size, dtype=beta.dtype))
    return inverse[..., rank[:, None], rank[None]]


def implied_entries(plan: Plan, beta: Array, variances: Array, marginal: bool) -> list[Array]:
    """The diagonal and the edges. The variances are those of the noise, unless `marginal`."""
    program = _implied(plan, marginal)
    if program is not None:
        return map_lanes(program, beta, variances)
    tails, heads = plan.edge_index.T

    def one(beta: Array, variances: Array) -> list[Array]:
        sigma = covariance_by_levels(plan, 0, beta, variances, marginal=marginal)
        return [jnp.diagonal(sigma), sigma[tails, heads]]

    return map_members(one, plan.size**2, beta, variances, recompute=True)


@lru_cache(GRAPHS_CACHED)
def _implied(plan: Plan, marginal: bool) -> Program | None:
    builder = Builder(len(plan.edges), plan.size, budget=plan.budget)
    beta, sigma = by_parent(plan, builder.inputs[0]), SymbolicMatrix(plan, builder.inputs[1])

    def regress(node: int) -> dict[int, Slot]:
        for parent in beta[node]:
            sigma.regress(builder, node, parent, beta[node])
        if not marginal:
            explained = [(sigma.get(node, parent), slot) for parent, slot in beta[node].items()]
            sigma.set(node, node, builder.dot([(sigma.get(node, node), ONE), *explained]))
        return beta[node]

    try:
        record_covariance(builder, plan, sigma, regress)
    except ProgramTooLarge:
        return None
    diagonal = [sigma.get(node, node) for node in range(plan.size)]
    return builder.program(diagonal, [sigma.get(a, b) for a, b in plan.edges])
