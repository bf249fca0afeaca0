"""The interior-point method: Mehrotra's predictor-corrector, with Nesterov and Todd's scaling.

Bad scaling and nearly singular entries do it little harm, but each step factors a matrix that has a
row for each free entry, or for each fixed one. It finds the ends of ranges, a point inside limits,
the greatest determinant within limits, and the repairs that projections leave open.

Sources: Todd, Toh and Tütüncü (1998) for the direction; Vandenberghe, Boyd and Wu (1998) for the
determinant within limits.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcomplete.convex.dual_newton import best_length, has_settled
from jaxcomplete.convex.newton_system import MOST_FREE, System, by_hessian, by_products, congruence
from jaxcomplete.convex.problem import DenseProblem, blend, is_above, lowered, with_fixed
from jaxcomplete.inputs import Limits, outer
from jaxcomplete.margins import spectrum
from jaxcomplete.numerics import linalg, loops, matmul, report_progress, stacks
from jaxcomplete.runtime import AnyArray, is_on_host, xp

_MOST_STEPS, _MOST_RETREATS = 100, 4
_WIDEST_UNROLLED, _WIDEST_FOR_JACOBI = 8, 12
#: The Hessian of the free entries needs no QR in float64, which makes up for this many more rows.
_FREE_PER_FIXED = 6
#: But QR copes better with nearly singular fixed blocks, so it serves up to so many entries of its
#: basis; except in a batch of tiny problems, where the library's calls would take most of the time.
_LEAST_BASIS, _MOST_BASIS = 100, 30_000
#: From a target and a dual residual: the changes of the matrix and its multiplier, and both scaled.
_Solver = Callable[[AnyArray, AnyArray], tuple[AnyArray, ...]]


class _Inequalities:
    """The linear constraints on single entries, as a stack `(k, p, p)` that may be empty.

    Two layers are the limits. For a 1-norm term, two more keep an epigraph variable above ±δ.
    """

    def __init__(self, problem: DenseProblem, like: AnyArray) -> None:
        layers = list(problem.limits) if problem.limits.exist.any() else []
        count, self.l1 = len(layers), 0.0 if problem.l1 is None else ~problem.fixed * problem.l1
        if problem.l1 is not None:
            layers += [np.where(self.l1, problem.given, np.nan)] * 2
        ends, layer = np.reshape(layers, (-1, *like.shape)), np.arange(len(layers))[:, None, None]
        self.exist = np.isfinite(ends)
        self.ends = np.where(self.exist, ends, 0).astype(like.dtype)
        self.signs = (self.exist * (-1) ** layer).astype(like.dtype)
        self.of_l1 = (self.exist & (layer >= count)).astype(like.dtype)

    def slacks(self, matrix: AnyArray, epigraph: Any = 0) -> AnyArray:
        return xp.where(self.exist, self.signs * (matrix[None] - self.ends) + epigraph, 1)


class PathPoint(NamedTuple):
    """The primal and dual variables, or a direction for them."""

    matrix: AnyArray
    #: The semidefinite multiplier of the floor.
    multiplier: AnyArray
    #: `(k, p, p)`: the multipliers of the inequalities, and the bounds on |δ| in those of a 1-norm.
    duals: AnyArray
    epigraph: AnyArray

    def moved(self, direction: "PathPoint", length: AnyArray) -> "PathPoint":
        return jax.tree.map(lambda x, change: x + length * change, self, direction)


class PathEnd(NamedTuple):
    #: The last iterate, which is strictly inside, and its barrier parameter.
    last: PathPoint
    mu: AnyArray
    #: The best point that a predictor reached, which may be on the boundary, and its duality gap.
    best: PathPoint
    gap: AnyArray


class _PathState(NamedTuple):
    end: PathEnd
    trial: PathPoint
    #: The last iterate's distance from the central path.
    offset: AnyArray
    steps: AnyArray
    retreats: AnyArray
    running: AnyArray


def takes_hessian(problem: DenseProblem, dtype: Any = np.float64) -> bool:
    """Whether the steps solve for the free entries. Otherwise they use a `System`."""
    fixed, free = (int(np.triu(each).sum()) for each in (problem.fixed, ~problem.fixed))
    is_curved = problem.l1 is not None or np.any(problem.weights) or problem.limits.exist.any()
    is_quicker = dtype == np.float64 and free <= min(_FREE_PER_FIXED * fixed, MOST_FREE)
    basis = min(fixed, free) * (fixed + free)
    suits_qr = basis <= _MOST_BASIS and (is_on_host() or basis > _LEAST_BASIS)
    return bool(is_curved or (is_quicker and not suits_qr))


def follow_path(
    problem: DenseProblem,
    start: AnyArray,
    tolerance: float,
    *,
    inverse: AnyArray | None = None,
    wanted: Any = True,
    centred: bool = False,
    logdet: bool = False,
    until: Callable[[PathPoint], Any] = lambda _: False,
) -> PathEnd:
    """Minimise the cost, or with `logdet` maximise the determinant, to a relative duality gap.

    The start is strictly above the floor and within the limits, and gives the fixed entries their
    values. Only it, its `inverse` and the slopes may be traced. An inverse that is exactly zero at
    the free entries keeps the multiplier feasible, which float32 needs. With `centred`, the last
    iterate is brought onto the central path. The steps also end `until` an iterate will do.
    """
    free, rules, p = ~problem.fixed, _Inequalities(problem, start), len(start)
    degree = int(rules.exist.sum()) + (0 if logdet else p)
    system: Callable[..., _Solver] = partial(_on_free, by_products if logdet else by_hessian, free)
    if splits := not takes_hessian(problem, start.dtype):
        system = partial(_by_splitting, System(~free, is_strict=True), start)

    def gradient(matrix: AnyArray) -> AnyArray:
        return xp.where(free, problem.weights * (matrix - problem.given) + problem.slopes, 0)

    def dual_residual(point: PathPoint) -> AnyArray:
        forces = xp.where(free, point.multiplier, 0) + (rules.signs * point.duals).sum(0)
        return forces - gradient(point.matrix)

    def complementarity(point: PathPoint) -> AnyArray:
        of_cone = 0 if logdet else (lowered(point.matrix, problem.floor) * point.multiplier).sum()
        return xp.abs(of_cone + (rules.slacks(point.matrix, point.epigraph) * point.duals).sum())

    def advance(state: _PathState) -> _PathState:
        point, mu = state.trial, complementarity(state.trial) / degree
        residual = dual_residual(point)
        # Beside singular blocks the start's inverse is huge at free entries too, and is small once
        # scaled only if its fixed entries join the residual. The steps centre until that has gone.
        if is_far := splits and is_on_host() and abs(residual).max() > abs(problem.slopes).max():
            residual = np.where(free, residual, point.multiplier)
        step = _NewtonStep(problem, rules, point, residual, system)
        offset = xp.linalg.norm(step.values**2 / (1 if logdet else mu) - 1)
        predictor, length, second_order = step.toward(float(logdet), 0)
        length = xp.minimum(length, 1)
        reached = point.moved(predictor, length)
        gap = mu if logdet else complementarity(reached) + xp.abs(dual_residual(reached)).sum()
        best = loops.either(gap < state.end.gap, lambda: (reached, gap), lambda: state.end[2:])
        size = xp.abs(problem.cost(best[0].matrix)) + xp.abs(problem.slopes).max() + float(logdet)
        report_progress("the interior-point method", best[1] / size)

        # The barrier parameter falls by Mehrotra's rule, but waits for a determinant that lags.
        is_closed = best[1] <= tolerance * size
        kept = xp.clip(offset if logdet else float(is_far), 1 - length, 1)
        target = mu * xp.where(is_closed, 1, xp.maximum(kept**2, 1e-3))
        terms = (xp.where(is_closed, 0, 1 - kept) * term for term in second_order)
        corrector, length, _ = step.toward(1 if logdet else target, target, *terms)
        length = xp.minimum((0.9 + 0.09 * xp.minimum(length, 1)) * length, 1)
        trial = point.moved(corrector, length)
        is_near = is_closed & (offset < 2e-4 * p)  # Then the trial is centred to about its square.
        is_centred = is_near | has_settled(offset, state.offset)
        is_done = is_closed & (not centred or is_centred) | until(point)
        running = ~is_done & (length > 1e-3) & (state.steps < _MOST_STEPS)
        last = loops.either(is_near & (length == 1), lambda: trial, lambda: point)
        end = PathEnd(last, mu, *best)
        moved = _PathState(end, trial, offset, state.steps + 1, state.retreats, running)

        # Where rounding has put the trial outside, it retreats half way.
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, point, state.end.last)
        retries = state.retreats < _MOST_RETREATS
        back = state._replace(trial=halfway, retreats=state.retreats + 1, running=retries)
        is_inside = (step.values > 0).all() & (step.slacks > 0).all()
        return loops.either(is_inside, lambda: moved, lambda: back)

    # The multipliers start near the central path, and so large that the cost hardly disturbs them.
    lower = linalg.cholesky(lowered(start, problem.floor))
    if inverse is None:
        inverse = linalg.solve_factored(lower, xp.eye(p, dtype=start.dtype))
    terms = [2 * gradient(start)] if problem.l1 is None else [2 * gradient(start), rules.l1]
    mu = sum(xp.linalg.norm(congruence(lower.T, term)) for term in terms) + float(logdet)
    above = xp.abs(start - problem.given) + 2 * mu / xp.where(rules.l1 > 0, rules.l1, 1)
    epigraph = rules.of_l1 * above[None]
    duals = xp.where(rules.exist, mu / rules.slacks(start, epigraph), 0)
    first = PathPoint(start, mu * (inverse + inverse.T) / 2 + gradient(start), duals, epigraph)
    far, count = xp.full_like(mu, np.inf), xp.zeros((), np.int32)
    state = _PathState(PathEnd(first, mu, first, far), first, far, count, count, wanted & (mu > 0))
    return loops.while_loop(lambda state: state.running, advance, state).end


class _NewtonStep:
    """Newton's equations at one iterate, for both the predictor and the corrector.

    The scaling G makes both G⁻¹ X G⁻ᵀ and Gᵀ S G the diagonal matrix of `values`, for the matrix X
    less its floor and the multiplier S. The `system` solves G⁻¹ ΔX G⁻ᵀ + Gᵀ ΔS G = target, where ΔX
    is zero at the fixed entries, and ΔS = curvature ΔX − residual at the free ones.
    """

    def __init__(
        self,
        problem: DenseProblem,
        rules: _Inequalities,
        point: PathPoint,
        residual: AnyArray,
        system: Callable[..., _Solver],
    ) -> None:
        self._rules, self._duals, self._residual = rules, point.duals, residual
        lower = linalg.cholesky(lowered(point.matrix, problem.floor))
        squares, vectors = _eigh(_congruence(lower.T, point.multiplier))
        self.values, roots = xp.sqrt(squares), squares[None] ** 0.25
        self._scaling = _product(lower, vectors) / roots
        self._inverse = (linalg.solve_lower(lower, vectors, transposed=True) * roots).T
        self.slacks = rules.slacks(point.matrix, point.epigraph)
        # Each epigraph variable is eliminated, as its two multipliers add up to its weight.
        self._ratios = ratios = point.duals / self.slacks
        self._sums = xp.where(rules.of_l1.any(0), (rules.of_l1 * ratios).sum(0), np.inf)
        self._skew = (rules.of_l1 * rules.signs * ratios).sum(0) / self._sums
        curvature = problem.weights + ((1 - rules.of_l1) * ratios).sum(0)
        curvature += 4 * xp.where(rules.of_l1 > 0, ratios, 1).prod(0) / self._sums
        self._solve = system(self._scaling, self._inverse, curvature)

    def toward(
        self, of_cone: Any, of_rules: Any, cone_term: Any = 0, rules_term: Any = 0
    ) -> tuple[PathPoint, AnyArray, tuple[AnyArray, AnyArray]]:
        """The direction to these complementarity products, less two second-order terms; its length
        to the boundary; and its own such terms."""
        rules, duals, values = self._rules, self._duals, self.values
        target = xp.diag(of_cone / values - values) - cone_term / (values[:, None] + values[None])
        wanted = xp.where(rules.exist, (of_rules - rules_term) / self.slacks, 0)
        excess = (rules.of_l1 * wanted).sum(0) - rules.l1
        residual = self._residual + (rules.signs * (wanted - duals)).sum(0) - self._skew * excess
        matrix, multiplier, *scaled = self._solve(target, residual)
        epigraph = rules.of_l1 * (excess / self._sums - self._skew * matrix)[None]
        changes = rules.signs * matrix[None] + epigraph
        direction = PathPoint(matrix, multiplier, wanted - duals - self._ratios * changes, epigraph)
        rates = [_eigh(xp.stack(scaled) / outer(xp.sqrt(values))[None], False)[0]]
        rates += [changes / self.slacks, direction.duals / xp.where(rules.exist, duals, 1)]
        length = -1 / xp.minimum(xp.concatenate([x.ravel() for x in rates]).min(), -0.5)
        product = _product(*scaled)
        return direction, length, (product + product.T, changes * direction.duals)


@jax.jit
def _by_outer_products(a: AnyArray, b: AnyArray) -> AnyArray:
    return reduce(xp.add, (a[:, k, None] * b[None, k] for k in range(len(b))))


def _product(a: AnyArray, b: AnyArray) -> AnyArray:
    """For a batch of small matrices, the library's product is several times as slow."""
    return matmul(a, b) if is_on_host() or len(a) > _WIDEST_UNROLLED else _by_outer_products(a, b)


_congruence = partial(congruence, multiply=_product)


def _eigh(matrices: AnyArray, with_vectors: bool = True) -> tuple[AnyArray, Any]:
    """For a batch of small matrices, Jacobi's method is several times as quick as the library."""
    if is_on_host() or matrices.shape[-1] > _WIDEST_FOR_JACOBI:
        return linalg.eigh(matrices) if with_vectors else (linalg.eigvalsh(matrices), None)
    # The sweeps end at ε times the unit. The values alone are rates near 1, and settle long before.
    norm = xp.linalg.norm(matrices, axis=(-2, -1))
    unit = norm if with_vectors else xp.full_like(norm, 2 / stacks.epsilon(norm) ** 0.5)
    values, vectors = spectrum(matrices, 0 * unit, unit)
    return unit[..., None] * values, vectors


def _on_free(
    method: Callable[..., Any], free: np.ndarray, _: AnyArray, inverse: AnyArray, curvature: Any
) -> _Solver:
    solve_free = method(inverse, free, curvature)

    def solve(target: AnyArray, residual: AnyArray) -> tuple[AnyArray, ...]:
        change = solve_free(_congruence(inverse.T, target) + residual)
        scaled = _congruence(inverse, change)
        return change, _congruence(inverse.T, target - scaled), scaled, target - scaled

    return solve


def _by_splitting(
    system: System, start: AnyArray, scaling: AnyArray, inverse: AnyArray, _: Any
) -> _Solver:
    known, lower, root = (x[..., None] for x in (start, inverse.T, scaling))
    split = system.splitter(known, lower, root, np.ones(1, bool))

    def solve(target: AnyArray, residual: AnyArray) -> tuple[AnyArray, ...]:
        parts = split((target + _congruence(scaling.T, residual))[..., None])[0]
        primal, dual = parts.primal[..., 0], parts.dual[..., 0] - residual
        return primal, dual, _congruence(inverse, primal), _congruence(scaling.T, dual)

    return solve


def off_the_limits(matrix: Any, limits: Limits, floor: float) -> Any:
    """On the host: a matrix near this one that touches no limit and is above the floor, or None."""
    if not limits.exist.any():
        return matrix
    far = blend(matrix, limits.inset(0.25).clip(matrix), floor, 0.25 ** np.arange(22))
    return None if far is None else (matrix + far) / 2


def phase_one(problem: DenseProblem) -> tuple[Any, Any]:
    """On the host: a matrix within the limits, above the floor if any is; and the multiplier.

    The diagonal may exceed 1, and that excess is minimised.
    """
    eye, floor = np.eye(len(problem.given), dtype=bool), problem.floor
    start = problem.limits.inset(0.25).clip(problem.given)
    start = lowered(start, min(np.linalg.eigvalsh(start)[0] - floor, 0) - 1)
    elastic = DenseProblem(start, 0, problem.lower, np.where(eye, np.inf, problem.upper), floor)

    def is_decided(point: PathPoint) -> Any:
        excess = (point.matrix - problem.lower)[eye]
        is_least = (lowered(point.matrix, floor) * point.multiplier).sum() < excess.sum() / 1000
        return is_least | is_above(point.matrix, floor + 10 * excess.max() + 1e-13)

    end = follow_path(elastic._replace(slopes=1.0 * eye), start, 0, until=is_decided).last
    return np.clip(end.matrix, problem.lower, problem.upper), end.multiplier


def raise_determinant_within(matrix: Any, blank: Any, limits: Limits) -> tuple[Any, bool]:
    """As `raise_determinant`, with limits on the blanks."""
    problem = with_fixed(matrix, 0.0, ~blank, 0, limits)
    if not problem.limits.exist.any():
        return raise_determinant(matrix, blank)
    if (start := off_the_limits(matrix, limits, 0)) is None:
        return matrix, False
    end = follow_path(problem, start, 1e-10, centred=True, logdet=True)
    matrix, rules = end.last.matrix, _Inequalities(problem, start)

    # The blanks whose limit is active take it exactly, and Newton's method settles the others.
    sensitivity = outer(end.last.multiplier.diagonal())
    is_active = rules.exist & (rules.slacks(matrix) ** 2 * sensitivity[None] < end.mu)
    if is_above(exact := np.select(is_active, rules.ends, matrix), 0):
        exact, is_final = raise_determinant(exact, blank & ~is_active.any(0))
        within = limits.clip(exact)
        if is_final and np.abs(within - exact).max() < 1e-9 and is_above(within, 0):
            matrix = within
    return matrix, bool(end.mu < 1e-6)


def raise_determinant(matrix: Any, blank: Any) -> tuple[Any, bool]:
    """On the host: from a definite completion, that of greatest determinant by Newton's method on
    the blanks; and whether it was reached."""
    count, last = np.count_nonzero(blank) // 2, np.inf
    # Without the Hessian, a nearly singular matrix gains little at each step, and slowly.
    for _ in range(0 if not count else _MOST_STEPS if count <= MOST_FREE else _MOST_STEPS // 5):
        whitener = linalg.solve_lower(linalg.cholesky(matrix), np.eye(len(matrix)))
        step = by_products(whitener, blank)(whitener.T @ whitener)
        rates = linalg.eigvalsh(congruence(whitener, step))
        decrement = float(np.linalg.norm(rates))
        report_progress("the greatest determinant", decrement)
        # Below 1/4 the decrement at least halves at each step, until rounding takes over.
        if not np.isfinite(decrement) or last / 2 < decrement < last * 2 < 1e-3:
            return matrix, last < 1e-3
        trial, last = matrix + best_length(rates) * step, decrement
        if not is_above(trial, 0):
            return matrix, decrement < 1e-3
        matrix = trial
        if decrement < 1e-7:
            return matrix, True
    return matrix, not count
