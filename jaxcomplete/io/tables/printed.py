"""Undoing what R, pandas and Stata do to a matrix when they print it."""

from itertools import chain

from jaxcomplete.io.tables.numbers import Kind, is_text
from jaxcomplete.io.tables.row_kinds import is_data, is_row_count
from jaxcomplete.io.tables.table import Row, Table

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
