"""The sets and constructions of the paper: partial positivity, the models, witnesses, closures."""

import math
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.completion.complete import complete, complete_covariance
from jaxcomplete.completion.inputs import (
    Entries,
    Space,
    all_finite,
    as_entries,
    broadcast_entries,
    check_dag,
    check_gamma,
    check_space,
)
from jaxcomplete.completion.result import Completion
from jaxcomplete.completion.undirected import layout
from jaxcomplete.completion.undirected.blocks import block_slots, cliques_are_positive
from jaxcomplete.completion.undirected.maxdet import complete_maxdet
from jaxcomplete.engine.arrays import padded
from jaxcomplete.graphs.dag import DAG
from jaxcomplete.graphs.undirected import Graph


def is_partial_pd(graph_or_dag: Graph | DAG, gamma: Any) -> Array:
    """Whether every fully known block is positive definite; False for invalid input.

    Every completion needs this. It is enough exactly when the graph is chordal, or the DAG perfect.

    >>> triangle = Graph([("a", "b"), ("a", "c"), ("b", "c")])
    >>> edges = jnp.array([[0.9, 0.9, 0.9], [0.9, 0.9, -0.9]])
    >>> is_partial_pd(triangle, Entries(jnp.ones(3), edges)).tolist()
    [True, False]
    """
    graph = layout.as_graph(graph_or_dag)
    if graph.is_chordal():
        return complete_maxdet(graph, gamma).feasible
    return cliques_are_positive(graph, as_entries(graph, gamma))


def in_model(
    dag: DAG, matrix: Any, space: Space = "covariance", *, tolerance: float | None = None
) -> Array:
    """Whether a full matrix is a covariance, or precision, matrix of the DAG's Gaussian model.

    That is, whether it is positive definite and the completion of its own entries on the DAG.
    Entries may differ by `tolerance` on the scale of correlations; by default, half the digits.

    >>> chain = DAG([("a", "b"), ("b", "c")])
    >>> sigma = jnp.array([[1, 0.8, 0.64], [0.8, 1, 0.8], [0.64, 0.8, 1]])
    >>> bool(in_model(chain, sigma)), bool(in_model(chain, sigma, "precision"))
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


@partial(jax.jit, static_argnums=2)
def _in_model(dag: DAG, matrix: Array, space: Space, tolerance: Array) -> Array:
    matrix = lax.stop_gradient(matrix)
    matrix /= layout.outer(layout.units(jnp.diagonal(matrix, axis1=-2, axis2=-1)))
    diagonal, (tails, heads) = jnp.diagonal(matrix, axis1=-2, axis2=-1), dag.edge_index.T
    result = complete(dag, Entries(diagonal, matrix[..., tails, heads]), space)
    near = jnp.abs(result.matrix() - matrix) <= tolerance * layout.outer(jnp.sqrt(diagonal))
    positive = jnp.diagonal(jnp.linalg.cholesky(matrix), axis1=-2, axis2=-1) > 0
    return result.feasible & jnp.all(near, axis=(-2, -1)) & jnp.all(positive, axis=-1)


def counterexample(dag: DAG, epsilon: float = 0.8) -> Array:
    """A partial positive definite matrix that has no covariance completion over the DAG.

    It is `(p, p)`, with NaN at the unknowns: a unit diagonal, `epsilon` on the two edges of the
    first immorality, and 0 on the others. A perfect DAG has none, and raises `ValueError`.

    >>> counterexample(DAG([("a", "c"), ("b", "c")], nodes="abc")).round(1).tolist()[2]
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
    witness = np.full((len(dag.nodes),) * 2, np.nan, jnp.result_type(float))
    witness[tails, heads] = witness[heads, tails] = 0
    witness[[i, j], child] = witness[child, [i, j]] = epsilon
    np.fill_diagonal(witness, 1)
    return jnp.asarray(witness)


def complete_via_closure(dag: DAG, gamma: Any) -> Completion:
    """The paper's second covariance procedure: fill the edges of the perfect closure, and complete.

    The result is over `dag.perfect_closure()`, whose added edges get the coefficient 0. Its matrix
    is that of `complete_covariance`, which is the faster way to it.

    >>> collider = DAG([("a", "c"), ("b", "c")], nodes="abc")
    >>> result = complete_via_closure(collider, Entries(jnp.ones(3), jnp.full(2, 0.7)))
    >>> round(float(result.matrix()[0, 1]), 4), round(float(result.pivots[2]), 4)
    (0.0, 0.02)
    """
    check_dag(dag)
    return complete_covariance(_closure(dag), _fill_closure(dag, as_entries(dag, gamma)))


@lru_cache(maxsize=16)
def _closure(dag: DAG) -> DAG:
    return dag.perfect_closure()


@jax.jit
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
    steps = tables[pa, pa], tables[pa, 0], tables[new, pa], tables[new, 0]

    def regress(values: Array, step: Any) -> tuple[Array, None]:
        block, links, cross, targets = step
        regular = jnp.isfinite(jnp.linalg.slogdet(lax.stop_gradient(values[block]))[1])
        # Past a singular block the verdict is settled, and any finite fill keeps it.
        square = jnp.where(regular, values[block], jnp.eye(len(block), dtype=values.dtype))
        beta = jnp.linalg.solve(square, values[links])
        return values.at[targets].set(jnp.sum(values[cross] * beta[None], axis=1)), None

    @partial(jnp.vectorize, signature="(p),(e)->(n)")
    def fill(diagonal: Array, edges: Array) -> Array:
        values = layout.slot_values(Entries(diagonal, jnp.pad(edges, (0, extra))))
        values, _ = lax.scan(regress, values, tuple(np.moveaxis(step, -1, 0) for step in steps))
        return values[p + len(dag.edges) : -2]

    entries = broadcast_entries(entries)
    valid = all_finite(entries, entries.diagonal.shape[:-1])[..., None]
    scaled = layout.rescaled(dag, Entries(*(jnp.where(valid, field, 1) for field in entries)))
    unit, (tails, heads) = layout.units(entries.diagonal), closure.edge_index[-extra:].T
    filled = fill(*scaled) * (unit[..., tails] * unit[..., heads])
    return Entries(entries.diagonal, jnp.concatenate([entries.edges, filled], axis=-1))
