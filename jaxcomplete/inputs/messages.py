"""Refusals, explanations, and the warning for a NaN that has no status beside it to say why."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomplete.graphs import DAGBatch, warn
from jaxcomplete.inputs.checks import Arguments, Result, is_traced

NOT_FINITE = "a known entry is not finite, or its two triangles disagree"
BAD_GRAPH = "a member of the DAGBatch has a cycle, or too many parents"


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


def explains_nan(
    cause: str | Callable[[Any], str],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a public function warn if it returns NaN to a user, outside any trace.

    `cause` finishes "it is NaN where", or makes those words from the function's first argument.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            result = function(*args, **kwargs)
            # A caller inside the package has statuses, and words of its own.
            is_ours = sys._getframe(1).f_globals.get("__name__", "").startswith("jaxcomplete.")
            if not (is_ours or is_traced(result)) and any(map(_has_nan, jax.tree.leaves(result))):
                words = cause if isinstance(cause, str) else cause(args[0])
                if any(isinstance(each, DAGBatch) for each in (*args, *kwargs.values())):
                    words += f"; or where {BAD_GRAPH}"
                warn(f"{function.__name__}() is NaN where {words}")
            return result

        return checked

    return decorate


def _has_nan(array: Any) -> bool:
    if isinstance(array, jax.Array) and {each.platform for each in array.devices()} != {"cpu"}:
        return bool(jnp.isnan(array).any())
    # On a CPU, NumPy reads each shard in place, and compiles nothing.
    shards = [each.data for each in getattr(array, "addressable_shards", ())] or [array]
    return any(np.isnan(np.asarray(shard).max(initial=0)) for shard in shards)


def failures_of(result: Any) -> str:
    """The cause for a method of a completion: its first member that failed, in words."""
    failed = np.argwhere(~np.asarray(jax.device_get(result.feasible)))
    if not len(failed):
        return "its argument is not finite, or a number overflows"
    index, count = tuple(failed[0].tolist()), np.size(result.feasible)
    which = f": {len(failed):,} of {count:,} members, first at {list(index)}" if index else ""
    return f"the completion is not feasible{which}. {result.explain(index)}"
