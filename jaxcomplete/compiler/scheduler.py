"""Packs a program's operations for the machine: each step is a block of one kind."""

from array import array
from collections import defaultdict
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from jaxcomplete.compiler.program import SUM, ZERO, Program, Slot
from jaxcomplete.compiler.steps import SLOT_BITS, Dependencies, Opcode, tabulate, take_first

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


def schedule(program: Program) -> Schedule:
    queue = Dependencies(program)
    opcodes, (turns, slots) = queue.opcodes, _steps(queue)
    del queue
    sizes = np.count_nonzero(slots, axis=1)
    heights = np.array([_height(code, sizes[turns == n]) for n, code in enumerate(opcodes)], int)
    # Cut each step to its opcode's height.
    whole, part = np.nonzero(np.arange(_HEIGHT) * heights[turns, None] < sizes[:, None])
    turns, columns = turns[whole], np.arange(_HEIGHT)
    starts = (part * heights[turns])[:, None]
    slots = np.pad(slots, [(0, 0), (0, _HEIGHT)])[whole[:, None], starts + columns]
    slots[columns >= heights[turns, None]] = ZERO
    return _lay_out(program, opcodes, heights, turns, slots)


def _height(opcode: Opcode, sizes: np.ndarray) -> int:
    """The cheapest for steps of these sizes: lower where they are mostly empty."""
    each = _OPERATION_COST + (1 + 2 * opcode.width if opcode.kind is SUM else opcode.width)
    choices = range(_LEAST_HEIGHT, _HEIGHT + 1)
    return min(
        choices, key=lambda height: np.ceil(sizes / height).sum() * (_STEP_COST + height * each)
    )


def _steps(queue: Dependencies) -> tuple[np.ndarray, np.ndarray]:
    """List scheduling: each step's turn, and its slots `(steps, _HEIGHT)`, padded with ZERO."""
    ready: list[list[int]] = [[] for _ in queue.opcodes]
    # For each turn, the round that begins with it.
    numbered = list(enumerate(ready))
    rounds = [numbered[turn:] + numbered[:turn] for turn in range(len(ready))]
    # Working far ahead of the program's own order would keep too many results alive.
    limits = queue.live.take(np.arange(len(queue.live)) + _WINDOW, mode="clip").data
    turns, steps, padding = array("i"), array("i"), [ZERO] * _HEIGHT
    deferred: list[Slot] = []
    released, turn, done = queue.first_ready, 0, 0
    while done < len(limits):
        for slot in released:
            heappush(deferred, slot)
        limit = limits[done]
        while deferred and (deferred[0] <= limit or max(map(len, ready)) < _HEIGHT):
            slot = heappop(deferred)
            heappush(ready[queue.turns[slot]], queue.keys[slot])
        # Take the next opcode in the round that has enough ready operations to fill a step, or
        # that has one on the longest chain.
        if len(heap := ready[turn]) < _HEIGHT:
            urgent = min(filter(None, ready))[0] >> SLOT_BITS
            for turn, heap in rounds[turn]:  # noqa: B007, B020
                if heap and (len(heap) >= _HEIGHT or heap[0] >> SLOT_BITS == urgent):
                    break
        slots = take_first(heap, _HEIGHT)
        turns.append(turn)
        steps.extend(slots + padding[len(slots) :])
        released, done = queue.release(slots), done + len(slots)
    return np.asarray(turns), np.asarray(steps).reshape(-1, _HEIGHT)


def _lay_out(
    program: Program,
    opcodes: list[Opcode],
    heights: np.ndarray,
    turns: np.ndarray,
    slots: np.ndarray,
) -> Schedule:
    first, count = program.first_result, len(turns)
    writer = np.full(first + len(program.operations), count, np.int32)
    offset, is_real = np.arange(len(writer)), slots != ZERO
    writer[slots[is_real]], offset[slots[is_real]] = np.nonzero(is_real)
    slots = np.where(is_real, slots, slots[:, :1])  # An empty place repeats the step's first.

    tables, positions, last_read = [], np.zeros(count, np.int32), np.zeros(count + 1, np.int32)
    for turn, opcode in enumerate(opcodes):
        own = np.flatnonzero(turns == turn).astype(np.int32)
        positions[own] = np.arange(len(own))
        reads, constants = tabulate(program, opcode, slots[own, : heights[turn]])
        np.maximum.at(last_read, writer[reads].ravel(), own.repeat(reads[0].size))
        tables.append(StepTable(opcode, reads, constants))
    outputs = [np.array(output, int) for output in program.outputs]
    for output in outputs:
        last_read[writer[output]] = count

    targets, end = _reuse_rows(heights[turns].tolist(), last_read.tolist(), first)
    row = (np.array([*targets, 0])[writer] + offset).astype(np.uint32)
    tables = [table._replace(rows=np.ascontiguousarray(row[table.rows])) for table in tables]
    columns = (np.array(column, np.int32) for column in (np.append(turns, -1), positions, targets))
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
