"""The nodes and edges of a file, and reading them from an edge list."""

import re
from collections.abc import Collection, Sequence
from itertools import product
from typing import NamedTuple

from jaxcomplete.graphs import closest_match
from jaxcomplete.inputs import Refusal, warn
from jaxcomplete.io import limits
from jaxcomplete.io.cells import Kind, clean, is_number, is_text, is_unknown, loose, quote
from jaxcomplete.io.table import Row, Table, is_row_count, titles_over

_UNDIRECTED = {"--", "---", "-", "—", "undirected", "none"}
_BIDIRECTED = {"<->", "<-->", "<>", "↔", "bidirected", "bidirectional", "mutual", "both"}
FORWARD = {"->", "-->", "--->", "→", "=>", "directed", "forward"}
BACKWARD = {"<-", "<--", "<---", "←", "back"}
#: Any way to write the kind of an edge, the circles of partial ancestral graphs included.
MARKS = {
    *(FORWARD | BACKWARD | _UNDIRECTED | _BIDIRECTED),
    *("o->", "<-o", "o-o", "o--", "--o", "@->", "<-@", "@-@", "@--", "--@"),
}

#: Titles that are also common names of variables, so a row with one needs more to be a header.
_LIKE_NODES = ("exposure", "treatment", "predictor", "independent", "iv", "regulator")
# The likeliest pairs come first.
_PAIRS = (
    *(("from", "to"), ("source", "target"), ("parent", "child"), ("cause", "effect")),
    *(("tail", "head"), ("src", "dst"), ("src", "dest"), ("origin", "destination")),
    *(("start", "end"), ("node1", "node2"), ("node 1", "node 2"), ("var1", "var2")),
    *(("von", "nach"), ("exposure", "outcome"), ("treatment", "outcome"), ("iv", "dv")),
    *(("predictor", "outcome"), ("predictor", "response"), ("independent", "dependent")),
    ("regulator", "target"),
)
TAILS, HEADS = zip(*_PAIRS, strict=True)
#: Titles that can mean either end of an edge. The other column's title decides which.
_EITHER = ("name", "node", "variable", "var", "id")
#: Any parent's title with any child's. Pairs with `effect` come last, because beside a column
#: called outcome or response, `effect` holds an effect size and not a node.
_MIXED_PAIRS = (
    *sorted(product(TAILS, HEADS), key=lambda pair: "effect" in pair),
    *product(_EITHER, ("to", "child")),
    *product(["parent"], _EITHER),
)
_ZERO = re.compile(r"-?0*[.,]?0*(e[-+]?0+)?|false", re.IGNORECASE)
#: An edge's weight: a number, or networkx's `{'weight': ...}`. It does not match 0, a year or a
#: percentage, since those may be the title of a column.
_WEIGHT = re.compile(r"-?(\d*\.\d+|[1-9]\d?)(e-?\d+)?|\{.*")
_KIND_TITLES = ("type", "direction", "dir", "edge", "edge type", "interaction", "e", "arrow")
_FLAG = re.compile(r"(?i)[01](\.0)?|true|false")
_ZERO_IS_A_VALUE = re.compile(r"(?i)\b(lag|delay|sign|fixed|free|group|type|id|r|cor|coef)s?\b")
_THIRD = re.compile(r"(?i)parent[ _]?\d|mediators?")
_PLURAL = re.compile(r"(?i)(parent|predictor|cause)\(?s|child\(?ren")
_ONE_EDGE = "give each edge a row"
_WITH_ZEROS = "write an adjacency table with its zeros"


class UndirectedEdge(Refusal):
    """A file has an undirected edge, so it is no DAG, but it could be read as a `Graph`."""


class GraphFile:
    """The nodes of a file in order of appearance, and its edges."""

    def __init__(self, name: str, format: str = "") -> None:
        self.name, self.format = name, format
        self.nodes: dict[str, None] = {}
        self.edges: list[tuple[str, str]] = []
        self.labels: dict[str, str] = {}
        #: False where the nodes are only the row numbers of a bare table.
        self.named = True
        #: Whether the edges carry numbers, which a graph does not keep.
        self.valued = False
        #: The first edge without exactly one direction, as (place, mark, position in `edges`).
        self._unoriented: tuple[str, str, int] | None = None

    def add_node(self, name: str, label: str = "") -> None:
        self.nodes[name] = None
        limits.check(len(self.nodes), limits.GRAPH_NODES, "nodes")
        if 0 < len(label) <= limits.NAME_CHARACTERS:  # A longer label is a table or a remark.
            self.labels[name] = clean(label)

    def add_edge(self, a: str, mark: str, b: str, place: str = "") -> None:
        """Add `a mark b`, where the mark is one of `MARKS`."""
        if not (a and b):
            raise ValueError(f"{place or 'an edge'}: an end is missing in {a!r} {mark} {b!r}")
        if mark not in FORWARD and mark not in BACKWARD:
            self._unoriented = self._unoriented or (place, mark, len(self.edges))
        self.add_node(a)
        self.add_node(b)
        self.edges.append((b, a) if mark in BACKWARD else (a, b))
        limits.check(len(self.edges), limits.GRAPH_EDGES, "edges")

    def use_labels(self, wanted: Collection[str]) -> None:
        """Name the nodes by their labels, if those match more of the wanted names than the
        identifiers do, or as many while the identifiers are serial numbers."""
        name = {node: self.labels.get(node) or node for node in self.nodes}
        gain = sum((label in wanted) - (node in wanted) for node, label in name.items())
        serial = all(re.fullmatch(r"n?\d+(::n\d+)*", node) for node in self.labels)
        if self.labels and len(set(name.values())) == len(name) and gain + serial > 0:
            self.nodes = dict.fromkeys(name.values())
            self.edges = [(name[a], name[b]) for a, b in self.edges]

    def check_directed(self) -> None:
        """Refuse by name an edge that does not have exactly one direction."""
        if self._unoriented:
            place, link, n = self._unoriented
            (a, b), kind = self.edges[n], "partly oriented"
            if link in _UNDIRECTED or link in _BIDIRECTED:
                kind, link = ("undirected", "--") if link in _UNDIRECTED else ("bidirected", "<->")
            raise (UndirectedEdge if kind == "undirected" else Refusal)(
                f"{place}{place and ': '}the edge {a!r} {link} {b!r} is {kind}",
                "a DAG needs one direction for every edge",
            )


def role(title: str) -> str:
    """`parent`, from `Parents`, `parent(s)`, `parent1`, `ParentNode` or `parent_id`."""
    ending = r"(?<=\w\w)(ren|s|\((s|ren)\)|(?<=parent) ?\d)?( ?(node|id|name|variable|var)s?)?$"
    return re.sub(ending, "", loose(title.lstrip("#").replace("-", " ")), count=1)


def find_ends(roles: list[str]) -> tuple[int, int] | None:
    """The columns of a usual pair of titles, or else of any two titles that are opposed."""
    column = {title: roles.index(title) for title in roles}
    for pairs in (_PAIRS, _MIXED_PAIRS):
        if found := [(column[a], column[b]) for a, b in pairs if a in column and b in column]:
            return min(pair for pair in found if pair[1] == found[0][1])
    return None


def is_zero(cell: str) -> bool:
    """Whether a cell is blank, zero or false."""
    return bool(_ZERO.fullmatch(cell[:40]))


class EdgeColumns(NamedTuple):
    first_line: int
    tail: int
    head: int
    #: The title of each column; empty without a header.
    titles: Sequence[str] = ()
    #: The column that gives the kind of each edge, if that is not the one after the names.
    kind: int | None = None


def titled_columns(table: Table, wanted: set[str]) -> EdgeColumns | None:
    """The columns, where a header such as `from,to` names them."""
    for n, row in enumerate(table.head):
        cells, body = row.cells[table.spaced and row.at(0) == "#" : 32], table.head[n + 1 :]
        if not (found := find_ends(roles := list(map(role, cells)))):
            continue
        ends, pair = {cells[end] for end in found}, [roles[end] for end in found]
        names = {cell for other in body if other.cells != row.cells for cell in other.cells} - {""}
        above = [o for o in table.head[:n] if len(o.kinds) == len(row.kinds) and not o.is_comment]
        like_edge = pair[0] in _LIKE_NODES and (above or _WEIGHT.fullmatch(row.at(2)))
        recurs = ends & names.union(*(other.cells for other in above)) or not body
        if ends <= wanted or ((recurs or like_edge) and pair != ["from", "to"]):
            continue  # This row is an edge, between nodes whose names look like titles.
        if above and (names | wanted).intersection(above[-1].cells):
            raise ValueError(f"{table.place(above[-1].line)} is an edge above the header; move it")
        if above:
            warn(f"{table.place(above[0].line)} stands above the header, and was skipped")
        if len({*roles} & {*TAILS}) > 1 and pair != ["from", "to"]:
            _warn_of_direction(*(cells[end] for end in found))
        shift = int(_has_row_numbers(table, cells, body, found))
        kind = next((n + shift for n, title in enumerate(roles) if title in _KIND_TITLES), -1)
        tail, head = (end + shift for end in found)
        return EdgeColumns(row.line + 1, tail, head, [""] * shift + cells, kind)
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


def _untitled_columns(table: Table, wanted: set[str]) -> EdgeColumns:
    """The first two columns, after any title and any header in words that we do not know."""
    rows = [r for r in table.head if not r.is_comment or table.name(r.at(r.start)) in wanted]
    pairs = [row for row in rows if len(row.kinds) > 1]
    lone = [row for row in rows if not pairs or row.line < pairs[0].line]
    are_nodes = all(table.name(row.at(row.start)) in wanted for row in lone)
    if not (pairs or are_nodes):
        raise ValueError(
            "expected a graph: an edge list with two columns, an adjacency table, DOT, dagitty, "
            "GML, GraphML, Tetrad text or a bnlearn model string"
        )
    tail = min((row.start for row in pairs), default=0)
    if len(pairs) > 1:
        first, *body = pairs
        counted = all(row.at(tail).rstrip(":").isdigit() for row in body)
        words = all(is_text(row.at(tail + n)) for row in body for n in (1, 2))
        if counted and (first.start > tail or (Kind.NUMBER not in first.kinds and words)):
            titles = titles_over(first.cells, body)
            return _under_unknown_header(first, tail + 1, titles)
        if _is_header(table, first, body, tail, wanted):
            shift = int(table.spaced and _has_row_numbers(table, first.cells, body, (0, 1)))
            return _under_unknown_header(first, tail + shift, [""] * shift + first.cells)
    # A lone cell above the edges is a title, unless it is a node, or an edge that has lost an end.
    if are_nodes or lone[-1].start > tail:
        return EdgeColumns(1 if are_nodes else lone[-1].line, tail, tail + 1)
    if not wanted and " " not in lone[-1].at(tail):
        table.assume(lone[-1], "was skipped as a title; if it is a node, move it below the edges")
    return EdgeColumns(pairs[0].line, tail, tail + 1)


def _under_unknown_header(header: Row, column: int, titles: list[str]) -> EdgeColumns:
    """The parent comes first, with a warning, unless a word in the titles points the other way."""
    tail, head = ("".join(titles[n : n + 1]) for n in (column, column + 1))
    first, second = {*loose(tail).split()}, {*loose(head).split()}
    if (first - second) & {*HEADS} or (second - first) & {*TAILS}:
        doubt = f"edges could go either way between {quote(tail)} and {quote(head)}"
        raise ValueError(f"{doubt}; title the columns from and to")
    _warn_of_direction(tail, head)
    return EdgeColumns(header.line + 1, column, column + 1, titles)


def _warn_of_direction(tail: str, head: str) -> None:
    advice = "title the columns from and to, to be sure"
    warn(f"edges were taken to go from {quote(tail)} to {quote(head)}; {advice}")


def _is_header(table: Table, first: Row, body: list[Row], tail: int, wanted: set[str]) -> bool:
    names = [table.name(first.at(column)) for column in (tail, tail + 1)]
    below = {table.name(row.at(column)) for row in body for column in (tail, tail + 1)}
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


def read_edge_list(
    graph: GraphFile, table: Table, columns: EdgeColumns | None, wanted: set[str]
) -> None:
    columns = columns or _untitled_columns(table, wanted)
    graph.format, previous = "an edge list", columns.first_line
    roles, (first, last) = list(map(role, columns.titles)), sorted((columns.tail, columns.head))
    kind = last + 1 if columns.kind is None else columns.kind
    # Beside a node's own column, a root has no parent, and further cells may describe the node.
    lists_roots = "parent" in roles and not {*roles}.isdisjoint(_EITHER)
    lists_nodes = lists_roots or "".join(roles[columns.tail :][:1]) in _EITHER
    body = table.below(columns.first_line - 1)
    weighted = any(is_number(row.at(last + 1)) for row in body)
    flags = [n for n in range(last + 1, 32) if all(_FLAG.fullmatch(row.at(n)) for row in body)]
    flags = [n for n in flags if not _ZERO_IS_A_VALUE.search("".join(columns.titles[n : n + 1]))]
    for row in table.rows_from(columns.first_line):
        tail, head = table.name(row.at(columns.tail)), table.name(row.at(columns.head))
        place, mark = table.place(row.line), row.at(kind).lower()
        if head.lower() in MARKS and mark and columns.kind is None and head not in wanted:
            raise ValueError(f"{place}: expected a name, got {quote(head)}; write from,to,type")
        if tail not in graph.nodes and tail not in wanted:
            if row.is_comment or row.cells == columns.titles:  # Joined files repeat their header.
                continue
            if table.spaced and tail.endswith(":"):
                raise ValueError(f"{place} is no pair of names; put # before a remark")
            tail = "" if lists_roots and is_unknown(tail) else tail
        if table.spaced or not roles or "parent" in roles or "child" in roles:
            _check_extras(table, row, columns, wanted)
        for n in (n for n in flags if row.at(n) and is_zero(row.at(n))):  # as in a melted table
            advice = "delete the rows that are no edges, or else this column"
            raise ValueError(f"{table.place(row.line, n)} may say that this is no edge; {advice}")
        # R writes NA for the missing end beside an isolated node.
        if "NA" not in wanted and (wanted or mark == "na"):
            tail, head = ("" if end == "NA" else end for end in (tail, head))
        further = [cell for cell in row.cells[last + 1 :] if cell and not is_unknown(cell)]
        if weighted and not further and is_text(tail) and is_number(head) and head not in wanted:
            head, further = "", [head]  # The weight has moved into the place of the name.
        mark, lone = mark if mark in MARKS else "", tail or head
        before = (cell for cell in row.cells[:first] if "." in cell and is_number(cell))
        described = mark or any(before) or any(cell[0] != "#" for cell in further)
        if tail and head:
            graph.valued = graph.valued or any(map(is_number, further))
            graph.add_edge(tail, mark or "->", head, place)
        elif _is_remark(lone, row.line > previous + 1, wanted):
            if not wanted and ": " not in lone:
                table.assume(row, "was skipped as a remark; if it is a node, move it up")
        elif (described or (lone and lone != table.name(row.at(first)))) and not lists_nodes:
            advice = f"put a node without edges alone in the first column, and {_WITH_ZEROS}"
            raise ValueError(f"{place}: an end is missing; {advice}")
        elif lone:
            graph.add_node(lone)
            if lone.count(" ") > 1 and not wanted:
                table.assume(row, "was read as a node; if it is a remark, put # before it")
        previous = row.line
    _check_thirds(table, columns, graph, wanted)
    _check_lists(columns, graph, wanted)
    if not (columns.titles and graph.edges):
        _check_whole(table, columns, graph, wanted)


def _is_remark(cell: str, set_apart: bool, wanted: set[str]) -> bool:
    """Whether a cell alone on its row is a note, and not an isolated node."""
    if wanted:
        return " " in cell and cell not in wanted and not closest_match(cell, wanted)
    return " " in cell and (set_apart or ": " in cell)


def _check_extras(table: Table, row: Row, columns: EdgeColumns, wanted: set[str]) -> None:
    """Refuse a cell after the two names: it may be another node, or part of a name."""
    column, head = max(columns.head + 1, len(columns.titles)), row.at(columns.head)
    extra, advice = row.at(column), "put a header such as from,to over the two columns"
    is_name = is_text(extra) and extra.lower() not in MARKS and extra[0] not in "{#"
    if columns.titles:
        advice = f"{_ONE_EDGE}, and quote a name that has spaces"
    elif extra.isdigit() and head.isdigit():  # as in an adjacency list
        rows = [o for o in table.below(columns.first_line - 1) if set(o.kinds) == {Kind.NUMBER}]
        tails = list(filter(None, (other.at(columns.tail) for other in rows)))
        could_be_node = extra not in row.cells[:column] and (not wanted or extra in wanted)
        is_name = could_be_node and is_row_count(tails)
    if is_name:
        where = table.place(row.line, column)
        raise ValueError(f"{where}: expected two names, got a third, {quote(extra)}; {advice}")


def _check_thirds(table: Table, columns: EdgeColumns, graph: GraphFile, wanted: set[str]) -> None:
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
            if n in refused and not re.fullmatch("(?i)yes|no|true|false", cell):
                raise ValueError(f"{table.place(row.line, n)} names a third node; {_ONE_EDGE}")
            if cell in graph.nodes or cell in wanted:
                table.assume(row, f"names a third node, which was left out; {_ONE_EDGE}")


def _check_lists(columns: EdgeColumns, graph: GraphFile, wanted: set[str]) -> None:
    """Refuse a cell that seems to list several nodes, under a title such as `parents`."""
    plural = any(map(_PLURAL.search, columns.titles))
    if not (plural or "parent" in map(role, columns.titles)):
        return
    has_sign = re.compile(r"[;,|:+[ ]" if plural else "[;,|]").search
    for name in filter(has_sign, graph.nodes):
        if name not in wanted:
            advice = f"{_ONE_EDGE}, or if it is one name, title the columns from and to"
            raise ValueError(f"{quote(name)} seems to list several nodes; {advice}")


def _check_whole(table: Table, columns: EdgeColumns, graph: GraphFile, wanted: set[str]) -> None:
    """Refuse an adjacency table misread as an edge list, and warn of a header read as an edge."""
    is_bare = not (columns.titles or wanted)
    rows = table.head[1:] if columns.titles or graph.edges else table.head
    only_ones = all(set(row.cells[columns.tail + 1 :]) <= {"", "1"} for row in rows)
    sparse = any("1" in row.cells for row in rows) and any(len(r.kinds) != 2 for r in table.head)
    numbers = set(filter(is_number, graph.nodes))
    marked = only_ones and sparse and numbers <= {"0", "1"} and "from" not in columns.titles
    valued = any(Kind.NUMBER in row.kinds[1:] for row in rows)
    if (marked and is_bare) or (not graph.edges and (marked or valued)):
        raise ValueError(f"numbers seem to mark edges here; {_WITH_ZEROS}")
    if graph.edges:
        first, *others = graph.edges
        is_apart = is_bare and others and all(set(first).isdisjoint(edge) for edge in others)
        if is_apart or find_ends(list(map(role, first))):
            warn(f"{first!r} was read as an edge; if it is a header, change it to from,to")
