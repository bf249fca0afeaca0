"""The covariance recursion on correlations, by Cholesky rows that are kept and never found again.

Each node's row is chosen by the caller, so that its pivot is known without a subtraction. That
keeps the recursion finite where a block of parents is singular to rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from jaxcomplete.compiler import ONE, ZERO, Builder, Function, Slot
from jaxcomplete.engine.plan import Plan, SymbolicMatrix
from jaxcomplete.engine.recursions import record_covariance
from jaxcomplete.numerics import CLIPPED, COEFFICIENT, LOADING, SPREAD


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
    """Records the recursion as a program.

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

        record_covariance(builder, plan, self.sigma, regress, guard=CLIPPED)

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
        return CholeskyRow(member, loadings, builder.apply(SPREAD, pivot, least))


def loading_of(builder: Builder, residual: Slot, row: CholeskyRow) -> Slot:
    return _divided(builder, LOADING, residual, row.spread)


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
        beta[row.node] = _divided(builder, COEFFICIENT, residual, row.spread)
        for column, slot in row.loadings.items():
            pending[column].append((slot, beta[row.node]))
    return beta
