"""The graphs that experiments run on: published networks where present, else generated ones."""

import json
import os
from pathlib import Path

import numpy as np

import jaxcomplete as jc

DATA = Path(os.environ.get("JAXCOMPLETE_DATA", Path(__file__).resolve().parents[2] / "shared/data"))

#: Nodes, edges and the most parents of each network, for a stand-in of the same size.
SIZES = {
    "SACHS": (11, 17, 3),
    "ALARM": (37, 46, 4),
    "ECOLI70": (46, 70, 4),
    "MAGIC-NIAB": (44, 66, 9),
    "ARTH150": (107, 150, 6),
    "DIABETES": (413, 602, 2),
    "MUNIN": (1041, 1397, 3),
}


def network(name: str) -> tuple[str, jc.DAG]:
    """A label, which says if the network is a stand-in, and its DAG on the nodes 0..p-1."""
    path = DATA / "networks" / f"{name}.json"
    if not path.exists():
        return f"like {name}", generated(*SIZES[name])
    description = json.loads(path.read_text())
    named = jc.DAG(description["edges"], description["nodes"])
    return name, jc.DAG(named.edge_index, range(len(named.nodes)))


def generated(p: int, edge_count: int, most_parents: int, seed: int = 0) -> jc.DAG:
    """A random DAG whose edges join nearby nodes, as those of real networks mostly do."""
    rng = np.random.default_rng(seed)
    parents: list[set[int]] = [set() for _ in range(p)]
    while sum(map(len, parents)) < edge_count:
        child = int(rng.integers(1, p))
        if len(parents[child]) < most_parents:
            parents[child].add(int(rng.integers(max(0, child - 30), child)))
    return jc.DAG([(a, b) for b in range(p) for a in sorted(parents[b])], range(p))


def band(p: int, width: int) -> jc.DAG:
    """Each node has the `width` before it as parents; with `width` of p, the DAG is complete."""
    return jc.DAG([(a, b) for b in range(p) for a in range(max(0, b - width), b)], range(p))


def random_dags(rng: np.random.Generator, count: int, p: int, most_parents: int) -> np.ndarray:
    """Adjacency matrices with about 1.5 p edges, in which the nodes stand in random order."""
    edges = np.triu(rng.random((count, p, p)) < 3 / (p - 1), 1)
    edges &= np.cumsum(edges[:, ::-1], 1)[:, ::-1] <= most_parents
    order = rng.permuted(np.tile(np.arange(p), (count, 1)), axis=1)
    return edges[np.arange(count)[:, None, None], order[:, :, None], order[:, None, :]]
