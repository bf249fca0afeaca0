"""A smooth bijection between the reals and the feasible partial correlation matrices.

Each direction is a recorded program, or dense algebra where the graph is too wide for one. Dense
rows and columns follow `Balls.order`, and padding points at an extra node, numbered p.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import (
    ONE,
    ZERO,
    Builder,
    Program,
    ProgramTooLarge,
    Slot,
    differentiable,
    map_lanes,
)
from jaxcomplete.completion import complete_in_space
from jaxcomplete.engine import (
    CholeskyRow,
    CorrelationRecorder,
    SymbolicMatrix,
    eliminate_families,
    holds,
    loading_of,
    unexplained,
)
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    GRAPHS_CACHED,
    Entries,
    Gamma,
    Numbers,
    Space,
    as_entries,
    as_floats,
    broadcast_entries,
    check_batches,
    check_gamma,
    explains_nan,
    per_edge,
    warn,
)
from jaxcomplete.numerics import (
    appended,
    clipped,
    linalg,
    loading,
    log_spread,
    map_members,
    matmul,
    padded,
    spread_of,
    weighted_sum,
)
from jaxcomplete.runtime import bounded_jit, is_traced
from jaxcomplete.sampling.balls import (
    Balls,
    Given,
    balls_of,
    check_given,
    is_inside,
    keep_feasible,
    stacked,
    with_given,
    with_unit_diagonal,
)

#: A complete DAG with more nodes than this is one matrix product, and not worth recording.
_LARGEST_CLIQUE = 32


@explains_nan("a coordinate or a given value is NaN")
def constrain(
    dag: DAG, free: Numbers, space: Space = "covariance", *, given: Given | None = None
) -> tuple[Entries, Array]:
    """Map the reals smoothly, and one to one, onto the feasible correlations.

    In covariance space, tanh of an edge's coordinate is the partial correlation of its ends given
    the child's earlier parents, in `dag.topological_order`. A result that rounding would put
    on the boundary is moved just inside. The log Jacobian and all derivatives are the exact map's.

    Args:
        dag: the `DAG` of the known entries, with p nodes and E edges.
        free: `(..., E)`: any real number for each edge that is not given, in the order of `edges`.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        given: in covariance space, correlations to hold, by edge `(a, b)` in either direction.

    Returns:
        `Entries` with a unit diagonal, of shapes `(..., p)` and `(..., E)`, and the log of the
        Jacobian's determinant `(...)`. That is −inf where the given entries are left no room.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> gamma, log_jacobian = jc.constrain(collider, jnp.array([1.0, 2.0]))
    >>> print(gamma.edges.round(3), f"{log_jacobian:.3f}")
    [0.762 0.625] -3.951
    """
    held, values = check_given(dag, given, space)
    (free,) = as_floats(free, what="free")
    count = len(dag.edges) - len(held)
    if free.shape[-1:] != (count,):
        raise ValueError(
            f"free must have shape (..., {count}), one value per edge"
            f"{' that is not given' if held else ''}, got shape {free.shape}"
        )
    known = stacked(values, free.dtype)
    check_batches(free=free.shape[:-1], given=known.shape[:-1])
    return _constrain(balls_of(dag, space, held), free, known)


def unconstrain(
    dag: DAG, gamma: Gamma, space: Space = "covariance", *, given: Given | None = None
) -> Array:
    """The coordinates that `constrain` maps to gamma, scaled to a unit diagonal.

    Args:
        dag: the `DAG` of the known entries, with p nodes and E edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        given: in covariance space, correlations to hold, by edge `(a, b)` in either direction.

    Returns:
        `(..., E)`, less the given edges; NaN for a matrix that is infeasible or differs from them.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> print(jc.unconstrain(collider, jc.constrain(collider, jnp.array([1.0, 2.0]))[0]).round(3))
    [1. 2.]
    """
    (held, values), gamma = check_given(dag, given, space), check_gamma(dag, gamma)
    known = stacked(values, jax.tree.leaves(gamma)[0].dtype)
    free, feasible = _unconstrain(balls_of(dag, space, held), gamma, known)
    if not is_traced(feasible) and not feasible.all():
        warn(
            f"{int((~feasible).sum())} of {feasible.size} matrices are not feasible"
            f"{' or differ from given' if held else ''}, so their coordinates are NaN; "
            f"complete_{space}(dag, gamma).explain(index) says why"
        )
    return free


class Point(NamedTuple):
    """A point of the feasible set, with the factors of the Jacobian that `powers` leaves out."""

    edges: Array
    #: The logs of the factors that vary with the point, and of those that do not. Both are finite.
    log_weight: Array
    log_constant: Array
    #: The ρ of each node `with_radius`; 0 where no room is left.
    radii: Array

    @property
    def has_room(self) -> Array:
        return (self.radii > 0).all(-1)


def correlations(balls: Balls, tanh: Array, sech: Array, given: Array, eta: Any = 1) -> Point:
    """The point at these coordinates. Its logs include the radii's part of det^(η − 1)."""
    tanh, sech = with_given(balls, tanh, given), with_given(balls, sech, jnp.ones_like(given))
    if program := recorded(forward, balls):
        edges, logs, radii = map_lanes(program, tanh, sech)
        log_weight, log_constant = jnp.unstack(logs, axis=-1)
    else:
        one = partial(_by_nodes if balls.given or balls.for_draws else _by_chains, balls)
        dense = map_members(one, 4 * balls.plan.size**2, tanh, sech, recompute=True)
        edges, log_weight, log_constant, radii = dense
    if not balls.given:
        return Point(clipped(edges), log_weight, log_constant, radii)
    logs, fixed = log_spread(radii), balls.fixed_radii
    varying, constant = (
        weighted_sum(logs, balls.radius_powers * among) + 2 * (eta - 1) * weighted_sum(logs, among)
        for among in (~fixed, fixed)
    )
    edges = with_given(balls, clipped(edges[..., balls.free]), given)
    return Point(edges, log_weight + varying, log_constant + constant, radii)


def at_sinh(balls: Balls, sinh: Array, given: Array, eta: Any = 1) -> Point:
    sech = lax.rsqrt(1 + sinh**2)
    return correlations(balls, sinh * sech, sech, given, eta)


def is_spoilt(balls: Balls, edges: Array) -> Array:
    """Whether rounding has put a point on the boundary."""
    return ~is_inside(balls.plan.dag, balls.space, jnp.ones(balls.plan.size, edges.dtype), edges)


def inside(balls: Balls, edges: Any, fails: Any, given: Any, to_sinh: Any, *source: Any) -> Array:
    """As `keep_feasible`. `to_sinh(*source)` gives sinh of the coordinates."""

    def capped(cap: Array, given: Array, *source: Array) -> Array:
        return at_sinh(balls, jnp.clip(to_sinh(*source), -cap, cap), given).edges

    entries = Entries(jnp.ones(balls.plan.size, edges.dtype), edges)
    arguments = balls.plan.dag, balls.space, entries, fails, capped
    return keep_feasible(*arguments, given, *source, may_scale=not balls.given)


@bounded_jit()
def _constrain(balls: Balls, free: Array, given: Array) -> tuple[Entries, Array]:
    # Not `abs`: the formula is exact for either sign of `size`, so derivatives are right at zero.
    size = jnp.where(free < 0, -free, free)
    log_sech = math.log(2) - size - jnp.log1p(jnp.exp(-2 * size))
    point = correlations(balls, jnp.tanh(free), jnp.exp(log_sech), given)
    log_jacobian = point.log_weight + point.log_constant + weighted_sum(log_sech, balls.powers)
    fails = point.has_room & is_spoilt(balls, point.edges)
    edges = inside(balls, point.edges, fails, given, jnp.sinh, free)
    entries = with_unit_diagonal(balls.plan.dag, edges)
    return entries, jnp.where(point.has_room, log_jacobian, -jnp.inf)


@bounded_jit()
def _unconstrain(balls: Balls, gamma: Entries | Array, given: Array) -> tuple[Array, Array]:
    dag = balls.plan.dag
    entries = as_entries(dag, gamma)
    pivots, points, feasible = _points(balls, entries)
    # What is left of the pivot after each coordinate, as a sum so that nothing cancels.
    remaining = pivots[..., balls.owner] + _sum_of_later(balls, points**2)
    free = jnp.arcsinh(points / jnp.sqrt(remaining))
    if balls.given:
        diagonal, edges = broadcast_entries(entries)
        own = (edges / per_edge(dag, jnp.sqrt(diagonal)))[..., np.array(balls.given)]
        own, given = jnp.broadcast_arrays(own, given)
        agrees = (jnp.abs(own - given) <= float(jnp.finfo(own.dtype).eps) ** 0.5).all(-1)
        free, feasible = free[..., balls.free], jnp.broadcast_to(feasible, agrees.shape) & agrees
    return jnp.where(feasible[..., None], free, jnp.nan), feasible


def _points(balls: Balls, entries: Entries) -> tuple[Array, Array, Array]:
    """The pivots, the points in the balls times the root of the diagonal, and the verdict.

    Harmless values stand in where a matrix is not feasible, so that gradients stay finite.
    """
    if balls.covariance and (program := recorded(_backward, balls)):
        pivots, covariances, variances = map_lanes(program, *entries)
        keep = holds(pivots).all(-1, keepdims=True) & holds(variances).all(-1, keepdims=True)
        points = jnp.where(keep, covariances, 0) / jnp.sqrt(jnp.where(keep, variances, 1))
        return jnp.where(keep, pivots, 1), points, keep[..., 0]
    result = complete_in_space(balls.plan.dag, entries, balls.space)
    keep = result.feasible[..., None]
    pivots = jnp.where(keep, result.pivots, 1)
    if balls.covariance:
        p, flat = balls.plan.size, result.matrix().reshape(*pivots.shape[:-1], balls.plan.size**2)
        identity = jnp.broadcast_to(jnp.eye(p, dtype=flat.dtype).ravel(), flat.shape)
        flat = jnp.where(keep, flat, identity)
        points = map_members(partial(_dense_points, balls), 4 * p * p, flat, recompute=True)
    else:
        points = jnp.where(keep, result.coefficients, 0) * jnp.sqrt(pivots)[..., balls.member]
    return pivots, points, result.feasible & jnp.isfinite(points).all(-1)


def _sum_of_later(balls: Balls, values: Array) -> Array:
    """For each edge, the sum over the later edges of its ball, in steps that double."""
    count = len(balls.owner)
    following = np.full(count + 1, count)
    for node in range(balls.plan.size):
        edges = balls.edges(node)
        following[edges[:-1]] = edges[1:]
    total = appended(values, 0)[..., following]
    while (following < count).any():
        total, following = total + total[..., following], following[following]
    return total[..., :count]


@lru_cache(2 * GRAPHS_CACHED)
def recorded(record: Callable[[Balls], Any], balls: Balls) -> Any:
    """`record(balls)`, or None where dense algebra is the better method."""
    p = balls.plan.size
    if p > _LARGEST_CLIQUE and len(balls.owner) == p * (p - 1) // 2 and not balls.given:
        return None
    try:
        return record(balls)
    except ProgramTooLarge:
        return None


def forward(balls: Balls) -> Program:
    """From tanh z, or the given value, and sech z: the edges, both logs, and the radii."""
    builder = Builder(len(balls.owner), len(balls.owner), budget=balls.plan.budget)
    if not balls.covariance:
        rows = [_own_row(builder, balls, node, [])[0] for node in range(balls.plan.size)]
        edges = [_product(builder, rows[child], rows[parent]) for parent, child in balls.plan.edges]
        return builder.program(edges, [ZERO, ZERO], [])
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
    radii = [deviations[node][len(balls.held[node])] for node in balls.with_radius]

    def log_product(powers: Counter[Slot]) -> Slot:
        log = differentiable(log_spread)
        factors = ((power, slot) for slot, power in powers.items() if power and slot != ONE)
        return builder.sum((power, builder.apply(log, slot), ONE) for power, slot in factors)

    return builder.program(edges, map(log_product, (powers, constant)), radii)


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
        row.spread = builder.apply(differentiable(spread_of), room, ZERO)
    deviations = {len(held): row.spread}
    for n in range(len(held), len(edges)):
        row.loadings[balls.members[node][n]] = builder.multiply(tanh[edges[n]], row.spread)
        row.spread = deviations[n + 1] = builder.multiply(sech[edges[n]], row.spread)
    return row, deviations


def _product(builder: Builder, earlier: CholeskyRow, later: CholeskyRow) -> Slot:
    columns = min(earlier.loadings, later.loadings, key=len)
    shared = [(earlier.loadings.get(c, ZERO), later.loadings.get(c, ZERO)) for c in columns]
    return builder.dot([*shared, (earlier.spread, later.loadings[earlier.node])])


def _backward(balls: Balls) -> Program:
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


def _ranked(balls: Balls, rows: list[list[int]]) -> np.ndarray:
    return padded([[balls.rank[node] for node in row] for row in rows], balls.plan.size)


def _by_chains(balls: Balls, tanh: Array, sech: Array) -> tuple[Array, ...]:
    """One `Point`, whose logs leave the radii out. One factor serves a whole chain, or clique."""
    p, rank = balls.plan.size, np.array(balls.rank)
    places = rank[balls.owner], rank[balls.member]
    zeros = jnp.zeros_like(tanh, shape=(p + 1, p + 1))
    remaining = jnp.cumprod(jnp.ones_like(zeros).at[places[0], places[1] + 1].set(sech), axis=1)
    spreads = remaining[:, -1]
    own = zeros.at[places].set(tanh) * remaining + jnp.diag(spreads.at[p].set(0))
    if not balls.covariance or len(balls.plan.chains) == 1:
        return matmul(own, own.T)[places], zeros[0, 0], zeros[0, 0], tanh[:0]

    firsts = [chain[0] for chain in balls.plan.chains]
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

    sigma, log_weights = lax.scan(
        add_chain, zeros, (_ranked(balls, balls.plan.chains), bases, covered)
    )
    return sigma[places], log_weights.sum(), zeros[0, 0], tanh[:0]


def _by_nodes(balls: Balls, tanh: Array, sech: Array) -> tuple[Array, ...]:
    """As `_by_chains`, with a factor for each node, so that its ball may have any order."""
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


def _dense_points(balls: Balls, flat: Array) -> Array:
    """`(E,)`: the points in the balls, unscaled, from a flattened definite completion."""
    p, rank, order = balls.plan.size, np.array(balls.rank), np.array(balls.order)
    sigma = jnp.pad(flat.reshape(p, p)[order[:, None], order[None, :]], (0, 1))
    # Given edges come first in their ball, so the families of a chain then differ in their order.
    chains = [[node] for node in balls.order] if balls.given else balls.plan.chains
    families = _ranked(balls, [[*balls.members[chain[-1]], chain[-1]] for chain in chains])
    members = _ranked(balls, chains)

    def add_chain(own: Array, chain: Any) -> tuple[Array, None]:
        family, nodes = chain
        block = sigma[family[:, None], family[None, :]] + jnp.diag((family == p).astype(own.dtype))
        rows = linalg.cholesky(block)[-len(nodes) :]
        return own.at[nodes[:, None], family[None, :]].set(rows), None

    own, _ = lax.scan(add_chain, jnp.zeros_like(sigma), (families, members))
    return own[rank[balls.owner], rank[balls.member]]
