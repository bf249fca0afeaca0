"""What graph readers share: the nodes and edges of a file, and the words for an edge's ends."""

import re
from collections.abc import Collection, Iterable, Mapping
from itertools import product

from jaxcomplete.inputs import Refusal
from jaxcomplete.io import limits
from jaxcomplete.io.names import clean, loose

_UNDIRECTED = {"--", "---", "-", "—", "undirected", "none"}
_BIDIRECTED = {"<->", "<-->", "<>", "↔", "bidirected", "bidirectional", "mutual", "both"}
FORWARD = {"->", "-->", "--->", "→", "=>", "directed", "forward"}
BACKWARD = {"<-", "<--", "<---", "←", "back"}
#: Any way to write the kind of an edge, the circles of partial ancestral graphs included.
MARKS = {
    *(FORWARD | BACKWARD | _UNDIRECTED | _BIDIRECTED),
    *("o->", "<-o", "o-o", "o--", "--o", "@->", "<-@", "@-@", "@--", "--@"),
}


class UndirectedEdge(Refusal):
    """A file has an undirected edge, so it is no DAG, but it could be read as a `Graph`."""


class Drawing:
    """Nodes in order of appearance, edges, and the nodes' labels where they have any."""

    def __init__(self) -> None:
        self.nodes: dict[str, None] = {}
        self.edges: list[tuple[str, str]] = []
        self.labels: dict[str, str] = {}
        #: False where the nodes are only the row numbers of a bare table.
        self.named = True
        #: Whether the edges carry numbers, which a graph does not keep.
        self.valued = False
        #: The first edge without exactly one direction, as (place, end, mark, end).
        self._unoriented: tuple[str, str, str, str] | None = None

    def add_node(self, name: str) -> None:
        self.nodes[name] = None
        limits.check(len(self.nodes), limits.GRAPH_NODES, "nodes")

    def add_label(self, nodes: Iterable[str], label: str) -> None:
        if len(label) <= limits.NAME_CHARACTERS:  # A longer label is a table or a remark.
            self.labels.update(dict.fromkeys(nodes, clean(label)))

    def add_edge(self, a: str, mark: str, b: str, place: str = "") -> None:
        """Add `a mark b`, where the mark is one of `MARKS`."""
        if not (a and b):
            raise ValueError(f"{place or 'an edge'}: an end is missing in {a!r} {mark} {b!r}")
        if mark not in FORWARD and mark not in BACKWARD:
            self._unoriented = self._unoriented or (place, a, mark, b)
        self.add_node(a)
        self.add_node(b)
        self.edges.append((b, a) if mark in BACKWARD else (a, b))
        limits.check(len(self.edges), limits.GRAPH_EDGES, "edges")

    def check_directed(self, name: Mapping[str, str]) -> None:
        """Refuse by name an edge that does not have exactly one direction."""
        if self._unoriented:
            place, a, link, b = self._unoriented
            kind = "partly oriented"
            if link in _UNDIRECTED or link in _BIDIRECTED:
                kind, link = ("undirected", "--") if link in _UNDIRECTED else ("bidirected", "<->")
            at = f"{place}: " if place else ""
            raise (UndirectedEdge if kind == "undirected" else Refusal)(
                f"{at}the edge {name[a]!r} {link} {name[b]!r} is {kind}",
                "a DAG needs one direction for every edge",
            )

    def naming(self, wanted: Collection[str]) -> Mapping[str, str]:
        """The name of each node: its identifier, or its label.

        Labels are used where they match more of the wanted names, or where nothing is wanted and
        the identifiers are serial numbers.
        """
        identifiers = {node: node for node in self.nodes}
        labels = {node: self.labels.get(node) or node for node in self.nodes}
        if len(set(labels.values())) < len(labels):
            return identifiers
        by_label, by_identifier = (
            sum(n in wanted for n in names.values()) for names in (labels, identifiers)
        )
        if by_label != by_identifier:
            return labels if by_label > by_identifier else identifiers
        serial = all(re.fullmatch(r"n?\d+(::n\d+)*", node) for node in self.labels)
        return labels if serial else identifiers


#: Titles that are also common names of variables, so a row with one needs more to be a header.
LIKE_NODES = ("exposure", "treatment", "predictor", "independent", "iv", "regulator")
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
EITHER = ("name", "node", "variable", "var", "id")
#: Any parent's title with any child's. Pairs with `effect` come last, because beside a column
#: called outcome or response, `effect` holds an effect size and not a node.
_MIXED_PAIRS = (
    *sorted(product(TAILS, HEADS), key=lambda pair: "effect" in pair),
    *product(EITHER, ("to", "child")),
    *product(["parent"], EITHER),
)


def role(title: str) -> str:
    """`parent`, from `Parents`, `parent(s)`, `parent1`, `ParentNode` or `parent_id`."""
    ending = r"(?<=\w\w)(ren|s|\((s|ren)\)|(?<=parent) ?\d)?( ?(node|id|name|variable|var)s?)?$"
    return re.sub(ending, "", loose(title.lstrip("#").replace("-", " ")), count=1)


def find_ends(roles: list[str]) -> tuple[int, int] | None:
    """The columns of a usual pair of titles, or else of any two titles that are opposed."""
    column = {title: roles.index(title) for title in roles}
    if {"v", "w", "e"} <= set(column):  # the titles of dagitty's table of edges
        return column["v"], column["w"]
    for pairs in (_PAIRS, _MIXED_PAIRS):
        if found := [(column[a], column[b]) for a, b in pairs if a in column and b in column]:
            return min(pair for pair in found if pair[1] == found[0][1])
    return None
