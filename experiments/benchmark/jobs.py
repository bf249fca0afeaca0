"""The inputs and the public calls that the benchmark times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomplete as jc

Job = Callable[[Any], Any]
COMPLETE = {"covariance": jc.complete_covariance, "precision": jc.complete_precision}


def correlations(dag: jc.DAG, count: int, size: float = 0.3, dtype: Any = np.float64) -> jax.Array:
    """`(count, E)` on the default device, uniform on (−size, size)."""
    values = np.random.default_rng(0).uniform(-size, size, (count, len(dag.edges)))
    return jnp.asarray(values.astype(dtype))


def batch_for(values_each: int, quick: bool) -> int:
    """A power of two that makes about 64 MB of input and output, or 8 MB for a quick run."""
    return max(128, 1 << ((1 << (20 if quick else 23)) // values_each).bit_length() - 1)


def unit(dag: jc.DAG, edges: Any) -> jc.Entries:
    return jc.Entries(jnp.ones(len(dag.nodes), edges.dtype), edges)


def pivots(dag: jc.DAG, space: str = "covariance") -> Job:
    return lambda edges: COMPLETE[space](dag, unit(dag, edges)).pivots


def least_pivot(dag: jc.DAG) -> Job:
    return lambda edges: pivots(dag)(edges).min(-1)


def margin(dag: jc.DAG, smooth: float = 0.0) -> Job:
    return lambda edges: jc.covariance_margin(dag, unit(dag, edges), smooth)


def matrix(dag: jc.DAG) -> Job:
    return lambda edges: jc.complete_covariance(dag, unit(dag, edges)).matrix()


def with_gradient(job: Job) -> Job:
    """The value for each matrix, and the gradient of their sum."""

    def total(edges: Any) -> tuple[Any, Any]:
        values = job(edges)
        return values.sum(), values

    return jax.grad(total, has_aux=True)


def check_agreement(what: str, ours: Any, theirs: Any, tolerance: float = 1e-9) -> None:
    """Stop unless both give the same answers. A Cholesky factor gives none past a failure."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    answered = np.isfinite(theirs)
    if answered.mean() < 0.5 or not np.allclose(
        ours[answered], theirs[answered], rtol=tolerance, atol=tolerance
    ):
        raise SystemExit(f"the answers disagree: {what}")
