"""Random completions of one partial matrix, with density ∝ det^(η − 1).

Exact draws take the rows of a Cholesky factor in turn, by maximum cardinality search. A node's
known entries fix the part of its row along its earlier neighbours' rows. The rest lies in a ball of
radius ρ and has no preferred direction, so it is a normal vector with that part projected out. Only
a node whose earlier neighbours are no clique has a ρ that varies, and gives a weight below 1.

Within limits, each draw is the end of a Gibbs chain of its own, and chains lie along the last axis.
A move adds t (u vᵀ + v uᵀ), where all entries between the supports of u and v are blank. The
determinant is quadratic in t, so t ranges over an interval. Unit vectors move one entry. Beside
nearly singular entries that has no room, so each variable also carries along those that it nearly
determines. Mixing is judged as by Gelman and Rubin (1992): over the second half of the sweeps,
nothing may vary more between the chains than within them.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.convex import find_inside, heaviest, is_above, raise_determinant_within
from jaxcomplete.graphs import DAG, Graph, LabelledMatrix, align, counted, list_names, split_labels
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Limits,
    Refusal,
    as_count,
    as_entries,
    as_eta,
    batch_of,
    by_structure,
    check_limits,
    graph_jit,
    known_mask,
    outer,
    to_matrix,
)
from jaxcomplete.numerics import finite_or, linalg, matmul, namespace, padded
from jaxcomplete.patterns import as_graph, complete_maxdet, diagnose_maxdet
from jaxcomplete.runtime import is_traced, on_host, xp
from jaxcomplete.sampling import rejection, stream
from jaxcomplete.sampling.balls import NoRoom, shrunk
from jaxcomplete.sampling.rejection import Loop, Sampler
from jaxcomplete.sampling.stream import Words

#: By default the proposals may take about this many operations: a few minutes of one CPU core.
_WORK = 2 * 10**11
#: A draw must stay definite when this many eps, times √p, are taken from its diagonal.
_SLACK = 4
#: The share of their standard deviation that the draws may lose to that.
_MOST_LOST = 0.01
#: A variable carries another if its coefficient there is this many residual deviations.
_TIGHT = 1.5
#: The numbers in the matrices of the chains that run together, on a CPU and on an accelerator.
_VALUES_AT_ONCE = 1 << 16, 1 << 26
#: So many chains run for however few draws, to judge their mixing.
_FEWEST_CHAINS = 32
#: `(p, p, lanes)` each: the matrices, and their inverses.
Chains = tuple[Array, Array]


class _Rows(NamedTuple):
    """For each node, in the order of drawing."""

    order: np.ndarray
    #: `(p, widest)`: its earlier neighbours, padded with p.
    neighbours: np.ndarray
    #: Whether they are a clique.
    is_fixed: np.ndarray
    #: How many of its entries with earlier nodes are unknown.
    unknown: np.ndarray
    #: How many later nodes have its pivot in the bound on their Jacobian.
    uses: np.ndarray


def sample_completions(
    key: Array,
    graph: Graph | DAG,
    gamma: Gamma,
    n: int,
    eta: float = 1.0,
    *,
    max_proposals: int | None = None,
    lower: Gamma | float | None = None,
    upper: Gamma | float | None = None,
    sweeps: int | None = None,
) -> Array:
    """Independent draws among all positive definite completions of one partial matrix.

    The density is proportional to det^(eta − 1). A chordal pattern needs no rejection. Entries that
    admit no completion raise `ValueError`, with their names. The draws are exact, unless limits or
    `sweeps` are given: each is then the end of a Markov chain, and `eta` must be at least 1. Their
    correlations keep eigenvalues above 4 √p times the dtype's eps.

    Args:
        key: one JAX key, such as `jax.random.key(0)`.
        graph: the `Graph` of the known entries, with p nodes and E edges; a `DAG` stands for its
            skeleton.
        gamma: one partial matrix, as `Entries` or of shape `(p, p)`.
        n: the number of draws.
        eta: one positive number; at 1 the law is uniform, and more favours weak correlations.
        max_proposals: on a pattern that is not chordal, it raises `ValueError` as soon as it
            expects to need more. The default allows a few minutes of one CPU core.
        lower: the least that each blank may be, on the scale of correlations: a number, or
            `(p, p)` with NaN for no limit.
        upper: likewise, the most.
        sweeps: how often a chain draws each row anew. By default it is p² / 4, or 100 if that is
            more. At least 32 chains run, and if they have not mixed by then it raises `ValueError`.
            Beside nearly singular entries, a variable also moves with those that it nearly fixes.

    Returns:
        `(n, p, p)`, in the matrix's own units and dtype, with the known entries bit for bit. Under
        a trace, what would be refused is NaN.

    >>> path = jc.Graph([("a", "c"), ("c", "b")], nodes="abc")
    >>> gamma = jc.Entries(jnp.ones(3), jnp.array([0.7, 0.7]))
    >>> draws = jc.sample_completions(jax.random.key(0), path, gamma, 5000)
    >>> print(draws.shape, f"{draws[:, 0, 1].min():.2f} {draws[:, 0, 1].max():.2f}")
    (5000, 3, 3) -0.02 1.00
    """
    graph, seed, n = as_graph(graph), stream.seed_of(key), as_count(n, most=rejection.MOST_DRAWS)
    entries, p = as_entries(graph, gamma), len(graph.nodes)
    if batch := batch_of(entries):
        raise ValueError(f"sample_completions takes one matrix, got a batch {batch}; use jax.vmap")
    dtype = entries.edges.dtype
    eta = as_eta(eta, dtype)
    if not (lower is None and upper is None and sweeps is None):
        return _chain_ends(graph, entries, seed, n, eta, (lower, upper), sweeps)
    rows, greatest = _rows_of(graph), complete_maxdet(graph, entries)
    limit = rejection.proposal_limit(
        max_proposals, _WORK // (10 * p * (500 + rows.neighbours.size)), n
    )
    if not is_traced(greatest.status) and not greatest.feasible:
        raise NoRoom(diagnose_maxdet(greatest, ()).cause)
    centre = greatest.matrix()
    is_exact = _keeps_law(graph, centre, eta)
    if not is_traced(is_exact) and not is_exact:
        raise Refusal(
            f"the known entries are so nearly singular that in {dtype} the draws could not "
            "keep their law and stay definite",
            "repair them with a higher floor" + ", or use float64" * (dtype != np.float64),
        )
    lanes = max(min(1024, (1 << 22) // p**2), 1)
    sampler = Sampler(_propose, graph._unnamed, (n, p, p), dtype, (lanes, lanes))
    if graph.is_chordal():
        draws = sampler.first_proposals(seed, entries, centre, eta)[0]
    else:
        matrix, powers, order = to_matrix(graph, entries), rows.unknown + rows.uses, rows.order
        varying = np.flatnonzero(~rows.is_fixed & (powers < 2))
        radii = ((graph.nodes[order[j]], powers[j], matrix[order[j], order[:j]]) for j in varying)
        is_exact &= rejection.has_bounded_weights(eta, radii)
        advice = "give sweeps for Markov chains, raise max_proposals, or make the pattern chordal"
        draws = sampler.first_accepted(seed, limit, advice, entries, centre, eta)
    return jnp.where(greatest.feasible & is_exact, draws, jnp.nan)


@by_structure()
def _rows_of(graph: Graph) -> _Rows:
    order, p = np.array(graph._order, np.int32), len(graph.nodes)
    known = known_mask(graph)[np.ix_(order, order)]
    earlier = [np.flatnonzero(known[node, :node]) for node in range(p)]
    is_fixed = np.array([known[np.ix_(some, some)].all() for some in earlier])
    unknown = np.arange(p) - np.array(list(map(len, earlier)))
    counted = np.tri(p, k=-1, dtype=bool) & (is_fixed[:, None] | ~known) & (unknown > 0)[:, None]
    neighbours = padded([[p, *some.tolist()] for some in earlier], p)
    return _Rows(order, neighbours, is_fixed, unknown, counted.sum(0))


def _factor(rows: _Rows, known: Array, eta: Array, key: Array) -> tuple[Array, Array]:
    """From correlations `(p + 1, p + 1)` in the order of drawing: a factor, and its log weight."""
    p, dtype = len(rows.order), known.dtype
    for_noise, for_pivots = jax.random.split(key)
    noise = jnp.where(np.tri(p, k=-1, dtype=bool), jax.random.normal(for_noise, (p, p), dtype), 0)
    halves = eta + (rows.uses / 2).astype(dtype)
    log_chi = (jax.random.loggamma(for_pivots, halves, dtype=dtype) + math.log(2)) / 2

    def add_row(factor: Array, row: Any) -> tuple[Array, Array]:
        node, near, is_fixed, unknown, uses, normal, log_chi = row
        theirs, values, is_padding = factor[near], known[node, near], near == p
        # A clique's block is the same in every draw, so in a chordal pattern all share its factor.
        block = known[near][:, near] if rows.is_fixed.all() else matmul(theirs, theirs.T)
        lower = linalg.cholesky(block + jnp.diag(is_padding.astype(dtype)))
        decided = matmul(linalg.solve_factored(lower, values), theirs)
        room = 1 - (decided**2).sum()
        free = normal - matmul(linalg.solve_factored(lower, matmul(theirs, normal)), theirs)
        # With nothing unknown, the projection leaves only rounding error, so drop it.
        free = jnp.where(unknown > 0, free, 0)
        chi = jnp.exp(jnp.where(unknown > 0, jnp.maximum(log_chi, -40), 0))
        radius = jnp.sqrt(jnp.where(room > 0, room, 0))
        own = decided + free.at[node].set(chi) * radius * lax.rsqrt((free**2).sum() + chi**2)

        # The radius is at most what the strongest neighbour alone would leave. Dividing by that
        # bound keeps the weight at most 1.
        log_radius = jnp.log(room / (1 - (values**2).max())) / 2
        log_weight = (unknown + uses + 2 * eta - 2) * log_radius
        deviations = jnp.where(is_padding, 1, factor[near, near] / jnp.diagonal(lower))
        log_weight += jnp.where(unknown > 0, jnp.log(deviations).sum(), 0)
        log_weight = jnp.where(room > 0, log_weight, -jnp.inf)
        return factor.at[node].set(own), jnp.where(is_fixed, 0, log_weight)

    counts = rows.unknown.astype(dtype), rows.uses.astype(dtype)
    each = np.arange(p), rows.neighbours, rows.is_fixed, *counts, noise, log_chi
    factor, log_weights = lax.scan(add_row, jnp.zeros_like(noise, shape=(p + 1, p)), each)
    return factor[:p], jnp.nan_to_num(log_weights.sum(), nan=-jnp.inf, neginf=-jnp.inf)


def _propose(graph: Graph, keys: Words, entries: Entries, centre: Array, eta: Array) -> Any:
    rows, units = _rows_of(graph), outer(jnp.sqrt(entries.diagonal))
    known = (to_matrix(graph, entries) / units)[rows.order[:, None], rows.order[None]]
    propose = partial(_factor, rows, jnp.pad(known, (0, 1)), eta)
    factors, log_weights = jax.vmap(propose)(stream.as_jax_keys(keys))
    factors = factors[:, np.argsort(rows.order)]
    other = jax.vmap(lambda key: jax.random.fold_in(key, 2))(stream.as_jax_keys(keys))
    accepted = -jax.vmap(partial(jax.random.exponential, dtype=eta.dtype))(other) <= log_weights
    draws = _keep_definite(graph, matmul(factors, factors.mT), centre / units, accepted)
    draws = jnp.where(known_mask(graph)[None], to_matrix(graph, entries)[None], draws * units[None])
    return draws, log_weights, accepted


def _slack(matrix: Array) -> float:
    return _SLACK * len(matrix) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)


@graph_jit()
def _keeps_law(graph: Graph, centre: Array, eta: Array) -> Array:
    """Whether `_keep_definite` takes less than `_MOST_LOST` from the spread of the draws."""
    centre = finite_or(lax.stop_gradient(centre / outer(jnp.sqrt(jnp.diagonal(centre)))), 0)
    # A draw that fails moves about this share of its way to the centre. The chance that it
    # fails is fitted to the spread that was lost on 4 to 40 variables.
    share = _slack(centre) / jnp.maximum(linalg.eigh(centre)[0].min(), 0)
    failing = jnp.minimum(len(centre) ** 0.5 * share / 2, 1) ** lax.stop_gradient(eta)
    return (share < 1 / 4) & (share * failing < _MOST_LOST)


def _keep_definite(graph: Graph, draws: Array, centre: Array, wanted: Array) -> Array:
    """Move each draw that rounding put on the boundary toward the centre."""
    lowered = lax.stop_gradient(centre) - _slack(centre) * jnp.eye(len(centre), dtype=centre.dtype)
    draws = jnp.where(np.tri(len(centre), dtype=bool)[None], draws, draws.mT)
    away = jnp.where(known_mask(graph)[None], 0, finite_or(draws - centre[None], 0))

    def passes(flat: Array) -> Array:
        return ~wanted | (linalg.cholesky(lowered[None] + flat.reshape(away.shape))[:, -1, -1] > 0)

    fixed = lax.stop_gradient(away)
    moved = shrunk(passes, fixed.reshape(len(away), -1)).reshape(away.shape)
    return centre[None] + (moved + (away - fixed))  # The derivative is that of the draw itself.


def default_sweeps(p: int) -> int:
    """More than `experiments/chain_mixing.py` finds to be enough."""
    return max(100, p * p // 4)


def _chain_ends(
    graph: Graph, entries: Entries, seed: Words, n: int, eta: Any, ends: Any, sweeps: int | None
) -> Array:
    """`(n, p, p)`. `ends` are the lower and upper limits, as the caller gave them."""
    dtype, p = entries.edges.dtype, len(graph.nodes)
    sweeps = as_count(default_sweeps(p) if sweeps is None else sweeps, "sweeps", 2**31 - 1)
    if not is_traced(eta) and eta < 1:
        raise ValueError(f"Markov chains need an eta of at least 1, got {eta:g}")
    with on_host(not is_traced((entries, ends))):
        limits, start, centre, usable = _prepared(graph, jax.tree.map(xp.asarray, entries), ends)
    matrices = jax.tree.map(lambda each: each.astype(dtype), (limits, start, centre))
    lanes = [max(min(n, most // p**2), _FEWEST_CHAINS) for most in _VALUES_AT_ONCE]
    arguments = seed, np.int32(sweeps), usable & (eta >= 1), entries, eta, *matrices
    draws, has_room, unmixed = rejection.run_loop(_chains, (graph._unnamed, n), lanes, *arguments)
    if is_traced(draws):
        return draws
    if not has_room:
        raise Refusal(f"in {dtype}, the chains have no room to move", "use float64, or leave more")
    for i, j in np.argwhere(np.asarray(unmixed).T)[:1]:
        raise Refusal(
            f"after {counted(sweeps, 'sweep')} the chains have not mixed: at "
            f"{graph.nodes[i], graph.nodes[j]!r} they vary less within than between them",
            "ask for more sweeps, or repair nearly singular entries with a higher floor",
        )
    return draws


def _prepared(graph: Graph, entries: Entries, ends: Any) -> tuple[Limits, Any, Any, Any]:
    """The blanks' limits, a start and a centre at a unit diagonal, and whether they are usable.

    On the host, what is not usable raises.
    """
    known, names, traced = known_mask(graph), graph.nodes, is_traced((entries, ends))
    given = to_matrix(graph, entries).astype(entries.edges.dtype if traced else float)
    limits = Limits.of(*map(partial(_as_matrix, graph, given.dtype), ends, Limits._fields))
    limits = limits.only(~np.eye(len(names), dtype=bool))
    wrong = check_limits(limits, lambda place: (names[place[0]], names[place[1]]))
    units, blanks = outer(xp.sqrt(entries.diagonal)), limits.only(~known)
    misplaced = known & Limits(*(x.astype(units.dtype) for x in limits)).miss(given, units)
    start = xp.where(np.eye(len(names), dtype=bool), 1, xp.where(known, given / units, 0))
    start, fixed = xp.stop_gradient((start, blanks))
    inside = find_inside(start, known, fixed, 0.0)
    greatest = complete_maxdet(graph, Entries(xp.diagonal(start), start[*graph.edge_index.T]))
    centre = xp.where(greatest.feasible, greatest.matrix(), inside.matrix)
    is_within = greatest.feasible & (fixed.clip(centre) == centre).all()
    first, found = xp.where(is_within, centre, inside.matrix), is_within | inside.found
    is_closed = xp.maximum(blanks.lower, -1) >= xp.minimum(blanks.upper, 1)
    if traced:
        return blanks, first, centre, found & ~(wrong | misplaced | is_closed).any()
    for i, j in np.argwhere(~np.isfinite(start) | ~(units > 0))[:1]:
        raise ValueError(f"{names[i], names[j]!r} is not finite, or a variance is not positive")
    for i, j in np.argwhere(misplaced)[:1]:
        raise NoRoom(f"the known entry {names[i], names[j]!r} lies outside its limits")
    for i, j in np.argwhere(is_closed)[:1]:
        cause = f"the limits of {names[i], names[j]!r} leave the chains no room"
        raise Refusal(cause, "widen them, or give that entry as known")
    if not found:
        blamed = [names[node] for node in heaviest(inside.blame)] if inside.blame.any() else names
        cause = f"the known entries and any limits among {list_names(blamed)}"
        if inside.refuted:
            raise NoRoom(f"{cause} admit no completion")
        raise Refusal(f"{cause} leave the chains no room: only singular completions", "widen them")
    if not (is_within or is_above(first, 0.1)):  # The limits may be what is nearly singular.
        first = centre = raise_determinant_within(first, ~known, blanks)[0]
    return blanks, first, centre, np.True_


def _as_matrix(graph: Graph, dtype: Any, limit: Any, name: str) -> Any:
    """`(p, p)`, with NaN for no limit. A number binds the blanks, and one triangle is enough."""
    names, limit = split_labels(np.nan if limit is None else limit)
    if names is not None:  # It may leave variables out.
        listed = set(map(str, names))
        absent = [node for node in graph.nodes if str(node) not in listed]
        whole = namespace(limit).pad(limit * 1.0, (0, len(absent)), constant_values=np.nan)
        limit = align(LabelledMatrix((*names, *absent), whole), graph.nodes)
    limit, p = limit if is_traced(limit) else np.asarray(limit, float), len(graph.nodes)
    if limit.shape not in ((), (p, p)):
        raise ValueError(f"{name} must be a number or have shape ({p}, {p}), got {limit.shape}")
    own = namespace(limit)
    limit = limit if limit.ndim else own.where(known_mask(graph), np.nan, limit)
    for i, j in () if is_traced(limit) else np.argwhere(limit > limit.T + 1e-8)[:1]:
        raise ValueError(f"{name}: its triangles disagree at {graph.nodes[i], graph.nodes[j]!r}")
    return (own.fmax if name == "lower" else own.fmin)(limit, limit.T).astype(dtype)


def _definite(matrices: Array) -> tuple[Array, Array]:
    """The inverses, and `(lanes,)`: which matrices are definite by more than rounding."""
    p, stacked = len(matrices), jnp.moveaxis(matrices, -1, 0)
    inverses = linalg.solve_definite(stacked, jnp.eye(p, dtype=matrices.dtype)[None])
    is_definite = _slack(matrices) * jnp.trace(inverses, axis1=1, axis2=2) < 1
    return jnp.moveaxis(inverses, 0, -1), is_definite


class _GibbsState(NamedTuple):
    #: The chunk of draws that is being made, and how many sweeps it has had.
    chunk: Any
    sweep: Any
    matrix: Array
    inverse: Array
    #: `(chunks, p, p, lanes)`: the last matrices of each chunk.
    ends: Array
    #: `(2, 2, p, p, chains)`: for the first chains, sums of their entries and of the squares, both
    #: as they are and whitened. The latter show slow moves that quicker ones hide.
    sums: Array
    #: `(p, p)`: what the first chunk has not mixed in.
    unmixed: Array


def _chains(
    graph: Graph, n: int, lanes: int, seed: Words, sweeps: Array, usable: Array, *arrays: Any
) -> Loop:
    """A step is one sweep of one chunk. The results are the draws, `usable` and `unmixed`."""
    held = partial(
        rejection.without_derivatives, message="the draws of Markov chains have no derivative"
    )
    (entries, eta, limits, start, centre), blank = jax.tree.map(held, arrays), ~known_mask(graph)
    p, chunks, half = len(start), -(-n // lanes), (sweeps - sweeps // 2).astype(start.dtype)
    whitener = linalg.solve_lower(linalg.cholesky(centre), jnp.eye(p, dtype=start.dtype))
    inverse, is_definite = _definite(start[..., None])
    begun = [jnp.broadcast_to(each, (p, p, lanes)) for each in (start[..., None], inverse)]
    sweep = partial(_sweep, graph, limits, matmul(whitener.T, whitener), eta)

    def diagnose(state: _GibbsState) -> tuple[Array, Array]:
        moves = state.matrix[..., :_FEWEST_CHAINS] - start[..., None]
        whitened = jnp.einsum("ai,ijc,bj->abc", whitener, moves, whitener, precision="highest")
        both = jnp.stack([moves, whitened])
        sums = state.sums + jnp.stack([both, both**2])
        means, squares = sums / half
        between, within = means.var(-1), (squares - means**2).mean(-1)
        slow = blank & ~(between[0] < within[0])
        slow = jnp.where(slow.any(), slow, between[1] > within[1])
        return sums, slow & (state.sweep == sweeps - 1)

    def step(_: Array, state: _GibbsState) -> _GibbsState:
        keys = stream.keys_from(seed, stream.advanced(stream.words(0), state.chunk * lanes), lanes)
        moved = sweep(keys, state.sweep, (state.matrix, state.inverse))
        # A sweep that rounding has carried to the boundary is taken back.
        fresh, passes = _definite(moved)
        matrix = jnp.where(passes[None, None], moved, state.matrix)
        both = matrix, jnp.where(passes[None, None], fresh, state.inverse)
        is_judged = (state.chunk == 0) & (state.sweep >= sweeps // 2)
        is_last = state.sweep == sweeps - 1
        state = state._replace(matrix=matrix, ends=state.ends.at[state.chunk].set(matrix))
        sums, unmixed = lax.cond(is_judged, diagnose, lambda same: same[-2:], state)
        matrix, inverse = (jnp.where(is_last, a, b) for a, b in zip(begun, both, strict=True))
        chunk, number = state.chunk + is_last.astype(np.int32), (state.sweep + 1) % sweeps
        return _GibbsState(chunk, number, matrix, inverse, state.ends, sums, unmixed)

    def goes_on(state: _GibbsState) -> Array:
        return usable & is_definite[0] & blank.any() & (state.chunk < chunks) & ~state.unmixed.any()

    def finish(state: _GibbsState) -> tuple[Array, Array, Array]:
        units, has_room = outer(jnp.sqrt(entries.diagonal)), usable & is_definite[0]
        ends = jnp.moveaxis(state.ends, -1, 1).reshape(-1, p, p)[:n]
        draws = jax.vmap(limits.in_units(units).clip)(ends * units[None])
        draws = jnp.where(blank[None], draws, to_matrix(graph, entries)[None])
        return jnp.where(has_room & ~state.unmixed.any(), draws, jnp.nan), has_room, state.unmixed

    shapes = (chunks, p, p, lanes), (2, 2, p, p, _FEWEST_CHAINS)
    empty = *(jnp.zeros(shape, start.dtype) for shape in shapes), jnp.zeros((p, p), bool)
    return Loop(_GibbsState(np.int32(0), np.int32(0), *begun, *empty), step, goes_on, finish)


def _sweep(
    graph: Graph, limits: Limits, precision: Array, eta: Array, keys: Words, turn: Array, both: Any
) -> Array:
    """The matrices after each row has been drawn anew."""
    blank, order, p = ~known_mask(graph), np.array(graph._order), len(precision)
    rows = np.flatnonzero(blank.any(1)).astype(np.int32)
    if not len(rows):
        return both[0]
    columns = padded([np.flatnonzero(blank[row]).tolist() for row in rows], -1)

    def numbers(row: Array, count: int) -> Array:
        own = stream.keys_at(keys, Words(turn.astype(jnp.uint32), row.astype(jnp.uint32)))
        places, levels = (stream.uniform(own, 2 * count, eta.dtype).T.reshape(2, count, -1) + 1) / 2
        levels = jnp.where(eta > 1, levels ** (1 / jnp.where(eta > 1, eta - 1, 1)), 0)
        return jnp.stack([places, levels], 1)

    def singly(both: Any, row: Any) -> tuple[Any, None]:
        return _draw_row(both, row[0], row[1], limits, numbers(row[0], columns.shape[1])), None

    def together(both: Any, row: Any) -> tuple[Any, None]:
        i, u = row
        free = ((u == 0)[:, None] | blank).all(0)
        others = _carried(precision, order, free)
        wanted = free & ((u != 0).sum() + (others != 0).sum(0) > 2)

        def draw(both: Any) -> Any:
            return _draw_along(both, u, others, wanted, limits, numbers(p + i, p))

        return lax.cond(wanted.any(), draw, lambda both: both, both), None

    def all_together(both: Any) -> Any:
        directions = _carried(precision, order, jnp.ones(p, bool)).T[rows]
        return lax.scan(together, both, (rows, directions))[0]

    is_due = (turn % 2 == 0) & (jnp.diagonal(precision) > _TIGHT**2).any()
    both = lax.cond(is_due, all_together, lambda both: both, both)
    return lax.scan(singly, both, (rows, columns))[0][0]


def _draw_row(chains: Chains, i: Array, columns: Array, limits: Limits, numbers: Array) -> Chains:
    """Draw the entries of row i in these columns, of which −1 is padding."""
    matrix, inverse = chains
    rest, slopes, pivot = _without(inverse, inverse[i], inverse[i, i])

    def draw(state: tuple[Array, Array], column: tuple[Array, ...]) -> tuple[Any, Array]:
        (slopes, pivot), (j, numbers, before, lower, upper) = state, column
        ends = (jnp.where(j < 0, 0, end - before) for end in (lower, upper))
        move, pivot = _on_chord(pivot, slopes[j], rest[j, j], numbers, *ends)
        return (slopes + move[None] * rest[j], pivot), jnp.clip(before + move, lower, upper)

    given = columns, numbers, *(each[i][columns] for each in (matrix, *limits))
    (slopes, pivot), values = lax.scan(draw, (slopes, pivot), given)
    row = matrix[i].at[jnp.where(columns >= 0, columns, len(matrix))].set(values, mode="drop")
    return matrix.at[i].set(row).at[:, i].set(row), _with(rest, slopes, pivot)


def _carried(precision: Array, order: np.ndarray, free: Array) -> Array:
    """Each column is a free variable and what it carries, given those that are not free."""
    eye, back = jnp.eye(len(order), dtype=precision.dtype), np.argsort(order)
    block = jnp.where(free[:, None] & free[None], precision, eye)[np.ix_(order, order)]
    # Each row is a regression on the earlier variables, over its residual deviation.
    rows = linalg.cholesky(block[::-1, ::-1])[::-1, ::-1].T
    kept = jnp.where((jnp.abs(rows) > _TIGHT) | (eye > 0), rows, 0)
    return linalg.solve_lower(kept, eye)[np.ix_(back, back)]


def _draw_along(
    chains: Chains, u: Array, others: Array, wanted: Array, limits: Limits, numbers: Array
) -> Chains:
    """Draw the moves of u with each wanted column of `others`."""
    (matrix, inverse), image = chains, _along(u, chains[1])
    rest, slopes, pivot = _without(inverse, image, _along(u, image))
    # The moves add up to u wᵀ + w uᵀ, so the limits are a box for w.
    box = _range_along(u, *(end[..., None] - matrix for end in limits))

    def draw(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (w, slopes, pivot), j = state, columns[number]
        v, image = others[:, j], _along(others[:, j], rest)
        ends = _range_along(v, box[0] - w, box[1] - w)
        move, pivot = _on_chord(pivot, _along(v, slopes), _along(v, image), numbers[j], *ends)
        return w + v[:, None] * move[None], slopes + move[None] * image, pivot

    columns, start = jnp.argsort(~wanted), (jnp.zeros_like(slopes), slopes, pivot)
    w, slopes, pivot = lax.fori_loop(0, wanted.sum(), draw, start)
    matrix += u[:, None, None] * w[None] + w[:, None] * u[None, :, None]
    return matrix, _with(rest, slopes, pivot)


_along = partial(jnp.tensordot, axes=1, precision=lax.Precision.HIGHEST)


def _without(inverse: Array, image: Array, weight: Array) -> tuple[Array, Array, Array]:
    """From M, M u and uᵀM u: the inverse of the rest, and the slopes and pivot of u."""
    slopes = -image / weight[None]
    return inverse + image[:, None] * slopes[None], slopes, 1 / weight


def _with(rest: Array, slopes: Array, pivot: Array) -> Array:
    """The whole inverse again."""
    return rest + slopes[:, None] * (slopes / pivot[None])[None]


def _range_along(direction: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The t for which t times the direction is within the limits, along their first axis."""
    steps = lax.expand_dims(direction, range(1, lower.ndim))
    low = jnp.where(steps > 0, lower, upper) / steps
    high = jnp.where(steps > 0, upper, lower) / steps
    moves = steps != 0
    return low.max(0, where=moves, initial=-jnp.inf), high.min(0, where=moves, initial=jnp.inf)


def _on_chord(
    pivot: Array, slope: Array, curvature: Array, numbers: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """A move within the limits, by slice sampling, and the pivot after it.

    `numbers` are the place along the chord, and the share of itself that the pivot must keep.
    """
    centre = -slope / curvature
    reach = jnp.sqrt(jnp.maximum(pivot * (1 - numbers[1]) / curvature + centre**2, 0))
    low, high = jnp.maximum(centre - reach, lower), jnp.minimum(centre + reach, upper)
    move = jnp.where(low < high, low + numbers[0] * (high - low), 0)
    return move, pivot - move * (2 * slope + move * curvature)
