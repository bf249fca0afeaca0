"""Repairs that survive their next step: a factorisation, or a report with a few decimals."""

from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxcomplete.convex import cushion
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Space, Status, warn
from jaxcomplete.plain.dense_search import DenseSearch
from jaxcomplete.plain.outcome import Index, extreme_eigenvalues, member
from jaxcomplete.plain.problem import Problem
from jaxcomplete.plain.rounding import Grid, round_repair, with_rounded_diagonal
from jaxcomplete.plain.search import Found, RepairSearch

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
