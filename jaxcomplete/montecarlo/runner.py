"""Streaming Monte Carlo: any number of draws, on all devices, in constant memory."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcomplete.completion.inputs import Space, warn
from jaxcomplete.engine.sharding import check_mesh, device_mesh
from jaxcomplete.graphs.dag import DAG
from jaxcomplete.montecarlo import blocks, hosts, stream
from jaxcomplete.montecarlo.arguments import as_count
from jaxcomplete.montecarlo.checkpoint import Checkpoint
from jaxcomplete.montecarlo.experiment import Draw, Experiment, Statistic
from jaxcomplete.montecarlo.identity import describe
from jaxcomplete.montecarlo.tally import Tally

#: What each end of a 95% interval leaves out.
_TAIL = 0.025


@dataclass(frozen=True, eq=False)
class MonteCarloResult:
    """Python numbers and NumPy arrays, with 64 bits whatever JAX's setting."""

    n: int
    #: How many draws have a positive definite completion.
    feasible: int
    probability: float
    #: The exact (Clopper-Pearson) 95% interval of the probability.
    interval: tuple[float, float]
    #: `(p,)`: how many draws have each node as their `failed_node`.
    failures: np.ndarray
    #: How many of the failures are invalid input.
    invalid: int
    #: Of the statistic over the feasible draws, in its own form; None without a statistic.
    mean: Any
    stderr: Any


def monte_carlo(
    key: Array,
    dag: DAG,
    n: int,
    draw: Draw | None = None,
    statistic: Statistic | None = None,
    space: Space = "covariance",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    *,
    dtype: Any = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
) -> MonteCarloResult:
    """Complete n random partial matrices, count the feasible ones, and average a statistic.

    `draw(key)` gives one gamma; by default it has a unit diagonal and edges uniform on (-1, 1).
    `statistic(completion)` gives a pytree for one matrix. With a `checkpoint` path, the same call
    resumes an interrupted run, or extends a finished one to a larger n. The result depends neither
    on interruptions nor on the devices, which are those of `mesh`, or else all on all hosts.
    `chunk_size` overrides how many matrices a device holds at a time.

    >>> collider = DAG([("a", "c"), ("b", "c")])
    >>> result = monte_carlo(jax.random.key(0), collider, 10**6, statistic=lambda c: c.logdet)
    >>> print(f"{result.probability:.2f} {result.mean:.2f}")
    0.79 -1.00
    """
    n, seed = as_count(n), stream.seed_of(key)
    if isinstance(seed.low, jax.core.Tracer):
        raise TypeError("monte_carlo runs from the host; call it outside jit, vmap and grad")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {type(checkpoint).__name__}")
    check_mesh(mesh)
    mesh = device_mesh(tuple(jax.devices() if mesh is None else mesh.devices.flat))
    seed = jax.device_get(seed)
    with jax.set_mesh(None):
        experiment = Experiment(dag, space, dtype, draw, statistic)
        if chunk_size is None:
            platform = mesh.devices.flat[0].platform
            chunk_size = stream.chunk_size(experiment.values_each, experiment.dtype, platform)
        lanes = as_count(chunk_size, "chunk_size", blocks.LARGEST_CHUNK)
        hosts.check_agreement(
            mesh,
            {
                "key": tuple(map(int, seed)),
                "dag": (len(dag.nodes), dag.edge_index.tolist()),
                "n": n,
                "draw": experiment.digests.get("draw"),
                "statistic": experiment.digests.get("statistic"),
                "space": space,
                "checkpoint": checkpoint is None,
                "dtype": experiment.dtype.name,
                "chunk_size": lanes,
            },
        )
        store = (
            None if checkpoint is None else Checkpoint(checkpoint, describe(experiment, seed), mesh)
        )
        start = tally = experiment.empty_tally()
        if store:
            start = tally = store.resume(tally, n)
        try:
            with _progress_bar(progress and hosts.leads(mesh), int(start.draws), n) as show:
                for tally in blocks.tallies(experiment, mesh, lanes, seed, start, n):
                    show(int(tally.draws))
                    if store:
                        store.save_if_due(tally)
        finally:
            if store:
                store.save(tally)
    return _result(experiment, tally)


@contextmanager
def _progress_bar(wanted: bool, done: int, n: int) -> Iterator[Callable[[int], object]]:
    """Yield a function that shows how many draws are done."""
    try:
        if wanted:
            from tqdm import tqdm
    except ImportError:
        wanted = False
        warn("the progress bar needs tqdm: pip install tqdm; running without it")
    if not wanted:
        yield lambda draws: None
        return
    with tqdm(total=n, initial=done, unit=" draws", unit_scale=True, dynamic_ncols=True) as bar:
        yield lambda draws: bar.update(draws - bar.n)


def _result(experiment: Experiment, tally: Tally) -> MonteCarloResult:
    n, feasible, invalid = map(int, tally[:3])
    if invalid:
        warn(
            f"{invalid:,} of {n:,} draws have an entry that is not finite, or triangles that "
            "disagree; they count as failures"
        )
    if experiment.statistic is not None and feasible < 2:
        warn(
            f"{feasible} of {n:,} draws are feasible, so the statistic's "
            f"{'stderr is' if feasible else 'mean and stderr are'} NaN; for rare events, average "
            "over sample or sample_weighted instead"
        )
    elif not np.isfinite(tally.spread).all():
        warn("the statistic is not finite, or overflows, on some feasible draws")
    undefined = np.full_like(tally.mean, np.nan)
    stderr = tally.spread / (feasible * (feasible - 1)) ** 0.5 if feasible > 1 else undefined
    return MonteCarloResult(
        n=n,
        feasible=feasible,
        probability=feasible / n,
        interval=_clopper_pearson(feasible, n),
        failures=tally.failures,
        invalid=invalid,
        mean=experiment.unflatten(tally.mean if feasible else undefined),
        stderr=experiment.unflatten(stderr),
    )


def _clopper_pearson(successes: int, n: int) -> tuple[float, float]:
    from scipy.special import betaincinv  # JAX itself depends on SciPy

    hits, misses = float(successes), float(n - successes)
    low = betaincinv(hits, misses + 1, _TAIL) if hits else 0
    high = betaincinv(hits + 1, misses, 1 - _TAIL) if misses else 1
    return float(low), float(high)
