"""Joining the two triangles of a matrix."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from jaxcomplete.graphs import counted
from jaxcomplete.inputs import join_triangles, warn

_BLOCK_ENTRIES = 2**20


def mirror(values: np.ndarray) -> np.ndarray:
    """Give both triangles of `(..., p, p)` each pair's value, in place.

    Pairs that disagree are left as they are, and marked in the Boolean array that is returned.
    """
    p = values.shape[-1]
    batch = values.reshape(-1, p, p)
    conflicts = np.zeros(batch.shape, bool)
    spread = np.sqrt(np.abs(np.diagonal(batch, axis1=1, axis2=2)))
    for members, rows, columns in _tiles(len(batch), p):
        above, below = batch[members, rows, columns], batch[members, columns, rows].mT
        with np.errstate(all="ignore"):
            unit = spread[members, rows, None] * spread[members, None, columns]
        joined, differ = join_triangles(above, below, unit)
        if rows == columns:  # both orders of a pair are in this tile, and may round differently
            joined = np.where(np.tri(joined.shape[-1], dtype=bool), joined, joined.mT)
        above[...], below[...] = np.where(differ, above, joined), np.where(differ, below, joined)
        conflicts[members, rows, columns], conflicts[members, columns, rows] = differ, differ.mT
    return conflicts.reshape(values.shape)


def _tiles(count: int, p: int) -> Iterator[tuple[slice, slice, slice]]:
    """Pieces of the upper triangles, small enough that a large matrix needs no large copies."""
    side = min(p, 256)
    step, bands = _BLOCK_ENTRIES // side**2, [slice(n, n + side) for n in range(0, p, side)]
    for member in range(0, count, step):
        for rows, columns in combinations_with_replacement(bands, 2):
            yield slice(member, member + step), rows, columns


def symmetric_or_refused(
    names: Sequence[Hashable] | None,
    values: np.ndarray,
    place: Callable[[int, int], str] = "[{}, {}]".format,
    average: bool = False,
    advice: str = "average the matrix with its transpose",
) -> None:
    """Mirror in place, and refuse one matrix whose triangles disagree, or `average` them.

    A batch is not refused, because an asymmetric member later gets a failing status of its own.
    """
    conflicts = mirror(values)
    if not conflicts.any() or (values.ndim > 2 and not average):
        return
    names, ours, theirs = names or range(values.shape[-1]), values[conflicts], values.mT[conflicts]
    if average:
        gaps, values[conflicts] = np.abs(ours - theirs), ours / 2 + theirs / 2
        *_, i, j = np.argwhere(conflicts)[gaps.argmax()]
        largest = f"the largest gap was {gaps.max():.6g}, at ({names[i]!r}, {names[j]!r})"
        return warn(f"averaged {counted(len(gaps) // 2, 'pair')} that disagreed; {largest}")
    i, j = divmod(int(conflicts.argmax()), len(conflicts))
    more, zero = len(ours) // 2 - 1, values[i, j] == 0 or values[j, i] == 0
    raise ValueError(
        f"the triangles disagree: ({names[i]!r}, {names[j]!r}) is {values[i, j]:.12g} at "
        f"{place(i, j)} but {values[j, i]:.12g} at {place(j, i)}"
        + (f", and so on for {more} more" if more else "")
        + ("; zero is a value, so leave the unused triangle blank, or " if zero else "; ")
        + advice
    )
