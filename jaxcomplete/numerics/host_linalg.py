"""NumPy's factorisations of matrices `(..., n, n)`, which fail with NaN as JAX's do.

SciPy's are not used: its own BLAS threads and NumPy's would spin against each other.
"""

from typing import Any

import numpy as np

_WIDEST_SOLVED_WHOLE = 32


def cholesky(a: Any) -> Any:
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return np.full_like(a, np.nan) if a.ndim == 2 else np.stack(list(map(cholesky, a)))


def eigh(a: Any) -> tuple[Any, Any]:
    """Of one matrix."""
    if np.isfinite(a).all():
        return np.linalg.eigh(a)
    return np.full(len(a), np.nan), np.full_like(a, np.nan)


def solve_lower(lower: Any, b: Any, transposed: bool = False) -> Any:
    """By halves, so that nearly all the work is in products."""
    half = lower.shape[-1] // 2
    if lower.shape[-1] <= _WIDEST_SOLVED_WHOLE:
        # Turned into an upper triangle, the matrix is solved with no exchange of rows.
        turn = np.s_[..., :, :] if transposed else np.s_[..., ::-1, :]
        upper = lower.mT if transposed else lower[..., ::-1, ::-1]
        singular = np.diagonal(upper, 0, -2, -1)[..., None] == 0
        return np.linalg.solve(np.where(singular, np.nan, upper), b[turn])[turn]
    top, corner, bottom = (
        lower[..., :half, :half],
        lower[..., half:, :half],
        lower[..., half:, half:],
    )
    if transposed:
        last = solve_lower(bottom, b[..., half:, :], True)
        first = solve_lower(top, b[..., :half, :] - corner.mT @ last, True)
    else:
        first = solve_lower(top, b[..., :half, :])
        last = solve_lower(bottom, b[..., half:, :] - corner @ first)
    return np.concatenate([first, last], -2)
