"""The point of the feasible region that is furthest from failing."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcomplete.completion.inputs import (
    Entries,
    Space,
    as_entries,
    check_dag,
    check_gamma,
    check_space,
)
from jaxcomplete.completion.margins import margin
from jaxcomplete.completion.status import Status
from jaxcomplete.engine.plan import plan_of
from jaxcomplete.explore import inputs
from jaxcomplete.explore.barrier import barrier_of
from jaxcomplete.explore.batches import map_members
from jaxcomplete.explore.first_order import method_for
from jaxcomplete.explore.search import Problem, search
from jaxcomplete.explore.solution import Solution, conclude
from jaxcomplete.graphs.dag import DAG


def maximize_margin(
    dag: DAG,
    gamma: Any,
    free: ArrayLike,
    space: Space = "covariance",
    optimizer: optax.GradientTransformation | None = None,
) -> Solution:
    """Move the `free` edges to the greatest margin, from any start; `value` is that margin.

    The diagonal and the other edges are kept bit for bit. On a DAG that is not perfect, the optimum
    is a local one. An `optimizer` sees the edges, scaled to about the size of correlations.

    >>> triangle = DAG([("a", "b"), ("a", "c"), ("b", "c")])
    >>> gamma = Entries(jnp.ones(3), jnp.array([0.6, 0.6, -0.9]))
    >>> best = maximize_margin(triangle, gamma, free=[False, False, True])
    >>> print(best.converged, best.value.round(3))
    True 0.4
    """
    check_dag(dag)
    check_space(space)
    inputs.check_optimizer(optimizer)
    gamma, free = check_gamma(dag, gamma), inputs.check_mask(dag, free, "free")
    inputs.check_batches(gamma=inputs.batch_of(gamma), free=free.shape[:-1])
    return _maximize_margin(dag, gamma, free, space, optimizer)


@partial(jax.jit, static_argnames=("space", "optimizer"))
def _maximize_margin(
    dag: DAG,
    gamma: Entries | Array,
    free: Array,
    space: Space,
    optimizer: optax.GradientTransformation | None,
) -> Solution:
    one = partial(_widen, dag, space, optimizer)
    return map_members(one, 4 * len(dag.edges) ** 2, *as_entries(dag, gamma), free)


def _widen(
    dag: DAG,
    space: Space,
    optimizer: optax.GradientTransformation | None,
    diagonal: Array,
    edges: Array,
    free: Array,
) -> Solution:
    status = inputs.input_status(Entries(diagonal, edges))
    usable = status == int(Status.OK)
    given = inputs.usable_or_identity(Entries(diagonal, edges), usable)
    scaled, units = inputs.near_unit(dag, given)
    no_floor = jnp.zeros((), edges.dtype)
    problem = Problem(
        barrier=barrier_of(plan_of(dag), space),
        entries=lambda moved: Entries(scaled.diagonal, jnp.where(free, moved, scaled.edges)),
        cost=None,
        floor=no_floor,
        margin_unit=(units.min() / units) ** 2,
    )
    starts = inputs.scattered_starts(dag, scaled, free)
    outcome = search(problem, method_for(optimizer, len(edges)), starts, usable)
    found = jnp.where(free & usable, outcome.variables * inputs.per_edge(dag, units), edges)

    # The path may end at a lower local maximum than the start's own, and outside the region it
    # does not follow the margin at all.
    before, after = margin(dag, Entries(diagonal, jnp.stack([edges, found])), space)
    worse = after < before - 1e-3 * jnp.abs(before)
    outcome = outcome._replace(converged=outcome.converged & ~(worse & outcome.inside))
    entries = Entries(diagonal, jnp.where(worse, edges, found))
    value = jnp.where(worse, before, after)
    return conclude(dag, space, outcome, status, entries, value, free, no_floor)
