"""The main jobs on JAX's default device, in both dtypes. This is the topic for a GPU.

It needs only the core dependencies. Every answer is checked before it is timed.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomplete as jc
from experiments.benchmark import jobs
from experiments.benchmark.jax_yardsticks import textbook
from experiments.benchmark.timing import Row, geometric_mean, once, seconds
from experiments.networks import network
from tests import reference

NETWORKS = ["SACHS", "ECOLI70", "ARTH150", "MUNIN"]
JOBS = ["pivots", "the least pivot with its gradient", "`covariance_margin`", "`monte_carlo`"]
TOLERANCE = {"float32": 1e-4, "float64": 1e-9}
#: `textbook` keeps a p by p matrix for each member.
_MOST_TEXTBOOK_NODES = 500
#: Calls are queued so many at a time, so that waiting for the device is a small part of each.
_QUEUED = 4


def run(quick: bool) -> list[Row]:
    graphs = dict(map(network, NETWORKS[:1] if quick else NETWORKS))
    values = 1 << (16 if quick else 22 if jax.default_backend() == "cpu" else 27)
    cases = list(product(TOLERANCE, graphs))
    # Compiling is most of the run, so the cases do it side by side. They are timed one by one.
    with ThreadPoolExecutor() as pool:
        ready = list(pool.map(lambda case: _compiled(graphs[case[1]], case[0], values), cases))
    times = {
        (dtype, label): _seconds_each(label, graphs[label], dtype, values, functions)
        for (dtype, label), functions in zip(cases, ready, strict=True)
    }
    rows = []
    for dtype, job in product(TOLERANCE, JOBS):
        own = {label: times[dtype, label] for label in graphs}
        nanoseconds = {label: 1e9 * each[job] for label, each in own.items()}
        over_copy = {label: each[job] / each["copy"] for label, each in own.items()}
        gains = {label: x["textbook"] / x[job] for label, x in own.items() if "textbook" in x}
        rows += [
            _row(f"{job}, in {dtype}", nanoseconds, "ns per matrix"),
            _row("the same, over a copy of the pivots' bytes", over_copy, "times"),
            _row("the same, speed-up over the pivots by `textbook`", gains, "times"),
        ]
    return rows


def _row(job: str, figures: dict[str, float], unit: str) -> Row:
    detail = ", ".join(f"{label} {float(f'{x:.3g}'):,g}" for label, x in figures.items())
    return Row(job, geometric_mean(figures.values()), unit, detail=detail)


def _edges(dag: jc.DAG, dtype: str, values: int) -> jax.Array:
    """About that many values of input and output."""
    shape = values // (len(dag.nodes) + len(dag.edges)) // 64 * 64, len(dag.edges)
    return jax.random.uniform(jax.random.key(0), shape, dtype, -0.2, 0.2)


def _compiled(dag: jc.DAG, dtype: str, values: int) -> list[Any]:
    like = jax.eval_shape(partial(_edges, dag, dtype, values))
    functions = jobs.pivots(dag), jobs.with_gradient(jobs.least_pivot(dag)), jobs.margin(dag)
    jc.monte_carlo(jax.random.key(0), dag, 1, dtype=dtype)
    return [jax.jit(function).lower(like).compile() for function in functions]


def _seconds_each(
    label: str, dag: jc.DAG, dtype: str, values: int, functions: list[Any]
) -> dict[str, float]:
    print(f"Checking and timing {label} in {dtype}", file=sys.stderr, flush=True)
    p, edges = len(dag.nodes), _edges(dag, dtype, values)
    calls = {job: partial(each, edges) for job, each in zip(JOBS, functions, strict=False)}
    check = partial(jobs.check_agreement, tolerance=TOLERANCE[dtype])
    pivots, (slopes, _), margins = (call() for call in calls.values())
    found = (np.asarray(each[-1]) for each in (edges, pivots, slopes, margins))
    _check_member(f"{label} in {dtype}", dag, TOLERANCE[dtype], *found)

    # It reads and writes as many bytes as the pivots must.
    half = jnp.ones(len(edges) * (p + len(dag.edges)) // 2, dtype)
    calls["copy"] = partial(jax.jit(jnp.negative), half)
    queued = (lambda call=call: [call() for _ in range(_QUEUED)] for call in calls.values())
    times = dict(zip(calls, np.divide(seconds(*queued), _QUEUED * len(edges)), strict=True))
    if p <= _MOST_TEXTBOOK_NODES:
        few = edges[: max(values // p**2 // 2, 16)]
        with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
            theirs = partial(textbook(p, list(dag.edges)), few)
            check(f"`textbook` on {label} in {dtype}", pivots[: len(few)], theirs())
            times["textbook"] = seconds(theirs, repeats=3)[0] / len(few)

    simulate = partial(jc.monte_carlo, jax.random.key(1), dag, dtype=dtype)
    _check_counts(f"`monte_carlo` on {label} in {dtype}", dag, dtype, simulate)
    n = 16 * len(edges)
    times["`monte_carlo`"] = min(once(partial(simulate, n)) for _ in range(3)) / n
    return times


def _reference(dag: jc.DAG, edges: np.ndarray) -> Any:
    return reference.covariance(dag, reference.dense(dag, 1, edges.astype(float)))


def _check_member(what: str, dag: jc.DAG, tolerance: float, edges: np.ndarray, *found: Any) -> None:
    (pivots, slopes, margin), expected = found, _reference(dag, edges)
    jobs.check_agreement(f"pivots of {what}", pivots, expected.pivots, tolerance)
    jobs.check_agreement(f"the margin of {what}", margin, expected.spectrum.min(), tolerance)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(edges))
    above, below = (_reference(dag, edges + each).pivots.min() for each in (step, -step))
    slope = np.array([slopes @ step, (above - below) / 2]) / 1e-6
    jobs.check_agreement(f"the gradient of {what}", *slope, max(tolerance, 1e-6))


def _check_counts(what: str, dag: jc.DAG, dtype: str, simulate: Any) -> None:
    """Draw the stream's first matrices again, by JAX's own generator, and blame the same nodes."""
    keys = jax.random.split(jax.random.key(1), max(1000 // len(dag.nodes), 1))
    draws = [jax.random.uniform(key, (len(dag.edges),), dtype, -1, 1) for key in keys]
    blamed = np.array([_reference(dag, np.asarray(each)).failed_node for each in draws])
    expected = np.bincount(blamed[blamed >= 0], minlength=len(dag.nodes))
    jobs.check_agreement(what, simulate(len(keys)).failures, expected)
