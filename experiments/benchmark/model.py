"""The Gaussian model from the families, against a dense Cholesky factor."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

import jaxcomplete as jc
from experiments.benchmark import jobs
from experiments.benchmark.memory import peak_gigabytes
from experiments.benchmark.timing import Row, once, seconds
from experiments.networks import band, network

OBSERVATIONS = 100


def run(quick: bool) -> list[Row]:
    label, dag = network("SACHS" if quick else "MUNIN")
    edges = jobs.correlations(dag, 1, 0.1)[0]
    data = _completion(dag, edges).draw(jax.random.key(0), OBSERVATIONS)
    calls = [
        partial(jax.jit(jax.value_and_grad(partial(density, dag))), edges, data)
        for density in (_from_families, _from_dense_factor)
    ]
    for ours, theirs in zip(*(call() for call in calls), strict=True):
        jobs.check_agreement("the log density", ours, theirs, 1e-8)
    sparse, dense = seconds(*calls)
    job = f"log density and gradient on {label}, speed-up over a dense Cholesky"
    detail = f"{OBSERVATIONS} observations; {sparse * 1e3:.3g} ms against {dense * 1e3:.3g} ms"
    rows = [Row(job, dense / sparse, "times", at_least=20, detail=detail)]
    if not quick and sys.platform != "win32":
        job = "a band of 10,000 nodes and width 5: peak memory of the process"
        detail = f"from coefficients to entries, {OBSERVATIONS} draws and their density"
        rows.append(Row(job, peak_gigabytes(_on_a_band, 10_000), "GB", at_most=1, detail=detail))
        peak = peak_gigabytes(_gradient_on_a_band, 10_000)
        first = once(partial(_gradient_on_a_band, 10_000))
        rows.append(Row("the same for the density's gradient in the edges", peak, "GB", at_most=1))
        rows.append(Row("that gradient's first call", first, "s", at_most=15))
    return rows


def _completion(dag: jc.DAG, edges: Array) -> jc.Completion:
    return jc.complete_covariance(dag, jobs.unit(dag, edges))


def _from_families(dag: jc.DAG, edges: Array, data: Array) -> Array:
    return _completion(dag, edges).log_prob(data).sum()


def _from_dense_factor(dag: jc.DAG, edges: Array, data: Array) -> Array:
    factor = jnp.linalg.cholesky(_completion(dag, edges).matrix())
    squares = (solve_triangular(factor, data.T, lower=True) ** 2).sum()
    logdet = 2 * jnp.log(factor.diagonal()).sum()
    return -(squares + len(data) * logdet + data.size * jnp.log(2 * jnp.pi)) / 2


def _on_a_band(p: int) -> Array:
    dag = band(p, 5)
    model = _completion(
        dag, jc.from_coefficients(dag, jobs.correlations(dag, 1, 0.1)[0]).entries.edges
    )
    return model.log_prob(model.draw(jax.random.key(0), OBSERVATIONS))


def _gradient_on_a_band(p: int) -> Array:
    dag = band(p, 5)
    slope = jax.jit(jax.grad(partial(_from_families, dag)))
    return slope(jobs.correlations(dag, 1, 0.1)[0], jnp.ones((OBSERVATIONS, p)))
