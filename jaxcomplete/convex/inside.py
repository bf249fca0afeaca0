"""A valid matrix within limits, with room to spare; or a proof that there is none."""

from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.compiler import AnyArray, xp
from jaxcomplete.convex.problem import is_above, is_refuted, with_fixed
from jaxcomplete.convex.solver import solve
from jaxcomplete.inputs import Limits
from jaxcomplete.numerics import loops

#: The room above the floor that is asked for in turn, and the steps that each may take.
ROOMS = ((0.1, 12), (1e-2, 20), (1e-4, 40), (1e-7, 100), (2e-12, 150))


class Inside(NamedTuple):
    matrix: AnyArray
    found: AnyArray
    refuted: AnyArray
    #: `(p,)`: how much each variable weighs in the proof.
    blame: AnyArray


def find_inside(start: AnyArray, fixed: AnyArray, limits: Limits | None, floor: Any) -> Inside:
    """Near a start that has a unit diagonal and the fixed entries."""
    problem = with_fixed(start, xp.ones_like(start), fixed, floor, limits)
    problem = problem._replace(given=xp.clip(start, problem.lower, problem.upper))
    rooms, steps = xp.asarray(np.transpose(ROOMS), start.dtype)

    def attempt(state: tuple[Any, Inside]) -> tuple[Any, Inside]:
        room = rooms[state[0]] * (1 - problem.floor)
        solved = solve(
            problem._replace(floor=problem.floor + room), steps[state[0]].astype(np.int32)
        )
        found = is_above(solved.matrix, problem.floor + room / 10)
        refuted = ~found & is_refuted(problem, solved.multiplier)
        return state[0] + 1, Inside(solved.matrix, found, refuted, xp.diagonal(solved.multiplier))

    def goes_on(state: tuple[Any, Inside]) -> AnyArray:
        return ~state[1].found & ~state[1].refuted & (state[0] < len(ROOMS))

    found = is_above(problem.given, problem.floor + ROOMS[1][0] * (1 - problem.floor))
    first = Inside(problem.given, found, found & False, 0 * start[0])
    return loops.while_loop(goes_on, attempt, (xp.zeros((), np.int32), first))[1]


def heaviest(blame: np.ndarray) -> list[int]:
    """The variables that have a real share in a proof, the greatest share first."""
    order = np.argsort(-np.round(blame / blame.max(), 3), kind="stable")
    return order[blame[order] > 2e-3 * blame.max()].tolist()


def blend(matrix: Any, toward: Any, floor: float, shares: Any) -> Any:
    """On the host: the first of the blends that is above the floor, or None."""
    blends = (matrix + share * (toward - matrix) for share in shares)
    return next((each for each in blends if is_above(each, floor)), None)


def off_the_limits(matrix: Any, limits: Limits, floor: float) -> Any:
    """On the host: a matrix near this one that touches no limit and is above the floor, or None."""
    if not limits.exist.any():
        return matrix
    far = blend(matrix, limits.inset(0.25).clip(matrix), floor, 0.25 ** np.arange(22))
    return None if far is None else (matrix + far) / 2
