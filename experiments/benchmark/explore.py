"""Repair beside statsmodels, and the searches on published networks."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.stats.correlation_tools import corr_nearest
from statsmodels.tools.sm_exceptions import IterationLimitWarning

import jaxcomplete as jc
from experiments.benchmark.timing import Row, once, seconds
from experiments.networks import band, network


def run(quick: bool) -> list[Row]:
    rng = np.random.default_rng(0)
    rows = _repair(rng, *((200, 10) if quick else (10_000, 300)))
    if quick:
        return rows
    return [*rows, *(_rescue(rng, name, 1000) for name in ("ECOLI70", "MAGIC-NIAB")), _ranges()]


def _repair(rng: np.random.Generator, count: int, looped: int) -> list[Row]:
    """The loop takes the same time for each matrix, so it runs on the first `looped` only."""
    upper = np.triu(rng.uniform(-1, 1, (2 * count, 8, 8)), 1)
    matrices = upper + upper.mT + np.eye(8)
    matrices = matrices[np.linalg.eigvalsh(matrices)[:, 0] < 0][:count]
    dag, batch = band(8, 8), jnp.asarray(matrices)
    (ours,) = seconds(lambda: jc.nearest(dag, batch), repeats=2)
    theirs = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IterationLimitWarning)
        loop = once(lambda: theirs.extend(map(corr_nearest, matrices[:looped])))
    repair = jc.nearest(dag, batch)
    repaired = jc.complete_covariance(dag, repair.entries).matrix()
    if not (np.linalg.eigvalsh(repaired)[:, 0] > 0).all() or not repair.converged.all():
        raise AssertionError("nearest left a matrix unrepaired")
    distances = [
        np.linalg.norm(np.asarray(each[:looped]) - matrices[:looped], axis=(1, 2))
        for each in (repaired, theirs)
    ]
    job = f"repair {count:,} invalid 8 by 8 correlation matrices"
    times = f"{ours / count * 1e3:.2f} ms each; corr_nearest {loop / looped * 1e3:.1f} ms"
    speed, excess = loop / looped * count / ours, 100 * (np.max(np.divide(*distances)) - 1)
    return [
        Row(job, speed, "times statsmodels", at_least=10, detail=f"{times} on {looped} of them"),
        Row(f"{job}: worst distance", excess, "% above statsmodels", at_most=0.1),
    ]


def _rescue(rng: np.random.Generator, name: str, count: int) -> Row:
    """Each start holds its own half of the edges at its own feasible point."""
    label, dag = network(name)
    diagonal, held = jc.sample(jax.random.key(0), dag, count)
    free = rng.permuted(np.tile(np.arange(len(dag.edges)) % 2 == 0, (count, 1)), axis=1)
    gamma = jc.Entries(diagonal, np.where(free, rng.uniform(-1, 1, free.shape), held))
    search = jax.jit(lambda gamma: jc.maximize_margin(dag, gamma, free)).lower(gamma).compile()
    found = []
    elapsed = once(lambda: found.append(jax.block_until_ready(search(gamma))))
    before, after = (
        100 * float(jc.complete_covariance(dag, entries).feasible.mean())
        for entries in (gamma, found[0].entries)
    )
    detail = (
        f"{before:.1f}% at the start; {100 * found[0].converged.mean():.1f}% converged; "
        f"{elapsed / count * 1e3:.0f} ms each"
    )
    job = f"maximize_margin on {label}, {count:,} starts"
    return Row(job, after, "% feasible", at_least=99, detail=detail)


def _ranges() -> Row:
    label, dag = network("ECOLI70")
    gamma = jc.sample(jax.random.key(0), dag, 100)
    (elapsed,) = seconds(lambda: jc.edge_range(dag, gamma), repeats=2)
    return Row(f"edge_range on {label}", elapsed / 100 * 1e3, "ms per matrix")
