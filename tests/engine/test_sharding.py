"""`sharded` on the suite's two CPU devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcomplete as jc

DAG = jc.DAG([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])


def edges(*batch):
    return jnp.asarray(np.random.default_rng(0).uniform(-0.9, 0.9, (*batch, 4)))


def pivots(r):
    return jc.complete_covariance(DAG, jc.Entries(jnp.ones(4), r)).pivots


def assert_same(got, expected):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(b)
        np.testing.assert_allclose(np.asarray(a), np.asarray(b), rtol=1e-11)


def test_each_device_gets_a_share():
    result = jc.sharded(pivots)(edges(8))
    assert_same(result, pivots(edges(8)))
    assert [shard.data.shape for shard in result.addressable_shards] == [(4, 4)] * 2


# With 4 and 8, the batch or one device's share is as long as the unbatched diagonal.
@pytest.mark.parametrize("batch", [(), (0,), (3,), (4,), (8,), (5, 2)])
def test_any_batch_gives_a_completion(batch):
    gamma = jc.Entries(jnp.ones(4), edges(*batch))
    result = jc.sharded(jc.complete_covariance)(DAG, gamma)
    assert_same(result, jc.complete_covariance(DAG, gamma))
    if batch == (3,):
        assert result.explain(2) == jc.complete_covariance(DAG, gamma).explain(2)


def test_batch_shapes_broadcast():
    def logdet(gamma):
        return jc.complete_precision(DAG, gamma).logdet

    for diagonal in (edges(4), edges(1, 4)):
        gamma = jc.Entries(diagonal + 3, edges(4, 4))
        assert_same(jc.sharded(logdet)(gamma), logdet(gamma))


def test_other_arguments_pass_through_and_new_values_do_not_retrace():
    traces = []

    def scaled(r, factor, *, power, how):
        traces.append(how)
        return {how: factor * r**power}

    for factor in (2.0, 3.0):
        result = jc.sharded(scaled)(np.asarray(edges(6)), factor, power=2, how="squared")
        assert_same(result, {"squared": factor * edges(6) ** 2})
    assert traces == ["squared"]


def test_keys_are_split():
    keys, draw = jax.random.split(jax.random.key(0), 7), jax.vmap(jax.random.normal)
    assert_same(jc.sharded(draw)(keys), draw(keys))


@pytest.mark.slow
@pytest.mark.parametrize("batch", [7, 8])
def test_gradients_around_and_inside(batch):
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


def test_vmap_jvp_and_nesting():
    r = edges(2, 8)
    assert_same(jax.vmap(jc.sharded(pivots))(r), pivots(r))
    assert_same(jc.sharded(jc.sharded(pivots))(r[0]), pivots(r[0]))
    at, along = (r[0],), (r[1],)
    assert_same(jax.jvp(jc.sharded(pivots), at, along), jax.jvp(pivots, at, along))


@pytest.mark.parametrize("batch", [7, 8])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_meshes(kind, batch):
    mesh = jax.make_mesh((2, 1), ("x", "y"), (kind, kind))
    r, expected = edges(batch), pivots(edges(batch))
    assert_same(jc.sharded(pivots, mesh)(r)[1], expected[1])
    placed = jax.device_put(r, NamedSharding(mesh, PartitionSpec(None, "x")))
    assert_same(jc.sharded(pivots)(placed), expected)
    assert_same(jax.jit(jc.sharded(pivots))(placed), expected)
    with jax.set_mesh(mesh):
        assert_same(jc.sharded(pivots)(r), expected)
        assert_same(jax.jit(jc.sharded(pivots, mesh))(placed), expected)


def test_some_of_the_devices_and_input_committed_to_another():
    mesh = jax.make_mesh((1,), ("x",), devices=jax.devices()[:1])
    r, factor = jax.device_put((edges(8), jnp.ones(())), jax.devices()[1])
    result = jc.sharded(lambda r, factor: pivots(r * factor), mesh)(r, factor)
    assert result.sharding.device_set == {jax.devices()[0]}
    assert_same(result, pivots(edges(8)))


def test_a_constant_result_needs_no_batch_axis():
    result = jc.sharded(lambda r: jc.Entries(jnp.ones(4), 2 * r))(edges(8))
    assert_same(result, jc.Entries(jnp.ones(4), 2 * edges(8)))


def test_a_reduction_over_the_batch_is_refused():
    with pytest.raises(ValueError, match=r"result\['total'\] has shape \(\)"):
        jc.sharded(lambda r: {"each": r, "total": r.sum()})(edges(8))


def test_bad_input():
    with pytest.raises(ValueError, match=r"lengths \[4, 6\]; close over"):
        jc.sharded(jnp.multiply)(jnp.ones(4), edges(6))
    with pytest.raises(TypeError, match="mesh must be"):
        jc.sharded(pivots, jax.devices())
    with pytest.raises(TypeError, match="expected a function"):
        jc.sharded(DAG)
