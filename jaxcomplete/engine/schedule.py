"""Packs a program's operations into steps, each a block of independent operations of one kind."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.engine.program import (
    MOST_TERMS,
    ONE,
    SUM,
    ZERO,
    Kind,
    Operation,
    Program,
    Slot,
    live_results,
    operands,
)

#: Sums are padded to one of these numbers of products.
_SUM_WIDTHS = (1, 2, 4, MOST_TERMS)
#: What starting a step costs, in operations on one chunk.
_STEP_COST = 4
_HEIGHTS = (4, 8, 16, 32)


class Opcode(NamedTuple):
    kind: Kind
    #: The number of products of a sum, or of arguments.
    width: int


class Table(NamedTuple):
    """All the steps of one opcode."""

    opcode: Opcode
    #: (steps, operands, height): workspace rows. A sum reads its lone term, then pairs of factors.
    rows: np.ndarray
    #: (steps, terms, height): the constants of a sum's terms.
    constants: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """The workspace starts with the program's constants and inputs, in the order of their slots."""

    height: int
    workspace_rows: int
    tables: list[Table]
    #: (steps, 3): a table, a position in it, and the first workspace row that the step writes.
    steps: np.ndarray
    output_rows: list[np.ndarray]


Step = tuple[Opcode, list[Slot]]


def schedule(program: Program) -> Schedule:
    if "schedule" not in program.derived:
        queue = _Dependencies(program)
        height = queue.best_height()
        program.derived["schedule"] = _lay_out(program, queue.steps(height), height)
    return program.derived["schedule"]


def _opcode(operation: Operation) -> Opcode:
    kind, arguments = operation
    if kind is not SUM:
        return Opcode(kind, len(arguments))
    products = len(arguments) - (arguments[0][2] == ONE)
    return Opcode(SUM, next(width for width in _SUM_WIDTHS if width >= products))


class _Dependencies:
    """List scheduling: the operations on the longest remaining chain go first."""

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

    def best_height(self) -> int:
        """Tall steps start less often, but the longest chain leaves them partly empty."""
        count, depth = len(self.live), max(self.chain)
        return min(_HEIGHTS, key=lambda h: (count / h + depth) * (h + _STEP_COST))

    def steps(self, height: int) -> list[Step]:
        ready: dict[Opcode, list[tuple[int, Slot]]] = defaultdict(list)
        steps, released = [], [slot for slot in self.live if not self.waiting[slot]]
        while True:
            for slot in released:
                heapq.heappush(ready[self.opcodes[slot]], (-self.chain[slot], slot))
            heaps = [(len(heap) < height, heap[0], code) for code, heap in ready.items() if heap]
            if not heaps:
                return steps
            opcode = min(heaps)[2]
            # Shorter sums ride in the rows that a step would leave empty.
            widths = [w for w in reversed(_SUM_WIDTHS) if w < opcode.width and opcode.kind is SUM]
            slots: list[Slot] = []
            for heap in (ready[opcode], *(ready[Opcode(SUM, width)] for width in widths)):
                slots += [
                    heapq.heappop(heap)[1] for _ in range(min(len(heap), height - len(slots)))
                ]
            steps.append((opcode, slots))
            released = []
            for user in (user for slot in slots for user in self.users[slot]):
                self.waiting[user] -= 1
                if not self.waiting[user]:
                    released.append(user)


def _lay_out(program: Program, steps: list[Step], height: int) -> Schedule:
    first = program.first_result
    reads: dict[Opcode, list[Any]] = defaultdict(list)
    constants: dict[Opcode, list[Any]] = defaultdict(list)
    numbers: dict[Opcode, list[int]] = defaultdict(list)
    writer = np.full(first + len(program.operations), len(steps))
    offset = np.arange(len(writer))
    positions = []
    for number, (opcode, slots) in enumerate(steps):
        operations = [program.operations[slot - first][1] for slot in slots]
        operations += operations[:1] * (height - len(slots))
        if opcode.kind is SUM:
            padded = [_padded_sum(terms, opcode.width) for terms in operations]
            constants[opcode].append([row for row, _ in padded])
            operations = [row for _, row in padded]
        positions.append(len(reads[opcode]))
        reads[opcode].append(operations)
        numbers[opcode].append(number)
        writer[slots], offset[slots] = number, range(len(slots))
    slots_read = {opcode: np.array(table).transpose(0, 2, 1) for opcode, table in reads.items()}
    outputs = [np.array(output, int) for output in program.outputs]

    last_read = np.zeros(len(steps) + 1, int)
    for opcode, table in slots_read.items():
        readers = np.repeat(numbers[opcode], table[0].size)
        np.maximum.at(last_read, writer[table].ravel(), readers)
    for output in outputs:
        last_read[writer[output]] = len(steps)
    blocks, block_count = _reuse_blocks(last_read[:-1].tolist())
    starts = np.array([first + height * block for block in blocks] + [0])
    row = (starts[writer] + offset).astype(np.uint32)

    tables = [
        Table(
            opcode,
            row[table].copy(),
            np.array(constants[opcode] or [[[]]], "f4").transpose(0, 2, 1),
        )
        for opcode, table in slots_read.items()
    ]
    branch = {opcode: n for n, opcode in enumerate(slots_read)}
    order = np.array(
        [[branch[opcode] for opcode, _ in steps], positions, starts[:-1]], np.int32
    ).T.copy()
    return Schedule(height, first + height * block_count, tables, order, [row[o] for o in outputs])


def _padded_sum(terms: Any, width: int) -> tuple[list[float], list[Slot]]:
    if terms[0][2] != ONE:
        terms = ((0, ZERO, ONE), *terms)
    constants, slots = [terms[0][0]], [terms[0][1]]
    for constant, a, b in terms[1:]:
        constants.append(constant)
        slots += (a, b)
    missing = width + 1 - len(terms)
    return constants + [0] * missing, slots + [ZERO] * (2 * missing)


def _reuse_blocks(last_read: list[int]) -> tuple[list[int], int]:
    """A block of rows for each step, reusing those no longer read, to stay within the cache."""
    blocks: list[int] = []
    free: list[int] = []
    expiring: dict[int, list[int]] = defaultdict(list)
    count = 0
    for number, last in enumerate(last_read):
        free += expiring.pop(number, [])
        if not free:
            free.append(count)
            count += 1
        blocks.append(free.pop())
        expiring[last].append(blocks[-1])
    return blocks, count
