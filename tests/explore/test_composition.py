"""The searches inside `shard_map`, and with pandas on either side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxcomplete as jc
from tests.support import assert_close, unit

COLLIDER = jc.DAG([("a", "c"), ("b", "c")])
CHAIN = jc.DAG([("a", "b"), ("b", "c")])


def over_two_devices(function):
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Auto,), devices=jax.devices("cpu")[:2])
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("batch"), out_specs=P("batch")))


def test_rays_inside_shard_map():
    ranges = over_two_devices(lambda r: jc.edge_range(COLLIDER, unit(COLLIDER, r))[1])
    assert_close(ranges(jnp.array([[0, 0.6], [0.8, 0]])), [[0.8, 1], [1, 0.6]])


def largest_sum(r):
    return jc.minimize(lambda x: -x.sum(), lambda x: unit(COLLIDER, x), r, COLLIDER).params


@pytest.mark.full
@pytest.mark.parametrize(
    "search",
    [
        lambda r: jc.nearest(CHAIN, unit(CHAIN, r)).entries.edges,
        lambda r: jc.maximize_margin(COLLIDER, unit(COLLIDER, r), [True, False]).entries.edges,
        jax.vmap(largest_sum),
    ],
    ids=["nearest", "maximize_margin", "minimize"],
)
def test_optimisers_trace_inside_shard_map(search):
    assert jax.eval_shape(over_two_devices(search), jnp.ones((4, 2))).shape == (4, 2)


def test_a_mask_is_aligned_by_edge_and_a_solution_becomes_a_frame():
    pandas = pytest.importorskip("pandas")
    fixed = pandas.Series({("b", "c"): True, ("a", "b"): False})
    frame = jc.to_frame(jc.nearest(CHAIN, unit(CHAIN, [1.5, 0.5]), fixed))
    assert_close(frame.loc["b"].to_numpy(), [1, 1, 0.5], 1e-6)
    assert np.isnan(frame.loc["a", "c"])
    with pytest.raises(TypeError, match="Boolean mask"):
        jc.nearest(CHAIN, unit(CHAIN, [1.5, 0.5]), fixed=[("a", "b")])
