"""`failure_probability`, against the noncentral χ² of a node with independent parents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcomplete as jc
from experiments.networks import band
from jaxcomplete.montecarlo import rare_failures
from jaxcomplete.montecarlo.failure_modes import Mixture
from tests.support import data_file, later, network, rescaled, unit

KEY, COLLIDER = jax.random.key(0), jc.DAG([("a", "c"), ("b", "c")])
STAR = jc.DAG([(n, 10) for n in range(10)])


def of_star(edges, noise):
    return stats.ncx2.sf(noise**-2, len(edges), np.sum(np.square(edges)) / noise**2 + 1e-300)


def scores(dag, edges, noise, truth, keys, space="covariance"):
    runs = [
        jc.failure_probability(jax.random.key(n), dag, unit(dag, edges), noise, 3e4, space)
        for n in range(keys)
    ]
    return np.array([(run.probability - truth) / run.stderr for run in runs])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edges", "noise", "truth", "drivers"),
    [
        ((0.3, 0.4), 0.08, 2.92461e-10, (3.79, 5.06)),
        ((0.3, 0.4), 0.2, 9.14652e-3, None),
        ((0.0, 0.0), 0.15, np.exp(-1 / 0.045), (0, 0)),
        ((0.6, 0.79), 0.05, of_star((0.6, 0.79), 0.05), None),
        ((0.3, 0.4), 0.07, of_star((0.3, 0.4), 0.07), None),
    ],
)
def test_a_collider_in_mixed_units(edges, noise, truth, drivers):
    gamma = rescaled(COLLIDER, unit(COLLIDER, edges), np.array([1e-6, 3.0, 1e5]))
    found = jc.failure_probability(KEY, COLLIDER, gamma, noise * np.array([1e-6 * 3.0, 3.0 * 1e5]))
    assert abs(found.probability - truth) < 4 * found.stderr < 0.04 * truth
    if drivers:
        assert_allclose(found.drivers, drivers, atol=0.08)


@pytest.mark.full
def test_the_truth_is_within_two_standard_errors_with_many_ways_to_fail():
    chain, tilted = band(51, 1), np.linspace(0, 0.02, 10)
    both_sides = 50 * (stats.norm.sf(0.99 * 6.5) + stats.norm.sf(1.01 * 6.5))
    found = [
        scores(chain, np.full(50, 0.9), 1 / 60, 4.93294e-8, 5),
        scores(chain, np.full(50, 0.01), 1 / 6.5, both_sides, 5),
        scores(STAR, tilted, 0.125, of_star(tilted, 0.125), 12),
        scores(COLLIDER, (0.02, 0.0), 0.15, of_star((0.02, 0), 0.15), 18),
    ]
    assert all(abs(each.mean()) < 4 / np.sqrt(len(each)) for each in found)
    assert (abs(np.concatenate(found)) < 2).mean() >= 0.85 and np.concatenate(found).std() > 0.7


@pytest.mark.full
def test_precision_space_zero_scales_and_float32():
    fork = jc.DAG([("c", "a"), ("c", "b")])
    gamma = unit(fork, np.array([0.6, 0.3], np.float32))
    found = jc.failure_probability(KEY, fork, gamma, [0, 0.08], 1e5, "precision")
    assert abs(found.probability - stats.norm.sf(0.5 / 0.08)) < 4 * found.stderr
    assert found.drivers[0] == 0 and 6.25 < found.drivers[1] < 6.5
    assert jc.failure_probability(KEY, fork, gamma, 0, space="precision")[:2] == (0, 0)
    with pytest.warns(UserWarning, match="no failure was found in 1,000,000 draws"):
        found = jc.failure_probability(KEY, fork, gamma, 1e-3, space="precision")
    assert found[:2] == (0, pytest.approx(3.689e-6, rel=1e-3))
    with pytest.warns(UserWarning, match="may be off by far more"):
        jc.failure_probability(KEY, fork, gamma, 0.08, 50, "precision")


@pytest.mark.full
def test_a_network_agrees_with_counting():
    dag = network("ECOLI70")[0]
    gamma = jc.constrain(dag, 0.4 * np.random.default_rng(0).normal(size=70))[0]

    def draw(key):
        return gamma._replace(edges=gamma.edges + 0.07 * jax.random.normal(key, (70,)))

    found, counted = (
        jc.failure_probability(KEY, dag, gamma, 0.07, 1e5),
        jc.monte_carlo(KEY, dag, 1e6, draw),
    )
    failures = counted.n - counted.feasible
    assert 100 < failures < 30_000
    assert abs(found.probability * counted.n - failures) < 4 * np.hypot(
        failures**0.5, found.stderr * counted.n
    )


@pytest.mark.full
@pytest.mark.parametrize("step", [1, -1])
def test_drivers_do_not_depend_on_the_order_of_the_nodes(step):
    matrix = jc.read_matrix(data_file("matrices/solvency2_nonlife_premium_reserve.csv"))
    dag = jc.Graph.from_matrix(jc.LabelledMatrix(matrix.names[::step], np.eye(12))).perfect_dag()
    found = jc.failure_probability(KEY, dag, matrix, 0.05, 2e5)
    strongest = np.argmax(abs(found.drivers))
    assert set(dag.edges[strongest]) == {"S3", "S8"}
    assert_allclose([found.probability, abs(found.drivers[strongest])], [0.162, 0.43], rtol=0.05)


@pytest.mark.parametrize(
    ("edges", "scale", "message"),
    [
        ([0.3, 0.4], [0.1, -0.1], "not negative, got -0.1 for the edge 'b' -> 'c'"),
        ([0.3, 0.4], np.nan, "finite"),
        ([0.3, 0.4], [0.1] * 3, r"shape \(..., 2\)"),
        ([[0.3, 0.4]], 0.1, "one matrix"),
        ([0.3, np.nan], 0.1, "'b' -> 'c' is missing"),
    ],
)
def test_bad_input(edges, scale, message):
    with pytest.raises(ValueError, match=message):
        jc.failure_probability(KEY, COLLIDER, unit(COLLIDER, edges), scale)


@pytest.mark.full
def test_noise_near_the_rounding_of_its_entry_warns():
    pair = jc.DAG([("a", "b")])
    gamma = jc.Entries(np.ones(2, np.float32), np.array([0.99999], np.float32))
    with pytest.warns(UserWarning, match="near the rounding of float32"):
        jc.failure_probability(jax.random.key(0), pair, gamma, 2e-6, n=1e4)


@pytest.mark.full
def test_noise_on_fishers_z():
    collider, gamma = jc.DAG([("a", "c"), ("b", "c")]), jc.Entries(np.ones(3), np.array([0.3, 0.4]))

    def on_z(r, e):
        return jax.numpy.tanh(jax.numpy.arctanh(r) + e)

    found = jc.failure_probability(jax.random.key(0), collider, gamma, [0, 0.25], 1e5, perturb=on_z)
    assert abs(found.probability - 3.30222e-9) < 4 * found.stderr < 2e-10
    assert found.drivers[0] == 0 and 5.8 < found.drivers[1] < 6.1
    with pytest.raises(ValueError, match=r"perturb must give the edges, of shape \(2,\)"):
        jc.failure_probability(jax.random.key(0), collider, gamma, 0.1, perturb=lambda r, e: r[0])


@pytest.mark.full
def test_correlated_noise_in_its_own_units_follows_a_variable_that_changes():
    from scipy.stats import norm

    pair, gamma = jc.DAG([("a", "c"), ("b", "c")]), jc.Entries(np.array([4, 1, 100.0]), np.zeros(2))
    factor = np.array([[0.6 * 2, 0], [0.8 * 10, 0]])

    def together(r, e):
        return r + factor @ e

    for sigmas in (5, 4):  # One normal number moves both correlations along a radius.
        found = jc.failure_probability(jax.random.key(0), pair, gamma, 0.2, 1e5, perturb=together)
        assert (
            abs(found.probability - 2 * norm.sf(sigmas))
            < 4 * found.stderr
            < 0.1 * found.probability
        )
        factor = factor * 5 / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "perturb", "truth"),
    [
        later(0.05, lambda r, e: r + 0.12 * jnp.tanh(e / 0.05), 0.010974),
        (0.07, lambda r, e: jnp.round(r + e, 2), 0.01654),
        later(1, lambda r, e: r + 0.115 * jax.lax.erf(e / 2**0.5), 0.0023643),
        # Either edge may jump far, or both a little.
        later(1, lambda r, e: r + 0.3 * (e > 6) + 0.12 * (e > 4), 2.9762e-9),
        later(
            1,
            lambda r, e: r + 0.3 * (abs(e - 5) < 0.05),
            -2 * np.diff(stats.norm.sf([4.95, 5.05]))[0],
        ),
    ],
)
def test_bounded_flat_and_stepped_noise(scale, perturb, truth):
    gamma = unit(COLLIDER, (0.6, 0.6))
    found = jc.failure_probability(KEY, COLLIDER, gamma, scale, 2e5, perturb=perturb)
    assert abs(found.probability - truth) < 4 * found.stderr < 0.06 * truth


@pytest.mark.full
def test_a_hundred_stepped_ways_to_fail_and_one_that_gradients_miss_among_those_they_find():
    chain, odd = band(101, 1), np.arange(100) == 37
    for scale, perturb, truth in (
        (1 / 60, lambda r, e: jnp.round(r + e, 2), 100 * stats.norm.sf(0.095 * 60)),
        (
            1 / 70,
            lambda r, e: r + jnp.where(odd, 0.2 * (e < -5 / 70), e),
            stats.norm.sf(5) + 1.3e-10,
        ),
    ):
        gamma = unit(chain, np.full(100, 0.9))
        found = jc.failure_probability(KEY, chain, gamma, scale, 2e5, perturb=perturb)
        assert abs(found.probability - truth) < 4 * found.stderr < 0.06 * truth


@pytest.mark.slow
def test_a_mixture_that_contradicts_the_pilot_gives_way_to_a_count(monkeypatch):
    astray = Mixture(np.full((1, 2), -15.0), np.ones((1, 2)), np.zeros(1))
    monkeypatch.setattr(rare_failures, "failure_modes", lambda *_: [astray])
    monkeypatch.setattr(rare_failures, "_tuned", lambda *_: astray)
    found = jc.failure_probability(KEY, COLLIDER, unit(COLLIDER, (0.3, 0.4)), 0.2, 1e5)
    assert abs(found.probability - 9.14652e-3) < 4 * found.stderr < 2e-3


def test_under_a_trace_the_message_says_what_can_be_differentiated():
    gamma = unit(COLLIDER, (0.3, 0.4))
    for estimate in (
        lambda x: jc.monte_carlo(KEY, COLLIDER, 9, lambda _: gamma._replace(edges=x * gamma.edges)),
        lambda x: jc.failure_probability(KEY, COLLIDER, gamma, 0.1, perturb=lambda r, e: r + x * e),
    ):
        for transform, x in ((jax.grad, 1.0), (jax.jit, 1.0), (jax.vmap, jnp.ones(2))):
            with pytest.raises(TypeError, match="What can be differentiated"):
                transform(estimate)(x)
