"""The nearest definite matrix with a given diagonal, by Qi and Sun's Newton method on the dual.

The answer is the positive part of A + diag(y), for the y that gives it the diagonal b. That y
minimises ½‖(A + diag y)₊‖² − bᵀy, whose generalised Hessian is applied without being formed.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import Rule, with_rule
from jaxcomplete.explore.endpoint import Endpoint, search_tolerance
from jaxcomplete.explore.repair.cliques import least_cushion, negative_part, negative_shares
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import GRAPHS_CACHED, Entries, per_edge, to_matrix
from jaxcomplete.numerics import linalg, loops, matmul

_MOST_STEPS, _MOST_PRODUCTS = 60, 200
#: From this size the products of the inner solver, which need few digits, are taken in float32.
_WIDE = 48


class _DualIterate(NamedTuple):
    #: The last accepted y, with its dual value, the gradient's norm, and the spectrum there.
    y: Array
    dual: Array
    error: Array
    values: Array
    vectors: Array
    #: The step to try next, and how much it should gain.
    step: Array
    descent: Array
    steps: Array
    converged: Array


def nearest_with_diagonal(
    dag: DAG, given: Entries, floor: Array, wanted: Array, most_steps: Array | None
) -> Endpoint:
    """On a complete DAG with equal weights. It is not `inside` where another method must decide."""
    p, dtype = len(dag.nodes), given.edges.dtype
    eps, (diagonal, edges) = float(jnp.finfo(dtype).eps), lax.stop_gradient(given)
    cushion = least_cushion(p, dtype)
    aim, (tails, heads) = floor + cushion, dag.edge_index.T
    target = diagonal * (1 - lax.stop_gradient(aim))

    def is_above_floor(edges: Array) -> Array:
        lowered = to_matrix(dag, Entries(diagonal * (1 - lax.stop_gradient(floor)), edges))
        return linalg.cholesky(lowered)[-1, -1] > 0

    # The eigensolver errs by ε times the largest entry, which must not swamp the least variance.
    largest = jnp.abs(jnp.concatenate([diagonal, edges])).max()
    intact, suits = is_above_floor(edges), largest < eps**-0.2 * diagonal.min()
    limit = _MOST_STEPS if most_steps is None else jnp.minimum(most_steps, _MOST_STEPS)
    end = _minimise_dual(to_matrix(dag, Entries(target, edges)), wanted & suits & ~intact, limit)
    root = end.vectors * jnp.sqrt(jnp.maximum(end.values, 0))[None]
    root *= jnp.sqrt(target / (root**2).sum(1))[:, None]
    found = matmul(root, root.T)[tails, heads]
    barely_moved = jnp.abs(found - edges) <= cushion / (2 * p) * jnp.sqrt(per_edge(dag, diagonal))
    found = jnp.where(barely_moved, edges, found)

    solved = wanted & suits & ~intact & is_above_floor(found)
    numbers = jnp.concatenate([given.diagonal * (1 - aim), given.edges])
    both = with_rule(_rule(dag), jnp.concatenate([found, end.y]), numbers, solved)
    inside, no_blame = solved | (wanted & intact), jnp.zeros_like(diagonal)
    repaired = jnp.where(solved, both[: len(edges)], given.edges)
    return Endpoint(repaired, inside, inside & (intact | end.converged), end.steps, no_blame)


def _minimise_dual(matrix: Array, wanted: Array, most_steps: Any) -> _DualIterate:
    target, eps = jnp.diagonal(matrix), float(jnp.finfo(matrix.dtype).eps)
    tolerance = search_tolerance(matrix.dtype)

    def is_running(state: _DualIterate) -> Array:
        return wanted & ~state.converged & (state.steps < most_steps)

    def advance(state: _DualIterate) -> _DualIterate:
        y = state.y + state.step
        values, vectors = linalg.eigh(matrix + jnp.diag(y))
        kept = jnp.maximum(values, 0)
        dual = (kept**2).sum() / 2 - (target * y).sum()
        gradient = (vectors**2 * kept[None]).sum(1) - target
        error = jnp.linalg.norm(gradient)
        # Armijo's rule. Near the end the gain is lost in rounding, but the gradient still shows it.
        accepted = (dual <= state.dual - 1e-4 * state.descent) | (error < state.error / 2)
        # The squared distance from the matrix is ‖negative part‖² − ‖y‖², to first order.
        distance = jnp.sqrt(jnp.maximum(((values - kept) ** 2).sum() - (y**2).sum(), 0))
        rounding = 4 * eps * (jnp.linalg.norm(values) + len(y) ** 0.5 * target.max())
        converged = accepted & (error <= tolerance * distance + rounding)
        goes_on = accepted & ~converged & is_running(state)
        step = _newton_step(values, vectors, jnp.where(goes_on, gradient, 0))
        steps, descent = state.steps + 1, -(gradient * step).sum()
        moved = _DualIterate(y, dual, error, values, vectors, step, descent, steps, converged)
        halved = state._replace(step=state.step / 2, descent=state.descent / 2, steps=steps)
        return jax.tree.map(partial(jnp.where, accepted), moved, halved)

    zeros, zero = jnp.zeros_like(target), jnp.zeros((), matrix.dtype)
    count, no, eye = (
        jnp.zeros((), jnp.int32),
        jnp.zeros((), bool),
        jnp.eye(len(target), dtype=zero.dtype),
    )
    start = _DualIterate(zeros, zero + jnp.inf, zero + jnp.inf, target, eye, zeros, zero, count, no)
    return loops.while_loop(is_running, advance, start)


def _newton_step(values: Array, vectors: Array, gradient: Array) -> Array:
    """By conjugate gradients, to an accuracy that grows as the gradient falls."""
    dtype = jnp.float32 if len(values) >= _WIDE else values.dtype
    # The map is the identity less its like for the negative part. Whichever sign is the rarer, the
    # shares of that part vanish between two eigenvalues outside the half that holds it.
    half = (len(values) + 1) // 2
    sign = jnp.where((values > 0).sum() <= half, -1, 1).astype(values.dtype)
    order = jnp.argsort(sign * values)
    shares = (
        negative_shares((sign * values)[order])[:half]
        * np.where(np.arange(len(values)) < half, 1, 2).astype(values.dtype)[None]
    )
    shares, rows = shares.astype(dtype), vectors.T[order].astype(dtype)
    size = jnp.linalg.norm(gradient)
    accuracy = jnp.clip(size, 1e-4, 1e-2).astype(dtype)

    def product(h: Array) -> Array:
        rotated = matmul(rows[:half] * h[None], rows.T)
        part = (matmul(shares * rotated, rows) * rows[:half]).sum(0)
        return jnp.where(sign < 0, part, h - part) + 1e-6 * h

    side = (-gradient / jnp.where(size > 0, size, 1)).astype(dtype)
    step = jax.scipy.sparse.linalg.cg(product, side, tol=accuracy, maxiter=_MOST_PRODUCTS)[0]
    return size * step.astype(size.dtype)


@lru_cache(GRAPHS_CACHED)
def _rule(dag: DAG) -> Rule:
    return jnp.vectorize(partial(_slope, dag), signature="(n),(n),(n),()->(n)")


def _slope(dag: DAG, change: Array, both: Array, numbers: Array, solved: Array) -> Array:
    """How the edges and y move with the diagonal and the given edges, as the diagonal stays met."""
    p, (tails, heads) = len(dag.nodes), dag.edge_index.T
    y = jnp.where(solved, both[-p:], 0)

    def project(numbers: Array, y: Array) -> tuple[Array, Array]:
        shifted = to_matrix(dag, Entries(numbers[:p] + y, numbers[p:]))
        positive = shifted - negative_part(shifted[None])[0]
        return positive[tails, heads], jnp.diagonal(positive) - numbers[:p]

    edges, excess = jax.jvp(lambda numbers: project(numbers, y), (numbers,), (change,))[1]
    linear = jax.linearize(partial(project, numbers), y)[1]
    side = jnp.where(solved, -excess, 0)
    moved = linalg.solve_by_products(lambda h: linear(h)[1], side)
    return jnp.concatenate([edges + linear(moved)[0], moved])
