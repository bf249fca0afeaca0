"""Exact draws over DAGs that are data, by the proposals and weights that `Balls` describes."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.completion import BatchCompletion, complete_covariance, complete_precision
from jaxcomplete.engine import TableRow, Tables, covariance_sweep, ldl, over_graphs, take
from jaxcomplete.graphs import DAGBatch
from jaxcomplete.inputs import Space, batch_jit, is_traced, warn
from jaxcomplete.numerics import loops, matmul
from jaxcomplete.sampling.feasible import SLACK, retreats
from jaxcomplete.sampling.proposals import coordinates_for
from jaxcomplete.sampling.rejection import without_derivatives
from jaxcomplete.sampling.stream import Words, as_jax_keys, keys_at

#: By default, a draw may take so many proposals. After a pilot, one that would need far more ends.
_PROPOSALS, _PILOT, _DOUBT = 20_000, 200, 100


def sample_over_batch(
    seed: Words, dags: DAGBatch, n: int, eta: Array, space: Space, max_proposals: int | None
) -> Array:
    """`max_proposals` is for all the draws of one graph."""
    limit = _PROPOSALS if max_proposals is None else max(max_proposals // n, 1)
    matrices = _sample(dags, n, space, seed, eta, eta.dtype.type(min(limit, 2**24)))
    if not is_traced(matrices) and (missing := np.isnan(np.asarray(matrices)[..., 0, 0])).any():
        first = np.argwhere(missing.any(0))[0].tolist()
        warn(
            f"sample() is NaN for {missing.sum():,} of {missing.size:,} draws, first for the graph "
            f"at {first}: it has a cycle or too many parents, or {limit:,} proposals were too few "
            "for an exact draw. Raise max_proposals, or give that DAG to sample_weighted"
        )
    return matrices


@batch_jit("n", "space")
def _sample(dags: DAGBatch, n: int, space: Space, seed: Words, eta: Array, limit: Array) -> Array:
    batch, p = (n, *dags.shape), len(dags.nodes)
    numbers = jnp.arange(math.prod(batch), dtype=jnp.uint32)
    keys = jnp.stack(keys_at(seed, Words(0 * numbers, numbers)), -1).reshape(*batch, 2)
    if space == "covariance":
        arrays = [jnp.stack([without_derivatives(eta), limit]), keys]
        matrices = over_graphs(_by_rejection, (), dags, arrays, [p * p])[0]
    else:
        matrices = over_graphs(_by_rows, (), dags, [eta[None], keys], [p * p])[0]
    return _kept_feasible(dags, space, matrices.reshape(*batch, p, p))


def _balls(tables: Tables) -> tuple[Array, Array]:
    """The parents in the order of each ball, and the children that share its first n members."""
    parents, live = tables.parents, tables.live[..., 0]
    children = tables.as_matrix(jnp.ones((*parents.shape, 1), jnp.int8))[..., 0] > 0
    shared = children[:, None] & take(children, parents) & live[..., None]
    merit = shared.sum(-1, jnp.int32) * len(parents) + take(tables.rank, parents)
    order = jnp.argsort(jnp.where(live, -merit, 1), 1)
    shared = jnp.take_along_axis(shared, order[..., None], 1)
    return jnp.take_along_axis(parents, order, 1), (jnp.cumsum(~shared, 1) == 0).sum(-1)


def _by_rejection(_: float, settings: Array, keys: Array, tables: Tables) -> list[Array]:
    (eta, limit), (parents, counts) = settings, _balls(tables)
    tables, (p, width), counts = (
        tables._replace(parents=parents),
        parents.shape,
        counts.astype(eta.dtype),
    )
    later = tables.live.sum(1) - np.arange(1, width + 1)[None]
    halves = eta[:, None] + ((jnp.maximum(later, 0).astype(eta.dtype) + counts) / 2).reshape(1, -1)
    eps = float(jnp.finfo(eta.dtype).eps)

    def regress(block: Array, variance: Array, sinh: Array) -> tuple[TableRow, Array]:
        pivots, lower, inverse = jax.vmap(partial(ldl, undefined=0), -1, -1)(block)
        spreads, sech = jnp.sqrt(jnp.maximum(pivots, eps)), lax.rsqrt(1 + sinh**2)
        ball = sinh * jnp.cumprod(sech, 0)
        edges, beta = (
            (lower * (spreads * ball)[None]).sum(1),
            (inverse * (ball / spreads)[:, None]).sum(0),
        )
        return TableRow(beta, edges, variance), jnp.log(spreads).sum(0)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, total, matrices, done = state
        own = keys_at(Words(*keys), Words(np.uint32(0), count))
        sinh, thresholds = coordinates_for(own, halves)
        sinh = jnp.where(tables.live, sinh.T.reshape(p, width, -1), 0)
        trial, logs = covariance_sweep(tables, regress, jnp.ones_like(sinh[:, 0]), sinh)
        log_weight = logs.sum(0) + (counts[..., None] * jnp.log1p(sinh**2)).sum((0, 1)) / 2
        accepted = ~done & (thresholds < log_weight)
        matrices = jnp.where(accepted[None], trial.reshape(p * p, -1), matrices)
        return count + 1, total + jnp.exp(log_weight), matrices, done | accepted

    def goes_on(state: tuple[Array, ...]) -> Array:
        count, total, done = state[0].astype(eta.dtype), state[1], state[3]
        has_hope = (count < _PILOT) | (_DOUBT * limit * total.mean() > count)
        return tables.valid & (~done & has_hope & (count < limit)).any()

    start: Any = jnp.uint32(0), 0 * eta, jnp.full((p * p, len(eta)), jnp.nan, eta.dtype), eta < 0
    return [loops.while_loop(goes_on, attempt, start)[2]]


def _by_rows(_: float, eta: Array, keys: Array, tables: Tables) -> list[Array]:
    """In precision space the rows of the root are independent unit vectors. None is rejected."""
    children = tables.as_matrix(jnp.ones((*tables.parents.shape, 1), eta.dtype))[..., 0]

    def one(key: Array, eta: Array) -> Array:
        first, second = jax.random.split(key)
        own = jnp.sqrt(2 * jax.random.gamma(first, children.sum(0) / 2 + eta, dtype=eta.dtype))
        root = children * jax.random.normal(second, children.shape, eta.dtype)
        root += jnp.diag(jnp.maximum(own, jnp.finfo(eta.dtype).eps ** 2))
        root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        return matmul(root, root.T).ravel()

    return [jnp.where(tables.valid, jax.vmap(one)(as_jax_keys(Words(*keys)), eta[0]).T, jnp.nan)]


def _kept_feasible(dags: DAGBatch, space: Space, matrices: Array) -> Array:
    """As `keep_feasible`: a draw that rounding put on the boundary moves just inside."""
    complete: Any = complete_covariance if space == "covariance" else complete_precision
    eps, own = (
        float(jnp.finfo(matrices.dtype).eps),
        jnp.broadcast_to(jnp.eye(len(dags.nodes)) > 0, matrices.shape),
    )
    factors = jnp.array(
        [factor for factor, cap in retreats(eps, True) if cap == math.inf], matrices.dtype
    )
    missing, fixed = jnp.isnan(matrices[..., 0, 0]), lax.stop_gradient(matrices)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        steps = state[0] + (~state[1]).astype(jnp.int32)
        trial = jnp.where(own, 1 - SLACK * eps, fixed * factors[steps][..., None, None])
        return steps, state[1] | complete(dags, trial).feasible

    start = jnp.full(missing.shape, -1, jnp.int32), missing
    steps = loops.at_most(len(factors), lambda state: ~state[1].all(), attempt, start)[0]
    result: BatchCompletion = complete(
        dags, jnp.where(own, 1, matrices * factors[steps][..., None, None])
    )
    return jnp.where(missing[..., None, None], jnp.nan, result.matrix())
