"""What every graph reader collects: nodes and edges as the file has them."""

import re
from collections.abc import Collection, Mapping

from jaxcomplete.io import limits

_UNDIRECTED = {"--", "---", "-", "—", "undirected", "none"}
_BIDIRECTED = {"<->", "<-->", "<>", "↔", "bidirected", "bidirectional", "mutual", "both"}
FORWARD = {"->", "-->", "→", "=>", "directed", "forward"}
BACKWARD = {"<-", "<--", "←", "back"}
#: Any way to write the kind of an edge, the circles of partial ancestral graphs included.
MARKS = {
    *(FORWARD | BACKWARD | _UNDIRECTED | _BIDIRECTED),
    *("o->", "<-o", "o-o", "o--", "--o", "@->", "<-@", "@-@", "@--", "--@"),
}


class Drawing:
    """Nodes in order of appearance, directed edges, and the nodes' labels where they have any."""

    def __init__(self) -> None:
        self.nodes: dict[str, None] = {}
        self.edges: list[tuple[str, str]] = []
        self.labels: dict[str, str] = {}

    def add_node(self, name: str) -> None:
        self.nodes[name] = None
        limits.check(len(self.nodes), limits.GRAPH_NODES, "nodes")

    def add_edge(self, a: str, mark: str, b: str, place: str = "") -> None:
        """Add `a mark b`, and refuse it by name unless it has exactly one direction."""
        if mark not in FORWARD and mark not in BACKWARD:
            a, b = self.labels.get(a, a), self.labels.get(b, b)
            kind, link = "partly oriented", mark
            if mark in _UNDIRECTED or mark in _BIDIRECTED:
                kind, link = ("undirected", "--") if mark in _UNDIRECTED else ("bidirected", "<->")
            raise ValueError(
                f"{place}{place and ': '}the edge {a!r} {link} {b!r} is {kind}; "
                "a DAG needs one direction for every edge"
            )
        self.add_node(a)
        self.add_node(b)
        self.edges.append((a, b) if mark in FORWARD else (b, a))
        limits.check(len(self.edges), limits.GRAPH_EDGES, "edges")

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
