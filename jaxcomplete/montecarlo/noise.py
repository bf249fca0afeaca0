"""One partial matrix under normal noise on its edges."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from jaxcomplete.engine import factorize, holds, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space
from jaxcomplete.sampling import Words, uniform

#: From the edges and their noise, both `(E,)`, the perturbed edges.
Perturb = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Perturbation:
    """A caller's function. Those with equal keys share compiled code."""

    function: Perturb = field(compare=False)
    key: Hashable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Noise:
    """A point z is the noise in standard deviations."""

    #: At unit variances, or nearly; and each edge's unit.
    entries: Entries
    units: Array
    #: In those units, unless there is a perturbation, which sees the caller's.
    scale: Array
    perturbation: Perturbation | None = field(default=None, metadata={"static": True})


def edges_at(noise: Noise, points: Array) -> Array:
    if noise.perturbation is None:
        return noise.entries.edges[None] + noise.scale[None] * points
    perturb = partial(noise.perturbation.function, noise.entries.edges * noise.units)
    return jax.vmap(perturb)(noise.scale[None] * points).astype(points.dtype) / noise.units[None]


def pivots_at(dag: DAG, space: Space, noise: Noise, points: Array) -> Array:
    """`(lanes, p)`, from points `(lanes, E)`."""
    edges = edges_at(noise, points)
    return factorize(plan_of(dag), space, noise.entries.diagonal, edges)[0]


def fails_at(dag: DAG, space: Space, noise: Noise, points: Array) -> Array:
    return ~holds(pivots_at(dag, space, noise, points)).all(-1)


def normals(keys: Words, size: int, dtype: np.dtype) -> Array:
    return math.sqrt(2) * lax.erf_inv(uniform(keys, size, dtype))
