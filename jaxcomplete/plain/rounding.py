"""A repair on a grid: with a given number of decimals, or in given steps.

Rounding a matrix on the boundary nearly always breaks it. So the floor rises until some rounding of
the repair is valid, and each rise is sized by how far the last rounding fell short.
"""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcomplete.completion import SEMIDEFINITE_SLACK
from jaxcomplete.graphs import counted
from jaxcomplete.inputs import Limits, outer, warn
from jaxcomplete.plain.dense_outcome import completed
from jaxcomplete.plain.outcome import NotCompletable, Outcome, extreme_eigenvalues, spreads_of
from jaxcomplete.plain.problem import Problem
from jaxcomplete.plain.search import Found, RepairSearch

MOST_DIGITS = 15
_SLACK = SEMIDEFINITE_SLACK / 4
_RISES, _HIGHEST_FLOOR = 40, 0.999
#: Beside the nearest, so many seeded random roundings are tried, or fewer if they cost more work.
_MOST_TRIES, _WORK = 200, 10**8


class Grid(NamedTuple):
    """One of the two is given."""

    digits: int | None = None
    step: float | None = None

    @property
    def spacing(self) -> float:
        return self.step or 10.0 ** -(self.digits or 0)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        if self.step is None:
            return np.round(values, self.digits or 0) + 0.0  # no negative zero
        # As a fraction, so that three steps of 0.05 are 0.15, and not 0.15000000000000002.
        ratio = Fraction(self.step).limit_denominator(10**9)
        above, below = ratio.as_integer_ratio() if float(ratio) == self.step else (self.step, 1)
        return np.round(values / self.step) * float(above) / below + 0.0

    def within(self, limits: Limits) -> Limits:
        """The outermost points of the grid that lie within the limits."""
        lower, upper = map(self.nearest, limits)
        lower = np.where(lower < limits.lower, self.nearest(lower + self.spacing), lower)
        return Limits(
            lower, np.where(upper > limits.upper, self.nearest(upper - self.spacing), upper)
        )

    def __str__(self) -> str:
        return f"steps of {self.step:g}" if self.step else counted(self.digits or 0, "decimal")


def _limits_on(grid: Grid, problem: Problem, kept: np.ndarray) -> Limits | None:
    if problem.limits is None:
        return None
    limits = grid.within(problem.limits.only(~kept).in_units(outer(spreads_of(problem.values))))
    for *_, i, j in np.argwhere(limits.lower > limits.upper)[:1].tolist():
        pair = problem.names[i], problem.names[j]
        raise NotCompletable(
            f"Impossible with {grid}: no value lies within the limits of the pair {pair!r}."
        )
    return limits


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
    search: RepairSearch, found: Found, grid: Grid, floor: float | None, ratio: float, need: float
) -> Outcome:
    """An outcome whose matrices lie on the grid; `UNDECIDED` where none was found.

    Unless the floor is 0, their least eigenvalue is above `ratio` times their greatest. With no
    floor, it is above `need` too.
    """
    least_margin = -_SLACK if floor == 0 else (floor or ratio) * (1 - 1e-9)
    ratio, need = -np.inf if floor == 0 else ratio, need if floor is None else -_SLACK
    target, pending, lowest = found.outcome.matrix, found.completed, found.floors
    best, done = target, np.zeros_like(pending)

    def shortfall(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Negative where the matrix is valid."""
        least, greatest = extreme_eigenvalues(matrix, wanted)
        short = np.fmax(ratio * greatest, need) - least
        if floor or np.any(search.problem.unknown_count) or search.space == "precision":
            short = np.fmax(short, least_margin - search.margins(matrix, found, least))
        return np.where(wanted, short, np.nan)

    for _ in range(_RISES):
        matrix, valid, deficit = _best_rounding(search, found, target, pending, grid, shortfall)
        best, done = np.where(valid[..., None, None], matrix, best), done | valid
        pending = pending & ~valid & (found.floors < _HIGHEST_FLOOR)
        if not pending.any():
            break
        higher = found.floors + np.fmax((found.floors - lowest) / 2, deficit / 2)
        # A repair that lies on the grid falls short by next to nothing, but needs a step's room.
        spacing = grid.spacing / np.fmax(search.problem.diagonal.max(-1), grid.spacing)
        higher = np.where(deficit < spacing / 1e4, np.fmax(higher, spacing / 100), higher)
        found = search.run(np.where(pending, np.fmin(higher, _HIGHEST_FLOOR), found.floors))
        pending = pending & found.completed
    outcome = completed(
        replace(search.problem.with_values(best), limits=None), search.space, start=best
    )
    if floor == 0:
        outcome.accept_singular(on_boundary=extreme_eigenvalues(best, done)[0] < _SLACK)
    outcome.replace_matrices(best, done)
    return outcome


def _best_rounding(
    search: RepairSearch,
    found: Found,
    target: np.ndarray,
    wanted: np.ndarray,
    grid: Grid,
    shortfall: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The valid rounding nearest the target, whether there is one, and the first one's deficit."""
    exact, rng = found.outcome.matrix, np.random.default_rng(0)
    p = exact.shape[-1]
    kept = (search.fixed & search.problem.known) | np.eye(p, dtype=bool)
    limits = _limits_on(grid, search.problem, kept)
    best, distance, shifts = exact, np.full(wanted.shape, np.inf), np.zeros((p, p))
    care = 1 + 1e-9 * np.linspace(1, 0, p * p).reshape(p, p)  # In a tie, a later entry moves.
    for attempt in range(1 + min(_MOST_TRIES, _WORK // (exact.size * p))):
        rounded = grid.nearest(exact + shifts)
        matrix = np.where(kept, exact, limits.clip(rounded) if limits else rounded)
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
        shifts = np.triu(rng.uniform(-0.49, 0.49, (p, p)), 1) * grid.spacing
        shifts += shifts.T
    return best, distance < np.inf, deficit
