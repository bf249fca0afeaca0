"""Programs: the scalar arithmetic of one matrix, recorded once per graph.

A recursion is written in plain Python against a `Builder`, whose values are numbered slots. Terms
that the graph makes zero are never recorded, and a repeated expression is recorded once.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from jax import Array

Slot = int
#: A constant times the product of two slots.
Term = tuple[float, Slot, Slot]

ZERO: Slot = 0
ONE: Slot = 1
#: Longer sums are split, so that a few kernels serve every program.
MOST_TERMS = 8


class ProgramTooLarge(ValueError):
    """The graph needs more scalar arithmetic than is worth recording."""


@dataclass(frozen=True)
class Function:
    """An elementwise operation.

    `tangent(builder, result, arguments, their tangents)` records its derivative, and may touch the
    tangents only by sums and quotients. Without it, the derivative is zero.
    """

    name: str
    apply: Callable[..., Array]
    tangent: Callable[["Builder", Slot, Sequence[Slot], Sequence[Slot]], Slot] | None = None


SUM, DIVIDE = "sum", "divide"
Kind = str | Function
#: A sum holds terms; any other operation holds slots.
Operation = tuple[Kind, tuple[Any, ...]]


def operands(operation: Operation) -> Sequence[Slot]:
    kind, arguments = operation
    return [slot for _, a, b in arguments for slot in (a, b)] if kind is SUM else arguments


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """Slots 0 and 1 hold zero and one; then come the inputs, then one slot per operation."""

    input_sizes: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[tuple[Slot, ...], ...]
    #: Zero times, or over, anything is zero, so that a NaN spreads only where it has an effect.
    zero_absorbs: bool = False
    #: Another program, whose kind of runner this one must use. Runners may round differently, so
    #: only then does it reproduce that program's results exactly.
    runs_as: "Program | None" = None
    #: A multiplier on `length`, which derivatives inherit. It is above 1 to keep a program from
    #: being unrolled where fusing would gain little.
    weight: int = 1
    #: Schedules and programs made from this one, which live as long as it does.
    derived: dict[Any, Any] = field(default_factory=dict)

    @property
    def first_result(self) -> Slot:
        return 2 + sum(self.input_sizes)

    @property
    def length(self) -> int:
        """The size by which a runner is chosen: short programs are unrolled."""
        own = self.first_result + len(self.operations)
        return self.runs_as.length if self.runs_as else self.weight * own

    @property
    def output_sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.outputs))

    def input_slots(self, position: int) -> slice:
        first = 2 + sum(self.input_sizes[:position])
        return slice(first, first + self.input_sizes[position])

    def __repr__(self) -> str:
        return f"<program of {len(self.operations)} operations>"


class Builder:
    """Records operations on `inputs`, one sequence of slots per input array."""

    def __init__(self, *input_sizes: int, budget: float = float("inf")) -> None:
        self.inputs: list[range] = []
        self._first_result = 2
        for size in input_sizes:
            self.inputs.append(range(self._first_result, self._first_result + size))
            self._first_result += size
        self._slots: dict[Operation, Slot] = {}
        self._budget = budget

    def sum(self, terms: Iterable[Term]) -> Slot:
        """The sum of the terms, taken from left to right."""
        kept = [(c, b, a) if a == ONE else (c, a, b) for c, a, b in terms if a and b]
        if not kept:
            return ZERO
        if len(kept) == 1 and kept[0][0] == 1 and kept[0][2] == ONE:
            return kept[0][1]
        # A step has room for one leading term without a second factor, beyond `MOST_TERMS`.
        start = MOST_TERMS + (kept[0][2] == ONE)
        total = self._record(SUM, tuple(kept[:start]))
        for first in range(start, len(kept), MOST_TERMS):
            total = self._record(SUM, ((1, total, ONE), *kept[first : first + MOST_TERMS]))
        return total

    def subtract(self, start: Slot, products: Iterable[tuple[Slot, Slot]]) -> Slot:
        """`start` less the sum of the products."""
        return self.sum([(1, start, ONE), *((-1, a, b) for a, b in products)])

    def dot(self, products: Iterable[tuple[Slot, Slot]]) -> Slot:
        return self.sum((1, a, b) for a, b in products)

    def multiply(self, a: Slot, b: Slot) -> Slot:
        return self.sum([(1, a, b)])

    def divide(self, a: Slot, b: Slot) -> Slot:
        """a / b, which is NaN where b is zero."""
        return a if a == ZERO or b == ONE else self._record(DIVIDE, (a, b))

    def apply(self, function: Function, *arguments: Slot) -> Slot:
        return self._record(function, arguments)

    def replay(self, operation: Operation, slots: Sequence[Slot]) -> Slot:
        """Record another program's operation; `slots` maps its slots to ours."""
        kind, arguments = operation
        if isinstance(kind, Function):
            return self.apply(kind, *(slots[a] for a in arguments))
        if kind is SUM:
            return self.sum((c, slots[a], slots[b]) for c, a, b in arguments)
        return self.divide(slots[arguments[0]], slots[arguments[1]])

    def inline(self, program: Program) -> list[list[Slot]]:
        """Record a program on our first inputs, and give the slots of its outputs."""
        slots = list(range(program.first_result))
        for operation in program.operations:
            slots.append(self.replay(operation, slots))
        return [[slots[slot] for slot in output] for output in program.outputs]

    def spend(self, work: int) -> None:
        """Count work against the budget."""
        self._budget -= work
        if self._budget < 0:
            raise ProgramTooLarge("the graph's families are too wide, or need too much fill")

    def program(self, *outputs: Iterable[Slot], zero_absorbs: bool = False) -> Program:
        """The program that computes one array for each sequence of slots."""
        sizes = tuple(map(len, self.inputs))
        return Program(sizes, tuple(self._slots), tuple(map(tuple, outputs)), zero_absorbs)

    def _record(self, kind: Kind, arguments: tuple[Any, ...]) -> Slot:
        self.spend(len(arguments))
        return self._slots.setdefault((kind, arguments), self._first_result + len(self._slots))


def live_results(program: Program) -> list[Slot]:
    """The results that the outputs depend on, in order. No other is ever computed."""
    first = program.first_result
    live = bytearray(first + len(program.operations))
    for output in program.outputs:
        for slot in output:
            live[slot] = True
    for slot in reversed(range(first, len(live))):
        if live[slot]:
            for operand in operands(program.operations[slot - first]):
                live[operand] = True
    return [slot for slot in range(first, len(live)) if live[slot]]


def dependencies(program: Program, position: int) -> list[int]:
    """For each slot, the entries of one input that it depends on, as the bits of an integer."""
    bits = [0] * program.first_result
    bits[program.input_slots(position)] = (1 << n for n in range(program.input_sizes[position]))
    for operation in program.operations:
        bits.append(reduce(operator.or_, (bits[slot] for slot in operands(operation))))
    return bits


def as_mask(bits: int, size: int) -> np.ndarray:
    packed = np.frombuffer(bits.to_bytes(size // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, bitorder="little")[:size].astype(bool)
