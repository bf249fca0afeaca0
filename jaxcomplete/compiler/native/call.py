"""One call of the handler: a program's table, its loads and stores, and each thread's share."""

import math
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.compiler.chunks import Kernel, batch_shape
from jaxcomplete.compiler.native import handler, steps
from jaxcomplete.compiler.native.llvm import host_vector_bytes
from jaxcomplete.compiler.native.steps import RowShape, StepKind
from jaxcomplete.compiler.native.table import Listing, lay_out
from jaxcomplete.compiler.native.tape import Tape, record
from jaxcomplete.compiler.program import Program
from jaxcomplete.runtime import setting

#: A row is this many vectors, which pays for reading a step, or two lines of the cache if more.
_VECTORS, _LEAST_ROW_BYTES = 4, 128
#: A batch that fits the shortest vector gets only that.
_SHORT_ROW_BYTES = 16
_WIDEST_TILE = 8
#: A larger group, fetched ahead, would push the workspace out of the cache.
_MOST_PREFETCHED_BYTES = 1 << 16
#: A share of the batch reads at least this many words of the table, some tens of microseconds.
_LEAST_SHARE_WORDS = 30_000
_SHARES_PER_WORKER, _TYPICAL_TURNS = 16, 5
_MOST_SCRATCH_BYTES = 1 << 28


def run_natively(kernel: Program | Kernel, *arrays: Array) -> list[Array]:
    """As `run_in_chunks`, for a program or a kernel that runs programs."""
    batch, dtype = batch_shape(arrays), arrays[0].dtype
    results = [jax.ShapeDtypeStruct((*batch, size), dtype) for size in kernel.output_sizes]
    if not math.prod(batch) * sum(kernel.output_sizes):
        return [jnp.zeros(each.shape, dtype) for each in results]
    vector = setting("vector_bytes", host_vector_bytes())
    row = max(_VECTORS * vector, _LEAST_ROW_BYTES)
    if math.prod(batch) * dtype.itemsize <= _SHORT_ROW_BYTES:
        row = vector = _SHORT_ROW_BYTES
    rows = RowShape(dtype, vector // dtype.itemsize, row // dtype.itemsize)
    listing = _listing(kernel, tuple(array.shape[-1] for array in arrays), rows)

    operands, loads = _loads(listing, (jnp.array([0, 1], dtype), *arrays), rows)
    stores = [
        (_transfer(False, len(own), rows), [len(own), n, 0, *own.tolist()])
        for n, own in enumerate(listing.outputs, 1 + len(operands))
        if len(own)
    ]
    for n, result in enumerate(results, 1 + len(operands)):
        pages = result.size * dtype.itemsize // steps.HUGE_PAGE - 1
        if pages > 0 and sys.platform == "linux":
            loads.insert(0, ((steps.ask_for_huge_pages,), [pages, n]))
    kinds = [*listing.kinds, *dict.fromkeys(kind for kind, _ in loads + stores)]
    if len(kinds) > handler.MOST_KINDS or len(operands + results) + 2 > handler.MOST_ARRAYS:
        raise ValueError(f"{kernel} has too many kinds of operation, or too many arrays")
    before, after = (
        [word for kind, words in each for word in (kinds.index(kind), *words)]
        for each in (loads, stores)
    )
    words = np.concatenate([before, listing.words, after, [-1]], dtype=np.int32)

    texts = [steps.text_of(kind, rows) for kind in kinds]
    cost = len(words) * (_TYPICAL_TURNS if isinstance(kernel, Kernel) else 1)
    share, workers = _shares(-(-math.prod(batch) // rows.lanes), cost, listing.workspace_bytes)
    sizes = rows.lanes, share * rows.lanes, workers, listing.workspace_bytes, len(kinds)
    start = bytes(handler.Header(math.prod(batch), *sizes))
    digests = np.array([handler.digest_of(text) for text in texts], np.int64)
    table = np.concatenate([np.frombuffer(start, np.int32), digests.view(np.int32), words])
    scratch = jax.ShapeDtypeStruct((workers * listing.workspace_bytes + handler.CACHE_LINE,), "u1")
    call = jax.ffi.ffi_call(handler.register(texts), [*results, scratch])
    return list(call(table, *operands))[:-1]


def _listing(kernel: Program | Kernel, sizes: tuple[int, ...], rows: RowShape) -> Listing:
    """It is kept with the program, or with a kernel's first."""
    owner, key = (
        (kernel, rows) if isinstance(kernel, Program) else (kernel.programs[0], (kernel, rows))
    )
    if key not in owner.derived:
        tape = Tape(kernel) if isinstance(kernel, Program) else record(kernel, sizes, rows.dtype)
        owner.derived[key] = lay_out(tape, rows)
    return owner.derived[key]


def _loads(
    listing: Listing, arrays: tuple[Array, ...], rows: RowShape
) -> tuple[list[Array], list[tuple[StepKind, list[int]]]]:
    """The operands after the table, and the steps that read them."""
    batch, operands, loads = batch_shape(arrays), list[Array](), []
    for array, own in zip(arrays, listing.inputs, strict=True):
        if len(own):
            operands.append(array)
            count, words = math.prod(array.shape[:-1]), [len(own), len(operands), len(operands) + 1]
            is_indexed = 1 < count < math.prod(batch)
            if is_indexed:
                places = jnp.arange(count, dtype=jnp.int32).reshape(array.shape[:-1])
                operands.append(jnp.broadcast_to(places, batch))
            kind = _transfer(True, len(own), rows, is_indexed)
            loads.append((kind if count > 1 else (steps.load_shared,), words + own.tolist()))
    return operands, loads


def _transfer(is_load: bool, columns: int, rows: RowShape, is_indexed: bool = False) -> StepKind:
    tile = min(rows.width, _WIDEST_TILE, 1 << columns.bit_length() - 1)
    prefetches = tile > 2 and not is_indexed and columns * rows.bytes <= _MOST_PREFETCHED_BYTES
    return steps.transfer, is_load, tile, prefetches, is_indexed


def _shares(groups: int, cost: int, workspace_bytes: int) -> tuple[int, int]:
    """The groups in each share of the batch, and how many threads may take shares."""
    # The handler uses no more than XLA's pool has, so the code need not depend on this process.
    workers = setting("threads", os.cpu_count() or 1)
    workers = max(min(workers, _MOST_SCRATCH_BYTES // workspace_bytes), 1)
    share = max(-(-_LEAST_SHARE_WORDS // cost), groups // (_SHARES_PER_WORKER * workers))
    return share, max(min(workers, groups // share), 1)
