"""Every public name, exported from one place."""

from jaxcomplete.completion.complete import complete_covariance, complete_precision
from jaxcomplete.completion.inputs import Entries
from jaxcomplete.completion.result import Completion
from jaxcomplete.completion.status import Status
from jaxcomplete.graphs.dag import DAG
from jaxcomplete.graphs.labels import LabelledMatrix
from jaxcomplete.graphs.undirected import Graph
from jaxcomplete.io.graph import read_dag
from jaxcomplete.io.matrix import read_matrix

__all__ = [
    "DAG",
    "Completion",
    "Entries",
    "Graph",
    "LabelledMatrix",
    "Status",
    "complete_covariance",
    "complete_precision",
    "read_dag",
    "read_matrix",
]
