"""Graphviz's DOT, and dagitty's dialect of it.

dagitty adds arrows and bare attributes that DOT libraries refuse, so one parser reads both. pydot
is no help for plain DOT either: its time doubles with each level of nesting.
"""

import re
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

from jaxcomplete.io import limits
from jaxcomplete.io.graph_formats.drawing import Drawing
from jaxcomplete.io.names import clean, quote

_GAP = r"(?:\s|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+"
_STRING = r'"(?:[^"\\]|\\.)*+"'
_KINDS = "digraph|graph|dag|pdag|mag|pag"
#: How such a file starts, also inside R's `dagitty('...')`.
START = re.compile(
    rf"""{_GAP}(?:[\w.]++\s*+(?:<-|=)\s*+)?(?:(?:dagitty::)?dagitty\(\s*+["']\s*+)?"""
    rf"(?P<graph>(?:strict\s++)?(?:{_KINDS})\b{_GAP}(?:{_STRING}|[\w.]++)?{_GAP}\{{)",
    re.IGNORECASE | re.DOTALL,
)
_TOKEN = re.compile(
    rf"(?P<gap>{_GAP})(?:(?P<arrow><->|<-@|@->|@-@|@--|--@|->|<-|--)|(?P<string>{_STRING})"
    r"|(?P<word>-?[\w.\x80-\U0010ffff]++)|(?P<sign>.)|(?P<end>\Z))",
    re.DOTALL,
)
_KEYWORDS = ("graph", "node", "edge")
_DAGITTY_MARKS = {"exposure", "outcome", "adjusted", "latent", "selected", "pos"}
_ANGLE = re.compile("[<>]")

Attributes = dict[str, str]


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def read_dot(text: str) -> Drawing:
    start = START.match(text)
    assert start is not None
    return _DotParser(text, start.start("graph")).graph()


def _tokens(text: str, position: int) -> Iterator[_Token]:
    line, counted = 1, 0
    while True:
        match = _TOKEN.match(text, position)
        assert match is not None and match.lastgroup is not None
        kind, piece, position = match.lastgroup, match[match.lastgroup], match.end()
        line += text.count("\n", counted, match.end("gap"))
        counted = match.end("gap")
        if kind == "string":
            piece = re.sub(r"\\(.)", _unescape, piece[1:-1], flags=re.DOTALL)
        elif piece == "<":  # an HTML string
            depth = 1
            for angle in _ANGLE.finditer(text, position):
                depth += 1 if angle[0] == "<" else -1
                if not depth:
                    kind, piece, position = "string", text[position : angle.start()], angle.end()
                    break
        yield _Token(kind, piece, line)


def _unescape(match: re.Match[str]) -> str:
    return {'"': '"', "\n": ""}.get(match[1], match[0])


class _DotParser:
    def __init__(self, text: str, position: int) -> None:
        self._tokens = _tokens(text, position)
        self._next = next(self._tokens)
        self._drawing = Drawing()
        self._subgraphs: dict[str, dict[str, None]] = {}
        self._dagitty, self._recalled = False, 0

    def graph(self) -> Drawing:
        strict = self._take_word("strict")
        self._dagitty = self._advance().text.lower() not in ("graph", "digraph")
        if self._at_name():
            self._name()
        self._block({}, depth=1)
        if self._next.kind == "word" and re.fullmatch(f"strict|{_KINDS}", self._next.text, re.I):
            raise ValueError(f"line {self._next.line} starts a second graph; expected one")
        if self._next.kind != "end" and self._next.text not in ("'", '"', ";"):
            raise self._unexpected("the end of the file")
        if strict or self._dagitty:  # Strict DOT and dagitty merge repeated edges.
            self._drawing.edges = list(dict.fromkeys(self._drawing.edges))
        return self._drawing

    def _block(self, defaults: Attributes, depth: int) -> dict[str, None]:
        """Read `{ statements }`, and return the nodes in it."""
        limits.check(depth, limits.NESTING, "levels of nesting")
        self._expect("{")
        defaults, members = dict(defaults), dict[str, None]()
        while not self._take("}"):
            if not (self._take(";") or self._take(",")):
                members.update(self._statement(defaults, depth))
        return members

    def _statement(self, defaults: Attributes, depth: int) -> dict[str, None]:
        word = self._next.text.lower() if self._next.kind == "word" else ""
        if word in _KEYWORDS and not self._dagitty:
            self._advance()
            attributes = self._attributes()
            if word == "edge":
                defaults.update(attributes)
            return {}
        is_new = word not in self._drawing.nodes
        groups, arrows = [self._group(defaults, depth)], []
        while self._next.kind == "arrow":
            arrows.append(self._advance())
            groups.append(self._group(defaults, depth))
        attributes = self._attributes()
        sets_defaults = attributes and not arrows and _DAGITTY_MARKS.isdisjoint(attributes)
        # In dagitty, `graph`, `node` and `edge` are ordinary names unless they set defaults.
        if word in _KEYWORDS and is_new and sets_defaults:
            self._drawing.nodes.pop(word, None)
            return {}
        if not arrows and attributes.get("label", r"\N") != r"\N":
            self._drawing.add_label(groups[0], attributes["label"])
        for arrow, (tails, heads) in zip(arrows, pairwise(groups), strict=True):
            mark = _mark(arrow.text, defaults | attributes)
            limits.check(len(tails) * len(heads), limits.GRAPH_EDGES, "edges")
            for tail, head in product(tails or [""], heads or [""]):
                self._drawing.add_edge(tail, mark, head, f"line {arrow.line}")
        return {node: None for group in groups for node in group}

    def _group(self, defaults: Attributes, depth: int) -> dict[str, None]:
        """One end of an edge: a subgraph, or nodes parted by commas."""
        if self._take_word("subgraph") and self._at_name():
            members = self._subgraphs.setdefault(self._name(), {})
            if self._at("{"):
                members.update(self._block(defaults, depth + 1))
            self._recalled += len(members)
            limits.check(self._recalled, limits.GRAPH_EDGES, "nodes in named subgraphs")
            return dict(members)
        if self._at("{"):
            return self._block(defaults, depth + 1)
        members = {}
        while True:
            name = clean(self._name())
            if self._take("="):  # an attribute of the graph
                self._name()
                return members
            while self._take(":"):  # a port
                self._name()
            self._drawing.add_node(name)
            members[name] = None
            if self._dagitty or not (self._take(",") and self._at_name()):
                return members

    def _attributes(self) -> Attributes:
        attributes = {}
        while self._take("["):
            while not self._take("]"):
                if not (self._take(",") or self._take(";")):
                    key = self._name()
                    attributes[key] = self._name() if self._take("=") else "true"
        return attributes

    def _name(self) -> str:
        if not self._at_name():
            raise self._unexpected("a name")
        pieces = [self._advance()]
        while pieces[-1].kind == "string" and self._take("+") and self._at_name():
            pieces.append(self._advance())
        return "".join(piece.text for piece in pieces)

    def _advance(self) -> _Token:
        token, self._next = self._next, next(self._tokens)
        return token

    def _at_name(self) -> bool:
        return self._next.kind in ("word", "string")

    def _at(self, sign: str) -> bool:
        return self._next.kind == "sign" and self._next.text == sign

    def _take(self, sign: str) -> bool:
        return self._at(sign) and bool(self._advance())

    def _take_word(self, word: str) -> bool:
        found = self._next.kind == "word" and self._next.text.lower() == word
        return found and bool(self._advance())

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            raise self._unexpected(repr(sign))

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
