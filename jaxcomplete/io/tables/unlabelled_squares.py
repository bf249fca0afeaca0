"""Finding a square matrix that is bare, has names on one side, or has sides that differ."""

from jaxcomplete.io import limits
from jaxcomplete.io.tables.labelled_squares import Layout, header_cells, with_header
from jaxcomplete.io.tables.numbers import Kind, is_text
from jaxcomplete.io.tables.row_kinds import (
    could_be_names,
    data_rows,
    extent,
    is_data,
    is_date,
    is_row_count,
)
from jaxcomplete.io.tables.table import Row, Table


def unlabelled_layout(table: Table) -> Layout:
    body, height, span = _rows_of_values(table)
    start, width, line = span.start, len(span), body[0].line
    named = 2 * sum(is_text(row.at(start)) for row in body) > len(body)
    header = next(reversed(table.above(line)), None)
    names = [] if named and header and _counts_columns(header, height) else header_names(header)
    if 2 < len(names) <= width < height - 2:
        advice = "for a long table, give columns (--columns A,B,VALUE)"
        raise ValueError(f"expected a square matrix, got {height} rows of {width} cells; {advice}")
    fits = header and (len(names) in (height, height + 1) or not header.at(start))
    if header and named and fits and len(names) > 1 and header.stop > start + 1:
        return with_header(table, header, header_cells(table, header, start), start)
    one_column = all(len(row.cells) == start + named + 1 for row in body)
    if one_column and height > 1 and (named or len(names) != height):
        raise ValueError(f"expected a square matrix, got one column of {height} values")
    labels = start if named else None
    untitled = header and (header.start > start or width == len(header.cells) + 1)
    numbered = is_row_count([row.at(start) for row in body], unbroken=not untitled)
    if numbered and len(names) in (height, height + 1) and width > 1:
        if width == height + 1 or untitled:
            names, start = names[-height:], start + 1
    elif named:
        # Skip the names, and the blank first column of an upper triangle without its diagonal.
        start += 1 + (width > height + 1 and not any(row.at(start + 1) for row in body))
    # One word above a matrix is its title.
    if not named and len(names) in (height, width) and len(names) >= min(height, 2):
        return Layout(line, dict(enumerate(map(table.name, names), start)), header, None)
    limits.check(height, limits.MATRIX_NODES, "variables")
    return Layout(line, dict.fromkeys(range(start, start + height), ""), None, labels)


def _rows_of_values(table: Table) -> tuple[list[Row], int, range]:
    """The rows of values in `table.head`, how many the whole file has, and their columns."""
    body, height = data_rows(table.head), 0
    if not any(Kind.NUMBER in row.kinds for row in body):
        raise ValueError("expected a matrix, but found no row of numbers")
    span = extent(body)
    limits.check(len(span) - 1, limits.MATRIX_NODES, "columns")
    for row in table.rows_from(body[0].line):
        height += not row.is_comment if row.line <= body[-1].line else is_data(row)
        limits.check(height - 1, limits.MATRIX_NODES, "rows")
    # With one row too many, the first may be a year as a title, numeric names or column numbers.
    first = body[0].cells[span.start : body[0].stop]
    is_year = is_date(body[0]) and len(first[-1]) == 4
    named = any(is_text(row.at(span.start)) for row in body[1:])
    is_header = 2 <= len(first) == len(span) and could_be_names(first) and not named
    is_spare = len(body) > 1 and len(span) == height - 1 and (is_year or is_header)
    if is_spare or (named and len(span) == height > 2 and _counts_columns(body[0], height - 1)):
        return body[1:], height - 1, extent(body[1:])
    return body, height, span


def _counts_columns(row: Row, count: int) -> bool:
    cells = header_names(row)
    return len(cells) - count in (0, 1) and is_row_count(cells[-count:], unbroken=True)


def header_names(header: Row | None) -> list[str]:
    names = list(filter(None, header.cells if header else ()))
    if header and header.is_comment:  # as np.savetxt writes a header
        names[0] = names[0].lstrip("# ")
    return list(filter(None, names))
