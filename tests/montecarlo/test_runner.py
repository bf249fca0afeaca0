import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcomplete as jc
from jaxcomplete.montecarlo import rounds
from jaxcomplete.montecarlo.experiment import Experiment
from jaxcomplete.runtime import device_mesh
from tests.montecarlo.runs import draw, statistic
from tests.sampling.graphs import DIAMOND, DIAMOND_SHARE, KEY
from tests.support import assert_close


def test_the_four_cycle():
    result = jc.monte_carlo(KEY, DIAMOND, 3e6)
    stderr = math.sqrt(DIAMOND_SHARE * (1 - DIAMOND_SHARE) / 3e6)
    assert abs(result.probability - DIAMOND_SHARE) < 4 * stderr
    assert result.n == 3_000_000
    assert result.failures.tolist() == [0, 0, 0, result.n - result.feasible]
    assert result.mean is None
    assert result.stderr is None


def test_intervals_cover_the_truth_over_200_keys():
    results = [jc.monte_carlo(key, DIAMOND, 2000) for key in jax.random.split(KEY, 200)]
    covered = [low < DIAMOND_SHARE < high for low, high in (each.interval for each in results)]
    assert 0.91 <= np.mean(covered) <= 0.99
    exact = stats.binomtest(results[0].feasible, 2000).proportion_ci()
    assert_allclose(results[0].interval, exact)


@pytest.mark.parametrize("n", [10_001, 20])
def test_results_are_those_of_the_documented_stream(n):
    result = jc.monte_carlo(KEY, DIAMOND, n, draw, statistic, chunk_size=64)
    completions = jc.complete_covariance(DIAMOND, jax.vmap(draw)(jax.random.split(KEY, 10_001)))
    feasible, failed = np.asarray(completions.feasible)[:n], np.asarray(completions.failed_node)[:n]
    assert result.feasible == feasible.sum()
    assert result.failures.tolist() == np.bincount(failed[~feasible], minlength=4).tolist()
    for name, values in jax.vmap(statistic)(completions).items():
        kept = np.asarray(values, float)[:n][feasible]
        assert_allclose(result.mean[name], kept.mean(0), rtol=1e-12, strict=True)
        assert_allclose(result.stderr[name], stats.sem(kept), rtol=1e-10, strict=True)


@pytest.mark.slow
def test_float32_is_the_same_with_64_bits_off_and_keeps_a_large_mean_apart():
    def shifted(completion):
        return 1e4 + completion.entries.edges[0]

    with jax.numpy_dtype_promotion("strict"):
        wide = jc.monte_carlo(KEY, DIAMOND, 10**6, statistic=shifted, dtype="float32")
        with jax.enable_x64(False):
            narrow = jc.monte_carlo(KEY, DIAMOND, 10**6, statistic=shifted)
    assert narrow.failures.tolist() == wide.failures.tolist()
    assert_allclose(narrow.mean, wide.mean, rtol=3e-7)
    assert_allclose(narrow.stderr, wide.stderr, rtol=1e-4)


def test_no_success_and_no_failure():
    def scaled(size):
        return lambda key: jnp.eye(4) + size * (1 - jnp.eye(4))

    with pytest.warns(UserWarning, match="0 of 1,000 draws are feasible"):
        never = jc.monte_carlo(KEY, DIAMOND, 1000, scaled(2), lambda c: c.logdet, chunk_size=64)
    assert_allclose(never.interval, [0, 1 - 0.025**0.001])
    assert np.isnan([never.mean, never.stderr]).all()
    assert never.failures.tolist() == [0, 1000, 0, 0]
    always = jc.monte_carlo(KEY, jc.DAG([], nodes="a"), 1000)
    assert_allclose(always.interval, [0.025**0.001, 1])


def test_invalid_draws_and_statistics_are_reported():
    def sometimes_nan(key):
        return jc.Entries(
            jnp.ones(4), jnp.sqrt(jax.random.uniform(key, minval=-0.1, maxval=0.1)).repeat(4)
        )

    with pytest.warns(UserWarning) as caught:
        result = jc.monte_carlo(
            KEY, DIAMOND, 1000, sometimes_nan, lambda c: c.logdet / 0, chunk_size=64
        )
    assert 400 < result.invalid == result.failures.sum() < 600
    assert "not finite, or triangles" in str(caught[0].message)
    assert "statistic is not finite" in str(caught[1].message)


def test_code_is_compiled_once_but_follows_a_changed_variable():
    size = np.full(4, 0.1)

    def fixed(key):
        return jc.Entries(jnp.ones(4), jnp.asarray(size))

    assert jc.monte_carlo(KEY, DIAMOND, 10, fixed, chunk_size=8).feasible == 10
    misses = rounds._compile.cache_info().misses
    assert jc.monte_carlo(jax.random.key(1), DIAMOND, 999, fixed, chunk_size=8).feasible == 999
    assert rounds._compile.cache_info().misses == misses
    size = np.full(4, 2.0)
    assert jc.monte_carlo(KEY, DIAMOND, 10, fixed, chunk_size=8).feasible == 0


@pytest.mark.slow
def test_lapack_gets_few_matrices_at_a_time_as_large_batches_side_by_side_can_hang():
    def statistic(completion):
        matrix = completion.matrix()
        stack = jnp.stack([matrix, 2 * matrix])
        return matrix, jnp.linalg.inv(matrix), jnp.linalg.eigvalsh(stack), jnp.linalg.qr(matrix)[1]

    experiment = Experiment(DIAMOND, "covariance", None, None, statistic)
    block = rounds._compile(experiment, device_mesh(tuple(jax.devices()[:1])), 64, 0)
    text = block.lower(np.zeros((1, 6), np.uint32), None).as_text()
    ranks = re.findall(r"@lapack_.*: \(tensor<([\dx]+)f64", text)
    assert len(ranks) >= 4 and set(ranks) == {"32x4x4x"}
    result = jc.monte_carlo(KEY, DIAMOND, 50, statistic=statistic, chunk_size=64, keep=9)
    matrices, inverses, values, upper = result.kept
    assert np.diag(result.stderr[0]).max() < 1e-15
    assert_close(matrices @ inverses, np.tile(np.eye(4), (9, 1, 1)))
    assert_close(values[:, 1], 2 * np.linalg.eigvalsh(matrices))
    assert_close(upper.mT @ upper, matrices @ matrices)


def test_a_mesh_in_use_changes_nothing():
    expected = jc.monte_carlo(KEY, DIAMOND, 1000).feasible
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("x",))):
        assert jc.monte_carlo(jax.random.key(0), DIAMOND, 1000).feasible == expected


def test_progress_shows_the_time_left(capsys):
    jc.monte_carlo(KEY, DIAMOND, 2e6)
    assert capsys.readouterr() == ("", "")
    jc.monte_carlo(KEY, DIAMOND, 2e6, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "2.00M/2.00M" in err
    assert "<00:00" in err


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        *(({"n": n}, ValueError, "n must be a whole") for n in (0, -3, 1.5, 2**63)),
        ({"draw": lambda key: jnp.zeros(4)}, ValueError, r"draw\(key\) must be .* \(..., 4, 4\)"),
        ({"draw": lambda key: jnp.zeros((2, 4, 4))}, ValueError, "one matrix, with no batch"),
        ({"draw": lambda key: jc.Entries(jnp.ones(4), jnp.ones(3))}, ValueError, "per edge"),
        ({"draw": lambda key: jc.Entries(jnp.ones(4), jnp.ones((1, 4)))}, ValueError, "no batch"),
        ({"draw": lambda key: None}, TypeError, r"draw\(key\) must be"),
        ({"draw": jnp.eye(4)}, TypeError, "draw must be a function"),
        ({"statistic": lambda c: {"a": "b"}}, TypeError, r"\['a'\] must be real numbers"),
        ({"statistic": lambda c: 1j * c.logdet}, TypeError, "must be real numbers"),
        ({"space": "both"}, ValueError, "space must be"),
        ({"chunk_size": 0}, ValueError, "chunk_size must be"),
        ({"mesh": 2}, TypeError, "mesh must be"),
        ({"checkpoint": 3}, TypeError, "checkpoint must be a path"),
    ],
)
def test_bad_input_raises_before_any_work(arguments, error, message, tmp_path):
    with pytest.raises(error, match=message):
        jc.monte_carlo(KEY, DIAMOND, **{"n": 10**15, "checkpoint": tmp_path / "run", **arguments})
    assert not list(tmp_path.iterdir())


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: jc.monte_carlo(KEY, DIAMOND, 5).feasible)()


def test_error_bars_scale_with_the_statistic_in_float32():
    dag, scales = jc.DAG([(0, 2), (1, 2)]), np.float32([1e-25, 1, 1e25])
    with jax.enable_x64(False):
        result = jc.monte_carlo(jax.random.key(0), dag, 10**5, None, lambda c: scales * c.pivots[2])
    # The pivot is uniform on (0, 1) over the disc.
    np.testing.assert_allclose(result.stderr / scales, (12 * result.feasible) ** -0.5, rtol=0.01)
