"""The moves of a Gibbs sampler among completions. Chains lie along the last axis of every array.

A move adds t (u vᵀ + v uᵀ) to the matrix, where all entries between the supports of u and v are
blank. The determinant is then quadratic in t, so t ranges over an interval. Unit vectors move one
entry. Beside nearly singular entries that has no room, so each variable also carries along those
that it nearly determines. On a chordal pattern, these are the exact sampler's directions.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.inputs import Limits
from jaxcomplete.numerics import linalg

#: A variable carries another if its coefficient there is this many residual deviations.
TIGHT = 1.5
#: `(p, p, lanes)` each: the matrices, and their inverses.
Chains = tuple[Array, Array]


def draw_entries(
    chains: Chains, i: Array, columns: Array, limits: Limits, numbers: Array
) -> Chains:
    """Draw the entries of row i in these columns, of which −1 is padding."""
    matrix, inverse = chains
    rest, slopes, pivot = _without(inverse, inverse[i], inverse[i, i])

    def draw(state: tuple[Array, Array], column: tuple[Array, ...]) -> tuple[Any, Array]:
        (slopes, pivot), (j, numbers, before, lower, upper) = state, column
        ends = (jnp.where(j < 0, 0, end - before) for end in (lower, upper))
        move, pivot = _on_chord(pivot, slopes[j], rest[j, j], numbers, *ends)
        return (slopes + move[None] * rest[j], pivot), jnp.clip(before + move, lower, upper)

    given = columns, numbers, *(each[i][columns] for each in (matrix, *limits))
    (slopes, pivot), values = lax.scan(draw, (slopes, pivot), given)
    row = matrix[i].at[jnp.where(columns >= 0, columns, len(matrix))].set(values, mode="drop")
    return matrix.at[i].set(row).at[:, i].set(row), _with(rest, slopes, pivot)


def carried(precision: Array, order: np.ndarray, free: Array) -> Array:
    """Each column is a free variable and what it carries, given those that are not free."""
    eye, back = jnp.eye(len(order), dtype=precision.dtype), np.argsort(order)
    block = jnp.where(free[:, None] & free[None], precision, eye)[np.ix_(order, order)]
    # Each row is a regression on the earlier variables, over its residual deviation.
    rows = linalg.cholesky(block[::-1, ::-1])[::-1, ::-1].T
    kept = jnp.where((jnp.abs(rows) > TIGHT) | (eye > 0), rows, 0)
    return linalg.solve_lower(kept, eye)[np.ix_(back, back)]


def draw_along(
    chains: Chains, u: Array, others: Array, wanted: Array, limits: Limits, numbers: Array
) -> Chains:
    """Draw the moves of u with each wanted column of `others`."""
    (matrix, inverse), image = chains, _along(u, chains[1])
    rest, slopes, pivot = _without(inverse, image, _along(u, image))
    # The moves add up to u wᵀ + w uᵀ, so the limits are a box for w.
    box = _range_along(u, *(end[..., None] - matrix for end in limits))

    def draw(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (w, slopes, pivot), j = state, columns[number]
        v, image = others[:, j], _along(others[:, j], rest)
        ends = _range_along(v, box[0] - w, box[1] - w)
        move, pivot = _on_chord(pivot, _along(v, slopes), _along(v, image), numbers[j], *ends)
        return w + v[:, None] * move[None], slopes + move[None] * image, pivot

    columns, start = jnp.argsort(~wanted), (jnp.zeros_like(slopes), slopes, pivot)
    w, slopes, pivot = lax.fori_loop(0, wanted.sum(), draw, start)
    matrix += u[:, None, None] * w[None] + w[:, None] * u[None, :, None]
    return matrix, _with(rest, slopes, pivot)


_along = partial(jnp.tensordot, axes=1, precision=lax.Precision.HIGHEST)


def _without(inverse: Array, image: Array, weight: Array) -> tuple[Array, Array, Array]:
    """From M, M u and uᵀM u: the inverse of the rest, and the slopes and pivot of u."""
    slopes = -image / weight[None]
    return inverse + image[:, None] * slopes[None], slopes, 1 / weight


def _with(rest: Array, slopes: Array, pivot: Array) -> Array:
    """The whole inverse again."""
    return rest + slopes[:, None] * (slopes / pivot[None])[None]


def _range_along(direction: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The t for which t times the direction is within the limits, along their first axis."""
    steps = lax.expand_dims(direction, range(1, lower.ndim))
    low, high = (
        jnp.where(steps > 0, lower, upper) / steps,
        jnp.where(steps > 0, upper, lower) / steps,
    )
    return low.max(0, where=steps != 0, initial=-jnp.inf), high.min(
        0, where=steps != 0, initial=jnp.inf
    )


def _on_chord(
    pivot: Array, slope: Array, curvature: Array, numbers: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """A move within the limits, by slice sampling, and the pivot after it.

    `numbers` are the place along the chord, and the share of itself that the pivot must keep.
    """
    centre = -slope / curvature
    reach = jnp.sqrt(jnp.maximum(pivot * (1 - numbers[1]) / curvature + centre**2, 0))
    low, high = jnp.maximum(centre - reach, lower), jnp.minimum(centre + reach, upper)
    move = jnp.where(low < high, low + numbers[0] * (high - low), 0)
    return move, pivot - move * (2 * slope + move * curvature)
