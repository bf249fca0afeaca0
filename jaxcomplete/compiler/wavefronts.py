"""An accelerator's runner for long programs: one loop, of known length, over wavefronts.

A wavefront is a step of every kind at once, over operations that are all ready. It is two kernels:
one gathers and computes, and one scatters the results. The host never has to read the device.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler.program import SUM, ZERO, Kind, Program, Slot, operands
from jaxcomplete.compiler.steps import Dependencies, Opcode, Runner, padded_sum, release, run_step

#: The steps have room for this many times the mean number of operations at one depth.
_ROOM = 1.25
#: A very long program gets less room, which leaves fewer empty places in its tables.
_VERY_LONG, _LESS_ROOM = 20_000, 0.7
#: Wavefronts per turn of the loop. Each turn costs extra kernels, to update the loop's counter.
_UNROLLED = 4
_Front = dict[Opcode, list[Slot]]


class _Steps(NamedTuple):
    """The steps of one opcode. The tables go into the executable, so their types are small."""

    kind: Kind
    #: `(fronts, operands, height)`: rows of the workspace.
    rows: np.ndarray
    #: For sums, `(fronts, height)`: which column of the `palette` `(terms, n)` has the constants.
    colours: np.ndarray | None
    palette: np.ndarray | None


class Wavefronts(Runner):
    def __init__(self, program: Program) -> None:
        fronts = _fronts(program)
        row = _allocate_rows(program, fronts)
        self.program, self.rows = program, int(row.max()) + 1
        self.output_rows = [row[list(output)].astype(np.int32) for output in program.outputs]
        self._steps, targets = [], [np.zeros((len(fronts), 0), int)]
        for opcode in fronts[0] if fronts else ():
            slots = np.zeros((len(fronts), max(len(front[opcode]) for front in fronts)), int)
            for place, front in zip(slots, fronts, strict=True):
                place[: len(front[opcode])] = front[opcode]
            self._steps.append(_tabulate(program, opcode, slots, row))
            targets.append(np.where(slots == ZERO, -1, row[slots]))
        # An empty place writes past the end, where a scatter drops it.
        written = np.hstack(targets)
        beyond = self.rows + np.arange(written.shape[1])
        self._targets = _narrowed(np.where(written < 0, beyond, written))

    def execute(self, workspace: Array) -> Array:
        def advance(workspace: Array, front: Any) -> tuple[Array, None]:
            tables, targets = front
            blocks = []
            for steps, (rows, colours) in zip(self._steps, tables, strict=True):
                constants = None
                if colours is not None:
                    palette = jnp.asarray(steps.palette, workspace.dtype)
                    constants = palette.at[:, colours].get(mode="promise_in_bounds")
                rows = rows.astype(jnp.int32)
                blocks.append(
                    run_step(steps.kind, self.program.zero_absorbs, workspace, rows, constants)
                )
            places = workspace.at[targets.astype(jnp.uint32)]
            return places.set(jnp.concatenate(blocks), mode="drop", unique_indices=True), None

        if not self._steps:
            return workspace
        tables = [(steps.rows, steps.colours) for steps in self._steps]
        return lax.scan(advance, workspace, (tables, self._targets), unroll=_UNROLLED)[0]


def _fronts(program: Program) -> list[_Front]:
    """List scheduling: the operations on the longest remaining chain go first."""
    queue = Dependencies(program)
    depth, counts = max(queue.chain), Counter(queue.opcodes.values())
    room = _ROOM if len(queue.live) < _VERY_LONG else _LESS_ROOM
    heights = {opcode: math.ceil(room * count / depth) for opcode, count in counts.items()}
    ready: dict[Opcode, list[tuple[int, Slot]]] = {opcode: [] for opcode in counts}
    fronts: list[_Front] = []
    released = [slot for slot in queue.live if not queue.waiting[slot]]
    while released or any(ready.values()):
        for slot in released:
            heapq.heappush(ready[queue.opcodes[slot]], (-queue.chain[slot], slot))
        fronts.append(
            {
                opcode: [heapq.heappop(heap)[1] for _ in range(min(len(heap), heights[opcode]))]
                for opcode, heap in ready.items()
            }
        )
        released = release(queue, chain(*fronts[-1].values()))
    return fronts


def _allocate_rows(program: Program, fronts: list[_Front]) -> np.ndarray:
    """The row of each slot. A result gives up its row once the last front has read it."""
    first = program.first_result
    last_read = {
        operand: number
        for number, front in enumerate(fronts)
        for slot in chain(*front.values())
        for operand in operands(program.operations[slot - first])
    }
    kept, expiring = set(chain(*program.outputs)), defaultdict[int, list[int]](list)
    row, free, end = np.zeros(first + len(program.operations), int), list[int](), first
    row[:first] = range(first)
    for number, front in enumerate(fronts):
        free += expiring.pop(number, [])
        for slot in chain(*front.values()):
            if not free:
                free, end = [end], end + 1
            row[slot] = free.pop()
            if slot not in kept:
                expiring[last_read[slot]].append(row[slot])
    return row


def _tabulate(program: Program, opcode: Opcode, slots: np.ndarray, row: np.ndarray) -> _Steps:
    """The tables for `slots` `(fronts, height)`. An empty place repeats some real operation."""
    results = np.where(slots == ZERO, slots.max(), slots).ravel() - program.first_result
    reads: Sequence[Any] = [program.operations[result][1] for result in results.tolist()]
    colours = palette = None
    if opcode.kind is SUM:
        constants, reads = zip(*(padded_sum(terms, opcode.width) for terms in reads), strict=True)
        palette, colours = np.unique(np.array(constants, "f4").T, axis=1, return_inverse=True)
        colours = _narrowed(colours.reshape(slots.shape))
    rows = row[np.array(reads)].reshape(*slots.shape, -1).transpose(0, 2, 1)
    return _Steps(opcode.kind, _narrowed(rows), colours, palette)


def _narrowed(table: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(table, np.min_scalar_type(table.max(initial=0)))
