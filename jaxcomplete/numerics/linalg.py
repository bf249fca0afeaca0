"""The library's factorisations of matrices `(..., n, m)`, in calls that cannot block one another.

Nothing else in the package may call LAPACK through JAX: `compiler/library_calls.py` says why.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import LibraryCall, map_lanes

Shape = tuple[int, ...]


def per_matrix(function: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of single matrices over batch shapes that broadcast, with its derivatives.

    The function is part of a cache key, so it must not be made anew for each call. All its results
    must have the input's dtype.
    """
    shapes = tuple(matrix.shape[-2:] for matrix in matrices)
    results, tree = jax.tree.flatten(_result_types(function, shapes, matrices[0].dtype))
    sizes = tuple(map(math.prod, shapes))
    call = LibraryCall(_flattened, (function, shapes), sizes, tuple(each.size for each in results))
    pairs = zip(matrices, sizes, strict=True)
    flat = map_lanes(call, *(matrix.reshape(*matrix.shape[:-2], size) for matrix, size in pairs))
    typed = zip(flat, results, strict=True)
    return jax.tree.unflatten(tree, [x.reshape((*x.shape[:-1], *like.shape)) for x, like in typed])


def _result_types(function: Callable[..., Any], shapes: Sequence[Shape], dtype: np.dtype) -> Any:
    return jax.eval_shape(function, *(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))


def _flattened(function: Callable[..., Any], shapes: Sequence[Shape], *flat: Array) -> list[Array]:
    results = function(*(each.reshape(shape) for each, shape in zip(flat, shapes, strict=True)))
    return [result.ravel() for result in jax.tree.leaves(results)]


def cholesky(a: Array) -> Array:
    """The lower factor of a symmetric matrix; NaN if it is not positive definite."""
    return per_matrix(_cholesky, a)


def solve_lower(lower: Array, b: Array, *, transposed: bool = False) -> Array:
    """lower⁻¹ b, or lower⁻ᵀ b."""
    return per_matrix(_solve_transposed if transposed else _solve_lower, lower, b)


def solve_factored(lower: Array, b: Array) -> Array:
    """(lower lowerᵀ)⁻¹ b, for one factor, and a vector or a matrix b."""
    return per_matrix(_solve_factored, lower, b.reshape(len(b), -1)).reshape(b.shape)


def solve_by_products(product: Callable[[Array], Array], side: Array) -> Array:
    """By conjugate gradients, for a definite map. It has derivatives, and is linear in `side`."""

    def solve(product: Callable[[Array], Array], side: Array) -> Array:
        tolerance, size = float(jnp.finfo(side.dtype).eps) ** 0.75, jnp.abs(side).max()
        unit = side / jnp.where(size > 0, size, 1)
        return size * jax.scipy.sparse.linalg.cg(product, unit, tol=tolerance)[0]

    return lax.custom_linear_solve(product, side, solve, symmetric=True)


def eigh(a: Array) -> tuple[Array, Array]:
    """The eigenvalues, in any order, and the eigenvectors as columns."""
    return per_matrix(_eigh, a)


def qr(a: Array) -> tuple[Array, Array]:
    return per_matrix(jnp.linalg.qr, a)


_cholesky = partial(lax.linalg.cholesky, symmetrize_input=False)
_solve_lower = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
_solve_transposed = partial(_solve_lower, transpose_a=True)


def _solve_factored(lower: Array, b: Array) -> Array:
    return _solve_transposed(lower, _solve_lower(lower, b))


def _eigh(a: Array) -> tuple[Array, Array]:
    return lax.linalg.eigh(a, sort_eigenvalues=False)[::-1]
