"""The order in which the methods are tried: project, check the duality gap, and fall back.

Projections settle nearly every problem. What they leave invalid is blended with an anchor, which is
a matrix known to be valid. What they leave open goes to the interior-point method, if it is small.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.completion import SEMIDEFINITE_SLACK
from jaxcomplete.convex.interior_point import follow_path, off_the_limits, phase_one, takes_hessian
from jaxcomplete.convex.newton_system import MOST_FREE, step_work
from jaxcomplete.convex.problem import (
    DenseProblem,
    blend,
    cushion,
    is_above,
    is_refuted,
    least_cost,
    lowered,
    with_fixed,
)
from jaxcomplete.convex.proximal import Solved, restore_keeping, solve, solve_evenly
from jaxcomplete.inputs import Limits
from jaxcomplete.numerics import loops
from jaxcomplete.runtime import AnyArray, is_on_host, xp

#: The share of the least distance that a repair may leave open and count as converged. Where
#: rounding alone has stopped the solver, it may leave more.
_OPEN, _OPEN_AT_ROUNDING = 1e-6, 1e-3
#: With up to `FEW_FREE` free entries the interior-point method takes only seconds, so the
#: projections get fewer steps.
FEW_FREE, _STEPS_BEFORE_PATH, _MOST_STEPS = 2500, 150, 600
#: For a linear cost it is the quicker method: with so few free entries; with an anchor so near to
#: singular; or with few fixed entries, up to so many multiplications a step.
_FEW_BLANKS, _NEARLY_SINGULAR, _MOST_WORK = 400, 1e-5, 20_000_000_000


def is_settled(problem: DenseProblem, solved: Solved) -> Any:
    """Whether a repair is valid, and its bound shows it to be the least."""
    room = 1 + _OPEN + _OPEN_AT_ROUNDING * solved.converged
    return solved.valid & (problem.cost(solved.matrix) <= room**2 * xp.maximum(solved.bound, 0))


def solve_certified(
    problem: DenseProblem,
    anchor: np.ndarray | None,
    is_enough: Callable[[Solved], Any] | None = None,
    *,
    spreads: np.ndarray | None = None,
) -> Solved:
    """On the host: the best matrix and bound, once they are enough; by default, `is_settled`.

    The anchor has the fixed entries and is above the floor. If it is singular, it has the greatest
    determinant. `spreads` are those of `solve_evenly`, if that applies.
    """
    null = None if anchor is None else _null_vectors(anchor, float(problem.floor))
    candidates = _candidates(problem, anchor, null, spreads)
    best = _best(problem, candidates, is_enough or partial(is_settled, problem))
    return _without_noise(problem, best) if best.valid else best


def least_linear(problem: DenseProblem, gap: float) -> Solved:
    """On the host: the same for a linear cost, to a duality gap. The anchor is `problem.given`."""
    anchor, p, free = problem.given, len(problem.given), _count_free(problem)
    null = _null_vectors(anchor, 30 * float(problem.floor))
    most = _FEW_BLANKS if is_above(anchor, _NEARLY_SINGULAR) else MOST_FREE
    candidates = _candidates(problem, anchor, null, None, path_first=null is None and free <= most)
    # Without its limits the problem may be far smaller, and often they do not bind.
    relaxed = with_fixed(anchor, 0.0, problem.fixed, problem.floor)._replace(slopes=problem.slopes)
    is_sparse = not takes_hessian(relaxed) and step_work(p, p * (p - 1) // 2 - free) <= _MOST_WORK
    if is_sparse and (free > _FEW_BLANKS or not problem.limits.exist.any()):
        candidates = chain([_by_path(problem, relaxed, anchor)], candidates)
    return _best(problem, candidates, lambda x: x.valid and problem.cost(x.matrix) - x.bound <= gap)


def _best(
    problem: DenseProblem, candidates: Iterator[Solved], is_enough: Callable[[Solved], Any]
) -> Solved:
    best = next(candidates)
    while not is_enough(best) and (found := next(candidates, None)):
        if best.valid and not (
            found.valid and problem.cost(found.matrix) < problem.cost(best.matrix)
        ):
            found = found._replace(matrix=best.matrix, valid=best.valid, refuted=np.False_)
        best = found._replace(bound=np.fmax(best.bound, found.bound))
    return best


def _without_noise(problem: DenseProblem, solved: Solved) -> Solved:
    """An iteration only comes near the entries that should not move, so they are put back."""
    counts = (problem.weights if problem.l1 is None else problem.l1) > 0
    moves = np.where(counts, np.abs(solved.matrix - problem.given), 0)
    noise = _OPEN * min(moves.max(), 1)
    unmoved = counts & (moves <= noise)
    if np.count_nonzero(moves[unmoved]) <= np.count_nonzero(moves) // 1000:  # as by chance
        return solved
    aim = problem.floor + cushion(len(moves), float)
    tidy, is_valid = restore_keeping(problem, lowered(solved.matrix, aim), aim, unmoved)
    is_near = is_valid and np.abs(tidy - solved.matrix)[counts].max() <= 10 * noise
    found = solved._replace(matrix=tidy) if is_near else solved
    return found if is_settled(problem, found) >= is_settled(problem, solved) else solved


def _candidates(
    problem: DenseProblem, anchor: Any, null: Any, spreads: Any, path_first: bool = False
) -> Iterator[Solved]:
    """The answer of each method in turn. It ends early at a proof that nothing is valid."""
    free, limits, floor = _count_free(problem), problem.limits, problem.floor
    steps = _STEPS_BEFORE_PATH if anchor is not None and 0 < free <= FEW_FREE else _MOST_STEPS
    raised = floor + cushion(len(problem.given), float)
    if spreads is not None:
        yield solve_evenly(problem, spreads, steps)
    if path_first:
        yield _by_path(problem, problem._replace(floor=raised), anchor)
    is_limited = bool(limits.exist.any())
    is_bare = not is_limited and problem.l1 is None and problem.fixed.sum() == len(problem.given)
    yield (solved := solve(problem, steps, limited=not is_bare, null=null))
    if is_limited and (anchor is None or limits.miss(anchor).any()):
        start = np.where(problem.fixed, problem.lower, 0 if anchor is None else anchor)
        if (inside := find_inside(start, problem.fixed, limits, floor)).refuted:
            yield solved._replace(valid=False, refuted=True, multiplier=np.diag(inside.blame))
        anchor = inside.matrix if inside.found else None
    if anchor is None or solved.refuted:
        return
    if not solved.valid:  # The move toward the anchor is the least, to within a factor of 4.
        matrix = blend(solved.matrix, anchor, floor, 0.25 ** np.arange(22, 0, -1))
        matrix = anchor if matrix is None else np.clip(matrix, problem.lower, problem.upper)
        yield (solved := solved._replace(matrix=matrix, valid=np.True_))
    if 0 < free <= MOST_FREE and not path_first:
        # Singular fixed entries leave the path no room but what a semidefinite result is allowed.
        has_room = floor > 0 or is_above(anchor, 40 * SEMIDEFINITE_SLACK)
        followed = problem._replace(floor=raised if has_room else -0.8 * SEMIDEFINITE_SLACK)
        yield _by_path(problem, _with_least_weight(followed, solved), anchor)


def _count_free(problem: DenseProblem) -> int:
    return int(np.count_nonzero(~problem.fixed)) // 2


def _null_vectors(anchor: np.ndarray, floor: float) -> np.ndarray | None:
    """The anchor has the greatest determinant, so every valid matrix shares its null vectors."""
    if floor > 0 or is_above(anchor, -floor):
        return None
    values, vectors = np.linalg.eigh(anchor)
    return vectors[:, values < -floor]


def _with_least_weight(problem: DenseProblem, solved: Solved) -> DenseProblem:
    """The barrier alone would place an entry that is too light to count, so its weight rises."""
    weights, cost = problem.weights if problem.l1 is None else problem.l1, max(solved.bound, 0)
    squares = ((solved.matrix - problem.given)[weights > 0] ** 2).sum()
    least = 1e-6 * cost / max(squares, 1e-3) if problem.l1 is None else 1e-7 * cost / len(weights)
    weights = np.where(weights > 0, np.maximum(weights, least), 0)
    return problem._replace(weights=weights) if problem.l1 is None else problem.with_l1(weights)


def _by_path(problem: DenseProblem, followed: DenseProblem, anchor: np.ndarray) -> Solved:
    """The end of the central path of a problem that is much like this one."""
    floor, small = followed.floor, cushion(len(anchor), float)
    if (start := off_the_limits(anchor, followed.limits, floor)) is None:
        return Solved(anchor, np.True_, -np.inf, np.False_, np.False_, 0, 0 * anchor, None)
    end = follow_path(followed, start, 1e-10)
    within = (np.clip(each.matrix, problem.lower, problem.upper) for each in (end.best, end.last))
    matrix = next((each for each in within if is_above(each, floor - small)), anchor)
    bound = np.fmax(*(least_cost(problem, each.multiplier) for each in (end.best, end.last)))
    return Solved(matrix, np.True_, bound, np.True_, np.False_, 0, end.last.multiplier, None)


#: The room above the floor that is asked for in turn, and the steps that each may take.
ROOMS = ((0.1, 12), (1e-2, 20), (1e-4, 40), (1e-7, 100), (2e-12, 150))
#: A conflict among at most so many variables is searched for a smaller one.
_MOST_NARROWED = 16


class Inside(NamedTuple):
    matrix: AnyArray
    found: AnyArray
    refuted: AnyArray
    #: `(p,)`: how much each variable weighs in the proof that there is no such matrix.
    blame: AnyArray


def find_inside(start: AnyArray, fixed: AnyArray, limits: Limits | None, floor: Any) -> Inside:
    """A matrix within limits and strictly above the floor, with the start's fixed entries."""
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
    start, has_path = problem.given, is_on_host() and 0 < _count_free(problem) <= MOST_FREE
    rooms, steps = xp.asarray(np.transpose(ROOMS[:2] if has_path else ROOMS), start.dtype)

    def judged(matrix: AnyArray, multiplier: AnyArray, room: Any) -> Inside:
        found = is_above(matrix, problem.floor + room)
        refuted = ~found & is_refuted(problem, multiplier)
        return Inside(matrix, found, refuted, xp.diagonal(multiplier))

    def attempt(state: tuple[Any, Inside]) -> tuple[Any, Inside]:
        room, most = rooms[state[0]] * (1 - problem.floor), steps[state[0]].astype(np.int32)
        solved = solve(problem._replace(floor=problem.floor + room), most)
        return state[0] + 1, judged(solved.matrix, solved.multiplier, room / 10)

    def goes_on(state: tuple[Any, Inside]) -> AnyArray:
        return ~state[1].found & ~state[1].refuted & (state[0] < len(rooms))

    first = judged(start, 0 * start, ROOMS[1][0] * (1 - problem.floor))
    last = loops.while_loop(goes_on, attempt, (xp.zeros((), np.int32), first))[1]
    is_open = has_path and not (last.found or last.refuted)
    return judged(*phase_one(problem), 1e-13) if is_open else last


def heaviest(blame: np.ndarray) -> list[int]:
    """The variables that have a real share in a proof, the greatest share first."""
    order = np.argsort(-np.round(blame / blame.max(), 3), kind="stable")
    return order[blame[order] > 2e-3 * blame.max()].tolist()
