"""Finding a square matrix in a table: its header, its row names and its first row."""

import re
from collections import Counter
from itertools import groupby, pairwise
from typing import NamedTuple

from jaxcomplete.io import limits
from jaxcomplete.io.names import loose
from jaxcomplete.io.numbers import Kind, kind
from jaxcomplete.io.table import HEAD_ROWS, Row, Table


class Layout(NamedTuple):
    first_line: int
    #: The column of each variable, with its name where there is a header.
    columns: dict[int, str]
    header: Row | None
    #: The column of row names.
    labels: int | None
    #: The columns before this one hold no values.
    start: int


def labelled_layout(table: Table) -> Layout | None:
    """The layout, where most rows bear a name that one row above them lists."""
    if layout := _names_after_values(table):
        return layout
    head, after_numbers = table.head, False
    for n, header in enumerate(head[:-1]):
        body = head[n + 1 :]
        first = Counter(row.start for row in body).most_common(1)[0][0]
        numeric = Kind.TEXT not in header.kinds
        # Row numbers or groups may stand before the names.
        worded = 2 * header.kinds[1:].count(Kind.TEXT) >= len(header.kinds)
        for labels in range(first, first + (3 if worded else 1)):
            cells = _header_cells(header, body, labels)
            # Far down a long table or an edge list, a row can list the few names that follow it.
            if header.at(labels) and any(header.at(labels) in row.cells for row in head[:n]):
                continue
            if not cells or (
                numeric and (after_numbers or not _numeric_header(header, cells, body))
            ):
                continue
            if _lists_the_rows(cells, body, labels, every=labels > first):
                return _with_header(table, header, cells, body, labels)
        is_year = len(header.kinds) == 1 and header.at(header.start).isdigit()
        after_numbers = after_numbers or (numeric and not is_year)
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


def _header_cells(header: Row, body: list[Row], labels: int) -> dict[int, str]:
    """The names by column. R and pandas can leave the corner out, which moves them all left."""
    corner = header.at(labels)
    if kind(corner) is Kind.TEXT and len(body) + HEAD_ROWS // 2 < header.stop - labels:
        # Too few rows are in view to look for the corner among their names.
        shift = max(len(row.cells) for row in body) == len(header.cells) + 1
        shift = shift and any(row.at(len(header.cells)) for row in body)
    else:
        shift = False
    if corner and not shift:
        is_row_name = loose(corner) in {loose(row.at(labels)) for row in body}
        shift = is_row_name and corner not in header.cells[labels + 1 :]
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


def could_be_names(cells: list[str]) -> bool:
    """Distinct words and whole numbers, or rising numbers such as the maturities 0.5, 1, 2."""
    if len(set(cells)) < len(cells) or not all(cells):
        return False
    if all(cell.isdigit() or kind(cell) is not Kind.NUMBER for cell in cells):
        return True
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return all(0 <= a < b for a, b in pairwise(numbers)) and numbers[-1] >= 1


def _with_header(
    table: Table, header: Row, cells: dict[int, str], body: list[Row], labels: int
) -> Layout:
    row_names = {loose(row.at(labels)) for row in body}

    def holds_remarks(column: int) -> bool:
        if loose(cells[column]) in row_names:
            return False
        kinds = Counter(kind(row.at(column)) for row in body if row.at(labels))
        few_rows = len(table.head) < HEAD_ROWS
        return not kinds[Kind.NUMBER] and kinds[Kind.TEXT] > (0 if few_rows else 1)

    limits.check(len(cells), limits.MATRIX_NODES, "variables")
    columns = {n: table.name(cell) for n, cell in cells.items() if not holds_remarks(n)}
    return Layout(header.line + 1, columns, header, labels, labels + 1)


def is_data(row: Row) -> bool:
    """Whether a row holds values, as opposed to a title, a header or a remark."""
    first, *rest = kinds = row.kinds
    if row.is_comment:
        return False
    if Kind.TEXT not in kinds:
        return True
    return (
        Kind.NUMBER in kinds
        and 2 * rest.count(Kind.TEXT) <= len(rest)
        and (first is not Kind.TEXT or Kind.NUMBER in rest)
    )


def data_rows(head: list[Row]) -> list[Row]:
    """The longest run of rows that hold values."""
    runs = groupby((row for row in head if not row.is_comment), is_data)
    return max((list(run) for data, run in runs if data), key=len, default=[])


def unlabelled_layout(table: Table) -> Layout:
    """The layout of a matrix that is bare, has names on one side, or has sides that differ."""
    body = data_rows(table.head)
    if not any(Kind.NUMBER in row.kinds for row in body):
        raise ValueError("expected a matrix, but found no row of numbers")
    start = min(row.start for row in body)
    named_rows = 2 * sum(kind(row.at(start)) is Kind.TEXT for row in body) > len(body)
    width = max(row.stop for row in body) - start
    limits.check(width - 1, limits.MATRIX_NODES, "columns")
    count = 0
    for row in table.rows_from(body[0].line):
        count += not row.is_comment if row.line <= body[-1].line else is_data(row)
        limits.check(count - 1, limits.MATRIX_NODES, "rows")
    above = [row for row in table.head if row.line < body[0].line]
    header = above[-1] if above else None
    first = body[0].cells[start : body[0].stop]
    if named_rows and first[1:] == list(map(str, range(1, count))) and len(body) > 2:
        # As in a journal, the columns are only numbered.
        header, body, count = None, body[1:], count - 1
    elif re.fullmatch(r"\d{4}", "".join(body[0].cells)) and len(body) > 1 and width == count - 1:
        header, body, count, first = None, body[1:], count - 1, []  # a year as the title
    one_too_many = len(body) > 1 and 2 <= len(first) == width == count - 1
    if one_too_many and not named_rows and could_be_names(first):
        header, body, count = body[0], body[1:], count - 1
    names = _names(header)

    if header and named_rows and len(names) > 1 and header.stop > start + 1:
        cells = _header_cells(header, body, start)
        if not header.at(start) or len(names) in (count, count + 1):
            return _with_header(table, header, cells, body, start)
    labels = start if named_rows else None
    numbered = any(
        [row.at(start).strip("[,]") for row in body] == list(map(str, range(n, n + len(body))))
        for n in (0, 1)
    )
    if header and numbered and len(names) in (count, count + 1) and width > 1:
        # The rows are numbered, as pandas and R do when they have no names for them.
        if width == count + 1 or header.start > start:
            names, start = names[-count:], start + 1
    elif named_rows:
        start += 1
    if header and labels is None and len(names) in (count, width) and len(names) > (count > 1):
        columns = {start + n: table.name(cell) for n, cell in enumerate(names)}
        return Layout(body[0].line, columns, header, None, start)
    limits.check(count, limits.MATRIX_NODES, "variables")
    return Layout(body[0].line, dict.fromkeys(range(start, start + count), ""), None, labels, start)


def _names(header: Row | None) -> list[str]:
    if header is None:
        return []
    names = list(filter(None, header.cells))
    if header.is_comment:  # as np.savetxt writes a header
        names[0] = names[0].lstrip("# ")
    return list(filter(None, names))
