"""One pass over a partial matrix that gives the search for its margin all it needs to start."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcomplete.engine.arrays import finite_or
from jaxcomplete.engine.program import ZERO, Builder, Function, Program, Slot

_FAN_IN = 6


def fold(name: str, combine: Callable[..., Array], prepare: Callable[..., Array]) -> Function:
    return Function(name, lambda *values: reduce(combine, map(prepare, values)))


def folded(builder: Builder, function: Function, slots: Sequence[Slot]) -> Slot:
    """A tree of folds over the slots. Repeats fill each fold up, so they must change nothing."""
    level = list(slots) or [ZERO]
    while True:
        groups = (level[n : n + _FAN_IN] for n in range(0, len(level), _FAN_IN))
        level = [builder.apply(function, *(group * _FAN_IN)[:_FAN_IN]) for group in groups]
        if len(level) == 1:
            return level[0]


_LEAST = fold("least", jnp.minimum, jnp.positive)
_MAGNITUDE = fold("magnitude", jnp.maximum, jnp.abs)
_FINITE_MAGNITUDE = fold("finite magnitude", jnp.maximum, lambda x: finite_or(jnp.abs(x), 0))


class Survey(NamedTuple):
    """Extreme values over one matrix. All but the last are NaN if any of their terms is."""

    least_pivot: Array
    least_diagonal: Array
    largest_diagonal: Array
    largest_edge: Array
    largest_fill: Array


def survey_program(recursion: Program) -> Program:
    """The covariance recursion, with the fill and the fields of a `Survey` as its outputs."""
    builder = Builder(*recursion.input_sizes)
    pivots, _, fill = builder.inline(recursion)
    diagonal, edges = builder.inputs
    folds = [(_LEAST, pivots), (_LEAST, diagonal), (_MAGNITUDE, diagonal), (_MAGNITUDE, edges)]
    return builder.program(fill, [folded(builder, *x) for x in [*folds, (_FINITE_MAGNITUDE, fill)]])
