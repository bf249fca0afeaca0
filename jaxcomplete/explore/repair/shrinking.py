"""Plain shrinking of the free edges toward zero: the repair that any other must beat."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.engine import plan_of
from jaxcomplete.explore.barrier.log_barrier import barrier_of
from jaxcomplete.explore.repair.douglas_rachford import Target
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Space, usable_or_identity
from jaxcomplete.numerics import Equation, as_root, loops, quotient

#: Enough to find the share that is cut to within about a millionth of itself.
_BISECTIONS = 26
_SMALL_CUT = 1e-4


def least_cut(
    is_inside: Callable[[Array], Array], given: Array, free: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """Whether the edges are inside; if not, the least share to cut, and whether that is enough.

    Bisection is on the logarithm of the share, since a singular matrix needs only a tiny one. Its
    first turn cuts nothing, so that the test is compiled only once.
    """

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, is_first, intact, found = state
        middle = (low + high) / 2
        inside = is_inside(jnp.where(free & ~is_first, given * (1 - jnp.exp(middle)), given))
        low, high = jnp.where(inside | is_first, low, middle), jnp.where(inside, middle, high)
        return low, high, no, intact | (is_first & inside), found | inside

    zero, no = jnp.zeros((), given.dtype), jnp.zeros((), bool)
    start: tuple[Array, ...] = zero + math.log(jnp.finfo(given.dtype).eps), zero, ~no, no, no
    end = loops.at_most(1 + _BISECTIONS, lambda state: wanted & ~state[3], bisect, start)
    return wanted & end[3], jnp.exp(end[1]), wanted & ~end[3] & end[4]


def on_the_boundary(dag: DAG, space: Space, target: Target, cut: Array, found: Array) -> Array:
    """The shrunk edges. For a small cut they stand for the optimum, so they get its derivatives."""
    shrunk = jnp.where(target.free & found, target.given * (1 - cut), target.given)
    numbers = jnp.concatenate([target.diagonal, shrunk, target.floor[None]])
    weights = jnp.where(target.free, lax.stop_gradient(target.weights), jnp.inf)
    # The root is a move of the shrunk edges, now zero, that keeps them on the boundary.
    equation = Equation(_barrier_after, (dag, space), _move_back)
    share = jnp.where(found, cut, jnp.nan)[None]
    return shrunk + as_root(equation, jnp.zeros_like(shrunk), numbers, weights, share)


def _barrier_after(
    dag: DAG, space: Space, move: Array, numbers: Array, weights: Array, cut: Array
) -> Array:
    """So near the boundary, the barrier's level set stands for the boundary itself."""
    p = len(dag.nodes)

    def barrier(numbers: Array, usable: Array) -> Array:
        diagonal, edges = usable_or_identity(Entries(numbers[:p], numbers[p:-1]), usable)
        shift = jnp.where(usable, numbers[-1], 0) * diagonal
        return barrier_of(plan_of(dag), space).value(diagonal, edges, shift)

    found = ~jnp.isnan(cut[0])
    usable = found & jnp.isfinite(jax.grad(barrier)(lax.stop_gradient(numbers), found)).all()
    return barrier(numbers + jnp.pad(move, (p, 1)), usable)


def _move_back(
    product: Callable[[Array], Array],
    side: Array,
    move: Array,
    numbers: Array,
    weights: Array,
    cut: Array,
) -> Array:
    """One equation leaves a choice: the cheapest move after a small cut, or else more shrinking."""
    normal, shrunk = jax.grad(product)(move), numbers[-1 - len(move) : -1]
    size = jnp.maximum(jnp.abs(normal).max(initial=0), 1)
    least = weights.min(where=weights > 0, initial=1) * float(jnp.finfo(weights.dtype).eps)
    cheapest = normal / size / jnp.maximum(weights, least)
    way = jnp.where(cut[0] <= _SMALL_CUT, cheapest, jnp.where(weights < jnp.inf, shrunk, 0))
    return quotient(way, (way * normal / size).sum(), 0) * (side / size)
