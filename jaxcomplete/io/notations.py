"""Graphs as text: Tetrad, bnlearn, arrows, pairs, GML, GraphML, JSON, and DOT with dagitty."""

import json
import re
from collections.abc import Iterator
from itertools import islice, pairwise, product
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxcomplete.graphs import nx
from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.cells import clean, quote
from jaxcomplete.io.edges import MARKS, GraphFile
from jaxcomplete.io.source import GRAPHS, damaged, refuse_foreign

_TETRAD_START = re.compile(r"^[ \t]*+Graph Nodes:", re.MULTILINE | re.IGNORECASE)
_FAMILY = re.compile(r"\s*+\[([^\[\]|]++)(?:\|([^\[\]|]++))?\]")
#: A model string stands alone, in quotes, or after R's `[1]`. A table can start with a name in
#: brackets too, but then a separator follows it.
_BNLEARN_START = re.compile(
    r"""(?:\s|#[^\n]*+)*+(?:\[1\]\s++(?=")|[\w.<= -]*model2network\()?["']?(?=\[(?!,\d))"""
    rf"""(?={_FAMILY.pattern}(?:\s*+(?:[\["']|\Z)|\s*\n))"""
)
_ARROW = "|".join(
    # An arrow that ends in a circle or has no head could be part of a name, unless it stands apart.
    re.escape(mark)
    if set(mark) & set("<>→←↔") and "o" not in mark
    else rf"(?<=\s){re.escape(mark)}(?=\s)"
    for mark in sorted(MARKS - {"-", "—", "<>"}, key=lambda mark: (-len(mark), mark))
    if not mark.isalpha()
)
_PIECE = re.compile(rf'"[^"]*+"|(?P<arrow>{_ARROW})|(?P<end>[;,])')
_PAIRS_START = re.compile(r"""\s*+(?:(?:\w++\s*+=\s*+)|OutEdgeView\()?\[\s*+(?=\(\s*+['"\d])""")
_NAME = r"""\s*+('[^'\\\n]++'|"[^"\\\n]++"|\d++)\s*+"""
_PAIR = re.compile(rf"\({_NAME},{_NAME}\)\s*+,?\s*+")
_TETRAD_EDGE = re.compile(r"(?:\d++\.\s++)?(.+?) ([-<o]-[->o]) (.+)")
_GML_START = re.compile(r"^\s{0,80}graph\s{0,80}\[", re.MULTILINE)
_GRAPHML_START = re.compile(r"\s*+<(?:\?xml|!--|!DOCTYPE|graphml)")
_JSON_START = re.compile(r'(\s|//.*+)*+(\[\s*+)?\{\s*+"')


def read_notation(graph: GraphFile, text: str, size: int) -> bool:
    """Read a text of so many bytes into the graph; False if it is in no notation."""
    start = text[: 2**16]
    for name, recognises, read in (
        ("GraphML", _GRAPHML_START.match, _read_graphml),
        ("DOT", _DOT_START.match, _read_dot),
        ("JSON", _JSON_START.match, _read_json),
        ("GML", _GML_START.search, _read_gml),
        ("Tetrad", _TETRAD_START.search, _read_tetrad),
        ("a list of pairs", _PAIRS_START.match, _read_pairs),
        ("bnlearn", _BNLEARN_START.match, _read_bnlearn),
        ("arrows", _is_arrows, _read_arrows),
    ):
        if recognises(start):
            if name in ("GraphML", "arrows"):  # GEXF, lavaan and the like pass for these.
                refuse_foreign(start[:2000], GRAPHS)
            limits.check_bytes(size, limits.GRAPH_TEXT_BYTES, f"the {name} file")
            # Counting first refuses a huge graph long before parsing would.
            limits.check(
                max(map(text.count, ("->", "<edge ", "edge ["))), limits.GRAPH_EDGES, "edges"
            )
            graph.format = name
            read(graph, text)
            return True
    return False


def _end_of(start: re.Pattern[str], text: str) -> int:
    return next(start.finditer(text)).end()


def _read_tetrad(graph: GraphFile, text: str) -> None:
    section = ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        title, colon, rest = line.partition(":")
        if colon and re.fullmatch(r"Graph [A-Za-z ]+|[A-Za-z ]+ triples.*", title, re.IGNORECASE):
            section, line = title.lower(), rest.strip()
        if line and section == "graph nodes":
            for name in filter(None, map(clean, re.split(";" if ";" in line else ",", line))):
                latent = name.startswith("(") and name.endswith(")")
                graph.add_node(name[1:-1] if latent else name)
        elif line and section == "graph edges":
            edge = _TETRAD_EDGE.fullmatch(" ".join(line.split()))
            if not edge:
                raise ValueError(f"line {number}: expected '1. a --> b', got {quote(line)}")
            tail, head = clean(edge[1]), clean(edge[3])
            if head not in graph.nodes:  # Properties and bootstrap frequencies may follow.
                head = re.split(r" (?:\[|(?:dd|nl|pd|pl)\b)", head)[0]
            for name in (tail, head):
                if name not in graph.nodes:
                    raise ValueError(f"line {number}: {quote(name)} is not under 'Graph Nodes'")
            graph.add_edge(tail, edge[2], head, f"line {number}")


def _read_bnlearn(graph: GraphFile, text: str) -> None:
    position = _end_of(_BNLEARN_START, text)
    families = []
    while family := _FAMILY.match(text, position):
        position = family.end()
        graph.add_node(clean(family[1]))
        families.append(family)
    rest = text[position:].strip()
    if rest.strip("\"');"):
        line = text.count("\n", 0, len(text) - len(text[position:].lstrip())) + 1
        raise ValueError(f"line {line}: expected [node] or [node|parent:parent], got {quote(rest)}")
    for family in families:
        for parent in family[2].split(":") if family[2] else ():
            graph.add_edge(clean(parent), "->", clean(family[1]), quote(family[0].strip()))


def _is_arrows(text: str) -> bool:
    """Whether most lines are like `a -> b`, and the arrow is not a cell of a table."""
    lines = [line for line in text.split("\n")[:50] if line.strip()[:1] not in ("", "#")]
    bare = [re.sub(r'"[^"]*+"', "x", _without_comment(line)) for line in lines]
    is_table = re.match(r"\s*v\s+w\s+e\b", text)  # the header of dagitty's table of edges
    arrows = [line for line in bare if re.search(_ARROW, line) and not is_table]
    others = sum(bool(re.search("[,;\t]", line)) for line in bare if line not in arrows)
    if arrows and not others and all(map(_is_list_of_arrows, arrows)):
        return True
    in_table = any(re.search(r"[,|]|;\s*+[-<o@]", line) for line in arrows)
    return len(arrows) > others and not in_table


def _is_list_of_arrows(line: str) -> bool:
    ends = (re.split(_ARROW, piece) for piece in line.rstrip().removesuffix(",").split(","))
    is_cell = "," in line and re.fullmatch(rf"[^\t;]++\t({_ARROW})\t[^\t;]++(?<!,)", line)
    return not is_cell and all(name.strip() for names in ends for name in names)


def _read_pairs(graph: GraphFile, text: str) -> None:
    """A list of pairs as Python prints it: `[('a', 'c'), ('b', 'c')]`."""
    position = _end_of(_PAIRS_START, text)
    while pair := _PAIR.match(text, position):
        tail, head = (clean(name[1:-1] if name[0] in "'\"" else name) for name in pair.groups())
        graph.add_edge(tail, "->", head)
        position = pair.end()
    if text[position:].strip("]) \n"):
        raise ValueError(f"expected pairs such as ('a', 'b'), got {quote(text[position:].strip())}")


def _read_arrows(graph: GraphFile, text: str) -> None:
    """Lines such as `a -> b <- c` and `a, b -> c`. A line with one word is a node without edges."""
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(r"^\s*+\d++\.\s", "", _without_comment(line)) + ";"
        listed, position, mark = re.search(_ARROW, line), 0, ""
        before, names = list[str](), list[str]()
        for piece in _PIECE.finditer(line):
            if not piece.lastgroup or (piece[0] == "," and not listed):
                continue
            written, position = line[position : piece.start()].strip(), piece.end()
            names += filter(None, [clean(written.removeprefix('"').removesuffix('"'))])
            if piece[0] == ",":
                continue
            if not names and (mark or piece["arrow"]):
                raise ValueError(f"line {number}: an arrow lacks a name at one end")
            # Names between two arrows: in `a -> b, c -> d`, b ends one edge and c starts the next.
            between = bool(mark and piece["arrow"])
            is_two = " " in written and '"' not in written and f" {piece[0]}" not in line
            if between and (len(names) > 2 or is_two):  # as in a->b c->d
                raise ValueError(f"line {number}: part the arrows with a semicolon")
            for a, b in product(before if mark else (), names[:1] if between else names):
                graph.add_edge(a, mark, b, f"line {number}")
            if not (mark or piece["arrow"]) and (graph.nodes or " " not in written):
                for name in names:  # Several words at the top are a title.
                    graph.add_node(name)
            before, names, mark = names[-1:] if between else names, [], piece["arrow"] or ""
    for first in islice(graph.nodes, 1):
        if not any(first in edge for edge in graph.edges):
            warn(f"{quote(first)} was read as a node; if it is a title, put # before it")


def _without_comment(line: str) -> str:
    return re.sub(r'("[^"]*+")|(?:^\s*+#|\s(?:#|//)(?!\d)).*', r"\1", line)


_BRACKETS = r'"(?:[^"\\]|\\.)*+"?|(?P<open>[\[{])|(?P<close>[\]}])'
_TAGS = r"(?s)<!--.*?-->|<!\[CDATA.*?]]>|(?P<open><\w)|(?P<close></|/>)"


def _check_nesting(text: str, pieces: str) -> None:
    depth = 0
    for piece in re.finditer(pieces, text):
        depth += (piece.lastgroup == "open") - (piece.lastgroup == "close")
        limits.check(depth, limits.NESTING, "levels of nesting")


def _read_gml(graph: GraphFile, text: str) -> None:
    _check_nesting(text, _BRACKETS)
    # A list of lines, since networkx would take a string only if it were ASCII.
    joined = re.sub(r'"[^"]*+"|#.*', lambda piece: piece[0].replace("\n", " "), text)
    with damaged("GML"):
        parsed = nx.readwrite.gml.parse_gml_lines(joined.split("\n"), "id", None)
    for node, attributes in parsed.nodes(data=True):
        graph.add_node(_name(node), str(attributes.get("name", attributes.get("label", ""))))
    for a, b, drawn in parsed.edges(data="graphics"):
        mark, advice = (
            ("->", "") if parsed.is_directed() else ("--", "the graph lacks 'directed 1'")
        )
        if isinstance(drawn, dict) and parsed.is_directed():
            mark = _as_drawn(mark, drawn.get("sourceArrow"), drawn.get("targetArrow", "none"))
        graph.add_edge(_name(a), mark, _name(b), advice)


def _read_graphml(graph: GraphFile, text: str) -> None:
    """networkx would reorder the edges, and refuse an undirected one without naming it."""
    if "<!ENTITY" in text:
        raise ValueError("the file declares XML entities, which GraphML has no use for")
    _check_nesting(text, _TAGS)
    with damaged("GraphML"):
        root = ElementTree.fromstring(text.lstrip())
    if len(root.findall("{*}graph")) != 1 or not root.tag.endswith("graphml"):
        raise ValueError("expected GraphML with one graph")
    own = (key for key in root.iterfind("{*}key") if key.get("for") not in ("edge", "graph"))
    keys = {key.get("attr.name"): key.get("id") for key in own}
    for node in root.iterfind(".//{*}node"):
        data = {each.get("key"): each.text for each in node.iterfind("{*}data")}
        label = data.get(keys.get("name")) or data.get(keys.get("label"))
        label = label or node.findtext("{*}data//{*}NodeLabel")  # yEd's
        graph.add_node(_name(node.get("id")), label or "")
    kinds = {
        edge: part.get("edgedefault") for part in root.iterfind(".//{*}graph") for edge in part
    }
    for n, edge in enumerate(root.iterfind(".//{*}edge"), 1):
        a, b = (_name(edge.get(end, "")) for end in ("source", "target"))
        mark = "->" if edge.get("directed", kinds.get(edge)) in ("true", "1", "directed") else "--"
        for arrows in edge.iterfind(".//{*}Arrows"):
            mark = _as_drawn(mark, arrows.get("source"), arrows.get("target"))
        if graph.labels and not graph.nodes.keys() >= {a, b}:
            raise ValueError(f"edge {n}: an end is missing from the nodes")
        graph.add_edge(a, mark, b, f"edge {n}")


def _as_drawn(mark: str, source: object, target: object) -> str:
    """An edge's mark as yEd draws it: an arrowhead at the source overrides the stored direction."""
    return mark if source in (None, "none") else "<-" if target == "none" else "<->"


def _name(name: object) -> str:
    if not isinstance(name, str | int | float):
        raise ValueError(f"expected a node's name, got {str(name)[:60]}")
    return clean(str(name))


def _read_json(graph: GraphFile, text: str) -> None:
    """An object with `edges` as `[parent, child]` pairs, or networkx's node-link data."""
    most = limits.GRAPH_NODES + limits.GRAPH_EDGES
    limits.check(text.count("[") + text.count("{"), most, "nodes and edges")
    _check_nesting(text, _BRACKETS)
    with damaged("JSON"):
        content = json.loads(text, parse_constant=lambda _: None)
    content = {"edges": content} if isinstance(content, list) else content
    nodes = content.get("nodes", [])
    edges = next((content[key] for key in ("edges", "links", "arcs") if key in content), None)
    if not (isinstance(nodes, list) and isinstance(edges, list)):
        raise ValueError("expected JSON with a list of 'edges', and perhaps a list of 'nodes'")
    names = [n.get("id", n.get("name")) if isinstance(n, dict) else n for n in nodes]
    for name in names:
        graph.add_node(_name(name))
    pairs = [_json_ends(edge, n) for n, edge in enumerate(edges, 1)]
    # D3 and older networkx give an end as its position among the nodes.
    numbers = {str(end) for ends in pairs for end in ends if type(end) is int}
    listed = any(isinstance(n, dict) for n in nodes) or not any(map(str.isdigit, graph.nodes))
    position = dict(enumerate(names)) if listed and numbers - graph.nodes.keys() else {}
    for n, ends in enumerate(pairs, 1):
        mark = "->" if content.get("directed", True) else "--"
        a, b = (position.get(end) if position and type(end) is int else end for end in ends)
        a, b = ("" if end is None else _name(end) for end in (a, b))
        graph.add_edge(a, mark, b, f"edge {n}")


def _json_ends(edge: object, number: int) -> list[Any]:
    if isinstance(edge, dict):
        return [edge.get("source", edge.get("from")), edge.get("target", edge.get("to"))]
    if not isinstance(edge, list) or len(edge) != 2:
        raise ValueError(f"edge {number}: expected a pair [parent, child]")
    return edge


_GAP = r"(?:\s|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+"
_STRING = r'"(?:[^"\\]|\\.)*+"'
_KINDS = "digraph|graph|dag|pdag|mag|pag"
#: How DOT or dagitty starts, also inside R's `dagitty('...')`.
_DOT_START = re.compile(
    rf"""\A{_GAP}(?:[\w.]++\s*+(?:<-|=)\s*+)?(?:(?:dagitty::)?dagitty\(\s*+["']\s*+)?"""
    rf"(?=(?:strict\s++)?(?:{_KINDS})\b{_GAP}(?:{_STRING}|[\w.]++)?{_GAP}\{{)",
    re.IGNORECASE | re.DOTALL,
)
_TOKEN = re.compile(
    rf"(?P<gap>{_GAP})(?:(?P<arrow><->|<-@|@->|@-@|@--|--@|->|<-|--)|(?P<string>{_STRING})"
    r"|(?P<html><(?:[^<>]|<[^<>]*+>)*+>)|(?P<word>-?[\w.\x80-\U0010ffff]++)|(?P<sign>.)|(?P<end>\Z))",
    re.DOTALL,
)
_NAMES, _KEYWORDS = ("word", "string"), ("graph", "node", "edge")
_DAGITTY_MARKS = {"exposure", "outcome", "adjusted", "latent", "selected", "pos"}

Attributes = dict[str, str]


class _Token(NamedTuple):
    #: "arrow", "string", "word" or "end"; any other sign is its own kind.
    kind: str
    text: str
    line: int


def _tokens(text: str, position: int) -> Iterator[_Token]:
    line, counted = 1, 0
    for match in _TOKEN.finditer(text, position):
        kind = match.lastgroup or "end"
        piece = match[kind]
        line += text.count("\n", counted, match.end("gap"))
        counted = match.end("gap")
        if kind == "string":
            piece = re.sub(r'(\\\\)|\\(")|\\\n', r"\1\2", piece[1:-1])
        elif kind == "html":
            kind, piece = "string", piece[1:-1]
        yield _Token(piece if kind == "sign" else kind, piece, line)


def _read_dot(graph: GraphFile, text: str) -> None:
    _DotParser(graph, _tokens(text, _end_of(_DOT_START, text))).read()


class _DotParser:
    """dagitty adds arrows and bare attributes that DOT libraries refuse, so one parser reads both.
    pydot is no help for plain DOT either: its time doubles with each level of nesting."""

    def __init__(self, graph: GraphFile, tokens: Iterator[_Token]) -> None:
        self._graph, self._tokens, self._next = graph, tokens, next(tokens)
        self._subgraphs: dict[str, dict[str, None]] = {}
        self._dagitty, self._recalled = False, 0

    def read(self) -> None:
        strict = self._word() == "strict" and self._take("word")
        self._dagitty = self._name().lower() not in ("graph", "digraph")
        self._take(*_NAMES)
        self._block({}, depth=1)
        if re.fullmatch(f"strict|{_KINDS}", self._word()):
            raise ValueError(f"line {self._next.line} starts a second graph; expected one")
        if self._next.kind != "end" and self._next.text not in ("'", '"', ";"):
            raise self._unexpected("the end of the file")
        if strict or self._dagitty:  # Strict DOT and dagitty merge repeated edges.
            self._graph.edges = list(dict.fromkeys(self._graph.edges))

    def _block(self, defaults: Attributes, depth: int) -> dict[str, None]:
        """Read `{ statements }`, and return the nodes in it."""
        limits.check(depth, limits.NESTING, "levels of nesting")
        if not self._take("{"):
            raise self._unexpected("'{'")
        defaults, members = dict(defaults), dict[str, None]()
        while not self._take("}"):
            if not self._take(";", ","):
                members.update(self._statement(defaults, depth))
        return members

    def _statement(self, defaults: Attributes, depth: int) -> dict[str, None]:
        word = self._word()
        if word in _KEYWORDS and not self._dagitty:
            self._take("word")
            attributes = self._attributes()
            if word == "edge":
                defaults.update(attributes)
            return {}
        is_new = word not in self._graph.nodes
        groups, arrows = [self._group(defaults, depth)], []
        while link := self._take("arrow"):
            arrows.append(link)
            groups.append(self._group(defaults, depth))
        attributes = self._attributes()
        sets_defaults = attributes and not arrows and _DAGITTY_MARKS.isdisjoint(attributes)
        # In dagitty, `graph`, `node` and `edge` are ordinary names unless they set defaults.
        if word in _KEYWORDS and is_new and sets_defaults:
            self._graph.nodes.pop(word, None)
            return {}
        for node in () if arrows else groups[0]:
            self._graph.add_node(node, attributes.get("label", "").replace(r"\N", node))
        for arrow, (tails, heads) in zip(arrows, pairwise(groups), strict=True):
            mark = _mark(arrow.text, defaults | attributes)
            limits.check(len(tails) * len(heads), limits.GRAPH_EDGES, "edges")
            for tail, head in product(tails or [""], heads or [""]):
                self._graph.add_edge(tail, mark, head, f"line {arrow.line}")
        return {node: None for group in groups for node in group}

    def _group(self, defaults: Attributes, depth: int) -> dict[str, None]:
        """One end of an edge: a subgraph, or nodes parted by commas."""
        if self._word() == "subgraph" and self._take("word") and self._next.kind in _NAMES:
            members = self._subgraphs.setdefault(self._name(), {})
            if self._next.kind == "{":
                members.update(self._block(defaults, depth + 1))
            self._recalled += len(members)
            limits.check(self._recalled, limits.GRAPH_EDGES, "nodes in named subgraphs")
            return dict(members)
        if self._next.kind == "{":
            return self._block(defaults, depth + 1)
        members = {}
        while True:
            name = clean(self._name())
            if self._take("="):  # an attribute of the graph
                self._name()
                return members
            while self._take(":"):  # a port
                self._name()
            self._graph.add_node(name)
            members[name] = None
            if self._dagitty or not (self._take(",") and self._next.kind in _NAMES):
                return members

    def _attributes(self) -> Attributes:
        attributes = {}
        while self._take("["):
            while not self._take("]"):
                if not self._take(";", ","):
                    key = self._name()
                    attributes[key] = self._name() if self._take("=") else "true"
        return attributes

    def _name(self) -> str:
        if not (token := self._take(*_NAMES)):
            raise self._unexpected("a name")
        name = token.text
        while token.kind == "string" and self._take("+") and (more := self._take("string")):
            name += more.text
        return name

    def _take(self, *kinds: str) -> _Token | None:
        """The next token, if it is of one of these kinds."""
        if (token := self._next).kind not in kinds:
            return None
        self._next = next(self._tokens)
        return token

    def _word(self) -> str:
        return self._next.text.lower() if self._next.kind == "word" else ""

    def _unexpected(self, expected: str) -> ValueError:
        kind, text, line = self._next
        found = "the end of the file" if kind == "end" else quote(text)
        return ValueError(f"line {line}: expected {expected}, got {found}")


def _mark(arrow: str, attributes: Attributes) -> str:
    """The edge as it is drawn. bnlearn sets `dir`; causal-learn sets the shapes of both ends."""
    if arrow not in ("->", "--"):
        return arrow
    direction = attributes.get("dir") or ("forward" if arrow == "->" else "none")
    head = attributes.get("arrowhead", "normal") if direction in ("forward", "both") else "none"
    tail = attributes.get("arrowtail", "normal") if direction in ("back", "both") else "none"
    left = {"none": "-", "odot": "o"}.get(tail, "<")
    right = {"none": "-", "odot": "o"}.get(head, ">")
    return f"{left}-{right}"
