"""Repairs that survive their next step: a factorisation, or a report with a few decimals.

A search, over a DAG or without one, finds the nearest entries that complete above a floor. The
floor rises until the result is usable. Rounding a matrix on the boundary nearly always breaks it,
so there each rise is sized by how far the last rounding fell short.
"""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, NoReturn, cast

import jax
import numpy as np

from jaxcomplete.completion import (
    SEMIDEFINITE_SLACK,
    Diagnosis,
    Fault,
    at_unit_diagonal,
    find_indefinite_block,
    inflated,
    spreads_of,
)
from jaxcomplete.convex import cushion
from jaxcomplete.graphs import DAG, Graph, counted
from jaxcomplete.inputs import Entries, Explanation, Limits, Space, Status, outer, warn
from jaxcomplete.margins import margin_in_space
from jaxcomplete.plain.completing import (
    Answer,
    completed,
    completed_after_repair,
    extreme_eigenvalues,
    over_graph,
)
from jaxcomplete.plain.dense_repair import SLACK, DenseSearch, Found, beyond_repair
from jaxcomplete.plain.problem import Index, Names, NotCompletable, Problem, member
from jaxcomplete.runtime import float64_on_cpu

#: Leaving out fewer edges from a search would not repay compiling it for another DAG.
_MANY_EDGES = 400
#: SciPy's `multivariate_normal` wants a least eigenvalue above 2.2e-10 of the greatest.
_USABLE_RATIO = 2.5e-10
#: The default floor may rise so many times, and stays within these limits.
_ATTEMPTS, _HIGHEST_DEFAULT_FLOOR, _LEAST_DEFAULT_FLOOR = 6, 0.1, 1e-10
#: To suit SciPy in a covariance matrix's own units, the distance may grow by this share.
_SHARE_FOR_UNITS = 1e-3
#: A cost that is further than this share above its bound gets a warning.
_DOUBTFUL = 0.01
#: An eigenvalue of a rounded matrix counts as zero within this.
_ZERO = SEMIDEFINITE_SLACK / 4
#: For a valid rounding, the floor may rise so many times, and so high.
_RISES, _HIGHEST_FLOOR = 40, 0.999
#: Beside the nearest, so many seeded random roundings are tried, or fewer if they cost more work.
_MOST_TRIES, _WORK = 200, 10**8
#: How two lengths add up, in each norm.
_COMBINE = {1: np.add, 2: np.hypot}


class Grid(NamedTuple):
    """At most one of the two is given."""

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
        upper = np.where(upper > limits.upper, self.nearest(upper - self.spacing), upper)
        return Limits(lower, upper)

    @property
    def words(self) -> dict[str, str]:
        """For a `Diagnosis`."""
        if self.step:
            return {"grid": f"steps of {self.step:g}", "finer": "a finer step"}
        return {"grid": counted(self.digits or 0, "decimal"), "finer": "more digits"}

    def refuse(self, fault: Fault, names: Names, **facts: Any) -> NoReturn:
        raise NotCompletable(Diagnosis(fault, names, details=self.words, **facts).explain().cause)


class DagSearch:
    """By `nearest`, which compiles for each DAG. The floors bound the margin in `space`."""

    def __init__(
        self, problem: Problem, fixed: np.ndarray, weights: np.ndarray, space: Space
    ) -> None:
        self.problem, self.fixed, self._dag = problem, fixed, cast(DAG, problem.over)
        self._weights, self._space = np.broadcast_to(weights, fixed.shape), space

    def run(self, floors: Any) -> Found:
        """As for `DenseSearch`."""
        if np.any(floors):
            return self._run(floors, 0)
        # The search needs some room, which a raised diagonal gives. A valid matrix gets enough to
        # come back unchanged.
        is_valid = completed(self.problem, semidefinite=True).feasible
        shares = np.where(is_valid, 2 * SEMIDEFINITE_SLACK, 1e-12)
        found = self._run(5e-13, shares)
        if found.solved.all():
            return found
        return self._run(5e-13, np.where(found.solved, shares, np.fmax(shares, SLACK)))

    def _run(self, floors: Any, raised: Any) -> Found:
        """Under a diagonal that is higher by the share `raised`."""
        from jaxcomplete.explore import nearest  # The searches are slow to import.

        problem, floors = self.problem, np.broadcast_to(floors, self.problem.batch)
        searched, is_raised = self._in_doubt(floors), bool(np.any(raised))
        pairs, names = self._dag.edge_index[searched], problem.names
        dag = self._dag if searched.all() else DAG([(names[a], names[b]) for a, b in pairs], names)
        ends, (diagonal, edges) = tuple(pairs.T), problem.entries
        fixed, weights, limits = self.fixed[ends], self._weights[ends], dict[str, Any]()
        if problem.limits:  # on the scale of the raised diagonal
            scale = 1 + np.asarray(raised)[..., None]
            limits = {name: end[ends] / scale for name, end in problem.limits._asdict().items()}
        # Without either setting, a full matrix has a faster method.
        settings = fixed if fixed.any() else None, weights if (weights != 1).any() else None
        entries = inflated(dag, Entries(diagonal, edges[..., searched]), raised)
        with float64_on_cpu():
            solution = nearest(dag, entries, *settings, floors, self._space, **limits)
        jax.block_until_ready(solution)  # Unlike NumPy's wait, this one ends at Ctrl-C.
        status, values = np.asarray(solution.status), problem.values.copy()
        values[..., *ends] = values[..., *ends[::-1]] = np.asarray(solution.entries.edges)
        if is_raised:  # An explanation must name the floor that was asked for.
            solution = replace(solution, _floor=cast(Any, np.zeros(problem.batch)))
        if is_raised and problem.limits:
            within = problem.limits.only(~self.fixed).in_units(problem.units).clip(values)
            values = np.where((status == Status.OK)[..., None, None], within, values)
        answer = completed_after_repair(problem, values, is_raised)

        def conflict(index: Index) -> Diagnosis | Explanation:
            if block := self._fixed_block(index):
                return block._replace(fault=Fault.FIXED_BLOCK)
            if status[index] == Status.UNDECIDED:
                return Diagnosis(Fault.NOT_FOUND)
            with float64_on_cpu():
                return Explanation(solution.explain(index))

        no_bound = np.full(problem.batch, np.nan)
        return Found(answer, floors, status, np.asarray(solution.converged), no_bound, conflict)

    def _in_doubt(self, floors: np.ndarray) -> np.ndarray:
        """`(E,)`: all the edges, but for those of convex parts that hold, if they are many.

        Beside a valid band of 3,600 edges, this makes a small repair over twice as quick.
        """
        from jaxcomplete.explore import blocks_of

        problem, space, (tails, heads) = self.problem, self._space, self._dag.edge_index.T
        if len(tails) <= _MANY_EDGES or not problem.unknown_count:
            return np.ones(len(tails), bool)
        labels, convex = cast(Any, blocks_of(self._dag, space))
        values = problem.values * (1 - 2 * floors[..., None, None] * np.eye(len(problem.names)))
        with problem.computing():
            pivots = np.asarray(over_graph(replace(problem, values=values)).pivots)
        fails = ~(pivots[..., heads if space == "covariance" else tails] > 0)
        if problem.limits:
            outside = problem.limits.miss(problem.values, outer(spreads_of(values)))
            fails |= outside[..., tails, heads]
        kept = np.isin(labels, labels[~convex | fails.reshape(-1, len(tails)).any(0)])
        return kept | (np.count_nonzero(~kept) <= _MANY_EDGES)

    def _fixed_block(self, index: Index) -> Diagnosis | None:
        """A block of fixed correlations that is indefinite."""
        problem, fixed = self.problem.member(index), np.triu(self.fixed)
        correlations = problem.values / problem.units
        entries = Entries(correlations.diagonal(), correlations[fixed])
        return find_indefinite_block(Graph(problem.named(fixed), problem.names), entries, [])


Search = DagSearch | DenseSearch


def repaired(
    given: Problem,
    fixed: np.ndarray,
    weights: np.ndarray,
    floor: float | None,
    grid: Grid,
    norm: int,
    in_float32: bool = False,
) -> Answer:
    """The least change to a problem's known entries, and the completion of the result."""
    _warn_of_percentages(given)
    problem = given = given if grid.digits is None else _with_rounded_diagonal(given, fixed, grid)
    if floor == 0 and (constant := given.diagonal == 0).any():
        # A constant variable has no covariance, whatever the other entries are.
        zero = (constant[..., :, None] | constant[..., None, :]) & ~fixed
        problem = given.with_values(np.where(zero & np.isfinite(given.values), 0, given.values))
    # The least eigenvalue that outlasts both rounding to float32 and a factorisation in it.
    least = cushion(len(given.names), np.float32) / 2 if in_float32 and floor is None else 0

    # On a full matrix the spaces differ only in what the floor bounds; SciPy bounds eigenvalues.
    space = "covariance" if floor is None and not np.any(given.unknown_count) else given.space
    settings = problem, fixed, weights
    search = DagSearch(*settings, space) if given.over else DenseSearch(*settings, norm)
    found = _usable(search, least) if floor is None else search.run(floor)

    answer = replace(found.answer, status=np.where(found.solved, found.answer.status, found.status))
    if grid != Grid() and answer.feasible.any():
        answer = _rounded(search, found, answer, grid, floor, least)

    length = partial(_length, given, weights=weights, norm=norm)
    cost = np.where(answer.feasible, length(answer.problem), np.nan)
    forced = 0 if problem is given else length(problem)
    bound = np.minimum(_COMBINE[norm](found.bound, forced), cost)
    return replace(
        answer,
        explain=partial(_why_not, search, found, floor, grid),
        doubts=(*answer.doubts, *_doubts(found, length, bound)),
        given=given,
        distance=np.where(answer.feasible, _length(given, answer.problem), np.nan),
        cost=cost,
        bound=bound,
        converged=found.converged,
    )


def _warn_of_percentages(problem: Problem) -> None:
    large = problem.known & (np.abs(problem.values) > 2)
    known = np.count_nonzero(np.broadcast_to(problem.known, large.shape)) - problem.diagonal.size
    if 2 * np.count_nonzero(large) > known and (problem.diagonal == 1).all():
        warn("most correlations are far beyond ±1; if they are percentages, divide them by 100")


def _length(before: Problem, after: Problem, weights: Any = 1, norm: int = 2) -> np.ndarray:
    """`(...)`: √(Σ w δ²) or Σ w |δ| over both triangles, without overflow."""
    with np.errstate(all="ignore"):
        changes = np.where(before.known, np.abs(after.values - before.values), 0)
        return _COMBINE[norm].reduce(changes * weights ** (1 / norm), axis=(-2, -1))


def _doubts(found: Found, length: Callable[[Problem], np.ndarray], bound: np.ndarray) -> list[str]:
    if np.all(found.converged | ~found.solved):
        return []
    if found.answer.method == "dag":
        return ["the search stopped before it had shown that no smaller change would do"]
    cost = length(found.answer.problem)  # before rounding
    return [
        f"{member(n)}the repair is valid, but may not be the least: its weighted distance is "
        f"{cost[n]:.6g}, and the least is only proved to be {bound[n]:.6g} or more"
        for n in map(tuple, np.argwhere(cost > (1 + _DOUBTFUL) * bound)[:1].tolist())
    ]


def _why_not(search: Search, found: Found, floor: Any, grid: Grid, index: Index) -> Explanation:
    problem = search.problem.member(index)
    if found.solved[index]:
        fault = Fault.NO_ROUNDING if found.completed[index] else Fault.TOO_NEAR
        return Diagnosis(fault, details=grid.words).explain()
    if found.status[index] == Status.INVALID_INPUT:
        return found.answer.explain(index)
    if nodes := np.flatnonzero(beyond_repair(problem, floor != 0)).tolist():
        is_constant = floor != 0 and problem.diagonal.min() == 0
        fault = Fault.CONSTANT_UNDER_FLOOR if is_constant else Fault.DIAGONAL
        return Diagnosis(fault, problem.names, nodes).explain()
    why = found.conflict(index)
    kind, words = (why.fault, why.explain()) if isinstance(why, Diagnosis) else (None, why)
    is_indefinite = kind in (Fault.FIXED_BLOCK, Fault.LIMITED_BLOCK)
    if floor == 0 or is_indefinite or not (search.fixed.any() or problem.limits):
        return words
    return Diagnosis(Fault.SINGULAR_UNDER_FLOOR, details={"conflict": words.cause}).explain()


def _usable(search: Search, least: float) -> Found:
    """Under the least floor that suits SciPy and leaves that eigenvalue, if one is allowed."""
    problem, is_full = search.problem, not np.any(search.problem.unknown_count)
    floors: Any = 2 * max(_USABLE_RATIO * len(problem.names), least)
    for _ in range(_ATTEMPTS):
        found = search.run(floors)
        # No eigenvalue of a correlation matrix exceeds p, so that floor is enough for a full one.
        room = np.full(problem.batch, 2) if is_full else _room(found, least)
        short = found.solved & (room <= 1)
        if not short.any():
            break
        higher = floors * np.clip(2 / np.maximum(room, 1e-10), 4, 100)
        floors = np.where(short, np.minimum(higher, _HIGHEST_DEFAULT_FLOOR), floors)
    for lower in filter(None, (1.1 * least, least / 4, _LEAST_DEFAULT_FLOOR)):
        if (search.fixed.any() or problem.limits) and not found.solved.all():
            found = search.run(np.where(found.solved, found.floors, lower))
            room = _room(found, least)
    if (found.completed & (room <= 1)).any():
        judge = "a factorisation in float32" if least else "SciPy"
        warn(f"the repair is definite, but so nearly singular that {judge} may refuse it")
    return _usable_in_own_units(search, found) if np.ptp(problem.diagonal, -1).any() else found


def _usable_in_own_units(search: Search, first: Found) -> Found:
    """SciPy judges a covariance matrix unscaled. The floor rises for that, if it costs little."""
    variances, found, floors = search.problem.diagonal, first, first.floors
    distance = _length(search.problem, first.answer.problem)
    pending, chosen = first.completed & (distance > 0), first.floors
    for _ in range(_ATTEMPTS):
        least, greatest = extreme_eigenvalues(found.answer.matrix, pending, at_unit=False)
        is_cheap = _length(search.problem, found.answer.problem) < (1 + _SHARE_FOR_UNITS) * distance
        pending = pending & found.completed & is_cheap
        chosen = np.where(pending & (least > _USABLE_RATIO * greatest), floors, chosen)
        # The least eigenvalue grows in proportion to the floor, and is at least its share of the
        # least variance.
        with np.errstate(all="ignore"):
            rate = np.fmax(least / floors, variances.min(-1))
            higher = 1.1 * _USABLE_RATIO * greatest / rate
        pending = pending & (least <= _USABLE_RATIO * greatest) & (floors < _HIGHEST_DEFAULT_FLOOR)
        if not pending.any():
            break
        floors = np.where(pending, np.clip(higher, 1.5 * floors, _HIGHEST_DEFAULT_FLOOR), chosen)
        found = search.run(floors)
    if (chosen == first.floors).all():
        return first
    found = found if (found.floors == chosen).all() else search.run(chosen)
    return found._replace(bound=first.bound)  # which holds for the lower floor too


def _room(found: Found, least: float) -> np.ndarray:
    """Each least eigenvalue, over what is asked of it."""
    lowest, highest = extreme_eigenvalues(found.answer.matrix, found.completed)
    return np.nan_to_num(lowest / np.maximum(_USABLE_RATIO * highest, least))


def _with_rounded_diagonal(problem: Problem, fixed: np.ndarray, grid: Grid) -> Problem:
    """Refuses what must be kept but cannot be written with so few decimals."""
    names, diagonal, values = problem.names, problem.diagonal, problem.values
    rounded = grid.nearest(diagonal)
    for *_, node in np.argwhere((rounded == 0) & (diagonal != 0))[:1]:
        grid.refuse(Fault.ROUNDS_TO_ZERO, names, nodes=[node])
    off_grid = np.abs(grid.nearest(values) - values) > 4 * np.spacing(np.abs(values))
    for *index, i, j in np.argwhere(off_grid & fixed)[:1]:
        grid.refuse(Fault.FIXED_OFF_GRID, names, pairs=[(i, j)], value=values[*index, i, j])
    shares = np.abs(rounded - diagonal) / np.where(diagonal == 0, 1, np.abs(diagonal))
    if (shares > 1e-12).any():
        place = np.unravel_index(np.nanargmax(shares), shares.shape)
        change = f"{diagonal[place]:.8g} to {rounded[place]:.8g}"
        warn(f"the diagonal was rounded too, most at {names[place[-1]]!r}, from {change}")
    return problem.with_values(np.where(np.eye(len(names), dtype=bool), rounded[..., None], values))


def _rounded(
    search: Search, found: Found, exact: Answer, grid: Grid, floor: float | None, least: float
) -> Answer:
    """With its matrices on the grid, or `UNDECIDED` where no rounding was valid."""
    problem, lowest, pending = search.problem, found.floors, exact.feasible
    kept, limits = (search.fixed & problem.known) | np.eye(len(problem.names), dtype=bool), None
    if problem.limits:
        limits = grid.within(problem.limits.only(~kept).in_units(problem.units))
        for *_, i, j in np.argwhere(limits.lower > limits.upper)[:1].tolist():
            grid.refuse(Fault.LIMITS_OFF_GRID, problem.names, pairs=[(i, j)])
    best, distance = exact.matrix, np.full(problem.batch, np.inf)
    # Slightly uneven weights, so that of two equally near roundings, a later entry moves.
    weights = 1 + 1e-9 * np.linspace(1, 0, kept.shape[-1] ** 2).reshape(search.fixed.shape)
    for _ in range(_RISES):
        wanted, unrounded, rng = pending, found.answer.matrix, np.random.default_rng(0)
        shifts = np.zeros(weights.shape)
        for attempt in range(1 + min(_MOST_TRIES, _WORK // (best.size * len(weights)))):
            matrix = grid.nearest(unrounded + shifts + shifts.T)
            matrix = np.where(kept, unrounded, limits.clip(matrix) if limits else matrix)
            short = _shortfall(found, matrix, wanted, floor, least)
            length = np.linalg.norm((matrix - exact.matrix) * weights, axis=(-2, -1))
            better = (short < 0) & (length < distance)
            best = np.where(better[..., None, None], matrix, best)
            distance = np.where(better, length, distance)
            if not attempt:  # The nearest rounding stands if it is valid.
                deficit, wanted = short, wanted & ~better
            if not wanted.any():
                break
            # Under half a step, so that an entry that needs no rounding stays.
            shifts = np.triu(rng.uniform(-0.49, 0.49, weights.shape), 1) * grid.spacing
        pending = pending & np.isinf(distance) & (found.floors < _HIGHEST_FLOOR)
        if not pending.any():
            break
        higher = found.floors + np.fmax((found.floors - lowest) / 2, deficit / 2)
        # A repair that lies on the grid falls short by next to nothing, but needs a step's room.
        spacing = grid.spacing / np.fmax(problem.diagonal.max(-1), grid.spacing)
        higher = np.where(deficit < spacing / 1e4, np.fmax(higher, spacing / 100), higher)
        found = search.run(np.where(pending, np.fmin(higher, _HIGHEST_FLOOR), found.floors))
        pending = pending & found.completed
    done = np.isfinite(distance)
    semidefinite = np.asarray(extreme_eigenvalues(best, done & (floor == 0))[0] < _ZERO)
    singular = np.where(done, semidefinite, exact.singular)
    status = np.where(exact.feasible & ~done, Status.UNDECIDED, exact.status)
    rounded = replace(exact, problem=problem.with_values(best), matrix=best, result=None)
    return replace(rounded, status=status, singular=singular, semidefinite=semidefinite)


def _shortfall(
    found: Found, matrices: np.ndarray, wanted: np.ndarray, floor: float | None, need: float
) -> np.ndarray:
    """Negative where a rounding is valid: usable unless the floor is 0, and above any floor."""
    problem, (least, greatest) = found.answer.problem, extreme_eigenvalues(matrices, wanted)
    short = (-_ZERO if floor == 0 else np.fmax(_USABLE_RATIO * greatest, need)) - least
    has_blanks, margin = np.any(problem.unknown_count), least
    if problem.over and (has_blanks or problem.space == "precision"):
        with float64_on_cpu():
            dag, scaled = cast(DAG, problem.over), at_unit_diagonal(matrices)
            margin = np.asarray(margin_in_space(dag, scaled, problem.space))
    elif has_blanks:  # The floor bounds the least eigenvalue of some completion.
        other = np.where(problem.known, matrices, found.witness)
        margin = np.fmax(least, extreme_eigenvalues(other, wanted)[0])
    lowest = -_ZERO if floor == 0 else (floor or _USABLE_RATIO) * (1 - 1e-9)
    return np.where(wanted, np.fmax(short, lowest - margin), np.nan)
