"""A matrix in, a matrix out, on the host and in float64: what the command and `complete` share."""

from jaxcomplete.plain.functions import Edges, complete, repair
from jaxcomplete.plain.outcome import NotCompletable, Outcome, at_unit_diagonal, member
from jaxcomplete.plain.problem import (
    BlankDiagonal,
    Problem,
    edge_weights,
    find_nodes,
    fixed_edges,
    names_for_rows,
    note_ignored,
    note_isolated,
    pattern_of,
    problem_of,
)
from jaxcomplete.plain.repairs import Repair
from jaxcomplete.plain.scenarios import scenario_blocks

__all__ = [
    "BlankDiagonal",
    "Edges",
    "NotCompletable",
    "Outcome",
    "Problem",
    "Repair",
    "at_unit_diagonal",
    "complete",
    "edge_weights",
    "find_nodes",
    "fixed_edges",
    "member",
    "names_for_rows",
    "note_ignored",
    "note_isolated",
    "pattern_of",
    "problem_of",
    "repair",
    "scenario_blocks",
]
