"""Draws from the feasible set, with density proportional to det^(η-1)."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxcomplete.compiler import bounded_jit
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Refusal,
    Space,
    as_count,
    as_dtype,
    as_eta,
    check_dag,
    check_space,
)
from jaxcomplete.sampling.balls import Balls, balls_of
from jaxcomplete.sampling.coordinates import with_unit_diagonal
from jaxcomplete.sampling.proposals import evaluate, keep_feasible, proposals_at_once, propose
from jaxcomplete.sampling.stream import (
    PLATFORMS,
    Words,
    advanced,
    keys_at,
    keys_from,
    seed_of,
    words,
)

#: By default `sample` may propose this many edges, which takes a CPU core a few minutes...
_EDGE_BUDGET = 5 * 10**9
#: ...and, however large n is, this many matrices for each draw.
_PROPOSALS_EACH = 100
#: Until this many proposals are weighed, their mean weight may be too low by this factor.
_PILOT, _PILOT_DOUBT = 2048, 10**9
_MOST_KEPT = 2**31 - 1


class RareAcceptance(Refusal):
    """Exact draws would need more proposals than the limit allows."""


def sample(
    key: Array,
    dag: DAG,
    n: int,
    eta: float = 1.0,
    space: Space = "covariance",
    *,
    dtype: DTypeLike | None = None,
    max_proposals: int | None = None,
) -> Entries:
    """Exact, independent draws of feasible correlations, with density ∝ det^(eta - 1).

    On a complete DAG the law is LKJ(eta). Where proposals must be rejected, this needs the host.

    Args:
        key: one JAX key, such as `jax.random.key(0)`.
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        n: the number of draws.
        eta: one positive number; at 1 the law is uniform, and more favours weak correlations.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        dtype: float32 or float64; by default, the wider that JAX allows.
        max_proposals: as soon as it expects to need more, it raises `ValueError`. The default
            allows a few minutes of one CPU core.

    Returns:
        `Entries` with a unit diagonal `(n, p)` and edges `(n, E)`.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> gamma = jc.sample(jax.random.key(0), collider, 10_000)
    >>> print(gamma.edges.shape, f"{(gamma.edges**2).mean():.2f}")
    (10000, 2) 0.25
    """
    seed, balls, n, concentration = _checked(key, dag, n, eta, space, dtype)
    if max_proposals is None:
        max_proposals = max(_EDGE_BUDGET // max(len(dag.edges), 1), _PROPOSALS_EACH * n)
    limit = as_count(max_proposals, "max_proposals")
    positions = _accepted(balls, seed, concentration, n, limit) if balls.weighted else None
    return _draws(dag, space, n, seed, concentration, positions)[0]


def sample_weighted(
    key: Array,
    dag: DAG,
    n: int,
    eta: ArrayLike = 1.0,
    space: Space = "covariance",
    *,
    dtype: DTypeLike | None = None,
) -> tuple[Entries, Array]:
    """Independent feasible draws, and log weights that give them the law of `sample`.

    Nothing is rejected, so this works under `jit`, `vmap` and `grad`. A weight is the probability
    that `sample` would accept the draw; `jax.nn.softmax(log_weights)` normalises them.

    Args:
        key: one JAX key, such as `jax.random.key(0)`.
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        n: the number of draws.
        eta: one positive number; at 1 the law is uniform, and more favours weak correlations.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        dtype: float32 or float64; by default, the wider that JAX allows.

    Returns:
        `Entries` with a unit diagonal `(n, p)` and edges `(n, E)`, and the log weights `(n,)`.

    >>> diamond = jc.DAG([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
    >>> gamma, log_weights = jc.sample_weighted(jax.random.key(0), diamond, 10_000)
    >>> print(gamma.edges.shape, f"{jnp.exp(log_weights).mean():.2f}")
    (10000, 4) 0.94
    """
    seed, _, n, concentration = _checked(key, dag, n, eta, space, dtype)
    return _draws(dag, space, n, seed, concentration, None)


def _checked(
    key: Any, dag: DAG, n: Any, eta: Any, space: Space, dtype: Any
) -> tuple[Words, Balls, int, Array]:
    check_dag(dag)
    check_space(space)
    count, concentration = as_count(n, most=_MOST_KEPT), as_eta(eta, as_dtype(dtype))
    return seed_of(key), balls_of(dag, space), count, concentration


@bounded_jit("space", "n")
def _draws(
    dag: DAG, space: Space, n: int, seed: Words, eta: Array, positions: Words | None
) -> tuple[Entries, Array]:
    """The proposals at these positions in the stream, or else its first n."""
    balls = balls_of(dag, space)
    if positions is None:
        positions = advanced(words(0), jnp.arange(n, dtype=jnp.uint32))
    on_cpu, elsewhere = (min(n, proposals_at_once(balls, eta.dtype, name)) for name in PLATFORMS)
    draw = partial(_in_chunks, balls, seed, eta, positions)
    if on_cpu == elsewhere:
        edges, log_weights = draw(on_cpu)
    else:
        edges, log_weights = lax.platform_dependent(
            cpu=partial(draw, on_cpu), default=partial(draw, elsewhere)
        )
    return with_unit_diagonal(dag, edges), log_weights


def _in_chunks(balls: Balls, seed: Words, eta: Array, positions: Words, lanes: int) -> Any:
    n = len(positions.low)

    def add_chunk(number: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        first = jnp.minimum(number * lanes, n - lanes)
        chosen = Words(*(lax.dynamic_slice_in_dim(half, first, lanes) for half in positions))
        sinh, _ = propose(balls, keys_at(seed, chosen), eta)
        edges, log_weights = evaluate(balls, sinh)
        return tuple(
            lax.dynamic_update_slice_in_dim(result, chunk, first, 0)
            for result, chunk in zip(
                results, (keep_feasible(balls, sinh, edges), log_weights), strict=True
            )
        )

    empty = jnp.zeros((n, len(balls.owner)), eta.dtype), jnp.zeros(n, eta.dtype)
    return lax.fori_loop(0, -(-n // lanes), add_chunk, empty)


def _accepted(balls: Balls, seed: Words, eta: Array, n: int, limit: int) -> Words:
    """The positions of the first n proposals that are accepted."""
    found: list[np.ndarray] = []
    # The host drives this loop, on the device that holds the key.
    placed = isinstance(seed.low, Array) and not isinstance(seed.low, jax.core.Tracer)
    platform = next(iter(seed.low.devices())).platform if placed else "cpu"
    lanes = proposals_at_once(balls, eta.dtype, platform)
    proposed, missing, log_total = 0, n, -math.inf
    while missing:
        accepted, log_sum = _judge(balls, lanes, seed, words(proposed), eta)
        if isinstance(accepted, jax.core.Tracer):
            raise TypeError(
                "on this DAG sample rejects proposals, which needs the host; under jit, vmap or "
                "grad, use sample_weighted"
            )
        found.append(proposed + np.flatnonzero(accepted)[:missing])
        proposed, missing = proposed + accepted.size, missing - len(found[-1])
        log_total = np.logaddexp(log_total, float(log_sum))
        # The mean weight is the acceptance rate, and is known long before any draw is accepted.
        log_rate = log_total - math.log(proposed)
        allowed = max(limit - proposed, 1) * (_PILOT_DOUBT if proposed < min(_PILOT, limit) else 1)
        if missing and math.log(missing) - log_rate > math.log(allowed):
            raise RareAcceptance(
                f"acceptance is too low to finish: about {_scientific(log_rate)} of the proposals "
                f"are accepted, so {n:,} exact draws need about "
                f"{_scientific(math.log(n) - log_rate)} of them, and the limit is {limit:,}",
                "raise max_proposals, or use sample_weighted, which rejects none",
            )
    return words(np.concatenate(found))


@bounded_jit("lanes")
def _judge(balls: Balls, lanes: int, seed: Words, start: Words, eta: Array) -> tuple[Array, Array]:
    """Which of the next proposals are accepted, and the log of the sum of their weights."""
    sinh, thresholds = propose(balls, keys_from(seed, start, lanes), eta)
    log_weights = evaluate(balls, sinh)[1]
    return thresholds < log_weights, jax.nn.logsumexp(log_weights)


def _scientific(log_value: float) -> str:
    """A number given by its log, which may be beyond the range of a float."""
    if abs(log_value) < 700:
        return f"{math.exp(log_value):.2g}"
    return f"1e{round(log_value / math.log(10)):+}"
