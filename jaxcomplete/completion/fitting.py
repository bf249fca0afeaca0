"""A DAG's model from data: the fit of greatest likelihood, and the marginal likelihood.

Both read only the blocks of the families, so one fixed DAG is worked as a batch of one.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxcomplete.completion.over_batch import BatchCompletion, as_members, result_of
from jaxcomplete.completion.over_dag import Completion, Fit
from jaxcomplete.engine import (
    Tables,
    eliminate,
    flat,
    holds,
    implied_entries,
    over_graphs,
    plan_of,
    take,
)
from jaxcomplete.graphs import DAG, DAGBatch
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    as_floats,
    as_numbers,
    batch_jit,
    check_batches,
    check_dag,
    check_data,
    explains_nan,
    graph_jit,
    join_triangles,
)
from jaxcomplete.numerics import finite_or, quotient
from jaxcomplete.runtime import is_traced

#: A pivot within so many eps of its variance, for each member of its block, counts as zero.
_ROUNDING = 4
#: A score may be off by this much, so that a difference of two is right to 0.1.
_SCORE_ERROR = 0.05
#: The share of their bound that the nodes' errors reach. Where the nodes are alike, their errors
#: line up, so they cannot be added in quadrature.
_REACHED = 0.65


@overload
def fit(dag: DAG, covariance: Gamma) -> Completion: ...
@overload
def fit(dag: DAGBatch, covariance: Gamma) -> BatchCompletion: ...
def fit(dag: DAG | DAGBatch, covariance: Gamma) -> Completion | BatchCompletion:
    """The model of greatest likelihood, which regresses each node on its parents.

    It reads the covariances between parents, which a completion does not. So unless the DAG is
    perfect, its entries differ from the data's.

    Args:
        dag: a `DAG` with p nodes, or a `DAGBatch`.
        covariance: `(..., p, p)`: XᵀX / n, for n cases with mean zero. A DataFrame is aligned by
            name. Further variables, and entries outside the families, are ignored.

    Returns:
        A `Completion` or `BatchCompletion`, whose `pivots` are the residual variances. Where the
        block of a family is not positive definite, `status` and `failed_node` say so. If a node's
        parents determine it, its pivot is 0. If they are collinear, its regression is NaN.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")], "abc")
    >>> model = jc.fit(collider, [[1, 0.5, 0.6], [0.5, 1, 0.6], [0.6, 0.6, 1]])
    >>> print(model.coefficients.round(2), model.pivots.round(2))
    [0.4 0.4] [1.   1.   0.52]
    """
    dags = as_batch(dag)
    matrices = check_data(dags, covariance, "covariance")
    if isinstance(dag, DAGBatch):
        return result_of(_fit_any, dag, matrices, "covariance", keeps_matrices=False)
    return _fit(dag, dags.adjacency, matrices)


@explains_nan("a family's block of U, or of U + n × covariance, is not positive definite")
def log_marginal_likelihood(
    dag: DAG | DAGBatch,
    covariance: Gamma,
    n: ArrayLike,
    *,
    a: ArrayLike | None = None,
    U: Gamma | None = None,
) -> Array:
    """The log probability of the data under a DAG, with a DAG-Wishart prior on its parameters.

    Markov equivalent DAGs get the same value. The convention is that of R's BCDAG. A difference of
    two scores is right to 0.1. Where the dtype cannot deliver that, the call raises `ValueError`;
    under a trace, if only the values could show it, that score is NaN.

    Args:
        dag: a `DAG` with p nodes, or a `DAGBatch`.
        covariance: `(..., p, p)`: XᵀX / n, for n cases with mean zero. It may be singular.
        n: `(...)`: the number of cases.
        a: `(...)`, above p − 1: the prior's degrees of freedom; by default, p.
        U: `(..., p, p)`, positive definite: the prior's rate; by default, the identity, which suits
            standardised data.

    Returns:
        `(...)`; NaN for a graph that is invalid, or where a block is not positive definite.

    >>> x = jnp.array([[1.0, 2, 0], [0, 1, -1], [-1, 0, 2], [2, 1, 1]])
    >>> print(f"{jc.log_marginal_likelihood(jc.DAG([(0, 1), (1, 2)]), x.T @ x / 4, 4):.4f}")
    -23.0700
    """
    dags = as_batch(dag)
    matrices = [check_data(dags, covariance, "covariance")]
    matrices += [] if U is None else [check_data(dags, U, "U")]
    p, matrices = len(dags.nodes), list(as_floats(*matrices))
    count = checked_number(n, "n", 0, "the number of cases", matrices[0].dtype, closed=True)
    freedom = checked_freedom(p if a is None else a, p, matrices[0].dtype)
    shapes = dict(zip(("covariance", "U"), (each.shape[:-2] for each in matrices), strict=False))
    check_batches(dags=dags.shape, n=count.shape, a=freedom.shape, **shapes)
    # So much is lost whatever the matrices hold, which lets a call under a trace be refused too.
    if is_traced(n) or np.max(n, initial=0) * p * np.finfo(count.dtype).eps <= 2 * _SCORE_ERROR:
        score, is_imprecise = _score(dags, isinstance(dag, DAGBatch), count, freedom, matrices)
        if is_traced(is_imprecise) or not is_imprecise:
            return score
    advice = "give float64 input, after jax.config.update('jax_enable_x64', True)"
    raise ValueError(
        f"in {count.dtype}, rounding could move a difference of two scores by over 0.1, as n is "
        "too large, a family too nearly singular, or the units large; standardise the data, or "
        + (advice if count.dtype == np.float32 else "drop a variable that the others determine")
    )


def as_batch(dag: DAG | DAGBatch) -> DAGBatch:
    if isinstance(dag, DAGBatch):
        return dag
    check_dag(dag)
    return DAGBatch(dag.adjacency(), dag.nodes)


def checked_freedom(a: Any, p: int, dtype: np.dtype) -> Array:
    return checked_number(a, "a", p - 1, "one less than the number of nodes", dtype)


def checked_number(
    value: Any, name: str, least: int, meaning: str, dtype: np.dtype, closed: bool = False
) -> Array:
    """A traced value that is out of range becomes NaN."""

    def admits(x: Any) -> Any:
        return (x >= least if closed else x > least) & (x < np.inf)

    rule = f"{meaning}, {least} or more" if closed else f"above {least}, which is {meaning}"
    array = jnp.asarray(as_numbers(value, name, admits, rule), dtype)
    return jnp.where(admits(array), array, jnp.nan)


def _regressions(undefined: float, matrix: Array, tables: Tables) -> tuple[Array, Array, Array]:
    """Each node's coefficients, its block's pivots `(p, K + 1, lanes)`, and if that is finite."""
    p, nodes = len(tables.parents), tables.families
    real = jnp.pad(tables.live, ((0, 0), (0, 1), (0, 0)), constant_values=True)

    def regress(nodes: Array, real: Array) -> tuple[Array, Array, Array]:
        eye = np.eye(len(nodes), dtype=matrix.dtype)[..., None]
        block = jnp.where(
            real[:, None] & real[None], take(matrix, nodes[:, None] * p + nodes[None]), eye
        )
        own = lax.stop_gradient(jnp.abs(jnp.diagonal(block).T))
        block, disagree = join_triangles(
            block, block.swapaxes(0, 1), jnp.sqrt(own[:, None]) * jnp.sqrt(own[None])
        )
        is_finite = (jnp.isfinite(block) & ~disagree).all((0, 1))
        divide = partial(quotient, undefined=undefined)
        beta, pivots = eliminate(jnp.where(is_finite[None, None], block, eye), divide)
        blur = _ROUNDING * float(np.finfo(own.dtype).eps) * real.sum().astype(own.dtype) * own
        pivots = jnp.where(jnp.abs(pivots) <= blur, 0, pivots)
        return beta, jnp.where(is_finite[None], pivots, jnp.nan), is_finite

    if nodes.shape[1] ** 2 <= 4 * max(p, 32):
        return jax.vmap(regress)(nodes, real)
    return lax.map(lambda node: jax.checkpoint(regress)(*node), (nodes, real))


def _fitted(checks_graph: bool, undefined: float, _: Space, matrix: Array, tables: Tables) -> Any:
    if not checks_graph:  # The search for cycles is then never run.
        tables = tables._replace(is_acyclic=jnp.ones((), bool))
    beta, pivots, is_finite = _regressions(undefined, matrix, tables)
    # A family fails with the first pivot of its block that does. If that is a parent's, the node
    # has no regression.
    is_first = ~holds(pivots) & (jnp.cumsum(~holds(pivots), 1) == 1)
    fails, is_lost = is_first.any(1), is_first[:, :-1].any(1)
    pivots = jnp.where(fails, jnp.where(is_first, pivots, 0).sum(1), pivots[:, -1])
    pivots = jnp.where(tables.valid & ~(is_lost & (pivots == 0)), pivots, jnp.nan)
    beta = jnp.where(is_lost[:, None], jnp.nan, beta)
    blame = jnp.where(is_finite.all(0)[None], fails, ~is_finite)
    return as_members(pivots, beta, blame, tables.valid & is_finite.all(0), tables)


_fit_any, _fit_trusted = partial(_fitted, True), partial(_fitted, False)


@graph_jit()
def _fit(dag: DAG, adjacency: Array, matrices: Array) -> Completion:
    dags = DAGBatch(adjacency, max_parents=max(map(len, dag.parent_index)))
    found = result_of(_fit_trusted, dags, matrices, "covariance", keeps_matrices=False)
    beta, pivots = found.coefficients[(..., *dag.edge_index.T)], found.pivots
    entries = implied_entries(plan_of(dag), finite_or(beta, 0), finite_or(pivots, 0), False)
    is_defined = jnp.isfinite(jnp.concatenate([beta, pivots], -1)).all(-1, keepdims=True)
    entries = [jnp.where(is_defined, each, jnp.nan) for each in entries]
    verdict = found.feasible, found.status, found.failed_node
    return Fit(dag, "covariance", Entries(*entries), *verdict, pivots, beta, found.logdet)


@batch_jit("checks_graph")
def _score(dags: DAGBatch, checks_graph: bool, n: Array, a: Array, matrices: list[Array]) -> Any:
    """The scores, and whether any is NaN for its rounding error."""
    arrays = [n[..., None], a[..., None], *map(flat, matrices)]
    score, error = over_graphs(_log_evidence, (checks_graph,), dags, arrays, [1, 1])
    is_imprecise = (error > _SCORE_ERROR) & ~jnp.isnan(score)
    return jnp.where(is_imprecise, jnp.nan, score)[..., 0], is_imprecise.any()


def _log_evidence(undefined: float, checks_graph: bool, n: Array, a: Array, *others: Any) -> Any:
    """The score, and an estimate of its rounding error to first order."""
    covariance, *rate, tables = others
    p, counts = len(tables.parents), tables.live.sum((1, 2))

    def log_normalisers(a: Array, matrix: Array | None) -> tuple[Array, Array]:
        """For each node, log z + its shape, whose large terms cancel; and the error in eps."""
        shapes = (a + np.arange(tables.live.shape[1] + 1, dtype=n.dtype)[:, None] - (p - 1)) / 2
        rests = _log_gamma_rest(shapes)  # once for each number of parents
        if matrix is None:  # the identity
            return take(rests + shapes * jnp.log(2 * shapes), counts), take(shapes, counts)
        shapes, rests = take(shapes, counts), take(rests, counts)
        beta, pivots, _ = _regressions(undefined, matrix, tables)
        is_definite, pivots = holds(pivots).all(1), jnp.where(holds(pivots), pivots, 1)
        misfit = shapes * jnp.log(pivots[:, -1] / (2 * shapes))
        terms = rests - misfit - jnp.log(pivots[:, :-1]).sum(1) / 2
        # A pivot's error is in proportion to the variances that cancel in it.
        own = matrix[:: p + 1]
        parents = jnp.where(tables.live, take(own, tables.parents), 0)
        cancelled = (own + (beta**2 * parents).sum(1)) / pivots[:, -1]
        error = shapes * cancelled + jnp.abs(misfit) + (parents / pivots[:, :-1]).sum(1)
        return jnp.where(is_definite, terms, jnp.nan), error

    prior: Any = rate[0] if rate else np.eye(p, dtype=n.dtype).reshape(-1, 1)
    scatter = jnp.where(jnp.isfinite(covariance), n * finite_or(covariance, 0), covariance)
    after, error = log_normalisers(a + n, prior + scatter)
    before, more = log_normalisers(a, prior if rate else None)
    # Whole numbers add up exactly, and so do halves: ½ log(2πe) is 1.5 less a little.
    terms = after - before + n * (1.5 - math.log(2 * math.pi * math.e) / 2)
    whole = jnp.round(terms)
    total = (whole.sum(0)[None] - 1.5 * p * n) + (terms - whole).sum(0)[None]
    error = np.finfo(n.dtype).eps * (_REACHED * (error + more).sum(0)[None] + jnp.abs(total) / 2)
    is_valid = tables.valid if checks_graph else True
    return [jnp.where(is_valid, total, jnp.nan), lax.stop_gradient(error)]


def _log_gamma_rest(x: Array) -> Array:
    """log Γ(x) − x log x + x. For a large x those cancel, so it is by Stirling's series."""
    r = 1 / jnp.maximum(x, 1)
    series = r / 12 - r**3 / 360 + r**5 / 1260 - r**7 / 1680
    return jnp.where(x < 16, gammaln(x) - x * jnp.log(x) + x, jnp.log(2 * math.pi / x) / 2 + series)
