"""A valid matrix within limits, with room to spare; or a proof that there is none."""

from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.compiler import AnyArray, is_on_host, xp
from jaxcomplete.convex.interior import MOST_FREE, raise_floor
from jaxcomplete.convex.problem import DenseProblem, is_above, is_refuted, with_fixed
from jaxcomplete.convex.solver import solve
from jaxcomplete.inputs import Limits
from jaxcomplete.numerics import loops

#: The room above the floor that is asked for in turn, and the steps that each may take.
ROOMS = ((0.1, 12), (1e-2, 20), (1e-4, 40), (1e-7, 100), (2e-12, 150))
#: A conflict among at most so many variables is searched for a smaller one.
_MOST_NARROWED = 16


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
    found = _search(problem)
    if not (is_on_host() and found.refuted) or len(nodes := heaviest(found.blame)) > _MOST_NARROWED:
        return found
    for node in nodes[::-1]:
        rest = [other for other in nodes if other != node]
        nodes = rest if len(rest) > 2 and _search(problem.among(rest)).refuted else nodes
    return found._replace(blame=np.isin(np.arange(len(start)), nodes) * 1.0)


def _search(problem: DenseProblem) -> Inside:
    """By projections. On the host, a small problem with little room takes the central path."""
    start, has_path = problem.given, is_on_host() and 0 < (~problem.fixed).sum() <= 2 * MOST_FREE
    rooms, steps = xp.asarray(np.transpose(ROOMS[:2] if has_path else ROOMS), start.dtype)

    def attempt(state: tuple[Any, Inside]) -> tuple[Any, Inside]:
        room = rooms[state[0]] * (1 - problem.floor)
        solved = solve(
            problem._replace(floor=problem.floor + room), steps[state[0]].astype(np.int32)
        )
        found = is_above(solved.matrix, problem.floor + room / 10)
        refuted = ~found & is_refuted(problem, solved.multiplier)
        return state[0] + 1, Inside(solved.matrix, found, refuted, xp.diagonal(solved.multiplier))

    def goes_on(state: tuple[Any, Inside]) -> AnyArray:
        return ~state[1].found & ~state[1].refuted & (state[0] < len(rooms))

    found = is_above(problem.given, problem.floor + ROOMS[1][0] * (1 - problem.floor))
    first = Inside(problem.given, found, found & False, 0 * start[0])
    last = loops.while_loop(goes_on, attempt, (xp.zeros((), np.int32), first))[1]
    if not has_path or last.found or last.refuted:
        return last
    end = raise_floor(problem, problem.limits)
    matrix, refuted = (
        np.clip(end.matrix, problem.lower, problem.upper),
        is_refuted(problem, end.multiplier),
    )
    return Inside(
        matrix, is_above(matrix, problem.floor + 1e-13), refuted, end.multiplier.diagonal()
    )


def heaviest(blame: np.ndarray) -> list[int]:
    """The variables that have a real share in a proof, the greatest share first."""
    order = np.argsort(-np.round(blame / blame.max(), 3), kind="stable")
    return order[blame[order] > 2e-3 * blame.max()].tolist()
