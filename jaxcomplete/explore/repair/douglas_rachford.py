"""The nearest completable covariance on a perfect DAG, by Douglas–Rachford splitting.

There the problem is convex: every clique's block must be positive definite. The state is a copy of
each block. A step projects the copies on the cone, and the edges on the given ones; Anderson's
extrapolation speeds that up. It needs no Hessian, so it is quick to compile and suits wide cliques.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.convex import negative_part
from jaxcomplete.engine import Plan, block_table, outer_families
from jaxcomplete.explore.solution import Endpoint
from jaxcomplete.inputs import GRAPHS_CACHED, Limits, per_edge, slot_values
from jaxcomplete.numerics import (
    Equation,
    as_root,
    finite_or,
    linalg,
    loops,
    matmul,
    search_tolerance,
    solve_by_gmres,
)


class Cliques:
    """The cliques' blocks, laid end to end in one vector."""

    _defined_by = ("plan",)

    def __init__(self, plan: Plan) -> None:
        tables = [block_table(plan, nodes) for nodes in plan.size_classes(outer_families(plan))]
        self.plan = plan
        self._shapes = [table.shape for table in tables]
        self._sources = np.concatenate([table.ravel() for table in tables])
        self.size = len(self._sources)
        self.width = max(shape[1] for shape in self._shapes)
        self._known = plan.size + len(plan.edges)
        self.copies = np.bincount(self._sources, minlength=self._known)[plan.size : self._known]

    def gather(self, diagonal: Array, edges: Array) -> Array:
        return slot_values(diagonal, edges)[self._sources]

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


def all_definite(cliques: Cliques, blocks: Array) -> Array:
    factors = [linalg.cholesky(each) for each in cliques.stacks(blocks)]
    return jnp.stack([(factor[:, -1, -1] > 0).all() for factor in factors]).all()


def least_cushion(width: int, dtype: np.dtype) -> float:
    """How far above the floor a projection must aim, to stay above it after rounding."""
    return max(1e-11, max(width, 8) * float(jnp.finfo(dtype).eps))


_MEMORY = 6


class History(NamedTuple):
    #: The last plain step's result and residual.
    result: Array
    residual: Array
    #: `(memory, n)`: the differences between successive results, and between residuals.
    results: Array
    residuals: Array
    #: The norm that the next residual must stay below; infinite unless its point is extrapolated.
    bar: Array
    #: Whether the next step starts the memory anew.
    fresh: Array

    def restarted(self, where: Array) -> "History":
        return self._replace(bar=jnp.where(where, jnp.inf, self.bar), fresh=self.fresh | where)


def empty_history(point: Array) -> History:
    none = jnp.zeros((_MEMORY, len(point)), point.dtype)
    no_bar = jnp.asarray(jnp.inf, point.dtype)
    return History(point, jnp.zeros_like(point), none, none, no_bar, jnp.ones((), bool))


def extrapolate(
    history: History, point: Array, residual: Array, plain: Array
) -> tuple[Array, History]:
    """The next point. If the last extrapolation did harm, take the plain step, and restart."""
    size, result = jnp.linalg.norm(residual), point + residual
    harmed, forget = ~(size <= history.bar), history.fresh | plain

    def remembered(differences: Array, latest: Array) -> Array:
        return jnp.where(forget, 0, jnp.concatenate([latest[None], differences[:-1]]))

    results = remembered(history.results, result - history.result)
    residuals = remembered(history.residuals, residual - history.residual)
    # The mixture of the differences that best cancels the residual, by ridge regression.
    gram = matmul(residuals, residuals.T)
    ridge = float(jnp.finfo(gram.dtype).eps) ** 0.6 * (jnp.diagonal(gram) + size**2)
    factor = linalg.cholesky(gram + jnp.diag(ridge))
    mixture = finite_or(linalg.solve_factored(factor, matmul(residuals, residual)), 0)
    point = jnp.where(harmed, history.result, result - matmul(mixture, results))
    bar = jnp.where(harmed | forget, jnp.inf, 2 * size)
    return point, History(result, residual, results, residuals, bar, harmed)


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
    #: On the free edges, in their own units.
    limits: Limits | None = None

    @property
    def clipped(self) -> Array:
        return self.limits.clip(self.given) if self.limits else self.given


def solve_by_splitting(
    cliques: Cliques, target: Target, most_steps: Any, wanted: Array
) -> Endpoint:
    """`converged` means that a dual bound proves the result optimal, or the problem impossible."""
    target, edge_scales = _balanced(cliques.plan, target)
    end = _iterate(cliques, lax.stop_gradient(target), most_steps, wanted)
    # An input that was inside stays as it is, whatever its weights.
    solved = end.inside & (end.steps > 0)
    of_edges = target.given, target.weights, *(target.limits or ())
    numbers = jnp.concatenate([target.floor[None], target.diagonal, *of_edges])
    settings = jnp.stack([end.penalty, end.cushion, solved.astype(numbers.dtype)])
    equation, root = (
        Equation(_residual, (cliques,), solve_by_gmres, True),
        jnp.concatenate([end.edges, end.copies]),
    )
    both = as_root(equation, root, numbers, target.free.astype(numbers.dtype), settings)
    edges = jnp.where(solved, both[: len(end.edges)], target.clipped)
    refuted = end.steps_refuted > 0
    return Endpoint(edges / edge_scales, end.inside, end.optimal | refuted, end.steps, end.drift)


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
    factors = per_edge(plan.dag, scales)
    return target._replace(
        diagonal=target.diagonal * scales**2,
        given=target.given * factors,
        weights=target.weights / factors**2,
        limits=target.limits and Limits(*(end * factors for end in target.limits)),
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
    negative = jnp.concatenate([negative_part(stack).ravel() for stack in cliques.stacks(copies)])
    pull = cliques.add_up(copies - 2 * negative)[1]
    count = cliques.copies.astype(copies.dtype)
    change = penalty * (pull - count * target.given) / (2 * target.weights + penalty * count)
    edges = jnp.where(target.free, target.given + change, target.given)
    edges = target._replace(given=edges).clipped
    return _Sweep(edges, negative, cliques.gather(diagonal, edges) - (copies - negative))


class _SplittingState(NamedTuple):
    copies: Array
    penalty: Array
    #: How far inside the floor the steps aim, so that they arrive there in finitely many.
    cushion: Array
    history: History
    edges: Array
    inside: Array
    optimal: Array
    #: `(p,)`: how fast each node's copies move. Without a solution, it tells the nodes to blame.
    drift: Array
    steps: Array
    #: Steps since the problem was proved impossible.
    steps_refuted: Array
    running: Array


class _Duality(NamedTuple):
    """What the multiplier of one sweep proves about its edges."""

    optimal: Array
    impossible: Array
    #: The cushion that would cost no more than the tolerance.
    cushion: Array


def _iterate(cliques: Cliques, target: Target, most_steps: Any, wanted: Array) -> _SplittingState:
    dtype, no = target.given.dtype, jnp.zeros((), bool)
    copies = cliques.gather(target.diagonal * (1 - target.floor), target.given)
    counted = target.free & (target.weights > 0)
    logs = jnp.where(counted, jnp.log(target.weights), 0)
    start = _SplittingState(
        copies=copies,
        penalty=2 * jnp.exp(logs.sum() / jnp.maximum(counted.sum(), 1).astype(dtype)),
        cushion=jnp.asarray(least_cushion(cliques.width, dtype), dtype),
        history=empty_history(copies),
        edges=target.given,
        inside=no,
        optimal=no,
        drift=jnp.zeros_like(target.diagonal),
        # The first pass only tries the given edges, and does not count.
        steps=jnp.asarray(-1, jnp.int32),
        steps_refuted=jnp.zeros((), jnp.int32),
        running=wanted,
    )
    step = partial(_step, cliques, target, most_steps)
    end = loops.while_loop(lambda state: state.running, step, start)
    return end._replace(steps=jnp.maximum(end.steps, 0))


def _step(
    cliques: Cliques, target: Target, most_steps: Any, state: _SplittingState
) -> _SplittingState:
    sweep = _sweep(cliques, target, state.copies, state.penalty, state.cushion)
    limits = jnp.sqrt(per_edge(cliques.plan.dag, target.diagonal))
    barely_moved = jnp.abs(sweep.edges - target.clipped) <= state.cushion * limits
    edges = jnp.where(barely_moved | (state.steps < 0), target.clipped, sweep.edges)
    blocks = cliques.gather(target.diagonal * (1 - target.floor), edges)
    inside = all_definite(cliques, blocks)
    proof = _duality(cliques, target, edges, blocks, -state.penalty * sweep.negative, limits)
    optimal, refuted = inside & proof.optimal, proof.impossible | (state.steps_refuted > 0)

    # Short of time, widen the cushion and settle for a point that is inside.
    late = state.steps >= most_steps * 3 // 4
    size = jnp.linalg.norm(sweep.residual) / target.diagonal.min()
    wider = jnp.maximum(state.cushion, jnp.minimum(2 * size, 1e-2))
    steps, steps_refuted = state.steps + 1, state.steps_refuted + refuted.astype(jnp.int32)
    done = optimal | (late & inside) | (steps_refuted >= _STEPS_AFTER_PROOF)
    copies, penalty, history = _advance(state, sweep, plain=refuted | late)
    return _SplittingState(
        copies=jnp.where(done, state.copies, copies),
        penalty=jnp.where(done, state.penalty, penalty),
        cushion=jnp.where(late, wider, proof.cushion),
        history=history,
        edges=edges,
        inside=inside,
        optimal=optimal,
        drift=jnp.abs(cliques.add_up(sweep.residual)[0]) * target.diagonal,
        steps=steps,
        steps_refuted=steps_refuted,
        running=~done & (steps < most_steps) & jnp.isfinite(size),
    )


def _duality(
    cliques: Cliques, target: Target, edges: Array, blocks: Array, multiplier: Array, limits: Array
) -> _Duality:
    """The duality gap, and Farkas' certificate. No definite block has an edge past its limit."""
    tolerance, least = search_tolerance(edges.dtype), least_cushion(cliques.width, edges.dtype)
    on_nodes, on_edges = cliques.add_up(multiplier)
    trace = (on_nodes * target.diagonal).sum()
    rounding = 4 * least * trace
    changes = jnp.abs(edges - target.given)
    # A wild entry must not blur the rest, so its cost counts only up to its slope.
    cost = (target.weights * changes * jnp.minimum(changes, 2 * limits)).sum()
    slack = (multiplier * blocks).sum()
    low, high = (target._replace(given=end).clipped for end in (-limits, limits))
    gap = slack + _edge_gaps(target, edges, on_edges, low, high).sum()
    # The most that the free edges can add to the blocks' product with the multiplier.
    room = jnp.where(target.free, on_edges * (jnp.where(on_edges > 0, high, low) - edges), 0).sum()
    return _Duality(
        optimal=(gap <= tolerance * cost + rounding) | (cost == 0),
        impossible=slack + room < -rounding,
        cushion=jnp.clip(tolerance * cost / (4 * trace + 1e-30), least, 1e-3),
    )


def _edge_gaps(target: Target, edges: Array, on_edges: Array, low: Array, high: Array) -> Array:
    """How far each edge's term of the Lagrangian is above its least."""
    slope = 2 * target.weights * (edges - target.given) - on_edges
    move = jnp.clip(-slope / (2 * target.weights + 1e-30), low - edges, high - edges)
    return jnp.where(target.free, -move * (slope + target.weights * move), 0)


def _advance(state: _SplittingState, sweep: _Sweep, plain: Array) -> tuple[Array, Array, History]:
    """The next copies, penalty and history."""
    copies, history = extrapolate(state.history, state.copies, sweep.residual, plain)
    # A large negative part means a multiplier with far to grow, which a higher penalty speeds.
    ratio = 2 * jnp.linalg.norm(sweep.negative) / jnp.linalg.norm(state.copies - sweep.negative)
    ratio = jnp.minimum(ratio, 30)
    due = (state.steps % _STEPS_PER_PENALTY == _STEPS_PER_PENALTY - 1) & ~history.fresh & ~plain
    raised = due & (ratio > 2)
    # The negative part shrinks as the penalty grows, so that the multiplier stays.
    copies = jnp.where(raised, state.copies + sweep.negative * (1 / ratio - 1), copies)
    return (
        copies,
        jnp.where(raised, state.penalty * ratio, state.penalty),
        history.restarted(raised),
    )


def _residual(cliques: Cliques, root: Array, numbers: Array, free: Array, settings: Array) -> Array:
    """Zero where a sweep gives back the edges, and leaves the copies as they are."""
    penalty, cushion, solved = settings[0], settings[1], settings[2] > 0
    edges, copies = jnp.split(jnp.where(solved, root, 0), [len(free)])
    given, weights, *ends = numbers[1 + cliques.plan.size :].reshape(-1, len(free))
    diagonal, limits = numbers[1 : 1 + cliques.plan.size], Limits(*ends) if ends else None
    target = Target(diagonal, given, free > 0, weights, numbers[0], limits)
    sweep = _sweep(cliques, target, copies, penalty, cushion)
    return jnp.where(solved, jnp.concatenate([edges - sweep.edges, -sweep.residual]), root)
