"""The parameters of a sweep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_params(params: object) -> Any:
    """NumPy arrays in JAX's dtypes, with one first axis. A list of numbers or rows is one leaf."""

    def is_list_of_numbers(item: Any) -> bool:
        if not isinstance(item, list | tuple | range):
            return False
        if isinstance(item, list) and item and all(map(is_list_of_numbers, item)):
            return len(set(map(len, item))) == 1
        return all(map(np.isscalar, item))

    found, tree = jax.tree.flatten_with_path(params, is_list_of_numbers)
    arrays = {f"params{jax.tree_util.keystr(path)}": np.asarray(leaf) for path, leaf in found}
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be real numbers, got the dtype {array.dtype}")
    lengths = {array.shape[:1] for array in arrays.values()}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = ", ".join(f"{array.shape} for {name}" for name, array in arrays.items())
        raise ValueError(
            "the leaves of params must share a first axis, of length at least 1, "
            f"got {shapes or 'no leaf'}"
        )
    return jax.tree.unflatten(tree, [np.asarray(jnp.asarray(array)) for array in arrays.values()])
