import jax
import numpy as np
import pytest
from scipy.stats import ks_2samp

import jaxcomplete as jc
from tests.support import later, matrix

KEY = jax.random.key(0)
CYCLE = matrix("1 .5 ? .4 ?; .5 1 .6 ? ?; ? .6 1 -.2 ?; .4 ? -.2 1 .3; ? ? ? .3 1")
GRAPH, BLANK = jc.Graph.from_matrix(CYCLE), np.triu(np.isnan(CYCLE))


def assert_same_law(a, b):
    for draws in (a[:, BLANK], b[:, BLANK]), [np.linalg.slogdet(x)[1][:, None] for x in (a, b)]:
        assert ks_2samp(*draws).pvalue.min() > 1e-3


@pytest.mark.full
@pytest.mark.parametrize("eta", [1, 3])
def test_draws_within_limits_match_plain_rejection_in_any_units(eta):
    rng, spreads = np.random.default_rng(0), np.array([1e-3, 1, 7, 1e4, 0.3])
    upper, units = np.where(np.eye(5, k=2), 0.5, np.nan), np.outer(spreads, spreads)
    trials = np.triu(rng.uniform(-0.1, np.nan_to_num(upper, nan=1), (100_000, 5, 5)), 1)
    trials = np.where(np.isnan(CYCLE), trials + trials.mT, CYCLE)
    trials = trials[np.linalg.eigvalsh(trials)[:, 0] > 0]
    weights = np.linalg.det(trials) ** (eta - 1)
    expected = trials[rng.random(len(trials)) * weights.max() < weights]
    draws = np.asarray(
        jc.sample_completions(KEY, GRAPH, CYCLE * units, 2000, eta, lower=-0.1, upper=upper)
    )
    assert (draws[:, ~np.isnan(CYCLE)] == (CYCLE * units)[~np.isnan(CYCLE)]).all()
    assert (draws / units)[:, BLANK].min() >= -0.1 and not (draws / units > upper).any()
    assert np.linalg.eigvalsh(draws / units).min() > 0 and (draws == draws.mT).all()
    assert_same_law(draws / units, expected)


@pytest.mark.full
def test_without_limits_the_chains_match_the_exact_sampler_also_under_jit_in_float32():
    def chains(gamma):
        return jc.sample_completions(KEY, GRAPH, gamma, 2000, sweeps=40)

    draws = jax.jit(chains)(CYCLE.astype(np.float32))
    assert draws.dtype == np.float32
    assert_same_law(
        np.asarray(draws, float), np.asarray(jc.sample_completions(KEY, GRAPH, CYCLE, 2000))
    )
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.jacfwd(chains), CYCLE)


def with_known(p, known):
    gamma = np.where(np.eye(p), 1, np.nan)
    for (i, j), value in known.items():
        gamma[i, j] = gamma[j, i] = value
    return gamma


def beside_itself_repaired():
    noise = np.triu(np.random.default_rng(0).uniform(-0.9, 0.9, (5, 5)), 1)
    gamma = with_known(11, {(4, 5): 0.3})
    gamma[:5, :5] = gamma[5:10, 5:10] = jc.repair(noise + noise.T + np.eye(5))
    return gamma


TWINS = 0.999999


@pytest.mark.full
@pytest.mark.parametrize(
    "make",
    [
        lambda: with_known(4, {(0, 1): TWINS}),
        lambda: with_known(5, {(0, 1): TWINS, (2, 3): -TWINS}),
        lambda: with_known(8, {(n, n + 1): TWINS for n in range(7)}),
        lambda: with_known(4, {(0, 1): 0.9999}).astype(np.float32),
        beside_itself_repaired,
    ],
)
def test_beside_nearly_singular_entries_the_chains_match_the_exact_sampler(make):
    gamma = make()
    graph, blank = jc.Graph.from_matrix(gamma), np.triu(np.isnan(gamma))
    first, second = jax.random.split(KEY)
    draws = np.asarray(jc.sample_completions(first, graph, gamma, 2000, lower=-1), float)
    exact = np.asarray(jc.sample_completions(second, graph, gamma.astype(float), 2000))
    assert ks_2samp(draws[:, blank], exact[:, blank]).pvalue.min() > 1e-3 / blank.sum()
    assert ks_2samp(*(np.linalg.slogdet(each)[1] for each in (draws, exact))).pvalue > 1e-3
    assert len(gamma) > 4 or draws[:, 0, 2].std() == pytest.approx(0.447, abs=0.02)


@pytest.mark.full
def test_twins_within_limits_and_twins_that_limits_make():
    # Between two pairs of twins, the four blanks are nearly one r, with density ∝ (1 − r²)^(3/2).
    grid = np.linspace(0.1, 0.6, 1001)
    mean = np.average(grid, weights=(1 - grid**2) ** 1.5)
    pairs, blank = with_known(4, {(0, 1): TWINS, (2, 3): TWINS}), with_known(4, {})
    lower, upper = np.nan_to_num(pairs, nan=0.1), np.where(np.isnan(pairs), 0.6, np.nan)
    for gamma in (pairs, blank):
        graph = jc.Graph.from_matrix(gamma)
        draws = jc.sample_completions(KEY, graph, gamma, 4000, lower=lower, upper=upper)
        assert draws[:, 0, 2].mean() == pytest.approx(mean, abs=0.007)
        assert (lower[None] <= draws).all() and not (draws > upper[None]).any()


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, later(500)])
def test_chains_that_have_not_mixed_are_refused_for_any_number_of_draws(n):
    gamma = with_known(12, {})

    def draws(key):
        return jc.sample_completions(key, jc.Graph.from_matrix(gamma), gamma, n, lower=0, sweeps=4)

    with pytest.raises(ValueError, match=r"after 4 sweeps the chains have not mixed: at \(0, "):
        draws(KEY)
    assert n == 1 or np.isnan(jax.jit(draws)(KEY)).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"eta": 0.5, "lower": 0}, "eta of at least 1"),
        ({"lower": 0.2, "upper": 0.2}, r"\(0, 2\) leave the chains no room"),
        ({"lower": 0.9}, "admit no completion"),
        ({"lower": 0.3, "upper": 0.2}, "cross"),
        ({"upper": np.full((5, 5), 0.55)}, r"known entry \(1, 2\) lies outside"),
        ({"lower": jc.LabelledMatrix((2, 0), matrix("? .99; ? ?"))}, "admit no completion"),
        ({"sweeps": 0}, "sweeps must be"),
    ],
)
def test_what_chains_cannot_do_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        jc.sample_completions(KEY, GRAPH, CYCLE, 10, **settings)
