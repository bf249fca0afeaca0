"""Patterns and independent answers that these tests share. Reusing a shape saves a compilation."""

import networkx as nx
import numpy as np

import jaxcomplete as jc

CYCLE = jc.Graph([("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")])
CHAIN = jc.Graph([("a", "b"), ("b", "c"), ("c", "d")])
#: Edges of `CYCLE`: two that complete, then no completion, a bad edge, a singular one, and NaN.
MIXED = np.array(
    [
        [0.5, 0.4, 0.3, 0.2],
        [0.6, 0.9, 0.1, 0.9],
        [0.9, 0.9, 0.9, -0.9],
        [0.1, 1.5, 0.1, 0.1],
        [0.1, 0.1, 1.0, 0.1],
        [0.1, 0.1, 0.1, np.nan],
    ]
)


def numbered(graph):
    return jc.Graph(nx.convert_node_labels_to_integers(graph).edges, range(len(graph)))


def blanked(graph, full):
    """Full matrices with NaN off the pattern."""
    known = np.eye(len(graph.nodes), dtype=bool)
    tails, heads = graph.edge_index.T
    known[tails, heads] = known[heads, tails] = True
    return np.where(known, full, np.nan)


def partial(graph, entries):
    """`Entries` as dense matrices, with NaN off the pattern."""
    diagonal, edges = (np.asarray(field, float) for field in entries)
    p, (tails, heads) = len(graph.nodes), graph.edge_index.T
    gamma = np.full((*edges.shape[:-1], p, p), np.nan)
    gamma[..., range(p), range(p)] = diagonal
    gamma[..., tails, heads] = gamma[..., heads, tails] = edges
    return gamma


def random_covariance(rng, p):
    factor = rng.normal(size=(p, p + 2))
    return factor @ factor.T / p


def path_range(edges):
    """The range of the correlation between the ends of a path, by the spherical triangle rule."""
    first, *angles = np.moveaxis(np.arccos(np.asarray(edges, float)), -1, 0)
    least = most = first
    for angle in angles:
        least, most = (
            np.maximum(0, np.maximum(least - angle, angle - most)),
            np.minimum(np.pi, np.minimum(most + angle, 2 * np.pi - least - angle)),
        )
    return np.cos(most), np.cos(least)


def chord_range(edges, k):
    """The same between nodes 0 and k of a cycle; empty if the cycle has no completion."""
    (a, b), (c, d) = path_range(edges[..., :k]), path_range(edges[..., k:])
    return np.maximum(a, c), np.minimum(b, d)


def semidefinite_programme(gamma, objective):
    """cvxpy's maximum of `objective(cvxpy, X)` over the completions X, and the maximiser."""
    import cvxpy

    x = cvxpy.Variable(gamma.shape, PSD=True)
    known = np.nonzero(np.triu(~np.isnan(gamma)))
    problem = cvxpy.Problem(cvxpy.Maximize(objective(cvxpy, x)), [x[known] == gamma[known]])
    return problem.solve(solver="CLARABEL"), x.value


def assert_greatest_determinant(completed, gamma, tolerance=1e-9):
    """The three conditions that single it out, for a batch."""
    completed, unknown = np.asarray(completed, float), np.isnan(gamma)
    np.testing.assert_array_equal(completed[~unknown], gamma[~unknown])
    np.testing.assert_array_equal(completed, completed.mT)
    spread = np.sqrt(np.diagonal(completed, axis1=-2, axis2=-1))
    correlation = completed / spread[..., None] / spread[..., None, :]
    assert np.all(np.linalg.eigvalsh(correlation) > 0)
    inverse = np.abs(np.linalg.inv(correlation))
    assert np.all(inverse * unknown <= tolerance * inverse.max(axis=(-2, -1), keepdims=True))


def assert_refutes(certificate, gamma, tolerance=1e-14):
    certificate = np.asarray(certificate, float)
    assert certificate.size and np.all(certificate[np.isnan(gamma)] == 0)
    np.testing.assert_array_equal(certificate, certificate.mT)
    np.testing.assert_allclose(np.trace(certificate, axis1=-2, axis2=-1), 1, rtol=10 * tolerance)
    assert np.all(np.linalg.eigvalsh(certificate) >= -tolerance)
    assert np.all(np.nansum(certificate * gamma, axis=(-2, -1)) <= 0)


def finite_differences(function, x, step=1e-5):
    """The Jacobian, with the input's axis last."""
    moves = step * np.eye(len(x))
    slopes = [np.asarray(function(x + move) - function(x - move)) / (2 * step) for move in moves]
    return np.stack(slopes, axis=-1)
