"""One experiment that the tests share with their child processes, which run this module."""

import json
import sys
from functools import partial

import jax
import jax.numpy as jnp
from jax.experimental.multihost_utils import process_allgather
from jaxlib import _jax

import jaxcomplete as jc

EDGES = [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")]


def draw(key):
    return jc.Entries(jnp.ones(4), 0.5 * jax.random.normal(key, (4,)))


def statistic(completion):
    return {"logdet": completion.logdet, "small": completion.pivots[1:] < 0.5}


def run(n, **options):
    """The result as JSON's types, with floats exact."""
    defaults = {"key": jax.random.key(0), "dag": jc.DAG(EDGES), "draw": draw}
    options = {**defaults, "statistic": statistic, "chunk_size": 64, **options}
    result = jc.monte_carlo(n=n, **options)
    return json.loads(json.dumps(vars(result), default=lambda array: array.tolist()))


def on_meshes(n):
    jax.config.update("jax_num_cpu_devices", 8)
    return [run(n, mesh=jax.make_mesh((1,), ("x",), devices=jax.devices()[:1])), run(n)]


def until_killed(checkpoint):
    jax.config.update("jax_num_cpu_devices", 1)
    return run(10**9, checkpoint=checkpoint)


def as_host(n, port, process, checkpoint):
    jax.config.update("jax_num_cpu_devices", 2)
    # The collectives would listen at the host name's address, and JAX has no setting for that.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    run(3 * 2048, checkpoint=checkpoint)
    found = {"devices": jax.device_count(), "resumed": run(n, checkpoint=checkpoint)}
    for name, options in {
        "disagreeing": {"key": jax.random.key(process)},
        "foreign": {"key": jax.random.key(5), "checkpoint": checkpoint},
        "unwritable": {"checkpoint": f"{checkpoint}/below/a/file"},
    }.items():
        try:
            run(n, **options)
        except (ValueError, OSError) as error:
            found[name] = str(error)
    squares = jax.block_until_ready(jc.sharded(jnp.square)(jnp.arange(7)))
    found["sharded"] = process_allgather(squares, tiled=True).tolist()
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
