"""A way back into the feasible region, and a loss for being outside it. Neither has a pole.

Node by node, the retraction scales the edges until the pivot keeps its slack. With q the share of a
node's diagonal entry that its edges use up, they are multiplied by t = min(1, √((1 − slack) / q)).
In a wide family q can pass the range of a float, so t is found as a product of such factors, taken
as the forward substitution for q goes along.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomplete.compiler import ONE, Builder, Function, Program, ProgramTooLarge, Slot, map_lanes
from jaxcomplete.engine import (
    CholeskyRow,
    CorrelationRecorder,
    Plan,
    TableRow,
    Tables,
    bordered,
    covariance_sweep,
    eliminate,
    factorize,
    flat,
    holds,
    over_graphs,
    pair,
    plan_of,
    precision_sweep,
    take,
    unexplained,
)
from jaxcomplete.graphs import DAG, DAGBatch
from jaxcomplete.inputs import (
    GRAPHS_CACHED,
    NOT_FINITE,
    Entries,
    Gamma,
    Refusal,
    Space,
    as_entries,
    as_number,
    batch_jit,
    broadcast_entries,
    check_matrices,
    check_over_dag,
    check_space,
    explains_nan,
    graph_jit,
    needs_graph,
    usable_or_identity,
)
from jaxcomplete.numerics import loops
from jaxcomplete.runtime import is_traced, on_each_device

#: Each further try shrinks the edges this many times more.
_SHRINK_RATIO = 8
#: Shrinking one node's edges can make its descendants fail, which takes further tries.
_SPARE_TRIES = 3


@explains_nan(f"{NOT_FINITE}, or a diagonal entry is not positive")
@needs_graph
def violation(
    dag: DAG | DAGBatch, gamma: Gamma, slack: ArrayLike = 0.05, space: Space = "covariance"
) -> Array:
    """A penalty that is zero exactly where every pivot keeps its slack, and has no poles.

    It is −Σ log t, over the factors t by which `retract` scales each node's edges. It does not
    depend on the variables' units, and has the limits of `retract`.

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
        check_space(space)
        matrices, slack = check_matrices(dag, gamma), _checked_slack(slack)
        return _violation_over_batch(dag, matrices, _usable(slack, matrices.dtype), space)
    return _violation(dag, *_checked(dag, gamma, slack, space), space)


@explains_nan(f"{NOT_FINITE}, or a diagonal entry is not positive")
@needs_graph
def retract(
    dag: DAG, gamma: Gamma, slack: ArrayLike = 0.05, space: Space = "covariance"
) -> Entries:
    """Scale the edges, node by node, just enough that every pivot keeps its slack.

    In covariance space those are the edges into a node, parents first; in precision space the edges
    out of it, children first. The map is continuous, and leaves input with that much room as it is.

    If k nodes of one block are all shrunk, it can have an eigenvalue near slackᵏ, which float32
    loses. The edges then shrink a little more: with a tiny slack on a dense DAG, by over 0.1 in
    about one draw of 5,000. Gradients can overflow for entries within a few orders of the dtype's
    largest number. A slack outside (0, 1) raises, or gives NaN if it is traced.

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
        _program(plan_of(dag), space)
    except ProgramTooLarge:
        return False
    return True


def _checked_slack(slack: Any) -> Any:
    slack = as_number(slack, "slack", lambda x: (x > 0) & (x < 1), "strictly between 0 and 1")
    return slack if is_traced(slack) else max(slack, 1e-30)  # within the range of float32


def _checked(dag: DAG, gamma: Gamma, slack: Any, space: Space) -> tuple[Entries | Array, Any]:
    gamma, slack = check_over_dag(dag, gamma, space), _checked_slack(slack)
    if not can_retract(dag, space):
        raise Refusal(
            f"this DAG's families are too wide to retract: the limit is {plan_of(dag).budget:,} "
            "terms, which a complete DAG reaches at about 125 nodes",
            "use constrain for a layer, or nearest for a repair",
        )
    return gamma, slack


def retraction_factors(dag: DAG, entries: Entries, slack: Any, space: Space) -> list[Array]:
    """Each edge's factor, the violation, and the slack that was used. Rounding is not checked."""
    usable = _usable(slack, entries.edges.dtype)
    factors, total = map_lanes(_program(plan_of(dag), space), *entries, usable[None])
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
    return retraction_factors(dag, as_entries(dag, gamma), slack, space)[1]


@graph_jit("space")
def _retract(dag: DAG, gamma: Entries | Array, slack: Any, space: Space) -> Entries:
    def of_share(diagonal: Array, edges: Array, slack: Array) -> Entries:
        factors, total, slack = retraction_factors(
            dag, Entries(diagonal, edges), slack.reshape(()), space
        )
        diagonal, edges = broadcast_entries(Entries(diagonal, edges))
        valid = ~jnp.isnan(total)[..., None]
        scaled = jnp.where(valid, edges, 0) * jnp.where(valid, factors, 0)
        # The computed pivots of a retracted matrix must reach the slack to about half the digits.
        # Those of an unchanged matrix need only half the slack, so that it stays unchanged.
        eps = float(jnp.finfo(slack.dtype).eps)
        share = slack * jnp.where(total > 0, 1 - eps**0.55, 0.5).astype(slack.dtype)
        fixed = lax.stop_gradient((usable_or_identity(Entries(diagonal, scaled), valid), share))
        safe = scaled * _against_rounding(dag, space, *fixed)
        return Entries(diagonal, jnp.where(valid, safe, jnp.nan))

    return on_each_device(of_share, *as_entries(dag, gamma), jnp.reshape(slack, 1))


def _against_rounding(dag: DAG, space: Space, entries: Entries, least: Array) -> Array:
    """`(..., E)`: factors up to 1, at which each computed pivot has its `least` share `(...)`.

    Rounding can leave a pivot short. Two remedies are tried side by side, and the one that shrinks
    less is taken. Shrinking only the edges of the nodes that fail is usually enough, and off a
    perfect DAG shrinking others can break more nodes. But only shrinking all edges raises an
    eigenvalue of a block that rounding has hidden.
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


#: A row is scaled back after every so many of its columns.
_COLUMNS_PER_FACTOR = 4


# These derivatives are by hand, as JAX's overflow sooner, and make the gradient a third slower.
def _tangent_of_power(exponent: float) -> Callable[..., Slot]:
    def tangent(builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]) -> Slot:
        return builder.sum([(exponent, result, builder.divide(along[0], at[0]))])

    return tangent


def _factor_tangent(
    builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]
) -> Slot:
    used, room = builder.apply(_AT_LEAST, *at), at[1]
    slope = builder.multiply(result, builder.apply(_BELOW_ONE, result))
    of_room, of_used = builder.divide(along[1], room), builder.divide(along[0], used)
    return builder.sum([(0.5, slope, of_room), (-0.5, slope, of_used)])


def _within_one(*entries: Array) -> Array:
    return 1 / reduce(jnp.maximum, map(jnp.abs, entries), jnp.ones_like(entries[0]))


def _minus_log(*factors: Array) -> Array:
    """Minus the logarithm of the factors' product.

    Logarithms are slow, so float64, which has the range to hold the product, takes only one.
    """
    if factors[0].dtype == jnp.float64:
        factors = (reduce(jnp.multiply, factors),)
    return reduce(jnp.add, (jnp.log(1 / jnp.maximum(x, jnp.finfo(x.dtype).tiny)) for x in factors))


def _minus_log_tangent(
    builder: Builder, _: Slot, at: Sequence[Slot], along: Sequence[Slot]
) -> Slot:
    return builder.sum((-1, builder.divide(*pair), ONE) for pair in zip(along, at, strict=True))


def _lone_factor_tangent(
    builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]
) -> Slot:
    slope = builder.multiply(result, builder.apply(_BELOW_ONE, result))
    of_entry, of_reach = map(builder.divide, along, at)
    return builder.sum([(-1, slope, of_entry), (1, slope, of_reach)])


_INVERSE_ROOT = Function(
    "inverse root", lambda x: jnp.where(holds(x), 1 / jnp.sqrt(x), jnp.nan), _tangent_of_power(-0.5)
)
_PRODUCT = Function(
    "product",
    lambda a, b, c: a * b * c,
    lambda builder, _, at, along: builder.dot(
        (builder.multiply(at[n - 1], at[n - 2]), along[n]) for n in range(3) if along[n]
    ),
)
_ROOT = Function("root", jnp.sqrt, _tangent_of_power(0.5))
# The bound only guards against rounding or a division by zero, so it has no derivative.
_AT_LEAST = Function("at least", jnp.maximum, lambda builder, result, at, along: along[0])
_BELOW_ONE = Function("below one", lambda x: (x < 1).astype(x.dtype))
_FACTOR = Function(
    "factor", lambda used, room: jnp.minimum(jnp.sqrt(room / used), 1), _factor_tangent
)
# The factor that brings entries within ±1. It needs no derivative: where it is below 1, `_FACTOR`
# then scales the row again, which cancels any change in it.
_WITHIN_ONE = Function("within one", _within_one)
_MINUS_LOG = Function("minus log", _minus_log, _minus_log_tangent)
#: The factor of a node with one edge, from its correlation and √(1 − slack); NaN unless finite.
_LONE_FACTOR = Function(
    "lone factor",
    lambda entry, reach: jnp.minimum(reach / jnp.abs(entry), 1) + 0 * entry,
    _lone_factor_tangent,
)


class _Recorder:
    """Records the Cholesky factor of the correlations, and retracts each row as it is made."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.builder = builder = Builder(plan.size, len(plan.edges), 1, budget=plan.budget)
        diagonal, self.edges, (self.slack,) = builder.inputs
        self.room = builder.subtract(ONE, [(self.slack, ONE)])
        self.scales = [builder.apply(_INVERSE_ROOT, slot) for slot in diagonal]
        #: Each node's t, and all the factors that they are the products of.
        self.factors, self.steps = [ONE] * plan.size, list[Slot]()

    def own_row(self, node: int, rows: list[CholeskyRow]) -> tuple[CholeskyRow, list[Slot]]:
        builder = self.builder
        given = [self._correlation(node, row.node) for row in rows]
        if len(rows) == 1 and rows[0].spread == ONE:
            total = builder.apply(_LONE_FACTOR, given[0], builder.apply(_ROOT, self.room))
            loadings = {rows[0].node: builder.multiply(total, given[0])}
            self.steps.append(total)
        else:
            total, loadings = self._substitute(rows, given)
        self.factors[node] = total
        left = builder.subtract(ONE, ((slot, slot) for slot in loadings.values()))
        spread = builder.apply(_ROOT, builder.apply(_AT_LEAST, left, self.slack)) if rows else ONE
        return CholeskyRow(node, loadings, spread), [builder.multiply(total, x) for x in given]

    def _substitute(
        self, rows: list[CholeskyRow], given: list[Slot]
    ) -> tuple[Slot, dict[int, Slot]]:
        """The node's t, and its row of the Cholesky factor once its edges are scaled by that."""
        builder, multiply = self.builder, self.builder.multiply
        total, loadings = ONE, dict[int, Slot]()
        for first in range(0, len(rows), _COLUMNS_PER_FACTOR):
            columns = slice(first, first + _COLUMNS_PER_FACTOR)
            # First bring the entries within ±1. They must end there anyway, and a huge one would
            # overflow when it is squared.
            entries = [multiply(total, slot) for slot in given[columns]]
            guard = builder.apply(_WITHIN_ONE, *(entries * 2)[: 2 if len(entries) < 3 else 4])
            loadings = {column: multiply(guard, slot) for column, slot in loadings.items()}
            for row, entry in zip(rows[columns], entries, strict=True):
                residual = unexplained(builder, multiply(guard, entry), row, loadings)
                loadings[row.node] = builder.divide(residual, row.spread)
            used = builder.dot((slot, slot) for slot in loadings.values())
            factor = builder.apply(_FACTOR, used, self.room)
            loadings = {column: multiply(factor, slot) for column, slot in loadings.items()}
            self.steps.append(multiply(guard, factor))
            total = multiply(total, self.steps[-1])
        return total, loadings

    def _correlation(self, a: int, b: int) -> Slot:
        edge = self.edges[self.plan.edge_of[pair(a, b)]]
        return self.builder.apply(_PRODUCT, edge, self.scales[a], self.scales[b])


@lru_cache(GRAPHS_CACHED)
def _program(plan: Plan, space: str) -> Program:
    """From the diagonal, edges and slack: each node's t, and the violation, NaN for bad input."""
    recorder = _Recorder(plan)
    if space == "covariance":
        CorrelationRecorder(recorder.builder, plan, plan.parents, plan.rank).record(
            recorder.own_row
        )
    else:
        own: dict[int, CholeskyRow] = {}
        for node in reversed(plan.order):
            rows = [own[child] for child in reversed(plan.children[node])]
            own[node] = recorder.own_row(node, rows)[0]
    # A bad entry makes the violation NaN through the factor of some edge. An isolated node has no
    # edge, so it adds a term of 0 times its scale, which is NaN if its diagonal entry is bad.
    isolated = [n for n in range(plan.size) if not plan.parents[n] and not plan.children[n]]
    of_isolated = [(0, recorder.scales[node], ONE) for node in isolated]
    groups = (
        [*recorder.steps[n : n + 4], ONE, ONE, ONE][:4] for n in range(0, len(recorder.steps), 4)
    )
    logs = [(1, recorder.builder.apply(_MINUS_LOG, *group), ONE) for group in groups]
    violation = recorder.builder.sum([*logs, *of_isolated])
    return recorder.builder.program(recorder.factors, [violation])


@batch_jit("space")
def _violation_over_batch(dags: DAGBatch, gamma: Array, slack: Array, space: Space) -> Array:
    return over_graphs(_by_tables, (space,), dags, [flat(gamma), slack[None]], [1])[0][..., 0]


def _by_tables(_: float, space: Space, gamma: Array, slack: Array, tables: Tables) -> list[Array]:
    diagonal, edges = tables.known(gamma)
    usable = (
        tables.valid & holds(diagonal).all(0) & jnp.isfinite(edges).all((0, 1)) & (slack[0] > 0)
    )
    scales = lax.rsqrt(jnp.where(usable[None], diagonal, 1))
    edges = jnp.where(usable[None, None], edges, 0) * scales[:, None] * take(scales, tables.parents)
    room, least = 1 - jnp.where(usable, slack[0], 0.5), float(jnp.finfo(gamma.dtype).eps)

    def factor(used: Array, most: Any) -> Array:
        """The greatest t, up to `most`, with t² × used within the room."""
        binds = used * most > room / most
        return jnp.where(binds, jnp.sqrt(room / jnp.where(binds, used, 1)), most)

    def regress(block: Array, variance: Array, edges: Array) -> tuple[TableRow, Array]:
        # The edges must end within ±1 anyway, and a huge one would overflow when it is squared.
        size = lax.stop_gradient(jnp.abs(edges).max(0, initial=1))
        edges /= size[None]
        # Rounding can hide the least eigenvalue of a block of nodes that were all retracted.
        beta, pivots = eliminate(
            bordered(block, edges, 0 * size), lambda a, b: a / jnp.maximum(b, 8 * least)
        )
        t = factor(-pivots[-1], size)
        return TableRow(t[None] * beta, t[None] * edges, variance), jnp.log(size / t)

    def scale(size: Array, edges: Array, own_used: Array, used: Array) -> Any:
        t = factor(own_used, size)
        column = edges - t[None] * used
        return column / (1 - t * t * own_used)[None], column, jnp.log(size / t)

    ones = jnp.ones_like(diagonal)
    if space == "covariance":
        logs = covariance_sweep(tables, regress, ones, edges)[1]
    else:
        sizes = lax.stop_gradient(jnp.abs(tables.as_matrix(edges)).max(1, initial=1))
        logs = precision_sweep(tables, scale, sizes, edges / take(sizes, tables.parents))
    return [jnp.where(usable, logs.sum(0), jnp.nan)[None]]
