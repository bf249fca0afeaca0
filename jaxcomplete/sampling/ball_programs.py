"""The maps between the balls and the feasible correlations, as programs or by dense algebra.

Rows and columns follow `Balls.order`. Padding points at an extra node, numbered p.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import ONE, ZERO, Builder, Program, ProgramTooLarge, Slot
from jaxcomplete.engine import (
    CholeskyRow,
    CorrelationRecorder,
    SymbolicMatrix,
    eliminate_families,
    loading_of,
    unexplained,
)
from jaxcomplete.inputs import GRAPHS_CACHED
from jaxcomplete.numerics import (
    SPREAD,
    appended,
    linalg,
    loading,
    log_spread,
    map_members,
    matmul,
    padded,
    spread_of,
    weighted_sum,
)
from jaxcomplete.sampling.balls import Balls

#: A complete DAG with more nodes than this is one matrix product, and not worth recording.
_LARGEST_CLIQUE = 32
Recorded = TypeVar("Recorded")


class Forward(NamedTuple):
    #: From tanh z, or the given value, and sech z: the edges, some spreads, and the radii.
    program: Program
    #: The weight, apart from the radii, is the product of the spreads to these powers.
    powers: tuple[int, ...]
    #: The constant part of the Jacobian is the product of the spreads to these powers.
    constant_powers: tuple[int, ...]


def _unless_too_wide(record: Callable[[Balls], Recorded]) -> Callable[[Balls], Recorded | None]:
    @lru_cache(GRAPHS_CACHED)
    @wraps(record)
    def recorded(balls: Balls) -> Recorded | None:
        p = balls.plan.size
        if p > _LARGEST_CLIQUE and len(balls.owner) == p * (p - 1) // 2 and not balls.given:
            return None
        try:
            return record(balls)
        except ProgramTooLarge:
            return None

    return recorded


@_unless_too_wide
def forward(balls: Balls) -> Forward:
    count = len(balls.owner)
    builder = Builder(count, count, budget=balls.plan.budget)
    if balls.covariance:
        return _covariance(builder, balls)
    own = [_own_row(builder, balls, node, [])[0] for node in range(balls.plan.size)]
    ends = zip(balls.member.tolist(), balls.owner.tolist(), strict=True)
    edges = [_product(builder, own[child], own[parent]) for child, parent in ends]
    return Forward(builder.program(edges, [], []), (), ())


def _own_row(
    builder: Builder, balls: Balls, node: int, held: list[CholeskyRow]
) -> tuple[CholeskyRow, dict[int, Slot]]:
    """The node's point in its ball, and for each n its deviation given the first n members."""
    tanh, sech = builder.inputs
    row, edges = CholeskyRow(node, {}, ONE), balls.edges(node)
    for other, edge in zip(held, edges, strict=False):
        residual = unexplained(builder, tanh[edge], other, row.loadings)
        row.loadings[other.node] = loading_of(builder, residual, other)
    if held:
        room = builder.subtract(ONE, ((slot, slot) for slot in row.loadings.values()))
        row.spread = builder.apply(SPREAD, room, ZERO)
    deviations = {len(held): row.spread}
    for n in range(len(held), len(edges)):
        row.loadings[balls.members[node][n]] = builder.multiply(tanh[edges[n]], row.spread)
        row.spread = deviations[n + 1] = builder.multiply(sech[edges[n]], row.spread)
    return row, deviations


def _product(builder: Builder, earlier: CholeskyRow, later: CholeskyRow) -> Slot:
    columns = min(earlier.loadings, later.loadings, key=len)
    shared = [(earlier.loadings.get(c, ZERO), later.loadings.get(c, ZERO)) for c in columns]
    return builder.dot([*shared, (earlier.spread, later.loadings[earlier.node])])


def _covariance(builder: Builder, balls: Balls) -> Forward:
    recorder = CorrelationRecorder(builder, balls.plan, balls.members, balls.rank)
    deviations: dict[int, dict[int, Slot]] = {}
    powers, constant = Counter[Slot](), Counter[Slot]()

    def weigh(node: int, held: list[CholeskyRow]) -> None:
        bounds = balls.bounds[node]
        if not all(bound.exact for bound in bounds.values()):
            for row in recorder.rows(balls.in_order[node]):
                length, exact = bounds[row.node]
                if not exact:
                    powers[row.spread] += 1
                    powers[ONE if length is None else deviations[row.node][length]] -= 1
        if bounds and held:
            counter = constant if balls.divides_by_constant(node) else powers
            counter.subtract(row.spread for row in held)

    def own_row(node: int, rows: list[CholeskyRow]) -> tuple[CholeskyRow, list[Slot]]:
        held = rows[: len(balls.held[node])]
        own, deviations[node] = _own_row(builder, balls, node, held)
        weigh(node, held)
        given = [builder.inputs[0][edge] for edge in balls.edges(node)[: len(held)]]
        return own, given + [_product(builder, row, own) for row in rows[len(held) :]]

    recorder.record(own_row)
    edges = [recorder.sigma.get(a, b) for a, b in balls.plan.edges]
    spreads = [slot for slot in {*powers, *constant} - {ONE} if powers[slot] or constant[slot]]
    spreads.sort()
    radii = [deviations[node][len(balls.held[node])] for node in balls.with_radius]
    exponents = (tuple(counter[slot] for slot in spreads) for counter in (powers, constant))
    return Forward(builder.program(edges, spreads, radii), *exponents)


@_unless_too_wide
def backward(balls: Balls) -> Program:
    """From a partial covariance matrix: the pivots, and for each edge the covariance of its ends
    and the variance of the parent, both given the earlier parents."""
    plan = balls.plan
    builder = Builder(plan.size, len(plan.edges), budget=plan.budget)
    sigma = SymbolicMatrix(plan, *builder.inputs)
    families = eliminate_families(builder, plan, sigma, balls.members)
    covariances, variances = [ZERO] * len(plan.edges), [ZERO] * len(plan.edges)
    for node, (rows, _) in enumerate(families):
        for column, edge in enumerate(balls.edges(node)):
            covariances[edge], variances[edge] = rows[-1].scaled[column], rows[column].pivot
    return builder.program([rows[-1].pivot for rows, _ in families], covariances, variances)


def dense_forward(balls: Balls, tanh: Array, sech: Array) -> tuple[Array, ...]:
    """The edges, the log weight, the log constant and the radii. The logs leave the radii out."""
    one = _forward_by_nodes if balls.given or balls.for_draws else _forward_by_chains
    return map_members(partial(one, balls), 4 * balls.plan.size**2, tanh, sech, recompute=True)


def dense_loadings(balls: Balls, sigma: Array) -> Array:
    """`(..., E)`: the points in the balls, unscaled, from positive definite completions."""
    p = balls.plan.size
    flat = sigma.reshape(*sigma.shape[:-2], p * p)
    return map_members(partial(_loadings, balls), 4 * p * p, flat, recompute=True)


def _ranked(balls: Balls, rows: list[list[int]]) -> np.ndarray:
    return padded([[balls.rank[node] for node in row] for row in rows], balls.plan.size)


def _forward_by_chains(balls: Balls, tanh: Array, sech: Array) -> tuple[Array, ...]:
    """In topological order one factor serves a whole chain, which in a clique is every node."""
    p, rank = balls.plan.size, np.array(balls.rank)
    places = rank[balls.owner], rank[balls.member]
    zeros = jnp.zeros_like(tanh, shape=(p + 1, p + 1))
    remaining = jnp.cumprod(jnp.ones_like(zeros).at[places[0], places[1] + 1].set(sech), axis=1)
    spreads = remaining[:, -1]
    own = zeros.at[places].set(tanh) * remaining + jnp.diag(spreads.at[p].set(0))
    if not balls.covariance or len(balls.chains) == 1:
        return matmul(own, own.T)[places], zeros[0, 0], zeros[0, 0], tanh[:0]

    firsts = [chain[0] for chain in balls.chains]
    bases = _ranked(balls, [balls.members[node] for node in firsts])
    covered = padded([[balls.covers(j, a) for a in balls.members[j]] for j in firsts], 1) > 0

    @jax.checkpoint
    def add_chain(sigma: Array, chain: tuple[Array, ...]) -> tuple[Array, Array]:
        nodes, base, is_covered = chain
        factor, logs = _whiten(sigma, base, spreads[base], is_covered)
        new = own[nodes]
        rows = matmul(new[:, base], factor).at[:, nodes].set(matmul(new, new.T))
        log_weight = jnp.where(is_covered, 0, logs).sum() * (nodes < p).sum(dtype=logs.dtype)
        return sigma.at[nodes].set(rows).at[:, nodes].set(rows.T), log_weight

    sigma, log_weights = lax.scan(add_chain, zeros, (_ranked(balls, balls.chains), bases, covered))
    return sigma[places], log_weights.sum(), zeros[0, 0], tanh[:0]


def _forward_by_nodes(balls: Balls, tanh: Array, sech: Array) -> tuple[Array, ...]:
    p, rank, nodes = balls.plan.size, np.array(balls.rank), balls.order
    bases = _ranked(balls, [balls.members[node] for node in nodes])
    edges = padded([balls.edges(node) for node in nodes], len(balls.owner))
    held = np.isin(edges, balls.given)
    values, shrinks = appended(tanh, 0)[edges], jnp.where(held, 1, appended(sech, 1)[edges])
    points = values * jnp.cumprod(shrinks.at[:, 1:].set(shrinks[:, :-1]).at[:, 0].set(1), axis=1)

    @jax.checkpoint
    def add_node(sigma: Array, family: tuple[Array, ...]) -> tuple[Array, Any]:
        node, base, is_held, given, point = family
        # With the given entries in the node's column, whitening finds their part of its point.
        known = sigma.at[base, node].set(jnp.where(is_held, given, 0))
        factor, logs = _whiten(known, base, jnp.zeros_like(point), base == p)
        decided = jnp.where(is_held, factor[:, node], 0)
        radius = spread_of(1 - (decided**2).sum(), jnp.zeros((), sigma.dtype))
        row = matmul(jnp.where(is_held, decided, radius * point), factor)
        row = row.at[base].set(jnp.where(is_held, given, row[base])).at[node].set(1)
        return sigma.at[node].set(row).at[:, node].set(row), (jnp.where(base == p, 0, logs), radius)

    zeros = jnp.zeros_like(tanh, shape=(p + 1, p + 1))
    sigma, (logs, radii) = lax.scan(add_node, zeros, (np.arange(p), bases, held, values, points))
    radii, uses = radii[rank[balls.with_radius]], np.zeros(len(balls.owner))
    for node in nodes:
        uses[balls.edges(node)] = balls.uses[node][1:]
    of_radii = [balls.uses[node][len(balls.held[node])] for node in balls.with_radius]
    log_bounds = weighted_sum(log_spread(sech[balls.free]), uses[balls.free])
    log_bounds += weighted_sum(log_spread(radii), of_radii)
    apart = np.array([bool(balls.bounds[j]) and balls.divides_by_constant(j) for j in nodes])
    log_constant = -jnp.where(held & apart[:, None], logs, 0).sum()
    log_weight = jnp.where(held, 0, logs).sum() - log_bounds - log_constant
    return sigma[rank[balls.owner], rank[balls.member]], log_weight, log_constant, radii


def _whiten(sigma: Array, base: Array, least: Array, covered: Array) -> tuple[Array, Array]:
    """chol(Σ[base, base])⁻¹ Σ[base, :], and the logs of that factor's diagonal."""
    columns = jnp.arange(len(sigma), dtype=base.dtype)

    def add_row(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        factor, done = state
        before = factor[:, base[k]]
        spread = jnp.where(covered[k], least[k], spread_of(1 - (before**2).sum(), least[k]))
        row = loading(sigma[base[k]] - matmul(before, factor), spread)
        row = jnp.where(columns == base[k], spread, jnp.where(done, 0, row))
        return (factor.at[k].set(row), done | (columns == base[k])), log_spread(spread)

    start = (jnp.zeros_like(sigma[base]), jnp.zeros(len(sigma), bool))
    (factor, _), logs = lax.scan(add_row, start, jnp.arange(len(base)))
    return factor, logs


def _loadings(balls: Balls, flat: Array) -> Array:
    p, rank, order = balls.plan.size, np.array(balls.rank), np.array(balls.order)
    sigma = jnp.pad(flat.reshape(p, p)[order[:, None], order[None, :]], (0, 1))
    families = _ranked(balls, [[*balls.members[chain[-1]], chain[-1]] for chain in balls.chains])
    members = _ranked(balls, balls.chains)

    def add_chain(own: Array, chain: Any) -> tuple[Array, None]:
        family, nodes = chain
        block = sigma[family[:, None], family[None, :]] + jnp.diag((family == p).astype(own.dtype))
        rows = linalg.cholesky(block)[-len(nodes) :]
        return own.at[nodes[:, None], family[None, :]].set(rows), None

    own, _ = lax.scan(add_chain, jnp.zeros_like(sigma), (families, members))
    return own[rank[balls.owner], rank[balls.member]]
