"""The peak memory of a new process that does one job and nothing else."""

import json
import subprocess
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import jax


def peak_gigabytes(job: Callable[[int], object], size: int) -> float:
    settings = [job.__module__, job.__name__, size]
    settings += [jax.config.jax_num_cpu_devices, bool(jax.enable_x64.value)]
    command = [sys.executable, "-m", __name__, json.dumps(settings)]
    return int(subprocess.check_output(command, cwd=Path(__file__).resolve().parents[2])) / 1e9


def _report_own_peak(module: str, job: str, size: int, cpu_devices: int, x64: bool) -> None:
    import resource

    jax.config.update("jax_platforms", "cpu")  # the parent holds any accelerator
    jax.config.update("jax_num_cpu_devices", cpu_devices)
    jax.config.update("jax_enable_x64", x64)
    jax.block_until_ready(getattr(import_module(module), job)(size))
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's
        print(1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
    else:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


if __name__ == "__main__":
    _report_own_peak(*json.loads(sys.argv[1]))
