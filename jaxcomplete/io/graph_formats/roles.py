"""The words that people put over the two ends of an edge."""

import re
from itertools import product

from jaxcomplete.io.names import loose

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
