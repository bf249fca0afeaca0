"""Graphs with named nodes, and matrices that carry those names."""

from jaxcomplete.graphs.algorithms import (
    acyclic_orders,
    is_clique,
    is_networkx,
    nx,
    without_simplicial,
)
from jaxcomplete.graphs.dag_and_graph import DAG, Graph, Pattern, node_positions, pair_positions
from jaxcomplete.graphs.dag_batch import DAGBatch
from jaxcomplete.graphs.labels import (
    Frame,
    LabelledMatrix,
    align,
    align_last_axis,
    closest_match,
    counted,
    holds_names,
    list_names,
    positions,
    split_labels,
    warn,
)
