"""Finding a correlation table as journals print it: named rows, and columns that are numbered."""

import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from jaxcomplete.io.tables.labelled_squares import Layout
from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.row_kinds import is_statistic, is_summary_row
from jaxcomplete.io.tables.table import Row, Table

_SERIAL = re.compile(r"[(\[]?(\d{1,4})[.)\]:]*")
_VALUE = re.compile(r"[-−–(]?[.,]?\d")
#: A first value that is a correlation, and not a 1, a dash or a reliability in brackets.
_NO_DIAGONAL = re.compile(r"[-−–]?0?[.,]\d|0$|\?|NA")
_NUMBERED_NAME = re.compile(r"[(\[]?(\d{1,4})(?:[.)\]:]+ ?| )([^\d\s].*)")


def numbered_layout(table: Table) -> tuple[Table, Layout] | None:
    """The table with the rows' numbers taken off their names, and its layout."""
    for header in table.head[:-2]:
        serials = {n: int(m[1]) for n, c in enumerate(header.cells) if (m := _SERIAL.fullmatch(c))}
        numbers = list(serials.values())
        others = {kind(cell) for n, cell in enumerate(header.cells) if n not in serials}
        in_order = len(numbers) > 1 and numbers == list(range(numbers[0], numbers[-1] + 1))
        if in_order and numbers[0] <= 2 and others <= {Kind.TEXT, Kind.BLANK}:
            if table.separator == " ":
                return _under(*_with_whole_names(table, header, list(serials)), numbers)
            return _under(table, header, list(serials), numbers)
    return None


def _with_whole_names(table: Table, header: Row, at: list[int]) -> tuple[Table, Row, list[int]]:
    """Between spaces, join the words of each name, and drop the statistics on either side."""
    before = len(list(takewhile(is_statistic, header.cells[: at[0]][::-1])))
    after = len(header.cells) - at[-1] - 1

    def joined(row: Row) -> Row:
        size = 1 + len(list(takewhile(lambda cell: kind(cell) is Kind.TEXT, row.cells[1:])))
        name, values = " ".join(row.cells[:size]), row.cells[size:]
        return Row(row.line, [name, *values[before : len(values) - after]])

    columns = list(range(1, len(at) + 1))
    return Table(lambda: map(joined, table), " "), Row(header.line, []), columns


def _under(
    table: Table, header: Row, columns: list[int], numbers: list[int]
) -> tuple[Table, Layout] | None:
    titles = {n: cell for n, cell in enumerate(header.cells) if cell and n not in columns}
    below = (row for row in table.head if row.line > header.line and row.start < columns[0])
    body = [row for row in below if _has_values(row, columns[0])]
    worded = (n for n in range(columns[0]) if all(_is_name(row.at(n)) for row in body))
    labels, expected = next(worded, None), {*range(columns[0]), *columns, *titles}
    used = {n for row in body for n, cell in enumerate(row.cells) if kind(cell) is Kind.NUMBER}
    if labels is None or not used or not used <= expected:
        return None
    places = [number - min(numbers[0], 1) for number in numbers]
    names = counted = _counted_rows(table, header, labels, places[-1])
    if not counted:
        rows = [
            row
            for row in table.rows_from(header.line + 1)
            if not is_summary_row(table, row, labels)
        ]
        listed = [n for n, row in enumerate(rows) if _has_values(row, labels + 1)] or [0]
        # A triangle without its diagonal has no value in its first row, or in its last.
        if listed[0] and len(listed) <= len(places) and _NO_DIAGONAL.match(body[0].at(columns[0])):
            listed.insert(0, listed[0] - 1)
        elif len(listed) == places[-1]:
            listed.append(listed[-1] + 1)
        names = {rows[n].line: rows[n].at(labels) for n in listed if n < len(rows)}
    if len(names) - places[-1] not in (1, 2) or not all(names.values()):
        return None

    def variables() -> Iterator[Row]:
        for row in table:
            if row.line in names:
                yield Row(
                    row.line, [*row.cells[:labels], names[row.line], *row.cells[labels + 1 :]]
                )
            elif (
                min(names) < row.line < max(names)
                and row.at(labels)
                and _has_values(row, labels + 1)
            ):
                raise ValueError(f"{table.place(row.line)} has values, but is not numbered")
            elif row.line != header.line:
                table.skip(row)

    in_order = list(map(table.name, names.values()))
    named = {column: in_order[place] for column, place in zip(columns, places, strict=True)}
    skipped = {n: title for n, title in titles.items() if n > labels}
    layout = Layout(header.line + 1, named, header, labels, labels + 1, skipped, bool(counted))
    return Table(variables, table.separator, table.sheet), layout


def _counted_rows(table: Table, header: Row, labels: int, last_place: int) -> dict[int, str]:
    """By line, the names of the rows, if numbers before them count them."""
    starts = ((r.line, " ".join(r.cells[: labels + 1])) for r in table.rows_from(header.line + 1))
    found = {line: m for line, text in starts if (m := _NUMBERED_NAME.fullmatch(text.strip()))}
    serials, names = [int(m[1]) for m in found.values()], {n: m[2] for n, m in found.items()}
    are_terms = len(set(names.values())) < len(names) and not any(
        "." in m[0] for m in found.values()
    )
    if are_terms or set(np.diff(serials)) != {1}:  # such as 1 year, 2 year
        return {}
    if serials[0] > 1 or len(names) - last_place not in (1, 2):
        raise ValueError(
            f"the rows are numbered {serials[0]} to {serials[-1]} and the columns up to "
            f"{last_place + 1}; give every variable one row, even if it holds no value"
        )
    return names


def _is_name(cell: str) -> bool:
    return kind(cell) not in (Kind.NUMBER, Kind.BLANK) and not _SERIAL.fullmatch(cell)


def _has_values(row: Row, start: int) -> bool:
    first = next(filter(None, row.cells[start:]), "")
    is_value = kind(first) is Kind.UNKNOWN or _VALUE.match(first)
    return bool(is_value) and not re.match(r"Notes?\b|[*#]", row.cells[row.start])
