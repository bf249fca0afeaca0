"""The steps of wavefronts. Each applies one kind of operation to gathered rows."""

from collections.abc import Iterable, Sequence
from heapq import heappop
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler.program import (
    MOST_TERMS,
    ONE,
    SUM,
    ZERO,
    Function,
    Kind,
    Program,
    Slot,
    live_slots,
    operand_graph,
)

#: Sums are padded to one of these numbers of products.
_SUM_WIDTHS = (1, 2, 4, MOST_TERMS)
#: The low bits of a key in a heap hold its slot.
_SLOT_BITS = 32
_SLOT_MASK = (1 << _SLOT_BITS) - 1


class Opcode(NamedTuple):
    kind: Kind
    #: The number of products of a sum, or of arguments.
    width: int


def tabulate(program: Program, opcode: Opcode, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slots read `(steps, operands, height)`, and any constants `(steps, terms, height)`.

    `slots` is `(steps, height)`. A sum reads a lone term, and then `width` pairs of factors.
    """
    operations, numbers = program.operations, slots[:, None] - program.first_result
    starts, stops = operations.starts[numbers], operations.starts[numbers + 1]
    if opcode.kind is not SUM:
        terms = starts + np.arange(opcode.width)[:, None]
        return operations.factors[terms, 0], np.zeros((len(slots), 0, slots.shape[1]), "f4")
    lacks_lone = operations.factors[starts, 1] != ONE
    terms = starts - lacks_lone + np.arange(opcode.width + 1, dtype=np.int32)[:, None]
    is_real = (terms >= starts) & (terms < stops)
    pairs = np.where(is_real[..., None], operations.factors.take(terms, 0, mode="clip"), ZERO)
    reads = np.delete(pairs.mT.reshape(len(slots), -1, slots.shape[1]), 1, 1)
    return reads, np.where(is_real, operations.constants.take(terms, mode="clip"), 0)


class Dependencies:
    """What list scheduling needs to know of the live operations.

    In its heaps, an operation is one integer, which is least for the longest remaining chain.
    """

    def __init__(self, program: Program) -> None:
        operations, first, live = program.operations, program.first_result, live_slots(program)
        self.live = np.flatnonzero(live)
        counts = np.diff(operations.starts)
        products = counts - (operations.factors[operations.starts[:-1], 1] == ONE)
        padded = np.take(_SUM_WIDTHS, np.searchsorted(_SUM_WIDTHS, products), mode="clip")
        pairs = np.where(operations.codes == 0, padded, counts).astype(int) << 16 | operations.codes
        found, inverse = np.unique(pairs[live[first:]], return_inverse=True)
        self.opcodes = [Opcode(operations.kinds[n & 0xFFFF], n >> 16) for n in found.tolist()]
        turns = np.zeros(len(live), int)
        turns[live] = inverse
        #: For each slot, its place in `opcodes`.
        self.turns: list[int] = turns.tolist()

        users = operand_graph(program, live[first + operations.owners()]).T.tocsr()
        users.sum_duplicates()
        self._users, self._starts = memoryview(users.indices), memoryview(users.indptr)
        waiting = np.bincount(users.indices[users.indptr[first] :], minlength=len(live))
        self._waiting: list[int] = waiting.tolist()
        self.first_ready: list[Slot] = np.flatnonzero(live & (waiting == 0)).tolist()
        chain = [0] * len(live)
        for slot in reversed(self.live.tolist()):
            own = self._users[self._starts[slot] : self._starts[slot + 1]]
            chain[slot] = 1 + max(map(chain.__getitem__, own), default=0)
        self.depth = max(chain)
        self.keys = memoryview((self.depth - np.array(chain)) << _SLOT_BITS | np.arange(len(live)))

    def release(self, done: Iterable[Slot]) -> list[Slot]:
        """Mark operations as done, and give those that no longer wait for any."""
        users, starts, waiting, released = self._users, self._starts, self._waiting, []
        for slot in done:
            for user in users[starts[slot] : starts[slot + 1]]:
                waiting[user] -= 1
                if not waiting[user]:
                    released.append(user)
        return released


def take_first(heap: list[int], most: int) -> list[Slot]:
    return [heappop(heap) & _SLOT_MASK for _ in range(min(len(heap), most))]


def run_step(
    kind: Kind, zero_absorbs: bool, workspace: Array, rows: Array, constants: Array | None
) -> Array:
    """`(height, lanes)`, from rows `(operands, height)` and any constants `(terms, height)`."""
    arguments = [take_rows(workspace, rows[n]) for n in range(len(rows))]
    if constants is None:
        return _evaluate(kind, zero_absorbs, arguments)
    # Either of the first two products could be fused with their addition, and the choice varies
    # between programs. The `where` rules out the leading product, so a sum always rounds alike.
    lead = constants[0, :, None]
    total = jnp.where(lead == 1, arguments[0], lead * arguments[0])
    for n, (a, b) in enumerate(zip(arguments[1::2], arguments[2::2], strict=True), 1):
        total += _multiply(constants[n, :, None] * a, b, zero_absorbs)
    return total


def _multiply(a: Array, b: Array, zero_absorbs: bool) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b) if zero_absorbs else a * b


def _evaluate(kind: Kind, zero_absorbs: bool, arguments: Sequence[Array]) -> Array:
    """A function or a quotient."""
    if isinstance(kind, Function):
        return kind.apply(*arguments)
    a, b = arguments
    quotient = jnp.where(b == 0, jnp.nan, a / b)
    return jnp.where(a == 0, a, quotient) if zero_absorbs else quotient


def take_rows(workspace: Array, rows: Array | np.ndarray) -> Array:
    return lax.gather(
        workspace,
        rows[:, None],
        lax.GatherDimensionNumbers((1,), (0,), (0,)),
        (1, workspace.shape[1]),
        mode="promise_in_bounds",
    )
