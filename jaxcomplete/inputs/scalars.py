"""Checks of single numbers: counts, keys, dtypes and the concentration η."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_DRAWS = 2**63 - 1


def as_count(value: Any, what: str = "n", most: int = _MOST_DRAWS) -> int:
    """A whole number from 1 to `most`, which may be written as a float such as 1e9."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{what} must be known before tracing; under jax.jit, make it static")
    number = _plain(value)
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise TypeError(f"{what} must be a whole number, got {value!r}")
    if not 1 <= number <= most or number != int(number):
        raise ValueError(f"{what} must be a whole number from 1 to {most:,}, got {number!r}")
    return int(number)


def as_key(key: Any) -> jax.Array:
    """One JAX key, typed or raw."""
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        found = type(key).__name__ if dtype is None else f"an array of {dtype}"
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {found}")
    if dtype == np.uint32:
        key = jax.random.wrap_key_data(key)
    if key.shape:
        raise ValueError(f"expected one key, got an array of keys with shape {key.shape}")
    return key


def as_dtype(dtype: Any) -> np.dtype:
    """float32 or float64; by default, the wider that JAX allows."""
    if dtype is None or dtype is float:
        return jnp.result_type(float)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}")
    if np.dtype(dtype) == np.float64 and not jax.enable_x64.value:
        raise ValueError(
            "dtype is float64 but JAX has 64-bit types off; call "
            "jax.config.update('jax_enable_x64', True) or set JAX_ENABLE_X64=1"
        )
    return np.dtype(dtype)


def as_eta(eta: Any, dtype: np.dtype) -> Any:
    """A positive scalar of the dtype. A traced one has only its shape checked."""
    if np.shape(eta):
        raise ValueError(f"eta must be one number, got shape {np.shape(eta)}")
    if isinstance(eta, jax.core.Tracer):
        return jnp.asarray(eta, dtype)
    number = _plain(eta)
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise TypeError(f"eta must be a real number, got {eta!r}")
    if not 0 < number < math.inf:
        raise ValueError(f"eta must be positive and finite, got {number!r}")
    if not float(np.finfo(dtype).tiny) <= number <= float(np.finfo(dtype).max):
        raise ValueError(f"eta must be within the range of {dtype}, got {number!r}")
    return dtype.type(number)


def _plain(value: Any) -> Any:
    is_scalar = isinstance(value, np.generic | np.ndarray | jax.Array) and not value.shape
    return value.item() if is_scalar else value
