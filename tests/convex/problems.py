"""Seeded repairs that mix what is hard, and their optima by cvxpy."""

from typing import NamedTuple

import numpy as np


def symmetric(matrix):
    return np.triu(matrix, 1) + np.triu(matrix, 1).T


def correlations(loadings):
    rows = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    return symmetric(rows @ rows.T) + np.eye(len(rows))


def twins(r=1.0, p=56):
    """Two variables that are the same, or nearly, but disagree about a third; and their pair."""
    matrix, pair = np.full((p, p), 0.5) + np.eye(p) / 2, np.zeros((p, p), bool)
    matrix[[0, 1, 0, 2, 1, 2], [1, 0, 2, 0, 2, 1]] = r, r, 0.6, 0.6, 0.4, 0.4
    pair[0, 1] = pair[1, 0] = True
    return matrix, pair


class Case(NamedTuple):
    gamma: np.ndarray
    fixed: np.ndarray
    weights: np.ndarray
    floor: float
    #: Whether it is neither singular nor badly scaled.
    is_mild: bool
    #: Spans the range of every valid matrix, at a unit diagonal.
    face: np.ndarray


def random_case(seed, p):
    rng = np.random.default_rng(seed)
    factors, size = rng.choice([2, p // 2 + 1, 2 * p]), rng.integers(2, max(3, p // 3) + 1)
    loadings = np.hstack([rng.normal(size=(p, factors)) / factors**0.5, np.eye(p) * 0.6])
    kind = ["none", "block", "singular", "nearly singular", "overlapping", "scattered"][seed % 6]
    if "singular" in kind:
        rank = rng.choice([size - 1, max(1, size // 2)])
        loadings[rank:size] = rng.normal(size=(size - rank, rank)) @ loadings[:rank]
    if kind == "nearly singular":
        loadings[:size, factors : factors + size] += 10 ** rng.uniform(-2.5, -1.5) * np.eye(size)
    valid, fixed, face = correlations(loadings), np.zeros((p, p), bool), np.eye(p)
    fixed[:size, :size] = kind not in ("none", "scattered")
    fixed[size // 2 : size + 2, size // 2 : size + 2] |= kind == "overlapping"
    fixed |= symmetric(rng.random((p, p)) < 0.15 * (kind == "scattered"))
    if kind == "singular":
        face[:size, :size] = np.linalg.eigh(valid[:size, :size])[1]
        face = face[:, size - rank :]
    noisy = np.clip(valid + symmetric(rng.normal(size=(p, p))) * rng.choice([0.2, 0.5]), -1, 1)
    blank = symmetric(rng.random((p, p)) < rng.choice([0, 0, 0.05, 0.3]))
    orders, units = rng.choice([0, 0, 1, 3]), rng.choice([0, 0, 1, 2])
    weights = 10 ** symmetric(rng.uniform(-orders, orders, (p, p)))
    spreads = 10 ** rng.uniform(-units, units, p)
    gamma = np.where(fixed, valid, np.where(blank, np.nan, noisy)) * np.outer(spreads, spreads)
    is_mild = "singular" not in kind and orders <= 1 and not units
    return Case(gamma, fixed, weights, 0 if "singular" in kind else 1e-6, is_mild, face)


def least_cost(gamma, fixed=False, weights=1.0, floor=0.0, face=None, *, scale=1.0, **more):
    """By Clarabel. `scale` is the answer's rough size; `more` may hold limits and a norm."""
    import cvxpy as cp

    p, units = len(gamma), np.sqrt(np.outer(gamma.diagonal(), gamma.diagonal()))
    given, face = np.nan_to_num(gamma / units), np.eye(p) if face is None else face
    inner, norm = cp.Variable((face.shape[1],) * 2, PSD=True), more.get("norm", 2)
    matrix, held = face @ inner @ face.T + floor * np.eye(p), np.triu(fixed | np.eye(p, dtype=bool))
    free = np.triu(~np.isnan(gamma) & ~held)
    factors = (2 * np.broadcast_to(weights, (p, p)))[free] ** (1 / norm) * units[free] / scale
    cost = cp.norm(cp.multiply(factors, matrix[free] - given[free]), norm)
    rules, above = [matrix[held] == given[held]], np.triu(np.ones((p, p), bool), 1)
    for sign, limit in ((1, more.get("lower")), (-1, more.get("upper"))):
        limit = np.broadcast_to(np.nan if limit is None else limit, (p, p))
        if (bound := above & ~np.isnan(limit)).any():
            rules.append(sign * (matrix[bound] - limit[bound]) >= 0)
    return scale * cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")


def assert_valid(matrix, floor=0.0):
    spreads = np.sqrt(matrix.diagonal())
    assert np.array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix / np.outer(spreads, spreads))[0] > floor * 0.999 - 1e-9
