"""One device in both dtypes, against a batched Cholesky. This is the topic for a GPU."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomplete as jc
from experiments.benchmark import jobs
from experiments.benchmark.timing import Row, geometric_mean, seconds
from experiments.networks import network

NETWORKS = ["SACHS", "ECOLI70", "MAGIC-NIAB", "ARTH150"]


def run(quick: bool) -> list[Row]:
    rows = []
    for dtype in ("float32", "float64"):
        graphs = dict(map(network, NETWORKS[:1] if quick else NETWORKS))
        times = {label: _seconds_each(dag, dtype, quick) for label, dag in graphs.items()}
        gain = geometric_mean(theirs / ours for ours, theirs in times.values())
        detail = ", ".join(f"{label} {1e9 * ours:,.1f} ns" for label, (ours, _) in times.items())
        job = f"pivots in {dtype}, speed-up over a batched Cholesky of the completed matrices"
        rows.append(Row(job, gain, "times", detail=detail))
    return rows


def _seconds_each(dag: jc.DAG, dtype: str, quick: bool) -> list[float]:
    """The rival is handed the completed matrices, and so has only half of the job to do."""
    count = 256 if quick else 2048 if jax.devices()[0].platform == "cpu" else 32_768
    edges = jobs.correlations(dag, count if quick else 16 * count, 0.2, dtype)
    order = np.array(dag.topological_order)
    matrices = jobs.matrix(dag)(edges[:count])[:, order[:, None], order[None]]

    @jax.jit
    def by_cholesky(matrices: Any) -> Any:
        factors = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
        return jnp.diagonal(factors, axis1=1, axis2=2) ** 2

    ours, theirs = partial(jax.jit(jobs.pivots(dag)), edges), partial(by_cholesky, matrices)
    jobs.check_agreement("a batched Cholesky", ours()[:count, order], theirs(), 1e-4)
    return list(np.divide(seconds(ours, theirs), [len(edges), count]))
