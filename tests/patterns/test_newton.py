"""`complete_maxdet` on patterns that are not chordal."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxcomplete as jc
from experiments.paper import barrett
from jaxcomplete.patterns.dual_newton import system_of
from tests.patterns import cases
from tests.patterns.cases import CYCLE, MIXED
from tests.support import assert_close, compilations, data_file, rescaled, unit

GRID = cases.numbered(nx.grid_2d_graph(4, 5))
NEARLY_FULL = cases.numbered(nx.complement(nx.circulant_graph(18, [1, 2])))


def on_cycle(edges, **options):
    return jc.complete_maxdet(CYCLE, unit(CYCLE, edges), **options)


def test_equal_edges():
    result = on_cycle([0.5] * 4)
    completed = np.asarray(result.matrix())
    assert completed[[0, 1], [2, 3]] == pytest.approx((3**0.5 - 1) / 2, abs=1e-15)
    cases.assert_greatest_determinant(completed, cases.partial(CYCLE, result.entries))
    assert_close(result.inverse(), np.linalg.inv(completed))
    assert result.logdet == pytest.approx(np.linalg.slogdet(completed)[1])
    assert result.method == "newton" and "Newton's method" in result.explain()
    assert np.isnan(result.certificate).all() and not result.block.any()


def test_it_succeeds_where_no_orientation_does():
    completed = np.asarray(on_cycle([0.6, 0.9, 0.1, 0.9]).matrix())
    assert completed[[0, 1], [2, 3]] == pytest.approx(0.3623, abs=5e-5)


def test_partial_positive_definite_is_not_enough():
    result = on_cycle([0.9, 0.9, 0.9, -0.9])
    gamma = cases.partial(CYCLE, result.entries)
    assert jc.is_partial_pd(CYCLE, result.entries)
    assert result.status == jc.Status.NOT_POSITIVE and not result.block.any()
    cases.assert_refutes(result.certificate, gamma)
    np.testing.assert_array_equal(result.matrix(), gamma)
    assert np.isnan(result.inverse()).all() and np.isnan(result.logdet)
    assert "contradict" in result.explain() and "('d', 'a')" in result.explain()


@pytest.mark.slow
def test_the_textbook_example_is_read_by_name():
    names, values = jc.read_matrix(data_file("matrices/esl_17_3_1_partial.csv"))
    assert names == ("V1", "V2", "V3", "V4")
    gamma = jc.LabelledMatrix(tuple("dcba"), values[::-1, ::-1])
    completed = np.asarray(jc.complete_maxdet(CYCLE, gamma).matrix())
    assert completed[[0, 1], [2, 3]] == pytest.approx([1.3142061402, 0.8704715679], abs=5e-11)
    low, high = jc.bounds(CYCLE, gamma)
    assert (low[0, 2], high[0, 2]) == pytest.approx((-7.542997, 9.942997), abs=5e-7)


@pytest.mark.full
def test_the_verdict_on_100_000_cycles_is_the_sign_of_f():
    rng = np.random.default_rng(0)
    edges = rng.uniform(-1, 1, (102_000, 4))
    # The last ones are near the boundary, where one angle is the sum of the others.
    angles = rng.uniform(0.1, 1, (2000, 3))
    gaps = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-9, -3, 2000)
    edges[100_000:] = np.cos(np.column_stack([angles, angles.sum(axis=1) + gaps]))
    f, result = barrett(*edges.T), on_cycle(edges)
    clear = np.abs(f) > 1e-10
    assert clear.mean() > 0.999
    np.testing.assert_array_equal(result.status[clear], np.where(f > 0, 0, 1)[clear])
    gamma, feasible = cases.partial(CYCLE, result.entries), np.asarray(result.feasible)
    cases.assert_greatest_determinant(np.asarray(result.matrix())[f > 1e-6], gamma[f > 1e-6])
    cases.assert_refutes(np.asarray(result.certificate)[~feasible], gamma[~feasible])


@pytest.mark.full
@pytest.mark.parametrize(
    "dtype, decades, tolerance", [(np.float64, 60, 1e-13), (np.float32, 8, 1e-5)]
)
def test_statuses_and_answers_in_any_units(dtype, decades, tolerance):
    scales = 2.0 ** np.round(3.3 * decades * np.array([-1, 0.5, 1, 0])) * [1.1, 1.7, 1, 1]
    entries = rescaled(CYCLE, unit(CYCLE, MIXED), scales)
    entries = jc.Entries(*(field.astype(dtype) for field in entries))
    with jax.enable_x64(dtype is np.float64), jax.numpy_dtype_promotion("strict"):
        result = jc.complete_maxdet(CYCLE, entries)
        completed, certificate = np.asarray(result.matrix()), np.asarray(result.certificate)
    assert completed.dtype == certificate.dtype == result.logdet.dtype == dtype
    assert result.status.tolist() == [0, 0, 1, 1, 2, 3]
    gamma = cases.partial(CYCLE, entries)
    cases.assert_greatest_determinant(completed[:2], gamma[:2], tolerance)
    cases.assert_refutes(certificate[2:5], gamma[2:5], tolerance)
    assert_close(completed[:2] / np.outer(scales, scales), on_cycle(MIXED).matrix()[:2], tolerance)


def test_a_bad_matrix_is_explained_and_leaves_its_neighbours_alone():
    result, alone = on_cycle(MIXED), on_cycle(MIXED[[0, 1, 0, 0, 0, 0]])
    np.testing.assert_array_equal(result.matrix()[:2], alone.matrix()[:2])
    assert [np.flatnonzero(block).tolist() for block in result.block[2:]] == [
        [],
        [1, 2],
        [2, 3],
        [],
    ]
    assert "block on 'b', 'c'" in result.explain(3) and "eigenvalue -0.5" in result.explain(3)
    assert "('d', 'a') is not finite" in result.explain(-1)
    with pytest.raises(ValueError, match="batch of shape"):
        result.explain()
    missing = jc.complete_maxdet(CYCLE, jc.Entries(jnp.array([1, 1, np.nan, 1]), jnp.zeros(4)))
    assert missing.status == jc.Status.INVALID_INPUT and "'c' is missing" in missing.explain()


def test_without_a_proof_the_verdict_is_undecided():
    hurried = on_cycle([0.6, 0.9, 0.1, 0.9], max_steps=2)
    on_boundary = on_cycle([0.5, 0.5, -0.5, 1 - 2**-53]), on_cycle(np.cos([0.3, 0.3, 0.3, 0.9]))
    assert on_boundary[0].status != jc.Status.NOT_POSITIVE  # it does complete, barely
    for result in (hurried, on_boundary[1]):
        assert result.status == jc.Status.UNDECIDED and not result.feasible
        assert np.isnan(result.certificate).all() and np.isnan(result.matrix()[0, 2])
    assert "Undecided: after 2 steps" in hurried.explain()
    with pytest.raises(ValueError, match="max_steps"):
        on_cycle([0.5] * 4, max_steps=0)


@pytest.mark.full
@pytest.mark.parametrize("graph", [GRID, NEARLY_FULL], ids=["few known", "few unknown"])
def test_larger_patterns_against_cvxpy_and_near_singularity(graph):
    pytest.importorskip("cvxpy")
    assert system_of(graph).on_fixed == (graph is GRID)
    rng, p = np.random.default_rng(1), len(graph.nodes)
    # Any two of these unit vectors are far from parallel, yet all lie in a plane.
    angles = rng.permutation(p) * 2.8 / p
    flat = np.cos(angles[:, None] - angles)
    frustrated = np.full((p, p), 0.9) + 0.1 * np.eye(p)
    frustrated[tuple(graph.edge_index[0])] = frustrated[tuple(graph.edge_index[0, ::-1])] = -0.9
    full = [cases.random_covariance(rng, p), flat + 1e-6 * np.eye(p), frustrated]
    gamma = cases.blanked(graph, np.stack(full))
    result = jc.complete_maxdet(graph, gamma)
    assert result.status.tolist() == [0, 0, 1]
    cases.assert_greatest_determinant(result.matrix()[:2], gamma[:2])
    cases.assert_refutes(result.certificate[2], gamma[2])
    logdet, theirs = cases.semidefinite_programme(gamma[0], lambda cvxpy, x: cvxpy.log_det(x))
    assert result.logdet[0] == pytest.approx(logdet, abs=1e-6)
    assert_close(result.matrix()[0], theirs, 1e-4)

    if graph is GRID:  # the derivative, through the normal equations
        move = cases.blanked(graph, cases.random_covariance(rng, p)) * [[[1]], [[0]], [[0]]]

        def moved(t):
            return jc.complete_maxdet(graph, gamma + t * move).matrix()[0]

        slope = jax.jvp(moved, (0.0,), (1.0,))[1]
        assert_close(slope, (moved(1e-6) - moved(-1e-6)) / 2e-6, 1e-7)


def summary(known):
    """A number that depends on every output, from the diagonal and edges of one cycle."""
    result = jc.complete_maxdet(CYCLE, jc.Entries(known[:4], known[4:]))
    value = result.logdet + 3 * result.matrix()[0, 2] + result.inverse()[1, 2]
    return jnp.where(result.feasible, value, 0)


@pytest.mark.full
def test_first_and_second_derivatives_even_inside_a_scan():
    known = np.array([2, 0.5, 30, 1, 0.6, 3, 0.5, 0.9])
    gradient = jax.jit(jax.vmap(jax.grad(summary)))
    batch = np.vstack([known, np.hstack([np.ones((4, 4)), MIXED[2:]])])
    slopes = gradient(batch)
    assert_close(slopes[0], cases.finite_differences(summary, known), 1e-7)
    np.testing.assert_array_equal(slopes[1:], 0)
    hessian = jax.jit(jax.hessian(lambda x: jax.lax.map(summary, x[None])[0]))(known)
    expected = cases.finite_differences(lambda x: gradient(np.tile(x, (5, 1)))[0], known)
    assert_close(hessian, expected, 1e-6)


def everything(edges):
    result = on_cycle(edges)
    return result.logdet, result.matrix(), result.inverse(), result.certificate, result.block


def test_an_empty_batch():
    shapes = [part.shape[2:] for part in jax.jit(everything)(jnp.zeros((3, 0, 4)))]
    assert shapes == [(), (4, 4), (4, 4), (4, 4), (4,)]


@pytest.mark.full
def test_a_batch_split_over_devices():
    mesh = jax.make_mesh((2,), ("batch",), devices=jax.devices("cpu"))
    edges = jax.device_put(MIXED, jax.NamedSharding(mesh, jax.P("batch")))
    completed = jax.jit(lambda edges: on_cycle(edges).matrix())(edges)
    assert completed.sharding.spec[0] == "batch"
    assert_close(completed, on_cycle(MIXED).matrix())
    assert jax.eval_shape(jc.sharded(everything), MIXED)[3].shape == (6, 4, 4)


@pytest.mark.full
def test_lowering_for_accelerators():
    def both(edges):
        gradient = jax.grad(
            lambda edges: jc.complete_maxdet(GRID, unit(GRID, edges)).matrix().sum()
        )
        return gradient(edges), everything(edges[:, :4])

    edges = jax.ShapeDtypeStruct((64, len(GRID.edges)), np.float32)
    text = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(edges).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and " : " in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text


def test_new_values_and_equal_graphs_do_not_trace_again():
    on_cycle([0.5] * 4)
    gamma = unit(CYCLE, [0.1] * 4)
    with compilations() as compiled:
        result = jc.complete_maxdet(jc.Graph(CYCLE.edges), gamma, max_steps=50)
    assert result.feasible and compiled == []


def test_a_pattern_that_is_too_large_is_refused():
    graph = cases.numbered(nx.cycle_graph(10_001))
    with pytest.raises(ValueError, match="limit is 2,000 nodes and 6,000"):
        jc.complete_maxdet(graph, unit(graph, np.zeros(10_001)))
