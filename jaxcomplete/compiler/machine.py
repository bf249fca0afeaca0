"""Runs a program on a chunk of matrices, one to a lane, with the lanes on the last axis.

Each kind of step is one loop that reads a table, so compilation does not grow with the graph.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler.program import ONE, SUM, ZERO, Function, Kind, Program, live_results
from jaxcomplete.compiler.scheduler import Schedule, Table, schedule

#: The next step, the workspace and the scratch rows.
_State = tuple[Any, Array, Array]
_pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def new_workspace(program: Program, lanes: int, dtype: np.dtype) -> Array:
    """Rows for the program to work in. They can be reused from one run to the next."""
    rows = schedule(program).workspace_rows
    return jnp.broadcast_to((np.arange(rows) != ZERO).astype(dtype)[:, None], (rows, lanes))


def load(program: Program, workspace: Array, position: int, values: Array) -> Array:
    """Set one of the program's inputs, from `(size, lanes)` or `(size, 1)`."""
    rows = jnp.broadcast_to(values, (len(values), workspace.shape[1]))
    first = 2 + sum(program.input_sizes[:position])
    return lax.dynamic_update_slice_in_dim(workspace, rows, first, 0)


def execute(program: Program, workspace: Array) -> Array:
    """The workspace after all steps. Inputs are left as they were."""
    plan = schedule(program)
    if not plan.tables:
        return workspace
    # A step cannot write to the array that it gathers from, or XLA would copy it. It updates part
    # of a second one, which also keeps the CPU backend from splitting so small a job over threads.
    height = max(table.rows.shape[-1] for table in plan.tables)
    scratch = jnp.zeros((height + 1, workspace.shape[1]), workspace.dtype)

    def run_round(state: _State) -> _State:
        for number in range(len(plan.tables)):
            is_due = partial(_is_due, plan, number)
            state = lax.while_loop(is_due, partial(_advance, program, number), state)
        return state

    start = (np.int32(0), workspace, scratch)
    return lax.while_loop(lambda state: state[0] < len(plan.positions), run_round, start)[1]


def outputs(program: Program, workspace: Array) -> list[Array]:
    """The program's outputs, each `(size, lanes)`."""
    return [
        # To XLA a gather reads all of the workspace, which it would split over threads.
        jnp.stack([workspace[row] for row in rows]) if 0 < len(rows) < 4 else _take(workspace, rows)
        for rows in schedule(program).output_rows
    ]


def unroll(program: Program, inputs: Sequence[Sequence[Array]], one: Array) -> list[list[Array]]:
    """A short program as straight-line code on one array per slot, each shaped like `one`."""
    values = dict(enumerate([jnp.zeros_like(one), one, *(row for rows in inputs for row in rows)]))
    for slot in live_results(program):
        kind, arguments = program.operations[slot - program.first_result]
        if kind is not SUM:
            values[slot] = _apply(kind, program.zero_absorbs, [values[a] for a in arguments])
            continue
        terms = [
            c * values[a] if b == ONE else _product(c * values[a], values[b], program.zero_absorbs)
            for c, a, b in arguments
        ]
        values[slot] = reduce(jnp.add, terms)
    return [[values[slot] for slot in output] for output in program.outputs]


def _is_due(plan: Schedule, table: int, state: _State) -> Array:
    return _pick(plan.turns, state[0]) == table


def _advance(program: Program, table: int, state: _State) -> _State:
    plan, (step, workspace, scratch) = schedule(program), state
    put = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
    block = _step(plan.tables[table], program.zero_absorbs, workspace, _pick(plan.positions, step))
    scratch = put(scratch, block, 0)
    return step + 1, put(workspace, scratch[: len(block)], _pick(plan.targets, step)), scratch


def _step(table: Table, zero_absorbs: bool, workspace: Array, position: Array) -> Array:
    rows = _pick(table.rows, position)
    arguments = [_take(workspace, rows[n]) for n in range(len(rows))]
    if table.opcode.kind is not SUM:
        return _apply(table.opcode.kind, zero_absorbs, arguments)
    constants = _pick(np.ascontiguousarray(table.constants, workspace.dtype), position)[:, :, None]
    total = constants[0] * arguments[0]
    for n, (a, b) in enumerate(zip(arguments[1::2], arguments[2::2], strict=True), 1):
        total += _product(constants[n] * a, b, zero_absorbs)
    return total


def _product(a: Array, b: Array, zero_absorbs: bool) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b) if zero_absorbs else a * b


def _apply(kind: Kind, zero_absorbs: bool, arguments: Sequence[Array]) -> Array:
    if isinstance(kind, Function):
        return kind.apply(*arguments)
    a, b = arguments
    quotient = jnp.where(b == 0, jnp.nan, a / b)
    return jnp.where(a == 0, a, quotient) if zero_absorbs else quotient


def _take(workspace: Array, rows: Array | np.ndarray) -> Array:
    return lax.gather(
        workspace,
        rows[:, None],
        lax.GatherDimensionNumbers((1,), (0,), (0,)),
        (1, workspace.shape[1]),
        mode="promise_in_bounds",
    )
