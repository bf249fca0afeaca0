"""`sharded` on four devices. The suite has one, so this file runs itself in a second process."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcomplete as jc
from tests.support import ROOT

DAG = jc.DAG([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
several_devices = pytest.mark.skipif(
    "JAX_NUM_CPU_DEVICES" not in os.environ, reason="runs inside test_on_four_devices"
)


def edges(*batch):
    return jnp.asarray(np.random.default_rng(0).uniform(-0.9, 0.9, (*batch, 4)))


def pivots(r):
    return jc.complete_covariance(DAG, jc.Entries(jnp.ones(4), r)).pivots


def assert_same(got, expected):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(b)
        np.testing.assert_allclose(np.asarray(a), np.asarray(b), rtol=1e-11)


@pytest.mark.skipif("JAX_NUM_CPU_DEVICES" in os.environ, reason="already on several devices")
def test_on_four_devices():
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@several_devices
class TestSeveralDevices:
    def test_each_device_gets_a_share(self):
        result = jc.sharded(pivots)(edges(8))
        assert_same(result, pivots(edges(8)))
        assert [shard.data.shape for shard in result.addressable_shards] == [(2, 4)] * 4

    # With 4 and 16, the batch or one device's share is as long as the unbatched diagonal.
    @pytest.mark.parametrize("batch", [(), (0,), (3,), (4,), (16,), (5, 2)])
    def test_any_batch_gives_a_completion(self, batch):
        gamma = jc.Entries(jnp.ones(4), edges(*batch))
        result = jc.sharded(jc.complete_covariance)(DAG, gamma)
        assert_same(result, jc.complete_covariance(DAG, gamma))
        if batch == (3,):
            assert result.explain(2) == jc.complete_covariance(DAG, gamma).explain(2)

    def test_batch_shapes_broadcast(self):
        def logdet(gamma):
            return jc.complete_precision(DAG, gamma).logdet

        for diagonal in (edges(4), edges(1, 4)):
            gamma = jc.Entries(diagonal + 3, edges(4, 4))
            assert_same(jc.sharded(logdet)(gamma), logdet(gamma))

    def test_other_arguments_pass_through_and_new_values_do_not_retrace(self):
        traces = []

        def scaled(r, factor, *, power, how):
            traces.append(how)
            return {how: factor * r**power}

        for factor in (2.0, 3.0):
            result = jc.sharded(scaled)(np.asarray(edges(6)), factor, power=2, how="squared")
            assert_same(result, {"squared": factor * edges(6) ** 2})
        assert traces == ["squared"]

    def test_keys_are_split(self):
        keys, draw = jax.random.split(jax.random.key(0), 7), jax.vmap(jax.random.normal)
        assert_same(jc.sharded(draw)(keys), draw(keys))

    @pytest.mark.parametrize("batch", [7, 8])
    def test_gradients_around_and_inside(self, batch):
        def loss(function, gamma):
            return (function(gamma) ** 2).sum()

        def of_entries(gamma):
            return jc.complete_covariance(DAG, gamma).pivots

        gamma = jc.Entries(jnp.ones(4), edges(batch))
        expected = jax.grad(loss, 1)(of_entries, gamma)
        around = jax.jit(jax.grad(loss, 1), static_argnums=0)
        assert_same(around(jc.sharded(of_entries), gamma), expected)
        inside = jc.sharded(jax.grad(lambda r: loss(pivots, r)))
        assert_same(inside(gamma.edges), expected.edges)

    def test_vmap_jvp_and_nesting(self):
        r = edges(2, 8)
        assert_same(jax.vmap(jc.sharded(pivots))(r), pivots(r))
        assert_same(jc.sharded(jc.sharded(pivots))(r[0]), pivots(r[0]))
        at, along = (r[0],), (r[1],)
        assert_same(jax.jvp(jc.sharded(pivots), at, along), jax.jvp(pivots, at, along))

    @pytest.mark.parametrize("batch", [7, 8])
    @pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
    def test_meshes(self, kind, batch):
        mesh = jax.make_mesh((2, 2), ("x", "y"), (kind, kind))
        r, expected = edges(batch), pivots(edges(batch))
        assert_same(jc.sharded(pivots, mesh)(r)[1], expected[1])
        placed = jax.device_put(r, NamedSharding(mesh, PartitionSpec(None, "x")))
        assert_same(jc.sharded(pivots)(placed), expected)
        assert_same(jax.jit(jc.sharded(pivots))(placed), expected)
        with jax.set_mesh(mesh):
            assert_same(jc.sharded(pivots)(r), expected)
            assert_same(jax.jit(jc.sharded(pivots, mesh))(placed), expected)

    def test_some_of_the_devices_and_input_committed_to_another(self):
        mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])
        result = jc.sharded(pivots, mesh)(jax.device_put(edges(8), jax.devices()[3]))
        assert result.sharding.device_set == set(jax.devices()[:2])
        assert_same(result, pivots(edges(8)))

    def test_a_constant_result_needs_no_batch_axis(self):
        result = jc.sharded(lambda r: jc.Entries(jnp.ones(4), 2 * r))(edges(16))
        assert_same(result, jc.Entries(jnp.ones(4), 2 * edges(16)))

    def test_a_reduction_over_the_batch_is_refused(self):
        with pytest.raises(ValueError, match=r"result\['total'\] has shape \(\)"):
            jc.sharded(lambda r: {"each": r, "total": r.sum()})(edges(8))


def test_bad_input():
    with pytest.raises(ValueError, match=r"lengths \[4, 6\]; close over"):
        jc.sharded(jnp.multiply)(jnp.ones(4), edges(6))
    with pytest.raises(TypeError, match="mesh must be"):
        jc.sharded(pivots, jax.devices())
    with pytest.raises(TypeError, match="expected a function"):
        jc.sharded(DAG)
