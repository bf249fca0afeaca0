"""Undirected patterns: the greatest determinant and bounds beside cvxpy, and the searches."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import cvxpy
import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxcomplete as jc
from experiments.benchmark import jobs, rivals
from experiments.benchmark.timing import Row, geometric_mean, once, seconds


def run(quick: bool) -> list[Row]:
    rng = np.random.default_rng(0)
    rows = [*_four_cycles(rng, quick), _grid(rng), _orientations(rng)]
    return rows if quick else [*rows, _bounds(rng), *_sparse_patterns(), _five_thousand_nodes()]


def _cycle(p: int) -> jc.Graph:
    return jc.Graph(pairwise([*range(p), 0]))


def _programme(graph: jc.Graph, objective: Callable[[Any], Any]) -> Callable[[np.ndarray], float]:
    """cvxpy at its best: the problem is built once, and only its edge values change."""
    p, (tails, heads) = len(graph.nodes), graph.edge_index.T
    x, known = cvxpy.Variable((p, p), symmetric=True), cvxpy.Parameter(len(tails))
    value, constraints = objective(x)
    constraints += [cvxpy.diag(x) == 1, x[tails, heads] == known]
    problem = cvxpy.Problem(cvxpy.Maximize(value), constraints)

    def solve(edges: np.ndarray) -> float:
        known.value = edges
        return problem.solve(solver="CLARABEL")

    return solve


def _four_cycles(rng: np.random.Generator, quick: bool) -> list[Row]:
    graph, count, few = _cycle(4), 10_000 if quick else 100_000, 20 if quick else 100
    edges = jnp.asarray(rng.uniform(-1, 1, (count, 4)))

    def ours() -> tuple[Any, Any]:
        result = jc.complete_maxdet(graph, jc.Entries(jnp.ones(4), edges))
        with warnings.catch_warnings(action="ignore"):  # Some of the batch has no completion.
            return result.logdet, result.matrix()

    # cvxpy gets only those with a completion, since it can fail outright on the others.
    logdet = np.asarray(ours()[0])
    chosen = np.flatnonzero(np.isfinite(logdet))[:few]
    solve, some = _programme(graph, lambda x: (cvxpy.log_det(x), [])), np.asarray(edges)[chosen]
    np.testing.assert_allclose(list(map(solve, some)), logdet[chosen], atol=1e-4)
    mine, theirs = seconds(ours, lambda: list(map(solve, some)), repeats=3)
    mine, theirs = mine / count, theirs / few
    detail = f"{mine * 1e6:.1f} µs against {theirs * 1e6:.0f} µs per matrix, batch of {count:,}"
    return [
        Row(
            "complete_maxdet on four-cycles, beside cvxpy",
            theirs / mine,
            "times as fast",
            100,
            detail=detail,
        )
    ]


def _grid(rng: np.random.Generator) -> Row:
    graph = jc.Graph(nx.grid_2d_graph(15, 15).edges)
    # Strong and uneven correlations, from a matrix that is no model of the grid.
    sites = np.array(graph.nodes) + rng.uniform(-0.4, 0.4, (225, 2))
    gamma = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=-1) / 10)

    def ours() -> Any:
        return jc.complete_maxdet(graph, gamma).matrix()

    first, again = once(ours), once(ours)
    completed, known = np.asarray(ours()), np.eye(225, dtype=bool)
    tails, heads = graph.edge_index.T
    known[tails, heads] = known[heads, tails] = True
    inverse = np.abs(np.linalg.inv(completed))
    np.testing.assert_array_equal(completed[known], gamma[known])
    np.testing.assert_array_less(inverse[~known].max(), 1e-9 * inverse.max())
    detail = f"compilation included; {again:.2f} s after it"
    return Row("complete_maxdet, 15 by 15 grid", first, "s", at_most=30, detail=detail)


def _orientations(rng: np.random.Generator) -> Row:
    graph = _cycle(10)
    gamma = jc.Entries(np.ones(10), rng.uniform(-0.9, 0.9, 10))
    taken = once(lambda: jc.best_orientation(graph, gamma))
    best = jc.best_orientation(graph, gamma)
    np.testing.assert_equal(best.exhaustive, True)
    np.testing.assert_allclose(best.margin, jc.covariance_margin(best.dag, gamma))
    detail = "all 1,022 orientations, first call"
    return Row("best_orientation, 10-cycle", taken, "s", at_most=10, detail=detail)


def _bounds(rng: np.random.Generator) -> Row:
    graph, count, few = _cycle(5), 1000, 50
    edges = rng.uniform(-0.7, 0.7, (count, 5))

    def ours() -> Any:
        return jc.bounds(graph, jc.Entries(np.ones(5), edges), [(0, 2)])

    solve = _programme(graph, lambda x: (x[0, 2], [x >> 0]))
    np.testing.assert_allclose(list(map(solve, edges[:few])), ours()[1][:few, 0], atol=1e-5)
    mine, theirs = seconds(ours, lambda: list(map(solve, edges[:few])), repeats=3)
    mine, theirs = mine / (2 * count), theirs / few
    detail = f"{mine * 1e6:.0f} µs against {theirs * 1e6:.0f} µs per end, batch of {count:,}"
    return Row("bounds on five-cycles, beside cvxpy", theirs / mine, "times as fast", detail=detail)


def _numbered(graph: nx.Graph) -> jc.Graph:
    return jc.Graph(nx.convert_node_labels_to_integers(graph).edges)


def _sparse_patterns() -> list[Row]:
    patterns = {
        "15 by 15 grid": (nx.grid_2d_graph(15, 15), 0.24),
        "30 by 30 grid": (nx.grid_2d_graph(30, 30), 0.24),
        "100 nodes with 30% known": (nx.gnp_random_graph(100, 0.3, 0), 0.1),
        "300 nodes of degree 4": (nx.random_regular_graph(4, 300, 0), 0.24),
    }
    ratios = {}
    for label, (shape, size) in patterns.items():
        graph = _numbered(shape)
        gamma = jobs.unit(graph, jobs.correlations(graph, 1, size)[0])

        def ours(graph=graph, gamma=gamma):
            return jc.complete_maxdet(graph, gamma).matrix()

        theirs = partial(rivals.regression_sweep, jc.to_frame(gamma, graph).to_numpy())
        jobs.check_agreement(label, ours(), theirs())
        ratios[label] = np.divide(*seconds(ours, theirs, repeats=3))
    job, regular = "complete_maxdet, time over `regression_sweep`", ratios.pop(label)
    detail = ", ".join(f"{label} {ratio:.3g}" for label, ratio in ratios.items())
    return [
        Row(job, geometric_mean(ratios.values()), "times", at_most=5, detail=detail),
        Row(f"the same on {label}", regular, "times", at_most=3),
    ]


def _five_thousand_nodes() -> Row:
    graph = _numbered(nx.grid_2d_graph(50, 100))
    gamma, found = jobs.unit(graph, jobs.correlations(graph, 1, 0.24)[0]), []
    first = once(lambda: found.append(bool(jc.complete_maxdet(graph, gamma).feasible)))
    np.testing.assert_equal(found, [True])
    return Row("complete_maxdet, 50 by 100 grid", first, "s", detail="compilation included")
