"""What a well-read user would write for a full repair, and for the greatest determinant."""

import numba
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg


def dual_newton(matrix: np.ndarray, tolerance: float = 1e-7) -> np.ndarray:
    """The nearest correlation matrix by Qi and Sun's method, with full steps, in NumPy."""
    y = 1 - np.diag(matrix)
    while True:
        values, vectors = np.linalg.eigh(matrix + np.diag(y))
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        excess = (root**2).sum(1) - 1
        if (error := np.linalg.norm(excess)) <= tolerance:
            root /= np.linalg.norm(root, axis=1, keepdims=True)
            return root @ root.T
        y = y - cg(_hessian(values, vectors), excess, rtol=min(1e-2, error), maxiter=200)[0]


def _hessian(values: np.ndarray, vectors: np.ndarray) -> LinearOperator:
    """Its block of ones, on the positive eigenvalues, needs no product of matrices."""
    above, below = vectors[:, values > 0], vectors[:, values <= 0]
    shares = values[values > 0, None] / (values[values > 0, None] - values[values <= 0])
    of_ones = (above @ above.T) ** 2

    def product(h: np.ndarray) -> np.ndarray:
        return of_ones @ h + 2 * (above @ (shares * ((above.T * h) @ below)) * below).sum(1)

    return LinearOperator(of_ones.shape, product, dtype=float)


def regression_sweep(partial: np.ndarray) -> np.ndarray:
    """One node's regression at a time, compiled. NaN is unknown; zeros there must be definite."""
    return _sweeps(np.nan_to_num(partial), np.isnan(partial))


@numba.njit
def _sweeps(sigma: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    change = 1.0
    while change > 1e-10:
        change = 0.0
        for node in range(len(sigma)):
            near = np.flatnonzero(~unknown[node])
            near = near[near != node]
            rows = sigma[near]
            fitted = np.linalg.solve(rows[:, near], sigma[node][near]) @ rows
            for other in range(len(sigma)):
                if unknown[node, other]:
                    change = max(change, abs(fitted[other] - sigma[node, other]))
                    sigma[node, other] = sigma[other, node] = fitted[other]
    return sigma
