"""Plain shrinking of the free edges toward zero: the repair that any other must beat."""

import math
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomplete.compiler import Rule, with_rule
from jaxcomplete.engine import GRAPHS_CACHED, finite_or, loops, plan_of
from jaxcomplete.explore.barrier import barrier_of
from jaxcomplete.explore.douglas_rachford import Target
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space, usable_or_identity

#: Enough to find the share that is cut to within about a millionth of itself.
_BISECTIONS = 26


def least_cut(
    is_inside: Callable[[Array], Array], given: Array, free: Array, wanted: Array
) -> tuple[Array, Array]:
    """The least share to cut from the free edges, and whether that brings them inside.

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
    return jnp.exp(high), found & wanted


def on_the_boundary(dag: DAG, space: Space, target: Target, cut: Array, found: Array) -> Array:
    """The shrunk edges, with the derivatives of a cut that keeps them on the boundary."""
    numbers = jnp.concatenate([target.diagonal, target.given, target.floor[None]])
    cut = with_rule(_rule(dag, space), jnp.where(found, cut, 0), numbers, target.free, found)
    return jnp.where(target.free, target.given * (1 - cut), target.given)


@lru_cache(GRAPHS_CACHED)
def _rule(dag: DAG, space: Space) -> Rule:
    def slope(change: Array, cut: Array, numbers: Array, free: Array, found: Array) -> Array:
        def barrier(numbers: Array, cut: Array) -> Array:
            diagonal, given, floor = jnp.split(numbers, [len(dag.nodes), len(numbers) - 1])
            edges = jnp.where(free, given * (1 - cut), given)
            diagonal, edges = usable_or_identity(Entries(diagonal, edges), found)
            return barrier_of(plan_of(dag), space).value(diagonal, edges, floor * diagonal)

        # So near the boundary, the barrier's gradient is the boundary's normal.
        normal, by_cut = jax.grad(barrier, (0, 1))(numbers, cut)
        return (finite_or(-normal / jnp.where(found, by_cut, 1), 0) * change).sum() * found.astype(
            cut.dtype
        )

    return jnp.vectorize(slope, signature="(n),(),(n),(e),()->()")
