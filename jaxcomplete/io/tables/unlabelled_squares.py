"""Finding a square matrix that is bare, has names on one side, or has sides that differ."""

import re
from typing import NamedTuple

from jaxcomplete.io import limits
from jaxcomplete.io.tables.labelled_squares import Layout, header_cells, with_header
from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.row_kinds import (
    could_be_names,
    data_rows,
    is_data,
    is_row_count,
    titles_over,
)
from jaxcomplete.io.tables.table import Row, Table


class _Block(NamedTuple):
    """The rows of values, with what stands above them."""

    header: Row | None
    #: The rows that are in view, of `height` in the file.
    body: list[Row]
    height: int
    #: The first column in use, and how many there are.
    start: int
    width: int
    #: Whether that column holds words.
    named_rows: bool

    def without_first_row(self, header: Row | None) -> "_Block":
        return self._replace(header=header, body=self.body[1:], height=self.height - 1)


def unlabelled_layout(table: Table) -> Layout:
    block = _without_numeric_heading(_block_of_values(table))
    header, body, height, start, width, named_rows = block
    names = header_names(header)
    if header and named_rows and len(names) > 1 and header.stop > start + 1:
        cells = header_cells(table, header, body, start)
        if not header.at(start) or len(names) in (height, height + 1):
            return with_header(table, header, cells, body, start)
    labels = start if named_rows else None
    untitled = header and (header.start > start or titles_over(header.cells, body) != header.cells)
    numbered = is_row_count([row.at(start) for row in body], unbroken=not untitled)
    if header and numbered and len(names) in (height, height + 1) and width > 1:
        if width == height + 1 or untitled:
            names, start = names[-height:], start + 1
    elif named_rows:  # Above a missing diagonal, the first column is blank.
        start += 1 + (width > height + 1 and not any(row.at(start + 1) for row in body))
    fewest_names = 2 if height > 1 else 1  # one word above a matrix is its title
    if header and labels is None and len(names) in (height, width) and len(names) >= fewest_names:
        columns = {start + n: table.name(cell) for n, cell in enumerate(names)}
        return Layout(body[0].line, columns, header, None, start)
    limits.check(height, limits.MATRIX_NODES, "variables")
    return Layout(
        body[0].line, dict.fromkeys(range(start, start + height), ""), None, labels, start
    )


def _block_of_values(table: Table) -> _Block:
    body = data_rows(table.head)
    if not any(Kind.NUMBER in row.kinds for row in body):
        raise ValueError("expected a matrix, but found no row of numbers")
    start = min(row.start for row in body)
    named_rows = 2 * sum(kind(row.at(start)) is Kind.TEXT for row in body) > len(body)
    width = max(row.stop for row in body) - start
    limits.check(width - 1, limits.MATRIX_NODES, "columns")
    height = 0
    for row in table.rows_from(body[0].line):
        height += not row.is_comment if row.line <= body[-1].line else is_data(row)
        limits.check(height - 1, limits.MATRIX_NODES, "rows")
    above = [row for row in table.head if row.line < body[0].line]
    return _Block(above[-1] if above else None, body, height, start, width, named_rows)


def _without_numeric_heading(block: _Block) -> _Block:
    """The block without a first row whose numbers are column numbers, a year, or names."""
    _, body, height, start, width, named_rows = block
    first = body[0].cells[start : body[0].stop]
    if named_rows and first[1:] == list(map(str, range(1, height))) and len(body) > 2:
        return block.without_first_row(None)  # as in a journal, the columns are only numbered
    if len(body) < 2 or width != height - 1:
        return block
    if re.fullmatch(r"\d{4}", "".join(body[0].cells)):
        return block.without_first_row(None)
    if 2 <= len(first) == width and not named_rows and could_be_names(first):
        return block.without_first_row(body[0])
    return block


def header_names(header: Row | None) -> list[str]:
    if header is None:
        return []
    names = list(filter(None, header.cells))
    if header.is_comment:  # as np.savetxt writes a header
        names[0] = names[0].lstrip("# ")
    return list(filter(None, names))
