"""Whatever promises feasible entries delivers them in its own dtype."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomplete as jc
from tests.sampling.graphs import KEY, TANGLE, band, complete
from tests.support import both_dtypes, both_spaces, network


def normal(count, size, scale, dtype=np.float32):
    return np.random.default_rng(0).normal(0, scale, (count, size)).astype(dtype)


@pytest.mark.parametrize("space", ["covariance", pytest.param("precision", marks=pytest.mark.full)])
def test_wide_coordinates_complete_and_move_only_by_rounding(space):
    dag, free = band(6, 6), normal(500, 15, 3)
    gamma = jc.constrain(dag, free, space)[0]
    assert complete(dag, gamma, space).feasible.all()
    assert_allclose(gamma.edges, jc.constrain(dag, free.astype(float), space)[0].edges, atol=2e-5)


@pytest.mark.full
@both_spaces
@both_dtypes
@pytest.mark.parametrize("name", ["ECOLI70", "ARTH150", "MAGIC-NIAB"])
def test_wide_coordinates_on_published_networks(name, space, dtype):
    dag = network(name)[0]
    for scale in (1.5, 2, 20):
        gamma = jc.constrain(dag, normal(5000, len(dag.edges), scale, dtype), space)[0]
        assert complete(dag, gamma, space).feasible.all()


@pytest.mark.full
def test_a_moved_result_keeps_its_gradient_and_its_given_entries():
    dag, given, free = band(4, 4), {(0, 1): 0.5}, np.float32([0.3, 12, -0.2, 0.4, 11])

    def edges(free):
        return jc.constrain(dag, free, given=given)[0].edges

    found = jax.jit(jax.vmap(edges))(free[None])
    assert (
        complete(dag, jc.Entries(np.ones(4, "f4"), found), "covariance").feasible
        and found[0, 0] == 0.5
    )
    assert_allclose(jax.jacrev(edges)(free), jax.jacfwd(edges)(free.astype(float)), atol=1e-5)


@pytest.mark.full
def test_dag_wishart_draws_with_heavy_tails_complete_in_mixed_units():
    rate = np.diag(np.logspace(-6, 6, 9)).astype(np.float32)
    draws = jc.sample_dag_wishart(KEY, TANGLE, 3000, 8.7, rate)
    assert draws.edges.dtype == np.float32 and complete(TANGLE, draws, "covariance").feasible.all()


@pytest.mark.slow
def test_dag_wishart_leaves_out_further_variables():
    dag, rate = jc.DAG([("a", "b")]), np.array([[2, 0.3, 1], [0.3, 5, 0], [1, 0, 3]])
    wide = jc.sample_dag_wishart(KEY, dag, 4, 5, jc.LabelledMatrix(("b", "z", "a"), rate))
    assert_allclose(wide.edges, jc.sample_dag_wishart(KEY, dag, 4, 5, [[3, 1], [1, 2.0]]).edges)
