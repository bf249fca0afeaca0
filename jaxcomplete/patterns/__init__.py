"""Patterns without a DAG: greatest determinant, bounds, orientations and the paper's theorems."""

from jaxcomplete.patterns.bounds.predictor_corrector import toward_extreme
from jaxcomplete.patterns.maxdet.complete import TooLargeForNewton, complete_maxdet
from jaxcomplete.patterns.maxdet.dual_newton import suits_newton
from jaxcomplete.patterns.maxdet.iteration import MAX_STEPS
from jaxcomplete.patterns.maxdet.result import (
    MaxDetCompletion,
    diagnose_maxdet,
    singular_over_pattern,
)
from jaxcomplete.patterns.pattern_inputs import as_graph, perfect_dag
from jaxcomplete.patterns.theorems import (
    Orientation,
    best_orientation,
    complete_via_closure,
    counterexample,
    in_model,
    is_partial_pd,
)

__all__ = [
    "MAX_STEPS",
    "MaxDetCompletion",
    "Orientation",
    "TooLargeForNewton",
    "as_graph",
    "best_orientation",
    "complete_maxdet",
    "complete_via_closure",
    "counterexample",
    "diagnose_maxdet",
    "in_model",
    "is_partial_pd",
    "perfect_dag",
    "singular_over_pattern",
    "suits_newton",
    "toward_extreme",
]
