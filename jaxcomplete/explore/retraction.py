"""A way back into the feasible region, and a loss for being outside it. Neither has a pole."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomplete.compiler import ProgramTooLarge, map_lanes, on_each_device
from jaxcomplete.engine import factorize, holds, plan_of
from jaxcomplete.explore.batch_violation import violation_over_batch
from jaxcomplete.explore.retraction_program import retraction_program
from jaxcomplete.graphs import DAG, DAGBatch
from jaxcomplete.inputs import (
    NOT_FINITE,
    Entries,
    Gamma,
    Refusal,
    Space,
    as_entries,
    broadcast_entries,
    check_dag,
    check_gamma,
    check_matrices,
    check_space,
    explains_nan,
    graph_jit,
    is_traced,
    needs_graph,
    usable_or_identity,
)
from jaxcomplete.numerics import loops

#: Each further try shrinks the edges this many times more.
_SHRINK_RATIO = 8
#: A node's cut can make its descendants fail, and these further tries mend them.
_SPARE_TRIES = 3


@explains_nan(f"{NOT_FINITE}, or a diagonal entry is not positive")
@needs_graph
def violation(
    dag: DAG | DAGBatch, gamma: Gamma, slack: ArrayLike = 0.05, space: Space = "covariance"
) -> Array:
    """A penalty that is zero exactly where every pivot keeps its slack, and has no poles.

    It is −Σ log t, over the factors t by which `retract` scales each node's edges. It does not
    depend on the variables' units.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. Or a `DAGBatch`, whose shape broadcasts with that of full matrices.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        slack: one number strictly between 0 and 1: the least share of its diagonal entry that each
            pivot keeps.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(...)`; NaN for a matrix with an entry that is not finite, or a diagonal entry that is not
        positive.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> edges = jnp.array([[0.3, 0.4], [0.8, 0.8]])
    >>> print(jc.violation(collider, jc.Entries(jnp.ones(3), edges)).round(4))
    [0.     0.1491]
    """
    if isinstance(dag, DAGBatch):
        matrices, slack = check_matrices(dag, gamma), _checked_slack(slack, space)
        return violation_over_batch(dag, matrices, _usable(slack, matrices.dtype), space)
    return _violation(dag, *_checked(dag, gamma, slack, space), space)


@explains_nan(f"{NOT_FINITE}, or a diagonal entry is not positive")
@needs_graph
def retract(
    dag: DAG, gamma: Gamma, slack: ArrayLike = 0.05, space: Space = "covariance"
) -> Entries:
    """Scale the edges, node by node, just enough that every pivot keeps its slack.

    In covariance space those are the edges into a node, parents first; in precision space the edges
    out of it, children first. The map is continuous, and leaves input with that much room as it is.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        slack: one number strictly between 0 and 1: the least share of its diagonal entry that each
            pivot keeps.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `Entries` of shapes `(..., p)` and `(..., E)` that are completable in their dtype. The edges
        are NaN where `violation` is.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> print(jc.retract(collider, jc.Entries(jnp.ones(3), jnp.array([0.8, 0.8]))).edges.round(4))
    [0.6892 0.6892]
    """
    return _retract(dag, *_checked(dag, gamma, slack, space), space)


def can_retract(dag: DAG, space: Space) -> bool:
    try:
        retraction_program(plan_of(dag), space)
    except ProgramTooLarge:
        return False
    return True


def _checked_slack(slack: Any, space: Space) -> Any:
    check_space(space)
    if np.ndim(slack):
        raise ValueError(f"slack must be one number, got shape {np.shape(slack)}")
    if not is_traced(slack):
        if np.asarray(slack).dtype.kind not in "iuf":
            raise TypeError(f"slack must be a real number, got {slack!r}")
        slack = float(slack)
        if not 0 < slack < 1:
            raise ValueError(f"slack must lie strictly between 0 and 1, got {slack}")
        slack = max(slack, 1e-30)  # within the range of float32
    return slack


def _checked(dag: DAG, gamma: Gamma, slack: Any, space: Space) -> tuple[Entries | Array, Any]:
    check_dag(dag)
    slack = _checked_slack(slack, space)
    if not can_retract(dag, space):
        raise Refusal(
            f"this DAG's families are too wide to retract: the limit is {plan_of(dag).budget:,} "
            "terms, which a complete DAG reaches at about 125 nodes",
            "use constrain for a layer, or nearest for a repair",
        )
    return check_gamma(dag, gamma), slack


def scaled_back(dag: DAG, entries: Entries, slack: float, space: Space) -> Array:
    """The retracted edges of valid input, for a caller that checks them itself."""
    return entries.edges * _run(dag, entries, slack, space)[0]


def _run(dag: DAG, entries: Entries, slack: Any, space: Space) -> list[Array]:
    """Each edge's factor, the violation, and the slack that was used."""
    usable = _usable(slack, entries.edges.dtype)
    factors, total = map_lanes(retraction_program(plan_of(dag), space), *entries, usable[None])
    total = jnp.where(jnp.isnan(usable), jnp.nan, total[..., 0])
    return [factors[..., _owners(dag, space)], total, usable]


def _usable(slack: Any, dtype: np.dtype) -> Array:
    slack = jnp.asarray(slack, dtype)
    # Below rounding, a slack cannot be told from none.
    eps = float(jnp.finfo(dtype).eps)
    return jnp.where((slack > 0) & (slack <= 1), jnp.clip(slack, 16 * eps, 1 - eps), jnp.nan)


def _owners(dag: DAG, space: Space) -> np.ndarray:
    """`(E,)`: the node whose pivot each edge draws on."""
    return dag.edge_index[:, 1 if space == "covariance" else 0]


@graph_jit("space")
def _violation(dag: DAG, gamma: Entries | Array, slack: Any, space: Space) -> Array:
    return _run(dag, as_entries(dag, gamma), slack, space)[1]


@graph_jit("space")
def _retract(dag: DAG, gamma: Entries | Array, slack: Any, space: Space) -> Entries:
    def of_share(diagonal: Array, edges: Array, slack: Array) -> Entries:
        factors, total, slack = _run(dag, Entries(diagonal, edges), slack.reshape(()), space)
        diagonal, edges = broadcast_entries(Entries(diagonal, edges))
        valid = ~jnp.isnan(total)[..., None]
        scaled = jnp.where(valid, edges, 0) * jnp.where(valid, factors, 0)
        # A retracted matrix must show its slack to about half the digits. One that was left alone
        # should stay so, and need show only half of it.
        eps = float(jnp.finfo(slack.dtype).eps)
        share = slack * jnp.where(total > 0, 1 - eps**0.55, 0.5).astype(slack.dtype)
        fixed = lax.stop_gradient((usable_or_identity(Entries(diagonal, scaled), valid), share))
        safe = scaled * _kept_shares(dag, space, *fixed)
        return Entries(diagonal, jnp.where(valid, safe, jnp.nan))

    return on_each_device(of_share, *as_entries(dag, gamma), jnp.reshape(slack, 1))


def _kept_shares(dag: DAG, space: Space, entries: Entries, least: Array) -> Array:
    """`(..., E)`: factors, up to 1, at which the completion's own pivots reach `least`.

    Rounding can leave them short, and two remedies are tried side by side. Cutting only the edges
    of the nodes that fail is usually the gentler, since off a perfect DAG a cut of other edges can
    break more nodes. But a block of k retracted nodes can have an eigenvalue near slackᵏ, which
    rounding hides, and only a cut of all edges raises that. The smaller cut that passes is taken.
    """
    eps, owners = float(jnp.finfo(least.dtype).eps), _owners(dag, space)
    diagonal, edges = entries.diagonal[None], entries.edges[None]

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        cuts = state[0]
        pivots = factorize(plan_of(dag), space, diagonal, edges * (1 - cuts[..., owners]))[0]
        fails = ~(holds(pivots) & (pivots >= least[None, ..., None] * diagonal))
        passed = ~fails.any(-1)
        grows = jnp.stack([fails[0], jnp.broadcast_to(~passed[1, ..., None], fails.shape[1:])])
        return jnp.where(grows, jnp.clip(_SHRINK_RATIO * cuts, 8 * eps, 1), cuts), passed

    turns = math.ceil(math.log(1 / eps, _SHRINK_RATIO)) + 1 + _SPARE_TRIES
    none = jnp.zeros_like(jnp.concatenate([diagonal, diagonal]))
    start = none, none[..., 0] > 0
    cuts, passed = loops.at_most(turns, lambda state: ~state[1].all(), attempt, start)
    is_gentler = passed[0] & (cuts[0].max(-1) <= cuts[1].max(-1))
    return 1 - jnp.where(is_gentler[..., None], cuts[0], cuts[1])[..., owners]
