"""Bands and a complete DAG, where other libraries do the same job."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark import jobs, peers
from experiments.benchmark.timing import Row, seconds
from experiments.networks import band


def run(quick: bool) -> list[Row]:
    bands = [row for p in ([10] if quick else [10, 100]) for row in _band(p, quick)]
    return [*bands, _complete(20 if quick else 100, quick)]


def _band(p: int, quick: bool) -> Iterator[Row]:
    dag = band(p, 5)
    edges = jobs.correlations(dag, jobs.batch_for(6 * p, quick), 0.2)
    few = np.array(edges[:200])
    ours, theirs = jax.jit(jobs.pivots(dag)), peers.chompack_completion(dag, few)
    logdets = np.log(np.array(ours(edges)[: len(few)])).sum(1)
    jobs.check_agreement("chompack", logdets, [-2 * np.log(x.diag()).sum() for x in theirs()])
    own, other = seconds(partial(ours, edges), theirs)
    own, other = own / len(edges), other / len(few)
    job, detail = f"a band of width 5 on {p} nodes", f"{1e9 * own:,.0f} ns per matrix"
    yield Row(f"{job}, speed-up over chompack", other / own, "times", 30, None, detail)
    if p == 10:
        solve = partial(peers.cvxpy_logdet(dag), few[0])
        jobs.check_agreement("cvxpy", logdets[0], solve(), 1e-5)
        yield Row(f"{job}, speed-up over cvxpy", seconds(solve)[0] / own, "times")


def _complete(p: int, quick: bool) -> Row:
    dag = band(p, p)
    edges = jobs.correlations(dag, jobs.batch_for(p * p // 2, quick), 0.5 / p**0.5)
    full = np.tile(np.eye(p), (len(edges), 1, 1))
    tails, heads = dag.edge_index.T
    full[:, tails, heads] = full[:, heads, tails] = edges
    ours = partial(jax.jit(jobs.pivots(dag)), edges)
    dense = jax.jit(lambda x: jnp.diagonal(jnp.linalg.cholesky(x), axis1=1, axis2=2) ** 2)
    jobs.check_agreement("Cholesky", ours(), dense(full))
    own, *others = seconds(
        ours, partial(dense, jnp.asarray(full)), partial(np.linalg.cholesky, full)
    )
    detail = f"{1e6 * own / len(edges):.0f} µs per matrix; the faster of JAX's and NumPy's"
    job = f"a complete DAG on {p} nodes, time over a batched Cholesky"
    return Row(job, own / min(others), "times", None, 3, detail)
