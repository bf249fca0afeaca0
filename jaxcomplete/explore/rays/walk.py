"""Walks a ray from inside the feasible region to where it first leaves.

The region is not convex, so a ray may leave and come back. It is walked from the inside, where the
pivots are smooth, and no step is longer than any pivot's own slope takes to bring it to zero. The
steps therefore shrink into every dip, and either find a crossing there or climb out again. Once a
point has failed, regula falsi with bisection as its safeguard closes the bracket.

Pivots lie along the first axis. Any further axes hold rays that are walked together.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.engine import holds

#: No step changes a correlation by more than this.
LONGEST_STEP = 1 / 16
MOST_STEPS = 10_000


class Bracket(NamedTuple):
    #: The furthest t known to be inside, with the pivots and their slopes there.
    inside: Array
    pivots: Array
    slopes: Array
    #: The nearest t known to fail.
    outside: Array
    trial: Array
    missed: Array
    steps: Array
    running: Array

    @classmethod
    def at_start(cls, pivots_like: Array) -> "Bracket":
        ones, zero = jnp.ones_like(pivots_like), jnp.zeros_like(pivots_like[0])
        no, steps = jnp.zeros_like(zero, bool), jnp.zeros_like(zero, jnp.int32)
        return cls(zero, ones, ones, zero + jnp.inf, zero, no, steps, ~no)

    def crossing(self) -> Array:
        """Which pivot is the first to reach zero, if it is falling."""
        node = jnp.argmax(-self.slopes / self.pivots, 0)
        return (lax.broadcasted_iota(node.dtype, self.pivots.shape, 0) == node[None]) & (
            self.slopes < 0
        )


def narrowed(
    bracket: Bracket,
    pivots: Array,
    slopes: Array,
    longest_step: Callable[[Array], Array],
    horizon: Array | float,
) -> Bracket:
    """The bracket after its trial, from the pivots there. Entries must be of size about 1."""
    passed = _folded(jnp.logical_and, holds(pivots))
    inside = jnp.where(passed, bracket.trial, bracket.inside)
    outside = jnp.where(passed, bracket.outside, bracket.trial)
    # A shorter step would be lost in the rounding of the entries.
    least = float(jnp.finfo(pivots.dtype).eps) * jnp.maximum(inside, 1 / 4)

    # At the very bottom of a dip the slope says nothing, so steps also grow only by doubling.
    longest = longest_step(inside)
    first = longest * jnp.sqrt(jnp.minimum(_folded(jnp.minimum, pivots), 1))
    allowed = jnp.where(bracket.steps == 0, first, 2 * (bracket.trial - bracket.inside))
    steepest = _folded(jnp.maximum, jnp.abs(slopes / pivots))
    onward = jnp.minimum(jnp.minimum(longest, allowed), 1 / steepest)
    onward = jnp.where(inside + onward < outside, onward, 0.75 * (outside - inside))

    chords = jnp.where(pivots <= 0, bracket.pivots / (bracket.pivots - pivots), 1)
    chord = _folded(jnp.minimum, chords)
    back = (outside - inside) * jnp.where(bracket.missed | ~(chord > 0.5), 0.5, chord)
    length = jnp.minimum(jnp.where(passed, onward, back), outside - inside - least)
    running = (outside - inside > 2 * least) & (inside < horizon) & (bracket.steps < MOST_STEPS)
    running &= length < jnp.inf
    return Bracket(
        inside=inside,
        pivots=jnp.where(passed[None], pivots, bracket.pivots),
        slopes=jnp.where(passed[None], slopes, bracket.slopes),
        outside=outside,
        # A ray that has ended tries its last good point again, which changes nothing.
        trial=jnp.where(running, inside + jnp.maximum(length, least), inside),
        missed=~passed,
        steps=bracket.steps + running.astype(jnp.int32),
        running=running,
    )


def _folded(operation: Any, rows: Array) -> Array:
    """Reduce over the first axis. With many rays, a CPU is much faster on a few rows in turn."""
    if rows.ndim > 1 and len(rows) <= 16:
        return reduce(operation, rows)
    return operation.reduce(rows, 0)
