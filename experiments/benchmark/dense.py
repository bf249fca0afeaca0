"""The plain functions on dense problems, which compile nothing, beside what a user would write."""

import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import jaxcomplete as jc
from experiments.benchmark import jobs, rivals
from experiments.benchmark.timing import Row, once, seconds
from experiments.dense_problems import noisy_correlations, overlapping_blocks, ragged_correlations

_INPUTS = Path(__file__).parents[1] / "inputs"


def run(quick: bool) -> list[Row]:
    p, count = (40, 5) if quick else (300, 250)
    rows = [_new_dags(2 * count), _with_blanks(p, 1, 10), _with_blanks(30, count, 5), _block(p)]
    rows += [_within_limits(p), *_full([100] if quick else [100, 300, 1000, 3000])]
    return rows if quick else [_command(), *rows, *_aggregate()]


def _over(job: str, ours: float, theirs: float, limit: float) -> Row:
    return Row(job, ours / theirs, "times", None, limit, f"{ours:.3g} s against {theirs:.3g} s")


def _limits(matrix: np.ndarray, fixed: np.ndarray, most: float = 1) -> list[np.ndarray]:
    return [np.where(fixed | np.eye(len(matrix), dtype=bool), matrix, end) for end in (-most, most)]


def _command() -> Row:
    files = [_INPUTS / "risks.csv", "--dag", _INPUTS / "risks_edges.csv"]
    commands = ["-m", "jaxcomplete", "complete", *files], ["-c", "import jax"]
    start = partial(subprocess.run, check=True, capture_output=True)
    times = seconds(*(partial(start, [sys.executable, *words]) for words in commands))
    return _over("`jaxcomplete complete`, whole process, over `import jax`", *times, 1.4)


def _new_dags(count: int) -> Row:
    rng, gamma = np.random.default_rng(0), 0.9 * np.eye(12) + 0.1
    edges = [np.argwhere(np.triu(rng.random((12, 12)) < 0.3, 1)) for _ in range(count)]
    dags = [jc.DAG(rng.permutation(12)[each].tolist(), range(12)) for each in edges]
    known = [dag.adjacency() | dag.adjacency().T | (gamma == 1) for dag in dags]
    partials, complete = np.where(known, gamma, np.nan), jc.complete
    taken = once(lambda: list(map(complete, partials, dags)))
    return Row("`complete` on a new DAG of 12 nodes", 1e3 * taken / count, "ms", at_most=5)


def _with_blanks(p: int, count: int, limit: float) -> Row:
    batch, ours, theirs = np.stack([ragged_correlations(p, n) for n in range(count)]), [], []

    def split(gamma: np.ndarray) -> float:
        given, known = np.nan_to_num(gamma), ~np.isnan(gamma)
        found = rivals.dense_splitting(given, *_limits(given, gamma > 1), known * 1.0)[0]
        return np.linalg.norm((found - given)[known])

    mine = once(lambda: ours.extend(jc.repair(batch, full_output=True).distance))
    other = once(lambda: theirs.extend(map(split, batch)))
    jobs.check_agreement("a repair with blanks", ours, theirs, 1e-5)
    job = f"`repair` of {count} of {p} variables, 3% blank, over `dense_splitting`"
    return _over(job, mine, other, limit)


def _block(p: int) -> Row:
    gamma, inside = noisy_correlations(p, clean=p // 4), np.arange(p) < p // 4
    fixed = np.outer(inside, inside)
    ours = partial(jc.repair, gamma, fixed=fixed)
    theirs = partial(rivals.bounded_newton, gamma, *_limits(gamma, fixed))
    jobs.check_agreement(
        "a fixed block", *(np.linalg.norm(f() - gamma) for f in (ours, theirs)), 1e-5
    )
    job = f"`repair` of {p} variables with {p // 4} fixed, over `bounded_newton`"
    return _over(job, *seconds(ours, theirs, repeats=3), 2)


def _within_limits(p: int) -> Row:
    gamma, ratios = noisy_correlations(p), {}
    for low, high in (-0.8, 0.8), (-0.5, 0.5), (0, 1):
        ours = partial(jc.repair, gamma, lower=low, upper=high)
        theirs = partial(
            rivals.bounded_newton, gamma, *(np.where(np.eye(p), 1, x) for x in (low, high))
        )
        jobs.check_agreement("limits", *(np.linalg.norm(f() - gamma) for f in (ours, theirs)), 1e-5)
        ratios[f"from {low} to {high}"] = np.divide(*seconds(ours, theirs, repeats=3))
    detail = ", ".join(f"{label}: {ratio:.3g}" for label, ratio in ratios.items())
    job = f"`repair` of {p} variables within limits, over `bounded_newton`, worst case"
    return Row(job, max(ratios.values()), "times", None, 2, detail)


def _full(sizes: list[int]) -> list[Row]:
    ratios = {}
    for p in sizes:
        gamma, found = noisy_correlations(p), {}
        calls = [
            lambda solve=solve, gamma=gamma, found=found: found.update({solve: solve(gamma)})
            for solve in (jc.repair, rivals.dual_newton)
        ]
        ratios[p] = np.divide(*(seconds(*calls) if p < 1000 else list(map(once, calls))))
        distances = (np.linalg.norm(each - gamma) for each in found.values())
        jobs.check_agreement("a full repair", *distances, 1e-5)
    gamma = noisy_correlations(min(sizes[-1], 1000))
    tracemalloc.start()
    jc.repair(gamma)
    peak = tracemalloc.get_traced_memory()[1] / gamma.nbytes
    tracemalloc.stop()
    detail = ", ".join(f"{p:,} variables {ratio:.3g}" for p, ratio in ratios.items())
    job = "`repair` of a full matrix, over `dual_newton`, worst size"
    return [
        Row(job, max(ratios.values()), "times", None, 1.5, detail),
        Row("its arrays at their peak, without LAPACK's workspace", peak, "matrices", None, 30),
    ]


def _aggregate() -> list[Row]:
    known, weights = overlapping_blocks(60, 15, 10), np.random.default_rng(0).uniform(1, 2, 60)
    graph, times = jc.Graph(np.argwhere(np.triu(known, 1)).tolist(), range(60)), {}
    for label, noise in (("with room", 0.0), ("straight from a repair", 0.25)):
        gamma = jc.repair(np.where(known, noisy_correlations(60, noise=noise), np.nan))
        ours = partial(jc.variance_bounds, graph, gamma, weights)
        plain = partial(jc.extremes, np.where(known, gamma, np.nan), weights)

        def theirs(gamma: np.ndarray = gamma) -> list[float]:
            slopes = (sign * np.outer(weights, weights) for sign in (1, -1))
            given, limits = np.where(known, gamma, 0), _limits(gamma, known)
            ends = (rivals.dense_splitting(given, *limits, 0.0, each)[0] for each in slopes)
            return [weights @ end @ weights for end in ends]

        # Next to singular, the splitting runs out of steps some way from its answer.
        jobs.check_agreement("an aggregate", ours(), theirs(), 1e-2 if noise else 1e-6)
        jobs.check_agreement("the extremes", ours(), plain()[:2], 1e-5)
        times[label] = seconds(ours, plain, theirs, repeats=2)
    return [
        Row(
            f"`{name}` on 60 variables, over `dense_splitting`, worst case",
            max(each[n] / each[2] for each in times.values()),
            "times",
            at_most=3,
            detail="; ".join(
                f"{label}, {x[n]:.2g} s against {x[2]:.2g} s" for label, x in times.items()
            ),
        )
        for n, name in enumerate(["variance_bounds", "extremes"])
    ]
