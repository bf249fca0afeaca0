"""Reading a square table, or one triangle of it, with or without its diagonal."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from jaxcomplete.graphs import closest_match, list_names
from jaxcomplete.inputs import warn
from jaxcomplete.io.cells import (
    DASHES,
    NO_NUMBER,
    Numbers,
    is_number,
    is_odd,
    is_text,
    is_value,
    loose,
    quote,
)
from jaxcomplete.io.square_layout import (
    NO_MATRIX,
    Layout,
    has_values,
    header_names,
    is_statistic,
    is_summary_row,
)
from jaxcomplete.io.table import SAMPLE_CELLS, Row, Table, data_rows, is_data, is_row_count

_ONE_MATRIX = "a file holds one matrix, in one block, with each variable once"
_AS_CSV = "save the matrix as CSV"
_STRAY_HINTS = {",": "; a decimal comma needs semicolons between cells", " ": f"; {_AS_CSV}"}


class Cells(NamedTuple):
    """A matrix as the file has it, and a way to say where entry (i, j) stands there."""

    names: tuple[Hashable, ...] | None
    values: np.ndarray
    place: Callable[[int, int], str] = "[{}, {}]".format
    #: The layout, in words.
    form: str = "an array"
    is_long: bool = False


class _Values(NamedTuple):
    line: int
    name: str
    values: np.ndarray
    #: How many cells the row has in the file, and how many up to the last that is not blank.
    present: int
    used: int
    #: Whether the row's first cell of values is filled.
    starts: bool


def read_square(table: Table, layout: Layout, decimal: str | None, truth: bool = False) -> Cells:
    """The values, in the order of the rows. With `truth`, a cell may be TRUE or FALSE."""
    columns, titles = list(layout.columns), list(layout.columns.values())
    most = len(columns) + 2  # Two extra rows are enough to say why a table is not square.
    rows = list(islice(_read_rows(table, layout, decimal, truth), most)) if columns else []
    if not rows:
        raise ValueError(NO_MATRIX)
    names, order = tuple[str, ...](), list(range(len(columns)))
    values, lines = np.stack([row.values for row in rows]), [row.line for row in rows]
    if layout.header:
        line = layout.header.line
        names = _unique(table, ((layout.columns[n], table.place(line, n)) for n in columns))
    if layout.labels is not None:
        names = _unique(table, ((row.name, table.place(row.line)) for row in rows))
    if layout.header and layout.labels is not None:
        if set(names) != set(titles):
            # If this fails, `_column_order` reports the unmatched names, the likelier fault.
            with suppress(ValueError):
                _shift_rows(table, rows, shifted := values.copy(), not truth)
                if whole := _whole_triangle(list(names), titles, shifted):
                    return whole
        order = _column_order(table, layout, layout.header, rows)
    if len(rows) != len(columns):
        raise ValueError(
            f"expected a square matrix, got {len(rows)} rows of values and {len(columns)} columns"
        )
    in_order = order == sorted(order)
    if layout.lacks_column and [row.present for row in rows[-2:]] == [len(rows) - 1] * 2:
        rows[-1] = rows[-1]._replace(present=len(rows))
    shifts = _shift_rows(table, rows, values, not truth, in_order)
    values = values if in_order else values[:, order]

    def place(i: int, j: int) -> str:
        return table.place(lines[i], columns[order[j] - shifts[i]])

    for i, j in np.argwhere(_take_dashes(values))[:1].tolist():
        raise ValueError(f"{place(i, j)}: '-' {NO_NUMBER}")
    return Cells(names or None, values, place, f"a square table with{'' if names else 'out'} names")


def _take_dashes(values: np.ndarray) -> np.ndarray:
    """Blank the dashes, which were read as inf, and return a mask of those to refuse.

    Dashes are allowed on the diagonal, and where they fill one whole triangle.
    """
    dashes = np.isinf(values)
    values[dashes] = np.nan
    np.fill_diagonal(dashes, False)
    if len(values) > 2 and np.count_nonzero(dashes) == len(values) * (len(values) - 1) // 2:
        return dashes & (np.triu(dashes).any() and np.tril(dashes).any())
    return dashes


def _whole_triangle(names: list[str], titles: list[str], block: np.ndarray) -> Cells | None:
    """The whole matrix of a triangle whose row names and column names differ, or None.

    A triangle without its diagonal has an empty row and an empty column, which may be left out.
    """
    for rows, columns, part in ((names, titles, block), (titles, names, block.T)):
        top = int(columns[0] not in rows)
        whole = [*columns[:top], *rows]
        if columns not in (whole, whole[:-1]):
            continue
        values = np.full((len(whole), len(whole)), np.nan)
        values[top:, : len(columns)] = part
        has_dashes = np.isinf(values.diagonal()).any()
        given = ~(_take_dashes(values) | np.isnan(values))
        # If the diagonal has numbers, or an entry is no correlation, then a row or column that is
        # named on one side only may hold a statistic and not a variable.
        in_doubt = given.diagonal().any() or (np.abs(values) > 1).any()
        if np.tril(given, -1).any() and not (in_doubt or np.triu(given, 1).any()):
            if len(lone := sorted(set(names) ^ set(titles))) == 1 or has_dashes:
                warn(f"taken for a variable, though on one side only: {list_names(lone)}")
            return Cells(tuple(whole), values, lambda i, j: "a triangle", "a triangle with names")
    return None


def _read_rows(table: Table, layout: Layout, decimal: str | None, truth: bool) -> Iterator[_Values]:
    columns, count = list(layout.columns), len(layout.columns)
    first, stop = columns[0], columns[-1] + 1
    start = first if layout.labels is None else min(first, layout.labels + 1)
    known = set(map(loose, layout.columns.values())) if layout.header else set()
    expected = {*columns, *layout.skipped, layout.labels}
    gaps = [column for column in range(start, stop) if column not in expected]
    in_view = (filter(None, row.cells[first:stop]) for row in table.below(layout.first_line - 1))
    sample = (cell for cells in in_view for cell in islice(cells, SAMPLE_CELLS))
    numbers = Numbers(sample, table.separator, decimal, truth=truth)
    # inf can stand for a dash, because `Numbers` refuses a cell that is infinite.
    numbers.update(dict.fromkeys(DASHES, np.inf))

    def place(row: Row, name: str, n: int) -> str:
        title = layout.columns[columns[n]]
        return table.place(row.line, columns[n]) + (f" {name, title}" if name and title else "")

    header = layout.header
    above = table.above(header.line if header else layout.first_line - 1)
    for row, below in pairwise(above):
        if header and count > 1 and row.cells[first:] == header.cells[first:] and is_data(below):
            raise ValueError(f"{table.place(header.line)} starts a second matrix; {_ONE_MATRIX}")
    for row in above:
        table.skip(row)
    for row in table.rows_from(layout.first_line):
        label = "" if layout.labels is None else layout.rows.get(row.line, row.at(layout.labels))
        if not (label and loose(label) in known) and _is_remark(table, row, layout, start):
            table.skip(row)
            continue
        if layout.labels is not None and not label:
            raise ValueError(f"{table.place(row.line)} has values but no name")
        for column in (*gaps, *range(stop, len(row.cells))):
            if column not in expected and is_number(row.at(column)):
                raise ValueError(
                    f"{table.place(row.line, column)}: {quote(row.at(column))} lies outside the "
                    f"square of {count} variables{_STRAY_HINTS.get(table.separator, '')}"
                )
        name, cells = table.name(label), row.cells[first:stop]
        if stop - first > count:
            cells = [row.cells[column] for column in columns if column < len(row.cells)]
        values = np.full(count, np.nan)
        values[: len(cells)] = numbers.row(cells, partial(place, row, name))
        used = Row(0, cells).stop if any(cells) else 0
        yield _Values(row.line, name, values, len(cells), used, any(cells[:1]))


def _is_remark(table: Table, row: Row, layout: Layout, start: int) -> bool:
    if layout.labels is None or row.is_comment:
        return not is_data(row)
    if layout.rows:
        inside = min(layout.rows) < row.line < max(layout.rows)
        if inside and row.at(layout.labels) and has_values(row, start):
            raise ValueError(f"{table.place(row.line)} has values, but is not numbered")
        return True
    if layout.header and is_summary_row(table, row, layout.labels):
        return True
    cells = list(filter(None, row.cells[start:]))
    return not cells or 2 * sum(map(is_text, cells)) > len(cells)


def _unique(table: Table, places: Iterable[tuple[str, str]]) -> tuple[str, ...]:
    """The names, given each with its place."""
    seen: dict[str, str] = {}
    for name, place in places:
        if seen.setdefault(name, place) != place:
            advice = _ONE_MATRIX + "; put a name that has spaces in quotes" * table.spaced
            raise ValueError(f"the name {name!r} is repeated: {seen[name]} and {place}; {advice}")
    return tuple(seen)


def _column_order(table: Table, layout: Layout, header: Row, rows: list[_Values]) -> list[int]:
    """For each row, the column of the same name, or else the only one that is spelt much alike."""
    position = {title: n for n, title in enumerate(layout.columns.values())}
    names, alike = {row.name for row in rows}, defaultdict(list)
    spare = [title for title in position if title not in names]
    for title in spare:
        alike[loose(title)].append(title)
    order = []
    for line, name, *_ in rows:
        if name not in position and len(alike[loose(name)]) != 1:
            hint = spare and (closest_match(name, spare) or f"; without a row: {list_names(spare)}")
            where = f"{table.place(line)}: the row {name!r}"
            raise ValueError(f"{where} has no column of that name{hint or ''}")
        order.append(position.pop(name if name in position else alike[loose(name)].pop()))
    for title, n in position.items():
        where = table.place(header.line, list(layout.columns)[n])
        raise ValueError(f"{where}: the column {title!r} has no row; add one, or delete the column")
    return order


def _shift_rows(
    table: Table, rows: list[_Values], values: np.ndarray, symmetric: bool, in_order: bool = True
) -> list[int]:
    """Shift a left-aligned upper triangle into place, and return how far each row went."""
    height, count = values.shape
    present, used = [row.present for row in rows], [row.used for row in rows]
    stairs, starts = [count - n for n in range(height)], all(row.starts for row in rows)
    ragged = present == stairs or (symmetric and present == [size - 1 for size in stairs])
    # Rows that get shorter suggest such a triangle. But values that are symmetric where they stand,
    # as in a mask, stay there, unless the rows form an exact staircase.
    fits = in_order and (ragged or (starts and used == stairs))
    if fits and ((starts and present == stairs) or not np.array_equal(values, values.T, True)):
        shifts = [count - size for size in (present if ragged else used)]
        for row, shift in zip(values, shifts, strict=True):
            row[:] = np.roll(row, shift)
        return shifts
    lower = any(present == [min(n + first, count) for n in range(height)] for first in (0, 1))
    for row in rows if table.spaced and not lower else ():
        if row.present != count:
            raise ValueError(
                f"{table.place(row.line)} has {row.present} values, expected {count}; "
                f"between spaces a blank cannot be seen, so write it as NA or ?, or {_AS_CSV}"
            )
    return [0] * height


_ADVICE = "give no_diagonal=True (--no-diagonal), and if not, False (--has-diagonal)"
_NOT_ONES = f"the diagonal is not 1; if it holds reliabilities or SDs and no row is lost, {_ADVICE}"


def drop_reliabilities(
    values: np.ndarray, table: Table, layout: Layout, no_diagonal: bool | None, unit_diagonal: bool
) -> None:
    """Blank the reliabilities that papers print on the diagonal, or refuse one that may hold some.

    They mostly stand in parentheses, and so have been read as negative numbers.
    """
    diagonal = np.einsum("ii->i", values)
    skipped = [title for title in layout.skipped.values() if layout.rows or is_statistic(title)]
    if skipped:
        warn(f"left out as statistics: {list_names(skipped)}")
    is_paper, negative = layout.rows or skipped, (diagonal > -1) & (diagonal < 0)
    if negative.any() and (is_paper or any("(" in "".join(row.cells[1:]) for row in table.head)):
        warn("numbers in parentheses on the diagonal were taken for reliabilities, and left out")
        diagonal[negative] = np.nan
    if no_diagonal:
        diagonal[:] = np.nan
    elif no_diagonal is None and (is_paper or _is_titled(table, layout, "correlation")):
        small, large = (diagonal < 1 - 1e-6).any(), (diagonal > 1 + 1e-6).any()
        others = np.abs(values[~np.eye(len(values), dtype=bool)])
        in_doubt = not ((others > 1).any() or _is_titled(table, layout, "covariance|precision"))
        if ((small or large) and in_doubt) or (is_paper and unit_diagonal and small and not large):
            raise ValueError(_NOT_ONES)


def with_room_for_diagonal(
    cells: Cells, table: Table, layout: Layout, no_diagonal: bool | None, unit_diagonal: bool
) -> Cells:
    """The matrix of a table with names on one side or none, enlarged if it lacks its diagonal.

    A triangle of p rows without a diagonal describes p + 1 variables.
    """
    values, unknown = cells.values, np.isnan(cells.values.diagonal())
    if layout.labels is None:
        counts = is_row_count([f"{x:g}" for x in values[:, 0]]) and values[0, 0] < values[-1, 0]
        others = np.abs(values[:, 1:])
        if counts and ((others > 0) & (others < 1)).any() and not (others > 1).any():
            raise ValueError("the first column seems to hold row numbers; put names in their place")
    elif cells.names and unknown[-1] and not unknown[0]:
        last = str(cells.names[-1])
        if is_statistic(last) or loose(last) in ("total", "sum"):
            raise ValueError(f"{last!r} seems to be no variable; delete it, or add a header")
    above = [] if layout.header else table.above(layout.first_line)
    titles = header_names(above[-1]) if above and cells.names is None else []
    not_ones = (values.diagonal()[~unknown] != 1).any()
    in_doubt = not_ones if no_diagonal is None else no_diagonal and not unknown.all()
    if in_doubt and not layout.header:
        cells = _read_triangle(cells, table, layout, titles, bool(no_diagonal), unit_diagonal)
    if no_diagonal and not_ones and cells.values is values:
        raise ValueError("no_diagonal was given, but the table has a diagonal")
    if cells.values is not values and not not_ones and (values % 1 > 0).any():
        warn("no_diagonal was given, so what looks like a diagonal of ones was not taken for one")
    # A row of several cells just above the values is more likely their header than a title.
    if len(titles) > 1 and not (cells.names or table.spaced or above[-1].is_comment):
        p = len(cells.values)
        where = f"{table.place(above[-1].line)} has {len(titles)} cells above {p} variables"
        if p < len(titles) <= len(next(table.rows_from(layout.first_line)).cells):
            raise ValueError(f"{where}; write unknown entries as NA, so that no row is blank")
        warn(f"{where}, so it was skipped as a title")
    return cells


def _read_triangle(
    cells: Cells, table: Table, layout: Layout, titles: list[str], stated: bool, unit_diagonal: bool
) -> Cells:
    """Read a triangle as one without its diagonal, if that is `stated` or the table shows it.

    It shows it in three ways. The cells that would be the diagonal can be no variances. Or no value
    is above 1, and the header has one name too many. Or no value is above 1, and two of these hold:
    an empty row, or one with a name alone, adjoins the triangle; an empty column does, where there
    are no names; `unit_diagonal` is given. One sign would not do, as a caption can look like it.
    """
    names, values, p = cells.names, cells.values, len(cells.values)
    given, named, start = ~np.isnan(values), int(names is not None), min(layout.columns)
    lower, upper = not np.triu(given, 1).any(), not np.tril(given, -1).any()
    if not (lower or upper):
        return cells
    first = next(table.rows_from(layout.first_line))
    # Only the diagonal is filled, so its position in the table must tell lower from upper.
    if lower and upper:
        at_margin = start == named and len(first.kinds) == 1 + named
        lower = at_margin and bool(table.above(first.line) or not named)
    lone = _names_next_to(table, layout.first_line, lower)
    spare_row = lone is not None and len(lone) == named and not any(map(is_odd, lone))
    spare_columns = len(first.cells) - start - p if lower else start - named
    if spare_columns > 1 and spare_row and unit_diagonal and not (names or titles):
        raise ValueError("blank rows hide the size of the matrix; write unknown entries as NA")
    headed = len(titles) == p + 1 and (unit_diagonal or not table.spaced)
    framed = spare_row + unit_diagonal + (spare_columns == 1 and not named) > 1
    could_lack, correlations = spare_row or not named, not (np.abs(values) > 1).any()
    # A diagonal that is not positive holds no variances. But masks and weights may have zeros
    # there, so allow zeros if the rows are named, or if they are full and the whole diagonal is 0.
    diagonal, full = values.diagonal(), len({len(row.cells) for row in data_rows(table.head)}) == 1
    full = full or table.sheet is not None
    zeros_fit = not unit_diagonal and (named or (full and not diagonal.any()))
    impossible = (diagonal < 0 if zeros_fit else diagonal <= 0).any()
    no_variances = impossible and p > 1 and (could_lack or unit_diagonal)
    if not (stated or no_variances or (correlations and (headed or framed))):
        is_plain = zeros_fit and not diagonal.any()
        is_plain = is_plain or _is_titled(table, layout, "covariance|precision")
        if p > 1 and could_lack and correlations and not is_plain:
            raise ValueError(f"the triangle may lack its diagonal; if so, {_ADVICE}")
        return cells
    if not could_lack:
        raise ValueError("a triangle with no diagonal needs one name more than it has rows")
    if names and lone:
        names = (*lone, *names) if lower else (*names, *lone)
    elif len(titles) == p + 1:
        names = tuple(map(table.name, titles))
    if not (stated or unit_diagonal):
        warn(f"the triangle was read as one of {p + 1} variables, without its diagonal")
    values = np.pad(values if lower else values.T, ((1, 0), (0, 1)), constant_values=np.nan)
    return Cells(names, values, cells.place, "a triangle without its diagonal")


def _is_titled(table: Table, layout: Layout, words: str) -> bool:
    above = " ".join(cell for row in table.above(layout.first_line) for cell in row.cells)
    return bool(re.search(rf"(?i)\b({words})", above))


def _names_next_to(table: Table, first_line: int, lower: bool) -> list[str] | None:
    """The names on the row above a lower triangle or below an upper one; None with no such row."""
    for row in table.raw_rows():
        cells = list(filter(None, map(table.name, row.cells)))
        is_next = row.line == first_line - 1 if lower else row.line > first_line
        if is_next and (lower or not any(map(is_value, cells))):
            return cells
    return None
