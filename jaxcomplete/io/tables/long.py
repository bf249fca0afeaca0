"""Reading a long table: one row of two names and a value for each known entry."""

from array import array
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxcomplete.io import limits
from jaxcomplete.io.names import loose, warn_of_twins
from jaxcomplete.io.tables.numbers import Kind, Numbers, kind
from jaxcomplete.io.tables.row_kinds import could_be_names
from jaxcomplete.io.tables.square import Cells
from jaxcomplete.io.tables.table import Row, Table

_WIDEST = 12
_VALUE_TITLES = {
    *("value", "values", "val", "entry", "estimate", "freq", "weight", "rho"),
    *("cor", "corr", "correlation", "cov", "covariance", "precision"),
}


class LongLayout(NamedTuple):
    first_line: int
    ends: tuple[int, int]
    value: int


def long_layout(table: Table) -> LongLayout | None:
    """The layout, where two columns hold names and another holds numbers."""
    rows = [row for row in table.head if not row.is_comment]
    body = [row for row in rows if Kind.NUMBER in row.kinds and len(row.kinds) >= 3]
    if len(body) > 1 and table.separator == " " and body[0].stop != body[1].stop:
        body = [row for row in body if row.stop == body[-1].stop]  # a title with a number in it
    if not body:
        return None
    span = range(min(row.start for row in body), max(row.stop for row in body))
    if len(span) > _WIDEST:
        return None
    header = _header([row for row in rows if row.line < body[0].line], body)
    cells = {column: [row.at(column) for row in body] for column in span}
    if len(span) > 3 and _is_row_count(cells[span[0]]) and not (header and header.at(span[0])):
        span = span[1:]
    titled = [n for n in span if header and loose(header.at(n)) in _VALUE_TITLES]
    ends = _name_columns({n: cells[n] for n in span if n not in titled[:1] and all(cells[n])})
    others = [n for n in span if n not in (ends or ()) and Kind.NUMBER in map(kind, cells[n])]
    if not (ends and others):
        return None
    first_line = header.line + 1 if header else _first_line(rows, body[0], ends)
    if not (titled or all(_is_mostly_words(cells[n]) for n in ends)):
        # Numbers are names only in three columns that cannot be a square matrix.
        listed = [row for row in rows if row.line >= first_line and all(map(row.at, ends))]
        whole = all(_could_be_name(cell) for n in ends for cell in cells[n])
        if len(span) != 3 or not (whole or set(cells[ends[0]]) & set(cells[ends[1]])):
            return None
        pairs = [frozenset(map(row.at, ends)) for row in listed]
        two_by_two = len(set(pairs)) == 3 and len(frozenset.union(*pairs)) == 2
        named = not header and could_be_names(body[0].cells[span[0] : span[-1] + 1])
        if len(body) <= 3 + named and not two_by_two:
            return None
    if len(others) > 1 and not set(titled) & set(others):
        places = " and ".join(table.place(body[0].line, n) for n in others[:2])
        raise ValueError(f"{places} could each hold the values; title one column 'value'")
    return LongLayout(first_line, ends, next(n for n in (*titled, *others) if n in others))


def _header(above: list[Row], body: list[Row]) -> Row | None:
    """The last row of words above the numbers that is not an entry with a mistyped value."""
    names = {cell for row in body for cell in row.cells if kind(cell) is Kind.TEXT}
    header = None
    for row in above:
        words = list(filter(None, row.cells))
        is_entry = len(set(words)) < len(words) or (header and names.intersection(words))
        if len(words) >= 3 and set(row.kinds) == {Kind.TEXT} and not is_entry:
            header = row
    return header


def _name_columns(cells: dict[int, list[str]]) -> tuple[int, int] | None:
    """The two columns that look most like names: words, many of them in both, side by side."""

    def likeness(pair: tuple[int, int]) -> tuple[int, ...]:
        a, b = (cells[n] for n in pair)
        words = sum(Kind.TEXT in map(kind, column) for column in (a, b))
        shared = set(a) & set(b)
        worded = any(kind(cell) is Kind.TEXT for cell in shared)
        return worded, words, bool(shared), all(map(_could_be_name, a + b)), pair[0] - pair[1]

    return max(combinations(cells, 2), key=likeness, default=None)


def _is_mostly_words(cells: list[str]) -> bool:
    kinds = list(map(kind, cells))
    return kinds.count(Kind.TEXT) >= min(2, len(kinds)) and 2 * kinds.count(Kind.NUMBER) < len(
        kinds
    )


def _could_be_name(cell: str) -> bool:
    return cell.isdigit() or kind(cell) is not Kind.NUMBER


def _is_row_count(cells: list[str]) -> bool:
    return all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)


def _first_line(rows: list[Row], first: Row, ends: tuple[int, int]) -> int:
    """Entries that are unknown or mistyped may come before the first number."""
    names = {row.at(n) for row in rows if row.line >= first.line for n in ends}
    return next(row.line for row in rows if row is first or all(row.at(n) in names for n in ends))


def read_long(table: Table, layout: LongLayout, decimal: str | None) -> Cells:
    sample = (row.at(layout.value) for row in table.head if row.line >= layout.first_line)
    numbers = Numbers(sample, table.separator, decimal)
    index: dict[str, int] = {}
    index_of_cell: dict[str, int] = {}
    positions, lines, entries = array("i"), array("i"), array("d")
    for row in table.rows_from(layout.first_line):
        pair, cell = [row.at(column) for column in layout.ends], row.at(layout.value)
        if not (all(pair) and cell) or pair[0].startswith("#"):
            if kind(cell) is not Kind.NUMBER and (not all(pair) or row.is_comment):
                continue  # a remark
            if not all(pair):
                raise ValueError(f"{table.place(row.line)} has a value but lacks a name")
        for end in pair:
            if end not in index_of_cell:
                index_of_cell[end] = index.setdefault(table.name(end), len(index))
                limits.check(len(index), limits.MATRIX_NODES, "variables")
            positions.append(index_of_cell[end])
        try:
            entries.append(numbers[cell])
        except ValueError as error:
            raise ValueError(f"{table.place(row.line, layout.value)}: {error}") from None
        lines.append(row.line)
        if table.separator == "," and len(row.cells) == layout.value + 2 and cell[-1:].isdigit():
            _check_not_split(table, layout, row)

    names, given = tuple(index), np.asarray(entries)
    first, second = np.asarray(positions).reshape(-1, 2).T
    known = ~np.isnan(given)
    values = np.full((len(names), len(names)), np.nan)
    values[first[known], second[known]] = given[known]

    def place(i: int, j: int) -> str:
        last = np.flatnonzero((first == i) & (second == j) & known)[-1]
        return table.place(lines[last], layout.value)

    for n in np.flatnonzero(known & (values[first, second] != given))[:1]:
        i, j = first[n], second[n]
        raise ValueError(
            f"({names[i]!r}, {names[j]!r}) is given twice: {given[n]:g} at "
            f"{table.place(lines[n], layout.value)} and {values[i, j]:g} at {place(i, j)}"
        )
    if np.isnan(values.diagonal()).any():
        warn_of_twins(names)
    return Cells(names, values, place)


def _check_not_split(table: Table, layout: LongLayout, row: Row) -> None:
    """In `a,b,0,5` the comma has cut the value in two."""
    column = layout.value + 1
    titled = any(above.at(column) for above in table.head if above.line < layout.first_line)
    if row.at(column).isdigit() and not titled and column not in layout.ends:
        raise ValueError(
            f"{table.place(row.line)} has a cell too many; "
            "a decimal comma needs semicolons between cells"
        )
