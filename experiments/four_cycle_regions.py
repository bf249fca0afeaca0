"""The four-cycle's six regions, and a way into one: python -m experiments.four_cycle_regions.

The matrix is `1 a d ?; a 1 ? b; d ? 1 c; ? b c 1`. The pictures show the plane b = d = 0.9, which
holds the paper's example (a, c) = (0.6, 0.1): it has a completion, but over no orientation.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

import jaxcomplete as jc
from experiments.figures import save_png
from experiments.paper import barrett, regions
from jaxcomplete.plot import margin_map

#: The edges are a, b, c and d.
CYCLE = jc.Graph([(1, 2), (2, 4), (3, 4), (1, 3)])
EXAMPLE = np.array([0.6, 0.9, 0.1, 0.9])
MOVING = np.array([True, False, True, False])
_GREY, _BLUE, _INK = "#dddddd", "#4393c3", "#222222"


def plane(resolution: int) -> np.ndarray:
    """`(resolution, resolution, 4)`: a runs across and c runs up."""
    edges = np.tile(EXAMPLE, (resolution, resolution, 1))
    centres = (np.arange(resolution) + 0.5) * 2 / resolution - 1
    edges[..., 0], edges[..., 2] = np.meshgrid(centres, centres)
    return edges


def orientations_by_region(seed: int = 0) -> list[list[jc.DAG]]:
    """For each of f1 to f6, the orientations that complete just where it is positive."""
    edges = np.random.default_rng(seed).uniform(-1, 1, (2000, 4))
    positive = regions(*edges.T) > 0
    groups: list[list[jc.DAG]] = [[] for _ in range(6)]
    for dag in CYCLE.orientations():
        (region,) = np.flatnonzero((positive == completes(dag, edges)[:, None]).all(0))
        groups[region].append(dag)
    return groups


def completes(dag: jc.DAG, edges: np.ndarray) -> np.ndarray:
    return np.asarray(jc.complete_covariance(dag, jc.Entries(np.ones(4), edges)).feasible)


def ascent(dag: jc.DAG, most_steps: int = 200) -> np.ndarray:
    """Adam's steps up the margin in a and c, from the example to the first point inside."""
    optimizer = optax.adam(0.005)

    def step(state: tuple, _: None) -> tuple[tuple, tuple]:
        edges, memory = state
        margin, slope = jax.value_and_grad(
            lambda edges: jc.covariance_margin(dag, jc.Entries(jnp.ones(4), edges))
        )(edges)
        updates, memory = optimizer.update(jnp.where(MOVING, -slope, 0), memory)
        return (optax.apply_updates(edges, updates), memory), (edges, margin)

    start = jnp.asarray(EXAMPLE)
    path, margins = jax.lax.scan(step, (start, optimizer.init(start)), length=most_steps)[1]
    return np.asarray(path[: np.flatnonzero(margins > 0)[0] + 1])


def draw_regions(groups: list[list[jc.DAG]]) -> Figure:
    edges = plane(500)
    a, c, f = edges[..., 0], edges[..., 2], barrett(*np.moveaxis(edges, -1, 0))
    figure = Figure((8.4, 6.4), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
    for number, (axes, dags) in enumerate(zip(panels, groups, strict=True), 1):
        inside = completes(dags[0], edges)
        axes.contourf(a, c, f, [0, np.inf], colors=_GREY)
        axes.contourf(a, c, inside, [0.5, 1], colors=_BLUE)
        axes.contour(a, c, f, [0], colors=_INK, linewidths=0.8)
        axes.plot(*EXAMPLE[MOVING], "o", color="white", markeredgecolor=_INK, markersize=5)
        colliders = ", ".join(f"{i}→{k}←{j}" for i, k, j in dags[0].immoralities())
        axes.set_title(f"$f_{number}$ > 0: {colliders}", fontsize=10)
        axes.set(xlabel="a", ylabel="c", aspect=1, xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes.label_outer()
    keys = [
        Patch(color=_BLUE, label="completes over the orientation"),
        Patch(facecolor=_GREY, edgecolor=_INK, label="f > 0: has some completion"),
        Line2D([], [], ls="", marker="o", mfc="white", mec=_INK, label="the paper's example"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("The four-cycle in the plane b = d = 0.9", fontsize=11)
    return figure


def draw_path(dag: jc.DAG, path: np.ndarray, repaired: np.ndarray) -> Figure:
    figure = Figure((10, 4.3), layout="constrained")
    gamma, (x, _, y, _) = jc.Entries(np.ones(4), EXAMPLE), dag.edges
    whole, close = figure.subplots(1, 2)
    window = {"xlim": (0.5, 0.65), "ylim": (0.05, 0.2)}
    margin_map(dag, gamma, x, y, axes=whole, xlim=(-1, 1), ylim=(-1, 1))
    margin_map(dag, gamma, x, y, axes=close, **window)
    whole.add_patch(Rectangle((0.5, 0.05), 0.15, 0.15, fill=False, edgecolor=_INK))
    close.plot(*path[:, MOVING].T, ".-", color="#542788", label="Adam on the margin", zorder=3)
    close.plot(*repaired[MOVING], "*", ms=13, color="#1b7837", label="nearest", zorder=5)
    close.legend(loc="lower left", framealpha=0.95)
    arrows = ", ".join(f"{parent}→{child}" for parent, child in dag.edges)
    for axes, title in ((whole, f"The orientation {arrows}"), (close, "From the paper's example")):
        axes.set(xlabel="a", ylabel="c")
        axes.set_title(title, fontsize=11)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m experiments.four_cycle_regions", description=__doc__
    )
    parser.add_argument("--output", type=Path, default=Path(), help="a folder for the figures")
    folder = parser.parse_args().output
    jax.config.update("jax_enable_x64", True)
    groups, edges = orientations_by_region(), plane(500)
    possible = barrett(*np.moveaxis(edges, -1, 0)) > 0
    gamma = jc.Entries(np.ones(4), EXAMPLE)
    print("| Region | Orientations | Share of f > 0 in the plane | Points outside f > 0 | Margin |")
    print("|---|---|---|---|---|")
    for number, dags in enumerate(groups, 1):
        inside, margin = completes(dags[0], edges), jc.covariance_margin(dags[0], gamma)
        share, stray = inside.sum() / possible.sum(), np.sum(inside & ~possible)
        print(f"| f{number} | {len(dags)} | {share:.1%} | {stray} | {margin:.4f} |")

    dag = groups[1][0]
    path, repair = ascent(dag), jc.nearest(dag, gamma, fixed=~MOVING)
    distance = 2**0.5 * np.linalg.norm(path[-1] - EXAMPLE)
    print(f"\nAdam is inside f2 > 0 after {len(path) - 1} steps, at distance {distance:.4f}.")
    print(f"The nearest point inside is {repair.entries.edges.round(4)}, at {repair.value:.4f}.")
    for name, figure in (
        ("four-cycle-regions.png", draw_regions(groups)),
        ("four-cycle-path.png", draw_path(dag, path, np.asarray(repair.entries.edges))),
    ):
        save_png(figure, folder / name)
        print(f"Wrote {folder / name}")


if __name__ == "__main__":
    main()
