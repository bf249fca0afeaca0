"""The CPU's runner: a loop for each kind of step, which goes on while its kind is due.

The steps are rows of tables, so compilation does not grow with the graph.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler.one_kernel import as_one_kernel
from jaxcomplete.compiler.program import SUM, Program
from jaxcomplete.compiler.scheduler import schedule
from jaxcomplete.compiler.steps import Runner, first_rows, run_step

#: The next step, the workspace and the scratch rows.
_State = tuple[Any, Array, Array]
_HUGE = 1 << 18
_pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)


class Machine(Runner):
    def __init__(self, program: Program) -> None:
        self.program, self._plan = program, schedule(program)
        self.rows, self.output_rows = self._plan.workspace_rows, self._plan.output_rows

    def execute(self, workspace: Array) -> Array:
        return as_one_kernel(self._all_steps, workspace) if self._plan.tables else workspace

    def _all_steps(self, workspace: Array) -> Array:
        plan = self._plan
        # If a step wrote straight to the workspace that it gathers from, XLA would copy the
        # workspace. So it first updates part of `scratch`. Updating only a part also keeps XLA from
        # splitting so small a job over threads.
        height = max(table.rows.shape[-1] for table in plan.tables)
        scratch = jnp.zeros((height + 1, workspace.shape[1]), workspace.dtype)

        def run_round(state: _State) -> _State:
            for number in range(len(plan.tables)):
                is_due = partial(self._is_due, number)
                state = lax.while_loop(is_due, partial(self._advance, number), state)
            return state

        start = (np.int32(0), workspace, scratch)
        return lax.while_loop(lambda state: state[0] < len(plan.positions), run_round, start)[1]

    def _is_due(self, number: int, state: _State) -> Array:
        return _pick(self._plan.turns, state[0]) == number

    def _advance(self, number: int, state: _State) -> _State:
        plan, (step, workspace, scratch) = self._plan, state
        table, position = plan.tables[number], _pick(plan.positions, step)
        kind, constants = table.opcode.kind, None
        if kind is SUM:
            # XLA holds several copies of a table, so a huge one stays in float32, which is exact.
            stored = np.float32 if table.constants.size > _HUGE else workspace.dtype
            constants = _pick(np.ascontiguousarray(table.constants, stored), position)
            constants = constants.astype(workspace.dtype)
        rows = _pick(table.rows, position)
        block = run_step(kind, self.program.zero_absorbs, workspace, rows, constants)
        scratch = _put(scratch, block, 0)
        return (
            step + 1,
            _put(workspace, first_rows(scratch, len(block), step), _pick(plan.targets, step)),
            scratch,
        )
