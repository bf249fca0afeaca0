"""The maps between the balls and the feasible correlations, as programs of the engine."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import NamedTuple, TypeVar

from jaxcomplete.compiler import ONE, ZERO, Builder, Program, ProgramTooLarge, Slot
from jaxcomplete.engine import (
    GRAPHS_CACHED,
    CholeskyRow,
    SymbolicMatrix,
    eliminate_families,
    record_correlations,
)
from jaxcomplete.sampling.balls import Balls

#: A complete DAG with more nodes than this is one matrix product, and not worth recording.
_LARGEST_CLIQUE = 32
Recorded = TypeVar("Recorded")


class Forward(NamedTuple):
    #: From tanh z and sech z, the edges and some spreads.
    program: Program
    #: The weight is the product of the spreads to these powers.
    powers: tuple[int, ...]


def _unless_too_wide(record: Callable[[Balls], Recorded]) -> Callable[[Balls], Recorded | None]:
    @lru_cache(GRAPHS_CACHED)
    @wraps(record)
    def recorded(balls: Balls) -> Recorded | None:
        p = balls.plan.size
        if p > _LARGEST_CLIQUE and len(balls.owner) == p * (p - 1) // 2:
            return None
        try:
            return record(balls)
        except ProgramTooLarge:
            return None

    return recorded


@_unless_too_wide
def forward(balls: Balls) -> Forward:
    count = len(balls.owner)
    builder = Builder(count, count, budget=balls.plan.budget)
    own = [_own_row(builder, balls, node) for node in range(balls.plan.size)]
    if balls.covariance:
        return _covariance(builder, balls, own)
    ends = zip(balls.member.tolist(), balls.owner.tolist(), strict=True)
    edges = [_product(builder, own[child], own[parent]) for child, parent in ends]
    return Forward(builder.program(edges, []), ())


def _own_row(builder: Builder, balls: Balls, node: int) -> CholeskyRow:
    """The node's point in its ball, and the root of its pivot, by products alone."""
    tanh, sech = builder.inputs
    row = CholeskyRow(node, {}, ONE)
    for member, edge in zip(balls.members[node], balls.edges(node), strict=True):
        row.loadings[member] = builder.multiply(tanh[edge], row.spread)
        row.spread = builder.multiply(sech[edge], row.spread)
    return row


def _product(builder: Builder, earlier: CholeskyRow, later: CholeskyRow) -> Slot:
    columns = min(earlier.loadings, later.loadings, key=len)
    shared = [(earlier.loadings.get(c, ZERO), later.loadings.get(c, ZERO)) for c in columns]
    return builder.dot([*shared, (earlier.spread, later.loadings[earlier.node])])


def _covariance(builder: Builder, balls: Balls, own: Sequence[CholeskyRow]) -> Forward:
    powers: Counter[Slot] = Counter()

    def own_row(node: int, rows: list[CholeskyRow]) -> tuple[CholeskyRow, list[Slot]]:
        powers.update(
            row.spread for row in rows if row.spread != ONE and not balls.covers(node, row.node)
        )
        return own[node], [_product(builder, row, own[node]) for row in rows]

    sigma = record_correlations(builder, balls.plan, balls.members, own_row)
    edges = [sigma.get(a, b) for a, b in balls.plan.edges]
    return Forward(builder.program(edges, powers), tuple(powers.values()))


@_unless_too_wide
def backward(balls: Balls) -> Program:
    """From a partial covariance matrix: the pivots, and for each edge the covariance of its ends
    and the variance of the parent, both given the earlier parents."""
    plan = balls.plan
    builder = Builder(plan.size, len(plan.edges), budget=plan.budget)
    sigma = SymbolicMatrix(plan, *builder.inputs)
    families = eliminate_families(builder, plan, sigma, balls.members)
    covariances, variances = [ZERO] * len(plan.edges), [ZERO] * len(plan.edges)
    for node, (rows, _) in enumerate(families):
        for column, edge in enumerate(balls.edges(node)):
            covariances[edge], variances[edge] = rows[-1].scaled[column], rows[column].pivot
    return builder.program([rows[-1].pivot for rows, _ in families], covariances, variances)
