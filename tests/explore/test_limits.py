import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomplete as jc
from experiments.networks import band
from jaxcomplete.runtime import forced
from tests.convex.problems import least_cost
from tests.support import assert_close, compilations, later, rescaled, unit

COLLIDER = jc.DAG([("a", "c"), ("b", "c")])


def as_matrix(dag, diagonal, edges):
    matrix = np.full((len(dag.nodes),) * 2, np.nan)
    matrix[tuple(dag.edge_index.T)] = matrix[tuple(dag.edge_index.T[::-1])] = edges
    np.fill_diagonal(matrix, diagonal)
    return matrix


def problems(dag, count):
    """Limits round a valid matrix: one-sided, two-sided, equal or absent."""
    rng, shape = np.random.default_rng(0), (count, len(dag.edges))
    valid, widths = (
        np.array(jc.sample(jax.random.key(0), dag, count, 3.0).edges),
        [0, 0.05, 0.3, 0.3, np.nan, np.nan],
    )
    lower, upper = (np.clip(valid + sign * rng.choice(widths, shape), -1, 1) for sign in (-1, 1))
    return rng.uniform(-1, 1, shape), lower, upper


def assert_within(found, spreads, lower, upper):
    edges = np.asarray(rescaled(found.dag, found.entries, 1 / spreads[None]).edges)
    assert found.converged.all() and not ((edges < lower - 1e-15) | (edges > upper + 1e-15)).any()


@pytest.mark.slow
@pytest.mark.parametrize(("width", "method"), [later(5, "dense"), (2, "splitting"), (2, "barrier")])
def test_the_least_change_within_limits_matches_cvxpy(width, method):
    dag, spreads = band(5, width), np.array([1, 3, 0.5, 1, 1.7])
    edges, lower, upper = problems(dag, 12)
    gamma = rescaled(dag, unit(dag, edges), spreads[None])
    with forced(repair_methods=(method,)):
        found = jc.nearest(dag, gamma, lower=lower, upper=upper)
    assert_within(found, spreads, lower, upper)
    for n, value in enumerate(found.value):
        ends = {
            "lower": as_matrix(dag, np.nan, lower[n]),
            "upper": as_matrix(dag, np.nan, upper[n]),
        }
        expected = least_cost(as_matrix(dag, spreads**2, gamma.edges[n]), **ends)
        assert value == pytest.approx(expected, rel=1e-5)


@pytest.mark.full
def test_the_greatest_margin_within_limits_matches_cvxpy():
    import cvxpy as cp

    dag = band(5, 2)
    edges, lower, upper = problems(dag, 6)
    found = jc.maximize_margin(dag, unit(dag, edges), [True] * 7, lower=lower, upper=upper)
    assert_within(found, np.ones(5), lower, upper)
    for value, low, high in zip(
        found.value, np.nan_to_num(lower, nan=-1), np.nan_to_num(upper, nan=1), strict=True
    ):
        matrix, least = cp.Variable((5, 5), symmetric=True), cp.Variable()
        own = matrix[tuple(dag.edge_index.T)]
        rules = [cp.diag(matrix) == 1, own >= low, own <= high, matrix >> least * np.eye(5)]
        assert value == pytest.approx(
            cp.Problem(cp.Maximize(least), rules).solve("CLARABEL"), abs=1e-6
        )


@pytest.mark.full
def test_each_member_has_its_own_limits_and_outcome():
    lower = np.array([[0.8, -1], [0.8, 0.7], [0.95, -1], [0.5, 0], [-1, -1]])
    upper, fixed = (
        np.array([[1], [1], [1], [0.2], [0.5]]),
        np.outer(np.arange(5) == 2, [True, False]),
    )
    search = jax.jit(
        lambda a, b: jc.nearest(COLLIDER, unit(COLLIDER, [0.9, 0.9]), fixed, lower=a, upper=b)
    )
    found = search(lower, upper)
    assert found.status.tolist() == [0, 1, 1, 3, 0] and found.entries.edges[4].tolist() == [
        0.5,
        0.5,
    ]
    assert found.entries.edges[0, 0] >= 0.8
    assert_close(found.entries.edges[0], [0.8, 0.6], 1e-7)
    assert "limits and fixed entries among 'a', 'c', 'b'" in found.explain(1)
    assert "exclude the fixed entry at ('a', 'c')" in found.explain(2)
    assert (search(lower, 80 * upper).status == jc.Status.INVALID_INPUT).all()
    assert jax.jit(lambda x: jc.nearest(jc.DAG([], "ab"), x).value)(np.eye(2)) == 0
    with pytest.raises(ValueError, match=r"limits of \('b', 'c'\) cross"):
        jc.maximize_margin(COLLIDER, found.entries, [True, True], lower=[0, 0.5], upper=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["splitting", *map(later, ["dense", "barrier", "margin"])])
def test_derivatives_in_the_limits_match_finite_differences(job):
    dag = band(3, 3)

    def edges(numbers):
        diagonal, given, lower = numbers.reshape(3, 3)
        gamma, settings = jc.Entries(diagonal, given), {"lower": lower, "upper": [1, np.nan, 1]}
        if job == "margin":
            return jc.maximize_margin(dag, gamma, [True, False, True], **settings).entries.edges
        with forced(repair_methods=(job,)):
            return jc.nearest(dag, gamma, **settings).entries.edges

    at, steps = np.array([1.1, 0.9, 1.3, 0.9, 0.8, -0.9, 0.7, -0.9, -0.8]), 1e-3 * np.eye(9)
    ends = jax.vmap(edges)(jnp.concatenate([at + steps, at - steps]))
    slopes = (ends[:9] - ends[9:]).T / 2e-3
    assert abs(slopes[0, 6]) > 0.5
    assert_close(jax.jacrev(edges)(at), slopes, 1e-3)


@pytest.mark.full
def test_a_search_is_compiled_only_for_the_members_that_need_it():
    edges = np.tile([0.3, 0.4], (100, 1))
    with forced(), compilations() as compiled:
        intact = jc.nearest(COLLIDER, jc.Entries(np.ones(3), edges))
        assert (
            compiled.count("jit(_by_method)") == 1
            and intact.converged.all()
            and not intact.value.any()
        )
        edges[[7, 50]] = 1.2, 1.6
        found = jc.nearest(COLLIDER, jc.Entries(np.ones(3), edges))
        assert compiled.count("jit(_by_method)") == 2
        edges[60], count = (1.2, 1.6), len(compiled)
        assert np.count_nonzero(jc.nearest(COLLIDER, jc.Entries(np.ones(3), edges)).value) == 3
        assert len(compiled) == count
    assert np.flatnonzero(found.steps).tolist() == [7, 50] and found.converged.all()
    assert_close(found.entries.edges[49:51], [[0.3, 0.4], [0.6, 0.8]], 1e-7)
