"""The probability that noise on the edges makes a matrix fail, by importance sampling.

A common failure is simply counted. For a rare one, the noise is drawn from a mixture over the ways
to fail, whose shares pilot runs set. The estimate then comes from fresh draws, and is unbiased.
Where no way is found, or the mixture does worse than a count or contradicts one, it counts too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy.special import pdtr, pdtrc, softmax

from jaxcomplete.completion import complete_covariance
from jaxcomplete.explore import check_sizes
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Gamma,
    Numbers,
    Refusal,
    Space,
    all_finite,
    as_count,
    as_entries,
    batch_of,
    check_dag,
    graph_jit,
    near_unit,
    per_edge,
    short_repr,
    warn,
)
from jaxcomplete.montecarlo.failure_modes import Mixture, NoisyMatrix, failure_modes, joined
from jaxcomplete.montecarlo.hosts import NOT_TRACEABLE
from jaxcomplete.numerics import matmul
from jaxcomplete.runtime import fingerprint, is_traced, trace
from jaxcomplete.sampling import Words, draws_at_once, seed_of, words

_PILOT_DRAWS, _PILOTS = 1 << 14, 2
#: From this probability on, counting is as precise as a mixture.
_COMMON = 0.03
#: Below this effective size, the weights that matter most have usually not been seen yet.
_LEAST_ESS = 200
#: A mode is dropped if in every pilot it has less than this share of the failures.
_NEEDED = 1e-9
#: With so many draws, a far smaller effective size shows that a way to fail was missed.
_MANY_DRAWS = 10**5
#: An estimate is dropped if it gives the pilot's count less than this chance.
_CONTRADICTED = 1e-4
#: Noise of fewer units in the last place of its edge gets a warning.
_LEAST_NOISE_ULPS = 2000


class FailureProbability(NamedTuple):
    """What `failure_probability` estimated, as Python numbers and a NumPy array.

    Attributes:
        probability: that the matrix has no completion.
        stderr: its standard error. If no draw failed, the upper end of a 95% interval.
        ess: the effective number of failures, (Σw)² / Σw². Below 200, trust none of the others.
        drivers: `(E,)`: the mean of each edge's noise over the failures, in standard deviations.
    """

    probability: float
    stderr: float
    ess: float
    drivers: np.ndarray

    def __repr__(self) -> str:
        return short_repr(self, self._fields)


class _FailureSums(NamedTuple):
    """Over the failures, with weights in units of exp(peak)."""

    peak: Any
    weights: Any
    squares: Any
    #: The weighted sums of the noise, and of each component's share of the draw's density.
    noise: Any
    parts: Any
    #: The number of draws whose edges were NaN.
    undefined: Any

    def merged(self, other: _FailureSums) -> _FailureSums:
        peak, powers = max(self.peak, other.peak), (1, 2, 1, 1, 0)
        a, b = math.exp(self.peak - peak), math.exp(other.peak - peak)
        triples = zip(self[1:], other[1:], powers, strict=True)
        return _FailureSums(peak, *(a**power * x + b**power * y for x, y, power in triples))

    def estimate(self, n: int) -> tuple[float, float, float]:
        """From n draws: the probability, its standard error and the effective size."""
        if not self.weights:
            return 0.0, -math.expm1(math.log(0.025) / n), 0.0
        mean, ess = math.exp(self.peak) * float(self.weights) / n, self.weights**2 / self.squares
        # If every draw fails, the share that do not is still known only to about 1 / n.
        return mean, mean * math.sqrt(max(1 / ess - 1 / n, n**-2)), float(ess)


def failure_probability(
    key: Array,
    dag: DAG,
    gamma: Gamma,
    scale: Numbers,
    n: int | float = 1e6,
    space: Space = "covariance",
    *,
    perturb: Callable[[Array, Array], Array] | None = None,
) -> FailureProbability:
    """The chance that normal noise on the edges leaves no completion, however small it is.

    It finds the ways to fail and draws the noise toward them. It runs from the host. If it finds
    no failure, `probability` is 0 and `stderr` is the upper bound that the draws support.

    Args:
        key: one JAX key, such as `jax.random.key(0)`.
        dag: the `DAG` of the known entries, with p nodes and E edges.
        gamma: one partial matrix, as `Entries` or of shape `(p, p)`.
        scale: the standard deviation of each edge's independent noise, in the entries' own units.
            It broadcasts to `(E,)`, and may hold zeros.
        n: the number of draws, besides those of a few short pilot runs.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        perturb: a JAX function `(edges, noise) -> edges` of one matrix, in place of their sum.
            `noise` is `scale` times a standard normal `(E,)`, and `drivers` describes that.

    Returns:
        A `FailureProbability`, with the numbers `probability`, `stderr` and `ess`, and `drivers`
        `(E,)`.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> gamma = jc.Entries(jnp.ones(3), jnp.array([0.3, 0.4]))
    >>> found = jc.failure_probability(jax.random.key(0), collider, gamma, 0.08, n=1e5)
    >>> print(f"{found.probability:.1e}", found.drivers.round(1))
    2.9e-10 [3.8 5.1]
    """
    check_dag(dag, space)
    n, noise = as_count(n), _noisy_matrix(dag, gamma, scale, seed_of(key), space, perturb)
    moves, run = np.asarray(noise.scale) > 0, partial(_run, dag, noise)
    if not moves.any():
        fails = noise.fails(dag, noise.scale[None])[0]
        return FailureProbability(float(fails), 0.0, float(n), np.zeros(len(moves)))

    plain = Mixture(np.zeros((1, len(moves))), np.ones((1, len(moves))), np.zeros(1))
    pilot = run(plain, 1, _PILOT_DRAWS)
    seen = int(pilot.weights)
    modes = failure_modes(dag, noise) if seen < _COMMON * _PILOT_DRAWS else []
    sums = run(_tuned(joined([*modes, plain]), run), 0, n) if modes else pilot
    if not modes or _is_worse_than_counting(sums, n, seen):
        sums = run(plain, 0, n)
        if seen and not sums.weights:
            sums, n = sums.merged(pilot), n + _PILOT_DRAWS
    elif n >= _MANY_DRAWS and 0 < sums.estimate(n)[2] < _LEAST_ESS / 4:
        raise Refusal(f"the failures among {n:,} draws have too uneven weights", "raise n")
    probability, stderr, ess = sums.estimate(n)
    if sums.undefined:
        warn(f"perturb gave NaN in {sums.undefined:,.0f} of {n:,} draws, which count as failures")
    if not ess:
        warn(f"no failure was found in {n:,} draws, so the probability is below {stderr:.2g}")
    elif ess < _LEAST_ESS:
        warn(
            f"the failures are worth only {ess:.1f} independent draws, below {_LEAST_ESS}, so the "
            "probability may be off by far more than stderr; raise n"
        )
    drivers = sums.noise / sums.weights if sums.weights else np.nan
    return FailureProbability(min(probability, 1.0), stderr, ess, np.where(moves, drivers, 0))


def _is_worse_than_counting(sums: _FailureSums, n: int, seen: int) -> bool:
    """Whether a mixture's estimate is less precise than a count, or at odds with the pilot's."""
    probability, stderr, ess = sums.estimate(n)
    low, high = (max(probability + side * stderr, 0) * _PILOT_DRAWS for side in (-3, 3))
    chance = min(pdtr(seen, low), pdtrc(seen - 1, high) if seen else 1)
    return bool(ess <= n * probability or chance < _CONTRADICTED)


def _noisy_matrix(
    dag: DAG, gamma: Gamma, scale: Numbers, seed: Words, space: Space, perturb: Any
) -> NoisyMatrix:
    if is_traced((seed, gamma, scale)):
        raise TypeError(f"failure_probability {NOT_TRACEABLE}")
    entries = as_entries(dag, gamma)
    edges = entries.edges
    scale = check_sizes(dag, scale, "scale", edges.dtype, True)
    if batch := batch_of(entries) or scale.shape[:-1]:
        raise ValueError(f"failure_probability takes one matrix and scale, got a batch {batch}")
    if not all_finite(entries, ()):
        raise ValueError(complete_covariance(dag, gamma).explain())
    scaled, units = near_unit(dag, entries)
    noise = NoisyMatrix(scaled.diagonal, edges, per_edge(dag, units), scale, seed, space)
    if perturb is None:
        rounding = _LEAST_NOISE_ULPS * np.spacing(np.abs(edges))
        for edge in np.flatnonzero((np.asarray(scale) > 0) & (np.asarray(scale) < rounding))[:1]:
            warn(
                f"the noise on the edge {dag.edges[edge]!r} is near the rounding of {edges.dtype}, "
                "which the standard error leaves out"
            )
        return noise
    if not callable(perturb):
        raise TypeError(f"perturb must be a function (edges, noise), got {type(perturb).__name__}")
    if is_traced(found := perturb(edges, jnp.zeros_like(edges))):
        raise TypeError(f"failure_probability {NOT_TRACEABLE}")
    if (shape := np.shape(found)) != edges.shape:
        raise ValueError(f"perturb must give the edges, of shape {edges.shape}; got {shape}")
    if np.isnan(found).any():
        raise ValueError(f"without noise, perturb gives NaN for edge {np.isnan(found).argmax()}")
    traced = trace(lambda *both: jax.jvp(perturb, both, both), edges, edges)[0]
    return replace(noise, perturb=perturb, fingerprint=fingerprint(traced))


def _tuned(modes: Mixture, run: Callable[..., _FailureSums]) -> Mixture:
    """The modes that pilot runs find to be needed, with the shares that those runs suggest.

    The last mode is the noise's own law. It is always kept, as it puts a bound on every weight.
    """
    count = len(modes.means)
    # No mode is starved, since a pilot may have missed the failures that only it covers.
    shares = floor = (np.append(softmax(modes.log_shares[:-1]), 0) + 1 / count) / 2
    needed, draws = np.arange(count) == count - 1, max(_PILOT_DRAWS, 32 * count)
    for pilot in range(_PILOTS):
        parts = run(modes._replace(log_shares=np.log(shares)), 2 + pilot, draws).parts[:count]
        if parts.any():
            shares = 0.7 * parts / parts.sum() + 0.3 * floor
        needed |= parts >= _NEEDED * parts.sum()
    return modes._replace(log_shares=np.log(shares / shares[needed].sum())).only(needed)


def _run(dag: DAG, noise: NoisyMatrix, mixture: Mixture, stage: int, n: int) -> _FailureSums:
    """Sum the failures among n draws. Each `stage` has its own stretch of the random stream."""
    # Pad the mixture to a power of two, so that few sizes are ever compiled.
    count, dtype = len(mixture.means), noise.scale.dtype
    size = 1 if count == 1 else max(1 << (count - 1).bit_length(), 16)
    mixture = mixture.only(np.minimum(np.arange(size), count - 1))
    mixture.log_shares[count:] = -np.inf
    mixture = Mixture(*(jnp.asarray(each, dtype) for each in mixture))
    lanes = draws_at_once(len(dag.edges) + size, dtype, jax.default_backend())

    def of_chunk(first: int) -> _FailureSums:
        start, used = words((stage << 60) + first), np.int32(min(n - first, lanes))
        sums = _weigh(dag, lanes, noise, mixture, start, used)
        return _FailureSums(*(np.asarray(each, float) for each in sums))

    return reduce(_FailureSums.merged, map(of_chunk, range(0, n, lanes)))


@graph_jit("lanes")
def _weigh(dag: DAG, lanes: int, noise: NoisyMatrix, mixture: Any, start: Words, count: Any) -> Any:
    """The `_FailureSums` of the first `count` lanes."""
    (means, variances, log_shares), dtype = mixture, noise.scale.dtype
    numbers = noise.normals(start, lanes, len(dag.edges) + 1)
    ends = jnp.cumsum(jnp.exp(log_shares))
    chosen = jnp.searchsorted(ends / ends[-1], ndtr(numbers[:, 0]), method="compare_all")
    points = means[chosen] + jnp.sqrt(variances)[chosen] * numbers[:, 1:]

    # Each component's density over that of the noise, times its share.
    offsets = log_shares - (jnp.log(variances) + means**2 / variances).sum(1) / 2
    logs = matmul(points**2, ((1 - 1 / variances) / 2).T) + matmul(points, (means / variances).T)
    logs += offsets[None]
    log_weights = -jax.nn.logsumexp(logs, 1)
    counted = noise.fails(dag, points) & (jnp.arange(lanes, dtype=jnp.int32) < count)
    peak = log_weights.max(where=counted, initial=jnp.finfo(dtype).min / 2)
    weights = jnp.where(counted, jnp.exp(log_weights - peak), 0)
    parts = matmul(weights, jnp.exp(logs + log_weights[:, None]))
    undefined = (counted & jnp.isnan(noise.edges_at(points)).any(1)).sum()
    sums = weights.sum(), (weights**2).sum(), matmul(weights, points)
    return _FailureSums(peak, *sums, parts, undefined)
