"""Patterns without a DAG: greatest determinant, bounds, orientations and the paper's theorems."""

from jaxcomplete.patterns.entry_bounds import TooManyPairs, bounds
from jaxcomplete.patterns.maxdet import TooLargeForNewton, complete_maxdet
from jaxcomplete.patterns.maxdet_iteration import MAX_STEPS
from jaxcomplete.patterns.maxdet_result import (
    MaxDetCompletion,
    diagnose_maxdet,
    singular_over_pattern,
)
from jaxcomplete.patterns.orientation import Orientation, best_orientation
from jaxcomplete.patterns.pattern_inputs import as_graph, perfect_dag
from jaxcomplete.patterns.separators import Group, closed_ranges
from jaxcomplete.patterns.theorems import (
    complete_via_closure,
    counterexample,
    in_model,
    is_partial_pd,
)
from jaxcomplete.patterns.variance_range import variance_bounds

__all__ = [
    "MAX_STEPS",
    "Group",
    "MaxDetCompletion",
    "Orientation",
    "TooLargeForNewton",
    "TooManyPairs",
    "as_graph",
    "best_orientation",
    "bounds",
    "closed_ranges",
    "complete_maxdet",
    "complete_via_closure",
    "counterexample",
    "diagnose_maxdet",
    "in_model",
    "is_partial_pd",
    "perfect_dag",
    "singular_over_pattern",
    "variance_bounds",
]
