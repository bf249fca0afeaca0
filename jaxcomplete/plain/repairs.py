"""Repairs that survive their next step: a factorisation, or a report with a few decimals.

Rounding a matrix on the boundary nearly always breaks it. So the floor rises until some rounding of
the repair is valid, and each rise is sized by how far the last rounding fell short.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.completion import SEMIDEFINITE_SLACK
from jaxcomplete.convex import cushion
from jaxcomplete.graphs import DAG, counted
from jaxcomplete.inputs import Limits, Space, Status, outer, warn
from jaxcomplete.plain.dense_outcome import completed
from jaxcomplete.plain.dense_search import DenseSearch
from jaxcomplete.plain.outcome import (
    Found,
    Index,
    NotCompletable,
    Outcome,
    RepairSearch,
    extreme_eigenvalues,
    member,
    spreads_of,
)
from jaxcomplete.plain.problem import Problem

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


#: SciPy's `multivariate_normal` wants a least eigenvalue above 2.2e-10 of the greatest.
USABLE_RATIO = 2.5e-10
_ATTEMPTS, _HIGHEST_DEFAULT_FLOOR, _LEAST_DEFAULT_FLOOR = 6, 0.1, 1e-10
#: To suit SciPy in a covariance matrix's own units, the distance may grow by this share.
_SHARE_FOR_UNITS = 1e-3
#: A cost that is further than this share above its bound gets a warning.
_DOUBTFUL = 0.01
#: A row's name, a column's, and the entry before and after.
Change = tuple[Hashable, Hashable, float, float]


class Repair:
    """The least change to a problem's known entries, and the completion of the result."""

    def __init__(
        self,
        problem: Problem,
        space: Space,
        fixed: np.ndarray,
        weights: np.ndarray,
        floor: float | None,
        grid: Grid | None,
        norm: int,
        in_float32: bool = False,
    ) -> None:
        self._floor, self._grid, self._fixed = floor, grid, fixed
        self._cost = partial(_length, weights=weights, norm=norm)
        _warn_of_percentages(problem)
        if grid is not None and grid.digits is not None:
            problem = with_rounded_diagonal(problem, fixed, grid.digits)
        self._given, self._norm = problem, norm
        if floor == 0 and (constant := problem.diagonal == 0).any():
            # A constant variable has no covariance, whatever the other entries are.
            forced = (constant[..., :, None] | constant[..., None, :]) & ~fixed
            problem = problem.with_values(
                np.where(forced & np.isfinite(problem.values), 0, problem.values)
            )
        search = _search_for(problem)(problem, space, fixed, weights, norm)
        # The least eigenvalue that outlasts both rounding to float32 and a factorisation in it.
        least = cushion(len(problem.names), np.float32) / 2 if in_float32 else 0
        if floor is None:
            found = _usable(search, least)
        else:
            found = search.run(floor) if floor else search.semidefinite()
        self._found, self.outcome, self.solved = found, found.outcome, found.solved
        self._searched, self.converged = problem, found.converged
        self.status = np.where(self.solved, self.outcome.status, found.status)
        self._unrounded = np.zeros(problem.batch, bool)
        if grid is not None and found.completed.any():
            self.outcome = round_repair(search, found, grid, floor, USABLE_RATIO, least)
            self._unrounded = found.completed & ~self.outcome.feasible
            self.status = np.where(self._unrounded, Status.UNDECIDED, self.status)

    @cached_property
    def moved(self) -> np.ndarray:
        """`(..., p, p)`: the known entries that changed."""
        differs = self.outcome.problem.values != self._given.values
        return self.solved[..., None, None] & self._given.known & differs

    @cached_property
    def distance(self) -> np.ndarray:
        """Frobenius, over both triangles."""
        return np.where(self.solved, _length(self._given, self.outcome.problem, 1), np.nan)

    @cached_property
    def cost(self) -> np.ndarray:
        """What the repair minimises."""
        return np.where(self.solved, self._cost(self._given, self.outcome.problem), np.nan)

    @cached_property
    def bound(self) -> np.ndarray:
        """Proved not to exceed the least cost; NaN over a DAG."""
        forced = 0 if self._searched is self._given else self._cost(self._given, self._searched)
        join = np.hypot if self._norm == 2 else np.add
        return np.minimum(join(self._found.bound, forced), self.cost)

    def changes(self, index: Index = (), most: int | None = None) -> list[Change]:
        """The largest first. Over a DAG, the parent is the row."""
        dag, names, moved = self._given.over, self._given.names, self.moved[index]
        pairs = np.argwhere(np.triu(moved)) if dag is None else dag.edge_index
        rows, columns = pairs[moved[tuple(pairs.T)]].T
        before, after = (
            each.values[index][rows, columns] for each in (self._given, self.outcome.problem)
        )
        order = np.argsort(-abs(after - before), kind="stable")[:most]
        fields = (each[order].tolist() for each in (rows, columns, before, after))
        return [(names[i], names[j], old, new) for i, j, old, new in zip(*fields, strict=True)]

    def doubts(self) -> list[str]:
        """What could not be shown of a repair that was found."""
        lines = []
        if not self.outcome.is_greatest:
            lines.append("the filled entries are valid, but may not give the greatest determinant")
        if np.all(self.converged | ~self.solved):
            return lines
        if self._given.over is not None:
            return ["the search stopped before it had shown that no smaller change would do"]
        cost = self._cost(self._given, self._found.outcome.problem)  # before rounding
        is_open = self.solved & (cost > (1 + _DOUBTFUL) * self.bound)
        for index in map(tuple, np.argwhere(is_open)[:1].tolist()):
            lines.append(
                f"{member(index)}the repair is valid, but may not be the least: its weighted "
                f"distance is {cost[index]:.6g}, and the least is only proved to be "
                f"{self.bound[index]:.6g} or more"
            )
        return lines

    def failure(self) -> tuple[Index, str] | None:
        """The first member that has no repair, and why."""
        for index in map(tuple, np.argwhere(self.status != Status.OK)[:1].tolist()):
            return index, self._cause(index)
        return None

    def _cause(self, index: Index) -> str:
        if self._unrounded[index]:
            finer = "a finer step" if self._grid and self._grid.step else "more digits"
            return (
                f"Undecided: there is a repair, but none with {self._grid} "
                f"was found. Allow {finer}, or fix fewer entries."
            )
        if self.solved[index]:
            return "Undecided: the repair is too near the boundary to complete. Raise the floor."
        cause, least = self._found.cause(index), self._given.diagonal[index].min()
        if self._floor == 0 or self.status[index] == Status.INVALID_INPUT or "indefinite" in cause:
            return cause
        if least == 0:
            return f"{cause} If a variable is constant on purpose, give a floor of 0."
        if least > 0 and (self._fixed.any() or self._given.limits):
            held = "the fixed entries" if self._given.limits is None else "they"
            return f"{cause} If {held} are singular on purpose, give a floor of 0."
        return cause


def _search_for(problem: Problem) -> type[RepairSearch]:
    if not isinstance(problem.over, DAG):
        return DenseSearch
    from jaxcomplete.plain.dag_search import DagSearch  # The searches are slow to import.

    return DagSearch


def _warn_of_percentages(problem: Problem) -> None:
    large = problem.known & (np.abs(problem.values) > 2)
    known = np.count_nonzero(np.broadcast_to(problem.known, large.shape)) - problem.diagonal.size
    if 2 * np.count_nonzero(large) > known and (problem.diagonal == 1).all():
        warn("most correlations are far beyond ±1; if they are percentages, divide them by 100")


def _length(before: Problem, after: Problem, weights: Any, norm: int = 2) -> np.ndarray:
    """`(...)`: √(Σ w δ²) or Σ w |δ| over both triangles, without overflow."""
    with np.errstate(all="ignore"):
        changes = np.where(before.known, np.abs(after.values - before.values), 0)
        if norm == 1:
            return (changes * weights).sum((-2, -1))
        changes *= np.sqrt(weights)
        largest = changes.max((-2, -1), keepdims=True)
        return largest[..., 0, 0] * np.linalg.norm(
            changes / np.where(largest > 0, largest, 1), axis=(-2, -1)
        )


def _usable(search: RepairSearch, least: float) -> Found:
    """Under the least floor that suits SciPy and leaves that eigenvalue, if one is allowed."""
    problem, is_full = search.problem, not np.any(search.problem.unknown_count)
    # On a full matrix the spaces differ only in what the floor bounds; SciPy bounds eigenvalues.
    space = "covariance" if is_full else search.space
    floors: Any = 2 * max(USABLE_RATIO * len(problem.names), least)
    for _ in range(_ATTEMPTS):
        found = search.run(floors, space)
        # No eigenvalue of a correlation matrix exceeds p, so that floor is enough for a full one.
        room = np.full(problem.batch, 2) if is_full else _room(found, least)
        short = found.solved & (room <= 1)
        if not short.any():
            break
        higher = floors * np.clip(2 / np.maximum(room, 1e-10), 4, 100)
        floors = np.where(short, np.minimum(higher, _HIGHEST_DEFAULT_FLOOR), floors)
    for lower in filter(None, (1.1 * least, least / 4, _LEAST_DEFAULT_FLOOR)):
        if (search.fixed.any() or problem.limits) and not found.solved.all():
            found = search.run(np.where(found.solved, found.floors, lower), space)
            room = _room(found, least)
    if (found.completed & (room <= 1)).any():
        judge = "a factorisation in float32" if least else "SciPy"
        warn(f"the repair is definite, but so nearly singular that {judge} may refuse it")
    return (
        _usable_in_own_units(search, found, space) if np.ptp(problem.diagonal, -1).any() else found
    )


def _usable_in_own_units(search: RepairSearch, first: Found, space: Space) -> Found:
    """SciPy judges a covariance matrix unscaled. The floor rises for that, if it costs little."""
    variances, found, floors = search.problem.diagonal, first, first.floors
    distance = _length(search.problem, first.outcome.problem, 1)
    pending, chosen = first.completed & (distance > 0), first.floors
    for _ in range(_ATTEMPTS):
        least, greatest = extreme_eigenvalues(found.outcome.matrix, pending, at_unit=False)
        is_cheap = (
            _length(search.problem, found.outcome.problem, 1) < (1 + _SHARE_FOR_UNITS) * distance
        )
        pending = pending & found.completed & is_cheap
        chosen = np.where(pending & (least > USABLE_RATIO * greatest), floors, chosen)
        # The least eigenvalue grows in proportion to the floor, and is at least its share of the
        # least variance.
        with np.errstate(all="ignore"):
            rate = np.fmax(least / floors, variances.min(-1))
            higher = 1.1 * USABLE_RATIO * greatest / rate
        pending = pending & (least <= USABLE_RATIO * greatest) & (floors < _HIGHEST_DEFAULT_FLOOR)
        if not pending.any():
            break
        floors = np.where(pending, np.clip(higher, 1.5 * floors, _HIGHEST_DEFAULT_FLOOR), chosen)
        found = search.run(floors, space)
    if (chosen == first.floors).all():
        return first
    found = found if (found.floors == chosen).all() else search.run(chosen, space)
    return found._replace(bound=first.bound)  # which holds for the lower floor too


def _room(found: Found, least: float) -> np.ndarray:
    """Each least eigenvalue, over what is asked of it."""
    lowest, highest = extreme_eigenvalues(found.outcome.matrix, found.completed)
    return np.nan_to_num(lowest / np.maximum(USABLE_RATIO * highest, least))
