"""From a semidefinite iterate, a matrix near it that meets the limits exactly and is still valid.

Blending with a valid matrix would have to go nearly all the way if a fixed block is nearly
singular. Instead the iterate Z becomes M Z Mᵀ, with M near the identity. That is semidefinite
whatever M is, and Gauss–Newton steps find the M that meets the limits.
"""

from functools import partial
from typing import Any

import numpy as np

from jaxcomplete.compiler import AnyArray, is_on_host, xp
from jaxcomplete.convex.problem import DenseProblem, cushion, is_above, lowered
from jaxcomplete.numerics import linalg, loops, matmul

_MOST_STEPS, _MOST_PRODUCTS = 40, 100


def finish(
    problem: DenseProblem, iterate: AnyArray, aim: Any, blocks: AnyArray | None
) -> tuple[AnyArray, AnyArray]:
    """The matrix, and whether it is above the floor. The iterate lacks `aim` on its diagonal."""
    small = cushion(len(iterate), iterate.dtype)
    matrix = with_diagonal(iterate, 1 - aim)
    if blocks is not None:
        limits = lowered(problem.lower, aim), lowered(problem.upper, aim)
        matrix = _within(matrix, *limits, blocks, small / 2)
    matrix = xp.clip((matrix + matrix.T) / 2, problem.lower, problem.upper)
    tidy = xp.clip(restored(problem, matrix, aim), problem.lower, problem.upper)
    passes = is_above(tidy, problem.floor)
    return loops.either(
        passes, lambda: (tidy, passes), lambda: (matrix, is_above(matrix, problem.floor))
    )


def finish_at_rest(
    problem: DenseProblem, iterate: AnyArray, aim: Any, resting: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """As `finish`, with the resting entries at their given values to the bit, if that is valid."""
    resting = resting & (problem.lower <= problem.given) & (problem.given <= problem.upper)
    lower, upper = (xp.where(resting, problem.given, end) for end in (problem.lower, problem.upper))
    others = partial(finish, iterate=iterate, aim=aim, blocks=joined(problem.fixed))
    kept = others(problem._replace(lower=lower, upper=upper))
    return loops.either(kept[1], lambda: kept, partial(others, problem))


def restored(problem: DenseProblem, matrix: AnyArray, aim: Any) -> AnyArray:
    """With its given value in each entry that moved by much less than the room above the floor."""
    barely_moved = xp.abs(matrix - problem.given) <= (aim - problem.floor) / 4 / len(matrix) ** 0.5
    return xp.where(barely_moved, problem.given, matrix)


def with_diagonal(matrix: AnyArray, value: Any) -> AnyArray:
    """With the variables rescaled. One that has no variance stays unrelated to the others."""
    own = xp.diagonal(matrix)
    factors = xp.where(own > 0, xp.sqrt(value / own), 0)
    return xp.put(matrix * factors[:, None] * factors[None], np.diag_indices(len(own)), value)


def joined(fixed: AnyArray) -> AnyArray:
    """`(p, p)`: the pairs that a path of fixed entries joins."""

    def spread(state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        labels = xp.where(fixed, state[1][None], len(fixed)).min(1)
        return state[1], labels[labels]

    own = xp.arange(len(fixed), dtype=np.int32)
    labels = loops.while_loop(lambda state: (state[0] != state[1]).any(), spread, (own + 1, own))[1]
    return labels[:, None] == labels[None]


def _within(
    matrix: AnyArray, lower: AnyArray, upper: AnyArray, blocks: AnyArray, tolerance: float
) -> AnyArray:
    ridge, eye = tolerance / 4, xp.eye(len(matrix), dtype=matrix.dtype)
    is_diagonal = is_on_host() and blocks.sum() == len(blocks)

    def missed(matrix: AnyArray) -> AnyArray:
        return xp.clip(matrix, lower, upper) - matrix

    def step(state: tuple[AnyArray, AnyArray, int]) -> tuple[AnyArray, AnyArray, int]:
        matrix, held, steps = state
        residual = missed(matrix)
        held = held | (residual != 0)
        # On fixed blocks that do not overlap, the preconditioner is the exact inverse.
        values, vectors = (
            (xp.diagonal(matrix), eye) if is_diagonal else linalg.eigh(xp.where(blocks, matrix, 0))
        )
        sums = xp.maximum(values[:, None] + values[None], 0) + ridge

        def product(change: AnyArray) -> AnyArray:
            half = matmul(change, matrix)
            return xp.where(held, half + half.T + ridge * change, 0)

        def precondition(side: AnyArray) -> AnyArray:
            if is_diagonal:
                return xp.where(held, side / sums, 0)
            rotated = matmul(matmul(vectors.T, side), vectors) / sums
            eased = matmul(matmul(vectors, rotated), vectors.T)
            return xp.where(held, (eased + eased.T) / 2, 0)

        factor = eye + linalg.conjugate_gradients(
            product, residual, 1e-2, _MOST_PRODUCTS, precondition
        )
        moved = matmul(matmul(factor, matrix), factor.T)
        return (moved + moved.T) / 2, held, steps + 1

    def is_running(state: tuple[AnyArray, AnyArray, int]) -> AnyArray:
        return (xp.linalg.norm(missed(state[0])) > tolerance) & (state[2] < _MOST_STEPS)

    # No M raises the rank, so the variables that miss a limit are first made just definite.
    matrix = (matrix + matrix.T) / 2
    matrix = with_diagonal(matrix + eye * xp.abs(missed(matrix)).max(1)[None], lower[0, 0])
    return loops.while_loop(is_running, step, ((matrix + matrix.T) / 2, lower == upper, 0))[0]
