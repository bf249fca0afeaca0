"""Edge lists: a table with a parent and a child on each row."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxcomplete.graphs import closest_match
from jaxcomplete.inputs import warn
from jaxcomplete.io.graph_formats.drawing import MARKS, Drawing
from jaxcomplete.io.names import loose, quote
from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.table import Row, Table

_TITLES = (
    *(("from", "to"), ("source", "target"), ("parent", "child"), ("cause", "effect")),
    *(("tail", "head"), ("src", "dst"), ("src", "dest"), ("source", "destination")),
    *(("origin", "destination"), ("start", "end"), ("parents", "children"), ("name", "to")),
    *(("node1", "node2"), ("node 1", "node 2"), ("var1", "var2"), ("von", "nach")),
)
_KIND_TITLES = ("type", "direction", "dir", "edge", "edge type", "interaction", "e", "arrow")


class EdgeColumns(NamedTuple):
    first_line: int
    tail: int
    head: int
    #: The column that gives the kind of each edge.
    mark: int = -1
    titled: bool = True


def titled_columns(table: Table, wanted: Collection[str]) -> EdgeColumns | None:
    """The columns, where a header such as `from,to` names them."""
    for row in table.head:
        cells = row.cells[:32]
        if row.is_comment and table.separator == " " and cells[0] == "#":
            cells = cells[1:]
        titles = [
            re.sub(" (node|id|name|variable)$", "", loose(cell.lstrip("#"))) for cell in cells
        ]
        dagitty = (("v", "w"),) if {"v", "w", "e"} <= set(titles) else ()
        for pair in (*_TITLES, *dagitty):
            if not set(pair) <= set(titles):
                continue
            tail, head = map(titles.index, pair)
            ends = {cells[tail], cells[head]}
            recurs = any(
                ends & set(other.cells) - {""} for other in table.head if other.cells != row.cells
            )
            if ends <= set(wanted) or (recurs and pair != _TITLES[0]):
                continue  # They are the names of nodes.
            # R can write row names with no title above them.
            body = [other for other in table.head if other.line > row.line]
            shift = bool(body) and all(
                other.stop == len(cells) + 1 and other.at(0) == str(n)
                for n, other in enumerate(body, 1)
            )
            mark = next((n + shift for n, title in enumerate(titles) if title in _KIND_TITLES), -1)
            return EdgeColumns(row.line + 1, tail + shift, head + shift, mark)
    return None


def untitled_columns(table: Table, wanted: Collection[str]) -> EdgeColumns:
    """The first two columns, after any title and any header in words that we do not know."""
    rows = [
        row for row in table.head if not row.is_comment or table.name(row.at(row.start)) in wanted
    ]
    pairs = [row for row in rows if len(row.kinds) > 1]
    if not pairs and not all(table.name(row.at(row.start)) in wanted for row in rows):
        raise ValueError(
            "expected a graph: an edge list with two columns, an adjacency table, DOT, dagitty, "
            "GML, GraphML, Tetrad text or a bnlearn model string"
        )
    if not pairs:
        return EdgeColumns(1, 0, 1, titled=False)
    tail = min(row.start for row in pairs)
    first, *body = pairs
    if body and first.start == tail + 1 and all(row.at(tail).isdigit() for row in body):
        return EdgeColumns(first.line + 1, tail + 1, tail + 2)  # numbered rows under a header
    middle = all(row.at(tail + 1).lower() in MARKS and row.at(tail + 2) for row in body or pairs)
    columns = EdgeColumns(first.line, tail, tail + 1 + middle, tail + 2 - middle, titled=False)
    if body and _is_header(table, first, body, columns, wanted):
        return columns._replace(first_line=first.line + 1, titled=True)
    # A lone cell above the edges is a title, unless it is one word or a name that is wanted.
    lone = [row for row in rows if row.line < first.line]
    if all(table.name(row.at(tail)) in wanted for row in lone):
        return columns._replace(first_line=1)
    return columns


def _is_header(
    table: Table, first: Row, body: list[Row], columns: EdgeColumns, wanted: Collection[str]
) -> bool:
    names = [table.name(first.at(column)) for column in (columns.tail, columns.head)]
    below = {table.name(row.at(column)) for row in body for column in (columns.tail, columns.head)}
    if any(name in below or name in wanted for name in names):
        return False
    over_numbers = any(
        kind(cell) is Kind.TEXT and all(kind(row.at(n)) is Kind.NUMBER for row in body)
        for n, cell in enumerate(first.cells[:32])
    )
    # Two names that are both unknown, and near none that is known, are not a misspelt edge.
    unknown = below <= set(wanted) and not any(closest_match(name, wanted) for name in names)
    return over_numbers or unknown


def read_edge_list(table: Table, columns: EdgeColumns, wanted: Collection[str]) -> Drawing:
    drawing, previous = Drawing(), columns.first_line
    header = next((row.cells for row in table.head[::-1] if row.line < columns.first_line), None)
    for row in table.rows_from(columns.first_line):
        tail, head = table.name(row.at(columns.tail)), table.name(row.at(columns.head))
        if row.is_comment and tail not in wanted and tail not in drawing.nodes:
            continue
        if columns.titled and row.cells == header:
            continue  # Files that were joined repeat it.
        place, mark = table.place(row.line), row.at(columns.mark).lower()
        if not columns.titled:
            _check_extras(table, row, columns)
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
    if not (columns.titled or wanted) and len(drawing.edges) > 1:
        first, *others = drawing.edges
        if all(set(first).isdisjoint(edge) for edge in others):
            warn(f"{first!r} was read as an edge; if it is a header, change it to from,to")
    return drawing


def _is_remark(cell: str, set_apart: bool, wanted: Collection[str]) -> bool:
    """Whether a cell alone on its row is a note such as `Source: ...`, and not an isolated node."""
    if wanted:
        return " " in cell and cell not in wanted and not closest_match(cell, wanted)
    return " " in cell and (set_apart or ": " in cell)


def _check_extras(table: Table, row: Row, columns: EdgeColumns) -> None:
    """Without a header, a third name might be a second child, or the rest of the second name."""
    extra = row.at(columns.head + 1)
    if kind(extra) is Kind.TEXT and extra.lower() not in MARKS and not extra.startswith(("{", "#")):
        raise ValueError(
            f"{table.place(row.line, columns.head + 1)}: expected two names, got a third, "
            f"{quote(extra)}; put a header such as from,to over the two columns"
        )
