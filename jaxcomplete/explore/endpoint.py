"""Where a search ends, whatever its method, and how near the optimum that must be."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Endpoint(NamedTuple):
    variables: Array
    inside: Array
    #: Inside the region: the cost is least, to the tolerance. Outside it: no way in was found.
    converged: Array
    steps: Array
    #: `(p,)`: outside the region, how much each diagonal entry is to blame.
    multipliers: Array


def search_tolerance(dtype: np.dtype) -> float:
    """The share of its cost by which a converged search may miss the optimum."""
    return max(1e-8, 200 * float(jnp.finfo(dtype).eps))
