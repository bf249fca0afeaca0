"""The warning that comes with a NaN, where no status stands beside it to say why."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomplete.graphs import DAGBatch, warn
from jaxcomplete.inputs.checks import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
NOT_FINITE = "a known entry is not finite, or its two triangles disagree"
BAD_GRAPH = "a member of the DAGBatch has a cycle, or too many parents"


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
