"""GML and GraphML through networkx, and JSON."""

import json
import re
import warnings
from typing import Any
from xml.parsers import expat

from jaxcomplete.graphs import nx
from jaxcomplete.io import limits
from jaxcomplete.io.graph_formats.drawing import Drawing
from jaxcomplete.io.names import clean
from jaxcomplete.io.source import damaged

GML_START = re.compile(r"^\s{0,80}graph\s{0,80}\[", re.MULTILINE)
GRAPHML_START = re.compile(r"\s*+<(?:\?xml|!--|!DOCTYPE|graphml)")
JSON_START = re.compile(r'\s*+(\[\s*+)?\{\s*+"')

_MOST_ITEMS = limits.GRAPH_NODES + limits.GRAPH_EDGES
#: Cut from the text that networkx parses, as `_graphml_edges` has read them: edges with no content,
#: to save time, and `directed` attributes, a mix of which networkx refuses without naming the edge.
_IN_HAND = re.compile(r"""<edge(?:\s++\w++="[^"]*+")++\s*+/>|\sdirected=["']\w*["']""")
_GML_PIECE = re.compile(r'"[^"]*+"|#[^\n]*+|\b(?:node|edge|graph)\s*+\[|[\[\]]')


def read_gml(text: str) -> Drawing:
    depth, counts = 0, {"node": 0, "edge": 0}

    def checked(piece: re.Match[str]) -> str:
        nonlocal depth
        if not piece[0].startswith(('"', "#")):
            depth += -1 if piece[0] == "]" else 1
            _count(counts, piece[0][:4], depth)
        return piece[0].replace("\n", " ")

    # A list of lines, since networkx would take a string only if it were ASCII.
    lines: Any = _GML_PIECE.sub(checked, text).split("\n")
    with damaged("GML"):
        graph = nx.readwrite.gml.parse_gml_lines(lines, "id", None)
    drawing = _nodes(graph)
    for a, b, drawn in graph.edges(data="graphics"):
        mark = "->" if graph.is_directed() else "--"
        if isinstance(drawn, dict) and graph.is_directed():
            mark = _as_drawn(mark, drawn.get("sourceArrow"), drawn.get("targetArrow", "none"))
        advice = "" if graph.is_directed() else "the graph lacks 'directed 1'"
        drawing.add_edge(_name(a), mark, _name(b), advice)
    return drawing


def _count(counts: dict[str, int], element: str, depth: int) -> None:
    limits.check(depth, limits.NESTING, "levels of nesting")
    if element in counts:
        counts[element] += 1
        limits.check(counts["node"], limits.GRAPH_NODES, "nodes")
        limits.check(counts["edge"], limits.GRAPH_EDGES, "edges")


def read_graphml(text: str) -> Drawing:
    text = text.lstrip()
    edges = _graphml_edges(text)
    with damaged("GraphML"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about ports and the types of attributes
        graph = nx.parse_graphml(_IN_HAND.sub("", text))
    drawing = _nodes(graph)
    for a, mark, b, line in edges:
        if drawing.labels and not drawing.nodes.keys() >= {_name(a), _name(b)}:
            raise ValueError(f"line {line}: an end of the edge is missing from the nodes")
        drawing.add_edge(_name(a), mark, _name(b), f"line {line}")
    return drawing


def _graphml_edges(text: str) -> list[tuple[str, str, str, int]]:
    """Check the limits, and list the edges in the file's order, each with its own kind."""
    parser = expat.ParserCreate()
    counts, edges = {"node": 0, "edge": 0}, []
    defaults: list[str] = []
    graphs: list[int] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        tag, line = tag.rpartition(":")[2], parser.CurrentLineNumber
        if not defaults and tag != "graphml":
            raise ValueError(f"expected GraphML, got XML that starts with <{tag}>")
        if tag == "graph" and len(defaults) == 1:
            graphs.append(line)
            if len(graphs) > 1:
                raise ValueError(f"line {line} starts a second graph; expected one")
        defaults.append(attributes.get("edgedefault", defaults[-1] if defaults else "undirected"))
        _count(counts, tag, len(defaults))
        if tag == "edge":
            directed = attributes.get("directed", defaults[-1]) in ("true", "1", "directed")
            mark = "->" if directed else "--"
            edges.append((attributes.get("source", ""), mark, attributes.get("target", ""), line))
        if tag == "Arrows" and edges:
            a, mark, b, line = edges.pop()
            mark = _as_drawn(mark, attributes.get("source"), attributes.get("target"))
            edges.append((a, mark, b, line))

    def refuse_entity(*_: object) -> None:
        raise ValueError("the file declares XML entities, which GraphML has no use for")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: defaults.pop()
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(f"the GraphML is damaged: {error}") from None
    return edges


def _as_drawn(mark: str, source: object, target: object) -> str:
    """An edge's mark as yEd draws it: an arrowhead at the source overrides the stored direction."""
    return mark if source in (None, "none") else "<-" if target == "none" else "<->"


def _nodes(graph: Any) -> Drawing:
    drawing = Drawing()
    for node, attributes in graph.nodes(data=True):
        drawing.add_node(_name(node))
        if (label := attributes.get("name", attributes.get("label"))) is not None:
            drawing.add_label([_name(node)], str(label))
    return drawing


def _name(name: object) -> str:
    return clean(str(name))


def read_json(text: str) -> Drawing:
    """An object with `edges` as `[parent, child]` pairs, or networkx's node-link data."""
    limits.check(text.count("[") + text.count("{"), _MOST_ITEMS, "nodes and edges")
    depth = 0
    for piece in re.finditer(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', text):
        depth += (piece[0] in ("[", "{")) - (piece[0] in ("]", "}"))
        limits.check(depth, limits.NESTING, "levels of nesting")
    with damaged("JSON"):
        content = json.loads(text, parse_constant=lambda _: None)
    content = {"edges": content} if isinstance(content, list) else content
    nodes = content.get("nodes", [])
    edges = next((content[key] for key in ("edges", "links", "arcs") if key in content), None)
    if not (isinstance(nodes, list) and isinstance(edges, list)):
        raise ValueError("expected JSON with a list of 'edges', and perhaps a list of 'nodes'")
    drawing = Drawing()
    names = [n.get("id", n.get("name")) if isinstance(n, dict) else n for n in nodes]
    for name in names:
        drawing.add_node(_json_name(name))
    pairs = [_json_ends(edge, n) for n, edge in enumerate(edges, 1)]
    # D3 and older networkx give an end as its position among the nodes.
    numbers = {str(end) for ends in pairs for end in ends if type(end) is int}
    listed = any(isinstance(n, dict) for n in nodes) or not any(map(str.isdigit, drawing.nodes))
    position = dict(enumerate(names)) if listed and numbers - drawing.nodes.keys() else {}
    for n, ends in enumerate(pairs, 1):
        mark = "->" if content.get("directed", True) else "--"
        a, b = (position.get(end) if position and type(end) is int else end for end in ends)
        a, b = ("" if end is None else _json_name(end) for end in (a, b))
        drawing.add_edge(a, mark, b, f"edge {n}")
    return drawing


def _json_ends(edge: object, number: int) -> list[Any]:
    if isinstance(edge, dict):
        return [edge.get("source", edge.get("from")), edge.get("target", edge.get("to"))]
    if not isinstance(edge, list) or len(edge) != 2:
        raise ValueError(f"edge {number}: expected a pair [parent, child]")
    return edge


def _json_name(name: object) -> str:
    if not isinstance(name, str | int | float):
        raise ValueError(f"expected a node's name, got {json.dumps(name)[:60]}")
    return _name(name)
