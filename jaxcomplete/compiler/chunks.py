"""Runs a kernel over a batch, one chunk of matrices at a time, in a way that suits the backend."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler.machine import Machine
from jaxcomplete.compiler.program import Function, Program
from jaxcomplete.compiler.steps import Runner
from jaxcomplete.compiler.straight_line import unroll
from jaxcomplete.compiler.wavefronts import Wavefronts


@dataclass(frozen=True)
class Backend:
    """How one kind of device likes its work cut."""

    #: What a chunk's working rows should fit in.
    chunk_bytes: int
    #: What they must fit in, however few lanes that leaves.
    most_bytes: int
    #: Fewer lanes than this do not fill the vector units.
    least_lanes: int
    #: Programs with up to this many inputs and operations become straight-line code.
    unrolled_operations: int
    #: What runs the longer ones.
    looped: Callable[[Program], Runner]
    #: Whether a `LibraryCall` must take one matrix at a time.
    calls_in_turn: bool = False

    def runner(self, program: Program) -> Runner:
        if self.looped not in program.derived:
            program.derived[self.looped] = self.looped(program)
        return program.derived[self.looped]

    def lanes(self, count: Any, row_bytes: int, step_rows: float = math.inf) -> int:
        """Lanes per chunk, such that the chunks share `count` matrices evenly.

        Steps that write few rows want more lanes, to be worth starting.
        """
        if not isinstance(count, int):  # a symbolic size, under jax.export
            return count
        least = int(self.least_lanes * max(_TALL_STEP / max(step_rows, _SHORT_STEP), 1))
        if step_rows >= _TALL_STEP and least * row_bytes > 6 * self.chunk_bytes:
            least = least * 3 // 5  # so far outside the cache, memory costs more than short vectors
        most = min(max(self.chunk_bytes // row_bytes, least), max(self.most_bytes // row_bytes, 1))
        even = -(-count // -(-count // most))
        # With an odd multiple of 16, the rows of a lane do not crowd into a few sets of the cache.
        return min(even // 32 * 32 + 16, count) if 32 < even < count else even


#: A larger chunk would not stay in any cache for having been copied.
_MOST_STAGED = 1 << 18
#: Between these numbers of rows, the least lanes grow so that a step keeps its amount of work.
_SHORT_STEP, _TALL_STEP = 4.5, 12
#: A chunk stays in the second-level cache.
CPU = Backend(
    chunk_bytes=750_000,
    most_bytes=1 << 28,
    least_lanes=80,
    unrolled_operations=32,
    looped=Machine,
    calls_in_turn=True,
)
#: Every step is a kernel launch, so chunks are large and more programs are fused whole.
ACCELERATOR = Backend(
    chunk_bytes=1 << 30,
    most_bytes=1 << 30,
    least_lanes=1024,
    unrolled_operations=1800,
    looped=Wavefronts,
)


@dataclass(frozen=True)
class Kernel:
    """`function(*settings, *arrays)` maps arrays `(size, lanes)` to a sequence of such arrays.

    It has no derivative. `rows` is about how many values it keeps for each lane as it works. If it
    iterates a `program`, it takes a `Runner` and its loaded workspace in place of the arrays, and
    returns the workspace with the outputs.
    """

    function: Callable[..., Any]
    settings: tuple[Hashable, ...]
    rows: int
    output_sizes: tuple[int, ...]
    program: Program | None = None


def batch_shape(arrays: Sequence[Any]) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))


def run_in_chunks(kernel: Program | Kernel, backend: Backend, *arrays: Array) -> list[Array]:
    """Arrays `(..., size)` of one rank and dtype, whose batch shapes broadcast, to the outputs."""
    batch, dtype = batch_shape(arrays), arrays[0].dtype
    count = math.prod(batch)
    results = [lax.empty((count, size), dtype) for size in kernel.output_sizes]
    if count != 0:
        start, rows, step_rows = _path(kernel, backend)
        lanes = backend.lanes(count, rows * dtype.itemsize, step_rows)
        step, state = start(kernel, lanes, arrays)
        results = _loop(step, state, lanes, arrays, results)
    return [result.reshape(*batch, result.shape[1]) for result in results]


def _path(kernel: Program | Kernel, backend: Backend) -> tuple[Callable[..., Any], int, float]:
    """How to run a chunk, the rows that this keeps for each lane, and those of a typical step."""
    if isinstance(kernel, Kernel):
        if kernel.program is None:
            return _call_kernel, kernel.rows, math.inf
        runner = backend.runner(kernel.program)
    elif _length(kernel) <= backend.unrolled_operations:
        return _call_unrolled, kernel.first_result + sum(kernel.output_sizes), math.inf
    else:
        runner = backend.runner(kernel)
    return partial(_call_looped, runner), runner.rows, runner.step_rows


def _length(program: Program) -> int:
    """The inputs, sums and quotients, without the elementwise functions.

    The runners may round differently. With this count, a program that only adds functions to the
    recursion gets the recursion's runner, and so finds the very same pivots.
    """
    arithmetic = sum(not isinstance(kind, Function) for kind, _ in program.operations)
    return program.first_result + arithmetic


#: From a state and a reader of each array's chunk, the next state and outputs `(lanes, size)`.
Step = Callable[[Any, Callable[[Array], Array]], tuple[Any, Sequence[Array]]]


def _loop(
    step: Step, state: Any, lanes: int, arrays: Sequence[Array], results: list[Array]
) -> list[Array]:
    batch = batch_shape(arrays)
    count = math.prod(batch)
    if lanes == count:
        return list(step(state, lambda array: _chunk(array, batch, 0, lanes))[1])

    def advance(number: Array, carry: tuple[Any, list[Array]]) -> tuple[Any, list[Array]]:
        # The last chunk overlaps the one before it, so that no array is padded or copied.
        first = jnp.minimum(number * lanes, count - lanes)
        state, chunks = step(carry[0], lambda array: _chunk(array, batch, first, lanes))
        return state, [
            lax.dynamic_update_slice_in_dim(result, chunk, first, 0, allow_negative_indices=False)
            for result, chunk in zip(carry[1], chunks, strict=True)
        ]

    return lax.fori_loop(0, -(-count // lanes), advance, (state, results))[1]


def _chunk(array: Array, batch: tuple[int, ...], first: Any, lanes: int) -> Array:
    """`(lanes, size)` of an array, as if it were broadcast to the batch and flattened."""
    own, size = array.shape[:-1], array.shape[-1]
    flat = array.reshape(math.prod(own), size)
    if own == batch:
        return lax.dynamic_slice_in_dim(flat, first, lanes, allow_negative_indices=False)
    if _is_shared(array) or not size:
        return jnp.broadcast_to(flat[:1], (lanes, size))
    position = jnp.unravel_index(first + jnp.arange(lanes), batch)
    return flat[jnp.ravel_multi_index(position, own, mode="clip")]


def _is_shared(array: Array) -> bool:
    return math.prod(array.shape[:-1]) == 1


def _call_kernel(kernel: Any, lanes: int, arrays: Sequence[Array]) -> tuple[Step, Any]:
    def step(state: None, read: Callable[[Array], Array]) -> tuple[None, list[Array]]:
        outputs = kernel.function(*kernel.settings, *(read(array).T for array in arrays))
        return state, [output.astype(arrays[0].dtype).T for output in outputs]

    return step, None


def _call_unrolled(kernel: Any, lanes: int, arrays: Sequence[Array]) -> tuple[Step, Any]:
    return lambda state, read: (state, unroll(kernel, list(map(read, arrays)), lanes)), None


def _call_looped(
    runner: Runner, kernel: Any, lanes: int, arrays: Sequence[Array]
) -> tuple[Step, Any]:
    dtype = arrays[0].dtype
    workspace = runner.new_workspace(lanes, dtype)
    for position, array in enumerate(arrays):
        if _is_shared(array):
            workspace = runner.load(workspace, position, array.reshape(-1)[:, None])

    # A chunk comes from memory faster in one piece than by columns, so it is copied first. The
    # spare row keeps XLA from dropping that copy.
    count = math.prod(batch_shape(arrays))
    stages = {
        position: jnp.zeros((lanes + 1, array.shape[-1]), dtype)
        for position, array in enumerate(arrays)
        if lanes != count and not _is_shared(array) and lanes * array.shape[-1] <= _MOST_STAGED
    }

    def step(state: Any, read: Callable[[Array], Array]) -> tuple[Any, list[Array]]:
        workspace, stages = state[0], dict(state[1])
        for position, array in enumerate(arrays):
            if position in stages:
                stages[position] = lax.dynamic_update_slice(stages[position], read(array), (0, 0))
                workspace = runner.load(workspace, position, stages[position][:-1].T)
            elif not _is_shared(array):
                workspace = runner.load(workspace, position, read(array).T)
        if isinstance(kernel, Kernel):
            workspace, outputs = kernel.function(*kernel.settings, runner, workspace)
        else:
            workspace = runner.execute(workspace)
            outputs = runner.outputs(workspace)
        return (workspace, stages), [output.astype(dtype).T for output in outputs]

    return step, (workspace, stages)
