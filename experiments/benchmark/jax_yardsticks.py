"""The baselines that need only JAX, and so run on any device. Each is built as in `yardsticks`."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np


def schedule(p, edges):
    graph = nx.DiGraph()
    graph.add_nodes_from(range(p))
    graph.add_edges_from(edges)
    return graph, list(nx.topological_sort(graph)), [list(graph.pred[j]) for j in range(p)]


def textbook(p, edges):
    """jit(vmap(scan)) with a padded Cholesky per node, as one first writes it. Returns pivots."""
    _, order, parents = schedule(p, edges)
    width = max(map(len, parents))
    index = np.array([parents[j] + [0] * (width - len(parents[j])) for j in order])
    mask = np.array([np.arange(width) < len(parents[j]) for j in order], float)
    rank, (tails, heads) = np.argsort(order), np.array(edges).T

    def step(sigma, node):
        j, pa, live = node
        block = sigma[pa][:, pa] * live * live[:, None] + jnp.diag(1 - live)
        column = sigma[pa, j] * live
        beta = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(block), True), column)
        row = jnp.where(rank < jnp.asarray(rank)[j], beta @ sigma[pa], sigma[j])
        return sigma.at[j].set(row).at[:, j].set(row), sigma[j, j] - beta @ column

    def one(values):
        sigma = jnp.eye(p).at[tails, heads].set(values).at[heads, tails].set(values)
        return jax.lax.scan(step, sigma, (np.array(order), index, mask))[1][rank]

    return jax.jit(jax.vmap(one))


def write_floor(p, edges):
    """Writes a (batch, p, p) array and computes nothing: the least a dense result can cost."""
    return jax.jit(lambda values: values[:, :1, None] + jnp.eye(p))
