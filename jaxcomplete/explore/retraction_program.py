"""The retraction as a program: node by node, scale the edges until the pivot keeps its slack.

With q the share of a node's diagonal entry that its edges use up, they are multiplied by
t = min(1, √((1 − slack) / q)). In a wide family q can pass the range of a float, so t is found as a
product of such factors, taken as the forward substitution for q goes along.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce

import jax.numpy as jnp
from jax import Array

from jaxcomplete.compiler import ONE, Builder, Function, Program, Slot
from jaxcomplete.engine import (
    CholeskyRow,
    CorrelationRecorder,
    Plan,
    holds,
    pair,
    unexplained,
)
from jaxcomplete.inputs import GRAPHS_CACHED

#: A row is scaled back after every so many of its columns.
_COLUMNS_PER_FACTOR = 4


def _tangent_of_power(exponent: float) -> Callable[..., Slot]:
    def tangent(builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]) -> Slot:
        return builder.sum([(exponent, result, builder.divide(along[0], at[0]))])

    return tangent


def _factor_tangent(
    builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]
) -> Slot:
    used, room = builder.apply(_GREATER, *at), at[1]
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
    entry, reach = (builder.apply(_OVER_IF_BELOW_ONE, result, slot) for slot in at)
    return builder.sum([(-1, entry, along[0]), (1, reach, along[1])])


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
_EXCEEDS = Function("exceeds", lambda a, b: (a > b).astype(a.dtype))
_AT_MOST = Function("at most", lambda a, b: (a <= b).astype(a.dtype))
_GREATER = Function(
    "greater",
    jnp.maximum,
    lambda builder, _, at, along: builder.dot(
        [(builder.apply(_EXCEEDS, *at), along[0]), (builder.apply(_AT_MOST, *at), along[1])]
    ),
)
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
_OVER_IF_BELOW_ONE = Function(
    "over if below one",
    lambda t, x: jnp.where(t < 1, t / x, 0),
    lambda builder, result, at, along: builder.sum(
        [
            (1, result, builder.divide(along[0], at[0])),
            (-1, result, builder.divide(along[1], at[1])),
        ]
    ),
)


class _Recorder:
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
        spread = builder.apply(_ROOT, builder.apply(_GREATER, left, self.slack)) if rows else ONE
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
def retraction_program(plan: Plan, space: str) -> Program:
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
    spoilers = [(0, recorder.scales[node], ONE) for node in isolated]
    groups = (
        [*recorder.steps[n : n + 4], ONE, ONE, ONE][:4] for n in range(0, len(recorder.steps), 4)
    )
    logs = [(1, recorder.builder.apply(_MINUS_LOG, *group), ONE) for group in groups]
    violation = recorder.builder.sum([*logs, *spoilers])
    return recorder.builder.program(recorder.factors, [violation])
