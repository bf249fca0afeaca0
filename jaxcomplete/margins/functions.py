"""How far a partial matrix is from failing: positive exactly where it is completable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, vmap
from jax.typing import ArrayLike

from jaxcomplete.engine import (
    Plan,
    Tables,
    block_entries,
    block_table,
    bordered,
    factorize,
    factorize_and_judge,
    factorize_by_tables,
    flat,
    holds,
    outer_families,
    over_graphs,
    plan_of,
)
from jaxcomplete.graphs import DAG, DAGBatch
from jaxcomplete.inputs import (
    NOT_FINITE,
    Entries,
    Gamma,
    Space,
    all_finite,
    as_entries,
    as_number,
    batch_jit,
    check_matrices,
    check_over_dag,
    explains_nan,
    graph_jit,
    needs_graph,
)
from jaxcomplete.margins.eigenvalues import (
    as_least_eigenvalue,
    least_eigenvalues,
    signed,
    soft_least_of_blocks,
    soft_least_of_families,
    soft_least_pivot,
)
from jaxcomplete.margins.weakest import weakest_family
from jaxcomplete.numerics import finite_or
from jaxcomplete.runtime import on_each_device


@explains_nan(f"{NOT_FINITE}, and in a family that depends on a zero pivot")
@needs_graph
def family_margins(dag: DAG | DAGBatch, gamma: Gamma) -> Array:
    """The least eigenvalue of each node's block with its parents.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. Or a `DAGBatch`, whose shape broadcasts with that of full matrices.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        `(..., p)`, in the order of `dag.nodes`; NaN for invalid input, and past a zero pivot.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> print(jc.family_margins(collider, jc.Entries(jnp.ones(3), jnp.array([0.3, 0.4]))).round(3))
    [1.  0.5 1. ]
    """
    if isinstance(dag, DAGBatch):
        return _family_margins_over_batch(dag, check_matrices(dag, gamma))
    return _family_margins(dag, check_over_dag(dag, gamma))


@explains_nan(NOT_FINITE)
@needs_graph
def covariance_margin(dag: DAG | DAGBatch, gamma: Gamma, smooth: ArrayLike = 0.0) -> Array:
    """The least of the family margins, which is positive exactly where gamma is completable.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. Or a `DAGBatch`, whose shape broadcasts with that of full matrices.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        smooth: one number; above 0, the temperature of a soft minimum over all eigenvalues of all
            blocks.

    Returns:
        `(...)`; NaN only for invalid input.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> slope = jax.grad(lambda r: jc.covariance_margin(collider, jc.Entries(jnp.ones(3), r)))
    >>> print(slope(jnp.array([0.3, 0.4])).round(3))
    [-0.6 -0.8]
    """
    return margin_in_space(dag, gamma, "covariance", smooth)


@explains_nan(NOT_FINITE)
@needs_graph
def precision_margin(dag: DAG | DAGBatch, gamma: Gamma, smooth: ArrayLike = 0.0) -> Array:
    """The least pivot of the precision completion, positive exactly where gamma is completable.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. Or a `DAGBatch`, whose shape broadcasts with that of full matrices.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        smooth: one number; above 0, the temperature of a soft minimum over all pivots.

    Returns:
        `(...)`; NaN only for invalid input.

    >>> fork = jc.DAG([("c", "a"), ("c", "b")])
    >>> print(jc.precision_margin(fork, jc.Entries(jnp.ones(3), jnp.array([0.8, 0.8]))).round(3))
    -0.28
    """
    return margin_in_space(dag, gamma, "precision", smooth)


def margin_in_space(
    dag: DAG | DAGBatch, gamma: Gamma, space: Space, smooth: ArrayLike = 0.0
) -> Array:
    rule = "zero or a positive temperature"
    smooth = as_number(smooth, "smooth", lambda x: (x >= 0) & (x < np.inf), rule)
    temperature = None if isinstance(smooth, float) and not smooth else smooth
    if isinstance(dag, DAGBatch):
        return _margin_over_batch(dag, check_matrices(dag, gamma), space, temperature)
    return _margin(dag, check_over_dag(dag, gamma), space, temperature)


@graph_jit("space")
def _margin(dag: DAG, gamma: Entries | Array, space: Space, smooth: Array | None) -> Array:
    arrays = *as_entries(dag, gamma), *(() if smooth is None else [jnp.reshape(smooth, 1)])
    return on_each_device(partial(_least, plan_of(dag), space), *arrays)


def _least(plan: Plan, space: Space, diagonal: Array, edges: Array, *smooth: Array) -> Array:
    if space == "precision":
        pivots, _, usable, *_ = factorize_and_judge(plan, space, diagonal, edges)
        hard = _least_defined(pivots, usable)
    elif (least := weakest_family(plan, diagonal, edges)) is not None:
        hard = least
    else:
        margins = _each_family(plan, outer_families(plan), diagonal, edges)
        hard = _least_defined(margins, all_finite(Entries(diagonal, edges), margins.shape[:-1]))
    if not smooth:
        return hard
    if space == "precision":
        return _softened(hard, partial(soft_least_pivot, pivots), smooth[0].reshape(()))
    values = block_entries(diagonal, edges, factorize(plan, space, diagonal, edges)[2])
    return _softened(hard, partial(soft_least_of_families, plan, values), smooth[0].reshape(()))


def _least_defined(values: Array, usable: Any = True) -> Array:
    return jnp.where(usable, jnp.where(jnp.isnan(values), jnp.inf, values).min(-1), jnp.nan)


def _softened(hard: Array, soft: Callable[[Array, Array], Array], smooth: Array) -> Array:
    temperature = jnp.where(smooth > 0, smooth, 1).astype(hard.dtype)
    return jnp.where(smooth > 0, soft(lax.stop_gradient(hard), temperature), hard)


def _signed_families(least: Array, pivots: Array) -> Array:
    feasible = holds(pivots).all(-1, keepdims=True)
    return signed(least, feasible, (least == _least_defined(least)[..., None]) & ~feasible)


@graph_jit()
def _family_margins(dag: DAG, gamma: Entries | Array) -> Array:
    each = partial(_each_family, plan_of(dag), range(len(dag.nodes)))
    return on_each_device(each, *as_entries(dag, gamma))


def _each_family(plan: Plan, nodes: Sequence[int], diagonal: Array, edges: Array) -> Array:
    pivots, _, fill = factorize(plan, "covariance", diagonal, edges)
    values, classes = block_entries(diagonal, edges, fill), plan.size_classes(nodes)
    groups = [values[..., block_table(plan, group)] for group in classes]
    least = jnp.concatenate([least_eigenvalues(blocks) for blocks in groups], -1)
    parts = jnp.split(_signed_families(least, pivots), np.cumsum([*map(len, classes)]), -1)
    margins = jnp.concatenate([*map(as_least_eigenvalue, parts, groups)], -1)
    valid = all_finite(Entries(diagonal, edges), pivots.shape[:-1])[..., None]
    return jnp.where(valid, margins[..., np.argsort(np.concatenate(classes))], jnp.nan)


@batch_jit()
def _family_margins_over_batch(dags: DAGBatch, gamma: Array) -> Array:
    return over_graphs(_each_family_by_tables, (), dags, [flat(gamma)], [len(dags.nodes)])[0]


@batch_jit("space")
def _margin_over_batch(dags: DAGBatch, gamma: Array, space: Space, smooth: Array | None) -> Array:
    arrays = [flat(gamma), *([] if smooth is None else [jnp.asarray(smooth, gamma.dtype)[None]])]
    return over_graphs(_margin_by_tables, (space,), dags, arrays, [1])[0][..., 0]


def _families_by_tables(undefined: float, gamma: Array, tables: Tables) -> tuple[Array, Array]:
    """The blocks `(lanes, p, w, w)`, and their least eigenvalues without derivatives."""

    def blocks_of(undefined: float, gamma: Array) -> tuple[Array, Any]:
        found = factorize_by_tables(undefined, "covariance", gamma, tables)
        diagonal, edges = tables.known(gamma)
        is_spare = np.eye(edges.shape[1], dtype=bool)[None, :, :, None] & ~tables.live[:, None]
        parents = jnp.where(is_spare, jnp.inf, finite_or(found.blocks, undefined))
        blocks = vmap(bordered)(parents, finite_or(edges, 0), finite_or(diagonal, 0))
        return jnp.moveaxis(blocks, -1, 0), found

    # Which blocks are undefined must be judged as in the value, even in a derivative.
    blocks, found = blocks_of(np.nan, lax.stop_gradient(gamma))
    least = _signed_families(least_eigenvalues(blocks), found.pivots.T)
    blocks = blocks_of(0, gamma)[0] if undefined == 0 else blocks
    return blocks, jnp.where(found.usable[:, None], least, jnp.nan)


def _each_family_by_tables(undefined: float, gamma: Array, tables: Tables) -> list[Array]:
    blocks, least = _families_by_tables(undefined, gamma, tables)
    return [as_least_eigenvalue(least, blocks).T]


def _margin_by_tables(undefined: float, space: Space, gamma: Array, *others: Any) -> list[Array]:
    *smooth, tables = others
    if space == "covariance":
        blocks, least = _families_by_tables(undefined, gamma, tables)
        weakest = np.arange(len(least), dtype=np.int32), jnp.nanargmin(least, -1)
        hard = as_least_eigenvalue(least[weakest], blocks[weakest])
        defined = jnp.where(jnp.isnan(least)[..., None, None], jnp.nan, blocks)
        soft = partial(soft_least_of_blocks, [defined])
    else:
        pivots, _, usable, *_ = factorize_by_tables(undefined, space, gamma, tables)
        if undefined == 0:
            exact = factorize_by_tables(np.nan, space, lax.stop_gradient(gamma), tables).pivots
            pivots = jnp.where(jnp.isnan(exact), jnp.nan, pivots)
        hard, soft = _least_defined(pivots.T, usable), partial(soft_least_pivot, pivots.T)
    return [_softened(hard, soft, smooth[0][0])[None] if smooth else hard[None]]
