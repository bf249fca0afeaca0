"""A `DAGBatch` gives what each of its DAGs gives alone, and compiles once."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads

import jaxcomplete as jc
from experiments.networks import random_dags
from jaxcomplete.runtime import forced, on_host
from tests import reference
from tests.support import accelerator, both_spaces, compilations, complete, later, margin

pytestmark = pytest.mark.filterwarnings(r"ignore:\w+\(\) is NaN")
KEY = jax.random.key(0)


def matrices(rng, shape, p, size=0.6, orders=0):
    upper, spreads = (
        np.triu(rng.uniform(-size, size, (*shape, p, p)), 1),
        10 ** rng.uniform(-orders, orders, (*shape, p, 1)),
    )
    return (upper + upper.mT + np.eye(p)) * spreads * spreads.mT


def problems(count=40, p=8, most=4, **settings):
    rng = np.random.default_rng(p)
    return jc.DAGBatch(random_dags(rng, count, p, most)), matrices(rng, (count,), p, **settings)


def alone(dag, gamma, space):
    """By the fixed-graph code, which on the host compiles nothing."""
    with on_host():
        result = complete(dag, gamma, space)
        return result, result.matrix(), result.inverse()


def assert_agrees(dags, gamma, space, tolerance=1e-8):
    found = complete(dags, gamma, space)
    whole, inverses = np.asarray(found.matrix()), np.asarray(found.inverse())
    found = jax.device_get(found)
    for n, dag in enumerate(dags):
        expected, matrix, inverse = alone(dag, gamma[n], space)
        assert (found.status[n], found.failed_node[n]) == (expected.status, expected.failed_node)
        if expected.status in (jc.Status.OK, jc.Status.NOT_POSITIVE) and np.isfinite(inverse).all():
            spreads = np.sqrt(gamma[n].diagonal())
            units, close = np.outer(spreads, spreads), {"rtol": tolerance, "atol": tolerance}
            np.testing.assert_allclose(found.pivots[n], expected.pivots, tolerance)
            np.testing.assert_allclose(found.logdet[n], expected.logdet, **close)
            np.testing.assert_allclose(whole[n] / units, matrix / units, **close)
            np.testing.assert_allclose(inverses[n] * units, inverse * units, **close)
            on_edges = found.coefficients[n][tuple(dag.edge_index.T)]
            np.testing.assert_allclose(on_edges, expected.coefficients, tolerance)
            assert not found.coefficients[n][~dag.adjacency()].any()
    return found


@pytest.mark.slow
@pytest.mark.parametrize("space", ["covariance", later("precision")])
def test_each_member_agrees_with_its_dag_alone(space):
    dags, gamma = problems(size=0.7, orders=4)
    near = np.asarray(dags.adjacency | dags.adjacency.mT) | np.eye(8, dtype=bool)
    gamma[::2] = np.where(near, gamma, np.nan)[::2]
    gamma[0, 3, 3], gamma[1, 2, 2], gamma[2, 1, 1] = 0, np.inf, -1
    gamma[3][np.triu(near[3], 1)] *= 2
    gamma[4], gamma[5] = np.ones((8, 8)), np.triu(gamma[5]) + np.tril(np.full((8, 8), np.nan), -1)
    assert set(assert_agrees(dags, gamma, space).status) >= {0, 1, 3}


@pytest.mark.full
@both_spaces
@pytest.mark.parametrize(("p", "most"), [(1, 0), (33, 12), (200, 3)])
def test_one_node_many_nodes_and_wide_families(space, p, most):
    rng = np.random.default_rng(0)
    adjacency = np.triu(rng.random((3, p, p)) < most / p, 1)
    assert_agrees(jc.DAGBatch(adjacency.mT), matrices(rng, (3,), p, 0.2), space)


@pytest.mark.parametrize("space", ["covariance", later("precision")])
@pytest.mark.slow
def test_margins_and_the_gaussian_model_agree_with_dense_algebra(space):
    dags, gamma = problems(orders=0.3)
    hard, soft = margin(dags, gamma, space), margin(dags, gamma, space, 0.1)
    result, x = complete(dags, gamma, space), np.random.default_rng(0).normal(size=8)
    densities, factors, draws = result.log_prob(x), result.cholesky(), result.draw(KEY, 4000)
    for n, dag in enumerate(dags):
        expected = reference.complete(dag, gamma[n], space)
        assert hard[n] == pytest.approx(expected.spectrum.min())
        assert soft[n] == pytest.approx(-0.1 * np.logaddexp.reduce(-expected.spectrum / 0.1))
        if not result.feasible[n]:
            assert np.isnan(densities[n]) and np.isnan(draws[:, n]).all()
            continue
        sigma = expected.matrix if space == "covariance" else np.linalg.inv(expected.matrix)
        squares = x @ np.linalg.solve(sigma, x) + np.linalg.slogdet(2 * np.pi * sigma)[1]
        assert densities[n] == pytest.approx(-squares / 2)
        np.testing.assert_allclose(factors[n], np.linalg.cholesky(expected.matrix), atol=1e-9)
        np.testing.assert_allclose(np.cov(draws[:, n].T), sigma, atol=0.1 * sigma.max())
    if space == "covariance":
        each = jc.family_margins(dags, gamma)
        np.testing.assert_allclose(each[7], jc.family_margins(dags[7], gamma[7]))


@pytest.mark.parametrize("space", ["covariance", later("precision")])
@pytest.mark.slow
def test_the_violation_agrees_even_for_wild_entries(space):
    dags, gamma = problems(4, size=1.5, orders=2)
    gamma[3] = np.where(np.eye(8) > 0, 1, 1e60)
    expected = [jc.violation(dag, each, 0.1, space) for dag, each in zip(dags, gamma, strict=True)]
    np.testing.assert_allclose(jc.violation(dags, gamma, 0.1, space), expected, 1e-9)


@pytest.mark.full
@pytest.mark.parametrize("lanes", [3, 500])
def test_graphs_broadcast_against_matrices_in_values_and_gradients(lanes):
    dags, rng = problems(150)[0], np.random.default_rng(1)
    gamma, weights = matrices(rng, (lanes,), 8, 0.3), rng.random((150, lanes, 8))

    def total(gamma, dags, weights):
        pivots = jc.complete_covariance(dags, gamma).pivots
        return (weights * pivots).sum(), pivots

    slopes, pivots = jax.grad(total, has_aux=True)(gamma, dags[:, None], weights)
    each, expected = jax.grad(total, has_aux=True)(
        np.tile(gamma[-1], (150, 1, 1)), dags, weights[:, -1]
    )
    np.testing.assert_allclose(pivots[:, -1], expected)
    np.testing.assert_allclose(slopes[-1], each.sum(0))
    np.testing.assert_allclose(jc.complete_covariance(dags[:, None], gamma).pivots, pivots)


@pytest.mark.full
def test_memory_beyond_the_result_does_not_grow():
    def scratch(count):
        def loss(gamma, adjacency):
            return jc.complete_covariance(jc.DAGBatch(adjacency, max_parents=2), gamma).logdet

        def pulled(gamma, adjacency, weights):
            return jax.vjp(lambda gamma: loss(gamma, adjacency), gamma)[1](weights)

        shapes = ((count, 8, 8), float), ((count, 1, 8, 8), bool), ((count, count), float)
        lowered = jax.jit(pulled).lower(*(jax.ShapeDtypeStruct(*each) for each in shapes))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert scratch(8000) < 1.3 * scratch(1000)


@pytest.mark.full
@pytest.mark.parametrize(
    "function",
    [
        lambda *given: jc.complete_covariance(*given).matrix(),
        lambda *given: jc.complete_precision(*given).inverse(),
        lambda *given: jc.complete_covariance(*given).cholesky(),
        lambda *given: jc.covariance_margin(*given, 0.1),
        lambda *given: jc.violation(*given, 0.9) + jc.violation(*given, 0.9, "precision"),
        lambda *given: jc.fit(*given).matrix(),
        jc.family_margins,
        jc.precision_margin,
    ],
)
def test_derivatives_match_differences_and_pass_a_bad_member_by(function):
    dags, gamma = problems(4, 5, 2, size=0.3, orders=0.2)
    check_grads(
        jax.jit(lambda half: function(dags, (half + half.mT) / 2)),
        (jnp.asarray(gamma),),
        1,
        eps=1e-6,
    )
    gamma[1], gamma[2] = np.nan, 1
    slopes = jax.grad(lambda gamma: function(dags, gamma)[::3].sum())(gamma)
    assert np.isfinite(slopes).all() and not slopes[1:3].any()


@pytest.mark.full
def test_second_derivatives_at_zero_entries():
    dags = jc.DAGBatch(jc.DAG([(0, 1), (0, 2), (1, 3), (2, 3)]).adjacency())
    gamma = jnp.eye(4).at[:, 3].add(0.3).at[3].add(0.3).at[0, 1].set(0.5).at[1, 0].set(0.5)
    check_grads(
        lambda half: jc.complete_covariance(dags, (half + half.T) / 2).logdet, (gamma,), 2, ["rev"]
    )


@pytest.mark.full
def test_traced_graphs_under_each_transformation_in_float32():
    dags, gamma = problems(7)
    expected, gamma = jc.complete_covariance(dags, gamma).pivots, gamma.astype(np.float32)

    def pivots(adjacency, gamma):
        return jc.complete_covariance(jc.DAGBatch(adjacency), gamma).pivots

    with jax.numpy_dtype_promotion("strict"):
        scanned = jax.lax.map(lambda each: jc.complete_covariance(*each), (dags, gamma))
        found = [scanned.pivots, jax.vmap(pivots)(dags.adjacency, gamma)]
        found += [jc.sharded(jc.complete_covariance)(dags, gamma).pivots]
        with forced(backend=accelerator()):
            found += [jax.jit(pivots)(dags.adjacency.astype(float), gamma)]
    for each in found:
        assert each.dtype == np.float32
        np.testing.assert_allclose(each, expected, atol=1e-4)
    assert pickle.loads(pickle.dumps(scanned)).explain(3) == scanned.explain(3)


@pytest.mark.slow
def test_new_graphs_and_new_names_compile_nothing():
    dags, gamma = problems()
    jc.complete_covariance(dags, gamma)
    others = jc.DAGBatch(random_dags(np.random.default_rng(5), 40, 8, 3), "abcdefgh")
    with compilations() as compiled:
        assert jc.complete_covariance(others, gamma).dag.nodes == tuple("abcdefgh")
    assert not compiled


@pytest.mark.slow
def test_a_bad_graph_is_invalid_alone_and_says_why():
    adjacency = np.zeros((4, 4, 4), int)
    adjacency[0, [0, 1, 2], [1, 2, 0]] = adjacency[1, 2, 2] = adjacency[2, :3, 3] = 1
    adjacency[3, :2, 3] = 1
    dags, gamma = jc.DAGBatch(adjacency, "abcd", max_parents=2), np.eye(4) * 0.2 + 0.8
    result = jc.complete_covariance(dags, pd.DataFrame(gamma, [*"dcba"], [*"dcba"]))
    assert result.status.tolist() == [3, 3, 3, 1] and result.failed_node.tolist() == [-1, -1, -1, 3]
    causes = "cycle 'a' -> 'b'", "'c'", "'d' has 3 parents", "Not completable at 'd'"
    assert all(cause in result.explain(n) for n, cause in enumerate(causes))
    assert "0 of 4 feasible" in repr(result)
    with pytest.warns(UserWarning, match="has a cycle"):
        assert np.isnan(jc.precision_margin(dags, gamma)).tolist() == [True, True, True, False]


def test_the_batch_itself():
    chain, fork = jc.DAG(zip("ab", "bc", strict=True)), jc.DAG([("c", "a"), ("c", "b")])
    dags = jc.DAGBatch.from_dags([chain, fork])
    assert (len(dags), dags.nodes, dags[0], dags[-1].edges) == (2, chain.nodes, chain, fork.edges)
    assert dags[:, None].shape == (2, 1) and dags[np.array([True, False])].shape == (1,)
    assert jax.tree.leaves(dags) == [dags.adjacency] and len(list(dags)) == 2
    assert jc.complete_covariance(dags[:0], np.eye(3)).pivots.shape == (0, 3)
    for make, words in [
        (lambda: dags[2], "out of bounds"),
        (lambda: jc.DAGBatch(np.zeros((2, 3))), "square"),
        (lambda: jc.DAGBatch([[0, 0.5], [0, 0]], "ab"), r"0.5 at \('a', 'b'\)"),
        (lambda: jc.DAGBatch([chain]), "from_dags"),
        (lambda: jc.DAGBatch.from_dags([chain, jc.DAG([("a", "b")])]), "'c'"),
        (lambda: jc.covariance_margin(dags, np.ones((3, 3, 3))), "broadcast"),
        (lambda: jc.violation(dags, jc.Entries(np.ones(3), np.zeros(2))), "not Entries"),
    ]:
        with pytest.raises((ValueError, TypeError, IndexError), match=words):
            make()


def takers_of_one_graph():
    for name in jc.__all__:
        if inspect.isfunction(function := getattr(jc, name)):
            taken = inspect.signature(function).parameters
            own = [taken[each].annotation for each in ("dag", "graph") if each in taken]
            if own and "DAGBatch" not in str(own[0]):
                yield function


@pytest.mark.parametrize("function", list(takers_of_one_graph()))
def test_any_other_function_asks_for_one_dag(function):
    dags = jc.DAGBatch(np.zeros((2, 3, 3)))
    given = {"key": KEY, "dag": dags, "graph": dags, "n": 5}
    taken = inspect.signature(function).parameters.values()
    needed = [each.name for each in taken if each.default is each.empty or each.name in given]
    with pytest.raises(TypeError, match=r"needs one DAG.*dags\[0\]"):
        function(**{name: given.get(name, np.eye(3)) for name in needed})


@pytest.mark.full
@both_spaces
def test_draws_have_the_law_of_rejection_from_the_cube(space):
    dags, rng = problems(3, 5)[0], np.random.default_rng(0)
    draws, cube = jc.sample(KEY, dags, 6000, 2.0, space), matrices(rng, (300_000, 1), 5, 1.0)
    result, proposed = complete(dags, draws, space), complete(dags, cube, space)
    assert result.feasible.all() and (np.diagonal(draws, 0, 2, 3) == 1).all()
    np.testing.assert_allclose(result.matrix(), draws, atol=1e-12)
    weights = np.nan_to_num(np.exp(proposed.logdet))[..., None, None]
    expected = (weights * cube**2).sum(0) / weights.sum(0)
    on_edges = np.asarray(dags.adjacency)
    np.testing.assert_allclose((draws**2).mean(0)[on_edges], expected[on_edges], atol=0.015)


@pytest.mark.full
def test_draws_at_the_boundary_on_a_band_and_out_of_proposals():
    band = np.triu(np.ones((30, 30)), 1) - np.triu(np.ones((30, 30)), 6)
    layers = np.kron(np.eye(5, k=1), np.ones((6, 6)))
    dags = jc.DAGBatch([band, layers, band + band.T], max_parents=6)
    with pytest.warns(UserWarning, match=r"100 of 150 draws, first for the graph at \[1\]"):
        draws = jc.sample(KEY, dags, 50, 0.1, dtype=np.float32, max_proposals=500)
    assert jc.complete_covariance(dags, draws).feasible.mean(0).tolist() == [1, 0, 0]
