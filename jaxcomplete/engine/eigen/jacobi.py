"""Eigenvalues of small symmetric blocks by Jacobi's method, across lanes.

Rotations keep the relative accuracy of small eigenvalues in any units (Demmel and Veselić, 1992).
A step rotates disjoint pairs of rows at once, and a sweep is a round-robin tournament of the rows.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import take_rows
from jaxcomplete.engine import loops

#: Convergence is quadratic, and takes about eight sweeps on the widest blocks.
_MOST_SWEEPS = 14


class _Step(NamedTuple):
    """Tables for each step of a sweep. Pairs are numbered as `np.triu_indices` lists them."""

    #: `(steps, w)`: each row's partner, the pair that they make, and which of the two it is: ±1,
    #: or 0 for a row that sits out.
    partners: Any
    pivots: Any
    sides: Any
    #: `(steps, 3, pairs)`: for (i, j), the pairs (i, j′), (i′, j) and (i′, j′) of the partners.
    sources: Any
    #: `(steps, pairs)`: false at the pairs that the step clears.
    kept: Any


class _State(NamedTuple):
    diagonal: Array
    upper: Array
    #: `(w, w, lanes)`, an eigenvector to a row; None if they are not wanted.
    vectors: Array | None


def diagonalise(
    diagonal: Array, upper: Array, floor: Array, with_vectors: bool
) -> tuple[Array, Array | None]:
    """From the diagonal `(w, lanes)` and the upper triangle, the eigenvalues and eigenvectors.

    Eigenvalues below `floor` `(lanes,)` need be accurate only beside it. Without the vectors, they
    are iterated only until a smooth function's sum over them is right, which is a sweep sooner.
    A row with an infinite diagonal and zeros beside it stays as it is.
    """
    width, lanes = diagonal.shape
    identity = jnp.broadcast_to(jnp.eye(width, dtype=upper.dtype)[..., None], (width, width, lanes))
    state = _State(diagonal, upper, identity if with_vectors else None)
    (rows, columns), steps = np.triu_indices(width, 1), _tournament(width)
    tolerance = float(jnp.finfo(upper.dtype).eps) ** (2 if with_vectors else 1)

    def is_open(state: _State) -> Array:
        sizes = jnp.abs(state.diagonal) + floor[None]
        return (state.upper / sizes[rows] * (state.upper / sizes[columns]) > tolerance).any()

    def sweep(state: _State) -> _State:
        return lax.scan(lambda state, step: (_rotate(state, step), None), state, steps)[0]

    if width == 2:
        state = _rotate(state, _Step(*(table[0] for table in steps)))
    elif width > 2:
        state = loops.at_most(_MOST_SWEEPS, is_open, sweep, state)
    return state.diagonal, state.vectors


def _rotate(state: _State, step: _Step) -> _State:
    """Row i becomes cos × (row i + tan × its partner)."""
    diagonal, upper, vectors = state
    sides = step.sides.astype(upper.dtype)[:, None]
    pivot = take_rows(upper, step.pivots)
    cotangent = (diagonal - take_rows(diagonal, step.partners)) / (2 * pivot)  # of twice the angle
    sign = jnp.where(cotangent == 0, sides, jnp.sign(cotangent))
    tan = sign / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2))
    tan = jnp.where((pivot == 0) | (sides == 0), 0, tan)
    cos = 1 / jnp.sqrt(1 + tan**2)

    i, j = np.triu_indices(len(diagonal), 1)
    right, left, both = (take_rows(upper, step.sources[n]) for n in range(3))
    tan_i, tan_j = take_rows(tan, i), take_rows(tan, j)
    mixed = upper + tan_j * right + tan_i * (left + tan_j * both)
    upper = jnp.where(step.kept[:, None], take_rows(cos, i) * take_rows(cos, j) * mixed, 0)
    if vectors is not None:
        vectors = cos[:, None] * (vectors + tan[:, None] * vectors[step.partners])
    return _State(diagonal + tan * pivot, upper, vectors)


@cache
def _tournament(width: int) -> _Step:
    """By the circle method: at step s, i meets 2s − i, and s meets the last row or sits out."""
    circle, own = width - 1 + width % 2, np.arange(width)
    turns = np.arange(circle)[:, None]
    partners = np.where(own == circle, turns, (2 * turns - own) % circle)
    if circle < width:
        partners = np.where(own == turns, circle, partners)
    i, j = np.triu_indices(width, 1)
    number = np.zeros((width, width), np.int32)
    number[i, j] = number[j, i] = range(len(i))
    other_i, other_j = partners[:, i], partners[:, j]
    sources = np.stack([number[i, other_j], number[other_i, j], number[other_i, other_j]], 1)
    sides = np.sign(partners - own).astype(np.int8)
    return _Step(partners.astype(np.int32), number[own, partners], sides, sources, other_i != j)
