"""Every public name, exported from one place."""

from jaxcomplete.completion.inputs import Entries
from jaxcomplete.completion.status import Status
from jaxcomplete.graphs.dag import DAG
from jaxcomplete.graphs.labels import LabelledMatrix
from jaxcomplete.graphs.undirected import Graph

__all__ = [
    "DAG",
    "Entries",
    "Graph",
    "LabelledMatrix",
    "Status",
]
