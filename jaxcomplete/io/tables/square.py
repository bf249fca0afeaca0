"""Reading a square table, or one triangle of it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcomplete.graphs import closest_match, list_names
from jaxcomplete.io import limits
from jaxcomplete.io.names import loose, quote
from jaxcomplete.io.tables.labelled_squares import Layout
from jaxcomplete.io.tables.numbers import Kind, Numbers, kind
from jaxcomplete.io.tables.row_kinds import is_data
from jaxcomplete.io.tables.table import SAMPLE_CELLS, Row, Table


class Cells(NamedTuple):
    """A matrix as the file has it, and a way to say where entry (i, j) stands there."""

    names: tuple[Hashable, ...] | None
    values: np.ndarray
    place: Callable[[int, int], str]


class _Values(NamedTuple):
    line: int
    name: str
    values: np.ndarray
    #: Cells present in the file, and those up to the last that is not blank.
    present: int
    used: int


def read_square(table: Table, layout: Layout, decimal: str | None, truth: bool = False) -> Cells:
    columns, titles = list(layout.columns), list(layout.columns.values())
    rows = _read_rows(table, layout, decimal, truth)
    if not rows:
        raise ValueError("expected a matrix, but found no row of numbers")
    names, order = None, list(range(len(columns)))
    if layout.header:
        names = tuple(titles)
        _check_unique(names, [table.place(layout.header.line, column) for column in columns])
    if layout.labels is not None:
        names = tuple(row.name for row in rows)
        _check_unique(names, [table.place(row.line) for row in rows])
        if layout.header:
            order = _column_order(table, layout, rows)
    if len(rows) != len(columns):
        raise ValueError(
            f"expected a square matrix, got {len(rows)} rows of values and {len(columns)} columns"
        )
    in_order = order == sorted(order)
    shifts = _shifts(table, rows, in_order)
    values = np.full((len(rows), len(rows)), np.nan)
    for n, (row, shift) in enumerate(zip(rows, shifts, strict=True)):
        shifted = np.roll(row.values, shift) if shift else row.values
        values[n] = shifted if in_order else shifted[order]
    lines = [row.line for row in rows]
    return Cells(names, values, lambda i, j: table.place(lines[i], columns[order[j] - shifts[i]]))


def _read_rows(table: Table, layout: Layout, decimal: str | None, truth: bool) -> list[_Values]:
    columns, count = list(layout.columns), len(layout.columns)
    if not columns:
        return []
    first, stop = columns[0], columns[-1] + 1
    known = set(map(loose, layout.columns.values())) if layout.header else set()
    # Columns between those of the matrix with nothing above them; remarks have a title.
    gaps = [n for n in range(layout.start, stop) if n not in layout.columns]
    sample = [
        cell
        for row in table.head
        if row.line >= layout.first_line
        for cell in list(filter(None, row.cells[first:stop]))[:SAMPLE_CELLS]
    ]
    numbers = Numbers(sample, table.separator, decimal, truth=truth)

    def place(row: Row, name: str, n: int) -> str:
        title = layout.columns[columns[n]]
        pair = f" ({name!r}, {title!r})" if name and title else ""
        return table.place(row.line, columns[n]) + pair

    for row in table.head:
        if row.line < (layout.header.line if layout.header else layout.first_line - 1):
            table.skip(row)
    rows: list[_Values] = []
    for row in table.rows_from(layout.first_line):
        label = "" if layout.labels is None else row.at(layout.labels)
        if not (label and loose(label) in known) and _is_remark(row, layout):
            table.skip(row)
            continue
        if layout.labels is not None and not label:
            raise ValueError(f"{table.place(row.line)} has values but no name")
        limits.check(len(rows) + 1, limits.MATRIX_NODES, "rows")
        name = table.name(label)
        for column in (*gaps, *range(stop, len(row.cells))):
            if column != layout.labels and kind(row.at(column)) is Kind.NUMBER:
                raise ValueError(_stray(table, layout, row, column))
        cells = row.cells[first:stop]
        if stop - first > count:
            cells = [row.cells[column] for column in columns if column < len(row.cells)]
        values = np.full(count, np.nan)
        values[: len(cells)] = numbers.row(cells, partial(place, row, name))
        used = Row(0, cells).stop if any(cells) else 0
        rows.append(_Values(row.line, name, values, len(cells), used))
        if len(rows) > count + 1:
            break  # It is not square, and there are enough rows to say why.
    return rows


def _is_remark(row: Row, layout: Layout) -> bool:
    if layout.labels is None or row.is_comment:
        return not is_data(row)
    kinds = [kind(cell) for cell in filter(None, row.cells[layout.start :])]
    return not kinds or 2 * kinds.count(Kind.TEXT) > len(kinds)


def _stray(table: Table, layout: Layout, row: Row, column: int) -> str:
    where = f"{table.place(row.line, column)}: {quote(row.at(column))}"
    hint = "; a decimal comma needs semicolons between cells" if table.separator == "," else ""
    if layout.header:
        return f"{where} has no name above it, in a header of {len(layout.columns)} names{hint}"
    return f"{where} lies outside the square, as there are {len(layout.columns)} rows{hint}"


def _check_unique(names: Sequence[str], places: Sequence[str]) -> None:
    seen: dict[str, int] = {}
    for n, name in enumerate(names):
        if seen.setdefault(name, n) != n:
            raise ValueError(f"the name {name!r} is repeated: {places[seen[name]]} and {places[n]}")


def _column_order(table: Table, layout: Layout, rows: list[_Values]) -> list[int]:
    """For each row, the column of the same name, or else the only one that is spelt much alike."""
    titles, names = list(layout.columns.values()), {row.name for row in rows}
    exact = {title: n for n, title in enumerate(titles)}
    alike = defaultdict(list)
    for n, title in enumerate(titles):
        if title not in names:
            alike[loose(title)].append(n)
    order = []
    for row in rows:
        if row.name in exact:
            order.append(exact[row.name])
        elif len(alike[loose(row.name)]) == 1:
            order.append(alike[loose(row.name)].pop())
        else:
            spare = [title for title in titles if title not in names]
            hint = closest_match(row.name, spare)
            if spare and not hint:
                hint = f"; without a row: {list_names(spare)}"
            raise ValueError(
                f"{table.place(row.line)}: the row {row.name!r} has no column of that name{hint}"
            )
    for n in sorted(set(range(len(titles))) - set(order))[:1]:
        assert layout.header is not None
        where = table.place(layout.header.line, list(layout.columns)[n])
        raise ValueError(f"{where}: the column {titles[n]!r} has no row of that name")
    return order


def _shifts(table: Table, rows: list[_Values], in_order: bool) -> list[int]:
    """How far right each row belongs: an upper triangle may be written from the left margin."""
    count = len(rows)
    present, used = [row.present for row in rows], [row.used for row in rows]
    if in_order and list(range(count, 0, -1)) in (present, used):
        return list(range(count))
    lower = present in (list(range(1, count + 1)), list(range(count)))
    if table.separator == " " and not lower:
        for row in rows:
            if row.present != count:
                raise ValueError(
                    f"{table.place(row.line)} has {row.present} values, expected {count}; "
                    "between spaces a blank cannot be seen, so write an unknown entry as NA or ?"
                )
    return [0] * count
