"""Completion over a DAG, in covariance space and in precision space."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxcomplete.compiler import is_on_host, xp
from jaxcomplete.completion.result import Completion, partly_computed
from jaxcomplete.engine import factorize, failed_node, holds, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    Status,
    all_finite,
    batch_of,
    broadcast_entries,
    check_dag,
    check_gamma,
    graph_jit,
    is_traced,
    needs_graph,
    read_pattern,
)

_LARGE_BATCH_VALUES = 1 << 18


@needs_graph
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


@needs_graph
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
    checked = check_gamma(dag, gamma)
    if not _is_large_and_concrete(dag, checked):
        return _complete(dag, checked, space)
    # The entries come back as copies, so the caller is free to overwrite or donate its own.
    entries, conflicts, pivots, feasible = _verdict(dag, checked, space)
    if is_traced(pivots):  # concrete input, but inside a caller's jit
        return _complete(dag, checked, space)
    rest = partial(_the_rest, dag, entries, space)
    known = {"pivots": pivots, "feasible": feasible, "_conflicts": conflicts}
    return partly_computed(rest, dag=dag, space=space, **known)


def _is_large_and_concrete(dag: DAG, gamma: Entries | Array) -> bool:
    """Whether to compute only the verdict now, and the other fields when they are read.

    That costs a second compilation, which pays only for a large batch.
    """
    leaves = jax.tree.leaves(gamma)
    return (
        not (is_traced(gamma) or is_on_host())
        and all(len(leaf.devices()) == 1 for leaf in leaves)
        and math.prod(batch_of(gamma)) * (len(dag.nodes) + len(dag.edges)) >= _LARGE_BATCH_VALUES
    )


@graph_jit("space")
def _verdict(dag: DAG, gamma: Entries | Array, space: Space) -> Any:
    entries, conflicts = _read(dag, gamma)
    pivots = factorize(plan_of(dag), space, *entries)[0]
    return entries, conflicts, pivots, holds(pivots).all(-1)


@graph_jit("space")
def _complete(dag: DAG, gamma: Entries | Array, space: Space) -> Completion:
    entries, conflicts = _read(dag, gamma)
    pivots, coefficients, *_ = factorize(plan_of(dag), space, *entries)
    found: Any = {"pivots": pivots, "coefficients": coefficients, "feasible": holds(pivots).all(-1)}
    return Completion(
        dag, space, **found, **_diagnosis(dag, entries, pivots, space), _conflicts=conflicts
    )


def _read(dag: DAG, gamma: Entries | Array) -> tuple[Entries, Array | None]:
    return (gamma, None) if isinstance(gamma, Entries) else read_pattern(dag, gamma)


@graph_jit("space")
def _the_rest(dag: DAG, entries: Entries, space: Space) -> dict[str, Any]:
    pivots, coefficients, *_ = factorize(plan_of(dag), space, *entries)
    return {"coefficients": coefficients, **_diagnosis(dag, entries, pivots, space)}


def _diagnosis(dag: DAG, entries: Entries, pivots: Array, space: Space) -> dict[str, Any]:
    plan, feasible = plan_of(dag), holds(pivots).all(-1)
    failed = failed_node(plan, space, pivots)
    at_failure = xp.broadcasted_iota(xp.int32, pivots.shape, failed.ndim) == failed[..., None]
    negative = (at_failure & (pivots < 0)).any(-1)
    status = xp.where(negative, int(Status.NOT_POSITIVE), int(Status.SINGULAR))
    status = xp.where(all_finite(entries, failed.shape), status, int(Status.INVALID_INPUT))
    logdet = xp.log(xp.where(holds(pivots), pivots, 1)).sum(-1)
    return {
        "entries": broadcast_entries(entries),
        "status": xp.where(feasible, int(Status.OK), status).astype(xp.int32),
        "failed_node": failed,
        "logdet": xp.where(feasible, logdet, xp.nan),
    }
