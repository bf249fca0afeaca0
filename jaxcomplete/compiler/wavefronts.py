"""An accelerator's runner for long programs: one loop, of known length, over wavefronts.

A wavefront is a step of every kind at once, over operations that are all ready. It is two kernels:
one gathers and computes, and one scatters the results. The host never has to read the device.
"""

import heapq
import math
from collections import Counter, defaultdict
from itertools import chain
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler.program import SUM, ZERO, Kind, Program, Slot
from jaxcomplete.compiler.wavefront_steps import (
    Dependencies,
    Opcode,
    run_step,
    tabulate,
    take_first,
    take_rows,
)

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


class Wavefronts:
    """Runs a program in a workspace `(rows, lanes)` that begins with its constants and inputs."""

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

    def __call__(self, *inputs: Array) -> list[Array]:
        """From the inputs to the outputs, each `(size, lanes)`."""
        zeros = jnp.zeros((self.rows, inputs[0].shape[1]), inputs[0].dtype)
        parts = zeros[:1], zeros[:1] + 1, *inputs, zeros[self.program.first_result :]
        # Without the barrier, XLA would store the workspace of a constant input in the code.
        workspace = self._execute(jnp.concatenate(lax.optimization_barrier(parts[:1]) + parts[1:]))
        return [take_rows(workspace, rows) for rows in self.output_rows]

    def _execute(self, workspace: Array) -> Array:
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
    counts = Counter(queue.turns[slot] for slot in queue.live.tolist())
    room = _ROOM if len(queue.live) < _VERY_LONG else _LESS_ROOM
    heights = {turn: math.ceil(room * count / queue.depth) for turn, count in counts.items()}
    ready: dict[int, list[int]] = {turn: [] for turn in counts}
    fronts: list[_Front] = []
    released = queue.first_ready
    while released or any(ready.values()):
        for slot in released:
            heapq.heappush(ready[queue.turns[slot]], queue.keys[slot])
        fronts.append({queue.opcodes[n]: take_first(heap, heights[n]) for n, heap in ready.items()})
        released = queue.release(chain(*fronts[-1].values()))
    return fronts


def _allocate_rows(program: Program, fronts: list[_Front]) -> np.ndarray:
    """The row of each slot. A result gives up its row once the last front has read it."""
    first, operations = program.first_result, program.operations
    front_of, last_read = np.zeros((2, first + len(operations)), int)
    for number, front in enumerate(fronts):
        front_of[list(chain(*front.values()))] = number
    np.maximum.at(
        last_read, operations.factors.ravel(), front_of[first + operations.owners()].repeat(2)
    )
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
    reads, constants = tabulate(program, opcode, np.where(slots == ZERO, slots.max(), slots))
    colours = palette = None
    if opcode.kind is SUM:
        columns = constants.transpose(1, 0, 2).reshape(opcode.width + 1, -1)
        palette, colours = np.unique(columns, axis=1, return_inverse=True)
        colours = _narrowed(colours.reshape(slots.shape))
    return _Steps(opcode.kind, _narrowed(row[reads]), colours, palette)


def _narrowed(table: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(table, np.min_scalar_type(table.max(initial=0)))
