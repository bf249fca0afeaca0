"""Runs a kernel over a batch, one chunk of matrices at a time, in a way that suits the backend."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler.program import Program
from jaxcomplete.compiler.runners import Wavefronts, unroll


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
    #: Whether a `LibraryCall` must take one matrix at a time.
    calls_in_turn: bool = False

    def unrolls(self, program: Program) -> bool:
        is_derivative = program.zero_absorbs
        return program.length <= (self.unrolled_derivative if is_derivative else self.unrolled)

    def rows(self, program: Program) -> int:
        """How many values a run keeps for each lane."""
        if self.unrolls(program):
            return program.first_result + sum(program.output_sizes)
        return _wavefronts(program).rows

    def run(self, program: Program, *inputs: Array) -> list[Array]:
        """From a program's inputs to its outputs, each `(size, lanes)`."""
        if self.unrolls(program):
            return unroll(program, inputs, 0, 0)
        return _wavefronts(program)(*inputs)

    def lanes(self, count: Any, row_bytes: int) -> int:
        """How many of `count` matrices to take at a time."""
        least = self.least_lanes
        if least * row_bytes > 3 * self.chunk_bytes:
            least = least * 3 // 5  # memory now costs more than short vectors do
        most = min(max(self.chunk_bytes // row_bytes, least), max(self.most_bytes // row_bytes, 1))
        return chunk_size(count, most)


def chunk_size(count: Any, most: int) -> int:
    """Up to about `most`, such that the chunks share `count` members evenly.

    Past 32 it is an odd multiple of 16, so that a lane's rows do not crowd a few sets of the cache.
    """
    if not isinstance(count, int) or count <= most:  # jax.export's symbolic sizes cannot be cut.
        return count
    most = most // 32 * 32 + 16 if most > 32 else max(most, 1)
    even = -(-count // -(-count // most))
    return min((even + 15) // 32 * 32 + 16, count) if even > 32 else even


def _wavefronts(program: Program) -> Wavefronts:
    if Wavefronts not in program.derived:
        program.derived[Wavefronts] = Wavefronts(program)
    return program.derived[Wavefronts]


#: XLA splits the outputs of a small program among kernels, each of which would read every line of
#: an input's memory for its own columns. So inputs of up to this many are transposed first.
_FEW_COLUMNS = 32
#: A chunk stays in the second-level cache. Programs run as machine code, unless they are exported.
CPU = Backend(
    chunk_bytes=700_000,
    most_bytes=1 << 28,
    least_lanes=80,
    unrolled=32,
    unrolled_derivative=32,
    calls_in_turn=True,
)
#: Every step is a kernel launch, so chunks are large and more programs are fused whole.
ACCELERATOR = Backend(
    chunk_bytes=1 << 30,
    most_bytes=1 << 30,
    least_lanes=1024,
    unrolled=1000,
    unrolled_derivative=1800,
)
#: What a kernel is given to run its programs with, from inputs to outputs `(size, lanes)`.
Run = Callable[..., list[Array]]


@dataclass(frozen=True)
class Kernel:
    """`function(*settings, *arrays)` maps arrays `(size, lanes)` to a sequence of such arrays.

    It has no derivative. `rows` is about how many values it keeps for each lane as it works. If the
    settings hold programs, `run(program, *inputs)` comes before the arrays. For a CPU it is then
    traced on one lane and becomes machine code, so it may use only what `native/tape.py` records.
    """

    function: Callable[..., Any]
    settings: tuple[Hashable, ...]
    rows: int
    output_sizes: tuple[int, ...]

    @property
    def programs(self) -> list[Program]:
        return [each for each in jax.tree.leaves(self.settings) if isinstance(each, Program)]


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
        step, rows = _path(kernel, backend, [math.prod(x.shape[:-1]) == 1 for x in arrays])
        results = _loop(step, backend.lanes(count, rows * dtype.itemsize), arrays, results)
    return [result.reshape(*batch, result.shape[1]) for result in results]


#: From a chunk of each array to a chunk of each output, all `(lanes, size)`.
Step = Callable[[list[Array]], list[Array]]


def _path(kernel: Program | Kernel, backend: Backend, shared: list[bool]) -> tuple[Step, int]:
    """How to run a chunk, and the working rows per lane."""
    if isinstance(kernel, Program):
        if backend.unrolls(kernel):
            return partial(_fused, kernel, shared), 1 + sum(kernel.output_sizes)
        return partial(_lanes_last, partial(backend.run, kernel)), backend.rows(kernel)
    function = partial(kernel.function, *kernel.settings, *[backend.run] * bool(kernel.programs))
    # The programs run one after another, so each has the memory to itself.
    rows = kernel.rows + max(map(backend.rows, kernel.programs), default=0)
    return partial(_lanes_last, function), rows


def _fused(program: Program, shared: list[bool], chunks: list[Array]) -> list[Array]:
    if max(program.input_sizes) > _FEW_COLUMNS or max(program.output_sizes) <= 1:
        return unroll(program, chunks, 1, 1)
    rows = (
        chunk.T if is_shared else lax.optimization_barrier(chunk.T.ravel()).reshape(chunk.T.shape)
        for chunk, is_shared in zip(chunks, shared, strict=True)
    )
    return unroll(program, list(rows), 0, 1)


def _lanes_last(function: Callable[..., Any], chunks: list[Array]) -> list[Array]:
    return [each.astype(chunks[0].dtype).T for each in function(*(chunk.T for chunk in chunks))]


def _loop(step: Step, lanes: int, arrays: Sequence[Array], results: list[Array]) -> list[Array]:
    batch = batch_shape(arrays)
    count = math.prod(batch)
    if lanes == count:
        return step([_chunk(array, batch, 0, lanes) for array in arrays])

    def advance(number: Array, results: list[Array]) -> list[Array]:
        # The last chunk overlaps the one before it, so that no array is padded or copied.
        first = jnp.minimum(number * lanes, count - lanes)
        chunks = step([_chunk(array, batch, first, lanes) for array in arrays])
        return [
            lax.dynamic_update_slice_in_dim(result, chunk, first, 0, allow_negative_indices=False)
            for result, chunk in zip(results, chunks, strict=True)
        ]

    return lax.fori_loop(0, -(-count // lanes), advance, results)


def _chunk(array: Array, batch: tuple[int, ...], first: Any, lanes: int) -> Array:
    """`(lanes, size)` of an array, as if it were broadcast to the batch and flattened."""
    own, size = array.shape[:-1], array.shape[-1]
    flat = array.reshape(math.prod(own), size)
    if own == batch:
        return lax.dynamic_slice_in_dim(flat, first, lanes, allow_negative_indices=False)
    if math.prod(own) == 1 or not size:
        return jnp.broadcast_to(flat[:1], (lanes, size))
    if lanes == math.prod(batch):
        return jnp.broadcast_to(array, (*batch, size)).reshape(lanes, size)
    position = jnp.unravel_index(first + jnp.arange(lanes), batch)
    return flat[jnp.ravel_multi_index(position, own, mode="clip")]
