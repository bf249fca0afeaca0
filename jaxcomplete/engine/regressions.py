"""What follows from a DAG's model, in which each node is Σ β × parent, plus independent noise.

With B the matrix of the β and one weight for each node, a covariance matrix is
(I − B)⁻¹ diag(weights) (I − B)⁻ᵀ, and a precision matrix is (I − B)ᵀ diag(weights) (I − B). Where
known entries are given, they are copied, not recomputed. Arrays are `(..., p)` for the nodes and
`(..., E)` for β, and their batch shapes broadcast.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import combinations_with_replacement, groupby
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import ONE, Builder, Program, ProgramTooLarge, Slot, map_lanes
from jaxcomplete.engine.plan import Pair, Pairs, Plan, SymbolicMatrix, pair
from jaxcomplete.engine.recursions import recursion
from jaxcomplete.engine.verdicts import FIRST_FAILURE, tree_sum
from jaxcomplete.inputs import GRAPHS_CACHED, Entries, to_matrix
from jaxcomplete.numerics import (
    GrowingBlock,
    appended,
    finite_or,
    linalg,
    loops,
    map_members,
    matmul,
    padded,
    weighted_rows,
    with_finite_derivatives,
)
from jaxcomplete.runtime import is_on_host, on_each_device, setting, xp

#: Beyond this, a program takes longer to record than the levels do to compile.
_MOST_PROGRAM_NODES = 400
_MOST_PROGRAM_TERMS, _MOST_COMPARED = 150_000, 8


def full_matrix(plan: Plan, space: str, beta: Array, weights: Array, *known: Array) -> Array:
    """`(..., p, p)`. `known` is empty, or the diagonal and the edges."""
    p = plan.size
    if known and len(plan.edges) == p * (p - 1) // 2:
        return on_each_device(lambda *parts: to_matrix(plan.dag, Entries(*parts)), *known)
    # Known entries stand in for the weights of a covariance matrix.
    arrays = (beta, *known) if known and space == "covariance" else (beta, weights, *known)
    program = None if is_on_host() else _program(plan, space, bool(known))
    if program is None:
        one = partial(_covariance_by_levels if space == "covariance" else _precision, plan)
        settings = {"recompute": True, "whole": True, "takes_chunks": space == "covariance"}
        return map_members(with_finite_derivatives(one), p * p, *arrays, **settings)
    (flat,) = map_lanes(program, *arrays)
    return flat.reshape(*flat.shape[:-1], p, p)


def implied_entries(plan: Plan, beta: Array, variances: Array, marginal: bool) -> list[Array]:
    """The diagonal and the edges. The variances are those of the noise, unless `marginal`."""
    program = _implied(plan, marginal)
    if program is not None:
        return map_lanes(program, beta, variances)
    tails, heads = plan.edge_index.T

    def one(beta: Array, variances: Array) -> list[Array]:
        sigma = _covariance_by_levels(plan, 0, beta, variances, marginal=marginal)
        return [jnp.diagonal(sigma), sigma[tails, heads]]

    return map_members(one, plan.size**2, beta, variances, recompute=True)


@lru_cache(GRAPHS_CACHED)
def _implied(plan: Plan, marginal: bool) -> Program | None:
    builder = Builder(len(plan.edges), plan.size, budget=plan.budget)
    sigma = SymbolicMatrix(plan, builder.inputs[1] if marginal else ())
    try:
        fill = plan.needed_fill(builder.spend)
        _record_covariance(plan, builder, sigma, lambda n: [*plan.parents[n], *sorted(fill[n])])
    except ProgramTooLarge:
        return None
    diagonal = [sigma.get(node, node) for node in range(plan.size)]
    return builder.program(diagonal, [sigma.get(a, b) for a, b in plan.edges])


@lru_cache(GRAPHS_CACHED)
def _program(plan: Plan, space: str, has_known: bool) -> Program | None:
    p, edge_count = plan.size, len(plan.edges)
    if p > setting("matrix_program_nodes", _MOST_PROGRAM_NODES):
        return None
    sizes = [edge_count] if has_known and space == "covariance" else [edge_count, p]
    known_sizes = [p, edge_count] if has_known else []
    budget = setting("matrix_program_terms", _MOST_PROGRAM_TERMS)
    builder = Builder(*sizes, *known_sizes, budget=budget)
    matrix = SymbolicMatrix(plan, *builder.inputs[len(sizes) :])
    try:
        if space == "covariance":
            _record_covariance(plan, builder, matrix, lambda node: plan.order[: plan.rank[node]])
        else:
            _record_precision(plan, builder, matrix)
    except ProgramTooLarge:
        return None
    return builder.program(matrix.get(a, b) for a in range(p) for b in range(p))


@lru_cache(GRAPHS_CACHED)
def entries_program(plan: Plan, space: str, pairs: Pairs) -> Program | None:
    """From β, the pivots, the diagonal and the edges: some entries of the completed matrix.

    None if they need so much fill that a product with the matrix for each row is less work.
    """
    sizes, rows = (len(plan.edges), plan.size), len({a for a, _ in pairs})
    builder = Builder(*sizes, *sizes[::-1], budget=min(plan.budget, 8 * (rows + 1) * sum(sizes)))
    matrix = SymbolicMatrix(plan, *builder.inputs[2:])
    try:
        if space == "covariance":
            fill = plan.needed_fill(builder.spend, pairs)
            _record_covariance(plan, builder, matrix, lambda node: sorted(fill[node]))
        else:
            _record_precision(plan, builder, matrix)
    except ProgramTooLarge:
        return None
    return builder.program(matrix.get(a, b) for a, b in pairs)


def _by_parent(plan: Plan, beta: Sequence[Slot]) -> list[dict[int, Slot]]:
    """For each node, the slot of the edge from each of its parents."""
    return [{plan.edges[edge][0]: beta[edge] for edge in edges} for edges in plan.edges_into]


def _record_covariance(
    plan: Plan, builder: Builder, sigma: SymbolicMatrix, earlier: Callable[[int], list[int]]
) -> None:
    """Set each node's variance and its covariances with some `earlier` nodes, unless known."""
    beta = _by_parent(plan, builder.inputs[0])
    for node in plan.order:
        for other in earlier(node):
            if pair(node, other) not in sigma.slots:
                sigma.regress(builder, node, other, beta[node])
        if (node, node) not in sigma.slots:
            explained = [(sigma.get(node, parent), slot) for parent, slot in beta[node].items()]
            sigma.set(node, node, builder.dot([(builder.inputs[1][node], ONE), *explained]))


def _record_precision(plan: Plan, builder: Builder, omega: SymbolicMatrix) -> None:
    beta = _by_parent(plan, builder.inputs[0])
    terms: dict[Pair, list[tuple[float, Slot, Slot]]] = defaultdict(list)
    for node, weight in enumerate(builder.inputs[1]):
        row = {**beta[node], node: ONE}
        scaled = {member: builder.multiply(weight, slot) for member, slot in row.items()}
        for a, b in combinations_with_replacement(row, 2):
            if pair(a, b) not in omega.slots:
                terms[pair(a, b)].append((-1 if a != b == node else 1, scaled[a], row[b]))
    for (a, b), entry in terms.items():
        omega.set(a, b, builder.sum(entry))


def _covariance_by_levels(
    plan: Plan, _: float, beta: Array, diagonal: Array, *edges: Array, marginal: bool = False
) -> Array:
    """For one batch shape. `diagonal` holds conditional variances, unless `edges` or `marginal`.

    It is built in the plan's order. A step takes some nodes of one depth, and regresses them first
    against the earlier nodes and then against one another. Its spare rows repeat a node, and land
    where later steps will write.
    """
    p, rank, steps = plan.size, np.array(plan.rank, np.int32), _steps_of(plan)
    if steps is None:
        return _on_diagonal(diagonal)
    firsts, nodes, parents, links = steps
    height, axis = parents.shape[1], beta.ndim - 1
    is_real = links < len(plan.edges)

    def step(pending: GrowingBlock, group: Any) -> tuple[GrowingBlock, None]:
        sigma, (first, parents, numbers) = pending.written(), group
        (coefficients, *known), variances = (
            xp.split(numbers[..., 1:], 1 + len(edges), -1),
            numbers[..., 0],
        )
        rows = weighted_rows(sigma, parents, coefficients)
        if known:
            rows = _with_entries(rows, parents, known[0])
        among = weighted_rows(rows.mT, parents, coefficients)
        among = xp.where(xp.broadcast_to(np.tri(height, dtype=bool), among.shape), among, among.mT)
        if known or marginal:
            among = _on_diagonal(variances, among)
        else:
            among += _on_diagonal(variances)
        rows = xp.dynamic_update_slice_in_dim(rows, among, first, axis + 1)
        return GrowingBlock(sigma, first, rows), None

    # A spare place repeats the node's last parent, with a coefficient of zero.
    known = [each[..., np.where(is_real, links, links[..., -1:])] for each in edges]
    if not is_on_host():  # XLA would store a constant diagonal for the whole batch in the code.
        diagonal, rank = lax.optimization_barrier((diagonal, rank))
    # A step's numbers are in one array, so that one kernel takes them out.
    parts = diagonal[..., nodes[..., None]], appended(beta, 0)[..., links], *known
    groups = firsts, parents, xp.moveaxis(xp.concatenate(parts, -1), axis, 0)
    ordered = diagonal[..., np.array(plan.order, np.int32)]
    start = _on_diagonal(xp.pad(ordered, [(0, 0)] * axis + [(0, height)]))
    end = loops.scan_unrolled(step, GrowingBlock(start, np.int32(p), start[..., p:, :]), groups)
    return xp.take_at(end.written(), (..., rank[:, None], rank[None]))


def _on_diagonal(values: Array, elsewhere: Any = 0) -> Array:
    shape = (*values.shape, values.shape[-1])
    row, column = (xp.broadcasted_iota(np.int32, shape, len(shape) - n) for n in (2, 1))
    return xp.where(row == column, values[..., None], elsewhere)


def _with_entries(rows: Array, columns: Array, values: Array) -> Array:
    """A few entries of each row are set by comparisons, which fuse where a scatter would not."""
    if is_on_host() or columns.shape[1] > _MOST_COMPARED:
        return xp.put(rows, (..., np.arange(len(columns))[:, None], columns), values)
    places = xp.broadcasted_iota(np.int32, rows.shape, rows.ndim - 1)
    for k in range(columns.shape[1]):
        is_own = places == xp.broadcast_to(columns[:, k, None], rows.shape)
        rows = xp.where(is_own, values[..., k, None], rows)
    return rows


@lru_cache(GRAPHS_CACHED)
def _steps_of(plan: Plan) -> tuple[np.ndarray, ...] | None:
    """For each step: its first place in the order, its nodes, their parents' places and edges."""
    levels = [list(nodes) for _, nodes in groupby(plan.order, plan.depth.__getitem__)][1:]
    if not levels:
        return None
    height = -(-sum(map(len, levels)) // len(levels))
    groups = [level[n : n + height] for level in levels for n in range(0, len(level), height)]
    nodes = np.array([group + group[-1:] * (height - len(group)) for group in groups], np.int32)
    parents, rank = padded(plan.parents, -1), np.array(plan.rank, np.int32)
    places = rank[np.where(parents < 0, parents[:, -1:], parents)]
    return rank[nodes[:, 0]], nodes, places[nodes], padded(plan.edges_into, len(plan.edges))[nodes]


def _precision(plan: Plan, _: float, beta: Array, weights: Array, *known: Array) -> Array:
    """A sum over families: small ones are scattered, and many large ones are one product."""
    p = plan.size
    omega = xp.zeros((p + 1, p + 1), weights.dtype)
    for nodes in plan.size_classes(range(p)):
        families = padded([plan.family(node) for node in nodes], p)
        edges = padded([[*plan.edges_into[node], -1] for node in nodes], -2)
        rows = appended(appended(-beta, 0), 1)[edges]
        scaled = rows * weights[np.array(nodes), None]
        if families.size * families.shape[1] <= 4 * p * p:
            products = scaled[:, :, None] * rows[:, None, :]
            omega = xp.add_at(omega, (families[:, :, None], families[:, None, :]), products)
            continue
        blank, where = xp.zeros((len(nodes), p + 1), omega.dtype), np.arange(len(nodes))[:, None]
        left, right = (
            xp.put(blank.copy(), (where, families), finite_or(x, 0)) for x in (scaled, rows)
        )
        spoilt = xp.put(blank, (where, families), xp.where(xp.isfinite(scaled), 0, 1)).any(0)
        omega += xp.where(spoilt[:, None] & spoilt[None, :], xp.nan, matmul(left.T, right))
    omega = xp.where(xp.tri(p, dtype=bool), omega[:p, :p], omega[:p, :p].T)
    return to_matrix(plan.dag, Entries(*known), omega) if known else omega


def propagate(plan: Plan, beta: Array, x: Array, inverse: bool, transposed: bool) -> Array:
    """The residuals (I − B) x, the values (I − B)⁻¹ x for the noise x, or their transposes'."""
    if _is_sparse(plan):
        return map_lanes(_propagation(plan, inverse, transposed), beta, x)[0]
    # I − B is triangular in the plan's order.
    order, rank = np.array(plan.order, np.int32), np.array(plan.rank, np.int32)
    (tails, heads), identity = rank[plan.edge_index.T], jnp.eye(plan.size, dtype=beta.dtype)
    lower = jnp.broadcast_to(identity, (*beta.shape[:-1], *identity.shape))
    lower = lower.at[..., heads, tails].set(-finite_or(beta, 0), unique_indices=True)
    matrix = linalg.solve_lower(lower, identity) if inverse else lower
    return matvec(matrix.mT if transposed else matrix, x[..., order])[..., rank]


def matvec(matrix: Array, x: Array) -> Array:
    """A matrix that many vectors share is not copied for each."""
    return jnp.einsum("...ij,...j->...i", matrix, x, precision="highest")


def variance_of(plan: Plan, beta: Array, variances: Array, weights: Array) -> Array | None:
    """`(...)`: of a weighted sum of the nodes, in one program; None if the graph is dense."""
    if not _is_sparse(plan):
        return None
    return map_lanes(_variance(plan), beta, weights, variances)[0][..., 0]


@lru_cache(GRAPHS_CACHED)
def variance_program(plan: Plan) -> Program | None:
    """The same from the weights, the diagonal and the edges; and the first pivot that fails.

    It is one pass, in which no coefficient is ever stored.
    """
    program = recursion(plan, "covariance")
    if program is None:
        return None
    builder = Builder(plan.size, *program.input_sizes)
    weights, diagonal, edges = builder.inputs
    pivots, beta, _ = builder.inline(program, [*diagonal, *edges])
    (variance,) = builder.inline(_variance(plan), [*beta, *weights, *pivots])
    outputs = variance, [builder.fold(FIRST_FAILURE, pivots)]
    return replace(builder.program(*outputs), runs_as=program)


def _is_sparse(plan: Plan) -> bool:
    """If not, a p by p matrix is hardly larger than the edges."""
    return len(plan.edges) <= plan.budget // 4


@lru_cache(GRAPHS_CACHED)
def _propagation(plan: Plan, inverse: bool, transposed: bool) -> Program:
    builder = Builder(len(plan.edges), plan.size)
    (beta, x), values = builder.inputs, list(builder.inputs[1])
    sign, sources = (1, values) if inverse else (-1, x)
    for node in plan.order[:: -1 if transposed else 1]:
        others = (plan.children if transposed else plan.parents)[node]
        inherited = [(sign, beta[plan.edge_of[pair(node, n)]], sources[n]) for n in others]
        values[node] = builder.sum([(1, x[node], ONE), *inherited])
    return builder.program(values)


@lru_cache(GRAPHS_CACHED)
def _variance(plan: Plan) -> Program:
    builder = Builder(len(plan.edges), plan.size, plan.size)
    (loadings,) = builder.inline(_propagation(plan, True, True))
    terms = map(builder.multiply, builder.inputs[2], loadings)
    return builder.program([tree_sum(builder, list(map(builder.multiply, terms, loadings)))])
