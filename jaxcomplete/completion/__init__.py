"""Completion over a DAG: both spaces, the result, and its Gaussian model."""

from jaxcomplete.completion.explanation import (
    SEMIDEFINITE_SLACK,
    Diagnosis,
    Fault,
    at_unit_diagonal,
    diagnose_block,
    diagnose_completion,
    find_indefinite_block,
    inflated,
    invalid_entry,
    probe,
    rounding_above,
    rounding_below,
    singular_advice,
    spreads_of,
)
from jaxcomplete.completion.fitting import as_batch, checked_freedom, fit, log_marginal_likelihood
from jaxcomplete.completion.gaussian import Conditional, GaussianResult, as_mean, observations
from jaxcomplete.completion.models import DenseGaussian, Gaussian, draw_around, with_rank
from jaxcomplete.completion.over_batch import (
    BatchCompletion,
    complete_covariance,
    complete_precision,
)
from jaxcomplete.completion.over_dag import Completion, complete_in_space, from_coefficients
