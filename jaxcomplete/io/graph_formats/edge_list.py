"""Edge lists: a table with a parent and a child on each row."""

import re
from collections.abc import Collection

from jaxcomplete.graphs import closest_match
from jaxcomplete.inputs import warn
from jaxcomplete.io.graph_formats.drawing import MARKS, Drawing
from jaxcomplete.io.graph_formats.edge_columns import EITHER, EdgeColumns, role
from jaxcomplete.io.names import is_odd, quote
from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.table import Row, Table


def read_edge_list(table: Table, columns: EdgeColumns, wanted: Collection[str]) -> Drawing:
    drawing, previous = Drawing(), columns.first_line
    header = next((row.cells for row in table.head[::-1] if row.line < columns.first_line), None)
    roles = set(map(role, columns.titles))
    by_family = bool(roles & {"parent", "child"})  # Such a list may give all parents on one row.
    plural = any(re.search(r"(?i)parent\(?s|child\(?ren", title) for title in columns.titles)
    lists_roots = "parent" in roles and not roles.isdisjoint(EITHER)
    _warn_of_flags(table, columns)
    for row in table.rows_from(columns.first_line):
        tail, head = table.name(row.at(columns.tail)), table.name(row.at(columns.head))
        is_note = row.is_comment or (table.separator == " " and tail.endswith(":"))
        if is_note and tail not in wanted and tail not in drawing.nodes:
            continue
        if columns.titled and row.cells == header:
            continue  # Files that were joined repeat it.
        place, mark = table.place(row.line), row.at(columns.mark).lower()
        if by_family or not columns.titled or table.separator == " ":
            _check_extras(table, row, columns)
        if lists_roots and kind(tail) is Kind.UNKNOWN and tail not in wanted:
            tail = ""
        # R writes NA for the missing end beside an isolated node.
        if "NA" not in wanted and (wanted or mark == "na"):
            tail, head = ("" if end == "NA" else end for end in (tail, head))
        if tail and head:
            beyond = row.cells[max(columns.tail, columns.head) + 1 :]
            drawing.valued = drawing.valued or Kind.NUMBER in map(kind, beyond)
            drawing.add_edge(tail, mark if mark in MARKS else "->", head, place)
        elif (lone := tail or head) and not _is_remark(lone, row.line > previous + 1, wanted):
            drawing.add_node(lone)
        previous = row.line
    for name in drawing.nodes if plural else ():
        pieces = re.split(r"[ :+]+", name)
        is_list = len(pieces) > 1 and drawing.nodes.keys() >= set(pieces)
        if (is_list or re.search(r"[;,|]|^\[", name)) and name not in wanted:
            raise ValueError(f"{quote(name)} seems to list several nodes; give each edge a row")
    if not (columns.titled or wanted) and len(drawing.edges) > 1:
        first, *others = drawing.edges
        if all(set(first).isdisjoint(edge) for edge in others):
            warn(f"{first!r} was read as an edge; if it is a header, change it to from,to")
    return drawing


def _warn_of_flags(table: Table, columns: EdgeColumns) -> None:
    """A melted adjacency table also lists the pairs that are no edges."""
    body = [row for row in table.head if row.line >= columns.first_line]
    for n in range(max(columns.tail, columns.head) + 1, min(len(body[0].cells), 32) if body else 0):
        cells = {row.at(n).lower().removesuffix(".0") for row in body}
        if cells <= {"0", "1", "true", "false"} and cells & {"0", "false"}:
            warn(f"every row was read as an edge, also those with 0 or false in column {n + 1}")


def _is_remark(cell: str, set_apart: bool, wanted: Collection[str]) -> bool:
    """Whether a cell alone on its row is a note such as `Source: ...`, and not an isolated node."""
    if wanted:
        return " " in cell and cell not in wanted and not closest_match(cell, wanted)
    return " " in cell and (set_apart or is_odd(cell))


def _check_extras(table: Table, row: Row, columns: EdgeColumns) -> None:
    """Without a header, a third name might be a second child, or the rest of the second name."""
    column = max(columns.head + 1, len(columns.titles))
    extra, advice = row.at(column), "put a header such as from,to over the two columns"
    is_name = kind(extra) is Kind.TEXT and extra.lower() not in MARKS and extra[0] not in "{#"
    if columns.titled:
        advice = "give each edge a row, and quote a name that has spaces"
    elif extra.isdigit() and row.at(columns.head).isdigit():  # as in an adjacency list
        is_name = any(o.stop != row.stop and set(o.kinds) == {Kind.NUMBER} for o in table.head)
    named = kind(row.at(columns.tail)) is Kind.TEXT and len(row.cells) > columns.head + 1
    if named and not columns.titled and row.at(columns.head) in ("", "1") and not is_name:
        is_name = Kind.NUMBER in row.kinds  # as in an adjacency table with blanks
    if is_name:
        where = table.place(row.line, column)
        raise ValueError(f"{where}: expected two names, got a third, {quote(extra)}; {advice}")
