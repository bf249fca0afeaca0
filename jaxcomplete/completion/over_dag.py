"""Completion over one fixed DAG."""

from __future__ import annotations

import math
from typing import Any

import jax
from jax import Array

from jaxcomplete.compiler import is_on_host
from jaxcomplete.completion.result import Completion
from jaxcomplete.engine import factorize, failed_node, holds, plan_of, status_and_logdet
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    all_finite,
    batch_of,
    broadcast_entries,
    check_dag,
    check_gamma,
    graph_jit,
    is_traced,
    read_pattern,
)

_LARGE_BATCH_VALUES = 1 << 18


def complete_in_space(dag: DAG, gamma: Gamma, space: Space) -> Completion:
    check_dag(dag)
    checked = check_gamma(dag, gamma)
    if not _is_large_and_concrete(dag, checked):
        return _complete(dag, checked, space)
    # The entries come back as copies, so the caller is free to overwrite or donate its own.
    entries, conflicts, pivots, feasible = _verdict(dag, checked, space)
    if is_traced(pivots):  # concrete input, but inside a caller's jit
        return _complete(dag, checked, space)
    known = {"pivots": pivots, "feasible": feasible, "_conflicts": conflicts}
    return Completion._partly(
        lambda _: _the_rest(dag, entries, space), dag=dag, space=space, **known
    )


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
    failed = failed_node(plan_of(dag), space, pivots)
    status, logdet = status_and_logdet(pivots, failed, all_finite(entries, failed.shape))
    return {
        "entries": broadcast_entries(entries),
        "status": status,
        "failed_node": failed,
        "logdet": logdet,
    }
