"""Edge lists: a table with a parent and a child on each row."""

import re

from jaxcomplete.graphs import closest_match
from jaxcomplete.inputs import warn
from jaxcomplete.io.graph_formats.adjacency import is_zero
from jaxcomplete.io.graph_formats.drawing import MARKS, Drawing
from jaxcomplete.io.graph_formats.edge_columns import EdgeColumns
from jaxcomplete.io.graph_formats.roles import EITHER, find_ends, role
from jaxcomplete.io.names import quote
from jaxcomplete.io.tables.numbers import Kind, is_number, is_text, is_unknown
from jaxcomplete.io.tables.row_kinds import is_row_count
from jaxcomplete.io.tables.table import Row, Table

_FLAG = re.compile(r"(?i)[01](\.0)?|true|false")
_YES_OR_NO = re.compile(r"(?i)[01]|true|false|yes|no")
_THIRD = re.compile(r"(?i)parent[ _]?\d|mediators?")
_ONE_EDGE = "give each edge a row"
_WITH_ZEROS = "write an adjacency table with its zeros"
_PLURAL = re.compile(r"(?i)(parent|predictor|cause)\(?s|child\(?ren")


def read_edge_list(table: Table, columns: EdgeColumns, wanted: set[str]) -> Drawing:
    drawing, previous = Drawing(), columns.first_line
    header = table.above(columns.first_line)[-1].cells if columns.titled else None
    roles, last = set(map(role, columns.titles)), max(columns.tail, columns.head)
    # Under these titles a row may list several parents, so its extra cells must be checked.
    by_family = bool(roles & {"parent", "child"})
    lists_roots = "parent" in roles and not roles.isdisjoint(EITHER)
    # Columns of 0 and 1, or true and false. They suggest a melted adjacency table, in which a row
    # with 0 is no edge, so such a row gets a warning.
    body = table.below(columns.first_line - 1)
    flags = [n for n in range(last + 1, 32) if all(_FLAG.fullmatch(row.at(n)) for row in body)]
    for row in table.rows_from(columns.first_line):
        tail, head = table.name(row.at(columns.tail)), table.name(row.at(columns.head))
        is_new = tail not in drawing.nodes and tail not in wanted
        if (is_new and row.is_comment) or row.cells == header:  # Joined files repeat their header.
            continue
        if is_new and table.spaced and tail.endswith(":"):
            table.assume(row, "was skipped as a remark, since its first word ends in a colon")
            continue
        if by_family or table.spaced or not columns.titled:
            _check_extras(table, row, columns)
        if any(row.at(n) and is_zero(row.at(n)) for n in flags):
            table.assume(row, "was read as an edge, as every row is, although it has a 0 or false")
        place, mark = table.place(row.line), row.at(columns.mark).lower()
        if lists_roots and is_unknown(tail) and tail not in wanted:
            tail = ""
        # R writes NA for the missing end beside an isolated node.
        if "NA" not in wanted and (wanted or mark == "na"):
            tail, head = ("" if end == "NA" else end for end in (tail, head))
        numbers = filter(is_number, row.cells[last + 1 :])
        if tail and head:
            drawing.valued = drawing.valued or any(numbers)
            drawing.add_edge(tail, mark if mark in MARKS else "->", head, place)
        elif (lone := tail or head) and not _is_remark(lone, row.line > previous + 1, wanted):
            drawing.add_node(lone)
            if (lone.count(" ") > 1 or any(numbers)) and not wanted:
                table.assume(row, "was read as a node; if it is a remark, put # before it")
        previous = row.line
    _check_thirds(table, columns, drawing, wanted)
    _check_lists(columns, drawing, wanted)
    if not (columns.titled and drawing.edges):
        _check_whole(table, columns, drawing, wanted)
    return drawing


def _is_remark(cell: str, set_apart: bool, wanted: set[str]) -> bool:
    """Whether a cell alone on its row is a note, and not an isolated node."""
    if wanted:
        return " " in cell and cell not in wanted and not closest_match(cell, wanted)
    return " " in cell and (set_apart or ": " in cell)


def _check_extras(table: Table, row: Row, columns: EdgeColumns) -> None:
    """Refuse or warn of a cell after the two names: it may be another node, or part of a name."""
    column, head = max(columns.head + 1, len(columns.titles)), row.at(columns.head)
    extra, advice = row.at(column), "put a header such as from,to over the two columns"
    is_name = is_text(extra) and extra.lower() not in MARKS and extra[0] not in "{#"
    if columns.titled:
        advice = f"{_ONE_EDGE}, and quote a name that has spaces"
    elif extra.isdigit() and head.isdigit():  # as in an adjacency list
        rows = [o for o in table.below(columns.first_line - 1) if set(o.kinds) == {Kind.NUMBER}]
        tails = list(filter(None, (other.at(columns.tail) for other in rows)))
        is_name = any(other.stop != row.stop for other in rows) and is_row_count(tails)
        table.assume(row, f"has a third number, which was taken for a weight; if so, {advice}")
    elif len(row.cells) > 1 and not (head and row.at(columns.tail)) and Kind.NUMBER in row.kinds:
        if any(is_number(cell) and not is_zero(cell) for cell in row.cells[column:]):
            raise ValueError(f"{table.place(row.line)} has a value but lacks a name; {_WITH_ZEROS}")
        table.assume(row, "was read as no edge; if this is an adjacency table, write its zeros")
    if is_name:
        where = table.place(row.line, column)
        raise ValueError(f"{where}: expected two names, got a third, {quote(extra)}; {advice}")


def _check_thirds(table: Table, columns: EdgeColumns, drawing: Drawing, wanted: set[str]) -> None:
    """Refuse or warn of a third node on a row, such as a mediator, whose edges would be lost."""
    body, ends = table.below(columns.first_line - 1), (columns.tail, columns.head)
    titles = {n: title for n, title in enumerate(columns.titles) if n not in ends}
    refused = {n for n, title in titles.items() if _THIRD.fullmatch(title)}
    others = [n for n in titles if n in refused or not any(is_number(r.at(n)) for r in body)]
    for row in table.rows_from(columns.first_line) if others else ():
        for n in others:
            cell = row.at(n)
            if cell in ("", titles[n], *map(row.at, ends)) or is_unknown(cell) or row.is_comment:
                continue
            if n in refused and not (titles[n][0] in "Mm" and _YES_OR_NO.fullmatch(cell)):
                raise ValueError(f"{table.place(row.line, n)} names a third node; {_ONE_EDGE}")
            if cell in drawing.nodes or cell in wanted:
                table.assume(row, f"names a third node, which was left out; {_ONE_EDGE}")


def _check_lists(columns: EdgeColumns, drawing: Drawing, wanted: set[str]) -> None:
    """Refuse or warn of a cell that lists several nodes, under a title such as `parents`."""
    plural = any(map(_PLURAL.search, columns.titles))
    if not (plural or "parent" in map(role, columns.titles)):
        return
    has_sign = re.compile(r"[;,|:+[ ]" if plural else "[;,|]").search
    names = [name for name in filter(has_sign, drawing.nodes) if name not in wanted]
    doubt = f"seems to list several nodes; if so, {_ONE_EDGE}"
    for name in names if plural else ():
        is_list = drawing.nodes.keys() >= {*re.split(r"[ :+]+", name)}
        if is_list or re.search(r"[;,|]|^\[| \+ ", name):
            raise ValueError(f"{quote(name)} {doubt}")
    if names:
        warn(f"{quote(names[0])} {doubt}")


def _check_whole(table: Table, columns: EdgeColumns, drawing: Drawing, wanted: set[str]) -> None:
    """Refuse an adjacency table misread as an edge list, and warn of a header read as an edge."""
    is_bare = not (columns.titled or wanted)
    rows = table.head[1:] if columns.titled or drawing.edges else table.head
    only_ones = all(set(row.cells[columns.tail + 1 :]) <= {"", "1"} for row in rows)
    sparse = any("1" in row.cells for row in rows) and any(len(r.kinds) != 2 for r in table.head)
    numbers = set(filter(is_number, drawing.nodes))
    marked = only_ones and sparse and numbers <= {"0", "1"} and "from" not in columns.titles
    valued = any(Kind.NUMBER in row.kinds[1:] for row in rows)
    if (marked and is_bare) or (not drawing.edges and (marked or valued)):
        raise ValueError(f"numbers seem to mark edges here; {_WITH_ZEROS}")
    if drawing.edges:
        first, *others = drawing.edges
        is_apart = is_bare and others and all(set(first).isdisjoint(edge) for edge in others)
        if is_apart or find_ends(list(map(role, first))):
            warn(f"{first!r} was read as an edge; if it is a header, change it to from,to")
