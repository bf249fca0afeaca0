"""The first point at which one ray, in any direction, leaves the feasible region."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.engine import factorize, plan_of
from jaxcomplete.explore.rays.walk import LONGEST_STEP, MOST_STEPS, Bracket, narrowed
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space, near_unit, per_edge, usable_or_identity
from jaxcomplete.numerics import Equation, as_root, loops


def crossing(dag: DAG, space: Space, start: Entries, direction: Entries) -> Array:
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
    bracket = _first_crossing(
        dag, space, scaled, Entries(*(part / fastest for part in along)), horizon
    )

    valid = jnp.isfinite(jnp.concatenate([*start, *direction])).all()
    t = jnp.where(valid & (bracket.steps < MOST_STEPS), bracket.outside / fastest, jnp.nan)
    return t, bracket.crossing() & (t > 0) & (t < jnp.inf)


def _first_crossing(
    dag: DAG, space: Space, start: Entries, direction: Entries, horizon: Array
) -> Bracket:
    def longest_step(t: Array) -> Array:
        """A step moves no correlation far, and grows no diagonal entry by more than a half."""
        diagonal = _at(start, direction, t).diagonal
        edge_speeds = jnp.abs(direction.edges) / per_edge(dag, jnp.sqrt(diagonal))
        growth = (direction.diagonal / diagonal).max(initial=0)
        return 1 / jnp.maximum(edge_speeds.max(initial=0) / LONGEST_STEP, 2 * growth)

    def step(bracket: Bracket) -> Bracket:
        here = _at(start, direction, bracket.trial)
        pivots, slopes = jax.jvp(partial(_pivots, dag, space), (here,), (direction,))
        return narrowed(bracket, pivots, slopes, longest_step, horizon)

    return loops.while_loop(lambda bracket: bracket.running, step, Bracket.at_start(start.diagonal))
