"""Random DAGs against the literal reference, on both sides of the boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxcomplete as jc
from tests import reference
from tests.support import (
    TOLERANCE,
    assert_close,
    both_dtypes,
    both_spaces,
    complete,
    later,
    margin,
    random_dag,
    rescaled,
    unit,
)

COUNT = 150


def problem(seed, p, density, spread=0.8):
    rng = np.random.default_rng(seed)
    dag = random_dag(rng, p, density)
    sizes = np.linspace(0.05, spread, COUNT)[:, None]
    edges = sizes * rng.uniform(-1, 1, (COUNT, len(dag.edges)))
    return dag, jc.Entries(rng.uniform(0.8, 1.2, (COUNT, p)), edges)


def references(dag, entries, space):
    members = zip(*entries, strict=True)
    return [reference.complete(dag, reference.dense(dag, *member), space) for member in members]


@pytest.fixture(params=["program", later("dense algebra")])
def seed(request, force):
    if request.param == "dense algebra":
        force(program_terms=0, matrix_program_nodes=0)
    return 10


@both_spaces
@pytest.mark.parametrize(("p", "density"), [later(4, 0.7), (9, 0.8), later(16, 0.25)])
def test_completions_match_the_reference(seed, p, density, space):
    dag, entries = problem(seed, p, density, spread=1.0 if p == 4 else 0.8)
    result = complete(dag, entries, space)
    assert 0 < result.feasible.sum() < COUNT
    found = [result.pivots, result.coefficients, result.matrix(), result.inverse()]
    pivots, coefficients, matrices, inverses = map(np.array, found)
    margins, logdets = np.array(margin(dag, entries, space)), np.array(result.logdet)
    expectations = references(dag, entries, space)
    assert result.failed_node.tolist() == [expected.failed_node for expected in expectations]
    np.testing.assert_array_equal(margins > 0, result.feasible)
    np.testing.assert_array_equal(matrices, matrices.mT)
    for n, expected in enumerate(expectations):
        # Beyond the boundary there are poles, near which both sides lose digits.
        tolerance = 1e-10 if expected.failed_node < 0 else 1e-7
        assert_close(pivots[n], expected.pivots, tolerance)
        assert_close(coefficients[n], expected.coefficients, tolerance)
        assert_close(matrices[n], expected.matrix, tolerance)
        assert_close(inverses[n], np.linalg.inv(expected.matrix), tolerance)
        assert_close(margins[n], expected.spectrum.min(), tolerance)
        if expected.failed_node < 0:
            assert_close(logdets[n], np.linalg.slogdet(expected.matrix)[1])


@pytest.mark.slow
@both_spaces
def test_dense_algebra_matches_the_reference(space, force):
    force(program_terms=0, matrix_program_nodes=0)
    dag, entries = problem(10, 9, 0.8)
    result, expected = complete(dag, entries, space), references(dag, entries, space)
    assert result.failed_node.tolist() == [each.failed_node for each in expected]
    assert_close(result.matrix()[:20], [each.matrix for each in expected[:20]])


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_family_margins_and_soft_minima_match_dense_eigenvalues(dtype):
    dag, entries = problem(10, 9, 0.8, spread=0.45)
    gamma = jc.Entries(*(field.astype(dtype) for field in entries))
    expected = [each.family_margins for each in references(dag, entries, "covariance")]
    assert_close(jc.family_margins(dag, gamma), expected, TOLERANCE[dtype])
    for space in ("covariance", "precision"):
        spectra = np.array([each.spectrum for each in references(dag, entries, space)])
        for smooth in (1e-9, 0.05, 3.0):
            soft = margin(dag, gamma, space, smooth)
            assert soft.dtype == dtype
            assert_close(soft, -smooth * logsumexp(-spectra / smooth, 1), TOLERANCE[dtype])
            assert (soft <= margin(dag, gamma, space)).all()


@pytest.mark.full
@both_dtypes
@both_spaces
def test_units_change_no_verdict(space, dtype):
    dag, entries = problem(10, 16, 0.25)
    scales = 10 ** np.random.default_rng(2).uniform(-6, 6, entries.diagonal.shape)
    mixed = jc.Entries(*(field.astype(dtype) for field in rescaled(dag, entries, scales)))
    expected, result = complete(dag, entries, space), complete(dag, mixed, space)
    np.testing.assert_array_equal(result.failed_node, expected.failed_node)
    np.testing.assert_array_equal(np.sign(margin(dag, mixed, space)), 2 * expected.feasible - 1)


@pytest.mark.full
@both_spaces
def test_a_zero_pivot_spoils_only_what_depends_on_it(seed, space):
    # x and y coincide, so nothing can be regressed on both. The edge u -> v fails by itself.
    edges = [("x", "y"), ("x", "z"), ("y", "z"), ("z", "w"), ("x", "k"), ("w", "k"), ("u", "v")]
    if space == "precision":
        edges = [edge[::-1] for edge in edges]
    dag = jc.DAG(edges, [*"kwzyxuv", seed])
    gamma = unit(dag, [[1, 0.5, 0.5, 0.2, 0.1, 0.1, r] for r in (0.6, 2)])
    result = complete(dag, gamma, space)
    assert result.status.tolist() == [jc.Status.SINGULAR] * 2
    assert result.failed_node.tolist() == [3, 3]
    assert np.isnan(result.pivots[:, 2]).all()
    assert_close(result.pivots[:, 3:], [[0, 1, 1, 0.64, 1], [0, 1, 1, -3, 1]])
    assert_close(margin(dag, gamma, space), [0, -1 if space == "covariance" else -3])
    assert np.isfinite(margin(dag, gamma, space, 0.1)).all()
    assert_close(
        result.matrix()[0, 3:7, 3:7], [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0.6], [0, 0, 0.6, 1]]
    )


@pytest.mark.full
@both_spaces
def test_bad_members_leave_a_masked_gradient_untouched(seed, space):
    dag, entries = problem(seed, 4, 0.7)
    good = entries.edges[:1]
    batch = np.concatenate([good, *(np.full_like(good, bad) for bad in (1, np.nan, np.inf, 3))])

    def loss(entries):
        result = complete(dag, entries, space)
        total = result.logdet + (result.matrix() + result.inverse()).sum((-2, -1))
        return jnp.where(result.feasible, total + margin(dag, entries, space), 0).sum()

    slope = jax.jit(jax.grad(loss))
    mixed, clean = slope(unit(dag, batch)), slope(unit(dag, np.repeat(good, 5, 0)))
    assert_close(mixed.diagonal, clean.diagonal / 5)
    assert_close(mixed.edges, np.concatenate([clean.edges[:1], np.zeros_like(batch[1:])]))


@pytest.mark.full
@both_dtypes
@both_spaces
@pytest.mark.parametrize("parents", [2, 12])
def test_the_sign_of_the_margin_is_the_verdict_within_rounding_of_the_boundary(
    parents, space, dtype
):
    edges = [(n, parents) if space == "covariance" else (parents, n) for n in range(parents)]
    dag, points = jc.DAG(edges), np.random.default_rng(3).normal(size=(COUNT, parents))
    gamma = unit(dag, (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(dtype))
    feasible = complete(dag, gamma, space).feasible
    assert 0 < feasible.sum() < COUNT
    np.testing.assert_array_equal(margin(dag, gamma, space) > 0, feasible)
