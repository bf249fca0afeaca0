"""A matrix in, a matrix out, in float64: what the command, `complete` and `repair` share."""

from jaxcomplete.plain.dense_outcome import completed
from jaxcomplete.plain.extreme_matrices import all_extremes, centre_of, entry_ranges
from jaxcomplete.plain.functions import Edges, Extremes, RepairResult, complete, extremes, repair
from jaxcomplete.plain.outcome import (
    MOST_ON_HOST,
    GraphOutcome,
    NotCompletable,
    Outcome,
    extreme_eigenvalues,
    member,
    scenario_blocks,
)
from jaxcomplete.plain.problem import (
    BlankDiagonal,
    Problem,
    find_nodes,
    names_for_rows,
    note_ignored,
    note_isolated,
    pattern_of,
    problem_of,
)
from jaxcomplete.plain.python_input import as_sum_weights, entry_weights, fixed_entries, with_limits
from jaxcomplete.plain.repairs import Grid, Repair

__all__ = [
    "MOST_ON_HOST",
    "BlankDiagonal",
    "Edges",
    "Extremes",
    "GraphOutcome",
    "Grid",
    "NotCompletable",
    "Outcome",
    "Problem",
    "Repair",
    "RepairResult",
    "all_extremes",
    "as_sum_weights",
    "centre_of",
    "complete",
    "completed",
    "entry_ranges",
    "entry_weights",
    "extreme_eigenvalues",
    "extremes",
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
    "with_limits",
]
