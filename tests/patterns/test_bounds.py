from itertools import combinations

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxcomplete as jc
from jaxcomplete.patterns.ranges import Separators
from tests.patterns import cases
from tests.patterns.cases import CHAIN, CYCLE, MIXED
from tests.support import assert_close, matrix, random_dag, rescaled, unit


def test_two_variables_with_a_common_neighbour():
    gamma = matrix("1 ? .7; ? 1 .7; .7 .7 1")
    low, high = jc.bounds(jc.Graph.from_matrix(gamma), gamma)
    assert_close(low, matrix("1 -.02 .7; -.02 1 .7; .7 .7 1"), 1e-15)
    assert_close(high, matrix("1 1 .7; 1 1 .7; .7 .7 1"), 1e-15)


def test_the_other_unknowns_are_free_to_move():
    pairs = [("d", "a"), ("a", "c"), ("b", "a"), ("c", "c"), ("a", "d")]
    low, high = jc.bounds(CHAIN, unit(CHAIN, [0.8] * 3), pairs)
    assert_close(low, [-0.352, 0.28, 0.8, 1, -0.352])
    assert_close(high, [1, 1, 0.8, 1, 1])
    assert high.max() == 1 and low[2] == high[2] == 0.8


def test_in_a_chordal_graph_the_closed_form_covers_the_edges_that_keep_it_chordal():
    rng = np.random.default_rng(0)
    for _ in range(20):
        graph = random_dag(rng, 9, 0.25).perfect_closure().skeleton()
        separators = Separators(graph)
        for i, j in combinations(range(9), 2):
            if j not in graph.neighbour_index[i]:
                stays = nx.is_chordal(nx.Graph([*graph.edges, (i, j)]))
                assert (separators.between(i, j) is not None) == stays


@pytest.mark.full
@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-9), (np.float32, 5e-4)])
def test_cycles_against_spherical_geometry_in_any_units(dtype, tolerance):
    rng, graph = np.random.default_rng(0), jc.Graph([(n, (n + 1) % 5) for n in range(5)])
    edges = np.stack([rng.uniform(-1, 1, (40, 5)), np.cos(rng.uniform(0.05, 0.5, (40, 5)))])
    scales = np.array([1e-6, 3, 7e6, 1, 1e-3])
    entries = jc.Entries(*(x.astype(dtype) for x in rescaled(graph, unit(graph, edges), scales)))
    with jax.enable_x64(dtype is np.float64), jax.numpy_dtype_promotion("strict"):
        found = np.array(jax.jit(lambda gamma: jc.bounds(graph, gamma, [(0, 2)]))(entries))
    low, high = cases.chord_range(edges, 2)
    assert found.dtype == dtype and 0 < np.sum(low > high) < 10
    assert_close(found[..., 0] / 7, np.where(low < high, [low, high], np.nan), tolerance)


@pytest.mark.full
def test_agreement_with_cvxpy():
    pytest.importorskip("cvxpy")
    # A five-cycle with a wheel's hub on part of it, a triangle on one edge, a tail, an island.
    edges = ["ab", "bc", "cd", "de", "ea", "ha", "hb", "hc", "fa", "fb", "ga", "gb", "fg", "gi"]
    graph = jc.Graph(map(tuple, edges), "abcdefghij")
    gamma = cases.blanked(graph, cases.random_covariance(np.random.default_rng(0), 10))
    pairs = list(map(tuple, ["ac", "bd", "eh", "df", "fh", "ia", "fi", "aj"]))
    low, high = jc.bounds(graph, gamma, pairs)
    for n, pair in enumerate(pairs):
        place = tuple(graph.index[name] for name in pair)
        for sign, ours in ((-1, low[n]), (1, high[n])):
            theirs, _ = cases.semidefinite_programme(
                gamma, lambda _, x, s=sign, at=place: s * x[at]
            )
            assert ours == pytest.approx(sign * theirs, abs=1e-6)


@pytest.mark.slow
def test_a_matrix_without_a_completion_has_nan_and_a_warning():
    with pytest.warns(UserWarning, match=r"NaN\. No positive definite completion exists"):
        low, high = jc.bounds(CYCLE, unit(CYCLE, MIXED[2]))
    assert np.isnan(low).all() and np.isnan(high).all()
    with pytest.warns(UserWarning, match="entry of 'b' is missing"):
        jc.bounds(CYCLE, jc.Entries(jnp.array([1, np.nan, 1, 1]), jnp.zeros(4)))
    with pytest.warns(UserWarning, match=r"for 1 of 2 matrices, first at index \(1,\)"):
        low, _ = jc.bounds(CHAIN, unit(CHAIN, [[0.5, 0.5, 0], [0.5, 2, 0]]), [("a", "c")])
    assert_close(low, [[-0.5], [np.nan]])


@pytest.mark.full
def test_derivatives_of_both_methods():
    def ours(edges):
        low, high = jc.bounds(CHAIN, unit(CHAIN, edges), [("a", "d"), ("a", "c")])
        return jnp.nansum(low + 2 * high)

    def exact(edges):
        ends = np.array([cases.path_range(edges), cases.path_range(edges[:2])])
        return np.sum(ends * [1, 2])

    def exact_gradient(edges):
        return cases.finite_differences(exact, edges)

    edges = np.array([[0.3, 0.95, 0.9], [0.1, 1.5, 0.1], [0.1, np.nan, 0.1]])
    # One compilation gives the gradient, and its derivative along each edge.
    slope = jax.vmap(lambda x, move: jax.jvp(jax.grad(ours), (x,), (move,)))
    gradients, hessian = jax.jit(slope)(edges[[0, 0, 0, 1, 2]], np.eye(5, 3))
    assert_close(gradients[0], exact_gradient(edges[0]), 1e-7)
    np.testing.assert_array_equal(gradients[3:], 0)
    assert_close(hessian[:3], cases.finite_differences(exact_gradient, edges[0]), 1e-5)


@pytest.mark.full
def test_empty_batches_and_lowering_for_accelerators():
    def every_pair(edges):
        return jc.bounds(CHAIN, unit(CHAIN, edges))

    assert jax.jit(every_pair)(jnp.zeros((0, 3)))[0].shape == (0, 4, 4)
    assert jc.bounds(CHAIN, unit(CHAIN, [0.8] * 3), [])[0].shape == (0,)
    exported = jax.export.export(jax.jit(every_pair), platforms=["cuda", "tpu"])
    assert "callback" not in exported(np.zeros((8, 3), np.float32)).mlir_module()


@pytest.mark.parametrize(
    "pairs, words",
    [([("a", "B")], "has no node 'B' .did you mean 'b'"), (("a", "c"), "item of pairs as a pair")],
)
def test_bad_pairs(pairs, words):
    with pytest.raises(ValueError, match=words):
        jc.bounds(CHAIN, unit(CHAIN, [0.8] * 3), pairs)


@pytest.mark.parametrize(
    "graph, words",
    [
        (nx.grid_2d_graph(15, 15), r"limit is \d+ such pairs"),
        (nx.path_graph(1000), r"limit is \d+ such pairs"),
        (nx.path_graph(2500), "at most 2,000,000 pairs"),
    ],
)
def test_a_job_that_is_too_large_is_refused(graph, words):
    graph = cases.numbered(graph)
    with pytest.raises(ValueError, match=words):
        jc.bounds(graph, unit(graph, np.zeros(len(graph.edges))))


@pytest.mark.full
def test_a_few_pairs_of_a_large_graph_need_only_their_part_of_it():
    graph = cases.numbered(nx.path_graph(1000))
    low, high = jc.bounds(graph, unit(graph, np.full(999, 0.8)), np.array([[500, 503]]))
    assert_close([low[0], high[0]], [-0.352, 1])


@pytest.mark.full
def test_separators_of_many_sizes_against_the_formula():
    rng, p = np.random.default_rng(2), 16
    graph = random_dag(rng, p, 0.2).perfect_closure().skeleton()
    sigma, neighbours = cases.random_covariance(rng, p), graph.neighbour_index
    unknown = [(i, j) for i, j in combinations(range(p), 2) if j not in neighbours[i]]
    pairs = [pair for pair in unknown if nx.is_chordal(nx.Graph([*graph.edges, pair]))]
    separators = [sorted(neighbours[i] & neighbours[j]) for i, j in pairs]
    assert len(set(map(len, separators))) >= 4
    found = np.transpose(jc.bounds(graph, sigma, pairs))
    for (i, j), s, ends in zip(pairs, separators, found, strict=True):
        explained = sigma[:, s] @ np.linalg.solve(sigma[np.ix_(s, s)], sigma[s])
        radius = np.sqrt(np.diag(sigma - explained)[[i, j]].prod())
        assert_close(ends, [explained[i, j] - radius, explained[i, j] + radius])


@pytest.mark.full
def test_an_end_in_float32_is_accurate_or_else_nan_under_a_trace():
    ring, edges = jc.Graph([(n, (n + 1) % 60) for n in range(60)]), np.cos([0.006, 0.01, 0.1])
    gamma = jc.Entries(np.ones(60, np.float32), np.outer(edges, np.ones(60)).astype(np.float32))
    angles = np.minimum(30 * np.arccos(gamma.edges[:, :1].astype(float)), np.pi)
    expected = np.stack([np.cos(angles), np.ones((3, 1))])
    with jax.enable_x64(False):
        traced = np.array(jax.jit(lambda each: jc.bounds(ring, each, [(0, 30)]))(gamma))
        found = np.array(jc.bounds(ring, gamma, [(0, 30)]))
    assert np.nanmax(np.abs(traced - expected)) < 5e-4
    assert found.dtype == np.float32 and np.abs(found - expected).max() < 5e-4


@pytest.mark.full
def test_a_cycle_with_two_correlations_next_to_one():
    ring, edges = jc.Graph([(n, (n + 1) % 12) for n in range(12)]), np.full(12, np.cos(0.3))
    edges[[1, 3]] = 1 - 1e-12
    found = np.ravel(jc.bounds(ring, unit(ring, edges), [(0, 6)]))
    assert_close(found, [np.cos(np.arccos(edges[:6]).sum()), 1], 1e-6)
