"""The volume of the feasible set, by importance sampling."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Refusal,
    Space,
    as_count,
    as_dtype,
    check_dag,
    check_space,
    exportable,
    is_traced,
    warn,
)
from jaxcomplete.sampling.balls import Balls, balls_for_draws
from jaxcomplete.sampling.given import Given, check_given, stacked
from jaxcomplete.sampling.long_loops import Loop, run_loop
from jaxcomplete.sampling.proposals import (
    check_room,
    evaluate,
    log_envelope,
    proposals_at_once,
    propose,
)
from jaxcomplete.sampling.stream import PLATFORMS, Words, advanced, keys_from, seed_of, words

#: Below this effective size, the weights that matter most have usually not been seen yet.
_LEAST_ESS = 100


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
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        n: the number of draws.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        dtype: float32 or float64; by default, the wider that JAX allows.
        given: correlations to hold, as a mapping from an edge `(a, b)`, in either direction, to its
            value. The volume is then that of the other edges.
            It needs covariance space.

    Returns:
        A `Volume`, with the numbers `log_volume`, `stderr` and `ess`.

    >>> disc = jc.volume(jax.random.key(0), jc.DAG([("a", "c"), ("b", "c")]), 1000)
    >>> print(f"{jnp.exp(disc.log_volume):.4f}", disc.stderr)
    3.1416 0.0
    """
    check_dag(dag)
    check_space(space)
    seed, dtype = seed_of(key), as_dtype(dtype)
    held, values = check_given(dag, given, space)
    balls, known = balls_for_draws(dag, space, held), stacked(values, dtype, scalars=True)
    sizes = [proposals_at_once(balls, dtype, platform) for platform in PLATFORMS]
    n = as_count(n, most=min(sizes) * (2**31 - 1))
    check_room(dag, balls, known)
    if not balls.weighted:
        return Volume(log_envelope(balls, known, dtype.type(1)), *jnp.array([0.0, float(n)], dtype))
    cuts = {lanes: np.array([-(-n // lanes), (n - 1) % lanes + 1], np.int32) for lanes in sizes}
    result: Volume = run_loop(_estimate, (balls,), sizes, seed, known, dtype.type(n), cuts)
    if is_traced(result) or result.ess >= _LEAST_ESS:
        return result
    size = f"the effective sample size is {result.ess:.1f} of {n:,}, below {_LEAST_ESS}"
    if np.isnan(result.log_volume):
        raise Refusal(f"the weights are too uneven to trust: {size}", "raise n")
    warn(f"the draws are too few to trust stderr: {size}; raise n")
    return result


class _WeightSums(NamedTuple):
    position: Words
    #: The largest log weight so far, which is the unit of the sums.
    peak: Array
    #: For each lane: the mean of its weights, and the sum of their squared deviations.
    mean: Array
    squares: Array


def _estimate(balls: Balls, lanes: int, seed: Words, given: Array, n: Array, cuts: Any) -> Loop:
    """Each lane keeps its own moments, so that float32 stays accurate over long runs.

    By the number of lanes, `cuts` has the number of chunks and the draws in the last.
    """
    dtype, (chunks, in_last) = n.dtype, cuts[lanes]

    def counts_after(number: Array) -> Array:
        idle = (number == chunks - 1) & (jnp.arange(lanes, dtype=jnp.int32) >= in_last)
        return jnp.where(idle, number, number + 1)

    def add_chunk(number: Array, sums: _WeightSums) -> _WeightSums:
        sinh, _ = propose(balls, keys_from(seed, sums.position, lanes), jnp.ones((), dtype))
        log_weights, counts = evaluate(balls, sinh, given).log_weight, counts_after(number)
        active = counts > number
        peak = jnp.maximum(sums.peak, jnp.where(active, log_weights, -jnp.inf).max())
        weights, rescale = jnp.exp(jnp.minimum(log_weights - peak, 0)), jnp.exp(sums.peak - peak)
        deviations = jnp.where(active, weights - sums.mean * rescale, 0)
        mean = sums.mean * rescale + deviations / (number + 1).astype(dtype)
        squares = sums.squares * rescale**2 + deviations * (weights - mean)
        return _WeightSums(advanced(sums.position, lanes), peak, mean, squares)

    def finish(sums: _WeightSums) -> Volume:
        shares = counts_after(chunks - 1).astype(dtype) / n
        mean = (shares * sums.mean).sum()
        dispersion = (sums.squares / n + shares * (sums.mean - mean) ** 2).sum() / mean**2
        dispersion = jnp.where(mean > 0, dispersion, jnp.inf)
        log_volume = log_envelope(balls, given, jnp.ones((), dtype)) + sums.peak + jnp.log(mean)
        ess, stderr = (
            n / (1 + dispersion),
            jnp.where(n > 1, jnp.sqrt(dispersion / (n - 1)), jnp.inf),
        )
        return Volume(
            jnp.where(ess < jnp.minimum(_LEAST_ESS, n / 5), jnp.nan, log_volume), stderr, ess
        )

    zeros = jnp.zeros(lanes, dtype)
    start = _WeightSums(words(0), jnp.array(jnp.finfo(dtype).min), zeros, zeros)
    return Loop(start, add_chunk, chunks, finish)
