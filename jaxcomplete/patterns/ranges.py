"""The range of each unknown entry, or of a weighted sum's variance, over all completions.

Some have a closed form. Let the common neighbours S of i and j be a clique that separates them. The
blocks on S with i and on S with j are then known, and the correlation of i and j given S can be
anything in (−1, 1). Every other end is that of a semidefinite programme, whose central path starts
at the completion of greatest determinant.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import lru_cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.convex import DenseProblem, PrimalDual, follow_path, step_work
from jaxcomplete.graphs import DAG, Graph, is_clique, pair_positions, without_simplicial
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Numbers,
    Refusal,
    along,
    as_entries,
    as_floats,
    batch_of,
    by_structure,
    check_batches,
    entry_slots,
    graph_jit,
    known_mask,
    near_unit,
    needs_graph,
    outer,
    per_edge,
    slot_values,
    to_matrix,
    units_of,
    usable_or_identity,
    warn,
)
from jaxcomplete.numerics import map_members, map_stacks, padded, stacks
from jaxcomplete.patterns.dual_newton import system_of, with_derivatives
from jaxcomplete.patterns.known_blocks import stacked_slots
from jaxcomplete.patterns.maxdet import (
    MaxDetCompletion,
    as_graph,
    check_newton_size,
    complete_maxdet,
)
from jaxcomplete.runtime import float64_on_cpu, is_traced, on_each_device

#: The most pairs in one call, and the most multiplications in one step for all that iterate.
MAX_PAIRS, MAX_WORK = 2_000_000, 4_000_000_000
_ACCURACY = {"float32": 5e-4, "float64": 1e-6}
_Wanted = tuple[tuple[int, int], ...] | None
_CHOOSE_FEWER = "choose fewer with pairs=[...]"


class TooManyPairs(Refusal):
    """Fewer pairs at a time would be within the limits."""


class _PairPlan(NamedTuple):
    """How each wanted pair is found. Pairs are positions in `nodes`."""

    pairs: np.ndarray  # (2, n)
    closed: list[Group]
    iterated: np.ndarray  # which of the n have no closed form
    core: Graph | None  # the subgraph that the iterated pairs need, with positions as names


@needs_graph
def bounds(
    graph: Graph | DAG, gamma: Gamma, pairs: Iterable[Iterable[Hashable]] | None = None
) -> tuple[Array, Array]:
    """The infimum and supremum of each entry over all positive definite completions.

    Each range lets all the other unknowns move, so values picked from several ranges need not fit
    together.

    A pair has a closed form, accurate to rounding, if its common neighbours are all joined to each
    other and every path between the pair passes through one of them. In a chordal graph, these are
    the pairs whose edge would leave it chordal. An interior-point method proves the other ends to
    5e-4 in float32 and 1e-6 in float64 (usually 1e-8), on the scale of correlations.

    Args:
        graph: the `Graph` of the known entries, with p nodes and E edges; a `DAG` stands for its
            skeleton.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        pairs: the entries wanted, as pairs of node names; by default, all.

    Returns:
        `(low, high)`, each `(..., p, p)`, or `(..., len(pairs))`. A known entry gives its own value
        twice. Both are NaN, with a warning outside `jit`, for a matrix that `complete_maxdet` does
        not complete.

    >>> graph = jc.Graph([("a", "c"), ("b", "c")])
    >>> low, high = jc.bounds(graph, jc.Entries(jnp.ones(3), jnp.full(2, 0.7)), [("a", "b")])
    >>> round(float(low[0]), 4), round(float(high[0]), 4)
    (-0.02, 1.0)
    """
    graph = as_graph(graph)
    entries = as_entries(graph, gamma)
    wanted = None if pairs is None else pair_positions(graph.nodes, pairs)
    named = wanted and [(graph.nodes[i], graph.nodes[j]) for i, j in wanted]
    _plan(graph, wanted)
    result = complete_maxdet(graph, entries)
    ends = _sharded_bounds(graph, result, wanted)
    return _checked(ends, result, True, partial(bounds, graph, pairs=named), entries)


def _checked(
    ends: tuple[Array, Array], result: MaxDetCompletion, finite: Any, again: Any, *inputs: Any
) -> tuple[Array, Array]:
    """Outside a trace, an end that float32 left unproved is found `again` in float64, and any NaN
    gets a warning. `finite` is where the other inputs are."""
    if is_traced(ends):
        return ends
    jax.block_until_ready(ends)  # Unlike NumPy's wait, this one ends at Ctrl-C.
    feasible, is_nan = np.asarray(result.feasible), np.asarray(np.isnan(ends).any(0))
    is_unproved = is_nan[feasible & finite].any()
    if is_unproved and ends[0].dtype == np.float32:
        with float64_on_cpu():
            ends = again(*jax.tree.map(lambda array: np.asarray(array, float), inputs))
        return jax.tree.map(lambda end: jnp.asarray(np.asarray(end, np.float32)), ends)
    if not np.all(finite):
        warn("the bounds are NaN where a weight is not finite")
    if not feasible.all():
        index = tuple(np.argwhere(~feasible)[0].tolist())
        where = f" for {np.sum(~feasible)} of {feasible.size} matrices, first at index {index}"
        warn(f"the bounds are NaN{where if index else ''}. {result.explain(index)}")
    if is_unproved:
        warn(
            "some bounds are NaN: rounding stopped their iteration, because the matrix is too "
            f"nearly singular for {result.logdet.dtype}"
        )
    return ends


@by_structure(32)
def _plan(graph: Graph, wanted: _Wanted) -> _PairPlan:
    p, neighbours = len(graph.nodes), graph.neighbour_index
    if not graph.is_chordal():
        check_newton_size(graph)
    count = p * (p - 1) // 2 - len(graph.edges) if wanted is None else len(wanted)
    if count > MAX_PAIRS:
        raise TooManyPairs(
            f"bounds takes at most {MAX_PAIRS:,} pairs at a time, got {count:,}", _CHOOSE_FEWER
        )
    unknown = ((i, j) for i, j in combinations(range(p), 2) if j not in neighbours[i])
    separators, closed = Separators(graph), defaultdict(list)
    pairs, iterated, checked = [], [], 1
    ends: set[int] = set()
    for position, (i, j) in enumerate(unknown if wanted is None else wanted):
        pairs.append((i, j))
        if i == j or j in neighbours[i]:
            continue
        if (separator := separators.between(i, j)) is not None:
            closed[separator].append((position, i, j))
            continue
        iterated.append(position)
        ends.update((i, j))
        if len(iterated) == 4 * checked:  # refuse early, without listing every pair
            checked = len(iterated)
            _core(graph, ends, checked)
    core = _core(graph, ends, len(iterated)) if iterated else None
    table = np.array(pairs, np.int32).reshape(-1, 2).T
    return _PairPlan(table, grouped(graph, closed), np.array(iterated, np.int32), core)


def _core(graph: Graph, ends: set[int], count: int) -> Graph:
    """The graph without the nodes that can be added to any completion of the rest."""
    kept = without_simplicial(graph.neighbour_index, ends)
    edges = [(a, b) for a, b in graph.edge_index.tolist() if a in kept and b in kept]
    limit = MAX_WORK // step_work(len(kept), len(edges))
    if count > limit:
        cause = (
            f"{count:,} or more of these pairs have no closed form, and each needs an iteration "
            f"over {len(kept):,} nodes and {len(edges):,} edges. At that size the limit is "
            f"{limit:,} such pairs in one call"
        )
        if limit:
            raise TooManyPairs(cause, _CHOOSE_FEWER)
        raise Refusal(cause, "choose a smaller part of the matrix")
    return Graph(edges, sorted(kept))


@graph_jit("wanted")
def _sharded_bounds(graph: Graph, result: MaxDetCompletion, wanted: _Wanted) -> tuple[Array, Array]:
    return on_each_device(partial(_bounds, wanted=wanted), result, rank=result.status.ndim)


def _bounds(result: MaxDetCompletion, wanted: _Wanted) -> tuple[Array, Array]:
    graph, feasible = result.graph, result.feasible
    plan = _plan(graph, wanted)
    # The identity replaces an infeasible matrix, so that once masked it leaves no NaN in a
    # gradient.
    entries = usable_or_identity(result.entries, feasible[..., None])
    scaled, unit = near_unit(graph, entries)
    i, j = plan.pairs
    ends = jnp.stack([slot_values(*entries)[..., entry_slots(graph, i, j)]] * 2, axis=-2)

    found = [(group.positions, _in_closed_form(group, scaled)) for group in plan.closed]
    if plan.core is not None:
        found.append((plan.iterated, _by_iteration(result, plan, scaled)))
    for positions, some in found:
        a, b = i[positions], j[positions]
        # Rounding must not carry a correlation past ±1.
        reach = jnp.sqrt(scaled.diagonal[..., a] * scaled.diagonal[..., b])[..., None, :]
        some += lax.stop_gradient(jnp.clip(some, -reach, reach) - some)
        ends = ends.at[..., positions].set(some * (unit[..., a] * unit[..., b])[..., None, :])

    def finish(end: Array) -> Array:
        if wanted is not None:
            return jnp.where(feasible[..., None], end, jnp.nan)
        unknown = jnp.zeros_like(outer(unit)).at[..., i, j].set(end).at[..., j, i].set(end)
        return jnp.where(feasible[..., None, None], to_matrix(graph, entries, unknown), jnp.nan)

    return finish(ends[..., 0, :]), finish(ends[..., 1, :])


def _in_closed_form(group: Group, scaled: Entries) -> Array:
    """`(..., 2, pairs)`."""
    return map_stacks(
        lambda some: jnp.stack(closed_ranges(group, slot_values(*some, axis=0))),
        group.footprint,
        scaled,
        rank=scaled.diagonal.ndim - 1,
    )


def _by_iteration(result: MaxDetCompletion, plan: _PairPlan, scaled: Entries) -> Array:
    """`(..., 2, pairs)`."""
    graph, core, count = result.graph, plan.core, result.feasible.size
    assert core is not None
    kept, shape = np.array(core.nodes), (*result.feasible.shape, 2, len(plan.iterated))
    eye = jnp.eye(len(kept), dtype=scaled.diagonal.dtype)
    if not count:
        return jnp.zeros(shape, eye.dtype)
    edges = entry_slots(graph, *kept[core.edge_index.T]) - len(graph.nodes)
    inner = Entries(scaled.diagonal[..., kept], scaled.edges[..., edges])
    own = (
        result if len(kept) == len(graph.nodes) else complete_maxdet(core, lax.stop_gradient(inner))
    )
    tables = jax.tree.map(lambda x: x.reshape(count, -1), (inner, _centre(own), result.feasible))

    def one(member: Array, sign: Array, pair: Array) -> Array:
        entries, centre, wanted = jax.tree.map(lambda table: table[member[0]], tables)
        vectors = sign * eye[pair[0]], eye[pair[1]]
        return sign[0] * _least_off_pattern(core, entries, centre, *vectors, wanted[0])[0]

    members, signs = jnp.arange(count).reshape(-1, 1, 1, 1), jnp.array([[[1]], [[-1]]], eye.dtype)
    pairs = jnp.asarray(np.searchsorted(kept, plan.pairs[:, plan.iterated].T).astype(np.int32))
    return map_members(one, system_of(core).footprint, members, signs, pairs).reshape(shape)


def _centre(result: MaxDetCompletion) -> list[Array]:
    """The completion and its inverse in `near_unit`'s units, flat and without derivatives."""
    result = lax.stop_gradient(result)
    products = outer(units_of(result.entries.diagonal))
    shape = *result.feasible.shape, len(result.graph.nodes) ** 2
    return [x.reshape(shape) for x in (result.matrix() / products, result.inverse() * products)]


def _least_off_pattern(
    graph: Graph, entries: Entries, centre: Any, u: Array, v: Array, wanted: Array
) -> tuple[Array, Array]:
    """For one matrix: the infimum of the unknowns' share of uᵀ X v, or NaN if it is not proved;
    and the last X on the path, without derivatives."""
    known, eye = known_mask(graph), jnp.eye(len(u), dtype=u.dtype)
    start, inverse = (jnp.where(wanted, each.reshape(known.shape), eye) for each in centre)
    slopes = jnp.where(known, 0, jnp.outer(u, v) + jnp.outer(v, u)) / 2
    unlimited = np.where(known, 0, np.inf)  # Equal limits mark the entries that are fixed.
    problem = DenseProblem(start, 0, -unlimited, unlimited, 0, slopes)
    tolerance = stacks.epsilon(eye) ** 0.5 / 4
    end = follow_path(problem, start, tolerance, inverse=inverse, wanted=wanted, centred=True)
    value = problem.cost(end.best.matrix)
    proved = wanted & (end.gap < _ACCURACY[eye.dtype.name] * jnp.maximum(jnp.abs(value), 1))
    # A point of the path has the greatest determinant for the inverse S / μ, which gives all the
    # derivatives. The predictor's multiplier then corrects the gradient.
    mu = jnp.where(proved, end.mu, 1)
    point = PrimalDual(end.last.matrix, end.last.multiplier / mu)
    change = mu * with_derivatives(graph, entries, proved, point, 0 * mu)[1]
    matrix = to_matrix(graph, entries)
    correction = jnp.where(proved, end.best.multiplier - end.last.multiplier, 0)
    change += (correction * (matrix - lax.stop_gradient(matrix))).sum()
    # The middle of the gap errs by at most half of it, which allows for variances as low as 1/2.
    return jnp.where(proved, value - end.gap / 2 - change, jnp.nan), end.last.matrix


def variance_bounds(graph: Graph | DAG, gamma: Gamma, weights: Numbers) -> tuple[Array, Array]:
    """The infimum and supremum of wᵀΣw over all positive definite completions Σ.

    With correlations for gamma and stand-alone capital for w, their roots bound the aggregate.

    The accuracy is that of `bounds`, relative to what the blanks add to the sum, or to the largest
    term that one of them could add if that is more. At a weight of exactly zero there can be a
    kink, and the derivative given lies between the two slopes.

    Args:
        graph: the `Graph` of the known entries, with p nodes and E edges; a `DAG` stands for its
            skeleton.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        weights: `(..., p)`: w, in the order of `graph.nodes`, or a Series labelled by node.

    Returns:
        `(low, high)`, each `(...)`. Both are NaN, with a warning outside `jit`, for a matrix that
        `complete_maxdet` does not complete.

    >>> chain = jc.Graph([("a", "b"), ("b", "c")])
    >>> low, high = jc.variance_bounds(chain, jc.Entries(jnp.ones(3), jnp.full(2, 0.7)), [1, 1, 1])
    >>> print(f"{low:.2f} {high:.2f}")
    5.76 7.80
    """
    graph = as_graph(graph)
    entries = as_entries(graph, gamma)
    (w,), p = as_floats(along(graph.nodes, weights, "weights", "node")), len(graph.nodes)
    check_batches(gamma=batch_of(entries), weights=w.shape[:-1])
    if 2 * step_work(p, len(graph.edges)) > MAX_WORK:
        raise Refusal(
            f"this needs an iteration over {p:,} nodes and {len(graph.edges):,} edges, and the "
            f"limit is {MAX_WORK // 2:,} multiplications a step, as on a grid of about 360 nodes",
            "choose a smaller part of the matrix",
        )
    result = complete_maxdet(graph, lax.stop_gradient(entries))
    ends = _variance_bounds(graph, entries, w.astype(entries.edges.dtype), result)
    finite = is_traced(w) or np.isfinite(w).all(-1)
    return _checked(ends, result, finite, partial(variance_bounds, graph), entries, w)


@graph_jit()
def _variance_bounds(
    graph: Graph, entries: Entries, weights: Array, result: MaxDetCompletion
) -> tuple[Array, Array]:
    arrays = *entries, weights, result.feasible[..., None], *_centre(result)
    return map_members(partial(_ends, graph), system_of(graph).footprint, *arrays)


def _ends(
    graph: Graph, diagonal: Array, edges: Array, weights: Array, feasible: Array, *centre: Array
) -> tuple[Array, Array]:
    usable = feasible[0] & jnp.isfinite(weights).all()
    scaled, units = near_unit(graph, usable_or_identity(Entries(diagonal, edges), usable))
    weights = jnp.where(usable, weights, 0) * units
    size = lax.stop_gradient(jnp.abs(weights).max())
    weights /= jnp.where(size > 0, size, 1)
    on_pattern = (weights**2 * scaled.diagonal).sum()
    on_pattern += 2 * (per_edge(graph, weights) * scaled.edges).sum()

    # Scaling a weight is the same as scaling its variable, so the weights' derivatives pass through
    # the entries, by `ratios`. That divides by the weight, so the slope of a weight near zero is
    # read off the extreme completion instead.
    fixed, known, eps = lax.stop_gradient(weights), known_mask(graph), stacks.epsilon(weights)
    is_small = jnp.abs(fixed) < eps**0.25
    ratios = jnp.where(is_small, 1, weights / jnp.where(is_small, 1, fixed))
    moving = Entries(scaled.diagonal * ratios**2, scaled.edges * per_edge(graph, ratios))
    small_terms = 2 * jnp.outer(jnp.where(is_small, weights - fixed, 0), fixed)
    # Dividing by `reach` gives the objective size 1, even if the unknowns add little variance.
    reach = jnp.where(known, 0, jnp.abs(outer(fixed))).max()
    varies = usable & (reach > eps**2)
    reach = jnp.where(varies, reach, 1)

    def end(sign: Array) -> Array:
        vectors = sign * fixed / reach, fixed
        value, extreme = _least_off_pattern(graph, moving, centre, *vectors, varies)
        from_small = jnp.where(known, 0, small_terms * extreme).sum()
        return jnp.where(varies, sign * reach * value, 0) + from_small

    ends = jnp.stack([on_pattern, on_pattern])
    if not known.all():
        ends += lax.map(end, jnp.array([1, -1], fixed.dtype))
    ends += lax.stop_gradient(jnp.maximum(ends, 0) - ends)  # rounding must not make it negative
    low, high = jnp.where(usable, ends * size * size, jnp.nan)
    return low, high


Separator = frozenset[int]


class Separators:
    """Finds the clique, if any, that gives a pair its closed form."""

    def __init__(self, graph: Graph) -> None:
        self._neighbours = graph.neighbour_index
        self._sides = lru_cache(maxsize=None)(self._find_sides)

    def between(self, i: int, j: int) -> Separator | None:
        common = self._neighbours[i] & self._neighbours[j]
        side = self._sides(common)
        return common if side and side[i] != side[j] else None

    def _find_sides(self, removed: Separator) -> list[int] | None:
        """The component of each node once a clique is removed."""
        if not is_clique(self._neighbours, removed):
            return None
        side = [-1] * len(self._neighbours)
        unseen = set(range(len(side))) - removed
        while unseen:
            root = unseen.pop()
            frontier = [root]
            while frontier:
                node = frontier.pop()
                side[node] = root
                reached = self._neighbours[node] & unseen
                unseen -= reached
                frontier += reached
        return side


class Group(NamedTuple):
    """Separators of like size. Their members are the nodes that they stand between."""

    blocks: np.ndarray  # (width, width, count) slots of each separator's block
    links: np.ndarray  # (width, members, count) slots between a separator and its members
    variances: np.ndarray  # (members, count) slots of those members
    places: np.ndarray  # (3, pairs): for each pair its two members and its separator
    positions: np.ndarray  # (pairs,) where the pairs stand in the caller's list

    @property
    def footprint(self) -> int:
        return 3 * (self.blocks.size + self.links.size) + 8 * len(self.positions)


def grouped(graph: Graph, pairs: dict[Separator, list[tuple[int, int, int]]]) -> list[Group]:
    """Lay out the `(position, i, j)` of each separator, so that its block is factored once."""
    alike = defaultdict(list)
    for separator, its_pairs in pairs.items():
        members = sorted({node for _, *ends in its_pairs for node in ends})
        sizes = (len(separator) // 2).bit_length(), (len(members) // 4).bit_length() // 2
        alike[sizes].append((sorted(separator), members, its_pairs))
    zero = len(graph.nodes) + len(graph.edges)
    groups = []
    for some in alike.values():
        nodes = padded([separator for separator, _, _ in some], -1)
        ends = padded([members for _, members, _ in some], -1)
        rows, columns = nodes.T[:, None], ends.T[None]
        links = entry_slots(graph, rows, columns)
        found = []
        for count, (_, _, its_pairs) in enumerate(some):
            position, i, j = np.array(its_pairs).T
            a, b = np.searchsorted(ends[count], (i, j))
            found.append(np.stack([a, b, np.full_like(a, count), position]))
        table = np.concatenate(found, axis=1).astype(np.int32)
        variances = np.where(ends.T < 0, zero + 1, ends.T)
        groups.append(Group(stacked_slots(graph, nodes), links, variances, table[:3], table[3]))
    return groups


def closed_ranges(group: Group, values: Array) -> tuple[Array, Array]:
    """The two ends, each `(pairs, lanes)`, from the `slot_values` of completable matrices."""
    width, members, count = group.links.shape
    lower, factored = stacks.cholesky(values[group.blocks].reshape(width, width, -1))
    links = stacks.solve_lower(lower, values[group.links].reshape(width, members, -1))
    links = links.reshape(width, members, count, -1)
    left = values[group.variances] - jnp.sum(links**2, axis=0)
    spread = jnp.where(left > 0, jnp.sqrt(jnp.where(left > 0, left, 1)), 0)
    a, b, separator = group.places
    centre = jnp.sum(links[:, a, separator] * links[:, b, separator], axis=0)
    radius = spread[a, separator] * spread[b, separator]
    centre = jnp.where(factored.reshape(count, -1)[separator], centre, jnp.nan)
    return centre - radius, centre + radius
