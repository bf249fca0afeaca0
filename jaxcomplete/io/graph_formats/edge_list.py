"""Edge lists: a table with a parent and a child on each row."""

import re
from collections.abc import Collection, Sequence
from itertools import product
from typing import NamedTuple

from jaxcomplete.graphs import closest_match
from jaxcomplete.inputs import warn
from jaxcomplete.io.graph_formats.drawing import MARKS, Drawing
from jaxcomplete.io.names import loose, quote
from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.row_kinds import is_row_count, titles_over
from jaxcomplete.io.tables.table import Row, Table

_TITLES: tuple[tuple[str, ...], ...] = (
    *(("from", "to"), ("source", "target"), ("parent", "child"), ("cause", "effect")),
    *(("tail", "head"), ("src", "dst"), ("src", "dest"), ("source", "destination")),
    *(("origin", "destination"), ("start", "end"), ("name", "to")),
    *(("node1", "node2"), ("node 1", "node 2"), ("var1", "var2"), ("von", "nach")),
    *(("exposure", "outcome"), ("treatment", "outcome"), ("predictor", "response")),
    *(("independent", "dependent"), ("iv", "dv"), ("regulator", "target")),
)
#: The same words in any pairs, and then those that make sense only beside a parent or a child.
_TITLES += tuple(product(*zip(*_TITLES[:4], *_TITLES[-6:], strict=True)))
_TITLES += tuple(
    p for n in ("node", "variable", "var", "name", "id") for p in (("parent", n), (n, "child"))
)
_KIND_TITLES = ("type", "direction", "dir", "edge", "edge type", "interaction", "e", "arrow")


class EdgeColumns(NamedTuple):
    first_line: int
    tail: int
    head: int
    #: The column that gives the kind of each edge.
    mark: int = -1
    titled: bool = True
    #: The title of each column.
    titles: Sequence[str] = ()


def titled_columns(table: Table, wanted: Collection[str]) -> EdgeColumns | None:
    """The columns, where a header such as `from,to` names them."""
    for n, row in enumerate(table.head):
        cells, above, body = row.cells[:32], table.head[:n], table.head[n + 1 :]
        if row.is_comment and table.separator == " " and cells[0] == "#":
            cells = cells[1:]
        cells, written = titles_over(cells, body), cells
        titles = list(map(_role, cells))
        dagitty = (("v", "w"),) if {"v", "w", "e"} <= set(titles) else ()
        for pair in (pair for pair in (*_TITLES, *dagitty) if set(pair) <= set(titles)):
            tail, head = map(titles.index, pair)
            ends = {cells[tail], cells[head]}
            others = [other.cells for other in table.head if other.cells != row.cells]
            recurs = any(ends.intersection(other) for other in others) or not others
            below = {*wanted, *(other.at(end) for other in body for end in (tail, head))} - {""}
            after_edges = any(
                o.at(end) in below and o.stop > 1 for o in above for end in (tail, head)
            )
            if ends <= set(wanted) or ((recurs or after_edges) and pair != _TITLES[0]):
                continue  # They are the names of nodes.
            if len(cells) > len(written) and not _counts_rows(table, body):
                cells, titles, tail, head = written, titles[1:], tail - 1, head - 1
            for other in above:
                if len(other.kinds) == len(row.kinds) and not other.is_comment:
                    warn(f"{table.place(other.line)} stands above the header, and was skipped")
            mark = next((n for n, title in enumerate(titles) if title in _KIND_TITLES), -1)
            return EdgeColumns(row.line + 1, tail, head, mark, titles=cells)
    return None


def _role(title: str) -> str:
    """`parent`, from `Parents`, `parent(s)`, `ParentNode` or `parent_id`."""
    words = loose(title.lstrip("#").replace("-", " "))
    return re.sub(
        r"(?<=\w\w)(ren|s|\((s|ren)\))?( ?(node|id|name|variable|var)s?)?$", "", words, count=1
    )


def _counts_rows(table: Table, body: list[Row]) -> bool:
    """Under a header that is a cell short: whether that is a row number, and not a weight."""
    if Kind.TEXT in body[0].kinds or not all(row.cells[-1].isdigit() for row in body):
        return Kind.TEXT in body[0].kinds
    if not is_row_count([row.at(0) for row in body], unbroken=True):
        raise ValueError(
            f"{table.place(body[0].line)} has a number too many, which could count the rows or "
            "weigh the edges; give every column a title"
        )
    return True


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
    titles = titles_over(first.cells, body)
    words = {kind(row.at(tail + n)) for row in body for n in (1, 2)} == {Kind.TEXT}
    numbered = body and all(row.at(tail).rstrip(":").isdigit() for row in body)
    is_header = Kind.NUMBER not in first.kinds or first.start > tail
    shifted = len(titles) > len(first.cells)
    if (
        numbered
        and is_header
        and len(titles) > tail + 2
        and (words or first.start > tail or (shifted and _counts_rows(table, body)))
    ):
        return _under_unknown_header(first, EdgeColumns(0, tail + 1, tail + 2), titles)
    middle = all(row.at(tail + 1).lower() in MARKS and row.at(tail + 2) for row in body or pairs)
    columns = EdgeColumns(first.line, tail, tail + 1 + middle, tail + 2 - middle, titled=False)
    if body and _is_header(table, first, body, columns, wanted):
        return _under_unknown_header(first, columns, first.cells)
    # A lone cell above the edges is a title, unless it is one word or a name that is wanted.
    lone = [row for row in rows if row.line < first.line]
    if all(table.name(row.at(tail)) in wanted for row in lone):
        return columns._replace(first_line=1)
    return columns


def _under_unknown_header(header: Row, columns: EdgeColumns, titles: list[str]) -> EdgeColumns:
    tail, head = (quote("".join(titles[n : n + 1])) for n in (columns.tail, columns.head))
    warn(f"edges were taken to go from {tail} to {head}; title the columns from and to, to be sure")
    return columns._replace(first_line=header.line + 1, titled=True, titles=titles)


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
    plural = any(re.search(r"(?i)(parent\(?s|child\(?ren)", title) for title in columns.titles)
    for row in table.rows_from(columns.first_line):
        tail, head = table.name(row.at(columns.tail)), table.name(row.at(columns.head))
        if row.is_comment and tail not in wanted and tail not in drawing.nodes:
            continue
        if columns.titled and row.cells == header:
            continue  # Files that were joined repeat it.
        place, mark = table.place(row.line), row.at(columns.mark).lower()
        if head and (plural or not columns.titled or table.separator == " "):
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
    for name in drawing.nodes if plural else ():
        several = re.search(r"[;,|\[]", name) or drawing.nodes.keys() & set(
            re.split(r"[ :+]", name)
        ) - {name}
        if several and name not in wanted:
            raise ValueError(f"{quote(name)} seems to list several nodes; give each edge a row")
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
    column = max(columns.head + 1, len(columns.titles))
    extra, advice = row.at(column), "put a header such as from,to over the two columns"
    is_name = kind(extra) is Kind.TEXT and extra.lower() not in MARKS and extra[0] not in "{#"
    if columns.titled:
        advice = "give each edge a row, and quote a name that has spaces"
    elif extra.isdigit() and row.at(columns.head).isdigit():  # as in an adjacency list
        is_name = any(o.stop != row.stop and set(o.kinds) == {Kind.NUMBER} for o in table.head)
    if is_name:
        where = table.place(row.line, column)
        raise ValueError(f"{where}: expected two names, got a third, {quote(extra)}; {advice}")
