"""The maps between the balls and the feasible correlations, as programs of the engine."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import NamedTuple, TypeVar

from jaxcomplete.compiler import ONE, ZERO, Builder, Program, ProgramTooLarge, Slot
from jaxcomplete.engine import (
    CholeskyRow,
    CorrelationRecorder,
    SymbolicMatrix,
    eliminate_families,
    loading_of,
    unexplained,
)
from jaxcomplete.inputs import GRAPHS_CACHED
from jaxcomplete.numerics import SPREAD
from jaxcomplete.sampling.balls import Balls

#: A complete DAG with more nodes than this is one matrix product, and not worth recording.
_LARGEST_CLIQUE = 32
Recorded = TypeVar("Recorded")


class Forward(NamedTuple):
    #: From tanh z, or the given value, and sech z: the edges, some spreads, and the radii.
    program: Program
    #: The weight, apart from the radii, is the product of the spreads to these powers.
    powers: tuple[int, ...]
    #: The constant part of the Jacobian is the product of the spreads to these powers.
    constant_powers: tuple[int, ...]


def _unless_too_wide(record: Callable[[Balls], Recorded]) -> Callable[[Balls], Recorded | None]:
    @lru_cache(GRAPHS_CACHED)
    @wraps(record)
    def recorded(balls: Balls) -> Recorded | None:
        p = balls.plan.size
        if p > _LARGEST_CLIQUE and len(balls.owner) == p * (p - 1) // 2 and not balls.given:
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
    if balls.covariance:
        return _covariance(builder, balls)
    own = [_own_row(builder, balls, node, [])[0] for node in range(balls.plan.size)]
    ends = zip(balls.member.tolist(), balls.owner.tolist(), strict=True)
    edges = [_product(builder, own[child], own[parent]) for child, parent in ends]
    return Forward(builder.program(edges, [], []), (), ())


def _own_row(
    builder: Builder, balls: Balls, node: int, held: list[CholeskyRow]
) -> tuple[CholeskyRow, dict[int, Slot]]:
    """The node's point in its ball, and for each n its deviation given the first n members."""
    tanh, sech = builder.inputs
    row, edges = CholeskyRow(node, {}, ONE), balls.edges(node)
    for other, edge in zip(held, edges, strict=False):
        residual = unexplained(builder, tanh[edge], other, row.loadings)
        row.loadings[other.node] = loading_of(builder, residual, other)
    if held:
        room = builder.subtract(ONE, ((slot, slot) for slot in row.loadings.values()))
        row.spread = builder.apply(SPREAD, room, ZERO)
    deviations = {len(held): row.spread}
    for n in range(len(held), len(edges)):
        row.loadings[balls.members[node][n]] = builder.multiply(tanh[edges[n]], row.spread)
        row.spread = deviations[n + 1] = builder.multiply(sech[edges[n]], row.spread)
    return row, deviations


def _product(builder: Builder, earlier: CholeskyRow, later: CholeskyRow) -> Slot:
    columns = min(earlier.loadings, later.loadings, key=len)
    shared = [(earlier.loadings.get(c, ZERO), later.loadings.get(c, ZERO)) for c in columns]
    return builder.dot([*shared, (earlier.spread, later.loadings[earlier.node])])


def _covariance(builder: Builder, balls: Balls) -> Forward:
    recorder = CorrelationRecorder(builder, balls.plan, balls.members, balls.rank)
    deviations: dict[int, dict[int, Slot]] = {}
    powers, constant = Counter[Slot](), Counter[Slot]()

    def weigh(node: int, held: list[CholeskyRow]) -> None:
        bounds = balls.bounds[node]
        if not all(bound.exact for bound in bounds.values()):
            for row in recorder.rows(balls.in_order[node]):
                length, exact = bounds[row.node]
                if not exact:
                    powers[row.spread] += 1
                    powers[ONE if length is None else deviations[row.node][length]] -= 1
        if bounds and held:
            counter = constant if balls.divides_by_constant(node) else powers
            counter.subtract(row.spread for row in held)

    def own_row(node: int, rows: list[CholeskyRow]) -> tuple[CholeskyRow, list[Slot]]:
        held = rows[: len(balls.held[node])]
        own, deviations[node] = _own_row(builder, balls, node, held)
        weigh(node, held)
        given = [builder.inputs[0][edge] for edge in balls.edges(node)[: len(held)]]
        return own, given + [_product(builder, row, own) for row in rows[len(held) :]]

    recorder.record(own_row)
    edges = [recorder.sigma.get(a, b) for a, b in balls.plan.edges]
    spreads = [slot for slot in {*powers, *constant} - {ONE} if powers[slot] or constant[slot]]
    spreads.sort()
    radii = [deviations[node][len(balls.held[node])] for node in balls.with_radius]
    exponents = (tuple(counter[slot] for slot in spreads) for counter in (powers, constant))
    return Forward(builder.program(edges, spreads, radii), *exponents)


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
