"""Batches whose type says that they are sharded, as on a mesh with explicit axes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import PartitionSpec


def batch_sharding(types: Sequence[Any]) -> Any:
    """The sharding of a result `(..., size)`, from the types of such arrays of one rank."""
    specs = zip(*(tuple(each.sharding.spec)[:-1] for each in types), strict=True)
    spec = PartitionSpec(*(next(filter(None, axes), None) for axes in specs), None)
    like = next((each for each in types if not each.sharding.mesh.empty), types[0])
    return like.sharding.update(spec=spec)


def on_each_device(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a function of arrays `(..., size)`; each device works through its share of the batch.

    Indexing and loops would otherwise have to state the sharding of every result.
    """
    rank = max(array.ndim for array in arrays)
    expanded = [lax.expand_dims(array, range(rank - array.ndim)) for array in arrays]
    sharding = batch_sharding([jax.typeof(array) for array in expanded])
    axes = tuple(sharding.spec)[:-1]
    if not any(axes):
        return function(*arrays)
    specs = tuple(
        PartitionSpec(*(None if size == 1 else a for size, a in zip(x.shape, axes, strict=False)))
        for x in expanded
    )
    placed = jax.reshard(expanded, [sharding.update(spec=spec) for spec in specs])
    return jax.shard_map(
        function,
        mesh=sharding.mesh,
        in_specs=specs,
        out_specs=PartitionSpec(*axes),
        check_vma=False,
    )(*placed)
