"""Laws as the `draw` of `monte_carlo`, and a caller's own calls of `jax.random`."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomplete as jc
from jaxcomplete.runtime import forced
from tests.support import accelerator, complete, later, random_dag, unit

KEY, COLLIDER = jax.random.key(3), jc.DAG([("a", "c"), ("b", "c")])
ONE_DEVICE = jax.make_mesh((1,), ("x",), devices=jax.devices()[:1])


def edges_of(completion):
    return completion.entries.edges


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (jc.Normal(0.6, 0.1), 0.927909),
        (jc.Uniform(0.5, 0.8), 0.798856),
        (jc.FisherZ(0.6, 47**-0.5), 0.968489),
    ],
)
def test_counts_agree_with_quadrature(law, exact):
    found = jc.monte_carlo(KEY, COLLIDER, 2e6, law, mesh=ONE_DEVICE)
    assert abs(found.probability - exact) < 4 * math.sqrt(exact * (1 - exact) / 2e6)


def normals(key, like):
    """As the manual describes them."""
    bits = jax.random.bits(key, (len(like) + 1,), f"u{like.itemsize}")
    if like.dtype == np.float64:
        u, v = (bits[::2] >> 24) / 2**40, bits[::2] % 2**24 / 2**24
    else:
        u, v = ((bits[first::2] >> 9).astype(float) / 2**23 for first in (0, 1))
    pairs = jnp.sqrt(-2 * jnp.log(1 - u[: len(v)])) * jnp.exp(2j * np.pi * v)
    return jnp.stack([pairs.real, pairs.imag], 1).ravel()[: len(like)].astype(like.dtype)


BY_HAND = {
    jc.Normal: lambda key, a, b: a + b * normals(key, a),
    jc.Uniform: lambda key, a, b: jax.random.uniform(key, a.shape, a.dtype, a, b),
    jc.FisherZ: lambda key, a, b: jnp.tanh(jnp.arctanh(a) + b * normals(key, a)),
}


@pytest.mark.parametrize(
    ("kind", "space", "dtype"),
    [
        pytest.param(jc.Normal, "covariance", np.float64, marks=pytest.mark.slow),
        later(jc.Uniform, "precision", np.float32),
        later(jc.FisherZ, "precision", np.float64),
        later(jc.Normal, "covariance", np.float32),
    ],
)
def test_a_law_has_the_documented_stream_with_a_statistic_or_without(kind, space, dtype):
    rng, n = np.random.default_rng(0), 3001
    dag = random_dag(rng, 7, 0.5)
    a, b = (rng.uniform(*ends, len(dag.edges)).astype(dtype) for ends in [(-0.8, 0.1), (0.2, 0.5)])
    b = 2 * b if kind is jc.Uniform else b
    edges = jax.vmap(lambda key: BY_HAND[kind](key, a, b))(jax.random.split(KEY, n))
    failed = np.asarray(complete(dag, unit(dag, edges), space).failed_node)
    assert 0.05 < np.mean(failed < 0) < 0.99
    counted = jc.monte_carlo(KEY, dag, n, kind(a, b), space=space)
    with_statistic = jc.monte_carlo(KEY, dag, n, kind(a, b), edges_of, space, keep=50)
    for result in counted, with_statistic:
        assert result.failures.tolist() == np.bincount(failed + 1, minlength=8)[1:].tolist()
    assert with_statistic.kept.dtype == dtype
    assert_allclose(with_statistic.kept, edges[failed < 0][:50], atol=20 * np.finfo(dtype).eps)


def test_a_sweep_shares_its_noise_and_resumes_only_as_the_same_law(tmp_path):
    def run(law, n, **options):
        return jc.monte_carlo(KEY, COLLIDER, n, law, mesh=ONE_DEVICE, **options)

    scales, path = np.array([[0.0], [0.1], [0.3]]), tmp_path / "run.json"
    run(jc.Normal(0.6, scales), 1000, checkpoint=path)
    assert json.loads(path.read_text())["version"] == 3
    sweep = run(jc.Normal(0.6, scales), 5000, checkpoint=path)
    alone = [run(jc.Normal(0.6, scale), 5000).feasible for scale in (0.1, 0.3)]
    assert sweep.feasible.tolist() == [5000, *alone]
    for other, message in (
        (jc.FisherZ(0.6, scales), "Normal, not FisherZ"),
        (jc.Normal(0.5, scales), "fields differ"),
        (None, "Normal, not none"),
    ):
        with pytest.raises(ValueError, match=f"another law .*{message}"):
            run(other, 9000, checkpoint=path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draw": jc.Normal(0, -1.0)}, "scale of at least 0"),
        ({"draw": jc.Normal(0, np.ones((2, 2, 1)))}, "one batch axis"),
        ({"draw": jc.Normal(0, np.ones(3))}, r"shape \(K, 1\)"),
        ({"draw": jc.Normal(jc.Entries(np.ones(2), np.ones(2)), 1)}, "edges alone"),
        ({"draw": jc.Normal(jc.to_frame(np.eye(3), COLLIDER), 1)}, "edges alone"),
        ({"draw": jc.Normal(jc.LabelledMatrix(COLLIDER.nodes, np.eye(3)), 1)}, "edges alone"),
        ({"draw": jc.Normal(0, 1), "params": [1, 2]}, "a law takes no params"),
    ],
)
def test_a_bad_law_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.monte_carlo(KEY, COLLIDER, 10**15, **arguments)


@pytest.mark.slow
def test_the_result_has_the_same_bits_on_any_number_of_threads_and_devices():
    def run(**options):
        law = jc.Normal(0.6, 0.1)
        found = jc.monte_carlo(
            KEY, COLLIDER, 30_001, law, edges_of, chunk_size=64, keep=5000, **options
        )
        return found.feasible, found.mean.tolist(), found.stderr.tolist(), found.kept.tolist()

    expected = run()
    for cores in 1, 5:
        with forced(threads=cores):
            assert run(mesh=ONE_DEVICE) == expected


@pytest.mark.full
def test_an_accelerator_draws_the_same_numbers():
    def counts():
        return [
            jc.monte_carlo(KEY, COLLIDER, 9999, law).feasible
            for law in (None, jc.FisherZ(0.6, 0.2))
        ]

    expected = counts()
    with forced(backend=accelerator()):
        assert counts() == expected
