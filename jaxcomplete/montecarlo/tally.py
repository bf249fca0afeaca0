"""What is kept of the draws so far, and how two such summaries join."""

from typing import Any, NamedTuple

import numpy as np


class Tally(NamedTuple):
    """The counts are integers. On the host they have 64 bits, and so do the floats.

    In a sweep, every field but `draws` has a first axis, of the parameters.
    """

    draws: Any
    feasible: Any
    #: Draws with an entry that is not finite, or with triangles that disagree.
    invalid: Any
    #: `(p,)`: the draws that failed at each node.
    failures: Any
    #: The flattened statistic over the feasible draws: its mean, and the root of its summed
    #: squared deviations. The sum itself would underflow for a statistic such as a determinant.
    mean: Any
    spread: Any

    def merged(self, other: "Tally") -> "Tally":
        """By Chan's formula, which loses nothing to a large mean. For NumPy and for JAX."""
        feasible, dtype = self.feasible + other.feasible, self.mean.dtype
        share = other.feasible.astype(dtype) / feasible.clip(1).astype(dtype)
        share, before = share[..., None], self.feasible.astype(dtype)[..., None]
        step, xp = other.mean - self.mean, self.mean.__array_namespace__()
        between = step * xp.sqrt(share * before)
        return Tally(
            self.draws + other.draws,
            feasible,
            self.invalid + other.invalid,
            self.failures + other.failures,
            self.mean + step * share,
            xp.hypot(xp.hypot(self.spread, other.spread), between),
        )


def empty_tally(
    batch: tuple[int, ...], nodes: int, values: int, integer: Any = np.int64, real: Any = np.float64
) -> Tally:
    none, zeros = np.zeros(batch, integer)[()], np.zeros((*batch, values), real)
    return Tally(integer(0), none, none, np.zeros((*batch, nodes), integer), zeros, zeros)
