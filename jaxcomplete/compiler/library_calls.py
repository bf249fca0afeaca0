"""Kernels of ordinary JAX code, whose derivatives JAX makes, and which are such kernels too.

On a CPU, a batched LAPACK call hands its work to XLA's thread pool and blocks a thread of that pool
while it waits. Enough such calls side by side block every thread, and never return. A call on one
matrix runs in place, so there a batch is a loop over its matrices.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler.chunks import Backend, batch_shape, chunk_size
from jaxcomplete.compiler.derivatives import Mask

#: With this many lanes, a CPU takes one group at a time. A block has up to about so many of each.
_FEWEST_LANES, _MOST_LANES, _MOST_GROUPS = 16, 240, 128
_CPU_WORKING_BYTES, _CPU_BLOCK_BYTES = 1 << 20, 1 << 24


@dataclass(frozen=True)
class LibraryCall:
    """`function(*settings, *vectors)` maps one member's vectors to a sequence of vectors."""

    function: Callable[..., Sequence[Array]]
    settings: tuple[Hashable, ...]
    input_sizes: tuple[int, ...]
    output_sizes: tuple[int, ...]

    def __call__(self, *vectors: Array) -> list[Array]:
        return list(self.function(*self.settings, *vectors))

    def run(self, in_turn: bool, *arrays: Array) -> list[Array]:
        """Over arrays `(..., size)` of one rank, whose batch shapes broadcast."""
        if arrays[0].ndim == 1:
            # JAX's own derivative rules for factorisations multiply at the default precision.
            with jax.default_matmul_precision("highest"):
                return self(*arrays)
        return _over_first_axis(partial(self.run, in_turn), in_turn, arrays)

    def restricted(self, wanted: Mask) -> Self:
        sizes = tuple(compress(self.output_sizes, wanted))
        return replace(self, function=_some_outputs, settings=(self, wanted), output_sizes=sizes)

    def linearized(self, moving: Mask) -> Self:
        """A call from the inputs and the `moving` inputs' tangents to the outputs' tangents."""
        sizes = (*self.input_sizes, *compress(self.input_sizes, moving))
        return replace(self, function=_tangents, settings=(self, moving), input_sizes=sizes)

    def transposed(self, linear: Mask) -> Self:
        """A call from the fixed inputs and the outputs' cotangents to the `linear` inputs'."""
        fixed = compress(self.input_sizes, [not flag for flag in linear])
        return replace(
            self,
            function=_cotangents,
            settings=(self, linear),
            input_sizes=(*fixed, *self.output_sizes),
            output_sizes=tuple(compress(self.input_sizes, linear)),
        )


def _over_first_axis(function: Callable[..., Any], in_turn: bool, operands: Sequence[Any]) -> Any:
    """Map a function over arrays or pytrees. An axis of length one is shared, not copied."""
    own = {n: each for n, each in enumerate(operands) if jax.tree.leaves(each)[0].shape[0] != 1}

    def one(own: dict[int, Any]) -> list[Array]:
        first = partial(jax.tree.map, lambda array: array[0])
        return function(*(own[n] if n in own else first(each) for n, each in enumerate(operands)))

    if not own:
        return [result[None] for result in one({})]
    return lax.map(one, own) if in_turn else jax.vmap(one)(own)


def _some_outputs(call: LibraryCall, wanted: Mask, *vectors: Array) -> list[Array]:
    return list(compress(call(*vectors), wanted))


def _of_some(call: LibraryCall, chosen: Mask, others: Sequence[Array], *own: Array) -> list[Array]:
    supplies = {True: iter(own), False: iter(others)}
    return call(*(next(supplies[flag]) for flag in chosen))


def _tangents(call: LibraryCall, moving: Mask, *vectors: Array) -> list[Array]:
    inputs, tangents = vectors[: len(moving)], vectors[len(moving) :]
    still = list(compress(inputs, [not flag for flag in moving]))
    function = partial(_of_some, call, moving, still)
    return jax.jvp(function, tuple(compress(inputs, moving)), tangents)[1]


def _cotangents(call: LibraryCall, linear: Mask, *vectors: Array) -> list[Array]:
    fixed, cotangents = vectors[: linear.count(False)], vectors[linear.count(False) :]
    like, sizes = cotangents[0], compress(call.input_sizes, linear)
    zeros = [jnp.zeros((size, *like.shape[1:]), like.dtype) for size in sizes]
    return list(jax.vjp(partial(_of_some, call, linear, fixed), *zeros)[1](list(cotangents)))


@dataclass(frozen=True)
class TableCall(LibraryCall):
    """`function(*settings, *operands)` gets one group's tables, and arrays `(size, lanes)`.

    The tables are data, such as those of a batch of graphs, and are made from the one Boolean
    operand. The batch axes along which it varies count the *groups*. The other axes count the
    *lanes*, which share their group's tables, so that what is a gather for one member is a slice of
    whole rows for many. A block of groups and lanes is read, worked and written at a time, and no
    operand is broadcast beyond its block.
    """

    #: From the Boolean operand `(groups, size)`, a pytree of arrays that begin with the groups. Its
    #: second argument says whether a branch on them would pay, which it never does in a derivative.
    tabulate: Callable[[Array, bool], Any]
    #: About how many values the work on one member holds.
    values_each: int
    #: The settings under which it is differentiated, if those differ.
    settings_for_derivatives: tuple[Any, ...] | None = None
    #: For each output, the batch axes, counted from the end, over which it is summed.
    summed: tuple[tuple[int, ...], ...] = ()

    def restricted(self, wanted: Mask) -> Self:
        summed = tuple(axes for axes, flag in zip(self.summed, wanted, strict=False) if flag)
        others = self.settings_for_derivatives and (self._differentiated(), wanted)
        return replace(super().restricted(wanted), settings_for_derivatives=others, summed=summed)

    def linearized(self, moving: Mask) -> Self:
        linear = LibraryCall.linearized(self._differentiated(), moving)
        return replace(linear, values_each=2 * self.values_each)

    def _differentiated(self) -> Self:
        settings = self.settings_for_derivatives or self.settings
        return replace(self, settings=settings, settings_for_derivatives=None)

    def output_batches(self, batch: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [
            tuple(1 if n - len(batch) in axes else size for n, size in enumerate(batch))
            for axes in self.summed or [()] * len(self.output_sizes)
        ]


class _Axes:
    """Some of the batch's axes, numbered as one, and cut into equal blocks."""

    def __init__(self, batch: tuple[int, ...], chosen: Sequence[bool]) -> None:
        self.shape = [size if flag else 1 for size, flag in zip(batch, chosen, strict=True)]
        self.count = math.prod(self.shape)
        self.size, self.blocks = self.count, 1

    def cut(self, most: int) -> None:
        self.size = chunk_size(self.count, most)
        self.blocks = -(-self.count // self.size)

    def numbers(self, block: Array) -> Array:
        return block * self.size + jnp.arange(self.size, dtype=jnp.int32)

    def offsets(self, block: Array, own: tuple[int, ...]) -> Array:
        """Of a block's rows in an array of batch shape `own`: just one if it does not vary."""
        numbers, total = jnp.minimum(self.numbers(block), self.count - 1), jnp.zeros(1, jnp.int32)
        for axis, size in enumerate(self.shape):
            if size != 1 and own[axis] != 1:
                stride = jnp.int32(math.prod(self.shape[axis + 1 :]))
                position = lax.rem(lax.div(numbers, stride), jnp.int32(size))
                total += position * math.prod(own[axis + 1 :])
        return total


def run_in_blocks(call: TableCall, backend: Backend, *arrays: Array) -> list[Array]:
    batch, dtype = batch_shape(arrays), arrays[0].dtype
    shapes = list(zip(call.output_batches(batch), call.output_sizes, strict=True))
    results = [jnp.zeros((math.prod(own), size), dtype) for own, size in shapes]
    varies = [size != 1 for size in next(x for x in arrays if x.dtype == bool).shape[:-1]]
    groups, lanes = _Axes(batch, varies), _Axes(batch, [not flag for flag in varies])

    def work(number: Array, results: list[Array]) -> list[Array]:
        group, lane = jnp.divmod(number.astype(jnp.int32), lanes.blocks)

        def rows_of(own: tuple[int, ...]) -> Array:
            return groups.offsets(group, own)[:, None] + lanes.offsets(lane, own)[None]

        def read(array: Array) -> Array:
            flat = array.reshape(-1, array.shape[-1])
            return flat.at[rows_of(array.shape[:-1])].get(mode="promise_in_bounds")

        blocks = _apply(call, in_turn, lanes.size, list(map(read, arrays)))
        real_groups = groups.numbers(group) < groups.count
        is_real = real_groups[:, None] & (lanes.numbers(lane) < lanes.count)[None]
        written = []
        for result, block, (own, _) in zip(results, blocks, shapes, strict=True):
            rows, block = rows_of(own), block.astype(dtype).mT
            if own == batch:  # A spare member repeats the last one, which does no harm.
                written.append(result.at[rows].set(block, mode="promise_in_bounds"))
                continue
            shared = [axis for axis in (0, 1) if rows.shape[axis] == 1]
            block = jnp.where(is_real[..., None], block, 0).sum(shared, keepdims=True)
            written.append(result.at[rows].add(block, mode="promise_in_bounds"))
        return written

    if math.prod(batch) != 0:
        is_known = isinstance(math.prod(batch), int)  # A symbolic size cannot be cut.
        in_turn = is_known and _cut(call, backend, groups, lanes, dtype.itemsize)
        count = groups.blocks * lanes.blocks
        results = (
            lax.fori_loop(0, count, work, results) if count > 1 else work(jnp.int32(0), results)
        )
    return [result.reshape(*own, size) for result, (own, size) in zip(results, shapes, strict=True)]


def _cut(call: TableCall, backend: Backend, groups: _Axes, lanes: _Axes, itemsize: int) -> bool:
    """Choose the blocks, and say whether a block's groups are worked in turn."""
    member_bytes = call.values_each * itemsize
    if not backend.calls_in_turn:
        members = backend.chunk_bytes // member_bytes
        lanes.cut(members)
        groups.cut(members // lanes.size)
        return False
    members = _CPU_WORKING_BYTES // member_bytes
    lanes.cut(min(members, _MOST_LANES))
    if in_turn := lanes.size >= _FEWEST_LANES or members < 2 * lanes.size:
        members = _CPU_BLOCK_BYTES // (sum(call.input_sizes + call.output_sizes) * itemsize)
    groups.cut(min(members // lanes.size, _MOST_GROUPS))
    return in_turn


def _apply(call: TableCall, in_turn: bool, lanes: int, blocks: list[Array]) -> Any:
    """From blocks `(groups or 1, lanes or 1, size)`, the outputs `(groups, size, lanes)`."""
    alone = in_turn and lanes >= 4 * _FEWEST_LANES and call.settings_for_derivatives is not None
    operands = [call.tabulate(x[:, 0], alone) if x.dtype == bool else x.mT for x in blocks]

    def of_group(*parts: Any) -> list[Array]:
        pairs = zip(parts, blocks, strict=True)
        return call(
            *(x if y.dtype == bool else jnp.broadcast_to(x, (len(x), lanes)) for x, y in pairs)
        )

    return _over_first_axis(of_group, in_turn, operands)
