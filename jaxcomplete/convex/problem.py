"""A dense convex problem, whose pattern is data, and what a multiplier proves about it."""

from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.inputs import Limits
from jaxcomplete.numerics import linalg
from jaxcomplete.runtime import AnyArray, xp


class DenseProblem(NamedTuple):
    """Minimise Σ weights δ² / 2 + l1 |δ| + slopes X, over X ⪰ floor I within the limits.

    δ is X − given. The arrays are symmetric `(p, p)`, and the diagonal is 1. A blank has weight 0,
    and its given value is only a start. A fixed entry, as on the diagonal, has equal limits.
    """

    given: AnyArray
    weights: AnyArray
    lower: AnyArray
    upper: AnyArray
    floor: AnyArray
    slopes: Any = 0.0
    l1: Any = None

    @property
    def fixed(self) -> AnyArray:
        return self.lower == self.upper

    @property
    def limits(self) -> Limits:
        """Those of the entries that are not fixed."""
        return Limits(self.lower, self.upper).only(~self.fixed)

    def with_l1(self, weights: AnyArray) -> "DenseProblem":
        """With a weighted 1-norm in place of the squares."""
        return self._replace(weights=0 * weights, l1=weights)

    def among(self, nodes: Any) -> "DenseProblem":
        """On the host: the problem of some of the variables."""
        return DenseProblem(*(x[np.ix_(nodes, nodes)] if np.ndim(x) else x for x in self))

    def cost(self, matrix: AnyArray) -> AnyArray:
        change = matrix - self.given
        smooth = (self.weights * change * change).sum() / 2 + (self.slopes * matrix).sum()
        return smooth if self.l1 is None else smooth + (self.l1 * xp.abs(change)).sum()


def soft_threshold(values: AnyArray, by: AnyArray) -> AnyArray:
    """Moved toward zero, and not past it: the proximal map of a 1-norm."""
    return values - xp.clip(values, -by, by)


def with_fixed(
    given: AnyArray, weights: Any, fixed: Any, floor: Any, limits: Limits | None = None
) -> DenseProblem:
    """The problem that keeps its fixed entries and its diagonal, and the rest within any limits."""
    held = fixed | xp.eye(len(given), dtype=bool)
    lower, upper = (xp.where(held, given, end) for end in limits or (-np.inf, np.inf))
    return DenseProblem(
        given, xp.where(held, 0, weights), lower, upper, xp.asarray(floor, given.dtype)
    )


def cushion(p: int, dtype: Any) -> float:
    """How far above the floor to aim, so that a result stays above it after rounding."""
    return max(2e-13, max(p, 8) * float(np.finfo(dtype).eps))


def lowered(matrix: AnyArray, floor: Any) -> AnyArray:
    """A copy, with the floor taken off its diagonal."""
    return matrix - xp.asarray(floor, matrix.dtype) * xp.eye(len(matrix), dtype=matrix.dtype)


def is_above(matrix: AnyArray, floor: Any) -> AnyArray:
    return linalg.cholesky(lowered(matrix, floor))[-1, -1] > 0


def blend(matrix: Any, toward: Any, floor: float, shares: Any) -> Any:
    """On the host: the first of the convex combinations that is above the floor, or None."""
    blends = (matrix + share * (toward - matrix) for share in shares)
    return next((each for each in blends if is_above(each, floor)), None)


def least_cost(problem: DenseProblem, multiplier: AnyArray) -> AnyArray:
    """A lower bound on the cost: the Lagrangian dual at any semidefinite multiplier S.

    Every valid X has ⟨S, X − floor I⟩ ≥ 0. Taking that off the cost leaves a sum whose terms can be
    minimised one by one, as no correlation lies beyond ±1.
    """
    force, counted = multiplier - problem.slopes, problem.weights > 0
    force = force if problem.l1 is None else soft_threshold(force, problem.l1)
    best = problem.given + force / xp.where(counted, problem.weights, 1)
    best = xp.where(counted | (force == 0), best, 2 * xp.sign(force))
    best = xp.clip(best, *_box(problem))
    return problem.cost(best) - (multiplier * best).sum() + _from_floor(problem, multiplier)


def is_refuted(problem: DenseProblem, multiplier: AnyArray) -> AnyArray:
    """Whether the multiplier proves that no matrix within the limits is above the floor."""
    most = xp.maximum(*(multiplier * end for end in _box(problem))).sum()
    return _from_floor(problem, multiplier) > most


def _box(problem: DenseProblem) -> tuple[AnyArray, AnyArray]:
    """The limits, narrowed to what the floor implies."""
    most = 1 - xp.minimum(problem.floor, 0)
    return xp.clip(-most, problem.lower, problem.upper), xp.clip(most, problem.lower, problem.upper)


def _from_floor(problem: DenseProblem, multiplier: AnyArray) -> AnyArray:
    """The floor's share of a bound, less what rounding may have added to the whole."""
    rounding = xp.finfo(multiplier.dtype).eps * xp.sqrt(xp.abs(xp.diagonal(multiplier))).sum() ** 2
    return problem.floor * xp.trace(multiplier) - rounding
