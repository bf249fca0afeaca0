"""Every public name, exported from one place."""

from jaxcomplete.completion import (
    Completion,
    complete_covariance,
    complete_precision,
    covariance_margin,
    family_margins,
    precision_margin,
)
from jaxcomplete.engine import sharded
from jaxcomplete.explore import (
    Solution,
    boundary,
    edge_range,
    maximize_margin,
    minimize,
    nearest,
    retract,
    violation,
)
from jaxcomplete.graphs import DAG, Frame, Graph, LabelledMatrix
from jaxcomplete.inputs import Entries, Gamma, Space, Status
from jaxcomplete.io import HasEntries, PathOrFile, read_dag, read_matrix, to_frame
from jaxcomplete.montecarlo import MonteCarloResult, monte_carlo
from jaxcomplete.patterns import (
    MaxDetCompletion,
    Orientation,
    best_orientation,
    bounds,
    complete_maxdet,
    complete_via_closure,
    counterexample,
    in_model,
    is_partial_pd,
    variance_bounds,
)
from jaxcomplete.sampling import Volume, constrain, sample, sample_weighted, unconstrain, volume

__all__ = [
    "DAG",
    "Completion",
    "Entries",
    "Frame",
    "Gamma",
    "Graph",
    "HasEntries",
    "LabelledMatrix",
    "MaxDetCompletion",
    "MonteCarloResult",
    "Orientation",
    "PathOrFile",
    "Solution",
    "Space",
    "Status",
    "Volume",
    "best_orientation",
    "boundary",
    "bounds",
    "complete_covariance",
    "complete_maxdet",
    "complete_precision",
    "complete_via_closure",
    "constrain",
    "counterexample",
    "covariance_margin",
    "edge_range",
    "family_margins",
    "in_model",
    "is_partial_pd",
    "maximize_margin",
    "minimize",
    "monte_carlo",
    "nearest",
    "precision_margin",
    "read_dag",
    "read_matrix",
    "retract",
    "sample",
    "sample_weighted",
    "sharded",
    "to_frame",
    "unconstrain",
    "variance_bounds",
    "violation",
    "volume",
]
