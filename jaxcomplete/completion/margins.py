"""How far a partial matrix is from failing: positive exactly where it is completable."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomplete.completion.inputs import (
    Entries,
    Space,
    all_finite,
    as_entries,
    check_dag,
    check_gamma,
)
from jaxcomplete.engine.arrays import finite_or
from jaxcomplete.engine.blocks import block_entries, block_table, outer_families
from jaxcomplete.engine.eigen.least import as_least_eigenvalue, least_eigenvalues
from jaxcomplete.engine.eigen.spectrum import soft_minimum
from jaxcomplete.engine.eigen.weakest import weakest_family
from jaxcomplete.engine.explicit import on_each_device
from jaxcomplete.engine.failures import holds
from jaxcomplete.engine.lanes import map_lanes
from jaxcomplete.engine.plan import Plan, plan_of
from jaxcomplete.engine.recursions import factorize
from jaxcomplete.graphs.dag import DAG


def family_margins(dag: DAG, gamma: Any) -> Array:
    """`(..., p)`: the least eigenvalue of each node's block with its parents.

    >>> collider = DAG([("a", "c"), ("b", "c")])
    >>> print(family_margins(collider, Entries(jnp.ones(3), jnp.array([0.3, 0.4]))).round(3))
    [1.  0.5 1. ]
    """
    check_dag(dag)
    return _family_margins(dag, check_gamma(dag, gamma))


def covariance_margin(dag: DAG, gamma: Any, smooth: ArrayLike = 0.0) -> Array:
    """`(...)`: the least of the family margins; NaN only for invalid input.

    `smooth` > 0 is the temperature of a soft minimum over all eigenvalues of all blocks.

    >>> collider = DAG([("a", "c"), ("b", "c")])
    >>> slope = jax.grad(lambda r: covariance_margin(collider, Entries(jnp.ones(3), r)))
    >>> print(slope(jnp.array([0.3, 0.4])).round(3))
    [-0.6 -0.8]
    """
    return margin(dag, gamma, "covariance", smooth)


def precision_margin(dag: DAG, gamma: Any, smooth: ArrayLike = 0.0) -> Array:
    """`(...)`: the least pivot of the precision completion; NaN only for invalid input.

    `smooth` > 0 is the temperature of a soft minimum over all pivots.

    >>> fork = DAG([("c", "a"), ("c", "b")])
    >>> print(precision_margin(fork, Entries(jnp.ones(3), jnp.array([0.8, 0.8]))).round(3))
    -0.28
    """
    return margin(dag, gamma, "precision", smooth)


def margin(dag: DAG, gamma: Any, space: Space, smooth: ArrayLike = 0.0) -> Array:
    check_dag(dag)
    if np.ndim(smooth):
        raise ValueError(f"smooth must be one number, got shape {np.shape(smooth)}")
    if not isinstance(smooth, jax.core.Tracer):
        smooth = float(smooth)  # type: ignore[arg-type]
        if not 0 <= smooth < np.inf:
            raise ValueError(f"smooth must be zero or a positive temperature, got {smooth}")
        if not smooth:
            return _margin(dag, check_gamma(dag, gamma), space, None)
    return _margin(dag, check_gamma(dag, gamma), space, smooth)


@partial(jax.jit, static_argnames="space")
def _margin(dag: DAG, gamma: Entries | Array, space: Space, smooth: Array | None) -> Array:
    def of_entries(diagonal: Array, edges: Array, *temperature: Array) -> Array:
        smooth = temperature[0].reshape(()) if temperature else None
        return _least(plan_of(dag), Entries(diagonal, edges), space, smooth)

    temperature = () if smooth is None else (jnp.reshape(smooth, 1),)
    return on_each_device(of_entries, *as_entries(dag, gamma), *temperature)


def _least(plan: Plan, entries: Entries, space: Space, smooth: Array | None) -> Array:
    pivots, _, *fill = factorize(plan, space, *entries)
    if space == "covariance":
        parts = (*entries, finite_or(fill[0], jnp.nan))
        hard = _least_family(plan, parts, holds(pivots).all(-1))
    else:
        hard = jnp.where(jnp.isnan(pivots), jnp.inf, pivots).min(-1)
    if smooth is not None:
        temperature = jnp.where(smooth > 0, smooth, 1).astype(hard.dtype)
        if space == "covariance":
            values, classes = block_entries(*parts), plan.size_classes(plan.order)
            groups = [values[..., block_table(plan, nodes)] for nodes in classes]
            soft = soft_minimum(groups, hard, temperature)
        else:
            soft = _soft_least_pivot(pivots, hard, temperature)
        hard = jnp.where(smooth > 0, soft, hard)
    return jnp.where(all_finite(entries, hard.shape), hard, jnp.nan)


def _soft_least_pivot(pivots: Array, least: Array, temperature: Array) -> Array:
    least = lax.stop_gradient(least)
    excess = pivots - least[..., None]
    weights = jnp.where(jnp.isfinite(excess), jnp.exp(-finite_or(excess, 0) / temperature), 0)
    total = weights.sum(-1)
    return least - temperature * jnp.log(jnp.where(total > 0, total, 1))


def _least_family(plan: Plan, parts: tuple[Array, ...], feasible: Array) -> Array:
    values, nodes = block_entries(*parts), outer_families(plan)
    kernel = weakest_family(plan)
    if kernel is None:
        classes = plan.size_classes(nodes)
        nodes = [node for group in classes for node in group]
        each = [least_eigenvalues(values[..., block_table(plan, group)]) for group in classes]
        margins = finite_or(jnp.concatenate(each, -1), jnp.inf)
        least, family = margins.min(-1, keepdims=True), margins.argmin(-1, keepdims=True)
    else:
        verdict = feasible[..., None].astype(values.dtype)
        least, family = map_lanes(kernel, *lax.stop_gradient(parts), verdict)
    table = block_table(plan, nodes)
    places = jnp.asarray(table.reshape(len(nodes), -1))[family[..., 0].astype(jnp.int32)]
    block = jnp.take_along_axis(values, places, -1, mode="promise_in_bounds")
    block = block.reshape(*feasible.shape, *table.shape[1:])
    return as_least_eigenvalue(_signed(least[..., 0], feasible, ~feasible), block)


@jax.jit
def _family_margins(dag: DAG, gamma: Entries | Array) -> Array:
    return on_each_device(partial(_each_family, plan_of(dag)), *as_entries(dag, gamma))


def _each_family(plan: Plan, diagonal: Array, edges: Array) -> Array:
    entries = Entries(diagonal, edges)
    pivots, _, fill = factorize(plan, "covariance", *entries)
    values = block_entries(*entries, finite_or(fill, jnp.nan))
    feasible = holds(pivots).all(-1)
    margins = []
    classes = plan.size_classes(plan.order)
    for nodes in classes:
        blocks = values[..., block_table(plan, nodes)]
        failing = pivots[..., np.array(nodes)] <= 0
        least = _signed(least_eigenvalues(blocks), feasible[..., None], failing)
        margins.append(as_least_eigenvalue(least, blocks))
    in_order = jnp.concatenate(margins, -1)[..., np.argsort(np.concatenate(classes))]
    return jnp.where(all_finite(entries, feasible.shape)[..., None], in_order, jnp.nan)


def _signed(least: Array, positive: Array, not_positive: Array) -> Array:
    """Within rounding of the boundary, the pivots have the last word on the sign."""
    least = jnp.where(positive, jnp.maximum(least, jnp.finfo(least.dtype).tiny), least)
    return jnp.where(not_positive, jnp.minimum(least, 0), least)
