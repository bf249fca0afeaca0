"""What the processes of a `jax.distributed` run must tell each other."""

import hashlib
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

NOT_TRACEABLE = (
    "runs from the host and counts, so it has no derivative; call it outside jit, vmap and grad. "
    "What can be differentiated is probability(key, dag, law), or a mean over sample_weighted"
)


def spans_hosts(mesh: Mesh) -> bool:
    return len({device.process_index for device in mesh.devices.flat}) > 1


def leads(mesh: Mesh) -> bool:
    """Whether this process is the one that keeps the checkpoint and shows progress."""
    return not spans_hosts(mesh) or jax.process_index() == mesh.devices.flat[0].process_index


def fetch(mesh: Mesh, arrays: Any) -> Any:
    """Arrays that are split over the mesh, whole and on every host."""
    if spans_hosts(mesh):
        # Wait for every local device, where `multihost_utils` waits for only one. On CPUs, an
        # exchange can hang if it starts before the previous exchange has ended.
        arrays = jax.block_until_ready(_replicator(mesh)(arrays))
    return jax.device_get(arrays)


def from_leader(mesh: Mesh, data: bytes) -> bytes:
    """The leading process's bytes, on every process. The others pass none."""
    if not spans_hosts(mesh):
        return data
    size = int(_exchange(mesh, np.int32(len(data)))[0])
    return _exchange(mesh, np.frombuffer(data.ljust(size + 1), np.uint8))[0, :size].tobytes()


def check_agreement(mesh: Mesh, arguments: dict[str, object]) -> None:
    """Raise on every process unless all were given the same arguments."""
    if not spans_hosts(mesh):
        return
    hashes = [hashlib.sha256(repr(value).encode()).digest()[:4] for value in arguments.values()]
    everyone = _exchange(mesh, np.frombuffer(b"".join(hashes), np.uint32))
    differing = [
        name for name, seen in zip(arguments, everyone.T, strict=True) if (seen != seen[0]).any()
    ]
    if differing:
        raise ValueError(
            f"every process must call monte_carlo with the same arguments, but they differ in: "
            f"{', '.join(differing)}"
        )


def _exchange(mesh: Mesh, own: Any) -> np.ndarray:
    """One row for each device of the mesh, with the value that its process gave."""
    divided = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    rows = jax.make_array_from_callback((mesh.size, *own.shape), divided, lambda _: own[None])
    return fetch(mesh, rows)


@lru_cache(8)
def _replicator(mesh: Mesh) -> Any:
    return jax.jit(lambda arrays: arrays, out_shardings=NamedSharding(mesh, PartitionSpec()))
