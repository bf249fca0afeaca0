"""Finds the ways in which noise can make a matrix fail, as normal laws to draw the noise from.

For each pivot, chains iterate Hasofer and Lind's step: take the direction in which the pivot falls,
and go from the origin along it to the first failure. Noise is added before each step. Where the
boundary is flat, the step removes it again. Where it curves round the origin, as on a sphere, the
chains spread out about as the failures do. Starts in opposite pairs find the other sides.

A caller's `perturb` may be flat, stepped or bounded, where gradients show no way. So chains of
simulated annealing search too: they start from very wide noise, and narrow it among the failures.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtrc, log_ndtr

from jaxcomplete.engine import factorize, holds, plan_of
from jaxcomplete.explore import falling, unit_slopes
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space, graph_jit
from jaxcomplete.sampling import Words, advanced, keys_from, uniform, words

#: From the edges and their noise, both `(E,)`, the perturbed edges.
Perturb = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Perturbation:
    """A caller's function. Those with equal keys share compiled code."""

    function: Perturb = field(compare=False)
    key: Hashable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Noise:
    """A point z is the noise in standard deviations."""

    #: At unit variances, or nearly; and each edge's unit.
    entries: Entries
    units: Array
    #: In those units, unless there is a perturbation, which sees the caller's.
    scale: Array
    perturbation: Perturbation | None = field(default=None, metadata={"static": True})


def edges_at(noise: Noise, points: Array) -> Array:
    if noise.perturbation is None:
        return noise.entries.edges[None] + noise.scale[None] * points
    perturb = partial(noise.perturbation.function, noise.entries.edges * noise.units)
    return jax.vmap(perturb)(noise.scale[None] * points).astype(points.dtype) / noise.units[None]


def pivots_at(dag: DAG, space: Space, noise: Noise, points: Array) -> Array:
    """`(lanes, p)`, from points `(lanes, E)`."""
    edges = edges_at(noise, points)
    return factorize(plan_of(dag), space, noise.entries.diagonal, edges)[0]


def fails_at(dag: DAG, space: Space, noise: Noise, points: Array) -> Array:
    return ~holds(pivots_at(dag, space, noise, points)).all(-1)


def normals(keys: Words, size: int, dtype: np.dtype) -> Array:
    return math.sqrt(2) * lax.erf_inv(uniform(keys, size, dtype))


#: In standard deviations. A failure further out has a probability below the least float.
_HORIZON = 40.0
_NEAREST, _BISECTIONS = 0.02, 12
#: Chains for each pivot and their steps: to screen the pivots, and then for those that matter.
_SCREEN_CHAINS, _SCREEN_STEPS = 8, 6
_LEAST_CHAINS, _STEPS = 16, 32
_LANES = 1024
#: A way to fail is left out if it seems this much less likely than the likeliest.
_NEGLIGIBLE = math.log(1e-6)
#: Ends of chains that are nearer than this are one way to fail.
_SAME_END, _MOST_ENDS = 1.0, 256
#: The width of the noise at each step of annealing. At 1 the chains' moments are taken, and below
#: it they settle on the nearest failure.
_WIDTHS = np.concatenate([np.geomspace(16, 1, 256), np.ones(64), np.geomspace(0.9, 0.05, 128)])


class Modes(NamedTuple):
    """Normal laws with independent coordinates, each at least as wide as the noise."""

    #: `(C, E)` each.
    means: Any
    variances: Any
    #: `(C,)`: the log of a guess at the relative probability of the failures that each covers.
    log_masses: Any


class _Chains(NamedTuple):
    """`(pivots, chains, E)`: a chain's last point, and its mean and mean square after burn-in.

    The squares leave out the noise's own variance of 1.
    """

    ends: Any
    means: Any
    squares: Any


def failure_modes(dag: DAG, space: Space, noise: Noise, seed: Words) -> Modes | None:
    """The ways to fail that matter; None if none is found."""
    found = _by_gradients(dag, space, noise, seed)
    if noise.perturbation is not None:
        found += _by_annealing(dag, space, noise, seed)
    return _joined(found) if found else None


def _joined(found: list[Modes]) -> Modes:
    return Modes(*map(np.concatenate, zip(*found, strict=True)))


def _by_gradients(dag: DAG, space: Space, noise: Noise, seed: Words) -> list[Modes]:
    run = partial(_run_chains, dag, space, noise, seed)
    nodes, distances, sizes = np.arange(len(dag.nodes)), [], []
    for some in np.array_split(nodes, -(-len(nodes) * _SCREEN_CHAINS // _LANES)):
        ends = run(some, _SCREEN_CHAINS, _SCREEN_STEPS).ends
        distances += np.linalg.norm(ends, axis=-1).min(1).tolist()
        sizes += (np.abs(ends) > 1e-3).any(1).sum(1).tolist()
    if min(distances) >= 0.99 * _HORIZON:
        return []
    # A pivot fails with at most the chi-squared probability beyond its nearest failure. The short
    # chains may overstate that distance, so shrink it first.
    with np.errstate(divide="ignore"):
        at_most = np.log(chdtrc(np.maximum(sizes, 1), (np.array(distances) / 1.3) ** 2))
    reached = np.array(distances) < 0.99 * _HORIZON
    nodes = nodes[reached & (at_most >= log_ndtr(-min(distances)) + _NEGLIGIBLE)]
    count = max(_LANES // len(nodes) // 2 * 2, _LEAST_CHAINS)
    found = [
        _modes_of(_Chains(*each), max(_MOST_ENDS // len(nodes), 4))
        for first in range(0, len(nodes), _LANES // count)
        for each in zip(*run(nodes[first : first + _LANES // count], count, _STEPS), strict=True)
    ]
    modes = _joined(found)
    best = modes.log_masses.max()
    modes = modes._replace(log_masses=modes.log_masses - best)
    return [Modes(*(field[modes.log_masses >= _NEGLIGIBLE] for field in modes))]


def _by_annealing(dag: DAG, space: Space, noise: Noise, seed: Words) -> list[Modes]:
    """Half of the chains follow one pivot each, and the others the least of all."""
    lane, p = np.arange(_LANES)[:, None], len(dag.nodes)
    own = jnp.asarray((lane // 2 % p == np.arange(p)[None]) | (lane % 2 > 0))
    points, sums = jnp.zeros((_LANES, len(dag.edges)), noise.scale.dtype), np.zeros(())
    for number, width in enumerate(_WIDTHS.astype(points.dtype)):
        start = words((1 << 59) + number * _LANES)
        points, failed = _anneal(dag, space, noise, seed, start, own, width, points)
        held = np.asarray(points, float)
        if width == 1:
            sums = sums + np.stack([held, held**2 - 1]) / (_WIDTHS == 1).sum()
    chains, blamed = _Chains(held, *sums), np.asarray(failed)
    nodes = np.unique(blamed[blamed >= 0])
    most_ends = max(_MOST_ENDS // max(len(nodes), 1), 8)
    found = (_modes_of(_Chains(*(x[blamed == node] for x in chains)), most_ends) for node in nodes)
    # Beyond a step, distance says little of probability, so the pilots alone weigh these modes.
    return [each._replace(log_masses=each.log_masses - each.log_masses.max()) for each in found]


@graph_jit("space")
def _anneal(
    dag: DAG,
    space: Space,
    noise: Noise,
    seed: Words,
    start: Words,
    own: Array,
    width: Array,
    points: Array,
) -> tuple[Array, Array]:
    """One step of each chain, and a node at which it then fails, or −1.

    The proposal, preconditioned Crank–Nicolson on some of the edges, keeps the noise's law. It is
    accepted unless the chain's pivot rises, where all that fail count as 0.
    """
    count = len(dag.edges)
    numbers = uniform(keys_from(seed, start, _LANES), 2 * count + 2, points.dtype)
    jitter, coins = math.sqrt(2) * lax.erf_inv(numbers[:, :count]), (numbers[:, count:] + 1) / 2
    share, size = count ** -coins[:, :1], jnp.minimum(2 * 100 ** -coins[:, 1:2], 1)
    moved = jnp.sqrt(1 - size**2) * points + size * width * jitter
    both = jnp.stack([points, jnp.where(coins[:, 2:] < share, moved, points)])
    pivots = pivots_at(dag, space, noise, both.reshape(-1, count)).reshape(2, *own.shape)
    pivots = jnp.where(holds(pivots), pivots, 0)
    least = pivots.min(-1, keepdims=True, where=own[None], initial=jnp.inf)
    points, pivots = (jnp.where(least[1] <= least[0], x[1], x[0]) for x in (both, pivots))
    return points, jnp.where((pivots == 0).any(1), pivots.argmin(1), -1)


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
        variances=np.vstack(
            [variance, 1 + np.maximum(square, 0), np.ones_like(chains.ends[chosen])]
        ),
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
        distances = jnp.where(falls, _first_failure(dag, space, noise, directions), _HORIZON)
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
    return lax.fori_loop(0, _BISECTIONS, halve, (_NEAREST * ones, _HORIZON * ones))[1]
