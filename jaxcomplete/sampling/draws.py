"""Draws from the feasible set, with density proportional to det^(η-1)."""

from __future__ import annotations

from functools import partial
from typing import Any, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcomplete.graphs import DAG, DAGBatch
from jaxcomplete.inputs import (
    Entries,
    Space,
    as_count,
    as_dtype,
    as_eta,
    check_dag,
    check_space,
    is_traced,
    warn,
)
from jaxcomplete.sampling.balls import Balls, balls_for_draws
from jaxcomplete.sampling.coordinates import inside, with_unit_diagonal
from jaxcomplete.sampling.given import Given, NoRoom, check_given, given_first, stacked
from jaxcomplete.sampling.long_loops import Loop, in_chunks, run_loop
from jaxcomplete.sampling.over_batch import sample_over_batch
from jaxcomplete.sampling.proposals import (
    check_room,
    evaluate,
    proposals_at_once,
    propose,
)
from jaxcomplete.sampling.rejection import (
    PROPOSALS_EACH,
    check_finished,
    first_accepted,
    has_bounded_weight,
    lanes_for,
    without_derivatives,
)
from jaxcomplete.sampling.stream import PLATFORMS, Words, seed_of

#: By default `sample` may propose this many edges, which takes a CPU core a few minutes.
_EDGE_BUDGET = 5 * 10**9
MOST_KEPT = 2**31 - 2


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
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. Or a `DAGBatch`.
        n: the number of draws.
        eta: one positive number; at 1 the law is uniform, and more favours weak correlations.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        dtype: float32 or float64; by default, the wider that JAX allows.
        max_proposals: as soon as it expects to need more, it raises `ValueError`. The default
            allows a few minutes of one CPU core. Over a `DAGBatch` it is for each graph, and by
            default 20,000 n.
        given: correlations to hold, as a mapping from an edge `(a, b)`, in either direction, to its
            value. It needs covariance space.

    Returns:
        `Entries` with a unit diagonal `(n, p)` and edges `(n, E)`. Over a `DAGBatch`, the completed
        matrices `(n, ..., p, p)`, with NaN for a graph that is invalid or runs out of proposals.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> gamma = jc.sample(jax.random.key(0), collider, 10_000)
    >>> print(gamma.edges.shape, f"{(gamma.edges**2).mean():.2f}")
    (10000, 2) 0.25
    """
    if isinstance(dag, DAGBatch) and given is None:
        check_space(space)
        most = None if max_proposals is None else as_count(max_proposals, "max_proposals")
        count, scalar = as_count(n, most=MOST_KEPT), as_eta(eta, as_dtype(dtype))
        return sample_over_batch(seed_of(key), dag, count, scalar, space, most)
    dag = cast(DAG, dag)
    seed, balls, n, concentration, known = _checked(key, dag, n, eta, space, dtype, given)
    if max_proposals is None:
        max_proposals = max(_EDGE_BUDGET // max(len(dag.edges), 1), PROPOSALS_EACH * n)
    limit = as_count(max_proposals, "max_proposals")
    bounded = _has_bounded_weights(dag, balls, concentration, known)
    if balls.given:
        balls = balls_for_draws(given_first(dag, balls.given), space, balls.given)
    check_room(dag, balls, known)
    if not balls.weighted:
        gamma, log_weights = _proposals(dag, balls, n, seed, concentration, known)
        if balls.given:
            return gamma._replace(edges=jnp.where(log_weights[:, None] == 0, gamma.edges, jnp.nan))
        return gamma
    lanes, most = _lanes(balls, known.dtype, lanes_for(n)), known.dtype.type(limit)
    found = run_loop(_accepted, (balls, n), lanes, seed, concentration, known, most)
    check_finished(found, limit, "raise max_proposals, or use sample_weighted, which rejects none")
    return with_unit_diagonal(
        dag, found.draws if bounded is True else jnp.where(bounded, found.draws, jnp.nan)
    )


def sample_weighted(
    key: Array,
    dag: DAG,
    n: int,
    eta: ArrayLike = 1.0,
    space: Space = "covariance",
    *,
    dtype: DTypeLike | None = None,
    given: Given | None = None,
) -> tuple[Entries, Array]:
    """Independent feasible draws, and log weights that give them the law of `sample`.

    Nothing is rejected, so this works under `jit`, `vmap` and `grad`. Without `given`, a weight is
    the probability that `sample` would accept the draw. `jax.nn.softmax` normalises them.

    Args:
        key: one JAX key, such as `jax.random.key(0)`.
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        n: the number of draws.
        eta: one positive number; at 1 the law is uniform, and more favours weak correlations.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        dtype: float32 or float64; by default, the wider that JAX allows.
        given: correlations to hold, as a mapping from an edge `(a, b)`, in either direction, to its
            value. It needs covariance space.

    Returns:
        `Entries` with a unit diagonal `(n, p)` and edges `(n, E)`, and the log weights `(n,)`.
        A log weight is −inf where the given entries are left no room.

    >>> diamond = jc.DAG([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
    >>> gamma, log_weights = jc.sample_weighted(jax.random.key(0), diamond, 10_000)
    >>> print(gamma.edges.shape, f"{jnp.exp(log_weights).mean():.2f}")
    (10000, 4) 0.94
    """
    seed, balls, n, concentration, known = _checked(key, dag, n, eta, space, dtype, given)
    gamma, log_weights = _proposals(dag, balls, n, seed, concentration, known)
    if balls.given and not is_traced(log_weights) and (log_weights == -jnp.inf).all():
        try:
            check_room(dag, balls, known)
        except NoRoom as refusal:
            warn(f"every weight is zero: {refusal}")
    return gamma, log_weights


def _checked(
    key: Any, dag: DAG, n: Any, eta: Any, space: Space, dtype: Any, given: Given | None
) -> tuple[Words, Balls, int, Array, Array]:
    check_dag(dag)
    check_space(space)
    count, concentration = as_count(n, most=MOST_KEPT), as_eta(eta, as_dtype(dtype))
    held, values = check_given(dag, given, space)
    known = stacked(values, concentration.dtype, scalars=True)
    return seed_of(key), balls_for_draws(dag, space, held), count, concentration, known


def _has_bounded_weights(dag: DAG, balls: Balls, eta: Any, given: Any) -> Any:
    """Whether the weights have a bound, which rejection needs.

    Each radius that varies must have a power of at least 0, unless the entries given at its node
    are all zero, which keeps it at 1.
    """
    place, bounded = {edge: n for n, edge in enumerate(balls.given)}, True
    for node, power, fixed in zip(
        balls.with_radius, balls.radius_powers, balls.fixed_radii, strict=True
    ):
        if not fixed and power < 2:
            own = np.array([place[edge] for edge in balls.edges(node)[: len(balls.held[node])]])
            bounded &= has_bounded_weight(dag.nodes[node], power, eta, given[own])
    return bounded


def _judged(
    balls: Balls, eta: Array, given: Array, keep_all: bool, keys: Words
) -> tuple[Array, Array, Array]:
    sinh, thresholds = propose(balls, keys, eta)
    point = evaluate(balls, sinh, given, eta)
    accepted = point.has_room if keep_all else thresholds < point.log_weight
    return inside(balls, sinh, given, point.edges, accepted), point.log_weight, accepted


def _lanes(balls: Balls, dtype: np.dtype, most: int) -> list[int]:
    return [min(most, proposals_at_once(balls, dtype, name)) for name in PLATFORMS]


def _proposals(
    dag: DAG, balls: Balls, n: int, seed: Words, eta: Array, given: Array
) -> tuple[Entries, Array]:
    """The first n proposals of the stream, and their log weights."""
    edges, log_weights = run_loop(_all, (balls, n), _lanes(balls, eta.dtype, n), seed, eta, given)
    return with_unit_diagonal(dag, edges), log_weights


def _all(balls: Balls, n: int, lanes: int, seed: Words, eta: Array, given: Array) -> Loop:
    empty = [jnp.zeros((n, len(balls.owner)), eta.dtype), jnp.zeros(n, eta.dtype)]
    return in_chunks(partial(_judged, balls, eta, given, True), seed, lanes, empty)


def _accepted(
    balls: Balls, n: int, lanes: int, seed: Words, eta: Array, given: Array, limit: Array
) -> Loop:
    judge = partial(_judged, balls, without_derivatives(eta), without_derivatives(given), False)
    like = jax.ShapeDtypeStruct((n, len(balls.owner)), eta.dtype)
    return first_accepted(judge, seed, lanes, like, limit)
