"""A repair with a given number of decimals.

Rounding a matrix on the boundary nearly always breaks it. So the floor rises until some rounding of
the repair is valid, and each rise is sized by how far the last rounding fell short.
"""

from collections.abc import Callable

import numpy as np

from jaxcomplete.completion import SEMIDEFINITE_SLACK
from jaxcomplete.graphs import counted
from jaxcomplete.inputs import warn
from jaxcomplete.plain.dense_outcome import completed
from jaxcomplete.plain.outcome import NotCompletable, Outcome, extreme_eigenvalues
from jaxcomplete.plain.problem import Problem
from jaxcomplete.plain.search import Found, RepairSearch

MOST_DIGITS = 15
_SLACK = SEMIDEFINITE_SLACK / 4
_RISES, _HIGHEST_FLOOR = 40, 0.999
#: Beside the nearest, so many seeded random roundings are tried, or fewer if they cost more work.
_MOST_TRIES, _WORK = 200, 10**8


def with_rounded_diagonal(problem: Problem, fixed: np.ndarray, digits: int) -> Problem:
    """Refuses what must be kept but cannot be written with so few decimals."""
    names, diagonal, values = problem.names, problem.diagonal, problem.values
    rounded, start = np.round(diagonal, digits), f"Impossible with {counted(digits, 'decimal')}"
    for *_, node in np.argwhere((rounded == 0) & (diagonal != 0))[:1]:
        raise NotCompletable(
            f"{start}: the diagonal at {names[node]!r} rounds to 0. Allow more digits."
        )
    off_grid = np.abs(np.round(values, digits) - values) > 4 * np.spacing(np.abs(values))
    for place in map(tuple, np.argwhere(off_grid & fixed)[:1]):
        raise NotCompletable(
            f"{start}: the fixed entry {names[place[-2]], names[place[-1]]!r} is "
            f"{values[place]:.15g}. Allow more digits, or free it."
        )
    shares = np.abs(rounded - diagonal) / np.where(diagonal == 0, 1, np.abs(diagonal))
    if (shares > 1e-12).any():
        place = np.unravel_index(np.nanargmax(shares), shares.shape)
        change = f"{diagonal[place]:.6g} to {rounded[place]:.6g}"
        warn(f"the diagonal was rounded too, most at {names[place[-1]]!r}, from {change}")
    return problem.with_values(np.where(np.eye(len(names), dtype=bool), rounded[..., None], values))


def round_repair(
    search: RepairSearch, found: Found, digits: int, floor: float | None, ratio: float
) -> Outcome:
    """An outcome whose matrices have that many decimals; `UNDECIDED` where none was found.

    Unless the floor is 0, their least eigenvalue is above `ratio` times their greatest.
    """
    least_margin = -_SLACK if floor == 0 else (floor or ratio) * (1 - 1e-9)
    ratio = -np.inf if floor == 0 else ratio
    target, pending, lowest = found.outcome.matrix, found.completed, found.floors
    best, done = target, np.zeros_like(pending)

    def shortfall(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Negative where the matrix is valid."""
        least, greatest = extreme_eigenvalues(matrix, wanted)
        short = np.fmax(ratio * greatest, -_SLACK) - least
        if floor or np.any(search.problem.unknown_count) or search.space == "precision":
            short = np.fmax(short, least_margin - search.margins(matrix, found, least))
        return np.where(wanted, short, np.nan)

    for _ in range(_RISES):
        matrix, valid, deficit = _best_rounding(search, found, target, pending, digits, shortfall)
        best, done = np.where(valid[..., None, None], matrix, best), done | valid
        pending = pending & ~valid & (found.floors < _HIGHEST_FLOOR)
        if not pending.any():
            break
        higher = found.floors + np.fmax((found.floors - lowest) / 2, deficit / 2)
        found = search.run(np.where(pending, np.fmin(higher, _HIGHEST_FLOOR), found.floors))
        pending = pending & found.completed
    outcome = completed(search.problem.with_values(best), search.space, start=best)
    if floor == 0:
        outcome.accept_singular(on_boundary=extreme_eigenvalues(best, done)[0] < _SLACK)
    outcome.replace_matrices(best, done)
    return outcome


def _best_rounding(
    search: RepairSearch,
    found: Found,
    target: np.ndarray,
    wanted: np.ndarray,
    digits: int,
    shortfall: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The valid rounding nearest the target, whether there is one, and the first one's deficit."""
    exact, rng = found.outcome.matrix, np.random.default_rng(0)
    p = exact.shape[-1]
    kept = (search.fixed & search.problem.known) | np.eye(p, dtype=bool)
    best, distance, shifts = exact, np.full(wanted.shape, np.inf), np.zeros((p, p))
    care = 1 + 1e-9 * np.linspace(1, 0, p * p).reshape(p, p)  # In a tie, a later entry moves.
    for attempt in range(1 + min(_MOST_TRIES, _WORK // (exact.size * p))):
        matrix = np.where(kept, exact, np.round(exact + shifts, digits) + 0.0)  # no negative zero
        short = shortfall(matrix, wanted)
        length = np.linalg.norm((matrix - target) * care, axis=(-2, -1))
        better = (short < 0) & (length < distance)
        best = np.where(better[..., None, None], matrix, best)
        distance = np.where(better, length, distance)
        if not attempt:
            deficit, wanted = short, wanted & ~better
            if not wanted.any():
                break
        # Under half a step, so that an entry that needs no rounding stays.
        shifts = np.triu(rng.uniform(-0.49, 0.49, (p, p)), 1) * 10.0**-digits
        shifts += shifts.T
    return best, distance < np.inf, deficit
