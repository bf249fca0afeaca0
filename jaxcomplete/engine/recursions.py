"""The two recursions of Ben-David and Rajaratnam, as programs on (diagonal, edges).

A family's block is factored as LDLᵀ, row by row, and families that start alike share their rows.
`CorrelationRecorder` runs the covariance recursion the other way, from factors to entries.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from jax import Array

from jaxcomplete.compiler import (
    ONE,
    ZERO,
    Builder,
    Function,
    Program,
    ProgramTooLarge,
    Slot,
    differentiable,
    map_lanes,
)
from jaxcomplete.engine.dense_recursions import dense_recursion
from jaxcomplete.engine.plan import Plan, SymbolicMatrix, pair
from jaxcomplete.inputs import GRAPHS_CACHED
from jaxcomplete.numerics import clipped, coefficient, loading, spread_of
from jaxcomplete.runtime import is_on_host

_CLIPPED, _SPREAD = differentiable(clipped), differentiable(spread_of)
_LOADING, _COEFFICIENT = differentiable(loading), differentiable(coefficient)


@dataclass(eq=False)
class FactorRow:
    """One node's row of the factor, given the nodes of the rows before it."""

    node: int
    #: By column, the entries of L and of L D that the graph does not make zero.
    lower: dict[int, Slot]
    scaled: dict[int, Slot]
    pivot: Slot
    following: dict[int, "FactorRow"] = field(default_factory=dict)


class Elimination:
    """Factors blocks of one symmetric matrix, whose slots `entry(a, b)` gives."""

    def __init__(self, builder: Builder, entry: Callable[[int, int], Slot]) -> None:
        self._builder, self._entry = builder, entry
        self._first_rows: dict[int, FactorRow] = {}

    def factor(self, nodes: Iterable[int]) -> list[FactorRow]:
        """The rows of the block on these nodes. A clique's rows are recorded only once."""
        rows: list[FactorRow] = []
        known = self._first_rows
        for node in nodes:
            if node not in known:
                known[node] = self._next_row(rows, node)
            rows.append(known[node])
            known = known[node].following
        return rows

    def coefficients(self, rows: list[FactorRow]) -> dict[int, Slot]:
        """The regression of the last row's node on the others, by column; zeros are left out."""
        solved: dict[int, Slot] = {}
        pending: dict[int, list[tuple[Slot, Slot]]] = {}
        for column in reversed(range(len(rows) - 1)):
            if column in rows[-1].lower or column in pending:
                start = rows[-1].lower.get(column, 0)
                solved[column] = self._builder.subtract(start, pending.get(column, ()))
                for earlier, entry in rows[column].lower.items():
                    pending.setdefault(earlier, []).append((entry, solved[column]))
        return solved

    def _next_row(self, rows: list[FactorRow], node: int) -> FactorRow:
        builder = self._builder
        lower: dict[int, Slot] = {}
        scaled: dict[int, Slot] = {}
        for column, row in enumerate(rows):
            value = self._entry(row.node, node)
            if lower and row.scaled:
                shared = [(lower[c], other) for c, other in row.scaled.items() if c in lower]
                value = builder.subtract(value, shared)
            if value:
                scaled[column], lower[column] = value, builder.divide(value, row.pivot)
        explained = [(-1, lower[column], scaled[column]) for column in lower]
        pivot = builder.sum([(1, self._entry(node, node), ONE), *explained])
        return FactorRow(node, lower, scaled, pivot)


def factorize(plan: Plan, space: str, diagonal: Array, edges: Array) -> list[Array]:
    """Pivots and coefficients, and in covariance space the entries at `plan.co_parents`."""
    program = None if is_on_host() and _is_wide(plan) else recursion(plan, space)
    if program is None:
        return dense_recursion(plan, space, diagonal, edges)
    return map_lanes(program, diagonal, edges)


def _is_wide(plan: Plan) -> bool:
    """Whether NumPy's dense steps, which cost as much as 8 recorded terms or more, are quicker."""
    widths = [len(plan.parents[chain[-1]]) + 1 for chain in plan.chains]
    dense = len(widths) * max(widths) * (8 + max(widths) ** 2 / 750)
    return dense < sum(width**3 for width in widths) / 6


def record_covariance(
    builder: Builder,
    plan: Plan,
    sigma: SymbolicMatrix,
    regress: Callable[[int], dict[int, Slot]],
    clips: bool = False,
) -> None:
    """The covariance recursion: parents first, Σ[i, j] = Σ[i, pa] β for each needed unknown.

    `regress(j)` records the work on j's family, and gives β by parent. If it `clips`, a sum of
    several terms, whose rounding could carry a correlation out of range, is kept within ±1.
    """
    needed = plan.needed_fill(builder.spend)
    for node in plan.order:
        beta = regress(node)
        for other in sorted(needed[node]):
            sigma.regress(builder, node, other, beta)
            if clips and len(beta) > 1:
                sigma.set(node, other, builder.apply(_CLIPPED, sigma.get(node, other)))


class Family(NamedTuple):
    #: The rows of the LDLᵀ factor of the family's block; the node's own row is the last.
    rows: list[FactorRow]
    #: The node's regression coefficient on each parent, unless the graph makes it zero.
    beta: dict[int, Slot]


def eliminate_families(
    builder: Builder, plan: Plan, sigma: SymbolicMatrix, parents: Sequence[Sequence[int]]
) -> list[Family]:
    """The recursion on known entries, with each node's parents eliminated in the order given."""
    elimination, families = Elimination(builder, sigma.get), {}

    def regress(node: int) -> dict[int, Slot]:
        rows = elimination.factor([*parents[node], node])
        beta = {rows[n].node: slot for n, slot in elimination.coefficients(rows).items()}
        families[node] = Family(rows, beta)
        return beta

    record_covariance(builder, plan, sigma, regress)
    return [families[node] for node in range(plan.size)]


def _covariance(plan: Plan) -> Program:
    builder = Builder(plan.size, len(plan.edges), budget=plan.budget)
    sigma = SymbolicMatrix(plan, *builder.inputs)
    families = eliminate_families(builder, plan, sigma, plan.parents)
    return builder.program(
        [family.rows[-1].pivot for family in families],
        [families[child].beta.get(parent, ZERO) for parent, child in plan.edges],
        [sigma.get(a, b) for a, b in plan.co_parents],
    )


def _precision(plan: Plan) -> Program:
    builder = Builder(plan.size, len(plan.edges), budget=plan.budget)
    diagonal, edges = builder.inputs
    pivots, coefficients = [ZERO] * plan.size, [ZERO] * len(plan.edges)
    # Row i of L and of L Λ, by child.
    lower: list[dict[int, int]] = [{} for _ in range(plan.size)]
    scaled: list[dict[int, int]] = [{} for _ in range(plan.size)]
    for node in reversed(plan.order):
        own = lower[node]
        pivots[node] = builder.subtract(diagonal[node], ((own[k], scaled[node][k]) for k in own))
        for parent in plan.parents[node]:
            edge, theirs = plan.edge_of[pair(parent, node)], scaled[parent]
            shared = [k for k in min(own, theirs, key=len) if k in own and k in theirs]
            theirs[node] = builder.subtract(edges[edge], ((own[k], theirs[k]) for k in shared))
            lower[parent][node] = coefficients[edge] = builder.divide(theirs[node], pivots[node])
    return builder.program(pivots, coefficients)


@lru_cache(GRAPHS_CACHED)
def recursion(plan: Plan, space: str) -> Program | None:
    """The program behind `factorize`; None where the graph is too wide for one."""
    try:
        return _covariance(plan) if space == "covariance" else _precision(plan)
    except ProgramTooLarge:
        return None


@dataclass(eq=False)
class CholeskyRow:
    """A row of a Cholesky factor: `loadings` by the column's node, and the diagonal `spread`."""

    node: int
    loadings: dict[int, Slot]
    spread: Slot
    following: dict[int, "CholeskyRow"] = field(default_factory=dict)


#: From a node and the rows of its parents' block, its own row and its correlation with each parent.
OwnRow = Callable[[int, list[CholeskyRow]], tuple[CholeskyRow, Sequence[Slot]]]


class CorrelationRecorder:
    """Records the covariance recursion on correlations, by Cholesky rows that the caller chooses.

    Each node's pivot is then known without a subtraction, and its row is never found again. That
    keeps the recursion finite where a block of parents is singular to rounding.

    `parents` lists each node's parents in any order, and `rank` its place in a topological order.
    """

    def __init__(
        self, builder: Builder, plan: Plan, parents: Sequence[Sequence[int]], rank: Sequence[int]
    ) -> None:
        self._builder, self._plan, self._parents, self._rank = builder, plan, parents, rank
        self.sigma = SymbolicMatrix(plan)
        self._own: dict[int, CholeskyRow] = {}
        self._first_rows: dict[int, CholeskyRow] = {}

    def record(self, own_row: OwnRow) -> None:
        builder, plan = self._builder, self._plan
        needs_fill = {node for node, others in enumerate(plan.needed_fill(builder.spend)) if others}

        def regress(node: int) -> dict[int, Slot]:
            parents = self._parents[node]
            rows = self.rows(parents)
            self._own[node], correlations = own_row(node, rows)
            for member, slot in zip([*parents, node], [*correlations, ONE], strict=True):
                self.sigma.set(member, node, slot)
            return _coefficients(builder, rows, self._own[node]) if node in needs_fill else {}

        record_covariance(builder, plan, self.sigma, regress, clips=True)

    def rows(self, members: Sequence[int]) -> list[CholeskyRow]:
        """The Cholesky rows of the block on some parents of a node that `record` has reached."""
        rows: list[CholeskyRow] = []
        known_rows, latest = self._first_rows, -1
        for member in members:
            if member not in known_rows:
                known_rows[member] = self._next_row(rows, member, self._rank[member] > latest)
            rows.append(known_rows[member])
            known_rows, latest = rows[-1].following, max(latest, self._rank[member])
        return rows

    def _next_row(self, rows: list[CholeskyRow], member: int, is_latest: bool) -> CholeskyRow:
        """The member's row, after `rows`. `is_latest` says that it outranks all their nodes.

        If so, its pivot is at least its pivot given its parents, and equal to that if the rows
        include all its parents.
        """
        builder, known, parents = self._builder, self._own[member], list(self._parents[member])
        before = [row.node for row in rows]
        # If the block starts with the member's parents, reuse its own row, and subtract nothing.
        if is_latest and before[: len(parents)] == parents:
            return CholeskyRow(member, known.loadings, known.spread)
        loadings: dict[int, Slot] = {}
        for row in rows:
            if residual := unexplained(builder, self.sigma.get(row.node, member), row, loadings):
                loadings[row.node] = loading_of(builder, residual, row)
        covered = is_latest and set(before).issuperset(parents)
        if covered or not loadings:
            return CholeskyRow(member, loadings, known.spread if covered else ONE)
        pivot = builder.subtract(ONE, ((slot, slot) for slot in loadings.values()))
        least = known.spread if is_latest else ZERO
        return CholeskyRow(member, loadings, builder.apply(_SPREAD, pivot, least))


def loading_of(builder: Builder, residual: Slot, row: CholeskyRow) -> Slot:
    return _divided(builder, _LOADING, residual, row.spread)


def unexplained(builder: Builder, entry: Slot, row: CholeskyRow, loadings: dict[int, Slot]) -> Slot:
    """A step of forward substitution: the entry, less what the columns before the row's explain."""
    shared = [(slot, loadings[c]) for c, slot in row.loadings.items() if c in loadings]
    return builder.subtract(entry, shared)


def _divided(builder: Builder, function: Function, residual: Slot, spread: Slot) -> Slot:
    return residual if spread == ONE else builder.apply(function, residual, spread)


def _coefficients(builder: Builder, rows: list[CholeskyRow], last: CholeskyRow) -> dict[int, Slot]:
    """The regression of the last row's node on the others, by back substitution."""
    beta: dict[int, Slot] = {}
    pending: dict[int, list[tuple[Slot, Slot]]] = {row.node: [] for row in rows}
    for row in reversed(rows):
        residual = builder.subtract(last.loadings[row.node], pending[row.node])
        beta[row.node] = _divided(builder, _COEFFICIENT, residual, row.spread)
        for column, slot in row.loadings.items():
            pending[column].append((slot, beta[row.node]))
    return beta
