"""The range of a weighted sum's variance, and the greatest determinant of large sparse patterns."""

import cvxpy
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxcomplete as jc
from tests.completion.test_derivatives import check_two_derivatives
from tests.patterns.cases import CYCLE
from tests.support import assert_close, both_dtypes, data_file, rescaled, unit

GRID = jc.Graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(9, 10)).edges)


def by_cvxpy(graph, edges, weights, sense):
    x = cvxpy.Variable((len(weights),) * 2, PSD=True)
    constraints = [cvxpy.diag(x) == 1, x[tuple(graph.edge_index.T)] == edges]
    return cvxpy.Problem(sense(weights @ x @ weights), constraints).solve(solver="CLARABEL")


@pytest.mark.full
def test_variance_bounds_in_any_units_match_cvxpy_beside_a_failure():
    rng = np.random.default_rng(0)
    edges, weights = rng.uniform(-0.6, 0.6, (6, 4)), rng.normal(size=(6, 4))
    weights[0, 1], weights[1, 2:], weights[2], edges[5] = 0, 0, 0, [0.9, 0.9, 0.9, -0.9]
    scales = 10.0 ** rng.uniform(-8, 8, (6, 4))
    with pytest.warns(UserWarning, match="NaN for 1 of 6"):
        found = jc.variance_bounds(
            CYCLE, rescaled(CYCLE, (np.ones(4), edges), scales), weights / scales
        )
    for ends, sense in zip(found, (cvxpy.Minimize, cvxpy.Maximize), strict=True):
        expected = [by_cvxpy(CYCLE, edges[n], weights[n], sense) for n in range(5)]
        assert_close(ends, [*expected, np.nan], 1e-6)


@pytest.mark.full
def test_variance_bounds_have_two_derivatives():
    def ends(x):
        return jnp.stack(jc.variance_bounds(CYCLE, jc.Entries(x[:4], x[4:8]), x[8:]))

    point = np.array([[1, 1.2, 0.9, 1.1, 0.5, 0.3, 0.4, 0.2, 1, 2, 4, 1.5]])
    check_two_derivatives(ends, point, np.random.default_rng(1), 1e-3, 1e-4)


@pytest.mark.full
def test_the_published_insurance_matrix_and_a_full_one():
    matrix = jc.read_matrix(data_file("matrices/georgescu2018_insurance_partial.csv"))
    ends = jc.variance_bounds(jc.Graph.from_matrix(matrix), matrix, np.arange(10, 101, 10))
    assert_close(np.sqrt(ends), [226.038, 342.938], 3e-6)
    pair = jc.Graph([(0, 1)])
    assert_close(jc.variance_bounds(pair, unit(pair, [0.5]), [1, 2]), [7, 7])


def test_weights_of_the_wrong_length_raise():
    with pytest.raises(ValueError, match=r"weights must have shape \(\.\.\., 4\)"):
        jc.variance_bounds(CYCLE, np.eye(4), [1, 2])


@pytest.mark.full
@both_dtypes
def test_sweeps_solve_what_they_can_and_leave_the_rest_to_newton(dtype):
    rng, (tails, heads) = np.random.default_rng(2), GRID.edge_index.T
    edges = np.stack([rng.uniform(-0.24, 0.24, len(tails)), *np.full((3, len(tails)), 0.45)])
    edges[2], edges[3, 0] = 0.9, np.nan
    edges[2, 0] = -0.9
    scales = 10.0 ** rng.uniform(-3, 3, 90)
    gamma = jc.Entries(*(x.astype(dtype) for x in rescaled(GRID, (np.ones(90), edges), scales)))
    result, products = jc.complete_maxdet(GRID, gamma), np.outer(scales, scales)
    assert [jc.Status(code).name for code in result.status.tolist()] == [
        "OK",
        "OK",
        "NOT_POSITIVE",
        "INVALID_INPUT",
    ]
    assert not result.steps[:2].any() and "sweeps" in result.explain(0)
    matrices, inverses = result.matrix()[:2] / products[None], result.inverse()[:2] * products[None]
    tolerance = 3000 * np.finfo(dtype).eps
    assert_close(matrices @ inverses, [np.eye(90)] * 2, tolerance)
    assert np.count_nonzero(inverses) == 2 * (90 + 2 * len(tails))
    assert_close(
        result.logdet[:2] - 2 * np.log(scales).sum(), np.linalg.slogdet(matrices)[1], tolerance
    )
    slope = jax.grad(lambda r: jc.complete_maxdet(GRID, unit(GRID, r)).logdet)(
        edges[0].astype(dtype)
    )
    assert_close(slope, 2 * inverses[0, tails, heads], tolerance)


@pytest.mark.full
def test_a_pattern_too_large_for_newton_is_swept_or_screened():
    graph = jc.Graph([(n, (n + 1) % 2100) for n in range(2100)])
    edges = np.full((2, 2100), 0.3)
    edges[1, 5] = 1.5
    result = jc.complete_maxdet(graph, unit(graph, edges))
    assert result.status.tolist() == [jc.Status.OK, jc.Status.NOT_POSITIVE]
    assert_close(result.logdet[0], 2100 * np.log(1 - 0.3**2))
    assert np.flatnonzero(result.block[1]).tolist() == [5, 6]


@pytest.mark.full
def test_derivatives_without_newtons_system_match_finite_differences(force):
    force(newton_nodes=0)
    graph, rng = GRID, np.random.default_rng(3)

    def both(edges):
        result = jc.complete_maxdet(graph, unit(graph, edges))
        return result.matrix() + result.inverse()

    check_two_derivatives(both, rng.uniform(-0.3, 0.3, (1, len(graph.edges))), rng, 1e-5)


@pytest.mark.full
@both_dtypes
def test_a_dominant_weight_and_the_slope_at_a_weight_of_zero(dtype):
    diamond = jc.Graph([(0, 1), (0, 2), (1, 3), (2, 3)])
    edges = np.array([0.5, 0.3, -0.2, 0.4])

    def ends(weights):
        return jnp.stack(jc.variance_bounds(diamond, unit(diamond, edges.astype(dtype)), weights))

    lopsided = np.array([1, 0, 0, 1e-4], dtype)
    low, high = np.ravel(jc.bounds(diamond, unit(diamond, edges), [(0, 3)]))
    assert_close(ends(lopsided), 1 + 1e-8 + 2e-4 * np.array([low, high]), 4e-7)
    for last in (0, 1e-8):  # the slopes are central differences of cvxpy's answers
        assert_close(
            jax.jacfwd(ends)(np.array([1, 1, 1, last], dtype))[:, 3], [0.8224, -0.1713], 2e-2
        )
