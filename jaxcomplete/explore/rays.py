"""Where a ray first leaves the feasible region.

The region is not convex, so a ray may leave and come back. It is walked from the inside, where the
pivots are smooth, and no step is longer than any pivot's own slope takes to bring it to zero. The
steps therefore shrink into every dip, and either find a crossing there or climb out again. Once a
point has failed, regula falsi with bisection as its safeguard closes the bracket.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import Rule, bounded_jit, with_rule
from jaxcomplete.engine import GRAPHS_CACHED, factorize, holds, loops, map_members, plan_of
from jaxcomplete.explore.family_ranges import closed_edge_ranges, family_ranges
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    as_entries,
    batch_of,
    check_batches,
    check_dag,
    check_gamma,
    check_space,
    near_unit,
    per_edge,
    usable_or_identity,
)

#: No step changes a correlation by more than this, or grows a diagonal entry by more than a half.
_LONGEST_STEP = 1 / 16
_MOST_STEPS = 10_000


def boundary(dag: DAG, gamma: Gamma, direction: Gamma, space: Space = "covariance") -> Array:
    """The first t > 0 at which `gamma` + t `direction` is not completable.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        direction: in any form of gamma, with a batch shape that broadcasts with gamma's.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(...)`: 0 from an infeasible start, and NaN for invalid input. It is infinite if the ray is
        still inside when every entry that moves has moved by 1/√ε times its own scale.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> origin = jc.Entries(jnp.ones(3), jnp.zeros(2))
    >>> direction = jc.Entries(jnp.zeros(3), jnp.array([3.0, 4.0]))
    >>> print(jc.boundary(collider, origin, direction).round(3))
    0.2
    """
    check_dag(dag)
    check_space(space)
    gamma, direction = check_gamma(dag, gamma), check_gamma(dag, direction, "direction")
    check_batches(gamma=batch_of(gamma), direction=batch_of(direction))
    return _boundary(dag, gamma, direction, space)


def edge_range(dag: DAG, gamma: Gamma, space: Space = "covariance") -> tuple[Array, Array]:
    """The open interval around its present value that each edge can move in, with all else held.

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
    check_dag(dag)
    check_space(space)
    return _edge_range(dag, check_gamma(dag, gamma), space)


@bounded_jit("space")
def _boundary(dag: DAG, gamma: Entries | Array, direction: Entries | Array, space: Space) -> Array:
    def one(*parts: Array) -> Array:
        return _crossing(dag, space, Entries(*parts[:2]), Entries(*parts[2:]))

    parts = (*as_entries(dag, gamma), *as_entries(dag, direction))
    dtype = np.result_type(*(part.dtype for part in parts))
    return map_members(one, _values_per_ray(dag), *(part.astype(dtype) for part in parts))


@bounded_jit("space")
def _edge_range(dag: DAG, gamma: Entries | Array, space: Space) -> tuple[Array, Array]:
    plan, positions = plan_of(dag), np.arange(len(dag.edges), dtype=np.int32)
    closed = family_ranges(plan, space).edges
    others = np.setdiff1d(positions, closed)

    def ends(diagonal: Array, edges: Array) -> tuple[Array, Array]:
        def end(edge: Array, sign: Array) -> Array:
            along = Entries(jnp.zeros_like(diagonal), jnp.where(positions == edge[0], sign[0], 0))
            t = _crossing(dag, space, Entries(diagonal, edges), along)
            return jnp.where(t > 0, edges[edge[0]] + sign[0] * t, jnp.nan)

        found = jnp.stack([edges, edges])
        if len(closed):
            found = found.at[:, closed].set(
                jnp.stack(closed_edge_ranges(plan, Entries(diagonal, edges)))
            )
        if len(others):
            signs = jnp.array([-1, 1], edges.dtype)[:, None, None]
            by_ray = map_members(end, _values_per_ray(dag), jnp.asarray(others)[:, None], signs)
            found = found.at[:, others].set(by_ray)
        return found[0], found[1]

    return map_members(ends, (2 * len(others) + 4) * _values_per_ray(dag), *as_entries(dag, gamma))


def _values_per_ray(dag: DAG) -> int:
    return 4 * (len(dag.nodes) + len(dag.edges))


def _at(start: Entries, direction: Entries, t: Array) -> Entries:
    return Entries(start.diagonal + t * direction.diagonal, start.edges + t * direction.edges)


def _pivots(dag: DAG, space: Space, entries: Entries) -> Array:
    return factorize(plan_of(dag), space, *entries)[0]


def _crossing(dag: DAG, space: Space, start: Entries, direction: Entries) -> Array:
    """The first t that fails, with the derivatives of the zero of the pivot that fails there."""
    t, crossing = _locate(dag, space, *lax.stop_gradient((start, direction)))
    return with_rule(_slope_rule(dag, space), t, jnp.concatenate([*start, *direction]), crossing)


def _locate(dag: DAG, space: Space, start: Entries, direction: Entries) -> tuple[Array, Array]:
    """That t, and `(p,)`: which pivot crosses zero there, if one does."""
    scaled, units = near_unit(dag, Entries(jnp.abs(start.diagonal), start.edges))
    scaled = scaled._replace(diagonal=jnp.where(start.diagonal > 0, scaled.diagonal, 0))
    along = Entries(direction.diagonal / units / units, direction.edges / per_edge(dag, units))
    speeds = jnp.abs(jnp.concatenate(along))
    fastest = jnp.where(speeds.max() > 0, speeds.max(), 1)
    slowest = jnp.where(speeds > 0, speeds / fastest, 1).min()
    info = jnp.finfo(speeds.dtype)
    horizon = jnp.minimum(2 * float(info.eps) ** -0.5 / slowest, float(info.max) ** 0.75)
    bracket = _first_crossing(
        dag, space, scaled, Entries(*(part / fastest for part in along)), horizon
    )

    valid = jnp.isfinite(jnp.concatenate([*start, *direction])).all()
    t = jnp.where(valid & (bracket.steps < _MOST_STEPS), bracket.outside / fastest, jnp.nan)
    node = jnp.argmax(-bracket.slopes / bracket.pivots)
    crosses = (jnp.arange(len(units)) == node) & (t > 0) & (t < jnp.inf) & (bracket.slopes < 0)
    return t, crosses


@lru_cache(GRAPHS_CACHED)
def _slope_rule(dag: DAG, space: Space) -> Rule:
    def parted(ray: Array) -> list[Entries]:
        return [Entries(*jnp.split(half, [len(dag.nodes)])) for half in jnp.split(ray, 2)]

    def slope(change: Array, t: Array, ray: Array, crosses: Array) -> Array:
        found = crosses.any()
        t, (start, direction) = jnp.where(found, t, 0), parted(jnp.where(found, ray, 0))
        point = usable_or_identity(_at(start, direction, t), found)
        normal = jax.grad(lambda at: jnp.where(crosses, _pivots(dag, space, at), 0).sum())(point)

        def rate(along: Entries) -> Array:
            return (jnp.concatenate(normal) * jnp.concatenate(along)).sum()

        moved, turned = parted(change)
        return -rate(_at(moved, turned, t)) / jnp.where(found, rate(direction), 1)

    return jnp.vectorize(slope, signature="(n),(),(n),(p)->()")


class _Bracket(NamedTuple):
    #: The furthest t known to be inside, with the pivots and their slopes there.
    inside: Array
    pivots: Array
    slopes: Array
    #: The nearest t known to fail.
    outside: Array
    trial: Array
    missed: Array
    steps: Array
    running: Array


def _first_crossing(
    dag: DAG, space: Space, start: Entries, direction: Entries, horizon: Array
) -> _Bracket:
    eps = float(jnp.finfo(horizon.dtype).eps)

    def longest_step(t: Array) -> Array:
        diagonal = _at(start, direction, t).diagonal
        edge_speeds = jnp.abs(direction.edges) / per_edge(dag, jnp.sqrt(diagonal))
        growth = (direction.diagonal / diagonal).max(initial=0)
        return 1 / jnp.maximum(edge_speeds.max(initial=0) / _LONGEST_STEP, 2 * growth)

    def step(bracket: _Bracket) -> _Bracket:
        here = _at(start, direction, bracket.trial)
        pivots, slopes = jax.jvp(partial(_pivots, dag, space), (here,), (direction,))
        passed = holds(pivots).all()
        inside = jnp.where(passed, bracket.trial, bracket.inside)
        outside = jnp.where(passed, bracket.outside, bracket.trial)
        # Entries are about 1, so a shorter step would be lost in their rounding.
        least = eps * jnp.maximum(inside, 1 / 4)

        # At the very bottom of a dip the slope says nothing, so steps also grow only by doubling.
        longest = longest_step(inside)
        first = longest * jnp.sqrt((pivots / here.diagonal).min())
        allowed = jnp.where(bracket.steps == 0, first, 2 * (bracket.trial - bracket.inside))
        onward = jnp.minimum(jnp.minimum(longest, allowed), 1 / jnp.abs(slopes / pivots).max())
        onward = jnp.where(inside + onward < outside, onward, 0.75 * (outside - inside))

        chord = jnp.where(pivots <= 0, bracket.pivots / (bracket.pivots - pivots), 1).min()
        back = (outside - inside) * jnp.where(bracket.missed | ~(chord > 0.5), 0.5, chord)
        length = jnp.minimum(jnp.where(passed, onward, back), outside - inside - least)
        running = (
            (outside - inside > 2 * least) & (inside < horizon) & (bracket.steps < _MOST_STEPS)
        )
        return _Bracket(
            inside=inside,
            pivots=jnp.where(passed, pivots, bracket.pivots),
            slopes=jnp.where(passed, slopes, bracket.slopes),
            outside=outside,
            trial=inside + jnp.maximum(length, least),
            missed=~passed,
            steps=bracket.steps + 1,
            running=running & (length < jnp.inf),
        )

    zero, ones, no = jnp.zeros_like(horizon), jnp.ones_like(start.diagonal), jnp.zeros((), bool)
    first = _Bracket(zero, ones, ones, zero + jnp.inf, zero, no, jnp.zeros((), jnp.int32), ~no)
    return loops.while_loop(lambda bracket: bracket.running, step, first)
