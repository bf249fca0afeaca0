import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomplete as jc
from experiments import four_cycle_regions
from jaxcomplete.engine.plan import plan_of
from jaxcomplete.explore.barrier.log_barrier import barrier_of
from tests.explore.graphs import TANGLED, TRIANGLE, literal
from tests.support import both_spaces, unit


@both_spaces
def test_the_barrier_for_wide_graphs_is_finite_just_above_the_floor(space, force):
    force(barrier_terms=0)
    dense = barrier_of(plan_of(TANGLED), space)
    assert dense.supports is None
    edges = np.random.default_rng(0).uniform(-0.6, 0.6, (60, len(TANGLED.edges)))
    values = jax.jit(jax.vmap(lambda each: dense.value(jnp.ones(7), each, jnp.full(7, 0.1))))(edges)
    above = [literal(TANGLED, space, each).spectrum.min() > 0.1 for each in edges]
    assert 0 < sum(above) < 60 and np.isfinite(values).tolist() == above


@pytest.mark.full
def test_the_searches_lower_for_accelerators_under_strict_promotion():
    def everything(edges):
        gamma = unit(TRIANGLE, edges)
        return jc.nearest(TRIANGLE, gamma).value, jc.edge_range(TRIANGLE, gamma)

    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        lower = jax.export.export(jax.jit(everything), platforms=("cuda", "tpu"))
        text = lower(jax.ShapeDtypeStruct((300, 3), jnp.float32)).mlir_module()
    assert not re.search("callback|lapack", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


def test_the_experiment_climbs_from_the_papers_example_into_a_region():
    dag = jc.DAG([(2, 1), (4, 2), (4, 3), (3, 1)], range(1, 5))
    path = four_cycle_regions.ascent(dag)
    f2 = four_cycle_regions.regions(*path.T)[:, 1]
    assert round(f2[0], 4) == -0.0809 and (f2[:-1] <= 0).all() and f2[-1] > 0
    assert (path[:, [1, 3]] == 0.9).all()
