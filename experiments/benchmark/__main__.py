"""Run the benchmark: python -m experiments.benchmark."""

import argparse
from importlib import import_module

import jax

parser = argparse.ArgumentParser()
parser.add_argument("--only", required=True)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
for row in import_module(f"experiments.benchmark.{options.only}").run(options.quick):
    print(row)
