"""Packs a program's operations for the machine: each step is a block of one kind."""

import heapq
from array import array
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.compiler.program import SUM, Program, Slot
from jaxcomplete.compiler.steps import Dependencies, Opcode, padded_sum, release

#: Costs, in reads of one row: of starting a step, and of an operation beyond its operands.
_STEP_COST, _OPERATION_COST = 2, 2
#: Rows that a step writes. For a single row, XLA turns the gather into slices, and may copy.
_HEIGHT, _LEAST_HEIGHT = 4, 2
#: How many operations ahead of those done may be started, unless steps would be left empty.
_WINDOW = 1024


class StepTable(NamedTuple):
    """All the steps of one opcode."""

    opcode: Opcode
    #: (steps, operands, height): workspace rows. A sum reads its lone term, then pairs of factors.
    rows: np.ndarray
    #: (steps, terms, height): the constants of a sum's terms.
    constants: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """The workspace starts with the program's constants and inputs, in the order of their slots."""

    workspace_rows: int
    tables: list[StepTable]
    output_rows: list[np.ndarray]
    #: For each step: its table (with -1 after the last), its position there, and the first row
    #: that it writes. The machine goes round the tables in order, so turns should mostly rise.
    turns: np.ndarray
    positions: np.ndarray
    targets: np.ndarray


Step = tuple[Opcode, list[Slot]]


def schedule(program: Program) -> Schedule:
    return _lay_out(program, *_fitted(_Queue(program).steps(_HEIGHT)))


def _cost(opcode: Opcode, height: int) -> int:
    operand_count = 1 + 2 * opcode.width if opcode.kind is SUM else opcode.width
    return _STEP_COST + height * (_OPERATION_COST + operand_count)


def _fitted(steps: list[Step]) -> tuple[list[Step], dict[Opcode, int]]:
    """A height for each opcode, lower where its steps are mostly empty, and the steps cut to it."""
    counts = defaultdict(list)
    for opcode, slots in steps:
        counts[opcode].append(len(slots))
    heights = {}
    for opcode, sizes in counts.items():
        choices = range(_LEAST_HEIGHT, _HEIGHT + 1)
        costs = [np.ceil(np.divide(sizes, h)).sum() * _cost(opcode, h) for h in choices]
        heights[opcode] = choices[np.argmin(costs)]
    cut = [
        (opcode, slots[first : first + heights[opcode]])
        for opcode, slots in steps
        for first in range(0, len(slots), heights[opcode])
    ]
    return cut, heights


def _turn(opcode: Opcode) -> tuple[str, int]:
    """The place of an opcode in a round. Long sums feed short ones, so they go first."""
    return opcode.kind if isinstance(opcode.kind, str) else opcode.kind.name, -opcode.width


class _Queue(Dependencies):
    """List scheduling: the operations on the longest remaining chain go first."""

    def steps(self, height: int) -> list[Step]:
        ready: dict[Opcode, list[tuple[int, Slot]]] = defaultdict(list)
        steps: list[Step] = []
        deferred: list[Slot] = []
        done = 0
        released = [slot for slot in self.live if not self.waiting[slot]]
        while True:
            for slot in released:
                heapq.heappush(deferred, slot)
            # Working far ahead of the program's own order would keep too many results alive.
            limit = self.live[min(done + _WINDOW, len(self.live) - 1)] if self.live else 0
            while deferred and (
                deferred[0] <= limit or max(map(len, ready.values()), default=0) < height
            ):
                slot = heapq.heappop(deferred)
                heapq.heappush(ready[self.opcodes[slot]], (-self.chain[slot], slot))
            waiting = [code for code, heap in ready.items() if heap]
            if not waiting:
                return steps
            # Take the next opcode in the round that has enough ready operations to fill a step, or
            # that has one on the longest chain.
            now = _turn(steps[-1][0]) if steps else ("", 0)
            urgent = min(ready[code][0][0] for code in waiting)
            due = [c for c in waiting if len(ready[c]) >= height or ready[c][0][0] == urgent]
            opcode = min(due, key=lambda code: (_turn(code) < now, _turn(code)))
            heap = ready[opcode]
            slots = [heapq.heappop(heap)[1] for _ in range(min(len(heap), height))]
            steps.append((opcode, slots))
            released, done = release(self, slots), done + len(slots)


def _lay_out(program: Program, steps: list[Step], heights: dict[Opcode, int]) -> Schedule:
    first = program.first_result
    # Flat, since lists of rows would take ten times the memory.
    reads: dict[Opcode, array[int]] = defaultdict(lambda: array("i"))
    constants: dict[Opcode, array[float]] = defaultdict(lambda: array("f"))
    numbers: dict[Opcode, list[int]] = defaultdict(list)
    writer = np.full(first + len(program.operations), len(steps))
    offset = np.arange(len(writer))
    positions = []
    for number, (opcode, slots) in enumerate(steps):
        operations: list[Any] = [program.operations[slot - first][1] for slot in slots]
        operations += operations[:1] * (heights[opcode] - len(slots))
        for arguments in operations:
            if opcode.kind is SUM:
                factors, arguments = padded_sum(arguments, opcode.width)
                constants[opcode].extend(factors)
            reads[opcode].extend(arguments)
        positions.append(len(numbers[opcode]))
        numbers[opcode].append(number)
        writer[slots], offset[slots] = number, range(len(slots))

    def stacked(opcode: Opcode, flat: Any) -> np.ndarray:
        return np.asarray(flat).reshape(len(numbers[opcode]), heights[opcode], -1).mT

    slots_read = {opcode: stacked(opcode, flat) for opcode, flat in reads.items()}
    outputs = [np.array(output, int) for output in program.outputs]

    last_read = np.zeros(len(steps) + 1, int)
    for opcode, table in slots_read.items():
        readers = np.repeat(numbers[opcode], table[0].size)
        np.maximum.at(last_read, writer[table].ravel(), readers)
    for output in outputs:
        last_read[writer[output]] = len(steps)
    targets, end = _reuse_rows([heights[opcode] for opcode, _ in steps], last_read.tolist(), first)
    starts = np.array([*targets, 0])
    row = (starts[writer] + offset).astype(np.uint32)

    opcodes = sorted(slots_read, key=_turn)
    tables = [
        StepTable(
            opcode,
            np.ascontiguousarray(row[slots_read[opcode]]),
            stacked(opcode, constants[opcode]) if opcode.kind is SUM else np.zeros((1, 0, 1), "f4"),
        )
        for opcode in opcodes
    ]
    turns = [opcodes.index(opcode) for opcode, _ in steps]
    columns = (np.array(column, np.int32) for column in ([*turns, -1], positions, targets))
    return Schedule(end, tables, [row[output] for output in outputs], *columns)


def _reuse_rows(heights: list[int], last_read: list[int], end: int) -> tuple[list[int], int]:
    """Each step's first row, and the end. Rows no longer read are reused, to stay in the cache."""
    targets: list[int] = []
    free: dict[int, list[int]] = defaultdict(list)
    expiring: dict[int, list[int]] = defaultdict(list)
    for number, height in enumerate(heights):
        for earlier in expiring.pop(number, []):
            free[heights[earlier]].append(targets[earlier])
        if not free[height]:
            free[height].append(end)
            end += height
        targets.append(free[height].pop())
        expiring[last_read[number]].append(number)
    return targets, end
