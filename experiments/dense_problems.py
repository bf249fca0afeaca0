"""Seeded matrices of the kinds that people bring to be repaired."""

import numpy as np


def ragged_correlations(p: int, seed: int = 0, blank: float = 0.03) -> np.ndarray:
    """Of series with histories of different lengths. The pairs that overlap least are blank."""
    rng, days = np.random.default_rng(seed), np.arange(400)[:, None]
    series = rng.normal(size=(400, 3)) @ rng.normal(0, 0.6, (3, p)) + rng.normal(size=(400, p))
    lengths = rng.integers(210, 400, p)
    starts = rng.integers(0, 400 - lengths + 1)
    seen = ((days >= starts) & (days < starts + lengths)).astype(float)
    series, counts = series * seen, seen.T @ seen
    means = series.T @ seen / counts
    spreads = np.sqrt((series**2).T @ seen / counts - means**2)
    matrix = (series.T @ series / counts - means * means.T) / (spreads * spreads.T)
    above = np.triu_indices(p, 1)
    rarest = np.argsort(counts[above], kind="stable")[: round(blank * len(above[0]))]
    matrix[above[0][rarest], above[1][rarest]] = np.nan
    return np.triu(matrix, 1) + np.triu(matrix, 1).T + np.eye(p)


def noisy_correlations(p: int, seed: int = 0, noise: float = 0.1, clean: int = 0) -> np.ndarray:
    """A factor model's, with noise on each entry outside a first block of `clean` variables."""
    rng = np.random.default_rng(seed)
    rows = np.hstack([rng.normal(0, 0.6, (p, 3)), np.eye(p)])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    errors = rng.normal(0, noise, (p, p))
    errors[:clean, :clean] = 0
    above = np.triu(np.clip(rows @ rows.T + errors, -1, 1), 1)
    return above + above.T + np.eye(p)


def overlapping_blocks(p: int, width: int, step: int) -> np.ndarray:
    """`(p, p)`: true within blocks that go round in a ring, so that the pattern is not chordal."""
    inside = (np.arange(p) - np.arange(0, p, step)[:, None]) % p < width
    return inside.T @ inside
