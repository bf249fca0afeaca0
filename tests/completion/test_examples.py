"""The paper's examples, and small inputs of the kinds that break other tools."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomplete as jc
from tests.support import assert_close, matrix, unit

CHAIN = jc.DAG([("a", "b"), ("b", "c")])
COLLIDER = jc.DAG([("a", "c"), ("b", "c")], "abc")
FORK = jc.DAG([("c", "a"), ("c", "b")], "abc")
PAIR = jc.DAG([("x", "y")])


def example(text):
    gamma = matrix(text)
    return jc.DAG.from_matrix(gamma), gamma


def test_indefinite_precision_example_of_the_paper():
    dag, gamma = example(
        "1 ? ? -3 ? 4; ? -1 -2 ? -5 2; ? -2 -2 -10 ? ?; -3 ? -10 56 3 ?; ? -5 ? 3 -30 ?;"
        "4 2 ? ? ? 13"
    )
    result = jc.complete_precision(dag, gamma)
    assert_close(result.pivots, [1, -1, 2, -3, -2, 1])
    lower = {(2, 1): 2, (3, 0): -3, (3, 2): -5, (4, 1): 5, (4, 3): -1, (5, 0): 4, (5, 1): -2}
    assert_close(result.coefficients, [lower[edge] for edge in dag.edges])
    expected = np.nan_to_num(gamma)
    for (i, j), value in {(2, 4): -10, (2, 5): 4, (3, 5): -12, (4, 5): 10}.items():
        expected[i, j] = expected[j, i] = value
    assert_close(result.matrix(), expected)
    assert (result.status, result.failed_node) == (jc.Status.NOT_POSITIVE, 1)
    assert np.isnan(result.logdet)


def test_correlation_example_of_the_paper():
    dag, gamma = example("1 .3 ? .4 .6; .3 1 .4 ? ?; ? .4 1 -.3 .5; .4 ? -.3 1 ?; .6 ? .5 ? 1")
    result = jc.complete_covariance(dag, gamma)
    assert_close(np.array(result.matrix())[[0, 1, 1, 3], [2, 3, 4, 4]], [48 / 197, -0.12, 0.2, 0])
    assert_close(result.pivots, [8373 / 19700, 0.84, 0.66, 1, 1])
    assert_close(jc.covariance_margin(dag, gamma), 0.2475501465, 1e-9)
    assert (result.feasible, result.status, result.failed_node) == (True, jc.Status.OK, -1)


def test_infeasible_covariance_example_of_the_paper():
    dag, gamma = example("7 12 12 16; 12 30 28 ?; 12 28 37 32; 16 ? 32 38")
    result = jc.complete_covariance(dag, gamma)
    assert_close(result.matrix()[1, 3], 896 / 37)
    assert_close(result.pivots[0], -0.9198833948)
    assert_close(jc.covariance_margin(dag, gamma), -0.6144446794)
    assert result.failed_node == 0
    assert "24.2162" in result.explain()  # the filled entry, in the failing block


def test_inverse_example_of_the_paper():
    dag, gamma = example("4 -2 ? 1 ?; -2 2 ? ? -1; ? ? 3 1 -1; 1 ? 1 1 ?; ? -1 -1 ? 1")
    result = jc.complete_covariance(dag, gamma)
    inverse = matrix("1 1 0 -1 0; 1 2 0 -1 1; 0 0 1 -1 1; -1 -1 -1 3 -1; 0 1 1 -1 3")
    assert_close(result.inverse(), inverse)
    assert_close(result.matrix(), np.linalg.inv(inverse))
    assert abs(result.logdet) < 1e-14
    assert_close(jc.covariance_margin(dag, gamma), 0.2679491924, 1e-9)


def test_unknown_is_not_zero():
    result = jc.complete_covariance(CHAIN, unit(CHAIN, [0.8, 0.8]))
    assert_close(result.matrix()[0, 2], 0.64)
    assert_close(np.exp(result.logdet), 0.1296)
    closed = jc.DAG([*CHAIN.edges, ("a", "c")])
    assert not jc.complete_covariance(closed, unit(closed, [0.8, 0.8, 0])).feasible


def test_unmarried_parents_are_uncorrelated():
    result = jc.complete_covariance(COLLIDER, unit(COLLIDER, [[0.7, 0.7], [0.8, 0.8]]))
    assert_close(result.pivots[:, 2], [0.02, -0.28])
    assert result.matrix()[0, 0, 1] == 0
    assert result.failed_node.tolist() == [-1, 2]
    assert result.explain(0).startswith("Completable")
    assert "at 'c': its variance given 'a', 'b' is -0.28" in result.explain(1)
    assert "No edge joins the parents 'a' and 'b'" in result.explain(-1)


def test_results_come_in_the_callers_order_and_names_win_over_positions():
    dag = jc.DAG([("x", "y"), ("y", "z")], "zxy")
    gamma = matrix("29 ? -20; ? 16 8; -20 8 20")
    expected = np.nan_to_num(gamma, nan=-8)
    assert_close(jc.complete_covariance(dag, gamma).matrix(), expected)
    named = jc.LabelledMatrix(("y", "x", "z"), gamma[::-1, ::-1])
    assert_close(jc.complete_covariance(dag, named).matrix(), expected)
    assert_close(jax.jit(jc.complete_covariance)(dag, named).matrix(), expected)


def test_a_zero_variance_is_named():
    result = jc.complete_covariance(PAIR, matrix("2 0; 0 0"))
    assert (result.status, result.failed_node) == (jc.Status.SINGULAR, 1)
    assert "'y': its diagonal entry is 0" in result.explain()
    assert jc.covariance_margin(PAIR, matrix("2 0; 0 0")) == 0


def test_precision_can_fail_where_zero_fill_is_positive_definite():
    dag, gamma = example("3 -2 ? 2; -2 3 -2 ?; ? -2 3 -2; 2 ? -2 3")
    result = jc.complete_precision(dag, gamma)
    assert_close(result.pivots, [3, 5 / 3, 3 / 5, -5])
    assert result.failed_node == 3
    assert np.linalg.eigvalsh(np.nan_to_num(gamma))[0] > 0


def test_direction_matters_in_precision_space():
    failing = jc.complete_precision(FORK, unit(FORK, [0.8, 0.8]))
    assert_close(failing.pivots, [1, 1, -0.28])
    assert "at 'c': its pivot is -0.28" in failing.explain()
    assert_close(jc.complete_precision(COLLIDER, unit(FORK, [0.8, 0.8])).pivots, [0.36, 0.36, 1])


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_status_and_gradient():
    entries = unit(PAIR, [[0.8], [1.2], [1], [np.nan]])
    result = jc.complete_covariance(PAIR, entries)
    assert [jc.Status(status).name for status in result.status.tolist()] == [
        "OK",
        "NOT_POSITIVE",
        "SINGULAR",
        "INVALID_INPUT",
    ]
    assert "'x' -> 'y' is missing" in result.explain(3)

    def loss(entries):
        result = jc.complete_covariance(PAIR, entries)
        return jnp.where(result.feasible, result.logdet, 0).sum()

    gradient = jax.grad(loss)(entries)
    assert_close(gradient.edges, [[-40 / 9], [0], [0], [0]])
    assert_close(gradient.diagonal, [1 / 0.36] * 2)


@pytest.mark.slow
def test_margin_with_its_gradient_and_hessian():
    def margin(edges):
        return jc.covariance_margin(COLLIDER, unit(COLLIDER, edges))

    edges = jnp.array([0.3, 0.4])
    assert_close(margin(edges), 0.5, 1e-14)
    assert_close(jax.grad(margin)(edges), [-0.6, -0.8])
    assert_close(jax.hessian(margin)(edges), matrix("-1.28 0.96; 0.96 -0.72"))


def test_near_singular_input_needs_64_bits_and_says_so():
    gamma = matrix("1 .999999999; .999999999 1")
    assert_close(jc.complete_covariance(PAIR, gamma).logdet, -20.0301, 1e-5)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64") as caught:
        assert jc.complete_covariance(PAIR, gamma).status == jc.Status.SINGULAR
    assert caught[0].filename == __file__


@pytest.mark.full
def test_a_family_past_a_zero_pivot_has_no_margin_in_a_large_batch_either():
    dag = jc.DAG([(0, 1), (0, 2), (1, 2), (2, 3), (1, 3), (0, 4), (4, 5), (3, 5), (2, 5)], range(6))
    edges = np.full((20_000, 9), 0.2, np.float32)
    edges[0, 0] = 1
    with pytest.warns(UserWarning, match="NaN"):
        margins = np.array(jc.family_margins(dag, unit(dag, edges)))
    assert np.argwhere(np.isnan(margins)).tolist() == [[0, 5]]


def test_freeing_the_fill_is_advised_only_where_it_could_help():
    collider = jc.DAG([("a", "c"), ("b", "c")])
    result = jc.complete_covariance(collider, jc.Entries([1.0] * 3, [[0.8, 0.8], [1.2, 0.1]]))
    assert ["add that edge" in result.explain(n) for n in (0, 1)] == [True, False]
