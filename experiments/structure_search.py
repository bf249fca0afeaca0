"""Many graphs: how often random DAGs complete, and finding one again from its data.

Run it with `python -m experiments.structure_search`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomplete as jc
from experiments.networks import random_dags

NODES, MOST_PARENTS, CASES, STARTS = 8, 4, 100_000, 32


def shares_that_complete(seed: int = 0) -> dict[int, float]:
    """By number of edges: the share of matrices, uniform on (−0.7, 0.7), that a DAG completes."""
    rng = np.random.default_rng(seed)
    adjacency = random_dags(rng, 500, NODES, MOST_PARENTS)
    upper = np.triu(rng.uniform(-0.7, 0.7, (10_000, NODES, NODES)), 1)
    result = jc.complete_covariance(
        jc.DAGBatch(adjacency)[:, None], upper + upper.mT + np.eye(NODES)
    )
    shares, sizes = np.asarray(result.feasible).mean(1), adjacency.sum((1, 2))
    return {size: shares[sizes == size].mean() for size in np.unique(sizes).tolist()}


@jax.jit
def climb(starts: jax.Array, covariance: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    """From each start, make the best one-edge change until none gains. Gives the best end."""
    p = len(covariance)
    single = jnp.eye(p * p, dtype=bool).reshape(-1, p, p)

    def step(state):
        graph, score, _ = state
        toggled = graph[None] ^ single
        neighbours = jnp.concatenate([toggled, toggled & ~single.mT])  # The second half reverses.
        dags = jc.DAGBatch(neighbours, max_parents=MOST_PARENTS + 2)
        scores = jnp.nan_to_num(jc.log_marginal_likelihood(dags, covariance, n), nan=-jnp.inf)
        gains = scores.max() > score + 1e-6
        return (
            jnp.where(gains, neighbours[scores.argmax()], graph),
            jnp.fmax(scores.max(), score),
            gains,
        )

    def from_start(graph):
        return jax.lax.while_loop(lambda state: state[2], step, (graph, -jnp.inf, True))[:2]

    graphs, scores = jax.lax.map(from_start, starts)
    return graphs[scores.argmax()], scores.max()


class Recovery(NamedTuple):
    true_score: float
    score: float
    is_equivalent: bool


def recover(seed: int) -> Recovery:
    """Simulate data from a random DAG and a random matrix in its model, and search for the DAG."""
    adjacency = random_dags(np.random.default_rng(seed), 1 + STARTS, NODES, MOST_PARENTS)
    truth, (first, second) = jc.DAGBatch(adjacency[0]), jax.random.split(jax.random.key(seed))
    x = jc.complete_covariance(truth, jc.sample(first, truth, 1)[0]).draw(second, CASES)
    covariance = x.T @ x / CASES
    graph, score = climb(adjacency[1:], covariance, CASES)
    classes = [_equivalence_class(jc.DAG.from_adjacency(each)) for each in (adjacency[0], graph)]
    true_score = jc.log_marginal_likelihood(truth, covariance, CASES)
    return Recovery(float(true_score), float(score), classes[0] == classes[1])


def _equivalence_class(dag: jc.DAG) -> tuple[set, set]:
    return set(map(frozenset, dag.edges)), set(dag.immoralities())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for size, share in shares_that_complete().items():
        print(f"{size:2} edges: {share:.0%} of the matrices complete")
    trials = [recover(seed) for seed in range(20)]
    found = sum(each.is_equivalent for each in trials)
    better = sum(each.score > each.true_score + 1e-3 for each in trials)
    print(f"Of 20 DAGs, the class of {found} was found; in {better}, another DAG scored higher.")
