"""Derivatives of a solved iteration, from the equation X K = I and not from its steps.

X moves with the known entries on the pattern, and K stays as it is off it. The gradient of the
optimal value is K.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomplete.completion.inputs import Entries
from jaxcomplete.completion.undirected import dense, layout
from jaxcomplete.completion.undirected.iteration import Point
from jaxcomplete.completion.undirected.newton import split, system_of
from jaxcomplete.engine.rules import with_rule
from jaxcomplete.graphs.undirected import Graph


def with_derivatives(
    graph: Graph, entries: Entries, solved: Array, point: Point, value: Array
) -> tuple[Point, Array]:
    """The point and its value, unchanged, as functions of `entries`. All share a batch shape.

    Where a matrix is not `solved` the derivatives are zero, so that masking it is enough.
    """
    known = jnp.concatenate(entries, axis=-1)
    both = with_rule(partial(_point_rule, graph), jnp.stack(point, axis=-3), known, solved)
    point = Point(both[..., 0, :, :], both[..., 1, :, :])
    # A rule of its own, since the gradient of the value needs no linear system.
    return point, with_rule(partial(_value_rule, graph), value, known, solved, point.precision)


def _value_rule(
    graph: Graph, change: Array, value: Array, known: Array, solved: Array, precision: Array
) -> Array:
    def slope(change: Array, solved: Array, precision: Array) -> Array:
        tails, heads = graph.edge_index.T
        parts = jnp.diagonal(precision, axis1=-2, axis2=-1), 2 * precision[..., tails, heads]
        gradient = jnp.where(solved[..., None], jnp.concatenate(parts, axis=-1), 0)
        return jnp.sum(gradient * jnp.where(solved[..., None], change, 0), axis=-1)

    return layout.on_each_device(slope, solved, change, solved, precision)


def _point_rule(graph: Graph, change: Array, both: Array, known: Array, solved: Array) -> Array:
    system, p = system_of(graph), len(graph.nodes)

    # Reverse mode then keeps the factors of one chunk at a time, and not of the whole batch.
    @jax.checkpoint
    def move(change: Array, both: Array, known: Array, solved: Array) -> Array:
        matrix = layout.dense_lanes(graph, Entries(known[:p], known[p:]), solved)
        change = jnp.where(solved[None], change, 0)
        shift = layout.dense_lanes(graph, Entries(change[:p], change[p:]))
        lower, _ = dense.cholesky(dense.choose(solved, both[1], matrix))
        (part,), _ = split(system, matrix, lower, (-dense.congruence(lower, shift),))
        return jnp.stack([shift + part.completion, part.precision])

    def in_chunks(*inputs: Array) -> Array:
        return layout.map_chunks(move, inputs, inputs[-1].shape, system.footprint)

    return layout.on_each_device(in_chunks, solved, change, both, known, solved)
