"""Repairs that survive their next step: a factorisation, or a report with a few decimals."""

from dataclasses import replace
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcomplete.completion import SEMIDEFINITE_SLACK, indefinite_block
from jaxcomplete.explore import default_floor
from jaxcomplete.graphs import Graph, counted
from jaxcomplete.inputs import Entries, Space, Status, warn
from jaxcomplete.plain.outcome import Index, extreme_eigenvalues
from jaxcomplete.plain.problem import Problem
from jaxcomplete.plain.rounding import round_repair, with_rounded_diagonal
from jaxcomplete.plain.search import Found, RepairSearch

#: SciPy's `multivariate_normal` wants a least eigenvalue above 2.2e-10 of the greatest.
USABLE_RATIO = 2.5e-10
_ATTEMPTS, _HIGHEST_DEFAULT_FLOOR = 6, 0.1
#: Under a floor of 0 the search needs some room, which a diagonal raised by these shares gives.
_RAISES = (1e-12, 0.4 * SEMIDEFINITE_SLACK)


class Repair:
    """The least change to a problem's known entries, and the completion of the result."""

    def __init__(
        self,
        problem: Problem,
        space: Space,
        fixed: np.ndarray,
        weights: np.ndarray,
        floor: float | None,
        digits: int | None,
    ) -> None:
        self._floor, self._digits, self._fixed = floor, digits, fixed
        diagonal, edges = problem.entries
        if edges.size and (diagonal == 1).all() and np.median(np.abs(edges)) > 2:
            warn("most correlations are far beyond ±1; if they are percentages, divide them by 100")
        if digits is not None:
            problem = with_rounded_diagonal(problem, fixed, digits)
        search = RepairSearch(problem, space, fixed, weights)
        if floor is None:
            found = _usable(search)
        else:
            found = search.run(floor) if floor else _semidefinite(search)
        self.solution, self.outcome, self.solved = found.solution, found.outcome, found.solved
        self.status = np.where(self.solved, self.outcome.status, self.solution.status)
        self._unrounded = np.zeros(problem.batch, bool)
        if digits is not None and found.completed.any():
            self.outcome = round_repair(search, found, digits, floor, USABLE_RATIO)
            self._unrounded = found.completed & ~self.outcome.feasible
            self.status = np.where(self._unrounded, Status.UNDECIDED, self.status)
        self.before = np.asarray(problem.entries.edges)
        self.after = np.asarray(self.outcome.problem.entries.edges)

    @property
    def moved(self) -> np.ndarray:
        return self.solved[..., None] & (self.after != self.before)

    @property
    def distance(self) -> np.ndarray:
        """Frobenius, over both triangles."""
        length = np.hypot.reduce(self.after - self.before, -1, initial=0)
        return np.where(self.solved, 2**0.5 * length, np.nan)

    def failure(self) -> tuple[Index, str] | None:
        """The first member that has no repair, and why."""
        for index in map(tuple, np.argwhere(self.status != Status.OK)[:1].tolist()):
            return index, self._cause(index)
        return None

    def _cause(self, index: Index) -> str:
        if self._unrounded[index]:
            decimals = counted(self._digits or 0, "decimal")
            return (
                f"Undecided: there is a repair, but none with {decimals} "
                "was found. Allow more digits, or fix fewer entries."
            )
        if self.solved[index]:
            return "Undecided: the repair is too near the boundary to complete. Raise the floor."
        if self.status[index] == Status.INVALID_INPUT:
            return self.solution.explain(index)
        graph = self.outcome.graph
        diagonal, edges = self.outcome.problem.entries.diagonal[index], self.before[index]
        held = Graph(compress(graph.edges, self._fixed), graph.nodes)
        if held.edges and (
            block := indefinite_block(held, Entries(diagonal, edges[self._fixed]), [])
        ):
            return f"Impossible: of the fixed entries, {block}. Free one of them."
        cause = "Undecided: the search found no repair, nor ruled one out. Fix fewer entries."
        if self.status[index] != Status.UNDECIDED:
            cause = self.solution.explain(index)
        if self._floor != 0 and diagonal.min() == 0:
            cause += " If a variable is constant on purpose, give a floor of 0."
        elif self._floor != 0 and held.edges and diagonal.min() > 0:
            cause += " If the fixed entries are singular on purpose, give a floor of 0."
        return cause


def _usable(search: RepairSearch) -> Found:
    """Under the least floor that leaves the completed matrix fit for SciPy, if one is allowed."""
    problem = search.problem
    # On a full matrix the spaces differ only in what the floor bounds; SciPy bounds eigenvalues.
    space = search.space if problem.unknown_count else "covariance"
    floors: Any = 2 * USABLE_RATIO * len(problem.graph.nodes)
    for _ in range(_ATTEMPTS):
        found = search.run(floors, space=space)
        ratios = _ratios(found)
        short = found.solved & (ratios <= USABLE_RATIO)
        if not short.any():
            break
        higher = floors * np.clip(2 * USABLE_RATIO / np.maximum(ratios, 1e-20), 4, 100)
        floors = np.where(short, np.minimum(higher, _HIGHEST_DEFAULT_FLOOR), floors)
    if search.fixed.any() and not found.solved.all():
        least = default_floor(search.dag, np.dtype(float))
        found = search.run(np.where(found.solved, found.floors, least), space=space)
        ratios = _ratios(found)
    if (found.completed & (ratios <= USABLE_RATIO)).any():
        warn("the repair is definite, but so nearly singular that SciPy may refuse it")
    return found


def _ratios(found: Found) -> np.ndarray:
    return np.nan_to_num(np.divide(*extreme_eigenvalues(found.outcome.matrix, found.completed)))


def _semidefinite(search: RepairSearch) -> Found:
    """Under a floor of 0."""
    first, second = _RAISES
    # A valid matrix gets room enough to come back unchanged.
    shares = np.where(search.given.feasible, 2 * SEMIDEFINITE_SLACK, first)
    found = search.run(first / 2, raised=shares)
    if not found.solved.all():
        found = search.run(
            first / 2, raised=np.where(found.solved, shares, np.fmax(shares, second))
        )
    changed = found.outcome.problem.entries.edges != search.problem.entries.edges
    found.outcome.accept_singular(on_boundary=found.solved & changed.any(-1))
    no_floor = jnp.zeros_like(found.solution.value)
    return found._replace(solution=replace(found.solution, _floor=no_floor))
