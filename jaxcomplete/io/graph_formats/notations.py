"""Graphs written as text: Tetrad's files, bnlearn's model strings, arrows and lists of pairs."""

import re
from itertools import islice, product

from jaxcomplete.inputs import warn
from jaxcomplete.io.graph_formats.drawing import MARKS, Drawing
from jaxcomplete.io.names import clean, is_odd, quote

TETRAD_START = re.compile(r"^[ \t]*+Graph Nodes:", re.MULTILINE | re.IGNORECASE)
#: A model string stands alone, in quotes, after R's `[1]`, or under `model:` in a printed network.
BNLEARN_START = re.compile(
    r"""\A(?:\s|#[^\n]*+)*+(?:\[1\]\s++(?=")|[\w.<= -]*model2network\()?["']?(?=\[(?!,\d))"""
    r"|^[ \t]*+model:\s*+(?=\[)",
    re.MULTILINE,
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
PAIRS_START = re.compile(r"""\s*+(?:(?:\w++\s*+=\s*+)|OutEdgeView\()?\[\s*+(?=\(\s*+['"\d])""")
_NAME = r"""\s*+('[^'\\\n]++'|"[^"\\\n]++"|\d++)\s*+"""
_PAIR = re.compile(rf"\({_NAME},{_NAME}\)\s*+,?\s*+")
_TETRAD_EDGE = re.compile(r"(?:\d++\.\s++)?(.+?) ([-<o]-[->o]) (.+)")
_FAMILY = re.compile(r"\s*+\[([^\[\]|]++)(?:\|([^\[\]|]++))?\]")


def read_tetrad(text: str) -> Drawing:
    drawing, section = Drawing(), ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        title, colon, rest = line.partition(":")
        if colon and re.fullmatch(r"Graph [A-Za-z ]+|[A-Za-z ]+ triples.*", title, re.IGNORECASE):
            section, line = title.lower(), rest.strip()
        if line and section == "graph nodes":
            for name in filter(None, map(clean, re.split(";" if ";" in line else ",", line))):
                latent = name.startswith("(") and name.endswith(")")
                drawing.add_node(name[1:-1] if latent else name)
        elif line and section == "graph edges":
            edge = _TETRAD_EDGE.fullmatch(" ".join(line.split()))
            if not edge:
                raise ValueError(f"line {number}: expected '1. a --> b', got {quote(line)}")
            tail, head = clean(edge[1]), clean(edge[3])
            if head not in drawing.nodes:  # Properties and bootstrap frequencies may follow.
                head = re.split(r" (?:\[|(?:dd|nl|pd|pl)\b)", head)[0]
            for name in (tail, head):
                if name not in drawing.nodes:
                    raise ValueError(f"line {number}: {quote(name)} is not under 'Graph Nodes'")
            drawing.add_edge(tail, edge[2], head, f"line {number}")
    return drawing


def is_bnlearn(text: str) -> bool:
    start = BNLEARN_START.search(text)
    family = start and _FAMILY.match(text, start.end())
    # A table can start with a name in brackets too, but then a separator follows it.
    return bool(family and re.match(r"""\s*+(?:[\["']|\Z)|\s*\n""", text[family.end() :]))


def read_bnlearn(text: str) -> Drawing:
    start = BNLEARN_START.search(text)
    assert start is not None
    drawing, position, families = Drawing(), start.end(), []
    while family := _FAMILY.match(text, position):
        position = family.end()
        drawing.add_node(clean(family[1]))
        families.append(family)
    rest = text[position:].strip()
    printed = "model:" in start[0] and not rest.startswith("[")
    if rest.strip("\"');") and not printed:
        line = text.count("\n", 0, len(text) - len(text[position:].lstrip())) + 1
        raise ValueError(f"line {line}: expected [node] or [node|parent:parent], got {quote(rest)}")
    if list(drawing.nodes) == ["partially directed graph"] or "undirected graph" in drawing.nodes:
        raise ValueError("the network has undirected edges; a DAG needs a direction for each")
    for family in families:
        for parent in family[2].split(":") if family[2] else ():
            drawing.add_edge(clean(parent), "->", clean(family[1]), quote(family[0].strip()))
    return drawing


def is_arrows(text: str) -> bool:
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


def read_pairs(text: str) -> Drawing:
    """A list of pairs as Python prints it: `[('a', 'c'), ('b', 'c')]`."""
    start = PAIRS_START.match(text)
    assert start is not None
    drawing, position = Drawing(), start.end()
    while pair := _PAIR.match(text, position):
        tail, head = (clean(name[1:-1] if name[0] in "'\"" else name) for name in pair.groups())
        drawing.add_edge(tail, "->", head)
        position = pair.end()
    if text[position:].strip("]) \n"):
        rest = quote(text[position:].strip())
        raise ValueError(f"expected pairs such as ('a', 'b'), got {rest}")
    return drawing


def read_arrows(text: str) -> Drawing:
    """Lines such as `a -> b <- c` and `a, b -> c`. A line with one word is a node without edges."""
    drawing = Drawing()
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
                drawing.add_edge(a, mark, b, f"line {number}")
            if not (mark or piece["arrow"]) and (drawing.nodes or " " not in written):
                for name in names:  # Several words at the top are a title.
                    drawing.add_node(name)
            before, names, mark = names[-1:] if between else names, [], piece["arrow"] or ""
    for first in islice(drawing.nodes, 1):
        if not any(first in edge for edge in drawing.edges):
            warn(f"{quote(first)} was read as a node; if it is a title, put # before it")
    return drawing


def annotated_names(odd: list[str], drawing: Drawing) -> list[str]:
    """Those of the odd names among arrows that seem to carry a label, a weight or a bullet."""
    tails, heads = ({edge[end] for edge in drawing.edges} for end in (0, 1))
    all_coded = all(": " in name for name in drawing.nodes)

    def is_annotated(name: str) -> bool:
        # In `a -> b: label` the colon starts a label. It belongs to the name, as in `Q1: mood`, if
        # every name has a colon, or if this name is both a tail and a head.
        is_coded = all_coded or (name in tails and name in heads)
        stem = name.replace(": ", " ", 1) if is_coded else name
        # Weights follow only heads, so a tail's number, as in `PM 2.5 -> asthma`, is in its name.
        return is_odd(re.sub(r"(?<=\w) [1-9]\d*\.\d+$", "", stem) if name in tails else stem)

    return list(filter(is_annotated, odd))


def _without_comment(line: str) -> str:
    return re.sub(r'("[^"]*+")|(?:^\s*+#|\s(?:#|//)(?!\d)).*', r"\1", line)
