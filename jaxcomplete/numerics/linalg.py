"""The library's factorisations of matrices `(..., n, m)`, in calls that cannot block one another.

Nothing else in the package may call LAPACK through JAX: `compiler/library_calls.py` says why. On
the host they are NumPy's, made to fail with NaN as JAX's do. SciPy solves only one long vector, as
its own BLAS threads and NumPy's would spin against each other.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcomplete.compiler import LibraryCall, map_lanes
from jaxcomplete.numerics import loops
from jaxcomplete.runtime import AnyArray, internals, is_on_host, xp

Shape = tuple[int, ...]
_WIDEST_SOLVED_WHOLE = 32
#: One longer vector is solved by BLAS, as no product would repay the halving.
_LONG_VECTOR = 400
#: The primitives of `lax.linalg` that a CPU hands to LAPACK.
_FACTORISATIONS = "cholesky eig eigh hessenberg householder_product lu qr schur svd tridiagonal"
_LAPACK = (*_FACTORISATIONS.split(), "ormqr", "triangular_solve")
#: jaxlib runs a batch in place below 200,000 operations. So many n³ stay well below that.
_CUBES_IN_PLACE = 2048


def per_matrix(function: Callable[..., Any], *matrices: AnyArray) -> Any:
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


def _flattened(
    function: Callable[..., Any], shapes: Sequence[Shape], *flat: AnyArray
) -> list[AnyArray]:
    results = function(*(each.reshape(shape) for each, shape in zip(flat, shapes, strict=True)))
    return [result.ravel() for result in jax.tree.leaves(results)]


def calls_lapack(jaxpr: Any) -> bool:
    return any(each.primitive.name in _LAPACK for each in internals.all_equations(jaxpr))


def with_lapack_in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """A caller's `function(*arguments)`, whose calls of LAPACK are too small to need threads."""

    def rule(name: str, *types: Any, **parameters: Any) -> Any:
        return partial(_in_turn, partial(getattr(lax.linalg, f"{name}_p").bind, **parameters))

    rules = {name: partial(rule, name) for name in _LAPACK}
    return internals.substituted(rules, function, *arguments)


def _in_turn(function: Callable[..., Any], *arrays: AnyArray) -> Any:
    batch = arrays[0].shape[:-2]
    count, size = math.prod(batch), max(1, *arrays[0].shape[-2:], arrays[-1].shape[-1])
    together = math.gcd(count, 1 << max(_CUBES_IN_PLACE // size**3, 1).bit_length() - 1)
    cut = [each.reshape(count // together, together, *each.shape[len(batch) :]) for each in arrays]
    results = lax.map(lambda own: function(*own), cut)
    return jax.tree.map(lambda each: each.reshape(batch + each.shape[2:]), results)


def cholesky(a: AnyArray) -> AnyArray:
    """The lower factor of a symmetric matrix; NaN if it is not positive definite."""
    return _cholesky_on_host(a) if is_on_host() else per_matrix(_cholesky, a)


def solve_lower(lower: AnyArray, b: AnyArray, *, transposed: bool = False) -> AnyArray:
    """lower⁻¹ b, or lower⁻ᵀ b."""
    if is_on_host():
        return _solve_lower_on_host(lower, b, transposed)
    return per_matrix(_solve_transposed if transposed else _solve_lower, lower, b)


def solve_factored(lower: AnyArray, b: AnyArray) -> AnyArray:
    """(lower lowerᵀ)⁻¹ b, for one factor, and a vector or a matrix b."""
    sides = b.reshape(len(b), -1)
    if is_on_host():
        return solve_lower(lower, solve_lower(lower, sides), transposed=True).reshape(b.shape)
    return per_matrix(_solve_factored, lower, sides).reshape(b.shape)


def solve_definite(a: AnyArray, b: AnyArray) -> AnyArray:
    """a⁻¹ b, for matrices b; NaN if a is not positive definite."""
    if is_on_host():
        lower = cholesky(a)
        return solve_lower(lower, solve_lower(lower, b), transposed=True)
    return per_matrix(_solve_definite, a, b)


def conjugate_gradients(
    product: Callable[[AnyArray], AnyArray],
    side: AnyArray,
    tolerance: Any,
    most_steps: int,
    precondition: Callable[[AnyArray], AnyArray] = lambda residual: residual,
) -> AnyArray:
    """The x with `product(x) = side`, for a definite map of arrays of any shape."""
    size = infinity_norm(side)
    residual = side / xp.where(size > 0, size, 1)
    direction = precondition(residual)
    first = (residual * direction).sum()

    def step(state: Any) -> Any:
        solution, residual, direction, before, steps = state
        image = product(direction)
        curvature = (direction * image).sum()
        length = xp.where(curvature > 0, before / curvature, 0)
        residual = residual - length * image
        eased = precondition(residual)
        after = xp.where(curvature > 0, (residual * eased).sum(), 0)
        following = eased + after / before * direction
        return solution + length * direction, residual, following, after, steps + 1

    def is_running(state: Any) -> Any:
        return (state[3] > tolerance**2 * first) & (state[4] < most_steps)

    start = xp.zeros_like(side), residual, direction, first, 0
    return size * loops.while_loop(is_running, step, start)[0]


def solve_by_products(product: Callable[[AnyArray], AnyArray], side: AnyArray) -> AnyArray:
    """By conjugate gradients, for a definite map. It has derivatives, and is linear in `side`."""

    def solve(product: Callable[[AnyArray], AnyArray], side: AnyArray) -> AnyArray:
        tolerance = float(jnp.finfo(side.dtype).eps) ** 0.75
        return conjugate_gradients(product, side, tolerance, 10 * side.size)

    return lax.custom_linear_solve(product, side, solve, symmetric=True)


def eigh(a: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The eigenvalues, in any order, and the eigenvectors as columns."""
    return _eigh_on_host(a) if is_on_host() else per_matrix(_eigh, a)


def eigvalsh(a: AnyArray) -> AnyArray:
    """The eigenvalues alone, in any order."""
    return np.linalg.eigvalsh(a) if is_on_host() and np.isfinite(a).all() else eigh(a)[0]


def qr(a: AnyArray) -> tuple[AnyArray, AnyArray]:
    return xp.linalg.qr(a) if is_on_host() else per_matrix(jnp.linalg.qr, a)


_cholesky = partial(lax.linalg.cholesky, symmetrize_input=False)
_solve_lower = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
_solve_transposed = partial(_solve_lower, transpose_a=True)


def _solve_factored(lower: AnyArray, b: AnyArray) -> AnyArray:
    return _solve_transposed(lower, _solve_lower(lower, b))


def _solve_definite(a: AnyArray, b: AnyArray) -> AnyArray:
    return _solve_factored(_cholesky(a), b)


def _eigh(a: AnyArray) -> tuple[AnyArray, AnyArray]:
    return lax.linalg.eigh(a, sort_eigenvalues=False)[::-1]


def infinity_norm(values: AnyArray) -> AnyArray:
    """NaN if any value is. XLA's own `max` drops NaN from large arrays."""
    return xp.where(xp.isnan(values).any(), xp.nan, xp.abs(values).max(initial=0))


def _cholesky_on_host(a: Any) -> Any:
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return np.full_like(a, np.nan) if a.ndim == 2 else np.stack(list(map(_cholesky_on_host, a)))


def _eigh_on_host(a: Any) -> tuple[Any, Any]:
    """Of one matrix."""
    if np.isfinite(a).all():
        return np.linalg.eigh(a)
    return np.full(len(a), np.nan), np.full_like(a, np.nan)


def _solve_lower_on_host(lower: Any, b: Any, transposed: bool = False) -> Any:
    """By halves, so that nearly all the work is in products."""
    n, half = lower.shape[-1], lower.shape[-1] // 2
    if n > _LONG_VECTOR and lower.size == n * n and b.size == n:
        from scipy.linalg import get_blas_funcs  # which is slow to import

        upper, shape = lower.reshape(n, n).T, np.broadcast_shapes(lower.shape[:-2], b.shape[:-2])
        solve = get_blas_funcs("trsv", (upper, b))
        return solve(upper, b.ravel(), trans=not transposed).reshape(*shape, n, 1)
    if n <= _WIDEST_SOLVED_WHOLE:
        # Turned into an upper triangle, the matrix is solved with no exchange of rows.
        turn = np.s_[..., :, :] if transposed else np.s_[..., ::-1, :]
        upper = lower.mT if transposed else lower[..., ::-1, ::-1]
        singular = np.diagonal(upper, 0, -2, -1)[..., None] == 0
        return np.linalg.solve(np.where(singular, np.nan, upper), b[turn])[turn]
    top, bottom = lower[..., :half, :half], lower[..., half:, half:]
    corner = lower[..., half:, :half]
    if transposed:
        last = _solve_lower_on_host(bottom, b[..., half:, :], True)
        first = _solve_lower_on_host(top, b[..., :half, :] - corner.mT @ last, True)
    else:
        first = _solve_lower_on_host(top, b[..., :half, :])
        last = _solve_lower_on_host(bottom, b[..., half:, :] - corner @ first)
    return np.concatenate([first, last], -2)
