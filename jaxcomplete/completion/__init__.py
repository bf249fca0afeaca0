"""Completion over a DAG: both spaces, the margins, and the result."""

from jaxcomplete.completion.margins import (
    covariance_margin,
    family_margins,
    margin_in_space,
    precision_margin,
)
from jaxcomplete.completion.over_dag import (
    complete_covariance,
    complete_in_space,
    complete_precision,
)
from jaxcomplete.completion.result import Completion, diagnose_completion

__all__ = [
    "Completion",
    "complete_covariance",
    "complete_in_space",
    "complete_precision",
    "covariance_margin",
    "diagnose_completion",
    "family_margins",
    "margin_in_space",
    "precision_margin",
]
