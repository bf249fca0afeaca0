"""Telling whether what stands on the diagonal of a table is the matrix's own diagonal."""

import numpy as np

from jaxcomplete.graphs import list_names
from jaxcomplete.inputs import warn
from jaxcomplete.io.names import is_odd
from jaxcomplete.io.tables.labelled_squares import Layout
from jaxcomplete.io.tables.numbers import Kind
from jaxcomplete.io.tables.row_kinds import is_row_count, is_statistic
from jaxcomplete.io.tables.square import Cells
from jaxcomplete.io.tables.table import Row, Table
from jaxcomplete.io.tables.unlabelled_squares import header_names

_ADVICE = "give no_diagonal (--no-diagonal)"


def drop_reliabilities(
    values: np.ndarray, table: Table, layout: Layout, no_diagonal: bool | None, unit_diagonal: bool
) -> None:
    """Papers print them on the diagonal, mostly in parentheses, which read as a minus sign."""
    diagonal = np.einsum("ii->i", values)
    if skipped := list(filter(is_statistic, layout.skipped.values())):
        warn(f"{list_names(skipped)} were taken for statistics, and left out")
    is_paper = layout.counted or bool(skipped)
    negative = (diagonal > -1) & (diagonal < 0)
    if negative.any() and (is_paper or any("(" in "".join(row.cells[1:]) for row in table.head)):
        warn(
            "the numbers in parentheses on the diagonal were taken for reliabilities, and left out"
        )
        diagonal[negative] = np.nan
    if no_diagonal:
        diagonal[:] = np.nan
    elif is_paper and no_diagonal is None and (diagonal < 1).any() and not (diagonal > 1).any():
        doubt = f"the diagonal could hold variances or reliabilities; to leave it out, {_ADVICE}"
        if unit_diagonal:
            raise ValueError(doubt)
        warn(doubt)


def with_room_for_diagonal(
    cells: Cells, table: Table, layout: Layout, no_diagonal: bool | None, unit_diagonal: bool
) -> Cells:
    """The matrix as it was read, or with one more variable if that was not its diagonal."""
    names, values, p = cells.names, cells.values, len(cells.values)
    above = [row for row in table.head if row.line < layout.first_line and not layout.header]
    titles = header_names(above[-1]) if above and names is None else []
    given, named = ~np.isnan(values), int(layout.labels is not None)
    counts = is_row_count([f"{x:g}" for x in values[:, 0]]) and values[0, 0] < values[-1, 0]
    if counts and not named and not (np.abs(values[:, 1:]) > 1).any():
        raise ValueError("the first column seems to hold row numbers; put names in their place")
    diagonal = values.diagonal()[given.diagonal()]
    lower, upper = not np.triu(given, 1).any(), not np.tril(given, -1).any()
    in_doubt = (lower or upper) and not layout.header and no_diagonal is not False
    if not (in_doubt and (no_diagonal or (diagonal != 1).any()) and len(diagonal)):
        if no_diagonal and (diagonal != 1).any():
            raise ValueError("no_diagonal was given, but the table has a diagonal")
        _check_unused(table, above, titles, p)
        return cells

    first = next(table.rows_from(layout.first_line))
    if lower and upper:
        lower = len(first.kinds) == 1 + named and layout.start == named and bool(above or not named)
    edge = _beside(table, layout.first_line, lower)
    lone = [table.name(cell) for cell in edge or () if cell]
    spare_row = edge is not None and len(lone) == named and not any(map(is_odd, lone))
    spare = len(first.cells) - layout.start - p if lower else layout.start - named
    correlations = (np.abs(values[given]) <= 1).all()
    if spare > 1 and spare_row and unit_diagonal and names is None and not titles:
        raise ValueError("blank rows hide the size of the matrix; write unknown entries as NA")
    # Between spaces, any title looks like a header; and beside names, any title like one more.
    headed = len(titles) == p + 1 and (table.separator != " " or unit_diagonal)
    framed = spare_row and unit_diagonal if named else (spare == 1) + spare_row + unit_diagonal > 1
    impossible = (diagonal <= 0).any() and p > 1 and (spare_row or not named)
    if not (no_diagonal or impossible or (correlations and (headed or framed))):
        _check_unused(table, above, titles, p)
        if p > 1 and (names is None or (spare_row and correlations)):
            warn(f"the triangle was read with a diagonal; if it has none, {_ADVICE}")
        return cells
    if names and not spare_row:
        raise ValueError("a triangle with no diagonal needs one name more than it has rows")
    if names:
        names = (*lone, *names) if lower else (*names, *lone)
    elif len(titles) == p + 1:
        names = tuple(map(table.name, titles))
    else:
        _check_unused(table, above, titles, p + 1)
    if not (no_diagonal or unit_diagonal):
        warn(f"the triangle was read as one of {p + 1} variables, without its diagonal")
    values = np.pad(values if lower else values.T, ((1, 0), (0, 1)), constant_values=np.nan)
    return Cells(names, values, cells.place, "a triangle without its diagonal")


def _beside(table: Table, first_line: int, lower: bool) -> list[str] | None:
    """The cells of the row above a lower triangle, or of that below an upper one."""
    for row in table.raw_rows():
        cells = [cell.strip() for cell in row.cells]
        if lower and row.line >= first_line - 1:
            return cells if row.line < first_line else None
        if not lower and row.line > first_line and set(Row(0, cells).kinds) <= {Kind.TEXT}:
            return cells
    return None


def _check_unused(table: Table, above: list[Row], titles: list[str], p: int) -> None:
    """A row of several cells just above the values is more likely their header than a title."""
    if len(titles) > 1 and table.separator != " " and not above[-1].is_comment:
        where = f"{table.place(above[-1].line)} has {len(titles)} cells above {p} variables"
        if p < len(titles) <= len(next(table.rows_from(above[-1].line + 1)).cells):
            raise ValueError(f"{where}; write unknown entries as NA, so that no row is blank")
        warn(f"{where}, so it was skipped as a title")
