"""Checks of the searches' arguments."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.graphs import DAG, align_last_axis
from jaxcomplete.inputs import Entries, Status, as_count, is_traced


def check_mask(dag: DAG, mask: Any, name: str) -> Array:
    try:
        mask = align_last_axis(mask, dag.edges, name)
        array = jnp.asarray(mask if is_traced(mask) or isinstance(mask, Array) else np.array(mask))
    except TypeError:
        raise TypeError(
            f"{name} must be a Boolean mask over the edges, such as "
            "[edge in chosen for edge in dag.edges]"
        ) from None
    _check_per_edge(dag, array, name)
    if array.dtype != bool and array.size:
        raise TypeError(f"{name} must be a Boolean mask over the edges, got dtype {array.dtype}")
    return array.astype(bool)


def check_weights(dag: DAG, weights: Any, dtype: np.dtype) -> Array:
    weights = align_last_axis(weights, dag.edges, "weights")
    array = _real(weights, "weights", dtype)
    _check_per_edge(dag, array, "weights")
    values = _concrete(weights)
    if values is not None and not (usable := np.isfinite(values) & (values >= 0)).all():
        place = tuple(np.argwhere(~usable)[0])
        parent, child = dag.edges[place[-1]]
        raise ValueError(
            f"weights must be finite and not negative, got {values[place]} for the edge "
            f"{parent!r} -> {child!r}"
        )
    return array


def check_floor(dag: DAG, floor: Any, dtype: np.dtype) -> Array:
    if floor is None:
        return jnp.asarray(default_floor(dag, dtype), dtype)
    array, values = _real(floor, "floor", dtype), _concrete(floor)
    if values is not None and not (usable := (values >= 0) & (values < 1)).all():
        raise ValueError(
            "floor is a margin on a unit diagonal, so it must be at least 0 and below 1, "
            f"got {values[~usable][0]}"
        )
    return array


def default_floor(dag: DAG, dtype: np.dtype) -> float:
    """Small enough to leave the answer alone, and large enough to outlast rounding."""
    widest = 1 + max(map(len, dag.parent_index))
    return max(1e-10, max(widest, 8) * float(jnp.finfo(dtype).eps))


def check_steps(max_steps: Any) -> Any:
    if max_steps is None:
        return None
    if is_traced(max_steps):
        return jnp.asarray(max_steps, jnp.int32)
    return np.int32(as_count(max_steps, "max_steps", 2**31 - 1))


def check_optimizer(optimizer: Any) -> None:
    if optimizer is None:
        return
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            "optimizer must be an optax transformation, such as optax.adam(0.01), "
            f"got {type(optimizer).__name__}"
        )


def input_status(entries: Entries, settings_valid: Array | bool = True) -> Array:
    """For one member: `OK`, or why no search can start."""
    diagonal, edges = entries
    finite = jnp.isfinite(diagonal).all() & jnp.isfinite(edges).all() & settings_valid
    status = jnp.where((diagonal == 0).any(), int(Status.SINGULAR), int(Status.OK))
    status = jnp.where((diagonal < 0).any(), int(Status.NOT_POSITIVE), status)
    return jnp.where(finite, status, int(Status.INVALID_INPUT)).astype(jnp.int32)


def _check_per_edge(dag: DAG, array: Array, name: str) -> None:
    if array.shape[-1:] != (len(dag.edges),):
        raise ValueError(
            f"{name} must have shape (..., {len(dag.edges)}), one value for each of dag.edges, "
            f"got shape {array.shape}"
        )


def _real(value: Any, name: str, dtype: np.dtype) -> Array:
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got the complex dtype {array.dtype}")
    return array.astype(dtype)


def _concrete(value: Any) -> np.ndarray | None:
    return None if is_traced(value) else np.asarray(value, float)
