import jax
import numpy as np
import pytest
from scipy.stats import ks_2samp

import jaxcomplete as jc
from tests.support import matrix

KEY = jax.random.key(0)
CYCLE = matrix("1 .5 ? .4 ?; .5 1 .6 ? ?; ? .6 1 -.2 ?; .4 ? -.2 1 .3; ? ? ? .3 1")
GRAPH, BLANK = jc.Graph.from_matrix(CYCLE), np.triu(np.isnan(CYCLE))


def assert_same_law(a, b):
    for draws in (a[:, BLANK], b[:, BLANK]), [np.linalg.slogdet(x)[1][:, None] for x in (a, b)]:
        assert ks_2samp(*draws).pvalue.min() > 1e-3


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


@pytest.mark.slow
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


def test_chains_that_have_not_mixed_warn():
    slow = np.where(np.eye(5), 1, np.nan)
    slow[:4, :4] = 0.999 + 0.001 * np.eye(4)
    with pytest.warns(UserWarning, match="have not mixed"):
        jc.sample_completions(KEY, jc.Graph.from_matrix(slow), slow, 200, sweeps=20)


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
