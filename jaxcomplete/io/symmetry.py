"""Joining the two triangles of a matrix."""

from collections.abc import Iterator

import numpy as np

_BLOCK_ENTRIES = 2**20


def mirror(values: np.ndarray) -> np.ndarray:
    """Fill each blank of `(..., p, p)` from the other triangle, in place.

    Pairs that agree up to rounding, by the rule that completion applies, meet at their midpoint.
    Those that disagree are left as they are, and marked in the Boolean array that is returned.
    """
    p = values.shape[-1]
    batch = values.reshape(-1, p, p)
    conflicts = np.zeros(batch.shape, bool)
    spread = np.sqrt(np.abs(np.diagonal(batch, axis1=1, axis2=2)))
    tolerance = np.finfo(values.dtype).eps ** 0.5
    for members, rows, columns in _tiles(len(batch), p):
        above, below = batch[members, rows, columns], batch[members, columns, rows].mT
        with np.errstate(all="ignore"):
            a = np.where(np.isnan(above), below, above)
            b = np.where(np.isnan(below), above, below)
            size = np.minimum(np.abs(a), np.abs(b))
            scale = np.fmax(spread[members, rows, None] * spread[members, None, columns], size)
            differ = np.abs(a - b) > tolerance * scale
            middle = np.where(a == b, a, a / 2 + b / 2)
        above[...], below[...] = np.where(differ, a, middle), np.where(differ, b, middle)
        conflicts[members, rows, columns], conflicts[members, columns, rows] = differ, differ.mT
    return conflicts.reshape(values.shape)


def _tiles(count: int, p: int) -> Iterator[tuple[slice, slice, slice]]:
    """Pieces of the upper triangles, small enough that a large matrix needs no large copies."""
    side = min(p, 256)
    step = _BLOCK_ENTRIES // side**2
    for member in range(0, count, step):
        for row in range(0, p, side):
            for column in range(row, p, side):
                yield (
                    slice(member, member + step),
                    slice(row, row + side),
                    slice(column, column + side),
                )
