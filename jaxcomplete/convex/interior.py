"""Newton's method from inside the definite matrices, on the free entries.

It raises the determinant of a completion. It also solves the small problems that are too badly
scaled or too nearly singular for projections, since neither harms its accuracy. It forms the
Hessian, at a cost that grows with the cube of the number of free entries.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.compiler import AnyArray, is_on_host, xp
from jaxcomplete.convex.problem import DenseProblem, is_above, lowered
from jaxcomplete.numerics import linalg, loops, matmul, report_progress

#: The most free entries whose Hessian is formed. That takes 1.5 GB, and seconds to factor.
MOST_FREE = 8000
_ROWS_AT_ONCE, _MOST_STEPS, _MOST_PRODUCTS = 256, 100, 400
Solver = Callable[[Any], Any]


def raise_determinant(matrix: Any, blank: Any) -> tuple[Any, bool]:
    """On the host: from a definite completion, the best one, and whether that was reached."""
    count, last = np.count_nonzero(blank) // 2, np.inf
    # Without the Hessian, a nearly singular matrix gains little at each step, and slowly.
    for _ in range(0 if not count else _MOST_STEPS if count <= MOST_FREE else _MOST_STEPS // 5):
        whitener = _whitener(matrix)
        step = _determinant_step(whitener, blank)
        rates = _rates(whitener, step)
        decrement = float(np.linalg.norm(rates))
        report_progress("the greatest determinant", decrement)
        # Below 1/4 the decrement at least halves at each step, until rounding takes over.
        if not np.isfinite(decrement) or last / 2 < decrement < last * 2 < 1e-3:
            return matrix, last < 1e-3
        trial, last = matrix + _best_length(rates) * step, decrement
        if not linalg.cholesky(trial)[-1, -1] > 0:
            return matrix, decrement < 1e-3
        matrix = trial
        if decrement < 1e-7:
            return matrix, True
    return matrix, not count


class PathPoint(NamedTuple):
    matrix: AnyArray
    multiplier: AnyArray
    #: ⟨multiplier, matrix − floor I⟩: about how far the cost is above the least.
    gap: AnyArray
    steps: AnyArray
    running: AnyArray


def follow_path(
    problem: DenseProblem, free: np.ndarray, start: AnyArray, tolerance: float, wanted: Any = True
) -> PathPoint:
    """Mehrotra's primal-dual method with the HKM direction, to a gap of that share of the cost.

    The start is strictly above the floor, and has the fixed entries. There are no other limits.
    """

    def slope_at(matrix: AnyArray) -> AnyArray:
        return xp.where(free, problem.weights * (matrix - problem.given) + problem.slopes, 0)

    def advance(point: PathPoint) -> PathPoint:
        matrix, multiplier = point.matrix, point.multiplier
        room = lowered(matrix, problem.floor)
        step, pull = _mehrotra_step(room, multiplier, slope_at(matrix), problem.weights, free)
        matrix, multiplier = matrix + step, multiplier + pull
        gap = (lowered(matrix, problem.floor) * multiplier).sum()
        error = (gap + xp.abs(xp.where(free, multiplier, 0) - slope_at(matrix)).sum()) / (
            xp.abs(problem.cost(matrix)) + xp.abs(problem.slopes).max()
        )
        report_progress("the interior-point method", error)
        running = (error > tolerance) & (point.steps < _MOST_STEPS)
        moved = PathPoint(matrix, multiplier, gap, point.steps + 1, running)
        stopped = point._replace(running=running & False)
        return loops.either(
            is_above(matrix, problem.floor) & (gap > 0), lambda: moved, lambda: stopped
        )

    # The multiplier starts on the central path, and so large that the slope hardly disturbs it.
    lower = linalg.cholesky(lowered(start, problem.floor))
    size = xp.linalg.norm(matmul(matmul(lower.T, slope_at(start)), lower))
    whitener = _whitener(lowered(start, problem.floor))
    multiplier, count = size * matmul(whitener.T, whitener), xp.zeros((), np.int32)
    first = PathPoint(start, multiplier, size * len(start), count, wanted & (size > 0))
    return loops.while_loop(lambda point: point.running, advance, first)


def _mehrotra_step(
    room: AnyArray, multiplier: AnyArray, slope: AnyArray, weights: Any, free: np.ndarray
) -> Any:
    """The changes of the matrix and of the multiplier; NaN once rounding has stopped them."""
    whitener, dual_whitener = _whitener(room), _whitener(multiplier)
    inverse = matmul(whitener.T, whitener)
    solve = _by_hessian(inverse, multiplier, free, weights)

    def toward(goal: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        step = solve(goal - slope)
        pull = goal - multiplier - _symmetric(inverse, step, multiplier)
        rates = xp.concatenate([_rates(whitener, step), _rates(dual_whitener, pull)])
        return step, pull, -1 / xp.minimum(rates.min(), -0.5)

    gap, (step, pull, reach) = (room * multiplier).sum(), toward(0 * room)
    reach = xp.minimum(reach, 1)
    left = ((room + reach * step) * (multiplier + reach * pull)).sum() / gap
    centring = xp.clip(left**2, 1e-3, 1) * gap / len(room) * inverse
    step, pull, reach = toward(centring - reach * _symmetric(inverse, step, pull))
    length = xp.minimum((0.9 + 0.08 * xp.minimum(reach, 1)) * reach, 1)
    length = xp.where(reach > 1e-3, length, np.nan)
    return length * step, length * pull


def _by_hessian(a: AnyArray, b: AnyArray, free: np.ndarray, weights: Any = 0) -> Solver:
    """Solves (a H b + b H a) / 2 + weights H = side on the free entries, for H zero elsewhere."""
    i, j = (each.astype(np.int32) for each in np.nonzero(np.triu(free, 1)))
    own, orders = np.diag_indices(len(i)), [(a, b)] if a is b else [(a, b), (b, a)]
    # NumPy works by bands, to spare memory, and on the lower triangle alone. XLA fuses the whole.
    height = _ROWS_AT_ONCE if is_on_host() else len(i)
    hessian = xp.zeros((len(i), len(i)), a.dtype)
    for first in range(0, len(i), height):
        rows, seen = slice(first, first + height), slice(first + height)
        # Whole rows are gathered last, which is far quicker than gathering single entries.
        pairs = [(x[:, i[rows]] / len(orders), y[:, j[rows]]) for x, y in orders]
        band = sum(x[i[seen]] * y[j[seen]] + x[j[seen]] * y[i[seen]] for x, y in pairs)
        hessian = xp.put(hessian, (rows, seen), xp.transpose(band))
    diagonal = hessian[own] + xp.broadcast_to(weights, a.shape)[i, j]

    def with_ridge(state: tuple[AnyArray, Any]) -> tuple[AnyArray, Any]:
        ridge = state[1]
        return linalg.cholesky(xp.put(hessian, own, diagonal * (1 + ridge))), 100 * ridge + 1e-14

    def has_failed(state: tuple[AnyArray, Any]) -> AnyArray:
        return ~(state[0][-1, -1] > 0) & (state[1] < 1e-7)

    first_try = with_ridge((hessian, xp.zeros((), a.dtype)))
    lower = loops.while_loop(has_failed, with_ridge, first_try)[0]

    def solve(side: AnyArray) -> AnyArray:
        upper = xp.put(xp.zeros_like(a), (i, j), linalg.solve_factored(lower, side[i, j]))
        return upper + upper.T

    return solve


def _determinant_step(whitener: AnyArray, blank: AnyArray) -> AnyArray:
    """Newton's step, by conjugate gradients.

    Forming the Hessian squares the condition number, so it serves only as the preconditioner.
    """
    inverse, count = whitener.T @ whitener, np.count_nonzero(blank) // 2
    own = np.outer(inverse.diagonal(), inverse.diagonal()) + inverse**2
    # Without it, the number of products grows with the inverse.
    is_worthwhile = count**3 < _MOST_PRODUCTS * len(blank) ** 3 or inverse.max() > 100
    is_formed = count <= MOST_FREE and is_worthwhile
    precondition = _by_hessian(inverse, inverse, blank) if is_formed else lambda side: side / own

    def product(change: AnyArray) -> AnyArray:
        return blank * _symmetric(whitener.T, _symmetric(whitener, change, whitener.T), whitener)

    return linalg.conjugate_gradients(product, blank * inverse, 1e-3, _MOST_PRODUCTS, precondition)


def _best_length(rates: Any) -> float:
    """The t that maximises Σ log(1 + t rate), by damped Newton steps."""
    length = 0.0
    for _ in range(30 if rates.any() else 0):
        slopes = rates / (1 + length * rates)
        step = slopes.sum() / (slopes @ slopes)
        length += step / (1 + abs(step) * np.abs(slopes).max())
        if abs(step) < 1e-8 * length:
            break
    return length


def _whitener(matrix: AnyArray) -> AnyArray:
    """The inverse of the Cholesky factor; NaN if there is none."""
    return linalg.solve_lower(linalg.cholesky(matrix), xp.eye(len(matrix), dtype=matrix.dtype))


def _rates(whitener: AnyArray, change: AnyArray) -> AnyArray:
    """How fast a change scales the matrix along each of its directions."""
    return linalg.eigvalsh(_symmetric(whitener, change, whitener.T))


def _symmetric(a: AnyArray, b: AnyArray, c: AnyArray) -> AnyArray:
    product = matmul(matmul(a, b), c)
    return (product + product.T) / 2
