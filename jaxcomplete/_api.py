"""Every public name, for type checkers. At run time each loads alone: see `_HOMES`."""

from jaxcomplete.completion import (
    Completion,
    complete_covariance,
    complete_precision,
    from_coefficients,
)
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
from jaxcomplete.io import HasEntries, PathOrFile, read_dag, read_matrix, to_frame, to_series
from jaxcomplete.margins import covariance_margin, family_margins, precision_margin
from jaxcomplete.montecarlo import (
    FailureProbability,
    MonteCarloResult,
    failure_probability,
    monte_carlo,
)
from jaxcomplete.numerics import sharded
from jaxcomplete.patterns import (
    MaxDetCompletion,
    Orientation,
    best_orientation,
    complete_maxdet,
    complete_via_closure,
    counterexample,
    in_model,
    is_partial_pd,
)
from jaxcomplete.patterns.bounds import bounds, variance_bounds
from jaxcomplete.plain import Edges, NotCompletable, RepairResult, complete, repair
from jaxcomplete.sampling import (
    Given,
    Volume,
    constrain,
    sample,
    sample_completions,
    sample_weighted,
    unconstrain,
    volume,
)

__all__ = [
    "DAG",
    "Completion",
    "Edges",
    "Entries",
    "FailureProbability",
    "Frame",
    "Gamma",
    "Given",
    "Graph",
    "HasEntries",
    "LabelledMatrix",
    "MaxDetCompletion",
    "MonteCarloResult",
    "NotCompletable",
    "Orientation",
    "PathOrFile",
    "RepairResult",
    "Solution",
    "Space",
    "Status",
    "Volume",
    "best_orientation",
    "boundary",
    "bounds",
    "complete",
    "complete_covariance",
    "complete_maxdet",
    "complete_precision",
    "complete_via_closure",
    "constrain",
    "counterexample",
    "covariance_margin",
    "edge_range",
    "failure_probability",
    "family_margins",
    "from_coefficients",
    "in_model",
    "is_partial_pd",
    "maximize_margin",
    "minimize",
    "monte_carlo",
    "nearest",
    "precision_margin",
    "read_dag",
    "read_matrix",
    "repair",
    "retract",
    "sample",
    "sample_completions",
    "sample_weighted",
    "sharded",
    "to_frame",
    "to_series",
    "unconstrain",
    "variance_bounds",
    "violation",
    "volume",
]
