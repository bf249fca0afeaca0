"""Published Gaussian networks, whose true matrices are known, and graphs of extreme shape."""

from itertools import combinations, pairwise

import numpy as np
import pytest

import jaxcomplete as jc
from tests import reference
from tests.support import (
    TOLERANCE,
    assert_close,
    both_dtypes,
    both_spaces,
    complete,
    margin,
    network,
    rescaled,
    unit,
)

#: log det Σ, the covariance margin, and the precision margin of Σ⁻¹.
FIGURES = {
    "ECOLI70": (-47.668063375, 0.0258397922, 0.3463803256),
    "MAGIC-NIAB": (-28.081147691, 0.0480953940, 0.0910979120),
    "ARTH150": (-230.586612460, 0.0073171200, 0.1832810982),
}


def shuffled_model(name):
    original, description = network(name)
    order = np.random.default_rng(0).permutation(len(original.nodes))
    dag = jc.DAG(original.edges, [original.nodes[n] for n in order])
    residual = np.eye(len(order))
    residual[tuple(dag.edge_index.T[::-1])] = -np.array(description["coefficients"])
    omega = residual.T / np.array(description["variances"])[order] @ residual
    return dag, np.linalg.inv(omega), omega


def entries_of(dag, full):
    return jc.Entries(np.diag(full), full[tuple(dag.edge_index.T)])


@pytest.mark.full
@both_dtypes
@pytest.mark.parametrize("name", FIGURES)
def test_blanked_networks_give_back_their_true_matrices(name, dtype):
    dag, sigma, omega = shuffled_model(name)
    logdet, *margins = FIGURES[name]
    cases = [("covariance", sigma, omega, logdet), ("precision", omega, sigma, -logdet)]
    for (space, full, inverse, expected), least in zip(cases, margins, strict=True):
        gamma = reference.dense(dag, *entries_of(dag, full)).astype(dtype)
        result = complete(dag, gamma, space)
        assert_close(result.matrix(), full, TOLERANCE[dtype])
        assert_close(result.inverse(), inverse, TOLERANCE[dtype])
        assert_close(result.logdet, expected, TOLERANCE[dtype])
        assert_close(margin(dag, gamma, space), least, max(TOLERANCE[dtype], 1e-8))
        known = ~np.isnan(gamma)
        np.testing.assert_array_equal(np.array(result.matrix())[known], gamma[known])


@pytest.mark.slow
@both_dtypes
def test_variances_over_24_orders_of_magnitude(dtype):
    dag, sigma, _ = shuffled_model("ECOLI70")
    scales = np.sqrt(np.logspace(-12, 12, len(sigma)) / np.diag(sigma))
    gamma = reference.dense(dag, *rescaled(dag, entries_of(dag, sigma), scales)).astype(dtype)
    result = jc.complete_covariance(dag, gamma)
    assert result.feasible
    assert_close(np.array(result.matrix()) / np.outer(scales, scales), sigma, TOLERANCE[dtype])
    assert 1e-15 < jc.covariance_margin(dag, gamma) <= 1.0001e-12


@pytest.mark.parametrize("p", [30, 1000])
def test_a_long_chain_decays_geometrically(p):
    dag = jc.DAG(pairwise(range(p)))
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    result = jc.complete_covariance(dag, unit(dag, np.full(p - 1, 0.9)))
    np.testing.assert_allclose(result.matrix(), 0.9**lags, rtol=1e-11)


SHAPES = {
    "one node": lambda: jc.DAG([], ["x"]),
    "no edges": lambda: jc.DAG([], range(40)),
    "disconnected": lambda: jc.DAG([(0, 1), (3, 2), (4, 2)], range(6)),
    "complete": lambda: jc.DAG(combinations(range(100), 2)),
    "200 parents": lambda: jc.DAG([(parent, 0) for parent in range(1, 201)]),
    "DIABETES": lambda: network("DIABETES")[0],
    "MUNIN": lambda: network("MUNIN")[0],
}


@pytest.mark.full
@both_spaces
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_graph(shape, space):
    dag, rng = SHAPES[shape](), np.random.default_rng(1)
    diagonal, edges = rng.uniform(1, 2, len(dag.nodes)), rng.uniform(-0.08, 0.08, len(dag.edges))
    expected = reference.complete(dag, reference.dense(dag, diagonal, edges), space)
    result = complete(dag, jc.Entries(diagonal, edges), space)
    assert result.feasible
    assert_close(result.pivots, expected.pivots)
    assert_close(result.matrix(), expected.matrix)
    assert_close(margin(dag, jc.Entries(diagonal, edges), space), expected.spectrum.min())
