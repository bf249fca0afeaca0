"""The nearest point at which a pivot reaches zero, which reliability theory calls a design point.

The method is Hasofer and Lind's iteration (1974, "Exact and invariant second-moment code format").
A step takes the direction in which the pivot falls fastest, and goes from the matrix along it to
the zero of the pivot's linearisation. Many such searches, the lanes, run side by side from
different starts. All take a few steps, the best go on, and a walk along their rays settles it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine import factorize, failed_node, holds, outer_families, plan_of
from jaxcomplete.explore.optima import check_sizes
from jaxcomplete.explore.rays import crossing_pivot, locate
from jaxcomplete.explore.solution import input_status
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    NOT_FINITE,
    Entries,
    Gamma,
    Numbers,
    Space,
    Status,
    as_entries,
    batch_of,
    check_batches,
    check_over_dag,
    explains_nan,
    exportable,
    graph_jit,
    near_unit,
    needs_graph,
    per_edge,
    usable_or_identity,
)
from jaxcomplete.numerics import (
    Equation,
    as_root,
    finite_or,
    loops,
    map_members,
    search_tolerance,
    solve_by_gmres,
)
from jaxcomplete.runtime import is_traced

#: The lanes of the first steps hold about this many edges, and never fewer than 4 for each node.
#: The ∞-norm has more local optima than the 2-norm, and gets twice as many.
_SCREENED_VALUES, _LEAST_STARTS, _MOST_LANES = 5000, 4, 512
_SCREEN_STEPS, _MOST_STEPS, _RAYS = {2: 7, math.inf: 5}, 150, 2


@exportable
class NearestFailure(NamedTuple):
    """What `nearest_failure` found. Its arrays begin with the batch shape, written `...`.

    Attributes:
        distance: `(...)`: the norm of the change over the scale.
        entries: the changed matrix, which lies on the boundary of the feasible region.
        node: `(...)`: the position in `dag.nodes` of the node that fails there, or −1.
    """

    distance: Array
    entries: Entries
    node: Array


@explains_nan(NOT_FINITE)
@needs_graph
def nearest_failure(
    dag: DAG, gamma: Gamma, scale: Numbers = 1.0, norm: float = 2, space: Space = "covariance"
) -> NearestFailure:
    """The least change δ of the edges that leaves no completion, measured by ‖δ / scale‖.

    The search is local, from several starts for each family. What it finds is a real failure, and
    no proof that none is nearer.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        scale: the unit of each edge's change, in the entries' own units. It broadcasts to
            `(..., E)`, and 0 holds an edge.
        norm: 2 for the root of the sum of squares, or `math.inf` for the largest change.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        A `NearestFailure` of `distance`, `entries` and `node`. The distance is 0 for a matrix that
        fails already, infinite if no edge can move, and NaN for invalid input. In those cases
        `entries` is the input.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> found = jc.nearest_failure(collider, jc.Entries(jnp.ones(3), jnp.array([0.3, 0.4])))
    >>> print(found.distance.round(6), found.entries.edges.round(6), collider.nodes[found.node])
    0.5 [0.6 0.8] c
    """
    gamma = check_over_dag(dag, gamma, space)
    if is_traced(norm) or norm not in (2, math.inf):
        raise ValueError(f"norm must be 2 or math.inf, and static under jit; got {norm!r}")
    scales = check_sizes(dag, scale, "scale", jax.tree.leaves(gamma)[0].dtype, or_one=True)
    check_batches(gamma=batch_of(gamma), scale=scales.shape[:-1])
    return _nearest_failure(dag, gamma, scales, float(norm), space)


@graph_jit("norm", "space")
def _nearest_failure(
    dag: DAG, gamma: Entries | Array, scale: Array, norm: float, space: Space
) -> NearestFailure:
    values_each = 1000 * (len(dag.nodes) + len(dag.edges))
    one = partial(_of_member, dag, space, norm)
    return map_members(one, values_each, *as_entries(dag, gamma), scale)


def _of_member(
    dag: DAG, space: Space, norm: float, diagonal: Array, edges: Array, scale: Array
) -> NearestFailure:
    plan, given = plan_of(dag), Entries(diagonal, edges)
    status = input_status(given, ((scale >= 0) & (scale < jnp.inf)).all())
    is_valid = status != int(Status.INVALID_INPUT)
    pivots = factorize(plan, space, *lax.stop_gradient(given))[0]
    feasible, node = holds(pivots).all(), jnp.where(is_valid, failed_node(plan, space, pivots), -1)
    otherwise = jnp.where(is_valid, jnp.where(feasible, jnp.inf, 0), jnp.nan).astype(edges.dtype)
    if not dag.edges:
        return NearestFailure(otherwise, given, node)

    searched = is_valid & feasible & (scale > 0).any()
    scaled, units = near_unit(dag, usable_or_identity(given, searched))
    reach = jnp.where(searched, scale, 1) / per_edge(dag, units)
    largest = lax.stop_gradient(reach.max())
    numbers = jnp.concatenate([*scaled, reach / largest])
    t, direction, crosses = _search(dag, space, norm, lax.stop_gradient(numbers))

    # By the envelope theorem, the distance's derivative does not need that of the direction.
    mask = (crosses & searched).astype(t.dtype)
    turning = Equation(_steepest, (dag, space, norm), solve_by_gmres, in_turn=True)
    direction = as_root(turning, jnp.append(direction, t), numbers, mask)[:-1]
    t = as_root(Equation(_pivot, (dag, space)), t[None], numbers, direction, mask)[0]
    change = t * direction * reach / largest * per_edge(dag, units)
    return NearestFailure(
        jnp.where(searched, t / largest, otherwise),
        Entries(diagonal, jnp.where(searched, edges + change, edges)),
        jnp.where(searched, crosses.argmax().astype(jnp.int32), node),
    )


def _parted(dag: DAG, numbers: Array) -> tuple[Entries, Array]:
    diagonal, edges, scale = jnp.split(numbers, [len(dag.nodes), len(dag.nodes) + len(dag.edges)])
    return Entries(diagonal, edges), scale


def _search(dag: DAG, space: Space, norm: float, numbers: Array) -> tuple[Array, Array, Array]:
    """The distance, the direction, and a mask of the pivot that fails: by walking the best rays."""
    given, scale = _parted(dag, numbers)
    directions = _failing_directions(dag, space, norm, given, scale)

    def walk(direction: Array) -> tuple[Array, Array]:
        return locate(dag, space, given, Entries(0 * given.diagonal, scale * direction))

    ts, crosses = jax.vmap(walk)(directions)
    best = jnp.argmin(jnp.where(crosses.any(1), ts, 2 * finite_or(ts, jnp.inf)))
    return ts[best], directions[best], crosses[best]


def _pivot(
    dag: DAG, space: Space, t: Array, numbers: Array, direction: Array, mask: Array
) -> Array:
    given, scale = _parted(dag, numbers)
    ray = jnp.concatenate([*given, 0 * given.diagonal, scale * direction])
    return crossing_pivot(dag, space, t, ray, mask > 0)


def _steepest(
    dag: DAG, space: Space, norm: float, root: Array, numbers: Array, mask: Array
) -> Array:
    """Zero where the pivot vanishes, and a step down its slope leaves the direction as it is."""
    direction, t, found = root[:-1], root[-1:], mask.any()
    pivot, slope = jax.value_and_grad(lambda x: _pivot(dag, space, t, numbers, x, mask)[0])(
        direction
    )
    size = lax.stop_gradient(jnp.abs(slope).max())
    moved = direction - slope / jnp.where(size > 0, size, 1)
    if norm == 2:
        moved /= jnp.sqrt(jnp.where(found, (moved**2).sum(), 1))
    else:  # An edge that has no bearing on the pivot stays where it is.
        moved = jnp.where(slope == 0, lax.stop_gradient(direction), jnp.clip(moved, -1, 1))
    return jnp.where(found, jnp.append(direction - moved, pivot), root)


def _restarts(dag: DAG) -> int:
    """How often, in the ∞-norm, the best lanes are perturbed and restarted."""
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
    #: The distance to the zero of the pivot's linearisation.
    estimate: Array
    #: `(lanes, E)`: the last undamped change of the direction, and the step size for it.
    turn: Array
    share: Array


class _Search(NamedTuple):
    lanes: _Lanes
    #: The nearest point that is known to fail. No lane goes further, which keeps them from poles.
    nearest: Array
    toward: Array
    steps: Array
    running: Array


def _failing_directions(dag: DAG, space: Space, norm: float, given: Entries, scale: Array) -> Array:
    """`(n, E)`: the most promising directions from a feasible matrix, in which some edge moves."""
    # One edge alone fails at a correlation of ±1. A family of two can fail in no other way.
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

    step, zero = partial(_step, dag, space, norm, given, scale), jnp.zeros((), jnp.int32)

    def screen(best: _Search) -> _Search:
        some = jnp.asarray(table)[best.steps]
        lanes = _first_lanes(dag, space, norm, scale, some, starts, best.nearest)
        if norm == math.inf:
            perturbed = _perturbed(dag, best.lanes, len(lanes.node), best.steps - groups)
            lanes = jax.tree.map(partial(jnp.where, best.steps < groups), lanes, perturbed)
        first = best._replace(lanes=lanes, steps=zero)
        end = loops.while_loop(lambda x: x.steps < _SCREEN_STEPS[norm], partial(step, True), first)
        both = jax.tree.map(lambda *each: jnp.concatenate(each), end.lanes, best.lanes)
        return _Search(_best(both, kept), end.nearest, end.toward, best.steps + 1, best.running)

    zeros, far = jnp.zeros((kept, len(scale)), scale.dtype), jnp.full(kept, jnp.inf, scale.dtype)
    none = _Lanes(jnp.zeros(kept, jnp.int32), zeros, zeros[:, 0], far, zeros, zeros)
    search = _Search(none, reach.min(), axis, zero, jnp.ones((), bool))
    rounds = groups + _restarts(dag) * (norm == math.inf)
    search = loops.while_loop(lambda x: x.steps < rounds, screen, search)
    end = loops.while_loop(lambda x: x.running, partial(step, False), search._replace(steps=zero))
    return jnp.concatenate([_best(end.lanes, _RAYS).direction, end.toward[None]])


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
    own = nodes[:, None] == np.arange(len(dag.nodes), dtype=np.int32)[None]
    own = own.at[:, others].max(owners[None] == nodes[:, None])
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


def _perturbed(dag: DAG, best: _Lanes, count: int, restart: Array) -> _Lanes:
    """Copies of the best lanes, with the signs turned at some nodes and on some edges."""
    rng, shape = np.random.default_rng(1), (_restarts(dag), count)
    at_nodes = np.where(rng.random((*shape, len(dag.nodes))) < 0.15, -1, 1).astype(np.int8)
    rates = rng.choice([0, 0.1, 0.3], (*shape, 1))
    flips = jnp.asarray(
        (rng.random((*shape, len(dag.edges))) < rates) != (per_edge(dag, at_nodes) < 0)
    )
    lanes = jax.tree.map(lambda each: each[np.arange(count) % len(each)], best)
    direction = jnp.where(flips[restart], -lanes.direction, lanes.direction)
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
    # In the first steps a lane keeps its own node. If another fails first, it only steps back.
    is_stopped = (node != lanes.node) & is_early
    direction = jnp.where(is_stopped[:, None], lanes.direction, direction)
    ahead = pivot + lanes.radius * (slopes * lanes.direction).sum(1)
    estimate = ahead / (slopes * direction).sum(1)
    estimate = jnp.where(estimate > 0, estimate, jnp.inf)
    # Where the pivot does not fall, a lane that has failed steps back, and any other steps on.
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
    """For the 2-norm: toward the steepest descent, with a Barzilai–Borwein step size."""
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
    """For the ∞-norm, as in Rprop: by each slope's sign, in steps that shrink when it changes."""
    turn = jnp.sign(slopes)
    share = jnp.minimum(lanes.share * jnp.where(turn * lanes.turn < 0, 0.4, 1.3), 1)
    direction = jnp.where(turn == 0, 0, jnp.clip(lanes.direction + 2 * share * turn, -1, 1))
    return direction / jnp.maximum(jnp.abs(direction).max(1, keepdims=True), 1e-30), turn, share
