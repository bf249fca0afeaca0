"""Hasofer and Lind's iteration, which finds where a pivot first reaches zero around a matrix.

A step takes the direction in which the pivot falls fastest, and goes from the matrix along it to
where the pivot's tangent plane vanishes. Many such searches run side by side, one to a lane.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine import factorize, holds, outer_families, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space, per_edge
from jaxcomplete.numerics import finite_or, loops, search_tolerance

#: The lanes of the first steps hold about this many edges, and never fewer than 4 for each node.
#: A box has more local optima than a ball, and gets twice as many.
_SCREENED_VALUES, _LEAST_STARTS, _MOST_LANES = 5000, 4, 512
_SCREEN_STEPS, _MOST_STEPS, _RAYS = {2: 7, math.inf: 5}, 150, 2


def _shakes(dag: DAG) -> int:
    """How often the best lanes in a box are shaken and tried again. A small DAG affords more."""
    return min(max(160 // len(dag.edges), 2), 5)


def unit_slopes(slopes: Array) -> tuple[Array, Array]:
    """Rows scaled to length 1 without overflow, and `(lanes, 1)`: which of them are not zero."""
    slopes = finite_or(slopes, 0)
    slopes /= jnp.maximum(jnp.abs(slopes).max(1, keepdims=True), jnp.finfo(slopes.dtype).tiny)
    lengths = jnp.linalg.norm(slopes, axis=1, keepdims=True)
    return slopes / jnp.where(lengths > 0, lengths, 1), lengths > 0


def falling(
    pivots_at: Callable[[Array], Array], points: Array, choose: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The pivots `(lanes, p)`, a mask of the one that each lane follows, and minus its gradient."""
    pivots, pull = jax.vjp(pivots_at, points)
    followed = choose(pivots)
    return pivots, followed, pull(-followed.astype(pivots.dtype))[0]


class _Lanes(NamedTuple):
    node: Array
    #: `(lanes, E)`, of norm 1, in units of the scale; and how far along it the lane stands.
    direction: Array
    radius: Array
    #: How far the tangent plane puts the failure.
    estimate: Array
    #: `(lanes, E)`: the last turn of the direction that was called for, and the share to take.
    turn: Array
    share: Array


class _Search(NamedTuple):
    lanes: _Lanes
    #: The nearest point that is known to fail. No lane goes further, so none meets a pole unawares.
    nearest: Array
    toward: Array
    steps: Array
    running: Array


def failing_directions(dag: DAG, space: Space, norm: float, given: Entries, scale: Array) -> Array:
    """`(n, E)`: the most promising directions from a feasible matrix, in which some edge moves."""
    # One edge alone fails at a correlation of ±1. That is all that can befall a family of two.
    reach = (per_edge(dag, jnp.sqrt(given.diagonal)) - jnp.abs(given.edges)) / scale
    reach = jnp.where(scale > 0, reach, jnp.inf)
    axis = jnp.where(jnp.arange(len(scale)) == jnp.argmin(reach), jnp.copysign(1, given.edges), 0)
    nodes = _searched_nodes(dag, space)
    if not len(nodes):
        return axis[None]
    lanes = min(_SCREENED_VALUES // len(scale), _MOST_LANES // 2) * (1 if norm == 2 else 2)
    starts = max(lanes // len(nodes), _LEAST_STARTS)
    groups = -(-len(nodes) * starts // _MOST_LANES)
    table = np.resize(nodes, (groups, -(-len(nodes) // groups)))
    kept = min(max(table.shape[1] * starts // 8, 8), table.shape[1] * starts)

    step = partial(_step, dag, space, norm, given, scale)

    def screen(best: _Search) -> _Search:
        some = jnp.asarray(table)[best.steps]
        lanes = _first_lanes(dag, space, norm, scale, some, starts, best.nearest)
        if norm == math.inf:
            shaken = _shaken(dag, best.lanes, len(lanes.node), best.steps - groups)
            lanes = jax.tree.map(partial(jnp.where, best.steps < groups), lanes, shaken)
        end = _repeat(_SCREEN_STEPS[norm], partial(step, True), best._replace(lanes=lanes))
        both = jax.tree.map(lambda *each: jnp.concatenate(each), end.lanes, best.lanes)
        return _Search(_best(both, kept), end.nearest, end.toward, best.steps + 1, best.running)

    zeros, far = jnp.zeros((kept, len(scale)), scale.dtype), jnp.full(kept, jnp.inf, scale.dtype)
    none = _Lanes(jnp.zeros(kept, jnp.int32), zeros, zeros[:, 0], far, zeros, zeros)
    search = _Search(none, reach.min(), axis, jnp.zeros((), jnp.int32), jnp.ones((), bool))
    search = _repeat(groups + _shakes(dag) * (norm == math.inf), screen, search)._replace(
        steps=search.steps
    )
    end = loops.while_loop(lambda search: search.running, partial(step, False), search)
    return jnp.concatenate([_best(end.lanes, _RAYS).direction, end.toward[None]])


def _repeat(count: int, step: Callable[[_Search], _Search], search: _Search) -> _Search:
    def advance(state: tuple[Any, _Search]) -> tuple[Any, _Search]:
        return state[0] + 1, step(state[1])

    return loops.while_loop(lambda state: state[0] < count, advance, (0, search))[1]


def _searched_nodes(dag: DAG, space: Space) -> np.ndarray:
    plan = plan_of(dag)
    if space == "precision":
        return np.flatnonzero(list(map(len, plan.children))).astype(np.int32)
    return np.array(
        [node for node in outer_families(plan) if len(plan.parents[node]) > 1], np.int32
    )


def _best(lanes: _Lanes, count: int) -> _Lanes:
    chosen = lax.top_k(-lanes.estimate, count)[1]
    return jax.tree.map(lambda each: each[chosen], lanes)


def _first_lanes(
    dag: DAG, space: Space, norm: float, scale: Array, nodes: Array, starts: int, nearest: Array
) -> _Lanes:
    """Each node starts once from near the matrix, and then from points around it.

    A family can fail on several sides, so those lie mostly along its edges. Two in three are of
    the form −vᵢ vⱼ for signs v, which is the way to lower the variance of one sum of the variables.
    """
    ends = dag.edge_index.T.astype(np.int32)
    others, owners = ends if space == "covariance" else ends[::-1]
    own = (
        jnp.zeros((len(nodes), len(dag.nodes)), bool)
        .at[:, others]
        .max(owners[None] == nodes[:, None])
    )
    own |= np.arange(len(dag.nodes), dtype=np.int32)[None] == nodes[:, None]
    inside = own[:, ends[0]].astype(np.int32) + own[:, ends[1]]
    sizes = jnp.asarray([0.1, 0.4, 1], scale.dtype)[inside] * (scale > 0)[None].astype(scale.dtype)
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], (starts, len(dag.nodes)))
    noise = rng.normal(size=(starts, len(scale)))
    shaped = np.arange(starts) % 3 > 0
    noise[shaped] = 0.1 * noise[shaped] - per_edge(dag, signs[: shaped.sum()])
    noise = noise.astype(scale.dtype)
    direction = unit_slopes((sizes[:, None] * noise[None]).reshape(-1, len(scale)))[0]
    shares = np.tile(np.where(np.arange(starts), 0.9, 1e-3), len(nodes)).astype(scale.dtype)
    lengths = jnp.maximum(jnp.linalg.norm(direction, norm, 1), 1e-30)
    direction, radius = direction / lengths[:, None], nearest * shares * lengths
    zeros = jnp.zeros_like(direction)
    return _Lanes(jnp.repeat(nodes, starts), direction, radius, radius + jnp.inf, zeros, zeros + 1)


def _shaken(dag: DAG, best: _Lanes, count: int, shake: Array) -> _Lanes:
    """Copies of the best lanes, with the signs turned at some nodes and on some edges."""
    rng, shape = np.random.default_rng(1), (_shakes(dag), count)
    at_nodes = np.where(rng.random((*shape, len(dag.nodes))) < 0.15, -1, 1).astype(np.int8)
    rates = rng.choice([0, 0.1, 0.3], (*shape, 1))
    flips = jnp.asarray(
        (rng.random((*shape, len(dag.edges))) < rates) != (per_edge(dag, at_nodes) < 0)
    )
    lanes = jax.tree.map(lambda each: each[np.arange(count) % len(each)], best)
    direction = jnp.where(flips[shake], -lanes.direction, lanes.direction)
    zeros = jnp.zeros_like(direction)
    return _Lanes(lanes.node, direction, lanes.radius, lanes.radius + jnp.inf, zeros, zeros + 1)


def _step(
    dag: DAG,
    space: Space,
    norm: float,
    given: Entries,
    scale: Array,
    is_early: bool,
    search: _Search,
) -> _Search:
    plan, lanes = plan_of(dag), search.lanes
    order = np.array(plan.order if space == "covariance" else plan.order[::-1], np.int32)
    ranks = np.argsort(order).astype(np.int32)

    def pivots_at(points: Array) -> Array:
        return factorize(plan, space, given.diagonal, given.edges[None] + scale[None] * points)[0]

    def choose(pivots: Array) -> Array:
        """A lane that has met a failure follows the first, as later pivots may be past a pole."""
        first = jnp.where(holds(pivots), len(order), ranks[None]).min(1)
        rank = jnp.where(first < len(order), first, jnp.asarray(ranks)[lanes.node])
        return ranks[None] == rank[:, None]

    pivots, followed, slopes = falling(pivots_at, lanes.radius[:, None] * lanes.direction, choose)
    pivot, slopes = jnp.where(followed, pivots, 0).sum(1), finite_or(slopes, 0)
    failures = jnp.where(holds(pivot), jnp.inf, lanes.radius)
    nearest = jnp.minimum(failures.min(), search.nearest)
    toward = jnp.where(nearest < search.nearest, lanes.direction[failures.argmin()], search.toward)

    direction, turn, share = (_turned_in_ball if norm == 2 else _turned_in_box)(lanes, slopes)
    node = jnp.where(followed, np.arange(len(order), dtype=np.int32)[None], 0).max(1)
    # Early on, a lane that another node has stopped only steps back, to stay true to its start.
    is_stopped = (node != lanes.node) & is_early
    direction = jnp.where(is_stopped[:, None], lanes.direction, direction)
    ahead = pivot + lanes.radius * (slopes * lanes.direction).sum(1)
    estimate = ahead / (slopes * direction).sum(1)
    estimate = jnp.where(estimate > 0, estimate, jnp.inf)
    # Where the pivot does not fall, a failure calls for a step back, and a success for one on.
    radius = jnp.where((estimate < jnp.inf) | holds(pivot), estimate, lanes.radius / 2)
    tolerance = search_tolerance(scale.dtype)
    radius = jnp.minimum(
        radius * jnp.where(is_stopped, 0.7, 1 + tolerance).astype(radius.dtype), nearest
    )

    # A lane matters while it may still overtake the best.
    gain = finite_or(jnp.abs(lanes.estimate - estimate), jnp.inf)
    is_moving = (gain > tolerance * estimate / 100) | (
        (jnp.abs(direction - lanes.direction).max(1) > tolerance**0.75)
        & (estimate == estimate.min())
    )
    matters = is_moving & (estimate - 50 * gain <= estimate.min())
    following = _Lanes(lanes.node if is_early else node, direction, radius, estimate, turn, share)
    running = matters.any() & (search.steps < _MOST_STEPS)
    return _Search(following, nearest, toward, search.steps + 1, running)


def _turned_in_ball(lanes: _Lanes, slopes: Array) -> tuple[Array, Array, Array]:
    """Toward the slope, by Barzilai and Borwein's share: less after a swing, more in a crawl."""
    steepest, falls = unit_slopes(slopes)
    turn = jnp.where(falls, steepest - lanes.direction, 0)
    before = (lanes.turn**2).sum(1, keepdims=True)
    kept = (turn * lanes.turn).sum(1, keepdims=True) / jnp.where(before > 0, before, 1)
    size = jnp.linalg.norm(turn, axis=1, keepdims=True)
    share = jnp.clip(
        lanes.share[:, :1] / jnp.clip(1 - kept, 0.3, 4), 0.02, jnp.maximum(0.3 / size, 1)
    )
    share = jnp.minimum(share, 1000)
    direction = unit_slopes(lanes.direction + share * turn)[0]
    return direction, turn, jnp.broadcast_to(share, turn.shape)


def _turned_in_box(lanes: _Lanes, slopes: Array) -> tuple[Array, Array, Array]:
    """Each edge follows the sign of its slope, in steps that halve when the sign changes."""
    turn = jnp.sign(slopes)
    share = jnp.minimum(lanes.share * jnp.where(turn * lanes.turn < 0, 0.4, 1.3), 1)
    direction = jnp.where(turn == 0, 0, jnp.clip(lanes.direction + 2 * share * turn, -1, 1))
    return direction / jnp.maximum(jnp.abs(direction).max(1, keepdims=True), 1e-30), turn, share
