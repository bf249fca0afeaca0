"""Edge lists: tables with a parent and a child on each row, in columns that must be found."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxcomplete.graphs import closest_match
from jaxcomplete.inputs import warn
from jaxcomplete.io.graph_formats.adjacency import is_zero
from jaxcomplete.io.graph_formats.drawing import (
    EITHER,
    HEADS,
    LIKE_NODES,
    MARKS,
    TAILS,
    Drawing,
    find_ends,
    role,
)
from jaxcomplete.io.names import loose, quote
from jaxcomplete.io.tables.numbers import Kind, is_number, is_text, is_unknown
from jaxcomplete.io.tables.table import Row, Table, is_row_count, titles_over

#: An edge's weight: a number, or networkx's `{'weight': ...}`. It does not match 0, a year or a
#: percentage, since those may be the title of a column.
_WEIGHT = re.compile(r"-?(\d*\.\d+|[1-9]\d?)(e-?\d+)?|\{.*")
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


def titled_columns(table: Table, wanted: set[str]) -> EdgeColumns | None:
    """The columns, where a header such as `from,to` names them."""
    for n, row in enumerate(table.head):
        cells, body = row.cells[:32], table.head[n + 1 :]
        if table.spaced and cells[0] == "#":
            cells = cells[1:]
        roles = list(map(role, cells))
        if not (found := find_ends(roles)):
            continue
        ends, pair = {cells[end] for end in found}, [roles[end] for end in found]
        others = [other.cells for other in table.head if other.cells != row.cells]
        recurs = any(ends.intersection(other) for other in others) or not others
        above = [o for o in table.head[:n] if len(o.kinds) == len(row.kinds) and not o.is_comment]
        names = {*wanted, *(cell for other in body for cell in other.cells)} - {""}
        after_edges = above and (pair[0] in LIKE_NODES or names.intersection(above[-1].cells))
        weighted = pair[0] in LIKE_NODES and _WEIGHT.fullmatch(row.at(2))
        if ends <= wanted or ((recurs or after_edges or weighted) and pair != ["from", "to"]):
            continue  # This row is an edge, between nodes whose names look like titles.
        if after_edges and names.issuperset(map(above[-1].at, found)):
            raise ValueError(f"{table.place(above[-1].line)} is an edge above the header; move it")
        if above:
            warn(f"{table.place(above[0].line)} stands above the header, and was skipped")
        if len({*roles} & {*TAILS}) > 1 and pair != ["from", "to"]:
            _warn_of_direction(*(cells[end] for end in found))
        shift = int(_has_row_numbers(table, cells, body, found))
        mark = next((n + shift for n, title in enumerate(roles) if title in _KIND_TITLES), -1)
        titles = [""] * shift + cells
        return EdgeColumns(row.line + 1, found[0] + shift, found[1] + shift, mark, titles=titles)
    return None


def _has_row_numbers(table: Table, header: list[str], body: list[Row], ends: Sequence[int]) -> bool:
    """Whether a header that is one cell short lacks its first title, over the row numbers."""
    if titles_over(header, body) == header:
        return False
    as_written, shifted = (all(r.at(n + k).isdigit() for r in body for n in ends) for k in (0, 1))
    if as_written and shifted:
        doubt = f"{table.place(body[0].line)} has a number too many"
        if not is_row_count([row.at(0) for row in body], unbroken=True):
            raise ValueError(f"{doubt}, which could count the rows; give every column a title")
        warn(f"{doubt}, so its first was taken for a row number")
    return shifted or not as_written


def untitled_columns(table: Table, wanted: set[str]) -> EdgeColumns:
    """The first two columns, after any title and any header in words that we do not know."""
    rows = [r for r in table.head if not r.is_comment or table.name(r.at(r.start)) in wanted]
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
    if body and all(row.at(tail).rstrip(":").isdigit() for row in body):
        words = all(is_text(row.at(tail + n)) for row in body for n in (1, 2))
        is_header = Kind.NUMBER not in first.kinds
        printed = table.spaced or words
        shift = is_header and printed and _has_row_numbers(table, first.cells, body, (0, 1))
        if first.start > tail or shift or (is_header and words and first.stop > tail + 2):
            titles = [""] * shift + first.cells
            return _under_unknown_header(first, EdgeColumns(0, tail + 1, tail + 2), titles)
    middle = all(row.at(tail + 1).lower() in MARKS and row.at(tail + 2) for row in body or pairs)
    columns = EdgeColumns(first.line, tail, tail + 1 + middle, tail + 2 - middle, titled=False)
    if body and _is_header(table, first, body, columns, wanted):
        return _under_unknown_header(first, columns, first.cells)
    # A lone cell above the edges is a title, unless it is a name that is wanted.
    lone = [row for row in rows if row.line < first.line]
    if all(table.name(row.at(tail)) in wanted for row in lone):
        return columns._replace(first_line=1)
    if lone[-1].start == columns.head:  # It has lost its first end, and will be refused.
        return columns._replace(first_line=lone[-1].line)
    if not wanted and " " not in lone[-1].at(tail):
        table.assume(lone[-1], "was skipped as a title; if it is a node, move it below the edges")
    return columns


def _under_unknown_header(header: Row, columns: EdgeColumns, titles: list[str]) -> EdgeColumns:
    """The columns under a header of unknown titles, with a warning of the direction taken.

    The parent comes first, unless words in the titles say otherwise, as in
    `id.outcome,id.exposure`.
    """
    tail, head = ("".join(titles[n : n + 1]) for n in (columns.tail, columns.head))
    signs = [{*loose(tail).split()} & {*HEADS}, {*loose(head).split()} & {*TAILS}]
    if all(signs):
        tail, head, columns = head, tail, columns._replace(tail=columns.head, head=columns.tail)
    elif any(signs) and not {*loose(tail).split()} & {*loose(head).split()} & set.union(*signs):
        doubt = f"edges could go either way between {quote(tail)} and {quote(head)}"
        raise ValueError(f"{doubt}; title the columns from and to")
    _warn_of_direction(tail, head)
    return columns._replace(first_line=header.line + 1, titled=True, titles=titles)


def _warn_of_direction(tail: str, head: str) -> None:
    advice = "title the columns from and to, to be sure"
    warn(f"edges were taken to go from {quote(tail)} to {quote(head)}; {advice}")


def _is_header(
    table: Table, first: Row, body: list[Row], columns: EdgeColumns, wanted: set[str]
) -> bool:
    names = [table.name(first.at(column)) for column in (columns.tail, columns.head)]
    below = {table.name(row.at(column)) for row in body for column in (columns.tail, columns.head)}
    if any(name in below or name in wanted for name in names):
        return False
    over_numbers = any(
        is_text(cell) and all(is_number(row.at(n)) for row in body)
        for n, cell in enumerate(first.cells[:32])
    )
    # If every node below is wanted, and neither cell of this row is close to a wanted name, then
    # the row is a header and not a misspelt edge.
    unknown = below <= wanted and not any(closest_match(name, wanted) for name in names)
    has_weight = any("." in cell and is_number(cell) for cell in first.cells[:32])
    return (over_numbers and not has_weight) or unknown


_FLAG = re.compile(r"(?i)[01](\.0)?|true|false")
_ZERO_IS_A_VALUE = re.compile(r"(?i)\b(lag|delay|sign|fixed|free|group|type|id|r|cor|coef)s?\b")
_YES_OR_NO = re.compile(r"(?i)[01]|true|false|yes|no")
_THIRD = re.compile(r"(?i)parent[ _]?\d|mediators?")
_REMARKS = ("remark", "note", "comment", "description")
_ONE_EDGE = "give each edge a row"
_WITH_ZEROS = "write an adjacency table with its zeros"
_PLURAL = re.compile(r"(?i)(parent|predictor|cause)\(?s|child\(?ren")


def read_edge_list(table: Table, columns: EdgeColumns, wanted: set[str]) -> Drawing:
    drawing, previous = Drawing(), columns.first_line
    header = table.above(columns.first_line)[-1].cells if columns.titled else None
    roles, (first, last) = set(map(role, columns.titles)), sorted((columns.tail, columns.head))
    # Under these titles a row may list several parents, so its extra cells must be checked.
    by_family = bool(roles & {"parent", "child"})
    lists_roots = "parent" in roles and not roles.isdisjoint(EITHER)
    # Beside a node's own column, the further cells may describe the node and not an edge.
    lists_nodes = role("".join(columns.titles[columns.tail :][:1])) in EITHER or lists_roots
    body = table.below(columns.first_line - 1)
    weighted = any(is_number(row.at(last + 1)) for row in body)
    flags = _flags(table, columns)
    remarks = {n for n, title in enumerate(columns.titles) if role(title) in _REMARKS}
    for row in table.rows_from(columns.first_line):
        tail, head = table.name(row.at(columns.tail)), table.name(row.at(columns.head))
        is_new = tail not in drawing.nodes and tail not in wanted
        if (is_new and row.is_comment) or row.cells == header:  # Joined files repeat their header.
            continue
        if is_new and table.spaced and tail.endswith(":"):
            if head in wanted or head in drawing.nodes:
                raise ValueError(f"{table.place(row.line)} is no pair of names; {_ONE_EDGE}")
            table.assume(row, "was skipped as a remark, since its first word ends in a colon")
            continue
        if by_family or table.spaced or not columns.titled:
            _check_extras(table, row, columns, wanted)
        for n in (n for n in flags if row.at(n) and is_zero(row.at(n))):
            advice = "delete the rows that are no edges, or else this column"
            raise ValueError(f"{table.place(row.line, n)} may say that this is no edge; {advice}")
        place, mark = table.place(row.line), row.at(columns.mark).lower()
        if lists_roots and is_unknown(tail) and tail not in wanted:
            tail = ""
        # R writes NA for the missing end beside an isolated node.
        if "NA" not in wanted and (wanted or mark == "na"):
            tail, head = ("" if end == "NA" else end for end in (tail, head))
        cells = (cell for n, cell in enumerate(row.cells) if n > last and n not in remarks)
        further = [cell for cell in cells if cell and not is_unknown(cell)]
        if weighted and not further and is_text(tail) and is_number(head) and head not in wanted:
            head, further = "", [head]  # The weight has moved into the place of the name.
        mark, lone = mark if mark in MARKS else "", tail or head
        before = (cell for cell in row.cells[:first] if "." in cell and is_number(cell))
        described = mark or any(before) or any(cell[0] != "#" for cell in further)
        if tail and head:
            drawing.valued = drawing.valued or any(map(is_number, further))
            drawing.add_edge(tail, mark or "->", head, place)
        elif _is_remark(lone, row.line > previous + 1, wanted):
            pass
        elif (described or (lone and lone != table.name(row.at(first)))) and not lists_nodes:
            advice = f"put a node without edges alone in the first column, and {_WITH_ZEROS}"
            raise ValueError(f"{place}: an end is missing; {advice}")
        elif lone:
            drawing.add_node(lone)
            if lone.count(" ") > 1 and not wanted:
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


def _flags(table: Table, columns: EdgeColumns) -> list[int]:
    """Columns of 0 and 1 as in a melted adjacency table, where a row with 0 is no edge."""
    body, start = table.below(columns.first_line - 1), max(columns.tail, columns.head) + 1
    flags = [n for n in range(start, 32) if all(_FLAG.fullmatch(row.at(n)) for row in body)]
    return [n for n in flags if not _ZERO_IS_A_VALUE.search("".join(columns.titles[n : n + 1]))]


def _check_extras(table: Table, row: Row, columns: EdgeColumns, wanted: set[str]) -> None:
    """Refuse a cell after the two names: it may be another node, or part of a name."""
    column, head = max(columns.head + 1, len(columns.titles)), row.at(columns.head)
    extra, advice = row.at(column), "put a header such as from,to over the two columns"
    is_name = is_text(extra) and extra.lower() not in MARKS and extra[0] not in "{#"
    if columns.titled:
        advice = f"{_ONE_EDGE}, and quote a name that has spaces"
    elif extra.isdigit() and head.isdigit():  # as in an adjacency list
        rows = [o for o in table.below(columns.first_line - 1) if set(o.kinds) == {Kind.NUMBER}]
        tails = list(filter(None, (other.at(columns.tail) for other in rows)))
        could_be_node = extra not in row.cells[:column] and (not wanted or extra in wanted)
        is_name = could_be_node and is_row_count(tails)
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
    """Refuse a cell that seems to list several nodes, under a title such as `parents`."""
    plural = any(map(_PLURAL.search, columns.titles))
    if not (plural or "parent" in map(role, columns.titles)):
        return
    has_sign = re.compile(r"[;,|:+[ ]" if plural else "[;,|]").search
    for name in filter(has_sign, drawing.nodes):
        if name not in wanted:
            advice = f"{_ONE_EDGE}, or if it is one name, title the columns from and to"
            raise ValueError(f"{quote(name)} seems to list several nodes; {advice}")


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
