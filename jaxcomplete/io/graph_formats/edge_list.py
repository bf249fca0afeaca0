"""Edge lists: a table with a parent and a child on each row."""

import re
from itertools import islice

from jaxcomplete.graphs import closest_match
from jaxcomplete.inputs import warn
from jaxcomplete.io.graph_formats.drawing import MARKS, Drawing
from jaxcomplete.io.graph_formats.edge_columns import EITHER, EdgeColumns, role
from jaxcomplete.io.names import is_odd, quote
from jaxcomplete.io.tables.numbers import Kind, is_number, is_text, kind
from jaxcomplete.io.tables.table import Row, Table


def read_edge_list(table: Table, columns: EdgeColumns, wanted: set[str]) -> Drawing:
    drawing, previous = Drawing(), columns.first_line
    header = table.above(columns.first_line)[-1].cells if columns.titled else None
    roles = set(map(role, columns.titles))
    by_family = bool(roles & {"parent", "child"})  # Such a list may give all parents on one row.
    lists_roots = "parent" in roles and not roles.isdisjoint(EITHER)
    for row in table.rows_from(columns.first_line):
        tail, head = table.name(row.at(columns.tail)), table.name(row.at(columns.head))
        is_remark = tail not in drawing.nodes and tail not in wanted and row.is_comment
        if is_remark or row.cells == header:  # Files that were joined repeat their header.
            continue
        place, mark = table.place(row.line), row.at(columns.mark).lower()
        if by_family or table.spaced or not columns.titled:
            _check_extras(table, row, columns)
        if lists_roots and kind(tail) is Kind.UNKNOWN and tail not in wanted:
            tail = ""
        # R writes NA for the missing end beside an isolated node.
        if "NA" not in wanted and (wanted or mark == "na"):
            tail, head = ("" if end == "NA" else end for end in (tail, head))
        if tail and head:
            beyond = row.cells[max(columns.tail, columns.head) + 1 :]
            drawing.valued = drawing.valued or any(map(is_number, beyond))
            drawing.add_edge(tail, mark if mark in MARKS else "->", head, place)
        elif (lone := tail or head) and not _is_remark(lone, row.line > previous + 1, wanted):
            drawing.add_node(lone)
        previous = row.line
    _check_whole(table, columns, drawing, wanted)
    return drawing


def _is_remark(cell: str, set_apart: bool, wanted: set[str]) -> bool:
    """Whether a cell alone on its row is a note, and not an isolated node."""
    if wanted:
        return " " in cell and cell not in wanted and not closest_match(cell, wanted)
    return " " in cell and (set_apart or is_odd(cell))


def _check_extras(table: Table, row: Row, columns: EdgeColumns) -> None:
    """Without a header, a third cell might be a second child, or the rest of the second name."""
    column, head = max(columns.head + 1, len(columns.titles)), row.at(columns.head)
    extra, advice = row.at(column), "put a header such as from,to over the two columns"
    is_name = is_text(extra) and extra.lower() not in MARKS and extra[0] not in "{#"
    if columns.titled:
        advice = "give each edge a row, and quote a name that has spaces"
    elif extra.isdigit() and head.isdigit():  # as in an adjacency list
        is_name = any(o.stop != row.stop and set(o.kinds) == {Kind.NUMBER} for o in table.head)
        table.assume(row, f"has a third number, which was taken for a weight; if so, {advice}")
    elif len(row.cells) > 1 and not (head and row.at(columns.tail)) and Kind.NUMBER in row.kinds:
        table.assume(row, "was read as no edge; if this is an adjacency table, write its zeros")
    if not columns.titled and head in ("", "1") and is_text(row.at(columns.tail)):
        is_name |= len(row.cells) > column and Kind.NUMBER in row.kinds  # an adjacency table's row
    if is_name:
        where = table.place(row.line, column)
        raise ValueError(f"{where}: expected two names, got a third, {quote(extra)}; {advice}")


def _check_whole(table: Table, columns: EdgeColumns, drawing: Drawing, wanted: set[str]) -> None:
    """Look for what no single row shows: lists in cells, a header, or pairs that are no edges."""
    plural = any(re.search(r"(?i)parent\(?s|child\(?ren", title) for title in columns.titles)
    for name in drawing.nodes if plural else ():
        pieces = re.split(r"[ :+]+", name)
        is_list = len(pieces) > 1 and drawing.nodes.keys() >= set(pieces)
        if (is_list or re.search(r"[;,|]|^\[", name)) and name not in wanted:
            raise ValueError(f"{quote(name)} seems to list several nodes; give each edge a row")
    is_sparse = not (columns.titled or wanted) and any(len(row.kinds) == 1 for row in table.head)
    if [*filter(is_number, drawing.nodes)] == ["1"] and (is_sparse or len(drawing.nodes) == 1):
        raise ValueError("'1' seems to mark edges; write an adjacency table with its zeros")
    if not (columns.titled or wanted) and len(drawing.edges) > 1:
        for odd in islice(filter(is_odd, drawing.nodes), 1):
            warn(f"{quote(odd)} does not look like a name; if it is one, add the header from,to")
        first, *others = drawing.edges
        if all(set(first).isdisjoint(edge) for edge in others):
            warn(f"{first!r} was read as an edge; if it is a header, change it to from,to")
    for n in range(max(columns.tail, columns.head) + 1, 32):  # as in a melted adjacency table
        cells = {r.at(n).lower().removesuffix(".0") for r in table.below(columns.first_line - 1)}
        if cells <= {"0", "1", "true", "false"} and cells & {"0", "false"}:
            warn(f"every row was read as an edge, also those with 0 or false in column {n + 1}")
