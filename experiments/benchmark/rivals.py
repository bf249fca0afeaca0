"""What a well-read user would write instead, for the jobs built on the engine."""

# Each product is used within the turn of the loop that defines it.
# ruff: noqa: B023

import numba
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg


def dual_newton(matrix, tolerance=1e-7):
    """The nearest correlation matrix by Qi and Sun's method: Newton on the dual."""
    p = len(matrix)

    def at(y):
        values, vectors = np.linalg.eigh(matrix + np.diag(y))
        kept = np.maximum(values, 0)
        return values, vectors, kept @ kept / 2 - y.sum(), (vectors**2) @ kept - 1

    y = 1 - np.diag(matrix)
    values, vectors, dual, slope = at(y)
    while np.linalg.norm(slope) > tolerance:
        low, high = vectors[:, values <= 0], vectors[:, values > 0]
        share = values[values > 0][:, None] / (values[values > 0][:, None] - values[values <= 0])
        few, mixed = (high, share) if high.shape[1] < p / 2 else (low, 1 - share)
        square = (few @ few.T) ** 2

        def product(h):
            part = square @ h + 2 * ((high @ (mixed * ((high.T * h) @ low))) * low).sum(1)
            return (part if few is high else h - part) + 1e-10 * h

        step, residual = np.zeros(p), -slope
        direction, size = residual.copy(), residual @ residual
        goal = min(1e-2, size**0.5) ** 2 * size
        for _ in range(200):
            image = product(direction)
            length = size / (direction @ image)
            step, residual = step + length * direction, residual - length * image
            size, before = residual @ residual, size
            if size <= goal:
                break
            direction = residual + size / before * direction
        for length in 0.5 ** np.arange(20):
            trial = at(y + length * step)
            if trial[2] <= dual + 1e-4 * length * (slope @ step) + 1e-13 * abs(dual):
                break
        y, (values, vectors, dual, slope) = y + length * step, trial
    nearest = (vectors * np.maximum(values, 0)) @ vectors.T
    scale = np.diag(nearest) ** -0.5
    return nearest * scale * scale[:, None]


@numba.njit
def _sweep(sigma, known, tolerance):
    p, change = len(sigma), np.inf
    while change > tolerance:
        change = 0.0
        for j in range(p):
            near = np.flatnonzero(known[j])
            column = np.zeros(p)
            if len(near):
                beta = np.linalg.solve(sigma[near][:, near], sigma[j][near])
                for n in range(len(near)):
                    column += beta[n] * sigma[near[n]]
            for i in range(p):
                if i != j and not known[j, i]:
                    change = max(change, abs(column[i] - sigma[j, i]))
                    sigma[i, j] = sigma[j, i] = column[i]
    return sigma


def regression_sweep(partial, tolerance=1e-10):
    """The greatest determinant as R's ggm finds it, one node's regression at a time, on one core.

    Unknowns are NaN. It starts from zeros there, so that matrix must be positive definite.
    """
    known = ~np.isnan(partial) & ~np.eye(len(partial), dtype=bool)
    return _sweep(np.nan_to_num(partial), known, tolerance)


def bounded_newton(matrix, lower, upper, tolerance=1e-8):
    """The nearest semidefinite matrix within limits, by Newton on a multiplier for each entry.

    The limits are finite matrices, equal on the diagonal and at fixed entries, with room inside.
    """
    p = len(matrix)

    def at(y):
        values, vectors = np.linalg.eigh(matrix + y)
        kept = np.maximum(values, 0)
        return (
            kept @ kept / 2 - (y * np.where(y > 0, lower, upper)).sum(),
            values,
            vectors,
            vectors * kept @ vectors.T,
        )

    y = np.zeros((p, p))
    dual, values, vectors, x = at(y)
    for _ in range(200):
        side = np.where(y != 0, np.sign(y), (x < lower) * 1.0 - (x > upper))
        active = (side != 0) | (lower == upper)
        slope = np.where(active, x - np.where(side > 0, lower, upper), 0)
        size = np.linalg.norm(slope)
        if size < tolerance:
            return x
        kept, gaps = np.maximum(values, 0), values[:, None] - values
        share = np.where(
            gaps != 0, (kept[:, None] - kept) / np.where(gaps != 0, gaps, 1), values > 0
        )

        def product(h):
            h = h.reshape(p, p)
            return (
                active * (vectors @ (share * (vectors.T @ h @ vectors)) @ vectors.T)
                + min(size, 1) * 1e-3 * h
            ).ravel()

        hessian = LinearOperator((p * p, p * p), product, dtype=float)
        step = cg(hessian, -slope.ravel(), rtol=min(0.1, size**0.5), maxiter=200)[0].reshape(p, p)
        for length in 0.5 ** np.arange(30):
            trial = y + length * (step + step.T) / 2
            trial[(trial * side < 0) & (lower != upper)] = 0
            found = at(trial)
            if found[0] <= dual + 1e-4 * (slope * (trial - y)).sum() + 1e-14 * abs(dual):
                break
        y, (dual, values, vectors, x) = trial, found
    raise RuntimeError("no convergence")


def dense_splitting(matrix, lower, upper, weights=1.0, linear=0.0, tolerance=1e-8, steps=3000):
    """Minimises Σ weights (X − matrix)² / 2 + ⟨linear, X⟩ within limits, by ADMM.

    A blank has weight 0. Gives the last iterate within the limits and the last semidefinite one,
    which agree if it converged.
    """
    penalty, definite, scaled_dual = 1.0, matrix, np.zeros_like(matrix)
    for step in range(steps):
        limited = np.clip(
            (weights * matrix - linear + penalty * (definite - scaled_dual)) / (weights + penalty),
            lower,
            upper,
        )
        relaxed = 1.6 * limited - 0.6 * definite + scaled_dual
        values, vectors = np.linalg.eigh(relaxed)
        before, definite = definite, vectors * np.maximum(values, 0) @ vectors.T
        scaled_dual = relaxed - definite
        apart, moved = (
            np.linalg.norm(limited - definite),
            penalty * np.linalg.norm(definite - before),
        )
        if max(apart, moved) < tolerance:
            break
        if step % 20 == 19 and not moved / 5 < apart < 5 * moved:
            factor = np.clip((apart / max(moved, 1e-300)) ** 0.5, 0.2, 5)
            penalty, scaled_dual = penalty * factor, scaled_dual / factor
    return limited, definite
