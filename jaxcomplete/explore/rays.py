"""Where a ray leaves the feasible region: along any direction, or along each edge.

The region is not convex, so a ray may leave and come back. It is walked from the inside, where the
pivots are smooth, and no step is longer than Newton's step to the zero of any pivot. The steps
therefore shorten at each local minimum of a pivot, and either find a zero there or pass it. Once a
point has failed, regula falsi with bisection as its safeguard closes the bracket.

Pivots lie along the first axis. Any further axes hold rays that are walked together.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from itertools import chain, combinations, zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import (
    ONE,
    Builder,
    Kernel,
    Program,
    ProgramTooLarge,
    Run,
    as_mask,
    dependencies,
    linearize,
    map_lanes,
)
from jaxcomplete.engine import (
    Plan,
    block_entries,
    factorize,
    holds,
    outer_families,
    pair,
    plan_of,
    recursion,
)
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    GRAPHS_CACHED,
    Entries,
    Gamma,
    Space,
    as_entries,
    batch_of,
    block_slots,
    check_batches,
    check_gamma,
    check_over_dag,
    explains_nan,
    graph_jit,
    near_unit,
    needs_graph,
    per_edge,
    usable_or_identity,
)
from jaxcomplete.numerics import Equation, as_root, loops, map_members, padded
from jaxcomplete.patterns import Group, closed_ranges
from jaxcomplete.runtime import setting

#: No step changes a correlation by more than this.
_LONGEST_STEP = 1 / 16
_MOST_STEPS = 10_000
#: The closed form factorises a family once for each edge. In a wider one, rays are cheaper.
_WIDEST = 16


@explains_nan("an entry of gamma or of the direction is not finite, or the walk does not settle")
def boundary(dag: DAG, gamma: Gamma, direction: Gamma, space: Space = "covariance") -> Array:
    """The first t > 0 at which `gamma` + t `direction` is not completable.

    The ray is walked in steps that move no correlation by over about 1/16, and that shorten where a
    pivot heads for zero. So a stretch outside the region is missed only if its depth is lost in
    rounding: on a diamond, at a width of 1e-7 in float64 and 2e-3 in float32.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        direction: in any form of gamma, with a batch shape that broadcasts with gamma's.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(...)`: 0 from an infeasible start, and NaN for invalid input. It is infinite if the ray is
        still inside when every entry that moves has moved by 1/√ε times its scale, √(Γii Γjj).

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> origin = jc.Entries(jnp.ones(3), jnp.zeros(2))
    >>> direction = jc.Entries(jnp.zeros(3), jnp.array([3.0, 4.0]))
    >>> print(jc.boundary(collider, origin, direction).round(3))
    0.2
    """
    gamma, direction = check_over_dag(dag, gamma, space), check_gamma(dag, direction, "direction")
    check_batches(gamma=batch_of(gamma), direction=batch_of(direction))
    return _boundary(dag, gamma, direction, space)


@explains_nan("gamma is not completable; complete it, and explain() says why")
@needs_graph
def edge_range(dag: DAG, gamma: Gamma, space: Space = "covariance") -> tuple[Array, Array]:
    """The open interval around its present value that each edge can move in, with all else held.

    In covariance space, an edge on which no unknown entry of any family depends has a closed form.
    The others are walked as in `boundary`.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(low, high)`, each `(..., E)`; NaN from an infeasible start.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> low, high = jc.edge_range(collider, jc.Entries(jnp.ones(3), jnp.array([0.0, 0.6])))
    >>> print(low.round(3), high.round(3))
    [-0.8 -1. ] [0.8 1. ]
    """
    return _edge_range(dag, check_over_dag(dag, gamma, space), space)


@graph_jit("space")
def _boundary(dag: DAG, gamma: Entries | Array, direction: Entries | Array, space: Space) -> Array:
    def one(*parts: Array) -> Array:
        return _crossing(dag, space, Entries(*parts[:2]), Entries(*parts[2:]))

    parts = (*as_entries(dag, gamma), *as_entries(dag, direction))
    dtype = np.result_type(*(part.dtype for part in parts))
    return map_members(one, _values_per_ray(dag), *(part.astype(dtype) for part in parts))


@graph_jit("space")
def _edge_range(dag: DAG, gamma: Entries | Array, space: Space) -> tuple[Array, Array]:
    plan = plan_of(dag)
    closed, groups = _family_groups(plan, space)
    others = np.setdiff1d(np.arange(len(dag.edges), dtype=np.int32), closed)
    rays = _edge_rays(plan, space, tuple(others.tolist())) if len(others) else None

    def ends(diagonal: Array, edges: Array) -> tuple[Array, Array]:
        feasible = holds(factorize(plan, space, *lax.stop_gradient((diagonal, edges)))[0]).all()
        scaled, units = near_unit(dag, usable_or_identity(Entries(diagonal, edges), feasible))
        parts = [jnp.zeros((2, 0), edges.dtype)]
        if len(closed):
            parts.append(_closed_edge_ranges(plan, closed, groups, scaled))
        if rays is not None:
            parts.append(scaled.edges[None, others] + _changes_together(*rays, scaled))
        elif len(others):
            parts.append(scaled.edges[None, others] + _changes_in_turn(dag, space, scaled, others))
        found = jnp.concatenate(parts, 1)[:, np.argsort(np.append(closed, others))]
        low, high = jnp.where(feasible, found * per_edge(dag, units)[None], jnp.nan)
        return low, high

    values_each = (2 * len(others) * (rays is None) + 4) * _values_per_ray(dag)
    return map_members(ends, values_each, *as_entries(dag, gamma))


def _changes_in_turn(dag: DAG, space: Space, entries: Entries, edges: np.ndarray) -> Array:
    """`(2, edges)`: how far down and up each of the edges can move, by a walk of its own."""

    def change(edge: Array, sign: Array) -> Array:
        along = jnp.where(np.arange(len(dag.edges), dtype=np.int32) == edge[0], sign[0], 0)
        direction = Entries(jnp.zeros_like(entries.diagonal), along)
        return sign[0] * _crossing(dag, space, entries, direction)

    signs = jnp.array([-1, 1], entries.edges.dtype)[:, None, None]
    return map_members(change, _values_per_ray(dag), jnp.asarray(edges)[:, None], signs)


def _values_per_ray(dag: DAG) -> int:
    return 4 * (len(dag.nodes) + len(dag.edges))


class Bracket(NamedTuple):
    #: The furthest t known to be inside, with the pivots and their slopes there.
    inside: Array
    pivots: Array
    slopes: Array
    #: The nearest t known to fail.
    outside: Array
    #: The next t to try, and whether the last one failed.
    trial: Array
    missed: Array
    steps: Array
    running: Array

    @classmethod
    def at_start(cls, pivots_like: Array) -> Bracket:
        ones, zero = jnp.ones_like(pivots_like), jnp.zeros_like(pivots_like[0])
        no, steps = jnp.zeros_like(zero, bool), jnp.zeros_like(zero, jnp.int32)
        return cls(zero, ones, ones, zero + jnp.inf, zero, no, steps, ~no)


def _first_to_fail(pivots: Array, slopes: Array) -> Array:
    """Which pivot is the first to reach zero, if it is falling."""
    node = jnp.argmax(-slopes / pivots, 0)
    return (lax.broadcasted_iota(node.dtype, pivots.shape, 0) == node[None]) & (slopes < 0)


def _narrowed(
    bracket: Bracket,
    pivots: Array,
    slopes: Array,
    longest_step: Callable[[Array], Array],
    horizon: Array | float,
) -> Bracket:
    """The bracket after its trial, from the pivots there. Entries must be of size about 1."""
    passed = holds(pivots).all(0)
    inside = jnp.where(passed, bracket.trial, bracket.inside)
    outside = jnp.where(passed, bracket.outside, bracket.trial)
    # A shorter step would be lost in the rounding of the entries.
    least = float(jnp.finfo(pivots.dtype).eps) * jnp.maximum(inside, 1 / 4)

    # At a pivot's local minimum Newton's step is unbounded, so a step is at most twice the last.
    longest = longest_step(inside)
    first = longest * jnp.sqrt(jnp.minimum(pivots.min(0), 1))
    allowed = jnp.where(bracket.steps == 0, first, 2 * (bracket.trial - bracket.inside))
    steepest = jnp.abs(slopes / pivots).max(0)
    onward = jnp.minimum(jnp.minimum(longest, allowed), 1 / steepest)
    onward = jnp.where(inside + onward < outside, onward, 0.75 * (outside - inside))

    chords = jnp.where(pivots <= 0, bracket.pivots / (bracket.pivots - pivots), 1)
    chord = chords.min(0)
    back = (outside - inside) * jnp.where(bracket.missed | ~(chord > 0.5), 0.5, chord)
    length = jnp.minimum(jnp.where(passed, onward, back), outside - inside - least)
    running = (outside - inside > 2 * least) & (inside < horizon) & (bracket.steps < _MOST_STEPS)
    running &= length < jnp.inf
    return Bracket(
        inside=inside,
        pivots=jnp.where(passed[None], pivots, bracket.pivots),
        slopes=jnp.where(passed[None], slopes, bracket.slopes),
        outside=outside,
        # A ray that has ended tries its last good point again, which changes nothing.
        trial=jnp.where(running, inside + jnp.maximum(length, least), inside),
        missed=~passed,
        steps=bracket.steps + running.astype(jnp.int32),
        running=running,
    )


def _crossing(dag: DAG, space: Space, start: Entries, direction: Entries) -> Array:
    """The first t that fails, with the derivatives of the zero of the pivot that fails there."""
    t, crosses = locate(dag, space, *lax.stop_gradient((start, direction)))
    ray = jnp.concatenate([*start, *direction])
    return as_root(Equation(crossing_pivot, (dag, space)), t[None], ray, crosses)[0]


def crossing_pivot(dag: DAG, space: Space, t: Array, ray: Array, crosses: Array) -> Array:
    """Where no pivot crosses zero, the residual is t itself, which holds t still."""
    found, halves = crosses.any(), jnp.split(jnp.where(crosses.any(), ray, 0), 2)
    start, direction = (Entries(*jnp.split(half, [len(dag.nodes)])) for half in halves)
    point = usable_or_identity(_at(start, direction, jnp.where(found, t, 0)), found)
    return jnp.where(found, jnp.where(crosses, _pivots(dag, space, point), 0).sum(), t)


def _at(start: Entries, direction: Entries, t: Array) -> Entries:
    return Entries(start.diagonal + t * direction.diagonal, start.edges + t * direction.edges)


def _pivots(dag: DAG, space: Space, entries: Entries) -> Array:
    return factorize(plan_of(dag), space, *entries)[0]


def locate(dag: DAG, space: Space, start: Entries, direction: Entries) -> tuple[Array, Array]:
    """The first t that fails, and `(p,)`: which pivot crosses zero there, if one does."""
    scaled, units = near_unit(dag, Entries(jnp.abs(start.diagonal), start.edges))
    scaled = scaled._replace(diagonal=jnp.where(start.diagonal > 0, scaled.diagonal, 0))
    along = Entries(direction.diagonal / units / units, direction.edges / per_edge(dag, units))
    speeds = jnp.abs(jnp.concatenate(along))
    fastest = jnp.where(speeds.max() > 0, speeds.max(), 1)
    slowest = jnp.where(speeds > 0, speeds / fastest, 1).min()
    info = jnp.finfo(speeds.dtype)
    horizon = jnp.minimum(2 * float(info.eps) ** -0.5 / slowest, float(info.max) ** 0.75)
    along = Entries(*(part / fastest for part in along))

    def longest_step(t: Array) -> Array:
        """A step moves no correlation far, and grows no diagonal entry by more than a half."""
        diagonal = _at(scaled, along, t).diagonal
        edge_speeds = jnp.abs(along.edges) / per_edge(dag, jnp.sqrt(diagonal))
        growth = (along.diagonal / diagonal).max(initial=0)
        return 1 / jnp.maximum(edge_speeds.max(initial=0) / _LONGEST_STEP, 2 * growth)

    def step(bracket: Bracket) -> Bracket:
        here = _at(scaled, along, bracket.trial)
        pivots, slopes = jax.jvp(partial(_pivots, dag, space), (here,), (along,))
        return _narrowed(bracket, pivots, slopes, longest_step, horizon)

    bracket = loops.while_loop(lambda each: each.running, step, Bracket.at_start(scaled.diagonal))
    valid = jnp.isfinite(jnp.concatenate([*start, *direction])).all()
    t = jnp.where(valid & (bracket.steps < _MOST_STEPS), bracket.outside / fastest, jnp.nan)
    return t, _first_to_fail(bracket.pivots, bracket.slopes) & (t > 0) & (t < jnp.inf)


@lru_cache(GRAPHS_CACHED)
def _edge_rays(plan: Plan, space: str, edges: tuple[int, ...]) -> tuple[Program, Kernel] | None:
    """The programs that walk the rays of these edges together; None if they would be too long.

    Moving one edge changes only a small part of the recursion. The programs hold that part once for
    each edge, beside the rest, which the edges share. Both read the diagonal and all the edges.
    From a change for each ray, the first gives the pivots that it moves, `(width, edges)` laid
    flat. From a sign for each, the second gives the change that fails, and the last pivots before
    that, with their slopes.
    """
    whole = recursion(plan, space) if setting("edge_rays_together", True) else None
    try:
        return None if whole is None else _recorded(plan, whole, edges)
    except ProgramTooLarge:
        return None


def _recorded(plan: Plan, whole: Program, edges: tuple[int, ...]) -> tuple[Program, Kernel]:
    sizes = (plan.size, len(plan.edges), len(edges))
    builder, bits = Builder(*sizes, budget=plan.budget // 8), dependencies(whole, 1)
    shared, operations = list(range(whole.first_result)), list(whole.operations)
    for operation in operations:
        shared.append(builder.replay(operation, shared))
    moved = []
    for edge, change in zip(edges, builder.inputs[2], strict=True):
        slots, own = shared.copy(), builder.inputs[1][edge]
        slots[own] = builder.sum([(1, own, ONE), (1, change, ONE)])
        for slot, operation in enumerate(operations, whole.first_result):
            if bits[slot] >> edge & 1:
                slots[slot] = builder.replay(operation, slots)
        moved.append([slots[slot] for slot in whole.outputs[0] if bits[slot] >> edge & 1])
    pivots = builder.program(chain.from_iterable(zip_longest(*moved, fillvalue=ONE)))

    both = Builder(*sizes, len(edges), budget=plan.budget // 2)
    values, slopes = both.inline(pivots), both.inline(linearize(pivots, (False, False, True)))
    program = both.program(*values, *slopes)
    outputs, ends = (len(edges), *program.output_sizes), tuple(plan.edges[n] for n in edges)
    return pivots, Kernel(_search, (program, ends), 4 * outputs[1], outputs)


def _search(program: Program, ends: Any, run: Run, *inputs: Array) -> list[Array]:
    diagonal, edges, signs = inputs
    roots = list(jnp.sqrt(diagonal))
    tails, heads = (jnp.stack([roots[node] for node in nodes]) for nodes in zip(*ends, strict=True))
    longest = _LONGEST_STEP * tails * heads

    def step(bracket: Bracket) -> Bracket:
        found = run(program, diagonal, edges, signs * bracket.trial, signs)
        pivots, slopes = (rows.reshape(-1, *signs.shape) for rows in found)
        return _narrowed(bracket, pivots, slopes, lambda _: longest, jnp.inf)

    like = jnp.zeros((program.output_sizes[0] // len(signs), *signs.shape), signs.dtype)
    end = lax.while_loop(lambda bracket: bracket.running.any(), step, Bracket.at_start(like))
    t = jnp.where(end.steps < _MOST_STEPS, end.outside, jnp.nan)
    return [signs * t, lax.collapse(end.pivots, 0, 2), lax.collapse(end.slopes, 0, 2)]


def _changes_together(pivots: Program, search: Kernel, entries: Entries) -> Array:
    """`(2, edges)`: the least and greatest changes, for a feasible matrix of size about 1."""
    count = pivots.input_sizes[2]
    signs = np.repeat(np.array([[-1], [1]], entries.edges.dtype), count, 1)
    changes, *last = map_lanes(search, *lax.stop_gradient(entries), jnp.asarray(signs))
    by_pivot = (each.reshape(2, -1, count).swapaxes(0, 1) for each in last)
    crosses = _first_to_fail(*by_pivot).swapaxes(0, 1).reshape(2, -1)
    equation = Equation(_crossing_pivots, (pivots,))
    return as_root(equation, changes, jnp.concatenate(entries)[None], crosses)


def _crossing_pivots(program: Program, changes: Array, entries: Array, crosses: Array) -> Array:
    """For each edge, the pivot that fails; where none does, the change itself, to hold it still."""
    crosses = crosses.reshape(-1, len(changes))
    found, parts = crosses.any(0), jnp.split(entries, program.input_sizes[:1])
    (pivots,) = map_lanes(program, *parts, jnp.where(found, changes, 0))
    return jnp.where(found, jnp.where(crosses, pivots.reshape(crosses.shape), 0).sum(0), changes)


@lru_cache(GRAPHS_CACHED)
def _family_groups(plan: Plan, space: str) -> tuple[np.ndarray, list[Group]]:
    """The edges whose range has a closed form, and groups that hold each in each of its families.

    An edge on which no fill depends changes only the family blocks that hold it. In each, the
    partial correlation of its ends can be anything in (−1, 1).
    """
    count, program = len(plan.edges), recursion(plan, space) if space == "covariance" else None
    if program is None:
        return np.zeros(0, np.int32), []
    bits = dependencies(program, 1)
    closed = ~as_mask(reduce(operator.or_, (bits[slot] for slot in program.outputs[2]), 0), count)
    inside = defaultdict(list)
    for family in map(plan.family, outer_families(plan)):
        for a, b in combinations(family, 2):
            if (edge := plan.edge_of.get(pair(a, b))) is not None:
                closed[edge] &= len(family) <= _WIDEST
                inside[edge].append((family, a, b))
    edges, alike = np.flatnonzero(closed).astype(np.int32), defaultdict(list)
    for position, edge in enumerate(edges.tolist()):
        for family, a, b in inside[edge]:
            others = [node for node in family if node not in (a, b)]
            alike[len(family) > 5].append((position, [*others, a, b]))
    return edges, [_group(plan, *zip(*some, strict=True)) for some in alike.values()]


def _group(plan: Plan, positions: Sequence[int], members: Sequence[list[int]]) -> Group:
    nodes = padded([[-1, *each] for each in members], -1)
    slots = np.moveaxis(block_slots(plan.dag, nodes, plan.co_parents), 0, -1)
    own = np.arange(len(nodes), dtype=np.int32)
    places = np.stack([0 * own, 0 * own + 1, own])
    blocks, links, variances = slots[:-2, :-2], slots[:-2, -2:], slots[[-2, -1], [-2, -1]]
    return Group(blocks, links, variances, places, np.array(positions, np.int32))


def _closed_edge_ranges(
    plan: Plan, edges: np.ndarray, groups: list[Group], entries: Entries
) -> Array:
    """`(2, edges)`: the ranges that have a closed form, for a feasible matrix of size about 1."""
    values = block_entries(*entries, factorize(plan, "covariance", *entries)[2], padding=1)
    present = entries.edges[edges]
    low, high = jnp.full_like(present, -jnp.inf), jnp.full_like(present, jnp.inf)
    for group in groups:
        below, above = (end[:, 0] for end in closed_ranges(group, values[:, None]))
        low, high = low.at[group.positions].max(below), high.at[group.positions].min(above)
    # Within rounding of the boundary, an end can fall on the wrong side of the present value.
    low, high = jnp.where(low < present, low, present), jnp.where(high > present, high, present)
    return jnp.stack([low, high])
