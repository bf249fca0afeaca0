"""Every public name, exported from one place."""

from jaxcomplete.completion.complete import complete_covariance, complete_precision
from jaxcomplete.completion.inputs import Entries
from jaxcomplete.completion.margins import covariance_margin, family_margins, precision_margin
from jaxcomplete.completion.result import Completion
from jaxcomplete.completion.status import Status
from jaxcomplete.completion.theory import (
    complete_via_closure,
    counterexample,
    in_model,
    is_partial_pd,
)
from jaxcomplete.completion.undirected.bounds import bounds
from jaxcomplete.completion.undirected.maxdet import complete_maxdet
from jaxcomplete.completion.undirected.orientation import best_orientation
from jaxcomplete.completion.undirected.result import MaxDetCompletion
from jaxcomplete.engine.sharding import sharded
from jaxcomplete.explore.maximize import maximize_margin
from jaxcomplete.explore.minimize import minimize
from jaxcomplete.explore.nearest import nearest
from jaxcomplete.explore.rays import boundary, edge_range
from jaxcomplete.explore.solution import Solution
from jaxcomplete.graphs.dag import DAG
from jaxcomplete.graphs.labels import LabelledMatrix
from jaxcomplete.graphs.undirected import Graph
from jaxcomplete.io.frames import to_frame
from jaxcomplete.io.graph import read_dag
from jaxcomplete.io.matrix import read_matrix
from jaxcomplete.montecarlo.coordinates import constrain, unconstrain
from jaxcomplete.montecarlo.runner import MonteCarloResult, monte_carlo
from jaxcomplete.montecarlo.sampling import sample, sample_weighted
from jaxcomplete.montecarlo.volume import Volume, volume

__all__ = [
    "DAG",
    "Completion",
    "Entries",
    "Graph",
    "LabelledMatrix",
    "MaxDetCompletion",
    "MonteCarloResult",
    "Solution",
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
    "sample",
    "sample_weighted",
    "sharded",
    "to_frame",
    "unconstrain",
    "volume",
]
