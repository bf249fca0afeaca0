"""Completion over a DAG, in covariance space and in precision space."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import bounded_jit
from jaxcomplete.completion.result import Completion
from jaxcomplete.engine import factorize, failed_node, holds, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    Status,
    all_finite,
    broadcast_entries,
    check_dag,
    check_gamma,
    read_pattern,
)


def complete_covariance(dag: DAG, gamma: Gamma) -> Completion:
    """Complete partial covariance matrices in the DAG's Gaussian model.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        A `Completion`, with `feasible`, `status`, `failed_node` and `logdet` `(...)`, `pivots`
        `(..., p)`, `coefficients` `(..., E)`, and the methods `matrix()`, `inverse()` and
        `explain()`.

    >>> chain = jc.DAG([("a", "b"), ("b", "c")])
    >>> result = jc.complete_covariance(chain, jc.Entries(jnp.ones(3), jnp.array([0.8, 0.8])))
    >>> print(result.feasible, result.matrix()[0].round(2))
    True [1.   0.8  0.64]
    """
    return complete_in_space(dag, gamma, "covariance")


def complete_precision(dag: DAG, gamma: Gamma) -> Completion:
    """Complete partial precision matrices in the DAG's Gaussian model.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        A `Completion`, with `feasible`, `status`, `failed_node` and `logdet` `(...)`, `pivots`
        `(..., p)`, `coefficients` `(..., E)`, and the methods `matrix()`, `inverse()` and
        `explain()`.

    >>> fork = jc.DAG([("c", "a"), ("c", "b")])
    >>> result = jc.complete_precision(fork, jc.Entries(jnp.ones(3), jnp.array([0.8, 0.8])))
    >>> print(result.feasible, fork.nodes[result.failed_node], result.pivots.round(2))
    False c [-0.28  1.    1.  ]
    """
    return complete_in_space(dag, gamma, "precision")


def complete_in_space(dag: DAG, gamma: Gamma, space: Space) -> Completion:
    check_dag(dag)
    return _complete(dag, check_gamma(dag, gamma), space)


@bounded_jit("space")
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
