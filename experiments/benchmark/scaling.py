"""Time and memory as the batch and the graph grow.

Memory is what the compiled call allocates beyond its input, as XLA lays it out before the run.
"""

from functools import partial
from itertools import pairwise

import jax

import jaxcomplete as jc
from experiments.benchmark import jobs
from experiments.benchmark.timing import Row, seconds
from experiments.networks import band, network


def run(quick: bool) -> list[Row]:
    label, dag = network("ECOLI70")
    counts = [10**power for power in range(2 if quick else 7)]
    sizes = [4, 40] if quick else [10, 100, 1000, 10_000]
    by_batch = _measure([(dag, count) for count in counts])
    by_nodes = _measure([(band(p, 5), 2048) for p in sizes])
    feasible = jax.jit(lambda edges: jc.complete_covariance(dag, jobs.unit(dag, edges)).feasible)
    allocated = _bytes(feasible, jax.ShapeDtypeStruct((10**6, len(dag.edges)), float))
    smallest, count = band(4, 2), counts[-1]
    return [
        *_growth(f"ten times the batch of {label}", counts, by_batch),
        *_growth("ten times the nodes of 2,048 bands of width 5", sizes, by_nodes),
        Row(f"`feasible` for a million of {label}, memory", allocated / 1e6, "MB", None, 1000),
        Row(
            "pivots of a band on 4 nodes",
            1e9 * _measure([(smallest, count)])[0][0] / count,
            "ns per matrix",
        ),
    ]


def _bytes(function: jax.stages.Wrapped, argument: object) -> int:
    layout = function.lower(argument).compile().memory_analysis()
    return layout.temp_size_in_bytes + layout.output_size_in_bytes


def _measure(cases: list[tuple[jc.DAG, int]]) -> list[tuple[float, int]]:
    """Seconds and bytes for the pivots, on one device."""
    calls = [partial(jax.jit(jobs.pivots(dag)), jobs.correlations(dag, n, 0.2)) for dag, n in cases]
    memory = [_bytes(call.func, *call.args) for call in calls]
    return list(zip(seconds(*calls), memory, strict=True))


def _growth(job: str, sizes: list[int], costs: list[tuple[float, int]]) -> list[Row]:
    rows = []
    for position, (what, unit, factor) in enumerate([("time", "ms", 1e3), ("memory", "MB", 1e-6)]):
        values = [cost[position] for cost in costs]
        pairs = zip(sizes, values, strict=True)
        detail = "; ".join(f"{size:,}: {factor * value:.3g} {unit}" for size, value in pairs)
        worst = max(after / before for before, after in pairwise(values))
        rows.append(Row(f"{job}, {what}, worst step", worst, "times", None, 13, detail))
    return rows
