"""`params` and `keep`."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomplete as jc
from jaxcomplete.montecarlo.runner import as_params
from tests.montecarlo.runs import EDGES, statistic

KEY, DAG = jax.random.key(0), jc.DAG(EDGES)
PARAMS = {"noise": [0.1, 0.5, 0.9], "centre": np.array([[0.1] * 4, [0.0] * 4, [0.3] * 4])}


def draw(key, param):
    return jc.Entries(jnp.ones(4), param["centre"] + param["noise"] * jax.random.normal(key, (4,)))


def sweep(n, **options):
    options = {"params": PARAMS, "keep": 3000, "chunk_size": 64, **options}
    return jc.monte_carlo(KEY, DAG, n, draw, statistic, **options)


@pytest.mark.slow
def test_each_slice_is_the_run_made_alone_and_keeps_its_first_feasible_draws():
    result, keys = sweep(9000), jax.random.split(KEY, 9000)
    assert result.n == 9000 and len(result.kept[2]["logdet"]) == result.feasible[2] < 3000
    for k in (0, 2):
        one = {name: values[k] for name, values in PARAMS.items()}
        alone = jc.monte_carlo(KEY, DAG, 9000, lambda key, one=one: draw(key, one), statistic)
        assert alone.kept is None
        for name in ("feasible", "probability", "failures", "invalid", "mean", "stderr"):
            ours = [leaf[k] for leaf in jax.tree.leaves(getattr(result, name))]
            for a, b in zip(ours, jax.tree.leaves(getattr(alone, name)), strict=True):
                assert_allclose(a, b, rtol=1e-10, atol=1e-15)
        assert (result.interval[0][k], result.interval[1][k]) == alone.interval
        direct = jc.complete_covariance(DAG, jax.vmap(draw, (0, None))(keys, one))
        expected = jax.tree.map(
            lambda x, d=direct: x[d.feasible][:3000], jax.vmap(statistic)(direct)
        )
        assert_allclose(result.kept[k]["logdet"], expected["logdet"], rtol=1e-10)
        assert_array_equal(result.kept[k]["small"], expected["small"], strict=True)


@pytest.mark.slow
def test_devices_and_a_resume_change_nothing(tmp_path):
    path, one = tmp_path / "run.json", jax.make_mesh((1,), ("x",), devices=jax.devices()[:1])
    sweep(2048, checkpoint=path)
    assert json.loads(path.read_text())["version"] == 2
    expected = jax.tree.leaves(vars(sweep(9000)))
    for result in (
        sweep(9000, checkpoint=path),
        sweep(9000, checkpoint=path),
        sweep(9000, mesh=one),
    ):
        for a, b in zip(jax.tree.leaves(vars(result)), expected, strict=True):
            assert_array_equal(a, b)
    with pytest.raises(ValueError, match="another keep"):
        sweep(9000, checkpoint=path, keep=5)
    with pytest.raises(ValueError, match="other params"):
        sweep(9000, checkpoint=path, params={**PARAMS, "noise": [0.2, 0.5, 0.9]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"params": {**PARAMS, "noise": [0.1, 0.2]}},
            r"share a first axis.*\(2,\) for params\['noise",
        ),
        ({"params": 0.1}, "share a first axis"),
        ({"params": []}, "share a first axis"),
        ({"keep": -1}, "keep must be a whole number"),
        ({"keep": 10**12}, "the limit is 4 GiB"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(10, **options)


def test_a_list_of_rows_is_one_array():
    rows = [[0.1, 0.2], [0.9, 0.9], [0.3, 0.3]]
    assert as_params(rows).tolist() == rows
    assert [each.tolist() for each in as_params(tuple(rows))] == rows
