"""A matrix in, a matrix out, in float64: what the command, `complete` and `repair` share."""

from jaxcomplete.plain.dense_outcome import completed
from jaxcomplete.plain.functions import Edges, RepairResult, complete, repair
from jaxcomplete.plain.graph_outcome import MOST_ON_HOST, GraphOutcome
from jaxcomplete.plain.outcome import NotCompletable, Outcome, member
from jaxcomplete.plain.problem import (
    BlankDiagonal,
    Problem,
    entry_weights,
    find_nodes,
    fixed_entries,
    names_for_rows,
    note_ignored,
    note_isolated,
    pattern_of,
    problem_of,
)
from jaxcomplete.plain.repairs import Repair
from jaxcomplete.plain.scenarios import scenario_blocks

__all__ = [
    "MOST_ON_HOST",
    "BlankDiagonal",
    "Edges",
    "GraphOutcome",
    "NotCompletable",
    "Outcome",
    "Problem",
    "Repair",
    "RepairResult",
    "complete",
    "completed",
    "entry_weights",
    "find_nodes",
    "fixed_entries",
    "member",
    "names_for_rows",
    "note_ignored",
    "note_isolated",
    "pattern_of",
    "problem_of",
    "repair",
    "scenario_blocks",
]
