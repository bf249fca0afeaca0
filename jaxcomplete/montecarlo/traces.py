"""What a traced function shows of itself: a digest of its operations, and its largest array."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params


def digest(traced: Any) -> str:
    """Equal for the same operations and constants, in any process with the same libraries.

    A jaxpr's text will not do: it holds addresses, and omits the values of arrays.
    """
    hasher = hashlib.sha256()
    for token in _tokens(traced):
        hasher.update(token if isinstance(token, bytes) else f"{token}\n".encode())
    return hasher.hexdigest()


def largest_array(jaxpr: Any) -> int:
    """The most values in any array that the function computes."""
    sizes = [0]
    for equation in jaxpr.eqns:
        sizes += (math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars)
        sizes += map(largest_array, jaxprs_in_params(equation.params))
    return max(sizes)


def _tokens(item: Any) -> Iterator[str | bytes]:
    if hasattr(item, "eqns"):
        yield from _tokens(list(getattr(item, "consts", ())))
        yield from _equations(getattr(item, "jaxpr", item))
    elif isinstance(item, Mapping):
        yield from _tokens([(key, item[key]) for key in sorted(item, key=str) if key != "name"])
    elif isinstance(item, tuple | list):
        yield f"{len(item)} items"
        for each in item:
            yield from _tokens(each)
    elif isinstance(item, str | int | float | Enum | np.dtype):
        yield str(item)
    elif hasattr(item, "__array__") and getattr(item, "is_fully_addressable", True):
        is_key = jnp.issubdtype(item.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(item) if is_key else item).tobytes()
    else:
        yield type(item).__name__


def _equations(jaxpr: Any) -> Iterator[str | bytes]:
    numbers: dict[Any, int] = {}

    def variables(atoms: Any) -> Iterator[str | bytes]:
        for atom in atoms:
            yield atom.aval.str_short()
            if isinstance(atom, Literal):
                yield from _tokens(atom.val)
            else:
                yield str(numbers.setdefault(atom, len(numbers)))

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from _tokens(equation.params)
        yield from variables([*equation.invars, *equation.outvars])
    yield from variables(jaxpr.outvars)
