"""The nearest completable covariance on a perfect DAG, by Douglas–Rachford splitting.

There the problem is convex: every clique's block must be positive definite. The state is a copy of
each block. A step projects the copies on the cone, and the edges on the given ones; Anderson's
extrapolation speeds that up. It needs no Hessian, so it is quick to compile and suits wide cliques.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcomplete.engine.arrays import finite_or, matmul
from jaxcomplete.engine.blocks import block_table, outer_families
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan
from jaxcomplete.engine.rules import with_rule
from jaxcomplete.explore import loops
from jaxcomplete.explore.newton import Newton
from jaxcomplete.explore.search import Outcome

_MEMORY = 6
_STEPS_PER_PENALTY = 20
#: Blame is read from the drift of the copies, which settles some steps after the proof.
_STEPS_AFTER_PROOF = 50


class Target(NamedTuple):
    """One member's problem: minimise Σ weights (edges − given)² over the free edges."""

    diagonal: Array
    given: Array
    free: Array
    weights: Array
    floor: Array


class Cliques:
    """The cliques' blocks, laid end to end in one vector."""

    def __init__(self, plan: Plan) -> None:
        tables = [block_table(plan, nodes) for nodes in plan.size_classes(outer_families(plan))]
        self.plan = plan
        self._shapes = [table.shape for table in tables]
        self._sources = np.concatenate([table.ravel() for table in tables])
        self.size = len(self._sources)
        self.width = max(shape[1] for shape in self._shapes)
        self._known = plan.size + len(plan.edges)
        self.copies = np.bincount(self._sources, minlength=self._known)[plan.size : self._known]
        self.rule = jnp.vectorize(partial(_slope, self), signature="(n),(m),(n),(e),(),(),()->(m)")

    def gather(self, diagonal: Array, edges: Array) -> Array:
        return jnp.concatenate([diagonal, edges, jnp.array([0, 1], edges.dtype)])[self._sources]

    def add_up(self, blocks: Array) -> tuple[Array, Array]:
        """The transpose of `gather`."""
        totals = jnp.zeros(self._known + 2, blocks.dtype).at[self._sources].add(blocks)
        return totals[: self.plan.size], totals[self.plan.size : self._known]

    def stacks(self, blocks: Array) -> list[Array]:
        parts = jnp.split(blocks, np.cumsum([np.prod(shape) for shape in self._shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


@lru_cache(GRAPHS_CACHED)
def cliques_of(plan: Plan) -> Cliques:
    return Cliques(plan)


def split(cliques: Cliques, target: Target, most_steps: int, wanted: Array) -> Outcome:
    """`converged` means that a dual bound proves the result optimal, or the problem impossible."""
    target, edge_scales = _balanced(cliques.plan, target)
    end = _iterate(cliques, lax.stop_gradient(target), most_steps, wanted)
    # An input that was inside stays as it is, whatever its weights.
    solved = end.inside & (end.steps > 0)
    numbers = jnp.concatenate([target.diagonal, target.given, target.weights, target.floor[None]])
    settings = (target.free, end.penalty, end.cushion, solved)
    both = with_rule(cliques.rule, jnp.concatenate([end.edges, end.copies]), numbers, *settings)
    edges = jnp.where(solved, both[: len(end.edges)], target.given)
    refuted = end.steps_refuted > 0
    return Outcome(edges / edge_scales, end.inside, end.optimal | refuted, end.steps, end.drift)


def _balanced(plan: Plan, target: Target) -> tuple[Target, Array]:
    """The problem in units that make the weights more even, and each edge's factor.

    Uneven weights slow the steps, and so does an uneven diagonal. Going three quarters of the way
    was the quickest in trials; the limit keeps the eigensolver's rounding below the cushion.
    """
    dtype, ends = target.given.dtype, plan.edge_index.T
    counted = (target.free & (target.weights > 0)).astype(dtype)
    logs = jnp.log2(jnp.where(counted > 0, lax.stop_gradient(target.weights), 1))
    totals, counts = (
        jnp.zeros(plan.size, dtype).at[ends].add(jnp.stack([each, each]))
        for each in (logs, counted)
    )
    means = jnp.where(counts > 0, totals / counts, logs.sum() / jnp.maximum(counted.sum(), 1))
    halvings = jnp.clip(3 / 8 * (means.max() - means), 0, 5 if dtype == jnp.float64 else 1)
    scales = 1 / (1 << halvings.round().astype(jnp.int32)).astype(dtype)
    factors = scales[ends[0]] * scales[ends[1]]
    return target._replace(
        diagonal=target.diagonal * scales**2,
        given=target.given * factors,
        weights=target.weights / factors**2,
    ), factors


class _Sweep(NamedTuple):
    edges: Array
    #: The copies' negative part. Times minus the penalty, it is the multiplier of the constraint.
    negative: Array
    #: The edges' blocks less the copies' positive part: what a plain step adds to the copies.
    residual: Array


def _sweep(
    cliques: Cliques, target: Target, copies: Array, penalty: Array, cushion: Array
) -> _Sweep:
    diagonal = target.diagonal * (1 - target.floor - cushion)
    negative = jnp.concatenate([_negative_part(stack).ravel() for stack in cliques.stacks(copies)])
    pull = cliques.add_up(copies - 2 * negative)[1]
    count = cliques.copies.astype(copies.dtype)
    change = penalty * (pull - count * target.given) / (2 * target.weights + penalty * count)
    edges = jnp.where(target.free, target.given + change, target.given)
    return _Sweep(edges, negative, cliques.gather(diagonal, edges) - (copies - negative))


class _State(NamedTuple):
    copies: Array
    penalty: Array
    #: How far inside the floor the steps aim, so that they arrive there in finitely many.
    cushion: Array
    #: The last accepted step's result and residual, and the differences of earlier ones.
    result: Array
    residual: Array
    results: Array
    residuals: Array
    #: The residual that the next point must beat; infinite unless that point is extrapolated.
    bar: Array
    fresh: Array
    edges: Array
    inside: Array
    optimal: Array
    drift: Array
    steps: Array
    steps_refuted: Array
    running: Array


def _iterate(cliques: Cliques, target: Target, most_steps: int, wanted: Array) -> _State:
    dtype = target.given.dtype
    tolerance = Newton().tolerance(dtype)
    least_cushion = max(1e-11, max(cliques.width, 8) * float(jnp.finfo(dtype).eps))
    tails, heads = cliques.plan.edge_index.T
    limits = jnp.sqrt(target.diagonal[tails] * target.diagonal[heads])

    def step(state: _State) -> _State:
        sweep = _sweep(cliques, target, state.copies, state.penalty, state.cushion)
        untouched = (jnp.abs(sweep.edges - target.given) <= state.cushion * limits) | (
            state.steps < 0
        )
        edges = jnp.where(untouched, target.given, sweep.edges)
        blocks = cliques.gather(target.diagonal * (1 - target.floor), edges)
        inside = _definite(cliques, blocks)

        multiplier = -state.penalty * sweep.negative
        on_nodes, on_edges = cliques.add_up(multiplier)
        trace = (on_nodes * target.diagonal).sum()
        changes = jnp.abs(edges - target.given)
        # A wild entry must not blur the rest, so its cost counts only up to its slope.
        cost = (target.weights * changes * jnp.minimum(changes, 2 * limits)).sum()
        slack = (multiplier * blocks).sum()
        gap = slack + _edge_gaps(target, edges, on_edges, limits).sum()
        allowed = tolerance * cost + 4 * least_cushion * trace
        optimal = inside & ((gap <= allowed) | (cost == 0))
        # No edges within their limits give the blocks a positive product with the multiplier.
        room = jnp.where(target.free, jnp.abs(on_edges) * limits - on_edges * edges, 0).sum()
        refuted = (slack + room < -4 * least_cushion * trace) | (state.steps_refuted > 0)

        cushion = jnp.clip(tolerance * cost / (4 * trace + 1e-30), least_cushion, 1e-3)
        # Short of time, settle for a point that is inside.
        late = state.steps >= most_steps * 3 // 4
        size = jnp.linalg.norm(sweep.residual) / target.diagonal.min()
        cushion = jnp.where(late, jnp.maximum(state.cushion, jnp.minimum(2 * size, 1e-2)), cushion)
        steps, steps_refuted = state.steps + 1, state.steps_refuted + refuted.astype(jnp.int32)
        done = optimal | (late & inside) | (steps_refuted >= _STEPS_AFTER_PROOF)
        advanced = _advance(state, sweep, refuted | late)
        return advanced._replace(
            copies=jnp.where(done, state.copies, advanced.copies),
            penalty=jnp.where(done, state.penalty, advanced.penalty),
            cushion=cushion,
            edges=edges,
            inside=inside,
            optimal=optimal,
            drift=jnp.abs(cliques.add_up(sweep.residual)[0]) * target.diagonal,
            steps=steps,
            steps_refuted=steps_refuted,
            running=~done & (steps < most_steps) & jnp.isfinite(size),
        )

    copies = cliques.gather(target.diagonal * (1 - target.floor), target.given)
    counted = target.free & (target.weights > 0)
    logs = jnp.where(counted, jnp.log(target.weights), 0)
    history, no = jnp.zeros((_MEMORY, cliques.size), dtype), jnp.zeros((), bool)
    start = _State(
        copies=copies,
        penalty=2 * jnp.exp(logs.sum() / jnp.maximum(counted.sum(), 1).astype(dtype)),
        cushion=jnp.asarray(least_cushion, dtype),
        result=copies,
        residual=jnp.zeros_like(copies),
        results=history,
        residuals=history,
        bar=jnp.asarray(jnp.inf, dtype),
        fresh=~no,
        edges=target.given,
        inside=no,
        optimal=no,
        drift=jnp.zeros_like(target.diagonal),
        # The first pass only tries the given edges, and does not count.
        steps=jnp.asarray(-1, jnp.int32),
        steps_refuted=jnp.zeros((), jnp.int32),
        running=wanted,
    )
    end = loops.while_loop(lambda state: state.running, step, start)
    return end._replace(steps=jnp.maximum(end.steps, 0))


def _edge_gaps(target: Target, edges: Array, on_edges: Array, limits: Array) -> Array:
    """How far each edge's term of the Lagrangian is above its least."""
    slope = 2 * target.weights * (edges - target.given) - on_edges
    move = jnp.clip(-slope / (2 * target.weights + 1e-30), -limits - edges, limits - edges)
    return jnp.where(target.free, -move * (slope + target.weights * move), 0)


def _advance(state: _State, sweep: _Sweep, plain: Array) -> _State:
    """The next copies: extrapolated, or a plain step where the last extrapolation did harm."""
    size, result = jnp.linalg.norm(sweep.residual), state.copies + sweep.residual
    harmed = ~(size <= state.bar)

    def remembered(history: Array, difference: Array) -> Array:
        history = jnp.concatenate([difference[None], history[:-1]])
        return jnp.where(state.fresh | plain, 0, history)

    results = remembered(state.results, result - state.result)
    residuals = remembered(state.residuals, sweep.residual - state.residual)
    gram = matmul(residuals, residuals.T)
    ridge = float(jnp.finfo(gram.dtype).eps) ** 0.6 * (jnp.diagonal(gram) + size**2)
    factor = lax.linalg.cholesky(gram + jnp.diag(ridge), symmetrize_input=False)
    mixture = finite_or(cho_solve((factor, True), matmul(residuals, sweep.residual)), 0)
    copies = jnp.where(harmed, state.result, result - matmul(mixture, results))

    # A large negative part means a multiplier with far to grow, which a higher penalty speeds.
    ratio = 2 * jnp.linalg.norm(sweep.negative) / jnp.linalg.norm(state.copies - sweep.negative)
    ratio = jnp.minimum(ratio, 30)
    due = (state.steps % _STEPS_PER_PENALTY == _STEPS_PER_PENALTY - 1) & ~harmed & ~plain
    rescaled = due & (ratio > 2)
    copies = jnp.where(rescaled, state.copies + sweep.negative * (1 / ratio - 1), copies)
    fresh = harmed | rescaled
    return state._replace(
        copies=copies,
        penalty=jnp.where(rescaled, state.penalty * ratio, state.penalty),
        result=result,
        residual=sweep.residual,
        results=results,
        residuals=residuals,
        bar=jnp.where(fresh | state.fresh | plain, jnp.inf, 2 * size),
        fresh=fresh,
    )


def _definite(cliques: Cliques, blocks: Array) -> Array:
    factors = [lax.linalg.cholesky(each, symmetrize_input=False) for each in cliques.stacks(blocks)]
    return jnp.stack([(factor[:, -1, -1] > 0).all() for factor in factors]).all()


@jax.custom_jvp
def _negative_part(blocks: Array) -> Array:
    vectors, values = lax.linalg.eigh(blocks, sort_eigenvalues=False)
    return matmul(vectors * jnp.minimum(values, 0)[:, None, :], vectors.mT)


@_negative_part.defjvp
def _negative_part_jvp(at: tuple[Array], along: tuple[Array]) -> tuple[Array, Array]:
    # Divided differences stay finite where eigenvalues repeat, as the eigenvectors' slopes do not.
    vectors, values = lax.linalg.eigh(at[0], sort_eigenvalues=False)
    below, sizes = -jnp.minimum(values, 0), jnp.abs(values)
    total = sizes[:, :, None] + sizes[:, None, :]
    shares = (below[:, :, None] + below[:, None, :]) / jnp.where(total > 0, total, 1)
    rotated = matmul(matmul(vectors.mT, along[0]), vectors)
    return _negative_part(at[0]), matmul(matmul(vectors, shares * rotated), vectors.mT)


def _slope(cliques: Cliques, change: Array, both: Array, numbers: Array, *settings: Array) -> Array:
    """How the edges and the copies move with the target's numbers, as the residual stays zero."""
    free, penalty, cushion, solved = settings
    copies = jnp.where(solved, both[len(free) :], 0)

    def sweep(numbers: Array, copies: Array) -> _Sweep:
        diagonal, given, weights, floor = jnp.split(
            numbers, cliques.plan.size + len(free) * np.arange(3)
        )
        target = Target(diagonal, given, free, weights, floor[0])
        return _sweep(cliques, target, copies, penalty, cushion)

    direct = jax.jvp(lambda numbers: sweep(numbers, copies), (numbers,), (change,))[1]
    linear = jax.linearize(partial(sweep, numbers), copies)[1]
    side = jnp.where(solved, -direct.residual, 0)
    moved = lax.custom_linear_solve(lambda along: linear(along).residual, side, _gmres, _gmres)
    return jnp.concatenate([direct.edges + linear(moved).edges, moved])


def _gmres(product: Callable[[Array], Array], side: Array) -> Array:
    tolerance, size = float(jnp.finfo(side.dtype).eps) ** 0.6, jnp.abs(side).max()
    unit = side / jnp.where(size > 0, size, 1)
    settings = {"restart": 40, "maxiter": 20, "solve_method": "incremental"}
    return size * jax.scipy.sparse.linalg.gmres(product, unit, tol=tolerance, **settings)[0]
