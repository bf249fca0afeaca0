"""What every public function takes and reports: partial matrices, their checks, and statuses."""

from jaxcomplete.graphs import warn
from jaxcomplete.inputs.checks import (
    ONE_DAG,
    along,
    as_entries,
    as_floats,
    check_batches,
    check_dag,
    check_data,
    check_gamma,
    check_matrices,
    check_space,
    is_traced,
    needs_graph,
    places_of_nodes,
)
from jaxcomplete.inputs.display import html_table, short_repr, summary
from jaxcomplete.inputs.entries import (
    Entries,
    Gamma,
    Numbers,
    Space,
    all_finite,
    batch_of,
    broadcast_entries,
    known_mask,
    to_matrix,
    usable_or_identity,
)
from jaxcomplete.inputs.entry_limits import Limits, check_limits
from jaxcomplete.inputs.exporting import exportable
from jaxcomplete.inputs.messages import Explanation, Refusal, member_index
from jaxcomplete.inputs.scalars import as_count, as_dtype, as_eta, as_key
from jaxcomplete.inputs.scaling import near_unit, outer, per_edge, units_of
from jaxcomplete.inputs.slots import block_slots, entry_slots, slot_values
from jaxcomplete.inputs.status import Status
from jaxcomplete.inputs.structure import GRAPHS_CACHED, batch_jit, by_structure, graph_jit
from jaxcomplete.inputs.triangles import join_triangles, read_pattern
from jaxcomplete.inputs.undefined import NOT_FINITE, explains_nan, failures_of

__all__ = [
    "GRAPHS_CACHED",
    "NOT_FINITE",
    "ONE_DAG",
    "Entries",
    "Explanation",
    "Gamma",
    "Limits",
    "Numbers",
    "Refusal",
    "Space",
    "Status",
    "all_finite",
    "along",
    "as_count",
    "as_dtype",
    "as_entries",
    "as_eta",
    "as_floats",
    "as_key",
    "batch_jit",
    "batch_of",
    "block_slots",
    "broadcast_entries",
    "by_structure",
    "check_batches",
    "check_dag",
    "check_data",
    "check_gamma",
    "check_limits",
    "check_matrices",
    "check_space",
    "entry_slots",
    "explains_nan",
    "exportable",
    "failures_of",
    "graph_jit",
    "html_table",
    "is_traced",
    "join_triangles",
    "known_mask",
    "member_index",
    "near_unit",
    "needs_graph",
    "outer",
    "per_edge",
    "places_of_nodes",
    "read_pattern",
    "short_repr",
    "slot_values",
    "summary",
    "to_matrix",
    "units_of",
    "usable_or_identity",
    "warn",
]
