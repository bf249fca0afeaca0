"""Finds the ways in which noise can make a matrix fail, as normal laws to draw the noise from.

For each pivot, chains iterate Hasofer and Lind's step: take the direction in which the pivot falls,
and go from the origin along it to the first failure. Noise is added before each step. Where the
boundary is flat, the step removes it again. Where it curves round the origin, as on a sphere, the
chains spread out about as the failures do. Starts in opposite pairs find the other sides.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtrc, log_ndtr

from jaxcomplete.explore import falling, unit_slopes
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Space, graph_jit
from jaxcomplete.montecarlo.noise import Noise, fails_at, normals, pivots_at
from jaxcomplete.sampling import Words, advanced, keys_from, words

#: In standard deviations. A failure further out has a probability below the least float.
HORIZON = 40.0
_NEAREST, _BISECTIONS = 0.02, 12
#: Chains for each pivot and their steps: to screen the pivots, and then for those that matter.
_SCREEN_CHAINS, _SCREEN_STEPS = 8, 6
_LEAST_CHAINS, _STEPS = 16, 32
_LANES = 1024
#: A way to fail is left out if it seems this much less likely than the likeliest.
_NEGLIGIBLE = math.log(1e-6)
#: Ends of chains that are nearer than this are one way to fail.
_SAME_END, _MOST_ENDS = 1.0, 256


class Modes(NamedTuple):
    """Normal laws with independent coordinates, each at least as wide as the noise."""

    #: `(C, E)` each.
    means: Any
    variances: Any
    #: `(C,)`: the log of a guess at the probability of the failures that each covers.
    log_masses: Any


class _Chains(NamedTuple):
    """`(pivots, chains, E)`: a chain's last point, and its mean and mean square after burn-in."""

    ends: Any
    means: Any
    squares: Any


def failure_modes(dag: DAG, space: Space, noise: Noise, seed: Words) -> Modes | None:
    """The ways to fail that matter; None if no failure lies within the horizon."""
    run = partial(_run_chains, dag, space, noise, seed)
    nodes, distances, sizes = np.arange(len(dag.nodes)), [], []
    for some in np.array_split(nodes, -(-len(nodes) * _SCREEN_CHAINS // _LANES)):
        ends = run(some, _SCREEN_CHAINS, _SCREEN_STEPS).ends
        distances += np.linalg.norm(ends, axis=-1).min(1).tolist()
        sizes += (np.abs(ends) > 1e-3).any(1).sum(1).tolist()
    if min(distances) >= 0.99 * HORIZON:
        return None
    # A pivot fails with at most the chi-squared probability beyond its nearest failure. The short
    # chains may overstate that distance, so shrink it first.
    with np.errstate(divide="ignore"):
        at_most = np.log(chdtrc(np.maximum(sizes, 1), (np.array(distances) / 1.3) ** 2))
    reached = np.array(distances) < 0.99 * HORIZON
    nodes = nodes[reached & (at_most >= log_ndtr(-min(distances)) + _NEGLIGIBLE)]
    count = max(_LANES // len(nodes) // 2 * 2, _LEAST_CHAINS)
    found = [
        _modes_of(_Chains(*each), max(_MOST_ENDS // len(nodes), 4))
        for first in range(0, len(nodes), _LANES // count)
        for each in zip(*run(nodes[first : first + _LANES // count], count, _STEPS), strict=True)
    ]
    modes = Modes(*map(np.concatenate, zip(*found, strict=True)))
    matters = modes.log_masses >= modes.log_masses.max() + _NEGLIGIBLE
    return Modes(*(field[matters] for field in modes))


def _modes_of(chains: _Chains, most_ends: int) -> Modes:
    """One pivot's modes.

    They are a law fitted to its chains, a wide law about the origin that covers all signs, and a
    unit law at each distinct end of a chain.
    """
    distances = np.linalg.norm(chains.ends, axis=1)
    log_masses = log_ndtr(-distances)
    near = _Chains(*(field[log_masses >= log_masses.max() + _NEGLIGIBLE] for field in chains))
    mean, square = near.means.mean(0), near.squares.mean(0)
    variance = 1 + np.maximum(square - mean**2, 0)
    # Chains that spread out suggest more failures than a flat boundary has. The log of that gain is
    # guessed from the spread's entropy, which on a sphere is far more than Breitung's factor.
    gain = (np.log(variance) + 1 - 1 / variance).sum() / 2

    chosen: list[int] = []
    for chain in np.argsort(distances).tolist():
        gaps = np.linalg.norm(chains.ends[chosen] - chains.ends[chain], axis=1)
        if len(chosen) < most_ends and (gaps > _SAME_END).all():
            chosen.append(chain)
    return Modes(
        means=np.vstack([mean, 0 * mean, chains.ends[chosen]]),
        variances=np.vstack([variance, 1 + square, np.ones_like(chains.ends[chosen])]),
        log_masses=np.append(
            [log_masses.max() + gain] * 2, log_masses[chosen] + gain - math.log(len(chosen))
        ),
    )


def _run_chains(
    dag: DAG, space: Space, noise: Noise, seed: Words, nodes: np.ndarray, count: int, steps: int
) -> _Chains:
    lanes = np.resize(np.repeat(nodes, count), _LANES).astype(np.int32)
    start = words((int(nodes[0]) + 1 << 32) + (steps << 24))
    found = _iterate(dag, space, noise, seed, start, lanes, np.int32(steps))
    shape = (len(nodes), count, len(dag.edges))
    return _Chains(
        *(np.asarray(each, float)[: len(nodes) * count].reshape(shape) for each in found)
    )


@graph_jit("space")
def _iterate(
    dag: DAG, space: Space, noise: Noise, seed: Words, start: Words, nodes: Array, steps: Array
) -> _Chains:
    dtype, own = (
        noise.scale.dtype,
        nodes[:, None] == np.arange(len(dag.nodes), dtype=np.int32)[None],
    )
    # Neighbouring lanes start on opposite sides, and every other pair further out.
    lane = np.arange(_LANES)
    reach = (np.where(lane % 2, -1, 1) * np.where(lane // 2 % 2, 3, 1.5)).astype(dtype)[:, None]

    def step(number: Array, chains: _Chains) -> _Chains:
        keys = keys_from(seed, advanced(start, number * _LANES), _LANES)
        jitter = normals(keys, len(dag.edges), dtype)
        points = jnp.where(
            number == 0, reach * jitter[lane // 2], chains.ends + math.sqrt(2) * jitter
        )
        slopes = falling(partial(pivots_at, dag, space, noise), points, lambda _: own)[2]
        directions, falls = unit_slopes(slopes)
        # A pivot that no noise reaches ends at the horizon, in any direction.
        directions = jnp.where(falls, directions, len(dag.edges) ** -0.5)
        distances = jnp.where(falls, _first_failure(dag, space, noise, directions), HORIZON)
        ends = distances * directions
        share = (number >= steps // 4).astype(dtype) / (steps - steps // 4).astype(dtype)
        return _Chains(ends, chains.means + share * ends, chains.squares + share * ends**2)

    zeros = jnp.zeros((_LANES, len(dag.edges)), dtype)
    return lax.fori_loop(np.int32(0), steps, step, _Chains(zeros, zeros, zeros))


def _first_failure(dag: DAG, space: Space, noise: Noise, directions: Array) -> Array:
    """`(lanes, 1)`: the distance to a failure along each direction, by bisection on its log.

    Bisection uses only the verdict, so a pole of a pivot cannot mislead it.
    """

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        fails = fails_at(dag, space, noise, middle * directions)[:, None]
        return jnp.where(fails, bracket[0], middle), jnp.where(fails, middle, bracket[1])

    ones = jnp.ones_like(directions[:, :1])
    return lax.fori_loop(0, _BISECTIONS, halve, (_NEAREST * ones, HORIZON * ones))[1]
