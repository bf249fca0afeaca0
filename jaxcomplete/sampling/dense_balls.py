"""The maps of `ball_programs` by dense algebra, for graphs whose programs would be too long.

Rows and columns follow `Balls.order`. Padding points at an extra node, numbered p.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine import linalg, loading, log_spread, map_members, matmul, padded, spread_of
from jaxcomplete.sampling.balls import Balls


def dense_forward(balls: Balls, tanh: Array, sech: Array) -> tuple[Array, Array]:
    """The edges and the log weight."""
    return map_members(partial(_forward, balls), 4 * balls.plan.size**2, tanh, sech, recompute=True)


def dense_loadings(balls: Balls, sigma: Array) -> Array:
    """`(..., E)`: the points in the balls, unscaled, from positive definite completions."""
    p = balls.plan.size
    flat = sigma.reshape(*sigma.shape[:-2], p * p)
    return map_members(partial(_loadings, balls), 4 * p * p, flat, recompute=True)


def _ranked(balls: Balls, rows: list[list[int]]) -> np.ndarray:
    return padded([[balls.rank[node] for node in row] for row in rows], balls.plan.size)


def _forward(balls: Balls, tanh: Array, sech: Array) -> tuple[Array, Array]:
    p, rank = balls.plan.size, np.array(balls.rank)
    places = rank[balls.owner], rank[balls.member]
    zeros = jnp.zeros_like(tanh, shape=(p + 1, p + 1))
    remaining = jnp.cumprod(jnp.ones_like(zeros).at[places[0], places[1] + 1].set(sech), axis=1)
    spreads = remaining[:, -1]
    own = zeros.at[places].set(tanh) * remaining + jnp.diag(spreads.at[p].set(0))
    if not balls.covariance or len(balls.chains) == 1:
        return matmul(own, own.T)[places], zeros[0, 0]

    firsts = [chain[0] for chain in balls.chains]
    bases = _ranked(balls, [balls.members[node] for node in firsts])
    covered = padded([[balls.covers(j, a) for a in balls.members[j]] for j in firsts], 1) > 0

    @jax.checkpoint
    def add_chain(sigma: Array, chain: tuple[Array, ...]) -> tuple[Array, Array]:
        nodes, base, is_covered = chain
        factor, logs = _whiten(sigma, base, spreads[base], is_covered)
        new = own[nodes]
        rows = matmul(new[:, base], factor).at[:, nodes].set(matmul(new, new.T))
        log_weight = jnp.where(is_covered, 0, logs).sum() * (nodes < p).sum(dtype=logs.dtype)
        return sigma.at[nodes].set(rows).at[:, nodes].set(rows.T), log_weight

    sigma, log_weights = lax.scan(add_chain, zeros, (_ranked(balls, balls.chains), bases, covered))
    return sigma[places], log_weights.sum()


def _whiten(sigma: Array, base: Array, least: Array, covered: Array) -> tuple[Array, Array]:
    """chol(Σ[base, base])⁻¹ Σ[base, :], and the logs of that factor's diagonal."""
    columns = jnp.arange(len(sigma), dtype=base.dtype)

    def add_row(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        factor, done = state
        before = factor[:, base[k]]
        spread = jnp.where(covered[k], least[k], spread_of(1 - (before**2).sum(), least[k]))
        row = loading(sigma[base[k]] - matmul(before, factor), spread)
        row = jnp.where(columns == base[k], spread, jnp.where(done, 0, row))
        return (factor.at[k].set(row), done | (columns == base[k])), log_spread(spread)

    start = (jnp.zeros_like(sigma[base]), jnp.zeros(len(sigma), bool))
    (factor, _), logs = lax.scan(add_row, start, jnp.arange(len(base)))
    return factor, logs


def _loadings(balls: Balls, flat: Array) -> Array:
    p, rank, order = balls.plan.size, np.array(balls.rank), np.array(balls.order)
    sigma = jnp.pad(flat.reshape(p, p)[order[:, None], order[None, :]], (0, 1))
    families = _ranked(balls, [[*balls.members[chain[-1]], chain[-1]] for chain in balls.chains])
    members = _ranked(balls, balls.chains)

    def add_chain(own: Array, chain: Any) -> tuple[Array, None]:
        family, nodes = chain
        block = sigma[family[:, None], family[None, :]] + jnp.diag((family == p).astype(own.dtype))
        rows = linalg.cholesky(block)[-len(nodes) :]
        return own.at[nodes[:, None], family[None, :]].set(rows), None

    own, _ = lax.scan(add_chain, jnp.zeros_like(sigma), (families, members))
    return own[rank[balls.owner], rank[balls.member]]
