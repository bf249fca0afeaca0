"""One matrix completed by dense algebra, and the choice between that and its graph."""

import math
from bisect import bisect_left
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxcomplete.compiler import on_host
from jaxcomplete.completion import (
    SEMIDEFINITE_SLACK,
    VALID_BUT_SINGULAR,
    rounding_above,
    rounding_below,
    singular_advice,
)
from jaxcomplete.convex import heaviest, is_above, lowered
from jaxcomplete.graphs import list_names
from jaxcomplete.inputs import Explanation, Limits, Space, Status, outer
from jaxcomplete.margins import least_on_host
from jaxcomplete.numerics import linalg
from jaxcomplete.patterns import TooLargeForNewton, suits_newton
from jaxcomplete.plain.dense_completion import Filled, chordal_runs, fill, fill_within
from jaxcomplete.plain.graph_outcome import MOST_ON_HOST, GraphOutcome
from jaxcomplete.plain.outcome import (
    Index,
    Outcome,
    Outcomes,
    at_unit_diagonal,
    spreads_of,
)
from jaxcomplete.plain.problem import Problem

#: Up to these numbers of known pairs, a graph is used: always; to explain a failure of a full
#: matrix; and for a sparse pattern, or to explain the failure of a dense one.
FEW_PAIRS, _EXPLAINED_PAIRS, _MOST_PAIRS = 2000, 20_000, 500_000
_ROOM_FOR_SWEEPS, STEPS_AFTER_REPAIR = 1e-4, 60


def completed(
    problem: Problem, space: Space = "covariance", max_steps: int | None = None, start: Any = None
) -> Outcome:
    """By the method that suits the problem. `start` holds valid completions, if any are known."""
    by_graph = partial(GraphOutcome, problem, space, max_steps)
    if problem.over is not None:
        return by_graph()
    if problem.limits is not None and (problem.limits.exist & ~problem.known).any():
        return _within_limits(problem, max_steps, start)
    p, unknown = len(problem.names), int(np.max(problem.unknown_count))
    pairs, values = p * (p - 1) // 2 - unknown, problem.values
    is_small = pairs <= FEW_PAIRS or (max_steps is not None and pairs <= _MOST_PAIRS)
    if problem.batch:
        is_shared, is_many = problem.known.ndim == 2, math.prod(problem.batch) > MOST_ON_HOST
        if is_shared and is_small and (start is None or (is_many and chordal_runs(problem.known))):
            return by_graph()
        return _one_by_one(problem, max_steps, start)
    is_finite = np.isfinite(problem.diagonal).all() and not np.isinf(values).any()
    if not is_finite or (values > values.T).any() or (is_small and start is None):
        return by_graph()  # which also says what is wrong with a matrix
    is_sparse = unknown > max(pairs, FEW_PAIRS) and pairs <= _MOST_PAIRS
    if start is not None:
        return _after_repair(problem, start, is_sparse)
    if is_sparse:
        try:
            return by_graph()
        except TooLargeForNewton:
            if unknown > _MOST_PAIRS:
                raise
    dense = DenseOutcome(problem, None)
    if pairs <= (_MOST_PAIRS if unknown else _EXPLAINED_PAIRS) and not dense.has_room:
        with suppress(TooLargeForNewton):
            return by_graph()
    return dense


def _one_by_one(problem: Problem, max_steps: int | None, start: Any) -> Outcome:
    members = [
        completed(problem.member(n), "covariance", max_steps, None if start is None else start[n])
        for n in np.ndindex(problem.batch)
    ]
    return Outcomes(problem, members)


def _within_limits(problem: Problem, max_steps: int | None, start: Any) -> Outcome:
    """The completion without the limits, if it fails for another reason or lies within them."""
    if problem.batch:
        return _one_by_one(problem, max_steps, start)
    assert problem.limits is not None
    free = completed(replace(problem, limits=None), "covariance", max_steps, start)
    limits = problem.limits.only(~problem.known)
    may_complete = start is not None or free.feasible or free.singular
    if free.status == Status.INVALID_INPUT or not may_complete:
        return free
    own = limits.in_units(outer(spreads_of(problem.values)))
    if free.feasible and not free.singular and not own.miss(free.matrix).any():
        return free
    return DenseOutcome(problem, start, limits)


@on_host()
def _after_repair(problem: Problem, start: np.ndarray, is_sparse: bool) -> Outcome:
    """So near the boundary sweeps crawl, and a large pattern would get nothing else."""
    if is_sparse and (
        suits_newton(problem.graph) or is_above(at_unit_diagonal(start), _ROOM_FOR_SWEEPS)
    ):
        with suppress(TooLargeForNewton):
            outcome = GraphOutcome(problem, "covariance", STEPS_AFTER_REPAIR)
            if outcome.feasible:
                return outcome
    return DenseOutcome(problem, start)


class DenseOutcome(Outcome):
    """Of one matrix with finite entries. Only what is read is computed."""

    def __init__(
        self, problem: Problem, start: Any, limits: Limits | None = None, greatest: Any = None
    ) -> None:
        """`greatest` is the answer at a unit diagonal, if that is known already."""
        self.problem, self.space, self.semidefinite = problem, "covariance", np.zeros((), bool)
        self._spreads, self._limits = spreads_of(problem.values), limits
        self._runs = None if limits else chordal_runs(problem.known)
        self._start, self.method = start, "newton" if self._runs is None else "chordal"
        self._definite = self._fill(0) if greatest is None else Filled(greatest, True)

    @on_host()
    def _fill(self, raised: float) -> Filled:
        units = outer(self._spreads)
        start = None if self._start is None or self._runs else self._start / units
        matrix = lowered(self.problem.values / units, -raised)
        if self._limits is None:
            return fill(matrix, self._runs, start)
        np.fill_diagonal(matrix, 1 + raised)  # also for a constant variable
        return fill_within(matrix, self._limits, start)

    @cached_property
    def _raised(self) -> Filled:
        """With the diagonal raised by as much as rounding could have lowered it."""
        return self._fill(rounding_below(float))

    @cached_property
    @on_host()
    def has_room(self) -> bool:
        """Whether it is completed, and further from singular than rounding."""
        matrix = self._definite.matrix
        return matrix is not None and bool(is_above(matrix, rounding_above(float)))

    @cached_property
    def singular(self) -> np.ndarray:  # type: ignore[override]
        is_valid = self._definite.matrix is not None or self._raised.matrix is not None
        return np.asarray(is_valid and not self.has_room)

    @cached_property
    def status(self) -> np.ndarray:  # type: ignore[override]
        if self._definite.matrix is not None:
            # After a repair, a valid matrix is an answer even if a better one was not reached.
            is_done = self._definite.is_final or self._start is not None or self.singular
            return np.asarray(Status.OK if is_done else Status.UNDECIDED)
        refuted = Status.NOT_POSITIVE if self._raised.is_final else Status.UNDECIDED
        return np.asarray(Status.SINGULAR if self.singular else refuted)

    @property
    def is_greatest(self) -> bool:  # type: ignore[override]
        return self._definite.is_final or bool(self.singular)

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        return self._in_own_units(self._definite)

    def _in_own_units(self, filled: Filled) -> np.ndarray:
        values = self.problem.values
        if filled.matrix is None or not self.problem.unknown_count:
            return values
        spreads = np.sqrt(self.problem.diagonal)  # which leaves a constant variable at zero
        matrix = filled.matrix * outer(spreads)
        if self._limits is not None:
            matrix = self._limits.in_units(outer(spreads)).clip(matrix)
        return np.where(self.problem.known, values, matrix)

    def accept_singular(self, on_boundary: Any = False) -> None:
        if not (self.singular or on_boundary):
            return
        filled = self._raised if self._definite.matrix is None else self._definite
        if filled.matrix is None and on_boundary:  # A repair may have used all the slack.
            filled = self._fill(0.9 * SEMIDEFINITE_SLACK)
        self.singular, self.semidefinite = np.ones((), bool), np.asarray(filled.matrix is not None)
        self.matrix, self.logdet = self._in_own_units(filled), np.asarray(np.nan)
        self.status = np.asarray(Status.OK if self.semidefinite else Status.UNDECIDED)

    @cached_property
    def logdet(self) -> np.ndarray:  # type: ignore[override]
        return np.asarray(np.linalg.slogdet(self.matrix)[1] if self.feasible else np.nan)

    @cached_property
    def margin(self) -> np.ndarray:  # type: ignore[override]
        """The least eigenvalue of a clique; or if the pattern is not chordal, of the completion."""
        if self.semidefinite:
            return np.zeros(())
        blocks = [np.append(*run) for run in self._runs or ()] or [np.arange(len(self._spreads))]
        least = min(map(self._least, blocks))
        return np.asarray(least if least < np.inf else np.nan)

    def _least(self, nodes: np.ndarray) -> float:
        block, spreads = self.matrix[np.ix_(nodes, nodes)], self._spreads[nodes]
        if (spreads == spreads[0]).all() and not np.isnan(block).any():
            return float(np.linalg.eigvalsh(block)[0])
        return float(least_on_host((block / outer(spreads))[None], spreads[None])[0])

    @cached_property
    @on_host()
    def _failing_clique(self) -> np.ndarray:
        """The first that is not definite, of a chordal pattern that fails; or else no nodes."""
        floor = 0 if self.singular else -rounding_below(float)
        cliques = (np.sort(np.append(*run)) for run in self._runs or () if not self.feasible)
        return next((each for each in cliques if not self._is_above(each, floor)), np.arange(0))

    def _is_above(self, nodes: np.ndarray, floor: float) -> bool:
        block = self.problem.values[np.ix_(nodes, nodes)] / outer(self._spreads[nodes])
        return bool(is_above(block, floor))

    @cached_property
    @on_host()
    def family(self) -> list[int]:  # type: ignore[override]
        if self.semidefinite:
            return []
        if not self.feasible:
            return self._failing_part()[::-1]
        whitener = linalg.solve_lower(
            linalg.cholesky(self._definite.matrix), np.eye(len(self._spreads))
        )
        node = int(np.argmax((whitener**2).sum(0)))
        return [node, *(n for n in np.flatnonzero(self.problem.known[node]).tolist() if n != node)]

    def _failing_part(self) -> list[int]:
        """Few nodes of that clique that fail together: the heaviest in its worst direction."""
        if not len(nodes := self._failing_clique):
            return []
        block = self.problem.values[np.ix_(nodes, nodes)] / outer(self._spreads[nodes])
        nodes = nodes[np.argsort(-abs(np.linalg.eigh(block)[1][:, 0]), kind="stable")]
        floor = 0 if self.singular else -rounding_below(float)
        last = bisect_left(
            range(len(nodes)), True, key=lambda n: not self._is_above(nodes[: n + 1], floor)
        )
        return sorted(nodes[: last + 1].tolist())

    @cached_property
    def failed_node(self) -> np.ndarray:  # type: ignore[override]
        return np.asarray(-1 if self.feasible or not self.family else self.family[0])

    def explanation(self, index: Index) -> Explanation:
        start, names = "No positive definite completion exists", self.problem.names
        if self.status == Status.UNDECIDED:
            return Explanation(
                "Undecided: the iteration neither reached the greatest determinant nor proved that "
                "there is no completion. The matrix is probably very nearly singular."
                + ("" if self._limits is None else " The limits may leave it too little room.")
            )
        if self.singular:
            cause = "the known entries lie on the boundary of the completable set"
            cause += "" if self._limits is None else ", within the limits"
            return Explanation(f"{start}: {cause}. {VALID_BUT_SINGULAR}", singular_advice(float))
        block = tuple(self.conflict)
        listed = list_names(names[n] for n in block)
        if len(nodes := self._failing_clique):
            advice = "Correct one of its entries, or leave one unknown."
            if len(block) < len(nodes):
                advice = f"Even its part on {listed} is indefinite: correct an entry there."
            cause = (
                f"the fully known block on {list_names(names[n] for n in nodes)} is indefinite, "
                f"with least eigenvalue {self._least(nodes):.6g}. {advice}"
            )
        elif self._limits is not None:
            cause = (
                f"the limits and the known entries among {listed} conflict. Widen a limit there."
            )
        else:
            cause = (
                f"the known entries contradict each other. The proof weighs most on {listed}. "
                "Correct an entry among those, or leave one unknown."
            )
        return Explanation(f"{start}: {cause}", block=block)

    @property
    def conflict(self) -> list[int]:  # type: ignore[override]
        blame = self._definite.blame if self._definite.blame is not None else self._raised.blame
        return sorted(self.family) if blame is None else heaviest(blame)
