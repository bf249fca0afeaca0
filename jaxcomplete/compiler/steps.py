"""What both looped runners share. A step applies one kind of operation to gathered rows."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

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
    Operation,
    Program,
    Slot,
    live_results,
    operands,
)

#: Sums are padded to one of these numbers of products.
SUM_WIDTHS = (1, 2, 4, MOST_TERMS)


class Opcode(NamedTuple):
    kind: Kind
    #: The number of products of a sum, or of arguments.
    width: int


def _opcode(operation: Operation) -> Opcode:
    kind, arguments = operation
    if kind is not SUM:
        return Opcode(kind, len(arguments))
    products = len(arguments) - (arguments[0][2] == ONE)
    return Opcode(SUM, next(width for width in SUM_WIDTHS if width >= products))


def padded_sum(terms: Any, width: int) -> tuple[list[float], list[Slot]]:
    """The constants, and the slots: a lone term, and then `width` pairs of factors."""
    if terms[0][2] != ONE:
        terms = ((0, ZERO, ONE), *terms)
    constants, slots = [terms[0][0]], [terms[0][1]]
    for constant, a, b in terms[1:]:
        constants.append(constant)
        slots += (a, b)
    missing = width + 1 - len(terms)
    return constants + [0] * missing, slots + [ZERO] * (2 * missing)


class Dependencies:
    """For each live operation: its users, how many results it waits for, and its longest chain."""

    def __init__(self, program: Program) -> None:
        first, self.live = program.first_result, live_results(program)
        size = first + len(program.operations)
        self.opcodes = {slot: _opcode(program.operations[slot - first]) for slot in self.live}
        self.users: list[list[Slot]] = [[] for _ in range(size)]
        self.waiting, self.chain = [0] * size, [1] * size
        for slot in reversed(self.live):
            for operand in set(operands(program.operations[slot - first])):
                if operand >= first:
                    self.users[operand].append(slot)
                    self.waiting[slot] += 1
                    if self.chain[operand] <= self.chain[slot]:
                        self.chain[operand] = self.chain[slot] + 1


def release(dependencies: Dependencies, done: Iterable[Slot]) -> list[Slot]:
    """Mark operations as done, and give those that no longer wait for any."""
    released = []
    for user in (user for slot in done for user in dependencies.users[slot]):
        dependencies.waiting[user] -= 1
        if not dependencies.waiting[user]:
            released.append(user)
    return released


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


def first_rows(array: Array, count: int, counter: Array) -> Array:
    """`array[:count]`, read from the array even if those rows were just written to it.

    The start is 0 for any loop's `counter`. XLA cannot see that, and so cannot skip the array.
    """
    start = (counter < 0).astype(jnp.int32)
    return lax.dynamic_slice_in_dim(array, start, count, allow_negative_indices=False)


def take_rows(workspace: Array, rows: Array | np.ndarray) -> Array:
    return lax.gather(
        workspace,
        rows[:, None],
        lax.GatherDimensionNumbers((1,), (0,), (0,)),
        (1, workspace.shape[1]),
        mode="promise_in_bounds",
    )


class Runner:
    """Runs a program on a chunk of matrices, in a workspace `(rows, lanes)`, one matrix to a lane.

    The workspace starts with the constants and the inputs, in the order of their slots. A run
    leaves those as they were, so a caller can load one input anew and run again.
    """

    program: Program
    rows: int
    output_rows: list[np.ndarray]

    def new_workspace(self, lanes: int, dtype: np.dtype) -> Array:
        ones_but_zero = (np.arange(self.rows) != ZERO).astype(dtype)
        # Without the barrier, XLA would store the workspace, with any constant input, in the code.
        return lax.optimization_barrier(
            jnp.broadcast_to(ones_but_zero[:, None], (self.rows, lanes))
        )

    def load(self, workspace: Array, position: int, values: Array) -> Array:
        """Set one of the program's inputs, from `(size, lanes)` or `(size, 1)`."""
        rows = jnp.broadcast_to(values, (len(values), workspace.shape[1]))
        first = self.program.input_slots(position).start
        return lax.dynamic_update_slice_in_dim(workspace, rows, first, 0)

    def input(self, workspace: Array, position: int) -> Array:
        return workspace[self.program.input_slots(position)]

    def execute(self, workspace: Array) -> Array:
        raise NotImplementedError

    def outputs(self, workspace: Array) -> list[Array]:
        """The program's outputs, each `(size, lanes)`."""
        # Slice out a few rows. XLA counts a gather as reading the whole workspace, and on a CPU
        # would split it over threads.
        return [
            jnp.stack([workspace[row] for row in rows])
            if 0 < len(rows) < 4
            else take_rows(workspace, rows)
            for rows in self.output_rows
        ]
