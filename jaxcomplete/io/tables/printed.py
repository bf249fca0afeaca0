"""Correlation tables as journals print them, and matrices as R, pandas and Stata do."""

import re
from itertools import chain, count, pairwise, takewhile

from jaxcomplete.io.tables.numbers import Kind, is_number, is_text, is_value, starts_as_number
from jaxcomplete.io.tables.square_layout import Layout
from jaxcomplete.io.tables.table import (
    Row,
    Table,
    is_data,
    is_entry,
    is_row_count,
    is_statistic,
    is_summary_row,
)

_SERIAL = re.compile(r"[(\[]?(\d{1,4})[.)\]:]*")
_NUMBERED_NAME = re.compile(r"[(\[]?(\d{1,4})(?:[.)\]:]+ |(?:[.)\]:]+| )(?=\d*[^\d\s.,]))(.+)")
#: Matches a row's first value if it is off the diagonal, where a 1, a dash or a reliability stands.
_OFF_DIAGONAL = re.compile(r"[-−–]?0?[.,]\d|0$|\?|NA")


def journal_layout(table: Table) -> tuple[Table, Layout] | None:
    """The table, with each name joined into one cell, and its layout; None for other tables."""
    for header in table.head[:-2]:
        serials = {n: int(m[1]) for n, c in enumerate(header.cells) if (m := _SERIAL.fullmatch(c))}
        numbers = list(serials.values())
        in_order = len(numbers) > 1 and numbers == list(range(numbers[0], numbers[-1] + 1))
        others = (cell for n, cell in enumerate(header.cells) if n not in serials)
        if in_order and numbers[0] <= 2 and not any(map(is_value, others)):
            if is_entry(table, header):
                continue
            places = {n: number - min(numbers[0], 1) for n, number in serials.items()}
            if table.spaced:
                table, header = _with_whole_names(table, header, list(serials))
                places = {place + 1: place for place in range(max(places.values()) + 1)}
            return (table, layout) if (layout := _under(table, header, places)) else None
    return None


def _with_whole_names(table: Table, header: Row, columns: list[int]) -> tuple[Table, Row]:
    """In a space-separated table, join each name's words, and drop the columns of statistics."""
    before = len(list(takewhile(is_statistic, header.cells[: columns[0]][::-1])))
    after = len(header.cells) - columns[-1] - 1

    def joined(row: Row) -> Row:
        start = takewhile(lambda cell: is_text(cell) or cell.isdigit(), row.cells[1:])
        size = max((n for n, cell in enumerate(start, 2) if is_text(cell)), default=1)
        name, values = " ".join(row.cells[:size]), row.cells[size:]
        return Row(row.line, [name, *values[before : len(values) - after]])

    return Table(lambda: map(joined, table), " "), Row(header.line, [])


def _under(table: Table, header: Row, places: dict[int, int]) -> Layout | None:
    """The layout, given which variable each numbered column stands for."""
    start, size = min(places), max(places.values()) + 1
    titles = {n: cell for n, cell in enumerate(header.cells) if cell and n not in places}
    body = [row for row in table.below(header.line) if row.start < start and has_values(row, start)]
    labels = next((n for n in range(start) if all(_is_name(row.at(n)) for row in body)), None)
    used = {n for row in body for n, cell in enumerate(row.cells) if is_number(cell)}
    if labels is None or not used or not used <= {*range(start), *places, *titles}:
        return None
    rows = _counted_rows(table, header, labels, size)
    rows = rows or _plain_rows(table, header, labels, size, body[0].cells[start:])
    if len(rows) - size not in (0, 1) or not all(rows.values()):
        return None
    # The first variable or the last may have no column, and gets an empty one on the right.
    names, spare = list(map(table.name, rows.values())), count(max(*places, *titles) + 1)
    columns = {column: names[place] for column, place in places.items()}
    columns |= {next(spare): name for n, name in enumerate(names) if n not in places.values()}
    skipped = {n: title for n, title in titles.items() if n > labels}
    return Layout(header.line + 1, columns, header, labels, skipped, rows, len(rows) > size)


def _counted_rows(table: Table, header: Row, labels: int, size: int) -> dict[int, str]:
    """The variable's name on each line, if the rows are numbered as in `1. Age`; else empty."""
    starts = ((r.line, " ".join(r.cells[: labels + 1])) for r in table.rows_from(header.line + 1))
    found = {line: m for line, text in starts if (m := _NUMBERED_NAME.fullmatch(text.strip()))}
    serials, names = [int(m[1]) for m in found.values()], {n: m[2] for n, m in found.items()}
    are_terms = len({*names.values()}) < len(names) and all("." not in m[0] for m in found.values())
    # In names such as `1 year` and `2 year`, the number belongs to the name and counts no row.
    if are_terms or {b - a for a, b in pairwise(serials)} != {1}:
        return {}
    if serials[0] > 1 or len(names) - size not in (0, 1):
        raise ValueError(
            f"the rows are numbered {serials[0]} to {serials[-1]}, and the columns up to "
            f"{size}; give every variable one row, even if it holds no value"
        )
    return names


def _plain_rows(
    table: Table, header: Row, labels: int, size: int, top: list[str]
) -> dict[int, str]:
    """The variable's name on each line, where the rows are not numbered.

    Without a diagonal, the first or the last variable's row holds no value, and is listed too.
    """
    rows = [r for r in table.rows_from(header.line + 1) if not is_summary_row(table, r, labels)]
    listed = [n for n, row in enumerate(rows) if has_values(row, labels + 1)] or [0]
    first = next((cell for cell in top if cell not in ("", "0")), "")
    if listed[0] and len(listed) <= size and _OFF_DIAGONAL.match(top[0]):
        listed.insert(0, listed[0] - 1)
    elif len(listed) == size - 1 and _OFF_DIAGONAL.match(first):
        listed.append(listed[-1] + 1)
    return {rows[n].line: rows[n].at(labels) for n in listed if n < len(rows)}


def _is_name(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and not _SERIAL.fullmatch(cell)


def has_values(row: Row, start: int) -> bool:
    first = next(filter(None, row.cells[start:]), "")
    is_note = re.match(r"Notes?\b|[*#]", row.cells[row.start])
    return not is_note and (is_value(first) or starts_as_number(first))


_WIDEST = 64


def unwrapped(table: Table) -> Table:
    """The table with its blocks of columns joined, and its titles written out."""
    titles, rows, blocks, start, above = Row(0, []), dict[str, Row](), 0, 0, None
    for row in table if table.spaced else ():
        row.cells = [cell for cell in row.cells if cell != "\\"] or row.cells
        counts_on = row.cells[0].isdigit() and is_row_count(titles.cells + row.cells, unbroken=True)
        if counts_on or not is_data(row):
            above = row
            continue
        if above:
            start, blocks, titles.line = len(titles.cells), blocks + 1, titles.line or above.line
            titles.cells += above.cells
        above, cells = None, rows.setdefault(row.cells[0], Row(row.line, row.cells[:1])).cells
        if len(cells) != start + 1 or len(row.cells) > _WIDEST or not blocks:
            return table
        cells += row.cells[1:]
    if len(titles.cells) != len(rows):
        return table
    pairs = zip(titles.cells, rows, strict=True)
    whole = [name if cut not in rows and _abbreviates(cut, name) else cut for cut, name in pairs]
    if blocks < 2 and whole == titles.cells:
        return table
    return Table(lambda: [Row(titles.line, whole), *rows.values()], " ")


def _abbreviates(title: str, name: str) -> bool:
    """Whether a title shortens a name, as `educat~n` and `edctn` shorten `education`."""
    letters, alike = iter(name), title[:1].isalpha() and title[:1] == name[:1]
    return alike and all(letter in letters for letter in title.replace("~", ""))


def with_title_for_values(table: Table) -> Table:
    """The table, with the title 0 that pandas gives a stacked frame's values changed to `value`.

    With the 0, the header looks like an entry.
    """
    first, *body = [r for r in table.head if len(r.kinds) > 2 and not r.is_comment] or table.head
    *titles, last = first.cells[: first.stop]
    if first.kinds != [Kind.TEXT, Kind.TEXT, Kind.NUMBER] or last != "0" or not body:
        return table
    words, line = set(filter(None, titles)), first.line + 1
    if "level_1" not in words:
        pairs = [list(filter(is_text, row.cells)) for row in body]
        if not pairs[0] or any(words.intersection(row.cells) for row in table.rows_from(line)):
            return table
        has_diagonal = any(len(set(pair)) < len(pair) for pair in pairs)
        if not has_diagonal or all(row.cells[row.stop - 1].isdigit() for row in body):
            table.assume(first, "was read as an entry; if it is a header, change its 0 to 'value'")
            return table
        table.assume(first, "was taken for a header; if it is an entry, change its 0 to 0.0")
    header = Row(first.line, [*titles, "value", *first.cells[first.stop :]])
    return Table(lambda: chain([header], table.rows_from(line)), table.separator, table.sheet)
