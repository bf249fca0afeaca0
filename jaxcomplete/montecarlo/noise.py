"""One partial matrix under normal noise on its edges."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxcomplete.engine import factorize, holds, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space
from jaxcomplete.sampling import Words, uniform


class Noise(NamedTuple):
    """At unit variances, or nearly. A point z is the noise in standard deviations."""

    entries: Entries
    scale: Array


def pivots_at(dag: DAG, space: Space, noise: Noise, points: Array) -> Array:
    """`(lanes, p)`, from points `(lanes, E)`."""
    edges = noise.entries.edges[None] + noise.scale[None] * points
    return factorize(plan_of(dag), space, noise.entries.diagonal, edges)[0]


def fails_at(dag: DAG, space: Space, noise: Noise, points: Array) -> Array:
    return ~holds(pivots_at(dag, space, noise, points)).all(-1)


def normals(keys: Words, size: int, dtype: np.dtype) -> Array:
    return math.sqrt(2) * lax.erf_inv(uniform(keys, size, dtype))
