"""The main jobs on published networks, against the yardsticks, with nothing set."""

from collections import defaultdict
from functools import partial

import jax
import networkx as nx
import numpy as np

import jaxcomplete as jc
from experiments.benchmark import jax_yardsticks, jobs, peers, yardsticks
from experiments.benchmark.timing import Row, geometric_mean, seconds
from experiments.networks import band, generated, network

NETWORKS = ["SACHS", "ECOLI70", "MAGIC-NIAB", "ARTH150", "MUNIN"]
#: Each row is the time of one contender over that of another: (job, above, below, least, most).
RATIOS = [
    ("pivots, time over `vector_loop`", "pivots", "vector_loop", None, 0.35),
    ("precision pivots, time over `vector_loop`", "precision", "vector_loop", None, 0.35),
    ("`.feasible` outside `jit`, time over `vector_loop`", "feasible", "vector_loop", None, 0.5),
    ("least pivot's gradient, over `vector_loop`", "least gradient", "vector_loop", None, 1.3),
    ("`covariance_margin`, time over `vector_loop`", "margin", "vector_loop", None, 2.5),
    ("the smooth margin, time over `vector_loop`", "smooth", "vector_loop", None, 14),
    ("`matrix()` up to 200 nodes, over `write_floor`", "small matrix", "write_floor", None, 1.2),
    ("pivots, speed-up over `textbook`", "textbook", "pivots", 100, None),
    ("pivots, speed-up over `compiled_loop`", "compiled_loop", "pivots", 4, None),
    ("pivots, speed-up over batched NumPy", "numpy", "pivots", None, None),
    ("precision pivots, time over covariance pivots", "precision", "pivots", None, 1),
    ("pivots in float32, time over float64", "float32", "pivots", None, None),
    ("the same in precision space", "precision float32", "precision", None, None),
    ("least pivot with its gradient, time over the value", "least gradient", "least", None, 3.5),
    ("`covariance_margin`, time over pivots", "margin", "pivots", None, 4.5),
    ("the margin with its gradient, time over pivots", "margin gradient", "pivots", None, 20),
    ("`matrix()`, time over `write_floor`", "matrix", "write_floor", None, 1.5),
    ("`vmap` of a one-matrix call, time over the batched call", "vmap", "pivots", None, 3),
]  # fmt: skip


def run(quick: bool) -> list[Row]:
    times: dict[str, dict[str, float]] = defaultdict(dict)
    for name in NETWORKS[:1] if quick else NETWORKS:
        label, dag = network(name)
        for contender, each in _seconds_per_matrix(dag, quick).items():
            times[contender][label] = each

    nanoseconds = {label: 1e9 * each for label, each in times["pivots"].items()}
    typical = geometric_mean(nanoseconds.values())
    rows = [Row("pivots", typical, "ns per matrix", detail=_listed(nanoseconds, ",.0f"))]
    for job, above, below, least, most in RATIOS:
        ratios = {label: each / times[below][label] for label, each in times[above].items()}
        mean, detail = geometric_mean(ratios.values()), _listed(ratios, ".3g")
        if below in ("vector_loop", "write_floor"):
            taken = (geometric_mean(times[x][label] for label in ratios) for x in (above, below))
            detail += "; {:,.0f} ns against {:,.0f} ns".format(*(1e9 * each for each in taken))
        rows.append(Row(job, mean, "times", least, most, detail))
        if (above, below) == ("pivots", "vector_loop"):
            rows.append(
                Row("the same, on the worst network", max(ratios.values()), "times", None, 2)
            )
    return rows if quick else [*rows, _other_shapes()]


def _other_shapes() -> Row:
    """Graphs of other shapes, so that the tuning is not for the five above alone."""
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 12))
    shapes = {
        **dict(map(network, ["ALARM", "DIABETES"])),
        "a chain of 300": band(300, 1),
        "a 12 by 12 grid": jc.DAG(grid.edges),
        "a random DAG on 223 nodes": generated(223, 338, 6),
    }
    ratios = {}
    for label, dag in shapes.items():
        edges = jobs.correlations(dag, jobs.batch_for(len(dag.nodes) + len(dag.edges), False))
        ours = partial(jax.jit(jobs.pivots(dag)), edges)
        theirs = partial(yardsticks.vector_loop(len(dag.nodes), list(dag.edges)), np.array(edges))
        jobs.check_agreement(label, ours(), theirs())
        ratios[label] = np.divide(*seconds(ours, theirs))
    job = "pivots, time over `vector_loop`, worst of five other graphs"
    return Row(job, max(ratios.values()), "times", None, 2, _listed(ratios, ".3g"))


def _listed(values: dict[str, float], digits: str) -> str:
    return ", ".join(f"{label} {value:{digits}}" for label, value in values.items())


def _seconds_per_matrix(dag: jc.DAG, quick: bool) -> dict[str, float]:
    p, graph = len(dag.nodes), (len(dag.nodes), list(dag.edges))
    count = jobs.batch_for(p + len(dag.edges), quick)
    edges = jobs.correlations(dag, count)
    single, ones = edges.astype(np.float32), jobs.unit(dag, edges).diagonal
    contenders = {
        "pivots": (jax.jit(jobs.pivots(dag)), edges),
        "vmap": (jax.jit(jax.vmap(jobs.pivots(dag))), edges),
        "float32": (jax.jit(jobs.pivots(dag)), single),
        "vector_loop": (yardsticks.vector_loop(*graph), np.array(edges)),
        "compiled_loop": (yardsticks.compiled_loop(*graph), np.array(edges)),
        # Numba's threads spin for a while after a call, so a job for one core comes next.
        "numpy": (peers.numpy_pivots(dag), np.array(edges[: max(4, count // p)])),
        "precision": (jax.jit(jobs.pivots(dag, "precision")), edges),
        "precision float32": (jax.jit(jobs.pivots(dag, "precision")), single),
        "least": (jax.jit(jobs.least_pivot(dag)), edges),
        "least gradient": (jax.jit(jobs.with_gradient(jobs.least_pivot(dag))), edges),
        "margin": (jax.jit(jobs.margin(dag)), edges),
        "smooth": (jax.jit(jobs.margin(dag, 0.01)), edges[: count // 4]),
        "feasible": (lambda x: jc.complete_covariance(dag, jc.Entries(ones, x)).feasible, edges),
        "margin gradient": (jax.jit(jobs.with_gradient(jobs.margin(dag))), edges),
    }
    few = edges[: min(jobs.batch_for(p * p // 2, quick), 2**25 // p**2 // 2 * 2)]
    contenders["matrix"] = (jax.jit(jobs.matrix(dag)), few)
    contenders["write_floor"] = (jax_yardsticks.write_floor(*graph), few)
    if p < 500:  # `textbook` takes most of a second for each matrix of MUNIN
        contenders["textbook"] = (jax_yardsticks.textbook(*graph), few[: max(128, count // 4 // p)])

    calls = {name: partial(*call) for name, call in contenders.items()}
    _check(dag, calls)
    best = seconds(*calls.values(), repeats=2 if quick else 7)
    times = {name: t / len(contenders[name][1]) for name, t in zip(calls, best, strict=True)}
    if p <= 200:
        times["small matrix"] = times["matrix"]
    return times


def _check(dag: jc.DAG, calls: dict) -> None:
    ours = np.array(calls["pivots"]())
    for name in ("vector_loop", "compiled_loop", "vmap", "numpy", "textbook"):
        if name in calls:
            theirs = calls[name]()
            jobs.check_agreement(name, ours[: len(theirs)], theirs)
    jobs.check_agreement("float32", ours, calls["float32"](), 1e-3)
    jobs.check_agreement("least pivot", ours.min(1), calls["least gradient"]()[1])
    jobs.check_agreement("feasible", (ours > 0).all(1), calls["feasible"]())
    if "textbook" in calls:
        full = np.array(calls["matrix"]()[:16])
        jobs.check_agreement("determinant", ours[:16].prod(1), np.linalg.det(full))
        families = [[*parents, node] for node, parents in enumerate(dag.parent_index)]
        least = [np.linalg.eigvalsh(full[:, each][:, :, each])[:, 0] for each in families]
        jobs.check_agreement("margin", calls["margin"]()[:16], np.min(least, 0))
