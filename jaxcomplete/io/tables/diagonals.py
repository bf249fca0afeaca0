"""Telling whether what stands on the diagonal of a table is the matrix's own diagonal."""

import re
from itertools import takewhile

import numpy as np

from jaxcomplete.graphs import list_names
from jaxcomplete.inputs import warn
from jaxcomplete.io.names import is_odd
from jaxcomplete.io.tables.labelled_squares import Layout
from jaxcomplete.io.tables.numbers import is_value
from jaxcomplete.io.tables.row_kinds import data_rows, is_row_count, is_statistic
from jaxcomplete.io.tables.square import Cells
from jaxcomplete.io.tables.table import Row, Table
from jaxcomplete.io.tables.unlabelled_squares import header_names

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
    elif cells.names and unknown[-1] and not unknown[0] and is_statistic(str(cells.names[-1])):
        raise ValueError(f"{cells.names[-1]!r} seems to be no variable; delete it, or add a header")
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
    """Read a triangle as one without its diagonal, if that is `stated` or the table shows it."""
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
    # Signs of one more variable: a header of p + 1 names, or a spare row or column. Most need a
    # second sign, or `unit_diagonal`: a caption that is split at spaces looks like a header, and a
    # caption above the row names looks like a spare row.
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
    rows = table.raw_rows()
    if lower:
        before = takewhile(lambda row: row.line < first_line, rows)
        found = next((row for row in before if row.line == first_line - 1), None)
    else:
        after = (row for row in rows if row.line > first_line)
        found = next((row for row in after if not _has_value(row)), None)
    return None if found is None else list(filter(None, map(table.name, found.cells)))


def _has_value(row: Row) -> bool:
    return any(map(is_value, filter(None, map(str.strip, row.cells))))
