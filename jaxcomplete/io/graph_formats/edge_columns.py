"""Finding the columns of an edge list that hold the parents and the children."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxcomplete.graphs import closest_match
from jaxcomplete.inputs import warn
from jaxcomplete.io.graph_formats.drawing import MARKS
from jaxcomplete.io.graph_formats.roles import HEADS, LIKE_NODES, TAILS, find_ends, role
from jaxcomplete.io.names import loose, quote
from jaxcomplete.io.tables.numbers import Kind, is_number, is_text
from jaxcomplete.io.tables.row_kinds import is_row_count, titles_over
from jaxcomplete.io.tables.table import Row, Table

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
