"""Plain shrinking of the free edges toward zero: the repair that any other must beat."""

import math
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import Rule, with_rule
from jaxcomplete.engine import GRAPHS_CACHED, finite_or, loops, plan_of
from jaxcomplete.explore.barrier import barrier_of
from jaxcomplete.explore.douglas_rachford import Target
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space, usable_or_identity

#: Enough to find the share that is cut to within about a millionth of itself.
_BISECTIONS = 26
_SMALL_CUT = 1e-4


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
    """The shrunk edges. For a small cut they stand for the optimum, so they get its derivatives."""
    numbers = jnp.concatenate([target.diagonal, target.given, target.floor[None]])
    weights = jnp.where(target.free, lax.stop_gradient(target.weights), jnp.inf)
    shrunk = lax.stop_gradient(
        jnp.where(target.free & found, target.given * (1 - cut), target.given)
    )
    return with_rule(_rule(dag, space), shrunk, numbers, weights, jnp.where(found, cut, jnp.nan))


@lru_cache(GRAPHS_CACHED)
def _rule(dag: DAG, space: Space) -> Rule:
    p = len(dag.nodes)

    def slope(change: Array, shrunk: Array, numbers: Array, weights: Array, cut: Array) -> Array:
        """The given edges' change, less the move that stays on the boundary."""
        found, free = ~jnp.isnan(cut), weights < jnp.inf

        def barrier(numbers: Array) -> Array:
            diagonal, edges = usable_or_identity(Entries(numbers[:p], numbers[p:-1]), found)
            return barrier_of(plan_of(dag), space).value(diagonal, edges, numbers[-1] * diagonal)

        # So near the boundary, the barrier's gradient is the boundary's normal.
        normal = finite_or(jax.grad(barrier)(numbers.at[p:-1].set(shrunk)), 0)
        normal /= jnp.maximum(jnp.abs(normal).max(), 1)
        least = weights.min(where=weights > 0, initial=1) * float(jnp.finfo(weights.dtype).eps)
        cheapest = normal[p:-1] / jnp.maximum(weights, least)
        way = jnp.where(cut <= _SMALL_CUT, cheapest, jnp.where(free, shrunk, 0))
        move = jnp.where(found, finite_or(way / (way * normal[p:-1]).sum(), 0), 0)
        change *= jnp.pad(jnp.where(found & free, 1 - cut, 1), (p, 1), constant_values=1)
        return change[p:-1] - move * (normal * change).sum()

    return jnp.vectorize(slope, signature="(n),(e),(n),(e),()->(e)")
