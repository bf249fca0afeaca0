"""Small DAGs that the tests share, so that they share compiled code too."""

import jax
import numpy as np

import jaxcomplete as jc
from tests.support import random_dag

KEY = jax.random.key(0)
COLLIDER = jc.DAG([("a", "c"), ("b", "c")])
CHAIN = jc.DAG([("a", "b"), ("b", "c")])
#: The four-cycle with one immorality, and with two.
DIAMOND = jc.DAG([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
BUTTERFLY = jc.DAG([("a", "c"), ("a", "d"), ("b", "c"), ("b", "d")])
#: The share of the cube that completes over the diamond, by quadrature.
DIAMOND_SHARE = 0.735993
#: Two immoralities whose parents depend on each other, so that many proposals are rejected.
KITE = jc.DAG([(0, 1), (0, 2), (1, 3), (2, 3), (1, 4), (2, 4), (3, 5), (4, 5)])
#: Has fill, shared parents and cliques, with nodes and edges in no useful order.
TANGLE = random_dag(np.random.default_rng(3), 9, 0.5)


def band(p, width):
    return jc.DAG([(a, b) for b in range(p) for a in range(max(0, b - width), b)], range(p))


def complete(dag, gamma, space):
    return getattr(jc, f"complete_{space}")(dag, gamma)
