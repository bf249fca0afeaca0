"""A short program written out, with one array for each slot, for XLA to fuse.

On a GPU a matrix then stays in one thread's registers. The time that XLA takes to fuse grows with
the square of the number of operations, so as few as possible are emitted.
"""

from collections.abc import Iterable, Sequence
from functools import cache, reduce
from itertools import chain, compress, pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler.program import ONE, SUM, Function, Program, Slot, Term, live_slots
from jaxcomplete.compiler.steps import Runner


class StraightLine(Runner):
    """For a kernel that runs short programs. The outputs follow the inputs in the workspace."""

    def __init__(self, program: Program) -> None:
        ends = np.cumsum([program.first_result, *program.output_sizes], dtype=np.int32)
        self.program, self.rows = program, int(ends[-1])
        self.output_rows = [np.arange(*span, dtype=np.int32) for span in pairwise(ends)]

    def execute(self, workspace: Array) -> Array:
        first = self.program.first_result
        (results,) = unroll(self.program, [workspace[2:first]], axis=0, joined=True)
        return lax.dynamic_update_slice_in_dim(workspace, results, first, 0)


def unroll(
    program: Program, inputs: Sequence[Array], axis: int, joined: bool = False
) -> list[Array]:
    """The outputs, or all of them `joined`. In inputs and outputs, the slots lie along `axis`."""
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

    def stacked(slots: Iterable[Slot]) -> Array:
        parts = [lax.expand_dims(values[slot], [axis]) for slot in slots]
        return (
            lax.concatenate(parts, axis) if parts else lax.slice_in_dim(inputs[0], 0, 0, axis=axis)
        )

    return [stacked(chain(*program.outputs))] if joined else list(map(stacked, program.outputs))
