"""The search for the nearest valid matrices without a DAG: on correlations, and part by part.

Variables that only zeros and blanks join are separate problems. And in a sparse pattern, only those
on a failing clique or cycle need a search. Leaving out the others can only lower the least cost, so
if the whole then completes, the repair is the least, and the parts' bounds add up. Failing cycles
are found by Barahona and Mahjoub's search for violated cycle inequalities.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcomplete.completion import SEMIDEFINITE_SLACK, Diagnosis, Fault, rounding_below, spreads_of
from jaxcomplete.convex import (
    DenseProblem,
    Solved,
    cushion,
    find_inside,
    heaviest,
    is_above,
    is_settled,
    joined,
    lowered,
    solve,
    solve_certified,
    solve_evenly,
    with_fixed,
)
from jaxcomplete.inputs import Explanation, Limits, Status, outer
from jaxcomplete.numerics import PROGRESS, linalg, map_members
from jaxcomplete.patterns import TooLargeForNewton
from jaxcomplete.plain.completing import (
    FEW_PAIRS,
    STEPS_AFTER_REPAIR,
    Answer,
    Clique,
    clique_sequence,
    completed,
    completed_after_repair,
    in_closed_form,
    over_graph,
)
from jaxcomplete.plain.problem import MOST_ON_HOST, Index, Names, Problem
from jaxcomplete.runtime import bounded_jit, float64_on_cpu, on_host, xp

#: A large batch of matrices up to this size is compiled, and repaired so many at a time.
_LARGEST_COMPILED, _AT_ONCE, _COMPILED_STEPS = 32, 1024, 80
#: Under a floor of 0, fixed entries that are singular only to rounding get this much room.
SLACK = 0.4 * SEMIDEFINITE_SLACK
#: With a greater share of blanks, a pattern is sparse.
_SPARSE = 0.8
#: With more known entries in a mean row, a search of the whole is quicker than Newton on its graph.
_MOST_IN_A_ROW = 12
#: Under a lower floor, a matrix that lacks only the floor may be shrunk.
_TINY_FLOOR = 1e-5


class Found(NamedTuple):
    """One run of a search. Its arrays begin with the batch shape."""

    #: The completions of the repaired entries; where there is no repair, of the given ones.
    answer: Answer
    floors: np.ndarray
    status: np.ndarray
    converged: np.ndarray
    #: Proved not to exceed the least cost, or NaN.
    bound: np.ndarray
    #: Why a member's fixed entries or limits admit no repair.
    conflict: Callable[[Index], Diagnosis | Explanation]
    #: Without a DAG: completions of the repaired entries that are themselves above the floor.
    witness: Any = None

    @property
    def solved(self) -> np.ndarray:
        return np.asarray(self.status == Status.OK)

    @property
    def completed(self) -> np.ndarray:
        return self.solved & self.answer.feasible


class Part(NamedTuple):
    """Some of the variables, or all."""

    names: Names
    problem: DenseProblem
    blank: np.ndarray
    #: Given if they alone make the weights, and nothing is blank or fixed.
    spreads: np.ndarray | None

    @property
    def clipped(self) -> np.ndarray:
        return np.clip(self.problem.given, self.problem.lower, self.problem.upper)

    @property
    def floor(self) -> float:
        """The least eigenvalue of a matrix that needs no repair."""
        return float(self.problem.floor) or -rounding_below(float)

    def among(self, nodes: np.ndarray) -> "Part":
        names, blank = tuple(self.names[n] for n in nodes), self.blank[np.ix_(nodes, nodes)]
        spreads = None if self.spreads is None else self.spreads[nodes]
        return Part(names, self.problem.among(nodes), blank, spreads)


class Repaired(NamedTuple):
    #: Above the floor, with the blanks filled somehow.
    matrix: Any = np.nan
    #: Proved not to exceed the problem's least cost.
    bound: Any = np.nan
    converged: Any = False
    #: Why there is no repair.
    failure: Diagnosis | None = None


def beyond_repair(problem: Problem, must_be_definite: Any) -> np.ndarray:
    """`(..., p)`: the variables whose variance rules out any repair.

    Under a floor of 0, a constant variable's entries have been set to zero, unless they are fixed.
    """
    may_be_constant = ~np.asarray(must_be_definite)[..., None] & ~(abs(problem.values) > 0).any(-1)
    return (problem.diagonal <= 0) & ~may_be_constant


class DenseSearch:
    """It flattens the batch, and remembers each member's last repairs, as few floors change."""

    @on_host()
    def __init__(self, problem: Problem, fixed: np.ndarray, weights: np.ndarray, norm: int) -> None:
        self.problem, self.fixed, self._norm = problem, fixed, norm
        self._values = values = problem.values.reshape(-1, *fixed.shape)
        self._blank, spreads = np.isnan(values), spreads_of(values)
        self._given = np.where(self._blank, 0, values / outer(spreads))
        np.einsum("nii->ni", self._given)[:] = 1
        # The weights are those of changes in the entries' own units, with 1 in their midst.
        middle, heaviest = np.sqrt(spreads.min(1) * spreads.max(1)), weights.max() or 1
        self._scales, self._weights = spreads / middle[:, None], weights / heaviest
        self._unit = middle**2 * heaviest ** (1 / norm)
        self._is_smooth = norm == 2 and problem.limits is None
        is_full = not fixed.any() and not self._blank.any()
        self._is_even = self._is_smooth and is_full and (self._weights == 1).all()
        self._repaired = lru_cache(2 * len(values))(self._repair)

    def run(self, floors: Any) -> Found:
        """Under a floor for each member. If all are 0, the result may be singular."""
        problem, floors = self.problem, np.broadcast_to(floors, self.problem.batch).astype(float)
        status, needy = self._screened(floors)
        matrices, bounds, converged = self._given.copy(), np.zeros(len(status)), status == Status.OK
        is_many = len(needy) > MOST_ON_HOST and len(self.fixed) <= _LARGEST_COMPILED
        if is_many and self._is_smooth and floors.all():
            matrices[needy], bounds[needy], settled = self._compiled(needy, floors.ravel())
            needy = needy[~settled]
        conflicts = dict[Index, Diagnosis]()
        for n in needy.tolist():
            if len(needy) > 1:
                PROGRESS.info("matrix %s of %s", f"{n + 1:,}", f"{len(status):,}")
            matrices[n], bounds[n], converged[n], failure = self._repaired(n, floors.flat[n])
            if failure:
                is_proved = failure.fault is not Fault.NOT_FOUND
                status[n] = Status.NOT_POSITIVE if is_proved else Status.UNDECIDED
                conflicts[tuple(map(int, np.unravel_index(n, problem.batch)))] = failure

        with np.errstate(all="ignore"):
            moved = (matrices != self._given) & (status == Status.OK)[:, None, None]
            units = problem.units.reshape(matrices.shape)
            found = matrices * units
            found = problem.limits.in_units(units).clip(found) if problem.limits else found
            bounds = (self._norm * np.maximum(bounds, 0)) ** (1 / self._norm) * self._unit
        witness = np.where(moved | self._blank, found, self._values).reshape(problem.values.shape)
        answer = completed_after_repair(problem, witness, not floors.any())
        status, converged, bound = (x.reshape(problem.batch) for x in (status, converged, bounds))
        return Found(answer, floors, status, converged, bound, conflicts.__getitem__, witness)

    @on_host()
    def _screened(self, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each member's status so far, and those that are neither valid nor beyond repair."""
        faults = {
            Status.INVALID_INPUT: self.problem.is_invalid,
            Status.NOT_POSITIVE: (self.problem.diagonal < 0).any(-1),
            Status.SINGULAR: beyond_repair(self.problem, floors > 0).any(-1),
        }
        status = np.select(list(faults.values()), list(faults), Status.OK).ravel()
        least = np.where(floors, floors, -rounding_below(float)).reshape(-1, 1, 1)
        is_intact = linalg.cholesky(self._given - least * np.eye(len(self.fixed)))[:, -1, -1] > 0
        if limits := self.problem.limits:
            is_intact &= ~limits.only(self._blank | ~self.fixed).miss(self._given).any((1, 2))
        return status, np.flatnonzero((status == Status.OK) & ~is_intact)

    @on_host()
    def _repair(self, n: int, floor: float) -> Repaired:
        constant = self._values[n].diagonal() == 0
        fixed = (self.fixed & ~self._blank[n]) | constant[:, None] | constant[None]
        blank, scales, limits = self._blank[n] & ~fixed, self._scales[n], self.problem.limits
        problem = _weighted(self._given[n], blank, scales, fixed, self._weights, floor, limits)
        if self._norm == 1:
            problem = problem.with_l1(problem.weights / outer(scales))
        spreads = scales if self._is_even and not constant.any() else None
        return repair_in_parts(Part(self.problem.names, problem, blank, spreads))

    def _compiled(self, members: np.ndarray, floors: np.ndarray) -> list[np.ndarray]:
        """Their matrices and bounds from the solver alone, and whether it settled each."""
        chunks, arrays = [], (self._given, self._blank, self._scales, floors)
        kind = "even" if self._is_even else "fixed" if self.fixed.any() else "uneven"
        for first in range(0, len(members), _AT_ONCE):
            PROGRESS.info("matrix %s of %s", f"{first + 1:,}", f"{len(members):,}")
            some = np.resize(members[first : first + _AT_ONCE], _AT_ONCE)
            with float64_on_cpu():
                rows = (each[some].reshape(_AT_ONCE, -1) for each in arrays)
                found = _solve_many(kind, self.fixed, self._weights, *rows)
            chunks.append(jax.device_get(jax.block_until_ready(found)))
        return [np.concatenate(each)[: len(members)] for each in zip(*chunks, strict=True)]


def _weighted(
    given: Any, blank: Any, scales: Any, fixed: Any, weights: Any, floor: Any, limits: Any = None
) -> DenseProblem:
    weights = xp.where(blank, 0, xp.broadcast_to(weights, given.shape) * outer(scales) ** 2)
    return with_fixed(given, weights, fixed & ~blank, floor, limits)


@bounded_jit()
def _solve_many(kind: str, fixed: Any, weights: Any, *members: Any) -> Any:
    def one(given: Any, blank: Any, scales: Any, floor: Any) -> Any:
        square = given.reshape(fixed.shape), blank.reshape(fixed.shape)
        problem = _weighted(*square, scales, fixed, weights, floor[0])
        if kind == "even":
            solved = solve_evenly(problem, scales, _COMPILED_STEPS)
        else:
            solved = solve(problem, _COMPILED_STEPS, limited=kind == "fixed")
        return solved.matrix, solved.bound, is_settled(problem, solved)

    return map_members(one, 30 * fixed.size, *members)


def repair_in_parts(part: Part) -> Repaired:
    clipped, is_sparse = part.clipped, part.blank.mean() > _SPARSE
    if is_above(clipped, part.floor):
        return Repaired(clipped, part.problem.cost(clipped), True)
    sequence = clique_sequence(~part.blank) if is_sparse else []
    if sequence and (found := _near_faults(part, sequence)):
        return found
    if len(groups := _components(clipped != 0)) > 1:
        return _together(part, groups, lambda nodes: repair_in_parts(part.among(nodes)))
    is_large = is_sparse and not sequence and part.blank.sum() > 2 * FEW_PAIRS
    return (is_large and _near_faults(part, [])) or repair_at_once(part)


def _components(links: np.ndarray) -> list[np.ndarray]:
    labels = joined(links).argmax(1) if not links[0].all() else np.zeros(len(links))
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _together(part: Part, groups: list[np.ndarray], repair: Callable[[Any], Repaired]) -> Repaired:
    """The matrix with each group repaired, or the first failure."""
    matrix, outside, bound, converged = part.clipped, part.clipped, 0.0, True
    for nodes in groups:
        among, own = np.ix_(nodes, nodes), repair(nodes)
        if own.failure:
            return own
        matrix[among], outside[among] = own.matrix, part.problem.given[among]
        bound, converged = bound + max(own.bound, 0), converged and own.converged
    return Repaired(matrix, bound + part.problem.cost(outside), converged)


def _near_faults(part: Part, sequence: list[Clique]) -> Repaired | None:
    """None if that is no saving, or if the whole does not complete. A chordal part has cliques.

    On a grid of 400 strongly correlated variables with one faulty cycle, it is ten times as quick.
    """
    problem, blank, floor, p = part.problem, part.blank, part.floor, len(part.names)
    is_costly = not sequence and np.count_nonzero(~blank) > _MOST_IN_A_ROW * p
    repair = cache(lambda *nodes: repair_in_parts(part.among(np.array(nodes))))
    found, searched = _together(part, [], repair), np.zeros(p, bool)
    while True:
        matrix, before = np.where(blank, np.nan, found.matrix), searched.copy()
        for nodes in (np.append(*clique) for clique in sequence):
            if not (before[nodes].all() or is_above(matrix[np.ix_(nodes, nodes)], floor)):
                searched[nodes] = True
        if not sequence:
            searched |= _on_failing_cycles(lowered(matrix, floor) / (1 - floor))
        if (searched == before).all():
            break
        nodes = np.flatnonzero(searched)
        groups = [nodes[each] for each in _components(~blank[np.ix_(nodes, nodes)])]
        if is_costly or max(map(len, groups)) > p * (0.99 if sequence else 0.7):
            return None
        if (found := _together(part, groups, lambda nodes: repair(*nodes))).failure:
            return found
    # Just under the floor, every repaired block is definite.
    shifted = lowered(matrix, problem.floor - SEMIDEFINITE_SLACK)
    whole = in_closed_form(shifted, sequence) if sequence else _by_iteration(shifted)
    if whole is None or (blank & problem.limits.miss(whole)).any():
        return None
    return found._replace(matrix=np.where(blank, whole, matrix))


def _on_failing_cycles(matrix: np.ndarray) -> np.ndarray:
    """`(p,)`: the variables on or beside a cycle of known entries that has no completion.

    Correlations are cosines of angles between vectors, so no path from a vector to its negative is
    shorter than π.
    """
    from scipy.sparse.csgraph import dijkstra  # which is slow to import

    signed = np.kron([[1, -1], [-1, 1]], np.where(np.eye(len(matrix)), np.nan, matrix))
    angles, p = np.nan_to_num(np.arccos(signed)), len(matrix)  # Zero stands for no link.
    lengths = dijkstra(angles, indices=np.arange(p), limit=np.pi)
    return (np.diagonal(lengths, p) < np.pi) | (np.abs(lowered(matrix, 1)) >= 1).any(0)


def _by_iteration(matrix: np.ndarray) -> np.ndarray | None:
    with suppress(TooLargeForNewton):
        result = over_graph(Problem(tuple(range(len(matrix))), matrix), steps=STEPS_AFTER_REPAIR)
        if result.feasible:
            return np.array(result.matrix())
    return None


def repair_at_once(part: Part) -> Repaired:
    """Check the fixed entries, solve, and prefer any completion of the entries as they are."""
    asked, p = float(part.problem.floor), len(part.names)
    for floor in [asked] if asked else [-3 * cushion(p, float), -SLACK]:
        anchor, conflict = _anchor(part.problem, floor)
        if anchor is not None:
            break
    if conflict is not None:
        return _impossible(part, conflict)
    problem = part.problem._replace(floor=np.float64(floor))
    unchanged, limits = _unchanged(part, floor), problem.limits

    def is_enough(solved: Solved) -> bool:
        return is_settled(problem, solved) or unchanged(solved) is not None

    solved = solve_certified(problem, anchor, is_enough, spreads=part.spreads)
    if (whole := unchanged(solved)) is not None:
        return Repaired(whole, 0.0, True)
    if solved.refuted:
        if limits.exist.any():
            start = np.where(problem.fixed, problem.lower, 0 if anchor is None else anchor)
            if (inside := find_inside(start, problem.fixed, limits, -SLACK)).refuted:
                nodes = heaviest(inside.blame)
                return Repaired(failure=Diagnosis(Fault.LIMITED_BLOCK, part.names, nodes))
        return _impossible(part, heaviest(solved.multiplier.diagonal()))
    is_plain = not (part.blank.any() or limits.exist.any()) and problem.l1 is None
    if anchor is not None and 0 < asked < _TINY_FLOOR and is_plain:
        # In very mixed units, the least cost makes the small variables pay for the floor of the
        # large ones. A matrix that lacks only the floor is better served by a little shrinking.
        shrunk = problem.given + 1.001 * asked * (anchor - problem.given)
        if np.abs(solved.matrix - problem.given).max() > 100 * asked and is_above(shrunk, floor):
            solved = solved._replace(matrix=shrunk, valid=np.True_)
    if not solved.valid:
        return Repaired(failure=Diagnosis(Fault.NOT_FOUND))
    return Repaired(solved.matrix, solved.bound, is_settled(problem, solved))


def _anchor(problem: DenseProblem, floor: float) -> tuple[Any, list[int] | None]:
    """A matrix with the fixed entries, strictly above the floor; or the nodes that rule it out."""
    fixed, room = problem.fixed, floor + 2 * cushion(len(problem.given), float)
    touched = np.flatnonzero(np.count_nonzero(fixed, 1) > 1)
    anchor, among = np.where(fixed, problem.lower, 0), np.ix_(touched, touched)
    if not len(touched) or is_above(anchor[among], max(room, 0.01)):
        return anchor, None
    values = np.where(fixed[among], lowered(anchor[among], room), np.nan)
    with suppress(TooLargeForNewton):
        answer = completed(Problem(tuple(touched.tolist()), values))
        if answer.status in (Status.NOT_POSITIVE, Status.SINGULAR):
            if not (result := answer.result):
                return None, touched[answer.family or slice(None)].tolist()
            block = np.flatnonzero(result.block).tolist()
            return None, touched[block or heaviest(np.diagonal(result.certificate))].tolist()
        anchor[among] = np.where(fixed[among], anchor[among], answer.matrix)
    return anchor if is_above(anchor, floor) else None, None


def _impossible(part: Part, nodes: list[int]) -> Repaired:
    problem, among = part.problem, np.ix_(nodes, nodes)
    least = np.linalg.eigvalsh(problem.lower[among])[0] if problem.fixed[among].all() else np.nan
    if least < -rounding_below(float):
        return Repaired(failure=Diagnosis(Fault.FIXED_BLOCK, part.names, nodes, value=least))
    is_limited = problem.limits.exist | (problem.fixed & (problem.lower != problem.given))
    fault = Fault.LIMITED if is_limited[among].any() else Fault.FIXED
    return Repaired(failure=Diagnosis(fault, part.names, nodes, value=float(problem.floor)))


def _unchanged(part: Part, aim: float) -> Callable[[Solved], Any]:
    """Finds a completion of the entries as they are, unless the solver has proved that none exists.

    The solver, whose floor is `aim`, would only come near such entries, from the boundary.
    """
    given, blank, floor = part.problem.given, part.blank, part.floor
    limits = Limits(part.problem.lower, part.problem.upper)
    may_complete = blank.any() and not (limits.miss(given) & ~blank).any()

    @cache
    def completion() -> np.ndarray | None:
        values = np.where(blank, np.nan, lowered(given, floor))
        within = limits.only(blank).in_units(np.float64(1 / (1 - floor)))
        with suppress(TooLargeForNewton):
            if (answer := completed(Problem(part.names, values, limits=within))).feasible:
                return np.where(blank, limits.clip(answer.matrix), given)
        return None

    def unchanged(solved: Solved) -> Any:
        allowance = (aim - floor) * np.abs(solved.multiplier.diagonal()).sum()
        if not may_complete or solved.bound > 2 * allowance:
            return None
        whole = np.where(blank, solved.matrix, given)
        return whole if is_above(whole, floor) else completion()

    return unchanged
