"""Runs a kernel over a batch, one chunk of matrices at a time, in a way that suits the backend."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler.machine import Machine
from jaxcomplete.compiler.program import Program
from jaxcomplete.compiler.steps import Runner, first_rows
from jaxcomplete.compiler.straight_line import StraightLine, unroll
from jaxcomplete.compiler.wavefronts import Wavefronts


@dataclass(frozen=True)
class Backend:
    """How one kind of device likes its work cut."""

    #: What a chunk's working rows should fit in.
    chunk_bytes: int
    #: The hard limit on a chunk's working rows, however few lanes that leaves.
    most_bytes: int
    #: Fewer lanes than this do not fill the vector units.
    least_lanes: int
    #: Programs up to this length become straight-line code. A gradient is about twice as long.
    unrolled: int
    unrolled_derivative: int
    #: The runner of programs that are too long to unroll.
    looped: Callable[[Program], Runner]
    #: Whether a `LibraryCall` must take one matrix at a time.
    calls_in_turn: bool = False

    def unrolls(self, program: Program) -> bool:
        is_derivative = program.zero_absorbs
        return program.length <= (self.unrolled_derivative if is_derivative else self.unrolled)

    def runner(self, program: Program) -> Runner:
        kind = StraightLine if self.unrolls(program) else self.looped
        if kind not in program.derived:
            program.derived[kind] = kind(program)
        return program.derived[kind]

    def lanes(self, count: Any, row_bytes: int) -> int:
        """Lanes per chunk, such that the chunks share `count` matrices evenly."""
        if not isinstance(count, int):  # a symbolic size, under jax.export
            return count
        least = self.least_lanes
        if least * row_bytes > 3 * self.chunk_bytes:
            least = least * 3 // 5  # memory now costs more than short vectors do
        most = min(max(self.chunk_bytes // row_bytes, least), max(self.most_bytes // row_bytes, 1))
        even = -(-count // -(-count // most))
        # With an odd multiple of 16, the rows of a lane do not crowd into a few sets of the cache.
        return min(even // 32 * 32 + 16, count) if 32 < even < count else even


#: The most values of a chunk that are copied ahead; more would not stay in the cache.
_MOST_STAGED = 1 << 18
#: A chunk stays in the second-level cache.
CPU = Backend(
    chunk_bytes=700_000,
    most_bytes=1 << 28,
    least_lanes=80,
    unrolled=32,
    unrolled_derivative=32,
    looped=Machine,
    calls_in_turn=True,
)
#: Every step is a kernel launch, so chunks are large and more programs are fused whole.
ACCELERATOR = Backend(
    chunk_bytes=1 << 30,
    most_bytes=1 << 30,
    least_lanes=1024,
    unrolled=1000,
    unrolled_derivative=1800,
    looped=Wavefronts,
)
BACKENDS = {"cpu": CPU, "default": ACCELERATOR}


@dataclass(frozen=True)
class Kernel:
    """`function(*settings, *arrays)` maps arrays `(size, lanes)` to a sequence of such arrays.

    It has no derivative. `rows` is about how many values it keeps for each lane as it works. If it
    runs `programs`, it takes their runners and a list of their workspaces in place of the arrays,
    which are loaded as the first program's first inputs. It returns the workspaces and outputs.
    """

    function: Callable[..., Any]
    settings: tuple[Hashable, ...]
    rows: int
    output_sizes: tuple[int, ...]
    programs: tuple[Program, ...] = ()


def batch_shape(arrays: Sequence[Any]) -> tuple[int, ...]:
    batch = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    check_batch_size(batch)
    return batch


def check_batch_size(batch: tuple[int, ...]) -> None:
    """Members are numbered in 32 bits, which would wrap round in silence."""
    count = math.prod(batch)
    if isinstance(count, int) and count >= 2**31:
        raise ValueError(
            f"a batch of shape {batch} has {count:,} members, and one call takes at most "
            f"{2**31 - 1:,}; split it, or stream it with monte_carlo"
        )


def run_in_chunks(kernel: Program | Kernel, backend: Backend, *arrays: Array) -> list[Array]:
    """Arrays `(..., size)` of one rank and dtype, whose batch shapes broadcast, to the outputs."""
    batch, dtype = batch_shape(arrays), arrays[0].dtype
    count = math.prod(batch)
    results = [lax.empty((count, size), dtype) for size in kernel.output_sizes]
    if count != 0:
        start, rows = _path(kernel, backend)
        lanes = backend.lanes(count, rows * dtype.itemsize)
        step, state = start(lanes, arrays)
        results = _loop(step, state, lanes, arrays, results)
    return [result.reshape(*batch, result.shape[1]) for result in results]


def _path(kernel: Program | Kernel, backend: Backend) -> tuple[Callable[..., Any], int]:
    """How to run a chunk, and the working rows per lane."""
    if isinstance(kernel, Program):
        if backend.unrolls(kernel):
            rows = kernel.first_result + sum(kernel.output_sizes)
            return partial(_call_unrolled, kernel), rows
        kernel = Kernel(_run_once, (), 0, kernel.output_sizes, (kernel,))
    if not kernel.programs:
        return partial(_call_kernel, kernel), kernel.rows
    # The programs run one after another, so each has the cache to itself.
    runners = [backend.runner(program) for program in kernel.programs]
    start = partial(_call_looped, partial(kernel.function, *kernel.settings), runners)
    return start, kernel.rows + max(runner.rows for runner in runners)


def _run_once(runners: list[Runner], workspaces: list[Array]) -> tuple[list[Array], list[Array]]:
    workspace = runners[0].execute(workspaces[0])
    return [workspace], runners[0].outputs(workspace)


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
    if lanes == math.prod(batch):
        return jnp.broadcast_to(array, (*batch, size)).reshape(lanes, size)
    position = jnp.unravel_index(first + jnp.arange(lanes), batch)
    return flat[jnp.ravel_multi_index(position, own, mode="clip")]


def _is_shared(array: Array) -> bool:
    return math.prod(array.shape[:-1]) == 1


def _call_kernel(kernel: Kernel, lanes: int, arrays: Sequence[Array]) -> tuple[Step, Any]:
    def step(state: None, read: Callable[[Array], Array]) -> tuple[None, list[Array]]:
        outputs = kernel.function(*kernel.settings, *(read(array).T for array in arrays))
        return state, [output.astype(arrays[0].dtype).T for output in outputs]

    return step, None


def _call_unrolled(kernel: Program, lanes: int, arrays: Sequence[Array]) -> tuple[Step, Any]:
    return lambda state, read: (state, unroll(kernel, list(map(read, arrays)), axis=1)), None


def _call_looped(
    function: Callable[..., Any], runners: list[Runner], lanes: int, arrays: Sequence[Array]
) -> tuple[Step, Any]:
    dtype, load = arrays[0].dtype, runners[0].load
    workspaces = [runner.new_workspace(lanes, dtype) for runner in runners]
    for position, array in enumerate(arrays):
        if _is_shared(array):
            workspaces[0] = load(workspaces[0], position, array.reshape(-1)[:, None])

    # A chunk comes from memory faster in one piece than by columns, so it is copied first. The
    # spare row keeps XLA from dropping that copy.
    count = math.prod(batch_shape(arrays))
    stages = {
        position: jnp.zeros((lanes + 1, array.shape[-1]), dtype)
        for position, array in enumerate(arrays)
        if isinstance(lanes, int)
        and lanes != count
        and not _is_shared(array)
        and lanes * array.shape[-1] <= _MOST_STAGED
    }

    def step(state: Any, read: Callable[[Array], Array]) -> tuple[Any, list[Array]]:
        (first, *others), stages, number = state[0], dict(state[1]), state[2]
        for position, array in enumerate(arrays):
            if position in stages:
                stages[position] = lax.dynamic_update_slice(stages[position], read(array), (0, 0))
                first = load(first, position, first_rows(stages[position], lanes, number).T)
            elif not _is_shared(array):
                first = load(first, position, read(array).T)
        workspaces, outputs = function(runners, [first, *others])
        return (workspaces, stages, number + 1), [output.astype(dtype).T for output in outputs]

    return step, (workspaces, stages, jnp.int32(0))
