"""Undirected graphs."""

from jaxcomplete.graphs.pattern import Pattern


class Graph(Pattern):
    """An immutable undirected graph, from pairs of hashable names, ordered as a `DAG` is.

    >>> Graph([(2, 0), (0, 1)]).nodes
    (0, 1, 2)
    """

    directed = False
