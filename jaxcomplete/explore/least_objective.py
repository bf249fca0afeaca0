"""A caller's objective, minimised over parameters whose matrix stays completable."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxcomplete.compiler import bounded_jit, cache_key_for, trace
from jaxcomplete.engine import plan_of
from jaxcomplete.explore.barrier.log_barrier import barrier_of
from jaxcomplete.explore.barrier.steps import Optimizer, method_for
from jaxcomplete.explore.barrier.two_phase import BarrierProblem, search
from jaxcomplete.explore.search_inputs import (
    check_floor,
    check_optimizer,
    check_steps,
    default_floor,
    input_status,
)
from jaxcomplete.explore.solution import Solution, conclude
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    Status,
    as_entries,
    as_floats,
    batch_of,
    check_dag,
    check_space,
    near_unit,
)

#: Any pytree of real arrays.
Params = TypeVar("Params")


def minimize(
    objective: Callable[[Params], ArrayLike],
    build: Callable[[Params], Gamma],
    params: Params,
    dag: DAG,
    floor: ArrayLike | None = None,
    space: Space = "covariance",
    optimizer: Optimizer | None = None,
    *,
    max_steps: int | None = None,
) -> Solution:
    """A local minimum of `objective(params)`, subject to `build(params)` being completable.

    Both functions describe one problem; batch with `jax.vmap`. The method is a two-phase
    interior-point search.

    Args:
        objective: from the parameters, one number.
        build: from the parameters, one partial matrix: `Entries`, or an array `(p, p)`.
        params: the start, as any pytree of real arrays. It need not be feasible.
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        floor: one number from 0 to below 1: the least margin allowed at a unit diagonal. By
            default, just above rounding.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        optimizer: an optax transformation to take the steps; by default Newton's method does.
        max_steps: the most steps for each member, over all starts. By default each phase has up to
            500 of Newton's, or 10,000 of an optimizer's.

    Returns:
        A `Solution`, with `entries`, then `feasible`, `status`, `converged`, `steps` and `value`
        `(...)`, `conflict` `(..., p)`, and the method `explain()`. `params` holds the parameters
        found, and `value` the objective there.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> def build(r):
    ...     return jc.Entries(jnp.ones(3), r)
    >>> best = jc.minimize(lambda r: -3 * r[0] - 4 * r[1], build, jnp.zeros(2), collider)
    >>> print(best.converged, best.params.round(3), best.value.round(3))
    True [0.6 0.8] -5.0
    """
    check_dag(dag)
    check_space(space)
    check_optimizer(optimizer)
    for name, function in (("objective", objective), ("build", build)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of params, got {type(function).__name__}")
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params must hold at least one array")
    params = jax.tree.unflatten(structure, as_floats(*leaves, what="params"))
    if floor is not None:
        floor = check_floor(dag, floor, jax.tree.leaves(params)[0].dtype)
        if floor.ndim:
            raise ValueError(f"floor must be one number, got shape {floor.shape}; batch with vmap")
    functions, steps = _Functions(dag, objective, build), check_steps(max_steps)
    signature = dag, structure, *map(jax.typeof, jax.tree.leaves(params))
    with cache_key_for((objective, build), signature, partial(functions.traced, params)) as key:
        return _minimize(dag, params, floor, steps, replace(functions, key=key), space, optimizer)


@dataclass(frozen=True)
class _Functions:
    """The caller's two functions, checked. Those with equal keys share compiled code."""

    dag: DAG = field(compare=False)
    objective: Callable[[Any], ArrayLike] = field(compare=False)
    build: Callable[[Any], Gamma] = field(compare=False)
    key: Hashable = None

    def entries(self, params: Any) -> Entries:
        entries = as_entries(self.dag, self.build(params), "build(params)")
        if batch := batch_of(entries):
            raise ValueError(f"build(params) must give one matrix, got a batch {batch}; use vmap")
        return entries

    def cost(self, params: Any) -> Array:
        value = jnp.asarray(self.objective(params))
        if value.ndim:
            raise ValueError(f"objective(params) must be one number, got shape {value.shape}")
        return value

    def traced(self, params: Any) -> Any:
        """With their slopes, since a derivative rule may read variables of its own."""

        def both(params: Any) -> tuple[Entries, Array]:
            return self.entries(params), self.cost(params)

        return trace(lambda at: jax.jvp(both, (at,), (at,)), params)[0]


@bounded_jit("functions", "space", "optimizer")
def _minimize(
    dag: DAG,
    params: Any,
    floor: Array | None,
    max_steps: Array | None,
    functions: _Functions,
    space: Space,
    optimizer: Optimizer | None,
) -> Solution:
    start, unravel = ravel_pytree(params)

    def built(variables: Array) -> Entries:
        return functions.entries(unravel(variables))

    def cost(variables: Array) -> Array:
        return functions.cost(unravel(variables)).astype(start.dtype)

    first = built(start)
    if floor is None:
        dtypes = (start.dtype, first.edges.dtype)
        floor = jnp.asarray(max(default_floor(dag, each) for each in dtypes), start.dtype)
    status = input_status(first, (floor >= 0) & (floor < 1))
    usable = status == int(Status.OK)

    def scaled(variables: Array) -> Entries:
        entries = Entries(*(part.astype(start.dtype) for part in built(variables)))
        return near_unit(dag, entries)[0]

    problem = BarrierProblem(barrier_of(plan_of(dag), space), scaled, cost, floor, max_steps)
    method = method_for(optimizer, start.size, unravel)
    outcome = search(problem, method, start[None], usable)
    found = jnp.where(usable, outcome.variables, start)
    value, free = cost(found), jnp.ones(len(dag.edges), bool)
    undefined = outcome.inside & ~jnp.isfinite(value)
    status = jnp.where(undefined, int(Status.INVALID_INPUT), status)
    outcome = outcome._replace(inside=outcome.inside & ~undefined)
    return conclude(dag, space, outcome, status, built(found), value, free, floor, unravel(found))
