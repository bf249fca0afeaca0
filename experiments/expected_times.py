"""How long a call takes as its batch grows, on one device and a network of 46 variables."""

import argparse
from functools import partial
from pathlib import Path

import jax
from matplotlib.figure import Figure

from experiments.benchmark import jobs, report
from experiments.benchmark.timing import once, seconds
from experiments.figures import save_png
from experiments.networks import network

JOBS = {
    "The pivots": jobs.pivots,
    "The least pivot, with its gradient": lambda dag: jobs.with_gradient(jobs.least_pivot(dag)),
    "The margin": jobs.margin,
    "The full matrix": jobs.matrix,
}
COUNTS = [1, 10, 100, 1000, 10_000, 100_000]


def draw(times: dict[str, list[float]], first_calls: list[float], title: str, path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.axhspan(min(first_calls), max(first_calls), color="0.88", label="A first call, to compile")
    for job, each in times.items():
        axes.loglog(COUNTS, each, "o-", markersize=4, label=job)
    axes.set(xlabel="matrices in the batch", ylabel="seconds for a call", title=title)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(fontsize=9, frameon=False, loc="center left")
    save_png(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.expected_times", description=__doc__
    )
    parser.add_argument("--output", type=Path, default=Path("expected-times.png"), help="a PNG")
    output = parser.parse_args().output
    jax.config.update("jax_enable_x64", True)
    label, dag = network("ECOLI70")
    batches = [jobs.correlations(dag, count) for count in COUNTS]
    times, first_calls = {}, []
    print("| Job | First call | Each matrix of a large batch |\n|---|---|---|")
    for job, of_graph in JOBS.items():
        calls = [partial(jax.jit(of_graph(dag)), edges) for edges in batches]
        first_calls.append(once(calls[3]))
        times[job] = [seconds(call)[0] for call in calls]
        print(f"| {job} | {first_calls[-1]:.1f} s | {1e6 * times[job][-1] / COUNTS[-1]:.2g} µs |")
    draw(times, first_calls, f"{label}: {len(dag.nodes)} variables, one device", output)
    print(f"\n{report.machine()}\nThe figure is {output}")


if __name__ == "__main__":
    main()
