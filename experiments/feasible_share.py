"""How much of the cube of correlations completes: python -m experiments.feasible_share.

Prints the four-cycle's table and the networks' shares, and draws the share against size and against
the number of immoralities.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxcomplete as jc
from experiments.figures import save_png
from experiments.networks import band, generated, network

KEY = jax.random.key(0)
#: Its edges are a, b, c and d in the criterion below.
CYCLE = jc.Graph([(0, 1), (1, 3), (2, 3), (0, 2)])
NETWORKS = ["SACHS", "ALARM", "MAGIC-NIAB", "ECOLI70", "ARTH150"]
#: The base-10 log of a share, and its standard error.
Share = tuple[float, float]


def share(dag: jc.DAG, n: int, space: str = "covariance") -> Share:
    log_volume, stderr, _ = jc.volume(KEY, dag, n, space)
    log_share = float(log_volume) - len(dag.edges) * math.log(2)
    return log_share / math.log(10), float(stderr) / math.log(10)


def four_cycle_table(n: int) -> dict[str, float]:
    """The probability of each event, for entries uniform on (-1, 1)."""
    one, two = "ab ac bd cd", "ac ad bc bd"

    @jax.jit
    def count(key: jax.Array) -> jax.Array:
        edges = jax.random.uniform(key, (100_000, 4), minval=-1)
        a, b, c, d = edges.T
        room = jnp.sqrt((1 - a**2) * (1 - b**2)) + jnp.sqrt((1 - c**2) * (1 - d**2))
        gamma = jc.Entries(jnp.ones(4), edges)
        each = [jc.complete_covariance(dag, gamma).feasible for dag in CYCLE.orientations()]
        return jnp.stack([room > abs(a * b - c * d), jnp.stack(each).any(0)]).mean(1, dtype=float)

    completion, orientation = sum(map(count, jax.random.split(KEY, n // 100_000))) / (n // 100_000)

    def probability(edges: str, space: str) -> float:
        return jc.monte_carlo(KEY, jc.DAG(map(tuple, edges.split())), n, space=space).probability

    return {
        "some positive definite completion exists": float(completion),
        "some orientation completes": float(orientation),
        "a given orientation with one immorality completes": probability(one, "covariance"),
        "a given orientation with two completes": probability(two, "covariance"),
        "the first of those completes in precision space": probability(one, "precision"),
    }


def by_size(n: int) -> dict[str, dict[int, Share]]:
    sizes = [4, 10, 20, 40, 60, 80, 110]
    families: dict[str, tuple[Callable[[int], jc.DAG], str, list[int]]] = {
        "complete": (lambda p: band(p, p), "covariance", list(range(2, 14))),
        "band of width 2 (perfect)": (lambda p: band(p, 2), "covariance", sizes),
        "random, 1.5 edges a node": (lambda p: generated(p, 3 * p // 2, 4), "covariance", sizes),
        "chain": (lambda p: band(p, 1), "covariance", sizes),
        "chain, precision space": (lambda p: band(p, 1), "precision", sizes),
    }
    return {
        name: {p: share(make(p), n, space) for p in counts}
        for name, (make, space, counts) in families.items()
    }


def by_immoralities(n: int) -> dict[str, dict[int, Share]]:
    """Orientations of one skeleton have the same size, so only their immoralities differ."""
    skeletons = {
        "tree, 30 nodes": nx.barabasi_albert_graph(30, 1, seed=1),
        "4 × 4 grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)),
        "band of width 2, 16 nodes": band(16, 2).skeleton().to_networkx(),
    }
    return {
        name: {count: share(dag, n) for count, dag in _spread_of_orientations(graph)}
        for name, graph in skeletons.items()
    }


def _spread_of_orientations(graph: nx.Graph) -> Iterator[tuple[int, jc.DAG]]:
    """Up to ten, from the nodes' own order to random ones, with their numbers of immoralities."""
    rng, found = np.random.default_rng(0), {}
    for noise in [0, *np.geomspace(0.3, 100, 300)]:
        rank = np.arange(len(graph)) + rng.normal(0, noise, len(graph))
        dag = jc.DAG([sorted(edge, key=rank.__getitem__) for edge in graph.edges])
        found.setdefault(len(dag.immoralities()), dag)
    counts = sorted(found)
    for position in np.unique(np.linspace(0, len(counts) - 1, 10).astype(int)):
        yield counts[position], found[counts[position]]


def draw(
    sizes: dict[str, dict[int, Share]],
    immoralities: dict[str, dict[int, Share]],
    networks: dict[str, tuple[int, Share]],
    path: Path,
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, series, style in ((left, sizes, ".-"), (right, immoralities, "o")):
        for name, points in series.items():
            axes.plot(list(points), [10**log for log, _ in points.values()], style, label=name)
        axes.set(yscale="log", ylabel="feasible share of the cube")
        axes.spines[["top", "right"]].set_visible(False)
    for name, (p, (log, _)) in networks.items():
        left.plot(p, 10**log, "kD", markersize=4)
        left.annotate(name, (p, 10**log), (4, 2), textcoords="offset points", fontsize=8)
    left.set(xlabel="nodes", title="By size", xlim=(0, 122), ylim=(1e-28, 10))
    right.set(xlabel="immoralities", title="By orientation of one skeleton")
    left.legend(fontsize=8, frameon=False, loc="lower center")
    right.legend(fontsize=8, frameon=False)
    save_png(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.feasible_share", description=__doc__
    )
    parser.add_argument("--output", type=Path, default=Path("feasible-share.png"), help="a PNG")
    output = parser.parse_args().output
    jax.config.update("jax_enable_x64", True)
    n = 2 * 10**7
    print("| Four-cycle, entries uniform on (−1, 1) | Probability |\n|---|---|")
    for event, p in four_cycle_table(n).items():
        print(f"| {event} | {p:.4f} ± {math.sqrt(p * (1 - p) / n):.4f} |")
    print("\n| Network | Nodes | Edges | Immoralities | Feasible share |\n|---|---|---|---|---|")
    networks = {}
    for label, dag in map(network, NETWORKS):
        networks[label] = p, (log, _) = len(dag.nodes), share(dag, 200_000)
        print(f"| {label} | {p} | {len(dag.edges)} | {len(dag.immoralities())} | {10**log:.1e} |")
    sizes, immoralities = by_size(200_000), by_immoralities(50_000)
    series = [*sizes.values(), *immoralities.values()]
    worst = max(error for points in series for _, error in points.values())
    draw(sizes, immoralities, networks, output)
    print(f"\nThe figure is {output}; its largest standard error is {10**worst - 1:.1%}")


if __name__ == "__main__":
    main()
