"""Draws of feasible correlations with density ∝ det^(η − 1), and the volume of their set."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike, DTypeLike

from jaxcomplete.completion import complete_covariance, complete_precision
from jaxcomplete.engine import TableRow, Tables, covariance_sweep, ldl, over_graphs, take
from jaxcomplete.graphs import DAG, DAGBatch
from jaxcomplete.inputs import (
    Entries,
    Refusal,
    Space,
    as_count,
    as_dtype,
    as_eta,
    batch_jit,
    check_space,
    exportable,
    warn,
)
from jaxcomplete.numerics import loops, matmul
from jaxcomplete.runtime import bounded_jit, is_traced
from jaxcomplete.sampling import rejection, stream
from jaxcomplete.sampling.balls import (
    SLACK,
    Balls,
    Given,
    NoRoom,
    balls_for_draws,
    balls_of,
    check_given,
    given_first,
    shrunk,
    stacked,
    with_given,
    with_unit_diagonal,
)
from jaxcomplete.sampling.coordinates import at_sinh
from jaxcomplete.sampling.laws import Law
from jaxcomplete.sampling.probabilities import sample_law
from jaxcomplete.sampling.proposals import (
    beta_shapes,
    check_room,
    proposals_at_once,
    propose,
    random_coordinates,
    rejecting,
    weighing,
)
from jaxcomplete.sampling.rejection import Loop, Sampler
from jaxcomplete.sampling.stream import Words

#: By default `sample` may propose this many edges, which takes a CPU core a few minutes.
_EDGE_BUDGET = 5 * 10**9
#: Over a `DAGBatch`, a draw may take so many proposals. One that needs far more ends after a pilot.
_PROPOSALS, _PILOT, _DOUBT = 20_000, 200, 100
#: Below this effective size, the weights that matter most have usually not been seen yet.
_LEAST_ESS = 100
_NOT_NORMALISED = (
    "on this DAG the density lacks a constant that depends on eta and on the given values, so they "
    "cannot be inferred; hold them fixed"
)


@overload
def sample(
    key: Array,
    dag: DAG,
    n: int,
    eta: float = ...,
    space: Space = ...,
    *,
    dtype: DTypeLike | None = ...,
    max_proposals: int | None = ...,
    given: Given | None = ...,
) -> Entries: ...
@overload
def sample(
    key: Array,
    dag: DAGBatch,
    n: int,
    eta: float = ...,
    space: Space = ...,
    *,
    dtype: DTypeLike | None = ...,
    max_proposals: int | None = ...,
    given: Given | None = ...,
) -> Array: ...
def sample(
    key: Array,
    dag: DAG | DAGBatch,
    n: int,
    eta: float = 1.0,
    space: Space = "covariance",
    *,
    dtype: DTypeLike | None = None,
    max_proposals: int | None = None,
    given: Given | None = None,
) -> Entries | Array:
    """Exact, independent draws of feasible correlations, with density ∝ det^(eta - 1).

    On a complete DAG the law is LKJ(eta). Where it must reject proposals it has no derivative,
    and under a trace a draw that it would refuse to make is NaN.

    Args:
        key: one JAX key, such as `jax.random.key(0)`.
        dag: the `DAG` of the known entries, with p nodes and E edges. Or a `DAGBatch`.
        n: the number of draws.
        eta: one positive number; at 1 the law is uniform, and more favours weak correlations.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        dtype: float32 or float64; by default, the wider that JAX allows.
        max_proposals: as soon as it expects to need more, it raises `ValueError`. The default
            allows a few minutes of one CPU core. Over a `DAGBatch` it is for each graph, and by
            default 20,000 n.
        given: in covariance space, correlations to hold, by edge `(a, b)` in either direction.

    Returns:
        `Entries` with a unit diagonal `(n, p)` and edges `(n, E)`. Over a `DAGBatch`, the completed
        matrices `(n, ..., p, p)`, with NaN for a graph that is invalid or runs out of proposals.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> gamma = jc.sample(jax.random.key(0), collider, 10_000)
    >>> print(gamma.edges.shape, f"{(gamma.edges**2).mean():.2f}")
    (10000, 2) 0.25
    """
    if isinstance(dag, DAGBatch) and given is None:
        return _over_batch(
            stream.seed_of(key), dag, n, as_eta(eta, as_dtype(dtype)), space, max_proposals
        )
    dag = cast(DAG, dag)
    seed, balls, n, eta, known = _checked(key, dag, n, eta, space, dtype, given)
    limit = rejection.proposal_limit(max_proposals, _EDGE_BUDGET // max(len(dag.edges), 1), n)
    owners = balls.owner[list(balls.given)]
    radii = zip(balls.with_radius, balls.radius_powers, balls.fixed_radii, strict=True)
    varying = ((dag.nodes[j], power, known[owners == j]) for j, power, fixed in radii if not fixed)
    is_exact = rejection.has_bounded_weights(eta, varying)
    if balls.given:
        balls = balls_for_draws(given_first(dag, balls.given), space, balls.given)
    check_room(dag, balls, known)
    like = balls, (n, len(dag.edges)), eta.dtype, proposals_at_once(balls, eta.dtype)
    if balls.weighted:
        advice = "raise max_proposals, or use sample_weighted, which rejects none"
        edges = Sampler(rejecting, *like).first_accepted(seed, limit, advice, known, eta)
    else:
        edges, log_weights = Sampler(weighing, *like).first_proposals(seed, known, eta)
        is_exact = log_weights[:, None] == 0
    return with_unit_diagonal(dag, jnp.where(is_exact, edges, jnp.nan) if balls.given else edges)


def sample_weighted(
    key: Array,
    dag: DAG,
    n: int,
    eta: ArrayLike = 1.0,
    space: Space = "covariance",
    *,
    dtype: DTypeLike | None = None,
    given: Given | None = None,
    law: Law | None = None,
) -> tuple[Entries, Array]:
    """Independent feasible draws, and log weights that give them the law of `sample`.

    Nothing is rejected, so this works under `jit`, `vmap` and `grad`. Without `given`, a weight is
    the probability that `sample` would accept the draw. `jax.nn.softmax` normalises them.

    Args:
        key: one JAX key, such as `jax.random.key(0)`.
        dag: the `DAG` of the known entries, with p nodes and E edges.
        n: the number of draws.
        eta: one positive number; at 1 the law is uniform, and more favours weak correlations.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        dtype: float32 or float64; by default, the wider that JAX allows.
        given: in covariance space, correlations to hold, by edge `(a, b)` in either direction.
        law: in place of `eta` and `given`, a `Normal`, `Uniform` or `FisherZ`, whose dtype is then
            the default. The weights give that law given that it completes, and their mean is the
            chance of that. Their derivatives miss any jumps, which `probability` detects.

    Returns:
        `Entries` with a unit diagonal `(n, ..., p)` and edges `(n, ..., E)`, and the log weights
        `(n, ...)`, with a law's batch shape. A log weight is −inf where no room is left.

    >>> diamond = jc.DAG([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
    >>> gamma, log_weights = jc.sample_weighted(jax.random.key(0), diamond, 10_000)
    >>> print(gamma.edges.shape, f"{jnp.exp(log_weights).mean():.2f}")
    (10000, 4) 0.94
    """
    if isinstance(eta, Law):
        raise TypeError("the fourth argument is eta; give a law by its name, as law=...")
    if law is not None:
        if given or is_traced(eta) or np.any(np.not_equal(eta, 1)):
            raise ValueError("with a law there is no eta or given; a scale of 0 holds an edge")
        return sample_law(key, dag, law, n, space, dtype)
    seed, balls, n, eta, known = _checked(key, dag, n, eta, space, dtype, given)
    sampler = Sampler(
        weighing, balls, (n, len(dag.edges)), eta.dtype, proposals_at_once(balls, eta.dtype)
    )
    edges, log_weights = sampler.first_proposals(seed, known, eta)
    if balls.given and not is_traced(log_weights) and (log_weights == -jnp.inf).all():
        try:
            check_room(dag, balls, known)
        except NoRoom as refusal:
            warn(f"every weight is zero: {refusal}")
    return with_unit_diagonal(dag, edges), log_weights


@exportable
class Volume(NamedTuple):
    """The volume of the feasible correlations. The whole cube has log volume E log 2.

    Attributes:
        log_volume: the estimate, one number as the others are.
        stderr: the standard error of `log_volume`; zero where a closed form gives it.
        ess: the effective sample size, (Σw)² / Σw².
    """

    log_volume: Array
    stderr: Array
    ess: Array


def volume(
    key: Array,
    dag: DAG,
    n: int,
    space: Space = "covariance",
    *,
    dtype: DTypeLike | None = None,
    given: Given | None = None,
) -> Volume:
    """The log volume of the feasible correlations, from n draws, in constant memory.

    It is exact in precision space, and wherever `sample` rejects nothing. Weights that are too
    uneven to trust raise `ValueError`, and under a trace make `log_volume` NaN.

    Args:
        key: one JAX key, such as `jax.random.key(0)`.
        dag: the `DAG` of the known entries, with p nodes and E edges.
        n: the number of draws.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        dtype: float32 or float64; by default, the wider that JAX allows.
        given: in covariance space, correlations to hold, by edge `(a, b)` in either direction. The
            volume is then that of the other edges.

    Returns:
        A `Volume`, with the numbers `log_volume`, `stderr` and `ess`.

    >>> disc = jc.volume(jax.random.key(0), jc.DAG([("a", "c"), ("b", "c")]), 1000)
    >>> print(f"{jnp.exp(disc.log_volume):.4f}", disc.stderr)
    3.1416 0.0
    """
    seed, balls, _, one, known = _checked(key, dag, 1, 1, space, dtype, given)
    lanes = proposals_at_once(balls, one.dtype)
    n = as_count(n, most=min(lanes) * (2**31 - 1))
    check_room(dag, balls, known)
    if not balls.weighted:
        return Volume(_log_envelope(balls, known, one), *jnp.array([0.0, float(n)], one.dtype))
    result: Volume = rejection.run_loop(_estimate, (balls,), lanes, seed, known, stream.words(n))
    if is_traced(result) or result.ess >= _LEAST_ESS:
        return result
    size = f"the effective sample size is {result.ess:.1f} of {n:,}, below {_LEAST_ESS}"
    if np.isnan(result.log_volume):
        raise Refusal(f"the weights are too uneven to trust: {size}", "raise n")
    warn(f"the draws are too few to trust stderr: {size}; raise n")
    return result


def _checked(
    key: Any, dag: DAG, n: Any, eta: Any, space: Space, dtype: Any, given: Given | None
) -> tuple[Words, Balls, int, Any, Array]:
    (held, values), eta = check_given(dag, given, space), as_eta(eta, as_dtype(dtype))
    balls, known = balls_for_draws(dag, space, held), stacked(values, eta.dtype, scalars=True)
    return stream.seed_of(key), balls, as_count(n, most=rejection.MOST_DRAWS), eta, known


class _WeightSums(NamedTuple):
    position: Words
    #: The largest log weight so far, which is the unit of the sums.
    peak: Array
    #: For each lane: the number of its weights, their mean, and the sum of squared deviations.
    draws: Array
    mean: Array
    squares: Array


def _estimate(balls: Balls, lanes: int, seed: Words, given: Array, end: Words) -> Loop:
    """Each lane keeps its own moments, so that float32 stays accurate over long runs."""
    dtype = given.dtype

    def is_due(place: Words) -> Array:
        return jnp.where(place.high == end.high, place.low < end.low, place.high < end.high)

    def add_chunk(number: Array, sums: _WeightSums) -> _WeightSums:
        places = stream.advanced(sums.position, np.arange(lanes, dtype=np.uint32))
        log_weights = propose(balls, stream.keys_at(seed, places), given)[0].log_weight
        active = is_due(places)
        peak = jnp.maximum(sums.peak, jnp.where(active, log_weights, -jnp.inf).max())
        weights, rescale = jnp.exp(jnp.minimum(log_weights - peak, 0)), jnp.exp(sums.peak - peak)
        deviations = jnp.where(active, weights - sums.mean * rescale, 0)
        mean = sums.mean * rescale + deviations / (number + 1).astype(dtype)
        squares = sums.squares * rescale**2 + deviations * (weights - mean)
        draws = jnp.where(active, (number + 1).astype(dtype), sums.draws)
        return _WeightSums(stream.advanced(sums.position, lanes), peak, draws, mean, squares)

    def finish(sums: _WeightSums) -> Volume:
        n = sums.draws.sum()
        mean = (sums.draws * sums.mean).sum() / n
        dispersion = (sums.squares + sums.draws * (sums.mean - mean) ** 2).sum() / n / mean**2
        dispersion = jnp.where(mean > 0, dispersion, jnp.inf)
        log_volume = _log_envelope(balls, given, jnp.ones((), dtype)) + sums.peak + jnp.log(mean)
        ess = n / (1 + dispersion)
        stderr = jnp.where(n > 1, jnp.sqrt(dispersion / (n - 1)), jnp.inf)
        is_uneven = ess < jnp.minimum(_LEAST_ESS, n / 5)
        return Volume(jnp.where(is_uneven, jnp.nan, log_volume), stderr, ess)

    zeros = jnp.zeros(lanes, dtype)
    start = _WeightSums(stream.words(0), jnp.array(jnp.finfo(dtype).min), zeros, zeros, zeros)
    return Loop(start, add_chunk, lambda sums: is_due(sums.position), finish)


@bounded_jit()
def _log_envelope(balls: Balls, given: Array, eta: Array) -> Array:
    """The log of the integral of det^(η − 1), if every weight were 1."""
    halves = beta_shapes(balls, eta)[0]
    total = (gammaln(halves) - gammaln(halves + 0.5) + math.lgamma(0.5)).sum()
    if not balls.given:
        return total
    centre = at_sinh(balls, jnp.zeros_like(halves), given, eta)
    has_room = (centre.radii > 0)[balls.fixed_radii].all()
    return jnp.where(has_room, total + centre.log_constant, -jnp.inf)


def log_density(dag: DAG, edges: Array, eta: Any, given: Given | None) -> Array:
    """At the free edges `(..., F)`. It is normalised where `sample` rejects nothing."""
    held, values = check_given(dag, given, "covariance")
    balls, known = balls_for_draws(dag, "covariance", held), stacked(values, edges.dtype)
    eta, constant = jnp.asarray(eta, edges.dtype), jnp.zeros((), edges.dtype)
    if balls.weighted:
        eta, known = (rejection.without_derivatives(each, _NOT_NORMALISED) for each in (eta, known))
    else:
        batch = jnp.broadcast_shapes(eta.shape, known.shape[:-1])
        each = jnp.broadcast_to(known, (*batch, len(held))), jnp.broadcast_to(eta, batch)
        constant = jnp.vectorize(partial(_log_envelope, balls), signature="(g),()->()")(*each)
    completion = complete_covariance(dag, with_unit_diagonal(dag, with_given(balls, edges, known)))
    eta, feasible, logdet = jnp.broadcast_arrays(eta, completion.feasible, completion.logdet)
    found = (eta - 1) * jnp.where(feasible, logdet, 0) - jnp.broadcast_to(constant, eta.shape)
    return jnp.where(feasible, found, -jnp.inf)


def with_given_edges(dag: DAG, edges: Array, given: Given | None) -> Entries:
    """The whole partial matrices, from their free edges."""
    held, values = check_given(dag, given, "covariance")
    whole = with_given(balls_of(dag, "covariance", held), edges, stacked(values, edges.dtype))
    return with_unit_diagonal(dag, whole)


def coordinate_scales(dag: DAG, given: Given | None) -> np.ndarray:
    """About the standard deviation of each coordinate of `constrain`, under the uniform law."""
    return balls_of(dag, "covariance", check_given(dag, given, "covariance")[0]).powers ** -0.5


def _over_batch(seed: Words, dags: DAGBatch, n: int, eta: Any, space: Space, most: Any) -> Array:
    """`most` limits the proposals for all the draws of one graph."""
    check_space(space)
    n = as_count(n, most=rejection.MOST_DRAWS)
    limit = max(rejection.proposal_limit(most, _PROPOSALS * n, n) // n, 1)
    matrices = _sample(dags, n, space, seed, eta, eta.dtype.type(min(limit, 2**24)))
    if not is_traced(matrices) and (missing := np.isnan(np.asarray(matrices)[..., 0, 0])).any():
        first = np.argwhere(missing.any(0))[0].tolist()
        warn(
            f"sample() is NaN for {missing.sum():,} of {missing.size:,} draws, first for the graph "
            f"at {first}: it has a cycle or too many parents, or {limit:,} proposals were too few "
            "for an exact draw. Raise max_proposals, or give that DAG to sample_weighted"
        )
    return matrices


@batch_jit("n", "space")
def _sample(dags: DAGBatch, n: int, space: Space, seed: Words, eta: Array, limit: Array) -> Array:
    batch, p = (n, *dags.shape), len(dags.nodes)
    numbers = jnp.arange(math.prod(batch), dtype=jnp.uint32)
    keys = jnp.stack(stream.keys_at(seed, Words(0 * numbers, numbers)), -1).reshape(*batch, 2)
    if space == "covariance":
        arrays = [jnp.stack([rejection.without_derivatives(eta), limit]), keys]
        matrices = over_graphs(_by_rejection, (), dags, arrays, [p * p])[0]
    else:
        matrices = over_graphs(_by_rows, (), dags, [eta[None], keys], [p * p])[0]
    complete: Any = complete_covariance if space == "covariance" else complete_precision

    def with_diagonal(flat: Array, diagonal: float) -> Array:
        return flat.reshape(*batch, p, p).at[..., np.arange(p), np.arange(p)].set(diagonal)

    fixed, lowered = lax.stop_gradient(matrices), 1 - SLACK * float(jnp.finfo(eta.dtype).eps)
    moved = shrunk(lambda flat: complete(dags, with_diagonal(flat, lowered)).feasible, fixed)
    completed = complete(dags, with_diagonal(moved + (matrices - fixed), 1)).matrix()
    return jnp.where(jnp.isnan(fixed[..., :1, None]), jnp.nan, completed)


def _ball_orders(tables: Tables) -> tuple[Array, Array]:
    """The parents in the order of each ball, and the children that share its first n members."""
    parents, live = tables.parents, tables.live[..., 0]
    children = tables.as_matrix(jnp.ones((*parents.shape, 1), jnp.int8))[..., 0] > 0
    shared = children[:, None] & take(children, parents) & live[..., None]
    merit = shared.sum(-1, jnp.int32) * len(parents) + take(tables.rank, parents)
    order = jnp.argsort(jnp.where(live, -merit, 1), 1)
    shared = jnp.take_along_axis(shared, order[..., None], 1)
    return jnp.take_along_axis(parents, order, 1), (jnp.cumsum(~shared, 1) == 0).sum(-1)


def _by_rejection(_: float, settings: Array, keys: Array, tables: Tables) -> list[Array]:
    (eta, limit), (parents, counts) = settings, _ball_orders(tables)
    tables, counts = tables._replace(parents=parents), counts.astype(eta.dtype)
    p, width = parents.shape
    later = tables.live.sum(1) - np.arange(1, width + 1)[None]
    halves = eta[:, None] + ((jnp.maximum(later, 0).astype(eta.dtype) + counts) / 2).reshape(1, -1)
    eps = float(jnp.finfo(eta.dtype).eps)

    def regress(block: Array, variance: Array, sinh: Array) -> tuple[TableRow, Array]:
        pivots, lower, inverse = jax.vmap(partial(ldl, undefined=0), -1, -1)(block)
        spreads, sech = jnp.sqrt(jnp.maximum(pivots, eps)), lax.rsqrt(1 + sinh**2)
        ball = sinh * jnp.cumprod(sech, 0)
        edges = (lower * (spreads * ball)[None]).sum(1)
        beta = (inverse * (ball / spreads)[:, None]).sum(0)
        return TableRow(beta, edges, variance), jnp.log(spreads).sum(0)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, total, matrices, done = state
        own = stream.keys_at(Words(*keys), Words(np.uint32(0), count))
        sinh, thresholds = random_coordinates(own, halves)
        sinh = jnp.where(tables.live, sinh.T.reshape(p, width, -1), 0)
        trial, logs = covariance_sweep(tables, regress, jnp.ones_like(sinh[:, 0]), sinh)
        log_weight = logs.sum(0) + (counts[..., None] * jnp.log1p(sinh**2)).sum((0, 1)) / 2
        accepted = ~done & (thresholds < log_weight)
        matrices = jnp.where(accepted[None], trial.reshape(p * p, -1), matrices)
        return count + 1, total + jnp.exp(log_weight), matrices, done | accepted

    def goes_on(state: tuple[Array, ...]) -> Array:
        count, total, done = state[0].astype(eta.dtype), state[1], state[3]
        has_hope = (count < _PILOT) | (_DOUBT * limit * total.mean() > count)
        return tables.valid & (~done & has_hope & (count < limit)).any()

    start: Any = jnp.uint32(0), 0 * eta, jnp.full((p * p, len(eta)), jnp.nan, eta.dtype), eta < 0
    return [loops.while_loop(goes_on, attempt, start)[2]]


def _by_rows(_: float, eta: Array, keys: Array, tables: Tables) -> list[Array]:
    """In precision space the rows of the root are independent unit vectors. None is rejected."""
    children = tables.as_matrix(jnp.ones((*tables.parents.shape, 1), eta.dtype))[..., 0]

    def one(key: Array, eta: Array) -> Array:
        first, second = jax.random.split(key)
        own = jnp.sqrt(2 * jax.random.gamma(first, children.sum(0) / 2 + eta, dtype=eta.dtype))
        root = children * jax.random.normal(second, children.shape, eta.dtype)
        root += jnp.diag(jnp.maximum(own, jnp.finfo(eta.dtype).eps ** 2))
        root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        return matmul(root, root.T).ravel()

    matrices = jax.vmap(one)(stream.as_jax_keys(Words(*keys)), eta[0])
    return [jnp.where(tables.valid, matrices.T, jnp.nan)]
