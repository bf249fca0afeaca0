"""Calls as a user makes them: on one device, outside `jit`, and in a loop over many graphs."""

import resource
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcomplete as jc
from experiments.benchmark import jax_yardsticks, jobs
from experiments.benchmark.timing import Row, geometric_mean, seconds
from experiments.networks import band, generated, network


def run(quick: bool) -> list[Row]:
    names = ["SACHS"] if quick else ["SACHS", "ECOLI70", "MAGIC-NIAB", "ARTH150", "MUNIN"]
    networks = dict(map(network, names))
    small = {"a band of width 5 on 100": band(100, 5), "a complete DAG on 100": band(100, 100)}
    small |= {"a random DAG on 109": generated(109, 195, 5), **dict([network("ALARM")])}
    large = {"a chain of 300": band(300, 1), **dict(map(network, ["DIABETES", "MUNIN"]))}
    rows = [
        _row("`.feasible` outside `jit`, time over pivots", _feasible, networks, 3),
        _row("the smooth margin, time over the hard one, worst network", _smooth, networks, 8, max),
    ]
    if quick:
        return rows
    return [
        *rows,
        _row("`matrix()` on other graphs, time over `write_floor`", _matrix, small, 1.5),
        _row("the same on 300 nodes or more", _matrix, large, 1.5),
    ]


def _row(
    job: str,
    calls: Callable[[jc.DAG], Any],
    graphs: dict[str, jc.DAG],
    most: float,
    of_all: Any = geometric_mean,
) -> Row:
    ratios = {label: np.divide(*seconds(*calls(dag), repeats=5)) for label, dag in graphs.items()}
    detail = ", ".join(f"{label} {ratio:.3g}" for label, ratio in ratios.items())
    return Row(job, of_all(ratios.values()), "times", at_most=most, detail=detail)


def _feasible(dag: jc.DAG) -> Any:
    edges = jobs.correlations(dag, 32_768 if len(dag.nodes) < 200 else 4096)
    gamma = jobs.unit(dag, edges)
    return lambda: jc.complete_covariance(dag, gamma).feasible, partial(
        jax.jit(jobs.pivots(dag)), edges
    )


def _smooth(dag: jc.DAG) -> Any:
    gamma = jobs.unit(dag, jobs.correlations(dag, 4096))
    return [partial(jc.covariance_margin, dag, gamma, smooth) for smooth in (0.01, 0.0)]


def _matrix(dag: jc.DAG) -> Any:
    p = len(dag.nodes)
    edges = jobs.correlations(dag, 2**24 // p**2, 0.1)
    return partial(jax.jit(jobs.matrix(dag)), edges), partial(
        jax_yardsticks.write_floor(p, ()), edges
    )


def many_graphs(count: int) -> None:
    """Print the peaks of memory and of memory maps over a loop on graphs of ten nodes."""
    most_maps = 0
    for seed in range(count):
        dag = generated(10, 15, 4, seed)
        gamma = jobs.unit(dag, jobs.correlations(dag, 8, dtype=np.float32))
        jax.block_until_ready(jc.complete_covariance(dag, gamma).matrix())
        jax.block_until_ready(jc.covariance_margin(dag, gamma))
        most_maps = max(most_maps, len(Path("/proc/self/maps").read_bytes().splitlines()))
        if (seed + 1) % 100 == 0:
            gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(f"{seed + 1:,} graphs: {gigabytes:.2f} GB, {most_maps:,} maps", flush=True)


if __name__ == "__main__":
    many_graphs(1000)
