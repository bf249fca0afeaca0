"""Draws a stretch of the stream on a mesh, one block to a device, and sums it up.

Blocks have a size that does not depend on the mesh, and the host joins their tallies in the
stream's order. So the result is the same, to the last bit, on any number of devices.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxcomplete.montecarlo.experiment import Experiment
from jaxcomplete.montecarlo.hosts import fetch
from jaxcomplete.montecarlo.tally import Tally
from jaxcomplete.sampling import Words, advanced, keys_from, words

#: Enough work, some milliseconds, to hide what the host does between blocks.
CHUNKS_PER_BLOCK = 32
#: An accelerator's chunks are far larger. It always takes them all, so the host is never asked.
_CHUNKS_ON_ACCELERATOR = 2
#: A block's counts have 32 bits.
LARGEST_CHUNK = (2**31 - 1) // CHUNKS_PER_BLOCK


def tallies(
    experiment: Experiment, mesh: Mesh, lanes: int, seed: Words, tally: Tally, n: int
) -> Iterator[Tally]:
    """Continue a tally up to draw n, and yield it after each round of blocks."""
    run, block = (
        _compile(experiment, mesh, lanes),
        lanes * (_fixed_chunks(mesh) or CHUNKS_PER_BLOCK),
    )

    def launch(first: int) -> tuple[Array, Array]:
        starts = range(first, first + mesh.size * block, block)
        sizes = [min(max(n - start, 0), block) for start in starts]
        orders = np.broadcast_arrays(*seed, *words(starts), np.array(sizes, np.uint32))
        return run(np.stack(orders, 1))

    rounds = map(launch, range(int(tally.draws), n, mesh.size * block))
    running = next(rounds, None)
    while running is not None:
        # The devices start the next round while the host reads this one.
        finished, running = running, next(rounds, None)
        with np.errstate(all="ignore"):  # a statistic may be infinite
            for counts, moments in zip(*fetch(mesh, finished), strict=True):
                if counts[0]:
                    fields = [*counts[:3], counts[3:], *moments.astype(float)]
                    tally = tally.merged(Tally(*fields))
        yield tally


def _fixed_chunks(mesh: Mesh) -> int | None:
    return None if mesh.devices.flat[0].platform == "cpu" else _CHUNKS_ON_ACCELERATOR


@lru_cache(32)
def _compile(experiment: Experiment, mesh: Mesh, lanes: int) -> Callable[..., tuple[Array, Array]]:
    whole, divided = PartitionSpec(), PartitionSpec(mesh.axis_names)
    on_device = partial(_block, experiment, mesh, lanes)
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=divided, check_vma=False)
    return jax.jit(mapped)


def _block(experiment: Experiment, mesh: Mesh, lanes: int, orders: Array) -> tuple[Array, Array]:
    order = orders[lax.axis_index(mesh.axis_names)]
    seed, start, size = Words(*order[:2]), Words(*order[2:4]), order[4].astype(jnp.int32)

    def add_chunk(number: Array, tally: Tally) -> Tally:
        first = number * lanes
        counted = first + jnp.arange(lanes, dtype=jnp.int32) < size
        keys = keys_from(seed, advanced(start, first), lanes)
        return tally.merged(experiment.tally(keys, counted))

    empty = experiment.empty_tally(np.int32, jnp.result_type(float))
    fixed = _fixed_chunks(mesh)
    tally = lax.fori_loop(
        np.int32(0), np.int32(fixed) if fixed else -(-size // lanes), add_chunk, empty
    )
    return jnp.hstack(tally[:4])[None], jnp.stack(tally[4:])[None]
