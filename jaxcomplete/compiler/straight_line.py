"""A short program written out, with one array for each slot, for XLA to fuse.

On a GPU a matrix then stays in one thread's registers. The time that XLA takes to fuse grows with
the square of the number of operations, so as few as possible are emitted.
"""

from collections.abc import Sequence
from functools import cache, reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler.program import ONE, SUM, Function, Program, Slot, Term, live_results


def unroll(program: Program, inputs: Sequence[Array], lanes: int) -> list[Array]:
    """The outputs `(lanes, size)`, from inputs of that form."""
    one = jnp.ones(lanes, inputs[0].dtype)
    zero, undefined = jnp.zeros_like(one), jnp.full_like(one, jnp.nan)
    columns = (
        lax.index_in_dim(array, n, 1, keepdims=False)
        for array in inputs
        for n in range(array.shape[1])
    )
    values = dict(enumerate([zero, one, *columns]))

    @cache
    def is_zero(slot: Slot) -> Array:
        return lax.eq(values[slot], zero)

    @cache
    def divisor(slot: Slot) -> Array:
        return lax.select(is_zero(slot), undefined, values[slot])

    def quotient(a: Slot, b: Slot) -> Array:
        result = lax.div(values[a], divisor(b))
        return lax.select(is_zero(a), values[a], result) if program.zero_absorbs else result

    def add_term(total: Array | None, term: Term) -> Array:
        constant, a, b = term
        product = values[a] if abs(constant) == 1 else constant * values[a]
        if b != ONE:
            product = lax.mul(product, values[b])
            if program.zero_absorbs:
                product = lax.select(lax.bitwise_or(is_zero(a), is_zero(b)), zero, product)
        if total is None:
            return lax.neg(product) if constant == -1 else product
        return lax.sub(total, product) if constant == -1 else lax.add(total, product)

    for slot in live_results(program):
        kind, arguments = program.operations[slot - program.first_result]
        if isinstance(kind, Function):
            values[slot] = kind.apply(*(values[a] for a in arguments))
        elif kind is SUM:
            values[slot] = reduce(add_term, arguments[1:], add_term(None, arguments[0]))
        else:
            values[slot] = quotient(*arguments)
    outputs = (
        [lax.expand_dims(values[slot], [1]) for slot in output] for output in program.outputs
    )
    empty = jnp.zeros((lanes, 0), one.dtype)
    return [lax.concatenate(columns, 1) if columns else empty for columns in outputs]
