"""Completion over a DAG, in covariance space and in precision space."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.completion.inputs import (
    Entries,
    Space,
    all_finite,
    broadcast_entries,
    check_dag,
    check_gamma,
    read_pattern,
)
from jaxcomplete.completion.result import Completion
from jaxcomplete.completion.status import Status
from jaxcomplete.engine.failures import failed_node, holds
from jaxcomplete.engine.plan import plan_of
from jaxcomplete.engine.recursions import factorize
from jaxcomplete.graphs.dag import DAG


def complete_covariance(dag: DAG, gamma: Any) -> Completion:
    """Complete partial covariance matrices in the DAG's Gaussian model.

    `gamma` is an `Entries`, or an array `(..., p, p)` whose entries off the DAG are ignored.

    >>> chain = DAG([("a", "b"), ("b", "c")])
    >>> result = complete_covariance(chain, Entries(jnp.ones(3), jnp.array([0.8, 0.8])))
    >>> print(result.feasible, result.matrix()[0].round(2))
    True [1.   0.8  0.64]
    """
    return complete(dag, gamma, "covariance")


def complete_precision(dag: DAG, gamma: Any) -> Completion:
    """Complete partial precision matrices in the DAG's Gaussian model.

    >>> fork = DAG([("c", "a"), ("c", "b")])
    >>> result = complete_precision(fork, Entries(jnp.ones(3), jnp.array([0.8, 0.8])))
    >>> print(result.feasible, fork.nodes[result.failed_node], result.pivots.round(2))
    False c [-0.28  1.    1.  ]
    """
    return complete(dag, gamma, "precision")


def complete(dag: DAG, gamma: Any, space: Space) -> Completion:
    check_dag(dag)
    return _complete(dag, check_gamma(dag, gamma), space)


@partial(jax.jit, static_argnames="space")
def _complete(dag: DAG, gamma: Entries | Array, space: Space) -> Completion:
    entries, conflicts = (gamma, None) if isinstance(gamma, Entries) else read_pattern(dag, gamma)
    plan = plan_of(dag)
    pivots, coefficients, *_ = factorize(plan, space, *entries)
    feasible = holds(pivots).all(-1)
    failed = failed_node(plan, space, pivots)
    at_failure = lax.broadcasted_iota(jnp.int32, pivots.shape, failed.ndim) == failed[..., None]
    negative = (at_failure & (pivots < 0)).any(-1)
    status = jnp.where(negative, int(Status.NOT_POSITIVE), int(Status.SINGULAR))
    status = jnp.where(all_finite(entries, failed.shape), status, int(Status.INVALID_INPUT))
    logdet = jnp.log(jnp.where(holds(pivots), pivots, 1)).sum(-1)
    return Completion(
        dag=dag,
        space=space,
        entries=broadcast_entries(entries),
        feasible=feasible,
        status=jnp.where(feasible, int(Status.OK), status).astype(jnp.int32),
        failed_node=failed,
        pivots=pivots,
        coefficients=coefficients,
        logdet=jnp.where(feasible, logdet, jnp.nan),
        _conflicts=conflicts,
    )
