"""A stress test of one matrix: how noise on its correlations breaks it, and moves the rest."""

import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcomplete.completion import complete_in_space
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space, per_edge, warn
from jaxcomplete.montecarlo.rare_failures import FailureProbability, failure_probability
from jaxcomplete.montecarlo.runner import monte_carlo

_LEVELS = (0.05, 0.5, 0.95)
#: The draws behind the quantiles of the filled entries, and the most values that they may hold.
_KEPT_DRAWS, _LEAST_KEPT, _KEPT_VALUES = 20_000, 500, 5 * 10**7
MOST_STRESSED_PAIRS = _KEPT_VALUES // _LEAST_KEPT
#: A mean shift within this many of its standard errors may be an artefact of the weights.
_CLEAR_SHIFT = 20
Pairs = Sequence[tuple[Hashable, Hashable]]


class Stress(NamedTuple):
    failure: FailureProbability
    #: Positions in `edges`, by the size of their mean shift in a failure, the largest first.
    drivers: np.ndarray
    #: `(pairs, 3)`: the 5%, 50% and 95% points of each pair, over the draws that complete.
    points: np.ndarray
    fails_without_noise: bool

    @property
    def shifts(self) -> np.ndarray:
        return self.failure.drivers[self.drivers]

    @property
    def has_clear_driver(self) -> bool:
        return bool(np.abs(self.shifts).max(initial=0) * self.failure.ess**0.5 > _CLEAR_SHIFT)


def stress_test(
    seed: int, dag: DAG, entries: Entries, space: Space, noise: float, n: int, pairs: Pairs
) -> Stress:
    """`noise` is a standard deviation on the scale of correlations."""
    key, scale = jax.random.key(seed), noise * per_edge(dag, np.sqrt(np.abs(entries.diagonal)))
    found = failure_probability(key, dag, entries, scale, n, space)
    points = _points(jax.random.fold_in(key, 1), dag, entries, space, scale, n, pairs)
    fails = not complete_in_space(dag, entries, space).feasible
    return Stress(found, np.argsort(-np.abs(found.drivers), kind="stable"), points, fails)


def _points(
    key: Array, dag: DAG, entries: Entries, space: Space, scale: np.ndarray, n: int, pairs: Pairs
) -> np.ndarray:
    if not pairs:
        return np.empty((0, len(_LEVELS)))
    rows, columns = np.array([[dag.index[name] for name in pair] for pair in pairs]).T
    (diagonal, edges), count = entries, min(n, _KEPT_DRAWS, _KEPT_VALUES // len(pairs))

    def draw(key: Array) -> Entries:
        return Entries(diagonal, edges + scale * jax.random.normal(key, edges.shape))

    # The warnings are about the statistic's mean, which is not used.
    with warnings.catch_warnings(action="ignore"):
        kept = monte_carlo(
            key, dag, count, draw, lambda each: each.matrix()[rows, columns], space, keep=count
        ).kept
    if len(kept) < _LEAST_KEPT // 5:
        warn(f"the filled entries' points rest on {len(kept)} of {count:,} draws that complete")
    return np.quantile(kept, _LEVELS, axis=0).T if len(kept) else np.full((len(pairs), 3), np.nan)
