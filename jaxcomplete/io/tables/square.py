"""Reading a square table, or one triangle of it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcomplete.graphs import closest_match, list_names
from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.names import loose, quote
from jaxcomplete.io.tables.labelled_squares import Layout
from jaxcomplete.io.tables.numbers import DASHES, Kind, Numbers, kind
from jaxcomplete.io.tables.row_kinds import is_data, is_summary_row
from jaxcomplete.io.tables.table import SAMPLE_CELLS, Row, Table


class Cells(NamedTuple):
    """A matrix as the file has it, and a way to say where entry (i, j) stands there."""

    names: tuple[Hashable, ...] | None
    values: np.ndarray
    place: Callable[[int, int], str]
    #: The layout, in words.
    form: str


class _Values(NamedTuple):
    line: int
    name: str
    values: np.ndarray
    #: Cells present in the file, and those up to the last that is not blank.
    present: int
    used: int
    #: Whether the first is not blank.
    starts: bool


def read_square(table: Table, layout: Layout, decimal: str | None, truth: bool = False) -> Cells:
    columns, titles = list(layout.columns), list(layout.columns.values())
    rows = _read_rows(table, layout, decimal, truth)
    if not rows:
        raise ValueError("expected a matrix, but found no row of numbers")
    names, order = None, list(range(len(columns)))
    if layout.header:
        names = tuple(titles)
        _check_unique(names, [table.place(layout.header.line, column) for column in columns])
    values, lines = np.stack([row.values for row in rows]), [row.line for row in rows]
    if layout.labels is not None:
        names = tuple(row.name for row in rows)
        _check_unique(names, [table.place(line) for line in lines])
    if names and layout.header and set(names) != set(titles):
        with suppress(ValueError):  # The names that do not match are the likelier fault.
            shifted = values.copy()
            _shift_rows(table, rows, shifted, not truth)
            if whole := _whole_triangle(list(names), titles, shifted, layout.counted):
                return Cells(*whole, lambda i, j: "a triangle", "a triangle with names")
    if layout.header and layout.labels is not None:
        order = _column_order(table, layout, rows)
    if len(rows) != len(columns):
        raise ValueError(
            f"expected a square matrix, got {len(rows)} rows of values and {len(columns)} columns"
        )
    in_order = order == sorted(order)
    shifts = _shift_rows(table, rows, values, not truth, in_order)
    values = values if in_order else values[:, order]

    def place(i: int, j: int) -> str:
        return table.place(lines[i], columns[order[j] - shifts[i]])

    for i, j in np.argwhere(_take_dashes(values))[:1].tolist():
        raise ValueError(
            f"{place(i, j)}: '-' is not a number; write an unknown entry as a blank, NA or ?, and "
            "a zero as 0"
        )
    return Cells(names, values, place, f"a square table with{'' if names else 'out'} names")


def _take_dashes(values: np.ndarray) -> np.ndarray:
    """Blank the dashes, and mark those that are not on the diagonal or all of one triangle."""
    dashes = np.isinf(values)
    values[dashes] = np.nan
    np.fill_diagonal(dashes, False)
    if len(values) > 2 and np.count_nonzero(dashes) == len(values) * (len(values) - 1) // 2:
        return dashes & (np.triu(dashes).any() and np.tril(dashes).any())
    return dashes


def _whole_triangle(
    names: list[str], titles: list[str], block: np.ndarray, counted: bool
) -> tuple[tuple[str, ...], np.ndarray] | None:
    """A triangle may leave out the row and the column that hold nothing off the diagonal."""
    for rows, columns, part in ((names, titles, block), (titles, names, block.T)):
        top = int(columns[0] not in rows)
        whole = [*columns[:top], *rows]
        if columns in (whole, whole[:-1]):
            values = np.full((len(whole), len(whole)), np.nan)
            values[top:, : len(columns)] = part
            has_dashes = np.isinf(values.diagonal()).any()
            given = ~(_take_dashes(values) | np.isnan(values))
            # Beside a diagonal of numbers, a line that has no partner may hold any statistic.
            in_doubt = columns != whole and not counted
            if in_doubt and (given.diagonal().any() or (np.abs(values) > 1).any()):
                continue
            if np.tril(given, -1).any() and not np.triu(given, 1).any():
                if in_doubt and has_dashes:
                    warn(f"{whole[-1]!r} stands on one side only, and was taken for a variable")
                return tuple(whole), values
    return None


def _read_rows(table: Table, layout: Layout, decimal: str | None, truth: bool) -> list[_Values]:
    columns, count = list(layout.columns), len(layout.columns)
    if not columns:
        return []
    first, stop = columns[0], columns[-1] + 1
    known = set(map(loose, layout.columns.values())) if layout.header else set()
    gaps = [n for n in range(layout.start, stop) if n not in layout.columns]
    sample = [
        cell
        for row in table.head
        if row.line >= layout.first_line
        for cell in list(filter(None, row.cells[first:stop]))[:SAMPLE_CELLS]
    ]
    numbers = Numbers(sample, table.separator, decimal, truth=truth)
    numbers.update(dict.fromkeys(DASHES, np.inf))  # No number is read as infinite.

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
        if not (label and loose(label) in known) and _is_remark(table, row, layout):
            table.skip(row)
            continue
        if layout.labels is not None and not label:
            raise ValueError(f"{table.place(row.line)} has values but no name")
        limits.check(len(rows) + 1, limits.MATRIX_NODES, "rows")
        name = table.name(label)
        for column in (*gaps, *range(stop, len(row.cells))):
            is_expected = column == layout.labels or column in layout.skipped
            if not is_expected and kind(row.at(column)) is Kind.NUMBER:
                raise ValueError(_stray(table, layout, row, column))
        cells = row.cells[first:stop]
        if stop - first > count:
            cells = [row.cells[column] for column in columns if column < len(row.cells)]
        values = np.full(count, np.nan)
        values[: len(cells)] = numbers.row(cells, partial(place, row, name))
        used = Row(0, cells).stop if any(cells) else 0
        rows.append(_Values(row.line, name, values, len(cells), used, any(cells[:1])))
        if len(rows) > count + 1:
            break  # It is not square, and there are enough rows to say why.
    return rows


def _is_remark(table: Table, row: Row, layout: Layout) -> bool:
    if layout.labels is None or row.is_comment:
        return not is_data(row)
    kinds = [kind(cell) for cell in filter(None, row.cells[layout.start :])]
    if layout.header and not layout.counted and is_summary_row(table, row, layout.labels):
        return True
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


def _shift_rows(
    table: Table, rows: list[_Values], values: np.ndarray, symmetric: bool, in_order: bool = True
) -> list[int]:
    """Move an upper triangle that starts at the left margin, and say how far each row went."""
    height, count = values.shape
    present, used = [row.present for row in rows], [row.used for row in rows]
    stairs, starts = [count - n for n in range(height)], all(row.starts for row in rows)
    ragged = present == stairs or (symmetric and present == [size - 1 for size in stairs])
    # Entries that mirror each other where they stand, as in a mask, are no such triangle.
    fits = in_order and (ragged or (starts and used == stairs))
    if fits and ((starts and present == stairs) or not np.array_equal(values, values.T, True)):
        shifts = [count - size for size in (present if ragged else used)]
        for row, shift in zip(values, shifts, strict=True):
            row[:] = np.roll(row, shift)
        return shifts
    lower = any(present == [min(n + first, count) for n in range(height)] for first in (0, 1))
    for row in rows if table.separator == " " and not lower else ():
        if row.present != count:
            raise ValueError(
                f"{table.place(row.line)} has {row.present} values, expected {count}; "
                "between spaces a blank cannot be seen, so write an unknown entry as NA or ?"
            )
    return [0] * height
