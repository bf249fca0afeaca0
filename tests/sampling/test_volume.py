import math
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomplete as jc
from tests.sampling.graphs import BUTTERFLY, DIAMOND, DIAMOND_SHARE, KEY, KITE, band
from tests.support import network

LOG_DIAMOND = math.log(16 * DIAMOND_SHARE)


@pytest.mark.parametrize(
    ("dag", "space", "expected"),
    [
        *(
            (band(p, p), space, volume)
            for p, volume in {
                3: 4.934802,
                4: 11.697309,
                5: 22.532559,
                6: 31.113878,
                8: 14.8774,
                10: 0.682269,
            }.items()
            for space in ("covariance", "precision")
        ),
        (BUTTERFLY, "covariance", math.pi**2),
        (DIAMOND, "precision", math.pi**3 / 4),
        (jc.DAG([], nodes="a"), "covariance", 1),
    ],
)
def test_closed_forms(dag, space, expected):
    log_volume, stderr, ess = jc.volume(KEY, dag, 10, space)
    assert_allclose(math.exp(log_volume), expected, rtol=1e-6)
    assert (stderr, ess) == (0, 10)


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "expected", "error", "acceptance"),
    [
        ("SACHS", 8.1235, 0.0004, 1),
        ("ALARM", 25.7345, 0.0005, 0.93),
        ("ECOLI70", 37.006, 0.001, 0.83),
        ("MAGIC-NIAB", 19.550, 0.001, 0.86),
        ("ARTH150", 79.730, 0.004, 0.64),
    ],
)
def test_published_networks(name, expected, error, acceptance):
    result = jc.volume(KEY, network(name)[0], 100_000)
    assert abs(result.log_volume - expected) < 4 * math.hypot(result.stderr, error)
    assert result.stderr < 5 * error
    assert np.exp(jc.sample_weighted(KEY, network(name)[0], 5000)[1]).mean() > 0.9 * acceptance


@pytest.mark.parametrize(("p", "expected"), [(30, 21.2261), (100, 73.6114)])
def test_a_band_has_an_exact_volume(p, expected):
    assert_allclose(jc.volume(KEY, band(p, 5), 1)[:2], (expected, 0), atol=1e-4)


@pytest.mark.full
def test_the_estimate_is_that_of_the_weighted_sample():
    n, dtype = 20_000, np.float32
    with jax.numpy_dtype_promotion("strict"):
        result = jc.volume(KEY, KITE, n, dtype=dtype)
    weights = np.exp(np.asarray(jc.sample_weighted(KEY, KITE, n, dtype=dtype)[1], float))
    assert result.log_volume.dtype == dtype
    assert_allclose(result.ess, weights.sum() ** 2 / (weights**2).sum(), rtol=1e-5)
    assert_allclose(result.stderr, weights.std(ddof=1) / weights.mean() / n**0.5, rtol=1e-5)


@pytest.mark.full
def test_intervals_cover_the_truth_over_200_keys():
    results = jax.jit(jax.vmap(lambda key: jc.volume(key, DIAMOND, 2000)))(
        jax.random.split(KEY, 200)
    )
    scores = (results.log_volume - LOG_DIAMOND) / results.stderr
    assert 0.91 <= (abs(scores) < 1.96).mean() <= 0.99
    assert abs(scores.mean()) < 4 / math.sqrt(200)


@pytest.mark.full
def test_uneven_weights_are_reported():
    crowded = jc.DAG(
        [(a + 4 * n, b + 4 * n + 4) for n in range(40) for a in range(4) for b in range(4)]
    )
    with pytest.raises(ValueError, match="too uneven to trust"):
        jc.volume(KEY, crowded, 5000)
    result = jax.jit(lambda key: jc.volume(key, crowded, 5000))(KEY)
    assert np.isnan(result.log_volume) and result.ess < 20


def test_too_few_draws_are_reported():
    with pytest.warns(UserWarning, match="draws are too few"):
        assert jc.volume(KEY, DIAMOND, 1).stderr == np.inf
    with warnings.catch_warnings(action="error"):
        result = jc.volume(KEY, DIAMOND, 1e6)
    assert abs(result.log_volume - LOG_DIAMOND) < 4 * result.stderr


@pytest.mark.parametrize("n", [0, -5, 0.5, 1e30])
def test_bad_n(n):
    with pytest.raises(ValueError, match="n must be a whole number"):
        jc.volume(KEY, DIAMOND, n)
