"""The statistic's own values at the first feasible draws."""

from typing import Any

import jax
import numpy as np

from jaxcomplete.montecarlo.identity import decode, encode

_MOST_BYTES = 4 * 2**30


class Kept:
    """For each leaf of the statistic, room for `(slices, keep, ...)` values in its own dtype.

    How many of them are set is told by a tally's count of feasible draws, so the two always agree.
    """

    def __init__(self, shapes: Any, slices: int, keep: int) -> None:
        leaves, self._tree = jax.tree.flatten(shapes)
        each = slices * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
        if keep * each > _MOST_BYTES:
            raise ValueError(
                f"keep={keep:,} needs {keep * each / 2**30:,.1f} GiB of memory, and the limit is "
                f"{_MOST_BYTES // 2**30} GiB; keep at most {_MOST_BYTES // each:,}, or return a "
                "smaller statistic"
            )
        self.keep = keep
        self._arrays = [np.empty((slices, keep, *leaf.shape), leaf.dtype) for leaf in leaves]

    def counts(self, feasible: Any) -> np.ndarray:
        return np.minimum(np.ravel(feasible), self.keep)

    def add(self, before: Any, after: Any, block: list[np.ndarray]) -> None:
        """Take a block's values, from the counts of feasible draws before and after it."""
        for n, (start, stop) in enumerate(
            zip(self.counts(before), self.counts(after), strict=True)
        ):
            for array, values in zip(self._arrays, block, strict=True):
                array[n, start:stop] = values[n, : stop - start]

    def values(self, feasible: Any) -> list[Any]:
        """For each slice, in the statistic's own form."""
        return [
            jax.tree.unflatten(self._tree, [array[n, :count] for array in self._arrays])
            for n, count in enumerate(self.counts(feasible))
        ]

    def encoded(self, feasible: Any) -> list[list[str]]:
        return [
            [encode(leaf, leaf.dtype) for leaf in jax.tree.leaves(each)]
            for each in self.values(feasible)
        ]

    def load(self, feasible: Any, stored: list[list[str]]) -> None:
        for n, (count, texts) in enumerate(zip(self.counts(feasible), stored, strict=True)):
            for array, text in zip(self._arrays, texts, strict=True):
                array[n, :count] = decode(text, array.dtype).reshape(count, *array.shape[2:])
