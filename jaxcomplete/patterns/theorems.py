"""The sets and constructions of the paper: partial positivity, the models, witnesses, closures."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.completion import Completion, complete_covariance, complete_in_space
from jaxcomplete.graphs import DAG, Graph
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    all_finite,
    as_entries,
    block_slots,
    broadcast_entries,
    by_structure,
    check_dag,
    check_gamma,
    check_space,
    graph_jit,
    near_unit,
    outer,
    per_edge,
    slot_values,
    to_matrix,
    units_of,
    usable_or_identity,
)
from jaxcomplete.numerics import linalg, padded
from jaxcomplete.patterns.maxdet.complete import complete_maxdet
from jaxcomplete.patterns.maxdet.known_blocks import cliques_are_positive
from jaxcomplete.patterns.pattern_inputs import as_graph


def is_partial_pd(graph_or_dag: Graph | DAG, gamma: Gamma) -> Array:
    """Whether every fully known block is positive definite; False for invalid input.

    Every completion needs this. It is enough exactly when the graph is chordal, or the DAG perfect.

    Args:
        graph_or_dag: the `Graph` of the known entries, with p nodes and E edges; a `DAG` stands for
            its skeleton.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        `(...)`, Boolean.

    >>> triangle = jc.Graph([("a", "b"), ("a", "c"), ("b", "c")])
    >>> edges = jnp.array([[0.9, 0.9, 0.9], [0.9, 0.9, -0.9]])
    >>> jc.is_partial_pd(triangle, jc.Entries(jnp.ones(3), edges)).tolist()
    [True, False]
    """
    graph = as_graph(graph_or_dag)
    if graph.is_chordal():
        return complete_maxdet(graph, gamma).feasible
    return cliques_are_positive(graph, as_entries(graph, gamma))


def in_model(
    dag: DAG, matrix: Gamma, space: Space = "covariance", *, tolerance: float | None = None
) -> Array:
    """Whether a full matrix is a covariance, or precision, matrix of the DAG's Gaussian model.

    That is, whether it is positive definite and the completion of its own entries on the DAG.

    Args:
        dag: the `DAG`, with p nodes.
        matrix: `(..., p, p)`: an array, DataFrame or `LabelledMatrix` with no unknown entry.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        tolerance: how far entries may differ, on the scale of correlations; by default, half the
            digits.

    Returns:
        `(...)`, Boolean.

    >>> chain = jc.DAG([("a", "b"), ("b", "c")])
    >>> sigma = jnp.array([[1, 0.8, 0.64], [0.8, 1, 0.8], [0.64, 0.8, 1]])
    >>> bool(jc.in_model(chain, sigma)), bool(jc.in_model(chain, sigma, "precision"))
    (True, False)
    """
    check_dag(dag)
    check_space(space)
    full = check_gamma(dag, matrix, "matrix")
    if isinstance(full, Entries):
        raise TypeError(
            "in_model takes a full matrix (..., p, p), not the Entries of a partial one"
        )
    if tolerance is None:
        tolerance = math.sqrt(jnp.finfo(full.dtype).eps)
    elif isinstance(tolerance, int | float) and not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}")
    return _in_model(dag, full, space, jnp.asarray(tolerance, full.dtype))


@graph_jit("space")
def _in_model(dag: DAG, matrix: Array, space: Space, tolerance: Array) -> Array:
    matrix = lax.stop_gradient(matrix)
    matrix /= outer(units_of(jnp.diagonal(matrix, axis1=-2, axis2=-1)))
    diagonal, (tails, heads) = jnp.diagonal(matrix, axis1=-2, axis2=-1), dag.edge_index.T
    result = complete_in_space(dag, Entries(diagonal, matrix[..., tails, heads]), space)
    near = jnp.abs(result.matrix() - matrix) <= tolerance * outer(jnp.sqrt(diagonal))
    positive = jnp.diagonal(linalg.cholesky((matrix + matrix.mT) / 2), axis1=-2, axis2=-1) > 0
    return result.feasible & jnp.all(near, axis=(-2, -1)) & jnp.all(positive, axis=-1)


def counterexample(dag: DAG, epsilon: float = 0.8) -> Array:
    """A partial positive definite matrix that has no covariance completion over the DAG.

    Args:
        dag: a `DAG` with p nodes. A perfect one has no counterexample, and raises `ValueError`.
        epsilon: one number strictly between √2/2 and 1.

    Returns:
        `(p, p)`, with NaN at the unknowns: a unit diagonal, `epsilon` on the two edges of the first
        immorality, and 0 on the others.

    >>> jc.counterexample(jc.DAG([("a", "c"), ("b", "c")], nodes="abc")).round(1).tolist()[2]
    [0.8, 0.8, 1.0]
    """
    check_dag(dag)
    if not math.sqrt(0.5) < epsilon < 1:
        raise ValueError(f"epsilon must lie strictly between √2/2 and 1, got {epsilon}")
    immorality = next(dag._immoralities(), None)
    if immorality is None:
        raise ValueError(
            "this DAG is perfect, so it has no counterexample: every partial positive definite "
            "matrix completes over it"
        )
    i, child, j = (dag.index[node] for node in immorality)
    tails, heads = dag.edge_index.T
    edges = np.where((heads == child) & np.isin(tails, (i, j)), epsilon, 0)
    diagonal = jnp.ones(len(dag.nodes))
    return to_matrix(dag, Entries(diagonal, jnp.asarray(edges, diagonal.dtype)), jnp.nan)


def complete_via_closure(dag: DAG, gamma: Gamma) -> Completion:
    """The paper's second covariance procedure: fill the edges of the perfect closure, and complete.

    Its matrix is that of `complete_covariance`, which is the faster way to it.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        A `Completion` over `dag.perfect_closure()`, whose added edges get the coefficient 0.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")], nodes="abc")
    >>> result = jc.complete_via_closure(collider, jc.Entries(jnp.ones(3), jnp.full(2, 0.7)))
    >>> round(float(result.matrix()[0, 1]), 4), round(float(result.pivots[2]), 4)
    (0.0, 0.02)
    """
    check_dag(dag)
    return complete_covariance(_closure(dag), _fill_closure(dag, as_entries(dag, gamma)))


@by_structure(16)
def _closure(dag: DAG) -> DAG:
    return dag.perfect_closure()


@graph_jit()
def _fill_closure(dag: DAG, entries: Entries) -> Entries:
    """Parents first, Σ[added, j] = Σ[added, pa] β. A family of the closure holds all it needs."""
    closure, p = _closure(dag), len(dag.nodes)
    extra = len(closure.edges) - len(dag.edges)
    if not extra:
        return entries
    given, joined = dag.parent_index, closure.parent_index
    nodes = [node for node in dag.topological_order if len(joined[node]) > len(given[node])]
    parents = padded([given[node] for node in nodes], -1)
    added = padded([joined[node][len(given[node]) :] for node in nodes], -1)
    tables = block_slots(closure, np.hstack([np.array(nodes)[:, None], parents, added]))
    pa, new = slice(1, 1 + parents.shape[1]), slice(1 + parents.shape[1], None)
    steps = tables[:, pa, pa], tables[:, pa, 0], tables[:, new, pa], tables[:, new, 0]

    def regress(values: Array, step: Any) -> tuple[Array, None]:
        block, links, cross, targets = step
        beta = linalg.per_matrix(_solve_if_regular, values[block], values[links, None])[:, 0]
        return values.at[targets].set(jnp.sum(values[cross] * beta[None], axis=1)), None

    @partial(jnp.vectorize, signature="(p),(e)->(n)")
    def fill(diagonal: Array, edges: Array) -> Array:
        values = slot_values(diagonal, jnp.pad(edges, (0, extra)))
        values, _ = lax.scan(regress, values, steps)
        return values[p + len(dag.edges) : -2]

    entries = broadcast_entries(entries)
    valid = all_finite(entries, entries.diagonal.shape[:-1])[..., None]
    scaled = near_unit(dag, usable_or_identity(entries, valid))[0]
    filled = fill(*scaled) * per_edge(closure, units_of(entries.diagonal))[..., -extra:]
    return Entries(entries.diagonal, jnp.concatenate([entries.edges, filled], axis=-1))


def _solve_if_regular(square: Array, side: Array) -> Array:
    regular = jnp.isfinite(jnp.linalg.slogdet(lax.stop_gradient(square))[1])
    # A singular block already makes the matrix infeasible, so any finite fill will do.
    return jnp.linalg.solve(jnp.where(regular, square, jnp.eye(len(side), dtype=side.dtype)), side)
