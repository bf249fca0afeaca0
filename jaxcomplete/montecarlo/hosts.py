"""What the processes of a `jax.distributed` run must tell each other."""

import hashlib

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh


def spans_hosts(mesh: Mesh) -> bool:
    return len({device.process_index for device in mesh.devices.flat}) > 1


def leads(mesh: Mesh) -> bool:
    """Whether this process is the one that keeps the checkpoint and shows progress."""
    return not spans_hosts(mesh) or jax.process_index() == 0


def from_leader(mesh: Mesh, data: bytes) -> bytes:
    """The leading process's bytes, on every process."""
    if not spans_hosts(mesh):
        return data
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(data))))
    buffer = np.frombuffer(data[:size].ljust(size + 1), np.uint8)
    return np.asarray(multihost_utils.broadcast_one_to_all(buffer), np.uint8).tobytes()[:size]


def check_agreement(mesh: Mesh, arguments: dict[str, object]) -> None:
    """Raise on every process unless all were given the same arguments."""
    if not spans_hosts(mesh):
        return
    hashes = [hashlib.sha256(repr(value).encode()).digest()[:4] for value in arguments.values()]
    everyone = multihost_utils.process_allgather(np.frombuffer(b"".join(hashes), np.uint32))
    differing = [
        name for name, seen in zip(arguments, everyone.T, strict=True) if (seen != seen[0]).any()
    ]
    if differing:
        raise ValueError(
            f"every process must call monte_carlo with the same arguments, but they differ in: "
            f"{', '.join(differing)}"
        )
