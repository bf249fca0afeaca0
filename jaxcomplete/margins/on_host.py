"""Least eigenvalues on the host, for searches and messages, in any units."""

import numpy as np


def least_on_host(blocks: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The least eigenvalues of `(n, k, k)` blocks that were divided by their `(n, k)` units.

    Each is in the original units, but takes its sign from the scaled block, where the sign is
    reliable. A block that is not finite gives +inf.
    """
    defined = np.isfinite(blocks).all(axis=(1, 2))
    blocks = np.where(defined[:, None, None], blocks, np.eye(blocks.shape[-1]))
    values, vectors = np.linalg.eigh(blocks)
    positive = values[:, 0] > 0
    vectors = vectors / unit[:, :, None]
    inverse = (vectors / np.where(values > 0, values, 1)[:, None, :]) @ vectors.mT
    restored = blocks * unit[:, :, None] * unit[:, None, :]
    extreme = np.linalg.eigvalsh(np.where(positive[:, None, None], inverse, restored))
    rayleigh = values[:, 0] / np.sum(vectors[:, :, 0] ** 2, axis=1)
    least = np.minimum(extreme[:, 0], rayleigh)
    np.divide(1, extreme[:, -1], out=least, where=positive)
    return np.where(defined, least, np.inf)
