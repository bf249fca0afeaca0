"""Everything numerical lowers for accelerators. That needs no device, and says nothing of speed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomplete as jc
from jaxcomplete.montecarlo import rounds
from jaxcomplete.montecarlo.experiment import Experiment
from tests.sampling.graphs import DIAMOND, band, complete
from tests.support import both_spaces, random_dag

#: Large enough to run as a loop over steps, where the diamond is straight-line code.
LARGE = random_dag(np.random.default_rng(0), 20, 0.3)
PLATFORMS = ("cuda", "tpu")


def lower(function, *arguments):
    """For both platforms at once, with no host callback and no product at reduced precision."""
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(function), platforms=PLATFORMS)(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == PLATFORMS
    assert not re.search("callback|lapack", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in product for product in products)
    return products


def with_gradient(function):
    def total(edges):
        leaves = jax.tree.leaves(function(edges))
        return sum(leaf.astype(edges.dtype).sum() for leaf in leaves)

    return jax.value_and_grad(total)


def batch(dag, size=3000):
    return jax.ShapeDtypeStruct((size, len(dag.edges)), jnp.float32)


def correlations(dag, edges):
    return jc.Entries(jnp.ones(len(dag.nodes)), edges)


@both_spaces
@pytest.mark.parametrize("dag", [DIAMOND, LARGE])
def test_completion_and_its_gradient(dag, space):
    def everything(edges):
        result = complete(dag, correlations(dag, edges), space)
        return result, result.matrix(), result.inverse()

    lower(with_gradient(everything), batch(dag))


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [0.0, 0.1])
@pytest.mark.parametrize("margin", ["covariance_margin", "precision_margin"])
def test_margins_and_their_gradients(margin, smooth):
    function = getattr(jc, margin)
    lower(with_gradient(lambda r: function(LARGE, correlations(LARGE, r), smooth)), batch(LARGE))


def test_family_margins_and_their_gradient():
    lower(with_gradient(lambda r: jc.family_margins(LARGE, correlations(LARGE, r))), batch(LARGE))


@both_spaces
def test_coordinates_and_their_gradients(space):
    lower(with_gradient(lambda free: jc.constrain(LARGE, free, space)), batch(LARGE))
    lower(
        with_gradient(lambda r: jc.unconstrain(LARGE, correlations(LARGE, r), space)), batch(LARGE)
    )


def test_a_wide_clique_multiplies_at_full_precision():
    dag = band(40, 40)
    assert lower(with_gradient(lambda free: jc.constrain(dag, free)), batch(dag, 8))


def test_a_batch_of_any_size():
    (size,) = jax.export.symbolic_shape("size")

    def logdet(free):
        return jc.complete_covariance(LARGE, jc.constrain(LARGE, free)[0]).logdet

    lower(logdet, batch(LARGE, size))


def test_sampling_volume_and_a_block_of_monte_carlo():
    lower(lambda key: jc.sample_weighted(key, DIAMOND, 100), jax.random.key(0))
    lower(lambda key: jc.volume(key, DIAMOND, 10**9), jax.random.key(0))
    with jax.enable_x64(False):
        experiment = Experiment(DIAMOND, "covariance", None, None, lambda result: result.logdet)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("batch",))
    lower(rounds._compile(experiment, mesh, 1024, 10), np.zeros((1, 6), np.uint32), None)


@pytest.mark.slow
@pytest.mark.parametrize("graph", [band(3, 3), DIAMOND, DIAMOND.skeleton(), band(4, 2).skeleton()])
def test_repair_and_bounds_for_a_batch_of_any_size(graph):
    def job(edges):
        gamma = correlations(graph, edges)
        return jc.nearest(graph, gamma).entries if graph.directed else jc.bounds(graph, gamma)

    edges = np.random.default_rng(1).uniform(-0.9, 0.9, (5, len(graph.edges)))
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"n, {len(graph.edges)}"), float)
    found = jax.export.export(jax.jit(job))(like).call(edges)
    for actual, expected in zip(found, jax.jit(job)(edges), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-6)
