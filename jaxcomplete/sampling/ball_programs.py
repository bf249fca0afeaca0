"""The maps between the balls and the feasible correlations, as programs of the engine."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import NamedTuple, TypeVar

from jaxcomplete.compiler import ONE, ZERO, Builder, Function, Program, ProgramTooLarge, Slot
from jaxcomplete.engine import GRAPHS_CACHED, SymbolicMatrix, eliminate_families, record_covariance
from jaxcomplete.sampling.balls import Balls
from jaxcomplete.sampling.guarded_cholesky import CLIPPED, COEFFICIENT, LOADING, SPREAD

#: A complete DAG with more nodes than this is one matrix product, and not worth recording.
_LARGEST_CLIQUE = 32
Recorded = TypeVar("Recorded")


class Forward(NamedTuple):
    #: From tanh z and sech z, the edges and some spreads.
    program: Program
    #: The weight is the product of the spreads to these powers.
    powers: tuple[int, ...]


@dataclass(eq=False)
class _Row:
    """A row of a Cholesky factor: the entries by the column's node, and the diagonal one."""

    node: int
    loadings: dict[int, Slot]
    spread: Slot
    following: dict[int, "_Row"] = field(default_factory=dict)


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


def _own_row(builder: Builder, balls: Balls, node: int) -> _Row:
    """The node's point in its ball, and the root of its pivot, by products alone."""
    tanh, sech = builder.inputs
    row = _Row(node, {}, ONE)
    for member, edge in zip(balls.members[node], balls.edges(node), strict=True):
        row.loadings[member] = builder.multiply(tanh[edge], row.spread)
        row.spread = builder.multiply(sech[edge], row.spread)
    return row


def _product(builder: Builder, earlier: _Row, later: _Row) -> Slot:
    columns = min(earlier.loadings, later.loadings, key=len)
    shared = [(earlier.loadings.get(c, ZERO), later.loadings.get(c, ZERO)) for c in columns]
    return builder.dot([*shared, (earlier.spread, later.loadings[earlier.node])])


def _covariance(builder: Builder, balls: Balls, own: Sequence[_Row]) -> Forward:
    plan = balls.plan
    sigma = SymbolicMatrix(plan)
    first_rows: dict[int, _Row] = {}
    powers: Counter[Slot] = Counter()

    def next_row(rows: list[_Row], member: int, covered: bool) -> _Row:
        known = own[member]
        # Where the block starts with the member's own parents, nothing need cancel.
        if covered and all(row.node in known.loadings for row in rows[: len(known.loadings)]):
            return _Row(member, known.loadings, known.spread)
        loadings: dict[int, Slot] = {}
        for row in rows:
            shared = [(slot, loadings[c]) for c, slot in row.loadings.items() if c in loadings]
            if residual := builder.subtract(sigma.get(row.node, member), shared):
                loadings[row.node] = _divided(builder, LOADING, residual, row.spread)
        if covered or not loadings:
            return _Row(member, loadings, known.spread if covered else ONE)
        pivot = builder.subtract(ONE, ((slot, slot) for slot in loadings.values()))
        return _Row(member, loadings, builder.apply(SPREAD, pivot, known.spread))

    def regress(node: int) -> dict[int, Slot]:
        rows: list[_Row] = []
        known_rows = first_rows
        for member in balls.members[node]:
            covered = balls.covers(node, member)
            if member not in known_rows:
                known_rows[member] = next_row(rows, member, covered)
            rows.append(row := known_rows[member])
            known_rows = row.following
            sigma.set(member, node, _product(builder, row, own[node]))
            if not covered and row.spread != ONE:
                powers[row.spread] += 1
        sigma.set(node, node, ONE)
        return _coefficients(builder, rows, own[node])

    record_covariance(builder, plan, sigma, regress, guard=CLIPPED)
    edges = [sigma.get(a, b) for a, b in plan.edges]
    return Forward(builder.program(edges, powers), tuple(powers.values()))


def _divided(builder: Builder, function: Function, residual: Slot, spread: Slot) -> Slot:
    return residual if spread == ONE else builder.apply(function, residual, spread)


def _coefficients(builder: Builder, rows: list[_Row], last: _Row) -> dict[int, Slot]:
    """The regression of the last row's node on the others, by back substitution."""
    beta: dict[int, Slot] = {}
    pending: dict[int, list[tuple[Slot, Slot]]] = {row.node: [] for row in rows}
    for row in reversed(rows):
        residual = builder.subtract(last.loadings[row.node], pending[row.node])
        beta[row.node] = _divided(builder, COEFFICIENT, residual, row.spread)
        for column, slot in row.loadings.items():
            pending[column].append((slot, beta[row.node]))
    return beta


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
