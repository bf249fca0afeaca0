"""Plain shrinking of the free edges toward zero: the repair that any other must beat."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomplete.engine import loops

#: Enough to find the share that is cut to within about a millionth of itself.
_BISECTIONS = 26


def shrunk(is_inside: Callable[[Array], Array], given: Array, free: Array, wanted: Array) -> Any:
    """The edges, the share that was cut from them, and whether they are inside.

    Bisection is on the logarithm of the share, since a singular matrix needs only a tiny one.
    """

    def edges(log_cut: Array) -> Array:
        return jnp.where(free, given * (1 - jnp.exp(log_cut)), given)

    def bisect(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, found = state
        middle = (low + high) / 2
        inside = is_inside(edges(middle))
        return jnp.where(inside, low, middle), jnp.where(inside, middle, high), found | inside

    zero = jnp.zeros((), given.dtype)
    start = zero + math.log(jnp.finfo(given.dtype).eps), zero, jnp.zeros((), bool)
    _, high, found = loops.at_most(_BISECTIONS, lambda _: wanted, bisect, start)
    return edges(high), jnp.exp(high), found & wanted
