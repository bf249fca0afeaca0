"""Graphs and references that the tests share, since each new graph takes seconds to compile."""

from itertools import combinations

import numpy as np
import pytest

import jaxcomplete as jc
from tests import reference
from tests.support import random_dag


def full(p):
    return jc.DAG(combinations(range(p), 2), range(p))


COLLIDER = jc.DAG([("a", "c"), ("b", "c")])
TRIANGLE = jc.DAG([("a", "b"), ("a", "c"), ("b", "c")])
DIAMOND = jc.DAG([("x", "a"), ("x", "b"), ("a", "y"), ("b", "y")])
#: Cliques of four, three and two nodes.
PERFECT = jc.DAG([*combinations(range(4), 2), (2, 4), (3, 4), (4, 5)])
CLIQUES = [[0, 1, 2, 3], [2, 3, 4], [4, 5]]
TANGLED = random_dag(np.random.default_rng(1), 7, 0.55)


def literal(dag, space, edges, diagonal=1.0):
    return reference.complete(dag, reference.dense(dag, diagonal, edges), space)


def semidefinite(diagonal, edges, free):
    """The edges of PERFECT as cvxpy variables, their blocks, and the constraints that hold them."""
    cvxpy = pytest.importorskip("cvxpy")
    matrix, (tails, heads) = cvxpy.Variable((6, 6), symmetric=True), PERFECT.edge_index.T
    held = [matrix[tails[n], heads[n]] == edges[n] for n in np.flatnonzero(~free)]
    blocks = [matrix[np.ix_(clique, clique)] for clique in CLIQUES]
    return matrix[tails, heads], blocks, [cvxpy.diag(matrix) == diagonal, *held]


def central_difference(function, at, along, step=1e-5):
    return (function(at + step * along) - function(at - step * along)) / (2 * step)
