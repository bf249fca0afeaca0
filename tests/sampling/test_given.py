"""Given entries, against plain rejection, autodiff and closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcomplete as jc
from tests.sampling.graphs import COLLIDER, KEY, KITE, TANGLE, band
from tests.support import both_dtypes, later, random_dag, unit

FOUR, N = band(4, 4), 20_000
PATH = dict.fromkeys([(0, 1), (1, 2), (2, 3)], 0.7)


def free_of(dag, given):
    return [n for n, edge in enumerate(dag.edges) if edge not in given and edge[::-1] not in given]


def by_rejection(dag, given, eta=1.0, count=300_000):
    """Draws from the cube that are kept, and at an eta of 1 the log volume."""
    rng, free = np.random.default_rng(0), free_of(dag, given)
    edges = np.tile([given.get(edge, 0.0) for edge in dag.edges], (count, 1))
    edges[:, free] = rng.uniform(-1, 1, (count, len(free)))
    logdet = np.asarray(jc.complete_covariance(dag, unit(dag, edges)).logdet)
    kept = np.log(rng.random(count)) < (eta - 1) * logdet
    return edges[kept], math.log(kept.mean() * 2 ** len(free))


def assert_same_law(ours, theirs):
    assert len(theirs) > 500
    for a, b in [*zip(ours.T, theirs.T, strict=True), (ours.prod(1), theirs.prod(1))]:
        assert stats.ks_2samp(a, b).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "volume", "squares"),
    [
        later(
            dict.fromkeys([(0, 2), (3, 0), (1, 3)], 0),
            math.pi**2 / 2,
            {(0, 1): 0.25, (1, 2): 0.188},
        ),
        (dict.fromkeys([(0, 3), (1, 2)], 0), 2 * math.pi**2 / 3, {(0, 1): 0.2, (2, 3): 0.2}),
        later(PATH, 0.51**3 * math.pi**2 / 2, {(0, 3): 0.238}),
    ],
)
def test_known_volumes_and_moments(given, volume, squares):
    found = jc.volume(KEY, FOUR, 1e5, given=given)
    assert abs(found.log_volume - math.log(volume)) < 4 * found.stderr + 1e-12
    edges = np.asarray(jc.sample(KEY, FOUR, 1e5, given=given).edges)
    for edge, expected in squares.items():
        assert_allclose((edges[:, FOUR.edges.index(edge)] ** 2).mean(), expected, atol=0.004)


@pytest.mark.full
@pytest.mark.parametrize("seed", range(4))
def test_draws_and_volumes_match_rejection_on_random_patterns(seed):
    rng, eta = np.random.default_rng(seed), 1 + seed % 2
    dag = random_dag(rng, 5 + seed // 2, 0.75 - 0.15 * (seed // 2))
    given = {edge: rng.choice([0, 0.3, -0.5]) for edge in dag.edges if rng.random() < 0.45}
    (theirs, log_volume), free = by_rejection(dag, given, eta), free_of(dag, given)
    ours = np.asarray(jc.sample(KEY, dag, N, eta, given=given).edges)
    assert_same_law(ours[:, free], theirs[:, free])
    assert_array_equal(np.delete(ours, free, 1), np.tile(list(given.values()), (N, 1)))
    if eta == 1:
        assert_allclose(jc.volume(KEY, dag, N, given=given).log_volume, log_volume, atol=0.04)


@pytest.mark.full
@pytest.mark.parametrize("values", [(0.0,), (0.0, 0.2, -0.3)], ids=["zeros", "mixed"])
def test_the_jacobian_matches_autodiff_and_the_map_inverts(values):
    rng = np.random.default_rng(1)
    given = {edge: rng.choice(values) for edge in TANGLE.edges if rng.random() < 0.4}
    free = free_of(TANGLE, given)
    points = (1.5 if len(values) == 1 else 0.2) * rng.normal(size=(20, len(free)))
    gamma, log_jacobian = jc.constrain(TANGLE, points, given=given)
    jacobian = jax.vmap(jax.jacrev(lambda z: jc.constrain(TANGLE, z, given=given)[0].edges))(points)
    assert jc.complete_covariance(TANGLE, gamma).feasible.all()
    assert_allclose(log_jacobian, np.linalg.slogdet(np.asarray(jacobian)[:, free])[1], atol=1e-6)
    assert_allclose(jc.unconstrain(TANGLE, gamma, given=given), points, atol=1e-6)
    with pytest.warns(UserWarning, match="differ from given"):
        assert np.isnan(jc.unconstrain(TANGLE, gamma, given=dict.fromkeys(given, 0.1))).all()


@pytest.mark.full
def test_dense_algebra_agrees_with_the_program(force):
    given = {edge: 0.1 * (n % 3) for n, edge in enumerate(TANGLE.edges[::3])}
    points = 0.3 * np.random.default_rng(0).normal(size=(5, len(TANGLE.edges) - len(given)))

    def results(dag, given):
        gamma, log_jacobian = jc.constrain(dag, points, given=given)
        found = [gamma.edges, log_jacobian, jc.unconstrain(dag, gamma, given=given)]
        return jax.tree.leaves([found, jc.sample_weighted(KEY, dag, 9, 2.0, given=given)])

    expected = results(TANGLE, given)
    force(program_terms=0)
    dense = results(TANGLE, given)
    for ours, theirs in zip(dense, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.full
def test_traced_values_have_derivatives_and_no_room_is_minus_infinity():
    def log_jacobian(r, z=0.0):
        return jc.constrain(band(3, 3), jnp.array([z]), given={(0, 2): r, (2, 1): 0.7})[1]

    assert np.isfinite(jax.jit(jax.grad(log_jacobian))(0.5))
    assert log_jacobian(0.7, -1.0) == -np.inf and np.isfinite(jax.grad(log_jacobian)(0.7, -1.0))
    edges = jc.sample(KEY, band(3, 3), N, given={(0, 2): 0.7, (1, 2): 0.7}).edges
    assert stats.kstest(edges[:, 0], stats.uniform(-0.02, 1.02).cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match=r"eta of at least 1.*sample_weighted"):
        jc.sample(KEY, band(3, 3), 5, 0.5, given={(0, 2): 0.7, (1, 2): 0.7})


@pytest.mark.slow
def test_entries_that_admit_no_completion_are_named():
    given = {("a", "c"): 0.8, ("b", "c"): 0.8}
    for function in (jc.sample, jc.volume):
        with pytest.raises(ValueError, match=r"\('a', 'c'\), \('b', 'c'\) admit no completion"):
            function(KEY, COLLIDER, 5, given=given)
    with pytest.warns(UserWarning, match="every weight is zero"):
        assert (jc.sample_weighted(KEY, COLLIDER, 5, given=given)[1] == -np.inf).all()
    cycle = jc.Graph(zip("abcd", "bcda", strict=True))
    with pytest.raises(ValueError, match=r"contradict each other.*\('a', 'b'\)"):
        jc.sample_completions(KEY, cycle, unit(cycle, [0.9, 0.9, 0.9, -0.9]), 5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({(0, 3): 0.1}, "no edge of the DAG"),
        ({(0, 9): 0.1}, "has no node 9"),
        ({0: 0.1}, "given as a pair of node names"),
        ({(0, 1): 1.0}, "between -1 and 1"),
        ({(0, 1): np.nan}, "between -1 and 1"),
        ({(0, 1): 0.1, (1, 0): 0.2}, "twice"),
    ],
)
def test_bad_keys_and_values(given, message):
    with pytest.raises(ValueError, match=message):
        jc.sample(KEY, KITE, 5, given=given)
    with pytest.raises(ValueError, match="needs space='covariance'"):
        jc.constrain(KITE, np.zeros(7), "precision", given={(0, 1): 0.0})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edges", "eta"),
    [later([(3, 1), (1, 0), (0, 4), (1, 4)], 1), ([(0, 1), (1, 3), (3, 4), (4, 0), (2, 3)], 2)],
    ids=["chordal", "a cycle"],
)
def test_completions_match_rejection_in_any_units(edges, eta):
    graph, full = jc.Graph(edges, range(5)), band(5, 5)
    values, scales = np.array([0.5, -0.3, 0.4, 0.2, 0.6])[: len(edges)], np.logspace(-6, 6, 5)
    given = {tuple(sorted(edge)): value for edge, value in zip(edges, values, strict=True)}
    gamma = jc.Entries(scales**2, values * scales[graph.edge_index].prod(1))
    draws = np.asarray(jc.sample_completions(KEY, graph, gamma, N, eta))
    assert_array_equal(draws[:, *graph.edge_index.T], np.tile(gamma.edges, (N, 1)))
    assert_array_equal(draws, draws.mT)
    ours, free = (draws / np.outer(scales, scales))[:, *full.edge_index.T], free_of(full, given)
    assert_same_law(ours[:, free], by_rejection(full, given, eta)[0][:, free])


@pytest.mark.full
@both_dtypes
def test_two_hundred_variables_are_definite_and_centred_on_the_markov_completion(dtype):
    graph = band(200, 1).skeleton()
    draws = np.asarray(jc.sample_completions(KEY, graph, unit(graph, np.full(199, 0.7, dtype)), 40))
    assert draws.dtype == dtype and (np.linalg.eigvalsh(draws.astype(float))[:, 0] > 0).all()
    second = np.diagonal(draws, 2, 1, 2)
    assert abs(second.mean() - 0.49) < 0.003
    assert_allclose(second.std(), 0.51 / math.sqrt(201), rtol=0.05)


@pytest.mark.full
def test_low_acceptance_of_completions_is_reported():
    ring = jc.Graph([(n, (n + step) % 40) for n in range(40) for step in (1, 7)])
    with pytest.raises(ValueError, match="acceptance is too low"):
        jc.sample_completions(KEY, ring, unit(ring, np.full(80, 0.2)), 100)


@pytest.mark.full
def test_a_hub_that_comes_last_still_has_room():
    full = jc.DAG([(a, b) for b in range(7) for a in range(b)])
    given = {(a, 6): 0.9 for a in range(6)}
    edges = jc.sample(jax.random.key(0), full, 20_000, given=given).edges
    # Given the hub, the rest is LKJ(1) on six variables, whose entries have variance 1/7.
    assert edges[:, 0].mean() == pytest.approx(0.81, abs=0.003)
    assert edges[:, 0].std() == pytest.approx(0.19 / 7**0.5, rel=0.03)
    assert (edges[:, -6:] == 0.9).all()
    with pytest.raises(ValueError, match="though one may exist"):
        jc.sample(jax.random.key(0), jc.DAG(full.edges[1:], range(7)), 5, given=given)


@pytest.mark.full
def test_completions_that_float32_cannot_hold_are_refused():
    pair = jc.Graph([(0, 1)], range(50))
    gamma = jc.Entries(jnp.ones(50, np.float32), jnp.array([0.999998], np.float32))
    with pytest.raises(ValueError, match="use float64"):
        jc.sample_completions(jax.random.key(0), pair, gamma, 10)
    draws = jc.sample_completions(KEY, pair, gamma._replace(edges=gamma.edges - 1e-4), 400)
    assert np.linalg.eigvalsh(np.asarray(draws, float)).min() > 0
    assert_allclose(draws[:, 2:, 0].std(), 51**-0.5, rtol=0.015)


@pytest.mark.full
def test_nearly_singular_entries_keep_the_law_of_the_draws_or_are_refused():
    def draw(r):
        known = jc.Entries(jnp.ones(4, "float32"), jnp.full(1, r, "float32"))
        return jc.sample_completions(jax.random.key(0), jc.Graph([(0, 1)], range(4)), known, 20_000)

    # The correlation of variable 2 with the difference of 0 and 1 has variance 1 / (p + 1).
    draws = np.asarray(draw(0.99999), float)
    contrast = (draws[:, 0, 2] - draws[:, 1, 2]) / np.sqrt(2 * (1 - draws[:, 0, 1]))
    assert contrast.std() == pytest.approx(5**-0.5, rel=0.02)
    assert np.linalg.eigvalsh(draws).min() > 0
    with pytest.raises(ValueError, match="could not keep their law"):
        draw(0.999996)
    assert np.isnan(jax.jit(draw)(0.999996)).all()
