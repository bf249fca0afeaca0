"""The least change that makes a partial matrix completable."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomplete.completion.inputs import (
    Entries,
    Space,
    as_entries,
    check_dag,
    check_gamma,
    check_space,
)
from jaxcomplete.completion.status import Status
from jaxcomplete.engine.plan import plan_of
from jaxcomplete.explore import inputs
from jaxcomplete.explore.barrier import barrier_of
from jaxcomplete.explore.batches import map_members
from jaxcomplete.explore.first_order import method_for
from jaxcomplete.explore.search import Outcome, Problem, is_inside, search
from jaxcomplete.explore.solution import Solution, conclude
from jaxcomplete.graphs.dag import DAG

#: The barrier's first weight for each start. Only a DAG that is not perfect needs more than one.
_FIRST_WEIGHTS = (0.3,)


def nearest(
    dag: DAG,
    gamma: Any,
    fixed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    floor: ArrayLike | None = None,
    space: Space = "covariance",
) -> Solution:
    """The completable partial matrix that minimises Σ weight × (change of an edge)².

    The diagonal and the `fixed` edges are kept bit for bit. `floor` is the least margin allowed on
    a unit diagonal. `value` is the plain Frobenius distance; where no repair is found, it is NaN
    and `entries` is the input. On a DAG that is not perfect, the optimum is a local one.

    >>> triangle = DAG([("a", "b"), ("a", "c"), ("b", "c")])
    >>> gamma = Entries(jnp.ones(3), jnp.array([0.9, 0.9, -0.9]))
    >>> repair = nearest(triangle, gamma, fixed=[True, True, False])
    >>> print(repair.feasible, repair.entries.edges.round(3))
    True [0.9  0.9  0.62]
    """
    check_dag(dag)
    check_space(space)
    gamma, edge_count = check_gamma(dag, gamma), len(dag.edges)
    dtype = jax.tree.leaves(gamma)[0].dtype
    fixed = inputs.check_mask(dag, [False] * edge_count if fixed is None else fixed, "fixed")
    weights = inputs.check_weights(dag, [1.0] * edge_count if weights is None else weights, dtype)
    least = inputs.check_floor(dag, floor, dtype)
    inputs.check_batches(
        gamma=inputs.batch_of(gamma),
        fixed=fixed.shape[:-1],
        weights=weights.shape[:-1],
        floor=least.shape,
    )
    return _nearest(dag, gamma, fixed, weights, least, space)


@partial(jax.jit, static_argnames="space")
def _nearest(
    dag: DAG, gamma: Entries | Array, fixed: Array, weights: Array, floor: Array, space: Space
) -> Solution:
    arrays = (*as_entries(dag, gamma), ~fixed, weights, floor[..., None])
    return map_members(partial(_repair, dag, space), len(dag.edges) ** 2, *arrays)


def _repair(
    dag: DAG, space: Space, diagonal: Array, edges: Array, free: Array, weights: Array, floor: Array
) -> Solution:
    given, floor = Entries(diagonal, edges), floor[0]
    valid = (floor >= 0) & (floor < 1) & ((weights >= 0) & (weights < jnp.inf)).all()
    status = inputs.input_status(given, valid)
    usable = status == int(Status.OK)
    scaled, units = inputs.near_unit(dag, inputs.usable_or_identity(given, usable))
    edge_units = inputs.per_edge(dag, units)
    weights = _normalised(jnp.where(usable & free, weights, 0)) * _normalised(edge_units) ** 2
    settings = (free, _normalised(weights), jnp.where(usable, floor, 0), usable)
    outcome = _by_barrier(dag, space, scaled, *settings)

    moved = outcome.inside & free
    found = jnp.where(outcome.variables == scaled.edges, lax.stop_gradient(edges), 0)
    found = jnp.where(found != 0, found, lax.stop_gradient(outcome.variables) * edge_units)
    found = jnp.where(moved, _with_derivative_of(outcome.variables * edge_units, found), edges)
    distance = 2**0.5 * _norm(jnp.where(moved, found - edges, 0))
    distance = jnp.where(outcome.inside, distance, jnp.nan)
    return conclude(dag, space, outcome, status, Entries(diagonal, found), distance, free, floor)


def _by_barrier(
    dag: DAG, space: Space, given: Entries, free: Array, weights: Array, floor: Array, wanted: Array
) -> Outcome:
    problem = Problem(
        barrier=barrier_of(plan_of(dag), space),
        entries=lambda edges: Entries(given.diagonal, jnp.where(free, edges, given.edges)),
        cost=lambda edges: (weights * (edges - given.edges) ** 2).sum(),
        floor=floor,
        is_distance=True,
    )
    first_weights = _FIRST_WEIGHTS[:1] if dag.is_perfect() else _FIRST_WEIGHTS
    limits = inputs.per_edge(dag, jnp.sqrt(given.diagonal))
    starts = inputs.scattered_starts(given.edges, limits, len(first_weights))
    starts = jnp.where(free[None], starts, given.edges[None])
    method = method_for(None, len(dag.edges))
    outcome = search(problem, method, starts, first_weights, wanted, every_start=True)
    restored = _restore(problem, *lax.stop_gradient((outcome.variables, given.edges)))
    return outcome._replace(variables=_with_derivative_of(outcome.variables, restored))


def _restore(problem: Problem, edges: Array, given: Array) -> Array:
    """Give each edge its own value back if the region allows: the barrier nudges them all."""

    def attempt(edge: Array, edges: Array) -> Array:
        trial = jnp.where(jnp.arange(len(edges), dtype=edge.dtype) == edge, given, edges)
        return jnp.where(is_inside(problem, trial), trial, edges)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(edges)), attempt, edges)


def _with_derivative_of(smooth: Array, value: Array) -> Array:
    return value + (smooth - lax.stop_gradient(smooth))


def _largest(values: Array) -> Array:
    largest = lax.stop_gradient(jnp.abs(values).max(initial=0))
    return jnp.where(largest > 0, largest, 1)


def _normalised(values: Array) -> Array:
    return values / _largest(values)


def _norm(values: Array) -> Array:
    """Without overflow, and with a derivative of 0 at 0."""
    squares = (_normalised(values) ** 2).sum()
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0) * _largest(
        values
    )
