"""Refusals and explanations."""

from typing import Any, NamedTuple

import jax
import numpy as np


class Refusal(ValueError):
    """An error that keeps its cause apart from advice in terms of the Python interface.

    The command tells the kinds apart by their classes, and gives its own advice.
    """

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause}; {advice}" if advice else cause)
        self.cause, self.advice = cause, advice


class Explanation(NamedTuple):
    """The verdict on one matrix in words."""

    #: What was found. It names no function or argument.
    cause: str
    #: What a caller in Python can try next.
    advice: str = ""
    #: The positions of the nodes that the cause blames last, if it blames any.
    block: tuple[int, ...] = ()

    def __str__(self) -> str:
        return "\n".join(filter(None, self[:2]))


def member_index(status: Any, index: Any) -> tuple[int, ...]:
    """The index as a tuple, after a check that it picks one member of a concrete batch."""
    if isinstance(status, jax.core.Tracer):
        raise TypeError("explain() needs values: return the result from jit or vmap, then call it")
    shape, index = np.shape(status), tuple(np.atleast_1d(index).tolist())
    if len(index) != len(shape) or not all(isinstance(n, int) for n in index):
        raise ValueError(
            f"explain() describes one matrix of the batch of shape {shape}, so it needs an index "
            f"of {len(shape)} integer(s), got {index}"
        )
    if not all(-size <= n < size for n, size in zip(index, shape, strict=True)):
        raise IndexError(f"index {index} is outside the batch of shape {shape}")
    return index
