"""Lays out a program as a table of steps: its order, the row of each value, and the words."""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from jaxcomplete.compiler.native import steps
from jaxcomplete.compiler.native.steps import RowShape, StepKind
from jaxcomplete.compiler.native.tape import Tape
from jaxcomplete.compiler.program import (
    DIVIDE,
    ONE,
    ZERO,
    Function,
    Program,
    operand_graph,
    reached,
)

#: Operations are reordered only within windows of this many, so that values stay in the cache.
_WINDOW = 1024
#: A kind of step, and its words after the first.
Step = tuple[StepKind, np.ndarray]


class Listing(NamedTuple):
    #: The kinds of step, and the steps of the arithmetic, each of which begins with its kind.
    kinds: list[StepKind]
    words: np.ndarray
    workspace_bytes: int
    #: For each input and output, the row of each column. An input that nothing reads has none.
    #: The first input is the constants zero and one.
    inputs: list[np.ndarray]
    outputs: list[np.ndarray]


def lay_out(tape: Tape, rows: RowShape) -> Listing:
    program, first = tape.program, tape.program.first_result
    live = reached(operand_graph(program), chain(*program.outputs, tape.updates))
    kinds, kind_of = _kinds(program, live[first:])
    order, windows = _order(tape, np.flatnonzero(live[first:]), kind_of)
    row = _allocate_rows(tape, order, live).astype(np.int64) * rows.bytes
    size = int(row.max()) + rows.bytes
    if size >= 2**31:
        raise MemoryError(f"a program needs a workspace of {size:,} bytes")

    # A run is a stretch of operations of one kind, and is one step. No run crosses a fence.
    own = kind_of[order]
    heads = np.flatnonzero(np.diff(own, prepend=-1) | np.diff(windows, prepend=-1))
    records = [_records(program, kind, order[own == n], row, rows) for n, kind in enumerate(kinds)]
    lengths = np.array([each.shape[1] for each in records], int)[own]
    # Before an operation there may be the kind and count of its run, and after it a `repeat`.
    before, after = np.zeros((2, len(order)), int)
    ends = np.array([np.flatnonzero(order == last - first)[0] for _, last in tape.loops], int)
    before[heads], after[ends] = 2, 3
    stops = np.cumsum(before + lengths + after)
    starts = stops - after - lengths
    words = np.zeros(stops[-1] if len(order) else 0, np.int32)
    words[starts[heads] - 2], words[starts[heads] - 1] = own[heads], np.diff(heads, append=len(own))
    for n, each in enumerate(records):
        words[starts[own == n, None] + np.arange(each.shape[1])] = each
    for (begin, last), end in zip(tape.loops, stops[ends].tolist(), strict=True):
        back = end - 3 - (starts[np.argmax(order >= begin - first)] - 2)
        words[end - 3 : end] = len(kinds), back, row[last]
    if tape.loops:
        kinds.append((steps.repeat,))

    spans = map(program.input_slots, range(len(program.input_sizes)))
    inputs = [row[[ZERO, ONE]], *(row[span] if live[span].any() else row[:0] for span in spans)]
    return Listing(kinds, words, size, inputs, [row[list(each)] for each in program.outputs])


def _kinds(program: Program, live: np.ndarray) -> tuple[list[StepKind], np.ndarray]:
    """The kinds of step that the live operations need, and each operation's place among them."""
    operations = program.operations
    starts, counts = operations.starts[:-1], np.diff(operations.starts)
    has_lone = (operations.codes == 0) & (operations.factors[starts, 1] == ONE)
    constants, lone = operations.constants, operations.constants[starts] * has_lone
    sign = np.zeros(len(starts), int)
    for unit in -1, 1:
        matches = np.diff(
            np.pad(np.cumsum(constants == unit, dtype=np.int32), (1, 0))[operations.starts]
        )
        sign[(matches - (lone == unit) == counts - has_lone) & (lone == has_lone)] = unit
    is_quotient = np.array([kind == DIVIDE for kind in operations.kinds])[operations.codes]
    is_by_input = is_quotient & (operations.factors[starts + counts - 1, 0] < program.first_result)
    keys = (
        operations.codes.astype(int) << 32
        | counts << 4
        | (sign + 1) << 2
        | 2 * has_lone
        | is_by_input
    )
    _, examples, places = np.unique(keys[live], return_index=True, return_inverse=True)
    kinds: list[StepKind] = []
    for n in np.flatnonzero(live)[examples].tolist():
        kind, count, absorbs = (
            operations.kinds[operations.codes[n]],
            int(counts[n]),
            program.zero_absorbs,
        )
        if isinstance(kind, Function):
            kinds.append((steps.calls, kind.apply, count))
        elif kind == DIVIDE:
            kinds.append((steps.quotients, absorbs, bool(is_by_input[n])))
        else:
            is_lone = bool(has_lone[n])
            kinds.append((steps.sums, is_lone, count - is_lone, int(sign[n]), absorbs))
    kind_of = np.zeros(len(starts), int)
    kind_of[live] = places
    return kinds, kind_of


def _reads(program: Program, numbers: np.ndarray) -> Iterator[memoryview]:
    """For each of these operations, the slots that it reads."""
    factors, starts = program.operations.factors.ravel().data, 2 * program.operations.starts
    return map(factors.__getitem__, map(slice, starts[numbers].data, starts[numbers + 1].data))


def _order(tape: Tape, numbers: np.ndarray, kind_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The operations in long runs of one kind, and the window of each.

    The kinds take turns, and an operation runs in the first turn of its kind that finds it ready.
    """
    program, first = tape.program, tape.program.first_result
    cuts = np.union1d(
        np.arange(0, len(numbers), _WINDOW), np.searchsorted(numbers + first, tape.fences)
    )
    turn, windows = [0] * (first + len(kind_of)), np.zeros(len(numbers), int)
    kinds = int(kind_of.max(initial=0)) + 1
    for start, stop in pairwise([*cuts.astype(int).tolist(), len(numbers)]):
        windows[start:stop], own, earliest = start, numbers[start:stop], start * kinds
        for slot, kind, reads in zip(
            (own + first).tolist(), kind_of[own].tolist(), _reads(program, own), strict=True
        ):
            ready = max(earliest, *map(turn.__getitem__, reads))
            turn[slot] = ready + (kind - ready) % kinds
    order = np.argsort(np.array(turn)[numbers + first], stable=True)
    return numbers[order], windows[order]


def _allocate_rows(tape: Tape, order: np.ndarray, live: np.ndarray) -> np.ndarray:
    """The row of each slot. A value gives up its row to the last operation that reads it."""
    program, first, end = tape.program, tape.program.first_result, len(order)
    operations, slots = program.operations, order + first
    time, last_read = np.full((2, len(live)), -1, np.int32)
    time[slots] = np.arange(end)
    np.maximum.at(
        last_read, operations.factors.ravel(), time[first + operations.owners()].repeat(2)
    )
    last_read[[ZERO, ONE, *chain(*program.outputs)]] = end
    for begin, last in tape.loops:
        # What a loop reads from before it is needed on every turn.
        is_needed = last_read[:begin] >= time[begin : last + 1][live[begin : last + 1]].min()
        last_read[:begin][is_needed] = np.maximum(last_read[:begin][is_needed], time[last] + 1)
    for update, state in tape.updates.items():
        last_read[state], last_read[update] = max(last_read[[state, update]]), end

    # Inputs that nothing reads are all loaded into one spare row.
    row = np.zeros(len(live), np.int32)
    row[:first] = np.where(live[:first], 2 + np.cumsum(live[:first]) - live[:2].sum(), 2)
    row[:2] = ZERO, ONE
    expiring = np.flatnonzero((last_read >= 0) & (last_read < end))
    expiring = expiring[np.argsort(last_read[expiring], stable=True)]
    counts = np.bincount(last_read[expiring], minlength=end)
    rows, free, fresh, gone = row.data, list[int](), int(max(row.max(), 2)), iter(expiring.data)
    for slot, count in zip(slots.data, counts.data, strict=True):
        for _ in range(count):
            free.append(rows[next(gone)])
        if slot in tape.updates:
            rows[slot] = rows[tape.updates[slot]]
        elif free:
            rows[slot] = free.pop()
        else:
            rows[slot] = fresh = fresh + 1
    return row


def _records(
    program: Program, kind: StepKind, numbers: np.ndarray, row: np.ndarray, rows: RowShape
) -> np.ndarray:
    """`(operations, words)`, as the kind of step reads them."""
    operations = program.operations
    starts = operations.starts[numbers]
    terms = starts[:, None] + np.arange(operations.starts[numbers[0] + 1] - starts[0])
    reads, constants = operations.factors[terms], np.zeros((len(numbers), 0), rows.dtype)
    if kind[0] is steps.sums:
        _, has_lone, _, sign, _ = kind
        reads = np.delete(reads.reshape(len(numbers), -1), [1] * has_lone, 1)
        constants = constants if sign else operations.constants[terms].astype(rows.dtype)
    else:
        reads = reads[..., 0]
    named = row[np.column_stack([numbers + program.first_result, reads])].astype(np.int32)
    return np.hstack([named, constants.view(np.int32)])
