"""Where a search ends, whatever its method."""

from typing import NamedTuple

from jax import Array


class Endpoint(NamedTuple):
    variables: Array
    inside: Array
    #: Inside the region: the cost is least, to the tolerance. Outside it: no way in was found.
    converged: Array
    steps: Array
    #: `(p,)`: outside the region, how much each diagonal entry is to blame.
    multipliers: Array
