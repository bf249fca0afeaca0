"""The covariance recursion on correlations, by Cholesky rows that are kept and never found again.

Each node's row is chosen by the caller, so that its pivot is known without a subtraction. That
keeps the recursion finite where a block of parents is singular to rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from jaxcomplete.compiler import ONE, Builder, Function, Slot
from jaxcomplete.engine.guarded_cholesky import CLIPPED, COEFFICIENT, LOADING, SPREAD
from jaxcomplete.engine.plan import Plan, SymbolicMatrix
from jaxcomplete.engine.recursions import record_covariance


@dataclass(eq=False)
class CholeskyRow:
    """The entries by the column's node, and the diagonal one."""

    node: int
    loadings: dict[int, Slot]
    spread: Slot
    following: dict[int, "CholeskyRow"] = field(default_factory=dict)


#: From a node and the rows of its parents' block, its own row and its correlation with each parent.
OwnRow = Callable[[int, list[CholeskyRow]], tuple[CholeskyRow, Sequence[Slot]]]


def record_correlations(
    builder: Builder, plan: Plan, parents: Sequence[Sequence[int]], own_row: OwnRow
) -> SymbolicMatrix:
    """`parents` lists those of each node in one topological order."""
    sigma, own, first_rows = (
        SymbolicMatrix(plan),
        dict[int, CholeskyRow](),
        dict[int, CholeskyRow](),
    )

    def next_row(rows: list[CholeskyRow], member: int, covered: bool) -> CholeskyRow:
        known = own[member]
        # Where the block starts with the member's own parents, nothing need cancel.
        if covered and all(row.node in parents[member] for row in rows[: len(parents[member])]):
            return CholeskyRow(member, known.loadings, known.spread)
        loadings: dict[int, Slot] = {}
        for row in rows:
            if residual := unexplained(builder, sigma.get(row.node, member), row, loadings):
                loadings[row.node] = _divided(builder, LOADING, residual, row.spread)
        if covered or not loadings:
            return CholeskyRow(member, loadings, known.spread if covered else ONE)
        pivot = builder.subtract(ONE, ((slot, slot) for slot in loadings.values()))
        return CholeskyRow(member, loadings, builder.apply(SPREAD, pivot, known.spread))

    def regress(node: int) -> dict[int, Slot]:
        rows: list[CholeskyRow] = []
        known_rows, members = first_rows, set(parents[node])
        for member in parents[node]:
            if member not in known_rows:
                known_rows[member] = next_row(rows, member, members.issuperset(parents[member]))
            rows.append(known_rows[member])
            known_rows = rows[-1].following
        own[node], correlations = own_row(node, rows)
        for member, slot in zip([*parents[node], node], [*correlations, ONE], strict=True):
            sigma.set(member, node, slot)
        return _coefficients(builder, rows, own[node]) if node in needs_fill else {}

    needs_fill = {node for node, others in enumerate(plan.needed_fill(builder.spend)) if others}
    record_covariance(builder, plan, sigma, regress, guard=CLIPPED)
    return sigma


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
