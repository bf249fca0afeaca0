"""The Hessian of a search: equilibrated, damped until it is definite, and solved with.

Columns that share no row take one product between them. The densest columns, the hubs, take one
each; their rows are then known by symmetry, and keep no other columns apart.

Many edges are lone: the Hessian couples them only to the last variable, the auxiliary one. They are
kept out of the dense part, and eliminated first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.numerics import appended, finite_or, linalg, loops, map_members, matmul


class Colouring(NamedTuple):
    #: `(colours, n)`: the vectors to multiply by.
    seeds: np.ndarray
    #: `(n, n)`: where each entry stands in the products laid end to end; past them for a zero.
    places: np.ndarray
    #: Which variables are lone: the Hessian couples them only to the last variable.
    lone: np.ndarray

    @property
    def order(self) -> np.ndarray:
        return np.argsort(~self.lone, kind="stable")

    def parts(self, products: Array) -> list[Array]:
        """The block of the variables that are not lone, then each lone one's diagonal and border.

        The border is a variable's entry with the last variable.
        """
        values, lone = appended(products.ravel(), 0), np.flatnonzero(self.lone)
        tables = (
            self.places[~self.lone][:, ~self.lone],
            self.places[lone, lone],
            self.places[lone, -1],
        )
        return [values.at[table].get(mode="promise_in_bounds") for table in tables]


def colour(pattern: np.ndarray) -> Colouring:
    """From `(n, n)`, true where an entry may be nonzero."""
    n, by_density = len(pattern), np.argsort(-pattern.sum(0), kind="stable")
    counts = {count for count in (1, 2, 4, 6, 8, 12, 16, 24, 32, 48) if count < n} | {n}
    colours, hubs = min(
        ((_greedy(pattern, by_density, count), count) for count in sorted(counts)),
        key=lambda pair: pair[0].max(),
    )
    is_hub, rows = np.isin(np.arange(n), by_density[:hubs]), np.arange(n)[:, None]
    places = colours[None] * n + rows
    places = np.where(is_hub[:, None], places.T, places)
    seeds = colours[None] == np.arange(colours.max() + 1)[:, None]
    lone = np.append(pattern[:-1, :-1].sum(0) == 1, False)
    return Colouring(seeds, np.where(pattern, places, seeds.size).astype(np.int32), lone)


def _greedy(pattern: np.ndarray, order: np.ndarray, hubs: int) -> np.ndarray:
    colours = np.empty(len(order), int)
    colours[order[:hubs]] = range(hubs)
    columns = pattern[np.ix_(order[hubs:], order[hubs:])]
    taken, count = np.zeros_like(columns), 0
    for position, column in zip(order[hubs:], columns, strict=True):
        first_free = int(np.argmin(taken[: count + 1, column].any(1)))
        taken[first_free] |= column
        colours[position], count = hubs + first_free, max(count, first_free + 1)
    return colours


#: Beyond this, a dense Hessian costs more than it saves.
MOST_VARIABLES = 1500
_COLUMNS_AT_ONCE = 256
_DAMPING_RATIO = 4


class Hessian(NamedTuple):
    """A Hessian with each variable measured in its unit, so that entries are at most about 1."""

    #: The block of the variables that are not lone. The auxiliary variable is the last.
    dense: Array
    #: Each lone variable's entry with itself, and with the auxiliary one.
    own: Array
    border: Array
    #: For all variables, in their own order.
    units: Array
    #: The variables, with the lone ones first.
    order: np.ndarray

    @property
    def least_damping(self) -> float:
        return 4 * float(jnp.finfo(self.dense.dtype).eps)

    def curvature(self, vector: Array) -> Array:
        lone, rest = jnp.split(vector[self.order], [len(self.own)])
        of_lone = (lone * (self.own * lone + 2 * self.border * rest[-1])).sum()
        return of_lone + (rest * matmul(self.dense, rest)).sum()


class Factor(NamedTuple):
    """The Cholesky factor of the Hessian plus `damping` times the identity."""

    lower: Array
    damping: Array


def seeds_for(colouring: Colouring | None, size: int) -> np.ndarray:
    return np.eye(size, dtype=bool) if colouring is None else colouring.seeds


def hessian_of(rows: Array, colouring: Colouring | None) -> Hessian:
    """The Hessian, from its products with the seeds."""
    rows = finite_or(rows, 0)
    if colouring is None:
        return _equilibrated(rows, rows[0, :0], rows[0, :0], np.arange(len(rows)))
    dense, own, border = colouring.parts(rows)
    return _equilibrated(dense, own, border, colouring.order)


def products(product: Callable[[Array], Array], seeds: np.ndarray, like: Array) -> Array:
    # The zero gives the seeds the type of `like`, which matters inside shard_map.
    typed = seeds.astype(like.dtype) + jnp.zeros_like(like)[0]
    if len(seeds) <= _COLUMNS_AT_ONCE:
        return jax.vmap(product)(typed)
    return map_members(product, 8 * like.size, typed)


def _equilibrated(dense: Array, own: Array, border: Array, order: np.ndarray) -> Hessian:
    def share(entries: Array, partner: Array) -> Array:
        sizes = jnp.abs(entries)
        partners = jnp.maximum(jnp.abs(partner), sizes)
        return sizes * (sizes / jnp.where(partners > 0, partners, 1))

    # A variable's unit squared is the greatest `share` in its column. In a definite matrix that is
    # the diagonal entry, but at a saddle the diagonal alone may be far too small. The barrier keeps
    # the quotients from being fused into the maximum, where they would not be vectorised.
    of_dense = lax.optimization_barrier(share(dense, jnp.diagonal(dense)[:, None])).max(0)
    of_dense = of_dense.at[-1].max(share(border, own).max(initial=0))
    squares = jnp.append(jnp.maximum(jnp.abs(own), share(border, dense[-1, -1])), of_dense)
    units = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    lone, rest = jnp.split(1 / units, [len(own)])
    idle_lone, idle_rest = jnp.split((squares == 0).astype(units.dtype), [len(own)])
    return Hessian(
        dense=dense * rest[:, None] * rest[None] + jnp.diag(idle_rest),
        own=own * lone * lone + idle_lone,
        border=border * lone * rest[-1],
        units=units[np.argsort(order)],
        order=order,
    )


def damped_factor(hessian: Hessian, hint: Array, wanted: Array | bool = True) -> Factor:
    """The Cholesky factor with about the least damping that allows one."""
    dense, own, border = hessian[:3]
    identity = jnp.eye(len(dense), dtype=dense.dtype)

    def attempt(state: tuple[Factor, Array]) -> tuple[Factor, Array]:
        damping = state[1]
        eliminated = (border**2 / jnp.where(own + damping > 0, own + damping, jnp.nan)).sum()
        lower = linalg.cholesky(dense + identity * (damping - identity[-1:] * eliminated))
        following = jnp.maximum(damping * _DAMPING_RATIO, hint / _DAMPING_RATIO**2)
        return Factor(lower, damping), following

    def failed(state: tuple[Factor, Array]) -> Array:
        return jnp.isnan(state[0].lower[-1, -1]) & (state[0].damping < 1e30) & wanted

    least = jnp.full_like(hint, hessian.least_damping)
    start = Factor(jnp.full_like(dense, jnp.nan), least), least
    return loops.while_loop(failed, attempt, start)[0]


def solve_damped(hessian: Hessian, factor: Factor, sides: Array) -> Array:
    """For `sides` `(n, k)`, in the equilibrated variables."""
    if not len(hessian.own):
        return linalg.solve_factored(factor.lower, sides)
    lone, rest = jnp.split(sides[hessian.order], [len(hessian.own)])
    own, border = (hessian.own + factor.damping)[:, None], hessian.border[:, None]
    is_last = np.arange(len(rest))[:, None] == len(rest) - 1
    rest -= jnp.where(is_last, (border / own * lone).sum(0, keepdims=True), 0)
    rest = linalg.solve_factored(factor.lower, rest)
    return jnp.concatenate([(lone - border * rest[-1:]) / own, rest])[np.argsort(hessian.order)]


def solve_with_hessian(
    product: Callable[[Array], Array], side: Array, colouring: Colouring | None
) -> Array:
    """Solve with the Hessian at a minimum, given as its product with a vector; linear in `side`."""
    if side.size > MOST_VARIABLES + 1:
        return linalg.solve_by_products(product, side)
    seeds = seeds_for(colouring, side.size)
    hessian = hessian_of(products(lambda x: lax.stop_gradient(product(x)), seeds, side), colouring)
    factor, units = damped_factor(hessian, jnp.zeros((), side.dtype)), hessian.units

    def solve(_: Any, side: Array) -> Array:
        return solve_damped(hessian, factor, (side / units)[:, None])[:, 0] / units

    return lax.custom_linear_solve(product, side, solve, symmetric=True)
