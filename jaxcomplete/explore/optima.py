"""The best point of the feasible region: by its distance, its margin, or a caller's objective."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxcomplete.engine import plan_of
from jaxcomplete.explore.central_path import Optimizer, method_for
from jaxcomplete.explore.log_barrier import BarrierProblem, barrier_of
from jaxcomplete.explore.repair import length_of, methods_for, repair_in_turn
from jaxcomplete.explore.solution import (
    Solution,
    conclude,
    input_status,
    parts_of,
    prepare,
    search_parts,
)
from jaxcomplete.explore.two_phase import footprint, scattered_starts, search
from jaxcomplete.graphs import DAG, Graph, list_names
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Limits,
    Numbers,
    Refusal,
    Space,
    Status,
    along,
    as_count,
    as_entries,
    as_floats,
    as_numbers,
    batch_of,
    check_batches,
    check_dag,
    check_limits,
    check_over_dag,
    graph_jit,
    near_unit,
    needs_graph,
    per_edge,
)
from jaxcomplete.margins import margin_in_space
from jaxcomplete.numerics import map_members
from jaxcomplete.patterns import as_graph, perfect_dag
from jaxcomplete.runtime import bounded_jit, fingerprint, is_traced, setting, trace


@needs_graph
def nearest(
    dag: DAG | Graph,
    gamma: Gamma,
    fixed: Numbers | None = None,
    weights: Numbers | None = None,
    floor: Numbers | None = None,
    space: Space = "covariance",
    *,
    max_steps: int | None = None,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
) -> Solution:
    """The completable partial matrix that minimises Σ weight × (change of an edge)².

    The diagonal is kept bit for bit. On a DAG that is not perfect, the optimum is a local one. It
    never costs more than shrinking all the free edges by one factor would. A singular input changes
    by about the floor, and has the derivative from outside, across one face of the boundary.

    The general method is a two-phase barrier method. In covariance space, a complete DAG first goes
    to the dense solver of `repair`, as it does in precision space with over 400 edges and the
    default floor. Any other perfect DAG in covariance space first goes to Douglas–Rachford
    splitting, if it has over 400 edges or a node with over 7 parents.

    Faults of very different sizes are each repaired to the accuracy of their own size. With over
    1,500 edges that cannot be checked, so weighted scales that differ by over 1e5 (1e2 in float32)
    give a feasible result that is not `converged`.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. A chordal `Graph` stands for its perfect orientation.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        fixed: `(..., E)`: true at the edges to keep bit for bit; by default, none.
        weights: `(..., E)`, not negative: what it costs to change each edge; by default, 1.
        floor: `(...)`, from 0 to below 1: the least margin allowed at a unit diagonal. By default,
            1e-10 in float64, and in float32 ε times the size of the largest family, or at least 8ε.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        max_steps: the most steps for each separate part of a member, over all starts. By default
            each phase has up to 500 of Newton's.
        lower: one number or `(..., E)`: the least that each edge may be, on the scale of
            correlations. NaN is no limit.
        upper: likewise, the most.

    Returns:
        A `Solution`, with `entries`, then `feasible`, `status`, `converged`, `steps` and `value`
        `(...)`, `conflict` `(..., p)`, and the method `explain()`. `value` is the Frobenius
        distance, over both triangles and without weights. Where no repair is found, it is NaN and
        `entries` is the input.

    >>> triangle = jc.DAG([("a", "b"), ("a", "c"), ("b", "c")])
    >>> gamma = jc.Entries(jnp.ones(3), jnp.array([0.9, 0.9, -0.9]))
    >>> repair = jc.nearest(triangle, gamma, fixed=[True, True, False])
    >>> print(repair.feasible, repair.entries.edges.round(3))
    True [0.9  0.9  0.62]
    """
    dag = _oriented(dag)
    gamma, edge_count = check_over_dag(dag, gamma, space), len(dag.edges)
    dtype = jax.tree.leaves(gamma)[0].dtype
    unweighted = fixed is None and weights is None and lower is None and upper is None
    free = (
        np.ones(edge_count, bool)
        if fixed is None
        else ~along(dag.edges, fixed, "fixed", "edge", _as_mask)
    )
    weights = np.ones(edge_count) if weights is None else weights
    costs, least = check_sizes(dag, weights, "weights", dtype), _check_floor(dag, floor, dtype)
    batches = {"gamma": batch_of(gamma), "fixed": free.shape[:-1], "weights": costs.shape[:-1]}
    limits = _check_edge_limits(dag, lower, upper, dtype, {**batches, "floor": least.shape})
    steps = _check_steps(max_steps)
    floors = least[..., None, None] if parts_of(dag, space) else least[..., None]

    def of_part(dag: DAG, gamma: Any, free: Any, costs: Any, *limits: Any) -> Solution:
        methods = setting("repair_methods", methods_for(dag, space, floor is None, unweighted))
        return repair_in_turn(dag, space, methods, steps, (gamma, free, costs, floors, *limits))

    return search_parts(of_part, length_of, dag, space, gamma, free, costs, *limits)


def _oriented(graph: DAG | Graph) -> DAG:
    if not isinstance(graph, Graph):
        return graph
    if not graph.is_chordal():
        raise Refusal(
            "nearest takes a Graph only if it is chordal, and this one has the chordless cycle "
            + list_names(graph.chordless_cycle() or ()),
            "give a DAG, such as the one that best_orientation finds",
        )
    return perfect_dag(as_graph(graph))


def maximize_margin(
    dag: DAG,
    gamma: Gamma,
    free: Numbers,
    space: Space = "covariance",
    optimizer: Optimizer | None = None,
    *,
    max_steps: int | None = None,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
) -> Solution:
    """Move the free edges to the greatest margin, from any start.

    The diagonal and the other edges are kept bit for bit. On a DAG that is not perfect, the optimum
    is a local one. The method is a two-phase barrier method.

    If no values give a completion, it returns those that need the least proportional increase of
    the diagonal, or the start if that has the greater margin.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        free: `(..., E)`: true at the edges that may move.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        optimizer: an optax transformation to take the steps; by default Newton's method does. It
            sees the edges, scaled to about the size of correlations.
        max_steps: the most steps for each separate part of a member, over all starts. By default
            each phase has up to 500 of Newton's, or 10,000 of an optimizer's.
        lower: one number or `(..., E)`: the least that each edge may be, on the scale of
            correlations. NaN is no limit.
        upper: likewise, the most.

    Returns:
        A `Solution`, with `entries`, then `feasible`, `status`, `converged`, `steps` and `value`
        `(...)`, `conflict` `(..., p)`, and the method `explain()`. `value` is the margin.

    >>> triangle = jc.DAG([("a", "b"), ("a", "c"), ("b", "c")])
    >>> gamma = jc.Entries(jnp.ones(3), jnp.array([0.6, 0.6, -0.9]))
    >>> best = jc.maximize_margin(triangle, gamma, free=[False, False, True])
    >>> print(best.converged, best.value.round(3))
    True 0.4
    """
    _check_optimizer(optimizer)
    gamma, free = (
        check_over_dag(dag, gamma, space),
        along(dag.edges, free, "free", "edge", _as_mask),
    )
    batches = {"gamma": batch_of(gamma), "free": free.shape[:-1]}
    limits = _check_edge_limits(dag, lower, upper, jax.tree.leaves(gamma)[0].dtype, batches)

    def of_part(dag: DAG, *arrays: Any) -> Solution:
        return _maximize_margin(dag, space, optimizer, _check_steps(max_steps), *arrays)

    return search_parts(of_part, partial(jnp.min, axis=-1), dag, space, gamma, free, *limits)


@graph_jit("space", "optimizer")
def _maximize_margin(
    dag: DAG, space: Space, optimizer: Optimizer | None, max_steps: Any, gamma: Any, *arrays: Array
) -> Solution:
    def one(diagonal: Array, edges: Array, free: Array, *ends: Array) -> Solution:
        status, usable, start, free, limits, misplaced = prepare(
            dag, Entries(diagonal, edges), free, ends
        )
        scaled, units = near_unit(dag, start)
        no_floor, edge_units = jnp.zeros((), edges.dtype), per_edge(dag, units)
        problem = BarrierProblem(
            barrier=barrier_of(plan_of(dag), space),
            entries=lambda moved: Entries(scaled.diagonal, jnp.where(free, moved, scaled.edges)),
            cost=None,
            floor=no_floor,
            most_steps=max_steps,
            by_edge=True,
            margin_unit=(units.min() / units) ** 2,
            box=limits and Limits(*(end / edge_units for end in limits)),
        )
        starts = scattered_starts(dag, space, scaled, free, problem.box)
        end = search(problem, method_for(optimizer, len(edges)), starts, usable)
        edges = jnp.where(usable, limits.clip(start.edges) if limits else start.edges, edges)
        found = jnp.where(free & usable, end.variables * edge_units, edges)

        # Keep the given edges if they are better. The path may end at a lower local maximum than
        # the start's own, and outside the region it does not follow the margin at all.
        before, after = margin_in_space(dag, Entries(diagonal, jnp.stack([edges, found])), space)
        worse = after < before - 1e-3 * jnp.abs(before)
        end = end._replace(converged=end.converged & ~(worse & end.inside))
        best = Entries(diagonal, jnp.where(worse, edges, found)), jnp.where(worse, before, after)
        return conclude(dag, space, end, status, *best, free, no_floor, misplaced)

    return map_members(one, footprint(len(dag.edges)), *as_entries(dag, gamma), *arrays)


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

    Both functions describe one problem; batch with `jax.vmap`. The method is a two-phase barrier
    method, with primal-dual Newton steps, or those of L-BFGS for over 1,500 values.

    Args:
        objective: from the parameters, one number.
        build: from the parameters, one partial matrix: `Entries`, or an array `(p, p)`.
        params: the start, as any pytree of real arrays. It need not be feasible.
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        floor: one number from 0 to below 1: the least margin allowed at a unit diagonal. By
            default, just above rounding.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        optimizer: an optax transformation to take the steps instead. It sees `params`, and the
            gradient of a cost scaled to about 1. A line search lengthens each update by up to 4
            times, or shortens it to stay inside.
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
    check_dag(dag, space)
    _check_optimizer(optimizer)
    for name, function in (("objective", objective), ("build", build)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of params, got {type(function).__name__}")
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params must hold at least one array")
    params = jax.tree.unflatten(structure, as_floats(*leaves, what="params"))
    if floor is not None:
        floor = _check_floor(dag, floor, jax.tree.leaves(params)[0].dtype)
        if floor.ndim:
            raise ValueError(f"floor must be one number, got shape {floor.shape}; batch with vmap")
    functions, steps = _Functions(dag, objective, build), _check_steps(max_steps)
    key = dag, structure, fingerprint([objective, build, functions.traced(params)])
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
        floor = jnp.asarray(max(_default_floor(dag, each) for each in dtypes), start.dtype)
    status = input_status(first, (floor >= 0) & (floor < 1))
    usable = status == int(Status.OK)

    def scaled(variables: Array) -> Entries:
        entries = Entries(*(part.astype(start.dtype) for part in built(variables)))
        return near_unit(dag, entries)[0]

    problem = BarrierProblem(barrier_of(plan_of(dag), space), scaled, cost, floor, max_steps)
    method = method_for(optimizer, start.size, unravel)
    end = search(problem, method, start[None], usable)
    found = jnp.where(usable, end.variables, start)
    value, free = cost(found), jnp.ones(len(dag.edges), bool)
    undefined = end.inside & ~jnp.isfinite(value)
    status = jnp.where(undefined, int(Status.INVALID_INPUT), status)
    end = end._replace(inside=end.inside & ~undefined)
    return conclude(dag, space, end, status, built(found), value, free, floor, None, unravel(found))


def check_sizes(dag: DAG, sizes: Any, name: str, dtype: np.dtype, or_one: bool = False) -> Any:
    """Numbers that are not negative: `(..., E)`, or with `or_one` also one for all edges."""
    array = along(dag.edges, sizes, name, "edge", as_numbers, or_one).astype(dtype)
    if not is_traced(array) and not (usable := np.isfinite(array) & (array >= 0)).all():
        place = tuple(np.argwhere(~usable)[0])
        parent, child = dag.edges[place[-1]]
        raise ValueError(
            f"{name} must be finite and not negative, got {float(array[place])} for the edge "
            f"{parent!r} -> {child!r}"
        )
    return array


def _as_mask(values: Any, name: str) -> Array:
    array = (
        values
        if isinstance(values, Array)
        else jnp.asarray(values)
        if is_traced(values)
        else np.array(values)
    )
    if array.dtype != bool and array.size:
        raise TypeError(
            f"{name} must be a Boolean mask over the edges, such as "
            f"[edge in chosen for edge in dag.edges]; got dtype {array.dtype}"
        )
    return jnp.asarray(array, bool)


def _check_edge_limits(
    dag: DAG, lower: Any, upper: Any, dtype: np.dtype, batches: dict[str, tuple[int, ...]]
) -> tuple[Any, ...]:
    """Both limits `(..., E)`, or nothing. They and the other `batches` must all broadcast."""
    if lower is None and upper is None:
        check_batches(**batches)
        return ()
    low, high = (
        along(dag.edges, np.nan if end is None else end, name, "edge", as_numbers, True).astype(
            dtype
        )
        for name, end in {"lower": lower, "upper": upper}.items()
    )
    check_batches(**batches, lower=low.shape[:-1], upper=high.shape[:-1])
    limits = Limits.of(low, high)
    check_limits(limits, lambda place: dag.edges[place[-1]])
    return tuple(limits)


def _check_floor(dag: DAG, floor: Any, dtype: np.dtype) -> Array:
    floor = _default_floor(dag, dtype) if floor is None else floor
    rule = "at least 0 and below 1, as it is a margin on a unit diagonal"
    return as_numbers(floor, "floor", lambda x: (x >= 0) & (x < 1), rule).astype(dtype)


def _default_floor(dag: DAG, dtype: np.dtype) -> float:
    """Small enough to leave the answer alone, and large enough to outlast rounding."""
    widest = 1 + max(map(len, dag.parent_index))
    return max(1e-10, max(widest, 8) * float(jnp.finfo(dtype).eps))


def _check_steps(max_steps: Any) -> Any:
    if max_steps is None:
        return None
    if is_traced(max_steps):
        return jnp.asarray(max_steps, jnp.int32)
    return np.int32(as_count(max_steps, "max_steps", 2**31 - 1))


def _check_optimizer(optimizer: Any) -> None:
    if optimizer is None:
        return
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            "optimizer must be an optax transformation, such as optax.adam(0.01), "
            f"got {type(optimizer).__name__}"
        )
