"""Derivatives of a solved iteration, from the equation X K = I and not from its steps.

X moves with the known entries on the pattern, and K stays as it is off it. The gradient of the
optimal value is K. This is a primitive because `scan` drops a `custom_jvp` after one reverse pass,
and a second derivative would then be zero without a word.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcomplete.completion.inputs import Entries
from jaxcomplete.completion.undirected import dense, layout
from jaxcomplete.completion.undirected.iteration import Point
from jaxcomplete.completion.undirected.newton import split, system_of
from jaxcomplete.graphs.undirected import Graph

_primitive = Primitive("implicit_completion")
_primitive.multiple_results = True


def with_derivatives(
    graph: Graph, entries: Entries, solved: Array, point: Point, value: Array
) -> tuple[Point, Array]:
    """The point and its value, unchanged, as functions of `entries`. All share a batch shape.

    Where a matrix is not `solved` the derivatives are zero, so that masking it is enough.
    """
    completion, precision, value = _primitive.bind(*entries, solved, *point, value, graph=graph)
    return Point(completion, precision), value


def _solution(*operands: Any, graph: Graph) -> Sequence[Any]:
    return operands[3:]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, graph: Graph) -> Any:
    # Binding again makes this K differentiable, for the next order.
    solution = _primitive.bind(*primals, graph=graph)
    change = Entries(*map(ad.instantiate_zeros, tangents[:2]))
    inputs = Entries(*primals[:2]), change, primals[2], solution[1]
    return solution, layout.on_each_device(partial(_tangents, graph), primals[2], *inputs)


def _tangents(
    graph: Graph, entries: Entries, change: Entries, solved: Array, precision: Array
) -> list[Array]:
    system = system_of(graph)

    def move(entries: Entries, change: Entries, solved: Array, precision: Array) -> Point:
        known = layout.dense_lanes(graph, entries, solved)
        values = [jnp.where(solved[None], field, 0) for field in change]
        shift = layout.dense_lanes(graph, Entries(*values))
        lower, _ = dense.cholesky(dense.choose(solved, precision, known))
        (part,), _ = split(system, known, lower, (-dense.congruence(lower, shift),))
        return Point(shift + part.completion, part.precision)

    inputs = entries, change, solved, precision
    # Reverse mode then keeps the factors of one chunk at a time, and not of the whole batch.
    point = layout.map_chunks(jax.checkpoint(move), inputs, solved.shape, system.footprint)
    # Kept apart from the linear system, which the gradient of the value does not need.
    weights = jnp.where(solved[..., None, None], precision, 0)
    return [*point, jnp.where(solved, layout.paired(graph, weights, change), 0)]


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, graph: Graph) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    moved = [
        jnp.broadcast_to(operand, (size, *operand.shape))
        if axis is None
        else jnp.moveaxis(operand, axis, 0)
        for operand, axis in pairs
    ]
    return _primitive.bind(*moved, graph=graph), [0, 0, 0]


_primitive.def_impl(_solution)
_primitive.def_abstract_eval(_solution)
mlir.register_lowering(_primitive, mlir.lower_fun(_solution, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
