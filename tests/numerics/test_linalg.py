"""No call can block XLA's threads, and none loses a NaN."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcomplete as jc
from experiments.networks import band
from jaxcomplete.numerics import linalg, solve_by_gmres
from jaxcomplete.runtime import on_host
from tests.patterns.cases import CYCLE
from tests.support import assert_close, later, unit

WIDE, TRIANGLE = jc.DAG([(n, 30) for n in range(30)]), band(3, 3)
LONG_CYCLE = jc.Graph([(n, (n + 1) % 14) for n in range(14)])
JOBS = {
    "smooth margin": (WIDE, lambda gamma: jc.covariance_margin(WIDE, gamma, 0.1)),
    "family margins": (WIDE, lambda gamma: jc.family_margins(WIDE, gamma)),
    "maxdet": (LONG_CYCLE, lambda gamma: jc.complete_maxdet(LONG_CYCLE, gamma).matrix()),
    "bounds": (CYCLE, lambda gamma: jc.bounds(CYCLE, gamma)[0]),
    "nearest": (TRIANGLE, lambda gamma: jc.nearest(TRIANGLE, gamma).value),
}


@pytest.mark.slow
@pytest.mark.parametrize("job", [*list(JOBS)[:2], *map(later, list(JOBS)[2:])])
def test_no_lapack_call_on_a_cpu_has_a_batch(job):
    graph, function = JOBS[job]
    slope = jax.vmap(jax.value_and_grad(lambda edges: function(unit(graph, edges)).sum()))
    traced = jax.jit(slope).trace(jnp.zeros((5, 2, len(graph.edges))))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<(.*?)>", text)
    assert operands and {shape.count("x") for shape in operands} == {2}


@pytest.mark.full
def test_library_calls_broadcast_and_have_derivatives():
    rng = np.random.default_rng(0)
    roots, sides = rng.normal(size=(3, 1, 4, 6)), rng.normal(size=(1, 2, 4, 5))

    @jax.jit
    def whitened(roots, sides):
        return linalg.solve_lower(linalg.cholesky(roots @ roots.mT), sides)

    expected = np.linalg.solve(np.linalg.cholesky(roots @ roots.mT), sides)
    assert_close(whitened(roots, sides), expected)
    check_grads(whitened, (roots, sides), 2, eps=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve", [later(solve_by_gmres), lambda *system: linalg.conjugate_gradients(*system, 1e-9, 5)]
)
def test_an_iterative_solve_of_a_nan_is_nan(solve):
    """XLA's `min` and `max` drop NaN from large arrays, so nothing may rely on them."""
    sides = np.ones((30001, 12))
    sides[::7, 3] = np.nan
    found = np.asarray(jax.jit(jax.vmap(lambda side: solve(lambda x: 2 * x, side)))(sides))
    assert np.isnan(found[::7]).all() and np.allclose(found[1::7], 0.5)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("n", [32, 400, 401])
def test_the_host_solves_a_triangle_of_any_size(n, transposed):
    rng = np.random.default_rng(n)
    lower, x = np.tril(rng.normal(size=(1, n, n))) / n + np.eye(n), rng.normal(size=(1, n, 1))
    with on_host():
        b = (lower.mT if transposed else lower) @ x
        assert_close(linalg.solve_lower(lower, b, transposed=transposed), x)
