"""Fits, marginal likelihoods and DAG-Wishart draws, against regressions and known values."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy.special import gammaln
from scipy.stats import matrix_t

import jaxcomplete as jc
from experiments import structure_search
from experiments.networks import band, random_dags
from tests.support import later

KEY = jax.random.key(0)
ROWS = np.array([[1.0, 2, 0], [0, 1, -1], [-1, 0, 2], [2, 1, 1]])
COLLIDER = jc.DAG([("a", "c"), ("b", "c")], "abc")


def test_a_fit_reads_the_covariance_of_the_parents():
    model = jc.fit(COLLIDER, [[1, 0.5, 0.6], [0.5, 1, 0.6], [0.6, 0.6, 1]])
    assert isinstance(model, jc.Completion) and model.feasible
    np.testing.assert_allclose([*model.coefficients, *model.pivots], [0.4, 0.4, 1, 1, 0.52])
    np.testing.assert_allclose(model.matrix(), [[1, 0, 0.4], [0, 1, 0.4], [0.4, 0.4, 0.84]])


@pytest.mark.parametrize(("p", "most"), [(7, 4), later(14, 13)])
def test_fits_are_plain_regressions(p, most):
    rng = np.random.default_rng(0)
    adjacency = random_dags(rng, 5, p, most)
    adjacency[0] = band(p, most).adjacency()
    x = rng.normal(size=(50, p)) @ rng.normal(size=(p, p)) * 10 ** rng.uniform(-3, 3, p)
    model = jc.fit(jc.DAGBatch(adjacency), x.T @ x / 50)
    for n, node in np.ndindex(5, p):
        parents = adjacency[n, :, node]
        beta = np.linalg.lstsq(x[:, parents], x[:, node])[0]
        np.testing.assert_allclose(np.asarray(model.coefficients)[n, parents, node], beta, 1e-6)
        residuals = x[:, node] - x[:, parents] @ beta
        assert np.asarray(model.pivots)[n, node] == pytest.approx((residuals**2).mean())
    np.testing.assert_allclose(model.matrix()[0].diagonal(), (x**2).mean(0), 1e-8)


@pytest.mark.slow
def test_a_block_that_is_not_definite_is_a_status_and_may_still_have_a_score():
    x = np.random.default_rng(0).normal(size=(2, 3))
    parents_clash = [[1, 2, 0.1], [2, 1, 0.1], [0.1, 0.1, 1]]
    batch = np.array([x.T @ x / 2, parents_clash, np.diag([1, np.nan, 1]), np.eye(3)])
    model = jc.fit(COLLIDER, batch)
    assert model.status.tolist() == [2, 1, 3, 0] and model.failed_node.tolist() == [2, 2, 1, -1]
    assert "is singular" in model.explain(0) and "'a', 'b', 'c' is indefinite" in model.explain(1)
    with pytest.warns(UserWarning, match="not positive definite"):
        scores = jc.log_marginal_likelihood(COLLIDER, batch, 2)
    assert np.isnan(scores).tolist() == [False, True, True, False]


@pytest.mark.slow
def test_a_node_that_its_parents_determine_keeps_its_regression():
    covariance = np.array([[16, 10, 4], [10, 6.25, 2.5], [4, 2.5, 2]])
    fork = jc.DAG([("a", "b"), ("a", "c")])
    one, many = jc.fit(fork, covariance), jc.fit(jc.DAGBatch.from_dags([fork]), covariance)
    assert one.coefficients.tolist() == many.coefficients[0, 0, 1:].tolist() == [0.625, 0.25]
    for model in (one, many):
        assert model.status == jc.Status.SINGULAR and model.pivots.ravel().tolist() == [16, 0, 1]
        np.testing.assert_allclose(model.matrix().reshape(3, 3), covariance)
    # With those two as its parents, c has no regression, and is not said to be determined.
    model = jc.fit(COLLIDER, covariance)
    assert model.status == jc.Status.SINGULAR and model.failed_node == 2
    assert np.isnan([*model.coefficients, model.pivots[2]]).all()


@pytest.mark.slow
def test_further_variables_of_the_data_are_left_out():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 5)), columns=list("cxbay"))
    wide, narrow = x.cov(), x[list("abc")].cov().to_numpy()
    model = jc.fit(COLLIDER, narrow)
    for given in (wide, [wide], jc.LabelledMatrix(tuple(wide), jnp.array(wide.to_numpy()))):
        np.testing.assert_allclose(jc.fit(COLLIDER, given).pivots.ravel(), model.pivots)
    scores = [jc.log_marginal_likelihood(COLLIDER, each, 9, U=each) for each in (wide, narrow)]
    np.testing.assert_allclose(*scores)
    densities = model.log_prob(x[list("abc")].to_numpy())
    np.testing.assert_allclose(model.log_prob(x.assign(name="text")), densities)
    np.testing.assert_allclose(model.log_prob(x.iloc[3]), densities[3])
    with pytest.raises(ValueError, match=r"'a' \(did you mean 'A'"):
        jc.fit(COLLIDER, x.rename(columns={"a": "A"}).cov())


def plain_score(adjacency, covariance, n):
    """The textbook formula, in float64, for the default prior."""
    p, total = len(adjacency), 0
    for node in range(p):
        family = [*np.flatnonzero(adjacency[:, node]), node]
        for sign, a, rate in ((1, p + n, np.eye(p) + n * covariance), (-1, p, np.eye(p))):
            shape = (a + len(family) - p) / 2
            *logs, own = 2 * np.log(np.linalg.cholesky(rate[np.ix_(family, family)]).diagonal())
            total += sign * (gammaln(shape) - shape * (own - np.log(2)) - sum(logs) / 2)
    return total - n * p / 2 * np.log(2 * np.pi)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "difference"), [(10**6, 6.84587), (10**7, 7.99716)])
def test_scores_from_many_cases_are_right_or_refused(n, difference):
    chain = [(k, k + 1) for k in range(39)]
    dags = jc.DAGBatch.from_dags([jc.DAG(chain), jc.DAG([*chain, (0, 2)])])
    covariance = 0.5 ** abs(np.subtract.outer(np.arange(40), np.arange(40)))
    first, second = jc.log_marginal_likelihood(dags, covariance, n)
    assert first - second == pytest.approx(difference, abs=1e-5)
    single = covariance.astype(np.float32)
    with jax.enable_x64(False):
        for graph in (dags, dags[0]):
            score = partial(jc.log_marginal_likelihood, graph, n=n)
            for call in (score, jax.jit(score)):
                with pytest.raises(ValueError, match=r"in float32, .* over 0\.1.*jax_enable_x64"):
                    call(single)
        assert np.isnan(jax.jit(jc.log_marginal_likelihood)(dags, single, n)).all()


@pytest.mark.full
def test_a_float32_score_that_is_given_is_right_in_any_units_and_near_singularity():
    rng = np.random.default_rng(0)
    adjacency, count = random_dags(rng, 3, 8, 4), 100
    common = 10 ** rng.uniform(-1, 2, (count, 1, 1)) * rng.normal(size=(count, 12, 1))
    x = (rng.normal(size=(count, 12, 8)) + common) * 10 ** rng.uniform(-2, 2, (count, 1, 8))
    covariance, n = x.mT @ x / 12, np.round(10 ** rng.uniform(1, 5, count))
    dags, single = jc.DAGBatch(adjacency), covariance.astype(np.float32)
    found = np.asarray(jax.jit(jc.log_marginal_likelihood)(dags[:, None], single, n))
    expected = [list(map(partial(plain_score, each), covariance, n)) for each in adjacency]
    assert found.dtype == np.float32 and 0.3 < np.isfinite(found).mean() < 0.8
    assert np.nanmax(abs(found - expected)) < 0.05
    # Here n is small enough, and the matrix alone is the cause.
    with pytest.raises(ValueError, match="nearly singular"):
        jc.log_marginal_likelihood(jc.DAG([(0, 1)]), np.float32([[1, 0.9999], [0.9999, 1]]), 10_000)


def test_equivalent_dags_score_alike_and_a_cycle_has_no_score():
    edges = [(0, 1), (1, 2)], [(2, 1), (1, 0)], [(0, 1), (2, 1)]
    adjacency = [*(jc.DAG(each).adjacency() for each in edges), np.roll(np.eye(3), 1, 1)]
    scores = jax.jit(jc.log_marginal_likelihood)(jc.DAGBatch(adjacency), ROWS.T @ ROWS / 4, 4)
    np.testing.assert_allclose(scores, [-23.0699752325, -23.0699752325, -23.2245394578, np.nan])
    with pytest.raises(ValueError, match="a must be above 2"):
        jc.log_marginal_likelihood(COLLIDER, np.eye(3), 4, a=2)


@pytest.mark.full
def test_on_a_complete_dag_the_score_is_a_matrix_t_density_with_derivatives():
    rate, dag = np.eye(3) + 0.5, band(3, 3)

    def score(half, a, rate):
        return jc.log_marginal_likelihood(dag, half.T @ half / 4, 4, a=a, U=(rate + rate.T) / 2)

    expected = matrix_t(row_spread=np.eye(4), col_spread=rate, df=5.5 - 2).logpdf(ROWS)
    assert score(ROWS, 5.5, rate) == pytest.approx(expected)
    check_grads(score, (jnp.array(ROWS), 5.5, jnp.array(rate)), 1)


@pytest.mark.full
def test_on_a_complete_dag_the_inverse_of_a_draw_is_wishart():
    dag, rate = (
        jc.DAG([(2, 0), (2, 1), (0, 1), (3, 0), (3, 1), (3, 2)]),
        np.diag([1, 2, 3, 4]) + 0.7,
    )
    draws = jc.sample_dag_wishart(KEY, dag, 40_000, np.array([5, 9]), rate)
    precisions, scale = jc.complete_covariance(dag, draws).inverse(), np.linalg.inv(rate)
    for n, a in enumerate((5, 9)):
        variances = a * (scale**2 + np.outer(scale.diagonal(), scale.diagonal()))
        assert (abs(precisions[:, n].mean(0) - a * scale) < 4 * np.sqrt(variances / 40_000)).all()
        np.testing.assert_allclose(precisions[:, n].var(0), variances, 0.05)
    slope = jax.grad(lambda c: jc.sample_dag_wishart(KEY, dag, 9, 8, c * rate).diagonal.sum())(1.0)
    assert slope == pytest.approx(jc.sample_dag_wishart(KEY, dag, 9, 8, rate).diagonal.sum())


@pytest.mark.full
def test_the_study_recovers_an_equivalence_class():
    found = structure_search.recover(seed=0)
    assert found.score == pytest.approx(found.true_score, abs=1e-6) and found.is_equivalent


@pytest.mark.full
def test_float32_differences_are_right_where_the_errors_of_all_nodes_line_up():
    rng, lag = np.random.default_rng(0), abs(np.subtract.outer(range(20), range(20)))
    r, n = 1 - 10 ** rng.uniform(-3, -0.3, 2000), np.round(10 ** rng.uniform(2, 4.3, 2000))
    r[0], n[0] = 0.95, 3000
    covariance = r[:, None, None] ** np.stack([lag, lag > 0] * 1000)
    dags = jc.DAGBatch([np.triu((lag > 0) & (lag <= width)) for width in range(4)])[:, None]
    found = jax.jit(jc.log_marginal_likelihood)(dags, covariance.astype(np.float32), n)
    errors = np.asarray(found) - np.asarray(jc.log_marginal_likelihood(dags, covariance, n))
    assert np.isfinite(errors[1, 0]) and 0.3 < np.isfinite(errors).mean() < 0.8
    assert np.nanmax(abs(errors[:, None] - errors[None])) < 0.1


@pytest.mark.full
def test_a_score_that_is_refused_for_its_units_says_so():
    chain = jc.DAG([(n, n + 1) for n in range(4)])
    covariance = np.float32(1e6 * 0.5 ** abs(np.subtract.outer(range(5), range(5))))
    with pytest.raises(ValueError, match="units large; standardise the data"):
        jc.log_marginal_likelihood(chain, covariance, 10_000)
    assert np.isfinite(jc.log_marginal_likelihood(chain, covariance / 1e6, 10_000))
