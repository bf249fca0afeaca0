"""A sparse Hessian from a few products, by Curtis, Powell and Reid's grouping of its columns.

Columns that share no row take one product between them. The densest columns, the hubs, take one
each; their rows are then known by symmetry, and keep no other columns apart.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcomplete.numerics import appended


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
