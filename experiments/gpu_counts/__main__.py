"""Print the kernels, loops and memory of the main jobs, as compiled for an H100.

It needs the `gpu-compiler` extra, and neither a GPU nor a driver. It exits with 1 if a count is
over its limit.
"""

import argparse
import os
import sys
from itertools import product

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_autotune_level=0"

import jax

from experiments.gpu_counts.jobs import JOBS, OVER_GRAPHS, SEARCHES, compile_job, faults
from experiments.networks import SIZES, band, network

NAMES = [*JOBS, "monte-carlo", *OVER_GRAPHS, *SEARCHES]
parser = argparse.ArgumentParser(prog="python -m experiments.gpu_counts", description=__doc__)
parser.add_argument(
    "--graphs", nargs="+", default=[*SIZES, "complete"], help="complete has 100 nodes"
)
parser.add_argument("--jobs", nargs="+", choices=NAMES, default=NAMES[:4])
parser.add_argument("--dtypes", nargs="+", choices=["float32", "float64"], default=["float32"])
options = parser.parse_args()

jax.config.update("jax_enable_x64", "float64" in options.dtypes)
print(
    "| Job | Graph | dtype | Batch | Kernels | Open loops | Constants, kB | Scratch, MB | Seconds |"
)
print("|---" * 9 + "|")
over = []
for name, graph, dtype in product(options.jobs, options.graphs, options.dtypes):
    label, dag = ("complete", band(100, 100)) if graph == "complete" else network(graph)
    batch, counts = compile_job(name, dag, dtype)
    title = f"{name}, with its gradient" if name in JOBS and JOBS[name].gradient else name
    sizes = counts.constant_bytes / 1e3, counts.scratch_bytes / 1e6, counts.compile_seconds
    numbers = (f"{number:,.0f}" for number in (batch, *counts.launches[:2], *sizes))
    print(f"| {' | '.join([title, label, dtype, *numbers])} |", flush=True)
    over += [
        f"{name}, {label}, {dtype}: {fault}"
        for fault in faults(name, label, dag, dtype, batch, counts)
    ]
sys.exit("\n".join(over) or 0)
