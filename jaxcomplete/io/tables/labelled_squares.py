"""Finding a square matrix whose names stand both above it and beside it."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from jaxcomplete.io import limits
from jaxcomplete.io.names import loose
from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.row_kinds import could_be_names, is_data, is_statistic, is_summary
from jaxcomplete.io.tables.table import HEAD_ROWS, Row, Table


class Layout(NamedTuple):
    first_line: int
    #: The column of each variable, with its name where there is a header.
    columns: dict[int, str]
    header: Row | None
    #: The column of row names.
    labels: int | None
    #: The columns before this one hold no values.
    start: int
    #: The titles of other columns, which hold remarks or statistics.
    skipped: Mapping[int, str] = {}
    #: Whether numbers before the names show which rows are variables.
    counted: bool = False


def labelled_layout(table: Table) -> Layout | None:
    """The layout, where most rows bear a name that one row above them lists."""
    if layout := _names_after_values(table):
        return layout
    found, after_numbers = None, False
    for position, header in enumerate(table.head[:-1]):
        numeric = Kind.TEXT not in header.kinds
        if found and is_data(header):
            break
        # Numbers can be names, but not once a row of values has gone by.
        if not (numeric and after_numbers):  # A title may list the names too, so the last wins.
            found = _under_header(table, position) or found
        is_year = len(header.kinds) == 1 and header.at(header.start).isdigit()
        after_numbers = after_numbers or (numeric and not is_year)
    return found


def _under_header(table: Table, position: int) -> Layout | None:
    """The layout, if the row at this position lists the names in some column below it."""
    above, header, body = table.head[:position], table.head[position], table.head[position + 1 :]
    first = Counter(row.start for row in body).most_common(1)[0][0]
    # Under a header of words, row numbers or groups may stand before the names.
    worded = 2 * header.kinds[1:].count(Kind.TEXT) >= len(header.kinds)
    for labels in range(first, first + (3 if worded else 1)):
        cells, corner = header_cells(table, header, body, labels), header.at(labels)
        # Far down a long table or an edge list, a row can list the few names that follow it.
        alike = (row for row in above if len(row.cells) <= len(header.cells) or is_data(row))
        if not cells or (corner and any(corner in row.cells for row in alike)):
            continue
        could_name = Kind.TEXT in header.kinds or _numeric_header(header, cells, body)
        if could_name and _lists_the_rows(cells, body, labels, every=labels > first):
            return with_header(table, header, cells, body, labels)
    return None


def _lists_the_rows(cells: dict[int, str], body: list[Row], labels: int, every: bool) -> bool:
    """Whether a header's cells name most rows of numbers, or every one of them."""
    columns = {loose(cell): column for column, cell in cells.items()}
    matched = {
        row.at(labels)
        for row in body
        if (column := columns.get(loose(row.at(labels)))) is not None
        and row.at(labels)
        and kind(row.at(column)) is not Kind.TEXT
    }
    count = sum(Kind.NUMBER in row.kinds for row in body)
    return len(matched) >= max(count, 2) if every else 2 * len(matched) > count


def _names_after_values(table: Table) -> Layout | None:
    """The layout, where the row names stand in the last column and not in the first."""
    for n, header in enumerate(table.head[:-2]):
        body = [row for row in table.head[n + 1 :] if Kind.NUMBER in row.kinds]
        if len(body) < 2 or Kind.TEXT not in header.kinds or body[0].kinds[0] is Kind.TEXT:
            continue
        labels = body[0].stop - 1
        cells = {column: cell for column, cell in enumerate(header.cells[:labels]) if cell}
        names = {row.at(labels) for row in body}
        worded = 2 * sum(kind(name) is Kind.TEXT for name in names) > len(body)
        if worded and len(names) == len(body) and names <= set(cells.values()):
            limits.check(len(cells), limits.MATRIX_NODES, "variables")
            columns = {column: table.name(cell) for column, cell in cells.items()}
            return Layout(header.line + 1, columns, header, labels, min(cells))
    return None


def header_cells(table: Table, header: Row, body: list[Row], labels: int) -> dict[int, str]:
    """The names by column. R and pandas can leave the corner out, which moves them all left."""
    corner = header.at(labels)
    rows, rest = [row.at(labels) for row in body if is_data(row)], header.cells[labels + 1 :]
    too_few_in_view = len(body) + HEAD_ROWS // 2 < header.stop - labels
    if kind(corner) is Kind.TEXT and (too_few_in_view or (rest and rows[:-1] == rest)):
        # The corner cannot be looked for among the rows' names, so the widths decide.
        shift = max(len(row.cells) for row in body) == len(header.cells) + 1
        shift = shift and any(row.at(len(header.cells)) for row in body)
    else:
        shift = False
    if corner and not shift:
        is_row_name = loose(corner) in {loose(row.at(labels)) for row in body}
        may_lack_title = table.separator == " " or labels > header.start
        shift = (is_row_name or (may_lack_title and is_statistic(corner))) and corner not in rest
    columns = enumerate(header.cells, int(shift))
    return {column: cell for column, cell in columns if cell and column > labels}


def _numeric_header(header: Row, cells: dict[int, str], body: list[Row]) -> bool:
    """Whether numbers are names. The first row of any symmetric matrix repeats its first column."""
    labels = min(cells) - 1
    if not could_be_names(list(cells.values())):
        return False
    if not header.at(labels):
        return True
    no_corner = cells[labels + 1] == header.at(labels) and len(cells) > 1
    return no_corner and all(len(row.cells) == len(header.cells) + 1 for row in body)


def with_header(
    table: Table, header: Row, cells: dict[int, str], body: list[Row], labels: int
) -> Layout:
    row_names = {loose(row.at(labels)) for row in body}
    few_rows = len(table.head) < HEAD_ROWS

    def is_no_variable(column: int) -> bool:
        if loose(cells[column]) in row_names:
            return False
        below = [row.at(column) for row in body if row.at(labels)]
        kinds = Counter(map(kind, below))
        # A column further right may be that of a variable called N, whose row is not in view.
        if is_summary(cells[column], below, header.cells) and len(cells) > kinds[Kind.NUMBER] > 1:
            return few_rows or not any(loose(cells[n]) in row_names for n in cells if n < column)
        return not kinds[Kind.NUMBER] and kinds[Kind.TEXT] > (0 if few_rows else 1)

    limits.check(len(cells), limits.MATRIX_NODES, "variables")
    skipped = {n: cell for n, cell in cells.items() if is_no_variable(n)}
    columns = {n: table.name(cell) for n, cell in cells.items() if n not in skipped}
    return Layout(header.line + 1, columns, header, labels, labels + 1, skipped)
