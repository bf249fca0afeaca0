"""A stress test of one matrix: how noise on its correlations breaks it, and moves the rest."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.completion import Completion
from jaxcomplete.explore import nearest_failure
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space, per_edge, warn
from jaxcomplete.montecarlo.rare_failures import FailureProbability, failure_probability
from jaxcomplete.montecarlo.runner import monte_carlo
from jaxcomplete.numerics import device_mesh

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
    #: On the scale of correlations: the distance to the nearest failure, and each edge's change.
    distance: float
    changes: np.ndarray
    #: The position of the node that fails there, or −1.
    node: int

    @property
    def shifts(self) -> np.ndarray:
        return self.failure.drivers[self.drivers]

    @property
    def has_clear_driver(self) -> bool:
        return bool(np.abs(self.shifts).max(initial=0) * self.failure.ess**0.5 > _CLEAR_SHIFT)


def stress_test(
    seed: int,
    dag: DAG,
    entries: Entries,
    space: Space,
    noise: float,
    n: int,
    pairs: Pairs,
    on_fisher_z: bool = False,
) -> Stress:
    """`noise` is a standard deviation on the scale of correlations, or of their Fisher z."""
    key, units = jax.random.key(seed), per_edge(dag, np.sqrt(np.abs(entries.diagonal)))
    scale, units = noise * (units > 0 if on_fisher_z else units), np.where(units > 0, units, 1)
    perturb = partial(_on_fisher_z, units) if on_fisher_z else None
    found = failure_probability(key, dag, entries, scale, n, space, perturb=perturb)

    def draw(key: Array) -> Entries:
        errors = scale * jax.random.normal(key, scale.shape)
        return entries._replace(edges=(perturb or jnp.add)(entries.edges, errors))

    points = _points(jax.random.fold_in(key, 1), dag, draw, space, n, pairs)
    distance, nearest, node = jax.device_get(nearest_failure(dag, entries, units, 2, space))
    drivers, changes = np.argsort(-abs(found.drivers), kind="stable"), nearest.edges - entries.edges
    return Stress(found, drivers, points, not distance, float(distance), changes / units, int(node))


def _on_fisher_z(units: np.ndarray, edges: Array, noise: Array) -> Array:
    """tanh(arctanh(r) + noise), by the rule for a sum, which keeps an r of ±1 where it is."""
    r, shift = edges / units, jnp.tanh(noise)
    return jnp.where(jnp.abs(r) < 1, (r + shift) / (1 + r * shift), r) * units


def _points(
    key: Array, dag: DAG, draw: Callable[[Array], Entries], space: Space, n: int, pairs: Pairs
) -> np.ndarray:
    if not pairs:
        return np.empty((0, len(_LEVELS)))
    rows, columns = np.array([[dag.index[name] for name in pair] for pair in pairs]).T
    count = min(n, _KEPT_DRAWS, _KEPT_VALUES // len(pairs))
    mesh = device_mesh(tuple(jax.local_devices(backend="cpu")[:1]))

    def filled(completion: Completion) -> Array:
        return completion.matrix()[rows, columns]

    # The warnings are about the statistic's mean, which is not used.
    with warnings.catch_warnings(action="ignore"):
        kept = monte_carlo(key, dag, count, draw, filled, space, keep=count, mesh=mesh).kept
    if len(kept) < _LEAST_KEPT // 5:
        warn(f"the filled entries' points rest on {len(kept)} of {count:,} draws that complete")
    return np.quantile(kept, _LEVELS, axis=0).T if len(kept) else np.full((len(pairs), 3), np.nan)
