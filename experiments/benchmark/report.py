"""The benchmark's table and plot."""

import os
import platform
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments.benchmark.timing import Row
from experiments.figures import save_png


def machine() -> str:
    device = jax.devices()[0]
    return (
        f"{jax.device_count()} {device.platform} device(s) of kind {device.device_kind}, "
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"JAX {jax.__version__}"
    )


def table(rows: Sequence[Row]) -> str:
    lines = ["| Job | Measured | Target | In detail |", "|---|---|---|---|"]
    for row in rows:
        limits = (("≥", row.at_least), ("≤", row.at_most))
        target = ", ".join(f"{sign} {limit:,g}" for sign, limit in limits if limit is not None)
        value = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
        verdict = "" if row.met else ", **missed**"
        lines.append(f"| {row.job} | {value} {row.unit} | {target}{verdict} | {row.detail} |")
    return "\n".join(lines)


def plot(rows: Sequence[Row], path: Path) -> None:
    """Each figure of speed or memory against its target; to the right of 1 is better."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if (row.at_least or row.at_most) and "%" not in row.unit][::-1]
    room = [row.value / row.at_least if row.at_least else row.at_most / row.value for row in rows]
    figure = Figure(figsize=(9, 1 + 0.24 * len(rows)), layout="constrained")
    axes = figure.subplots()
    colours = ["#2166ac" if row.met else "#d6604d" for row in rows]
    axes.barh(range(len(rows)), [each - 1 for each in room], left=1, color=colours)
    axes.set_yticks(range(len(rows)), [row.job.replace("`", "") for row in rows], fontsize=8)
    axes.set(xscale="log", xlabel="times better than the target", xlim=(0.5, None))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.margins(y=0.01)
    save_png(figure, path)
