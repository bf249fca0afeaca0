"""A short program written out, with one array for each slot, for XLA to fuse.

On a GPU a matrix then stays in one thread's registers. The time that XLA takes to fuse grows with
the square of the number of operations, so as few as possible are emitted.
"""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import compress

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler.program import ONE, SUM, Function, Program, Slot, Term, live_slots


def unroll(program: Program, inputs: Sequence[Array], axis: int, to_axis: int) -> list[Array]:
    """The outputs. The slots lie along `axis` of the inputs, and along `to_axis` of the outputs."""
    one = jnp.ones(inputs[0].shape[1 - axis], inputs[0].dtype)
    zero, undefined = jnp.zeros_like(one), jnp.full_like(one, jnp.nan)
    columns = (
        lax.index_in_dim(array, n, axis, keepdims=False)
        for array in inputs
        for n in range(array.shape[axis])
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

    live = live_slots(program)[program.first_result :]
    for slot, (kind, arguments) in compress(enumerate(program.operations, len(values)), live):
        if isinstance(kind, Function):
            values[slot] = kind.apply(*(values[a] for a in arguments))
        elif kind is SUM:
            values[slot] = reduce(add_term, arguments[1:], add_term(None, arguments[0]))
        else:
            values[slot] = quotient(*arguments)

    # Joined directly, each output would be computed by itself, and what they share many times over.
    results = sorted({s for output in program.outputs for s in output if s >= program.first_result})
    values.update(zip(results, lax.optimization_barrier([values[s] for s in results]), strict=True))

    def stacked(slots: Sequence[Slot]) -> Array:
        parts = [values[slot] for slot in slots]
        if not parts:
            return jnp.moveaxis(lax.slice_in_dim(inputs[0], 0, 0, axis=axis), axis, to_axis)
        if not to_axis:
            return lax.concatenate([part[None] for part in parts], 0)
        # By way of a flat array, the transposition goes in tiles, and the writes are contiguous.
        return lax.concatenate(parts, 0).reshape(len(parts), *one.shape).T

    return list(map(stacked, program.outputs))
