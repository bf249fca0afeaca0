"""LDLᵀ of family blocks, recorded row by row and shared between families that start alike."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from jaxcomplete.compiler import ONE, Builder, Slot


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
