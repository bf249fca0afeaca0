"""The paper's recursions, literally and slowly, on one dense matrix at a time."""

from types import SimpleNamespace

import networkx as nx
import numpy as np


def _structure(dag):
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(dag.nodes)))
    graph.add_edges_from((dag.nodes.index(a), dag.nodes.index(b)) for a, b in dag.edges)
    return graph, list(nx.topological_sort(graph))


def _per_edge(dag, table):
    return np.array([table[dag.nodes.index(a), dag.nodes.index(b)] for a, b in dag.edges])


def _failed_node(graph, pivots, upstream):
    failing = set(np.flatnonzero(~(pivots > 0)).tolist())
    return min((j for j in failing if not upstream(graph, j) & failing), default=-1)


def dense(dag, diagonal, edges):
    """The partial matrix, with NaN where it is unknown."""
    gamma = np.full((len(dag.nodes),) * 2, np.nan)
    np.fill_diagonal(gamma, diagonal)
    for (a, b), value in zip(dag.edge_index, np.asarray(edges), strict=True):
        gamma[a, b] = gamma[b, a] = value
    return gamma


def covariance(dag, gamma):
    graph, order = _structure(dag)
    sigma, beta = gamma.copy(), np.zeros_like(gamma)
    pivots, spectra = np.zeros(len(order)), [None] * len(order)
    for position, j in enumerate(order):
        pa = list(graph.pred[j])
        beta[pa, j] = np.linalg.solve(sigma[np.ix_(pa, pa)], gamma[pa, j])
        pivots[j] = gamma[j, j] - gamma[j, pa] @ beta[pa, j]
        for i in set(order[:position]) - set(pa):
            sigma[i, j] = sigma[j, i] = sigma[i, pa] @ beta[pa, j]
        spectra[j] = np.linalg.eigvalsh(sigma[np.ix_([*pa, j], [*pa, j])])
    return SimpleNamespace(
        matrix=sigma,
        pivots=pivots,
        coefficients=_per_edge(dag, beta),
        failed_node=_failed_node(graph, pivots, nx.ancestors),
        family_margins=np.array([spectrum[0] for spectrum in spectra]),
        spectrum=np.concatenate(spectra),
    )


def precision(dag, gamma):
    graph, order = _structure(dag)
    lower, pivots = np.eye(len(order)), np.zeros(len(order))
    for j in reversed(order):
        pivots[j] = gamma[j, j] - sum(pivots[k] * lower[j, k] ** 2 for k in graph.succ[j])
        for i in graph.pred[j]:
            shared = list(set(graph.succ[i]) & set(graph.succ[j]))
            overlap = np.sum(pivots[shared] * lower[i, shared] * lower[j, shared])
            lower[i, j] = (gamma[i, j] - overlap) / pivots[j]
    return SimpleNamespace(
        matrix=lower * pivots @ lower.T,
        pivots=pivots,
        coefficients=_per_edge(dag, lower),
        failed_node=_failed_node(graph, pivots, nx.descendants),
        spectrum=pivots,
    )


def complete(dag, gamma, space):
    return {"covariance": covariance, "precision": precision}[space](dag, gamma)
