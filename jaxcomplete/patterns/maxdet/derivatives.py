"""Derivatives of a solved iteration, from the equation X K = I and not from its steps.

X moves with the known entries on the pattern, and K stays as it is off it. The gradient of the
optimal value is K.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxcomplete.compiler import is_on_host, on_each_device, with_rule
from jaxcomplete.graphs import Graph
from jaxcomplete.inputs import Entries, known_mask, to_matrix
from jaxcomplete.numerics import linalg, map_stacks, matmul, stacks
from jaxcomplete.patterns.maxdet.dual_newton import PrimalDual
from jaxcomplete.patterns.maxdet.newton_system import split_by_pattern, suits_newton, system_of
from jaxcomplete.patterns.pattern_inputs import as_stack


def with_derivatives(
    graph: Graph, entries: Entries, solved: Array, point: PrimalDual, value: Array
) -> tuple[PrimalDual, Array]:
    """The point and its value, unchanged, as functions of `entries`. All share a batch shape.

    Where a matrix is not `solved` the derivatives are zero, so that masking it is enough.
    """
    if is_on_host():
        return point, value
    known = jnp.concatenate(entries, axis=-1)
    rule = _point_rule if suits_newton(graph) else _point_rule_without_system
    both = with_rule(partial(rule, graph), jnp.stack(point, axis=-3), known, solved)
    point = PrimalDual(both[..., 0, :, :], both[..., 1, :, :])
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

    return on_each_device(slope, change, solved, precision, rank=solved.ndim)


def _point_rule(graph: Graph, change: Array, both: Array, known: Array, solved: Array) -> Array:
    system, p = system_of(graph), len(graph.nodes)

    def move(change: Array, both: Array, known: Array, solved: Array) -> Array:
        matrix = as_stack(graph, Entries(known[:p], known[p:]), solved)
        change = jnp.where(solved[None], change, 0)
        shift = as_stack(graph, Entries(change[:p], change[p:]))
        lower, _ = stacks.cholesky(stacks.choose(solved, both[1], matrix))
        (part,), _ = split_by_pattern(system, matrix, lower, (-stacks.congruence(lower, shift),))
        return jnp.stack([shift + part.completion, part.precision])

    inputs = change, both, known, solved
    return map_stacks(move, system.footprint, *inputs, rank=solved.ndim, recompute=True)


def _point_rule_without_system(graph: Graph, *arrays: Array) -> Array:
    """By conjugate gradients on δX = −X δK X, for a pattern whose system is too large to form."""
    p, is_known = len(graph.nodes), known_mask(graph)

    @partial(jnp.vectorize, signature="(n),(t,p,p),(n),()->(t,p,p)")
    def move(change: Array, both: Array, known: Array, solved: Array) -> Array:
        completion, change = jnp.where(solved, both[0], 0), jnp.where(solved, change, 0)

        def through(precision: Array) -> Array:
            return matmul(matmul(completion, precision), completion)

        shift = to_matrix(graph, Entries(change[:p], change[p:]))
        precision = linalg.solve_by_products(
            lambda each: jnp.where(is_known, through(jnp.where(is_known, each, 0)), 0), -shift
        )
        precision = jnp.where(is_known, precision, 0)
        return jnp.stack([jnp.where(is_known, shift, -through(precision)), precision])

    return move(*arrays)
