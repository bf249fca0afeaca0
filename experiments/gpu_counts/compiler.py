"""Compiles a function for an H100 on a machine without one, and counts what is in the result."""

import math
import re
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_H100 = """
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: 84929347584 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}"""


class Launches(NamedTuple):
    #: In one call. The body of an open loop counts once.
    kernels: int = 0
    #: Loops of unknown length, in which the host waits for the device on every turn.
    open_loops: int = 0
    #: Those of them that lie inside another.
    nested_open_loops: int = 0


class Counts(NamedTuple):
    launches: Launches
    constant_bytes: int
    #: Device memory beyond the arguments and the results.
    scratch_bytes: int
    compile_seconds: float


@cache
def h100() -> Any:
    jax.devices()  # loads the plugin
    return topologies.get_topology_desc(
        "h100", "cuda", target_config=_H100, topology="1x1x1"
    ).devices[0]


def count(function: Callable[..., Any], shape: tuple[int, ...], dtype: Any) -> Counts:
    place = jax.sharding.SingleDeviceSharding(h100())
    start = time.perf_counter()
    compiled = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, dtype, sharding=place)).compile()
    seconds, text = time.perf_counter() - start, compiled.as_text()
    scratch = compiled.memory_analysis().temp_size_in_bytes
    return Counts(launches(text), constant_bytes(text), scratch, seconds)


def constant_bytes(hlo: str) -> int:
    arrays = re.findall(r"= (?:[a-z]+(\d+)|pred)\[([\d,]+)\]\S* constant\(", hlo)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, shape.split(","))) for bits, shape in arrays
    )


def launches(hlo: str) -> Launches:
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.M | re.S))

    def of_computation(name: str) -> Launches:
        return Launches(*map(sum, zip(*map(of_line, bodies[name].splitlines()), strict=True)))

    def of_line(line: str) -> Launches:
        if re.search(r" (fusion|custom-call|copy|sort)\(", line):
            return Launches(1)
        if " while(" in line:
            body = of_computation(re.search(r"body=%([\w.-]+)", line)[1])
            if trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                return body._replace(kernels=body.kernels * int(trips[1]))
            return Launches(body.kernels, body.open_loops + 1, body.open_loops)
        if re.search(r" (call|conditional)\(", line):
            attributes = line.partition("), ")[2].partition("metadata=")[0]
            named = (name for name in re.findall(r"%([\w.-]+)", attributes) if name in bodies)
            kernels, loops, nested = zip(*map(of_computation, named), strict=True)
            return Launches(max(kernels), sum(loops), sum(nested))
        return Launches()

    return of_computation(re.search(r"^ENTRY %(\S+)", hlo, re.M)[1])
