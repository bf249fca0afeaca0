"""Completing a problem by the method that suits its graph."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxcomplete.completion import (
    SEMIDEFINITE_SLACK,
    complete_in_space,
    diagnose_completion,
    inflated,
    nudged,
)
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Explanation, Space, Status, outer, to_matrix
from jaxcomplete.margins import covariance_margin, precision_margin
from jaxcomplete.patterns import MAX_STEPS, complete_maxdet, diagnose_maxdet, singular_over_pattern
from jaxcomplete.plain.problem import Problem

Index = tuple[int, ...]
#: A singular matrix is the limit of those with a raised diagonal. The least raise that works wins.
_RAISES = (1e-12, 3e-11, 0.8 * SEMIDEFINITE_SLACK)


class NotCompletable(ValueError):
    """`complete` or `repair` has no answer. The message is the explanation.

    Attributes:
        status: the `Status` of the matrix.
    """

    def __init__(self, message: str, status: Status = Status.NOT_POSITIVE) -> None:
        super().__init__(message)
        self.status = status


class Outcome:
    """The completions of a problem: over its DAG, or else those of greatest determinant."""

    def __init__(self, problem: Problem, space: Space, max_steps: int | None = None) -> None:
        self.problem, self.graph, self.space = problem, problem.graph, space
        self._max_steps = max_steps or MAX_STEPS
        self.result = self._complete(problem.entries)
        self.method = "dag" if isinstance(self.graph, DAG) else self.result.method
        self.status, self.logdet = np.asarray(self.result.status), np.asarray(self.result.logdet)
        #: The members that count as completed although they are singular.
        self.semidefinite = np.zeros(problem.batch, bool)

    @classmethod
    def of_matrices(
        cls, problem: Problem, space: Space, matrix: np.ndarray, valid: np.ndarray, singular: Any
    ) -> Self:
        """Of full matrices that were found otherwise. `singular` is None if none may be."""
        outcome = cls(problem, space)
        if singular is not None:
            outcome.accept_singular(on_boundary=singular)
        outcome.matrix, outcome.status = matrix, np.where(valid, outcome.status, Status.UNDECIDED)
        definite = outcome.feasible & ~outcome.semidefinite
        outcome.logdet = np.full(valid.shape, np.nan)
        outcome.logdet[definite] = np.linalg.slogdet(matrix[definite])[1]
        return outcome

    def _complete(self, entries: Entries) -> Any:
        if isinstance(self.graph, DAG):
            return complete_in_space(self.graph, entries, self.space)
        return complete_maxdet(self.graph, entries, max_steps=self._max_steps)

    @property
    def feasible(self) -> np.ndarray:
        return np.asarray(self.status == Status.OK)

    @cached_property
    def matrix(self) -> np.ndarray:
        return np.array(self.result.matrix())

    @cached_property
    def singular(self) -> np.ndarray:
        """Whether each matrix is valid but singular, exactly or to rounding."""
        if self.method == "newton":
            return singular_over_pattern(self.result)
        feasible = np.asarray(self.result.feasible)  # Completing again compiles nothing new.
        moved = self._complete(nudged(self.graph, self.problem.entries, feasible))
        return np.asarray(np.asarray(moved.feasible) != feasible)

    def accept_singular(self, on_boundary: Any = False) -> None:
        """Complete the singular members, and those known to be `on_boundary`, as semidefinite."""
        entries = self.problem.entries
        self.singular = pending = np.asarray(self.singular | on_boundary)
        for share in _RAISES:
            if not pending.any():
                return
            trial = self._complete(inflated(self.graph, entries, share))
            matrix = to_matrix(self.graph, entries, np.asarray(trial.matrix()))
            done = pending & np.asarray(trial.feasible)
            done = done & (extreme_eigenvalues(matrix, done)[0] >= -SEMIDEFINITE_SLACK)
            self.matrix = np.where(done[..., None, None], matrix, self.matrix)
            self.status = np.where(done, Status.OK, self.status)
            self.logdet = np.where(done, np.nan, self.logdet)
            self.semidefinite, pending = self.semidefinite | done, pending & ~done
        self.status = np.where(pending, Status.UNDECIDED, self.status)

    @cached_property
    def margin(self) -> np.ndarray:
        return np.where(self.semidefinite, 0, self._margin())

    def _margin(self) -> np.ndarray:
        graph, entries = self.graph, self.problem.entries
        if self.space == "precision":
            assert isinstance(graph, DAG)
            return np.asarray(precision_margin(graph, entries))
        if isinstance(graph, DAG) or graph.is_chordal():
            dag = graph if isinstance(graph, DAG) else graph.perfect_dag()
            return np.asarray(covariance_margin(dag, entries))
        # The least eigenvalue of the completion. Taken from the inverse, it is right in any units.
        margin, definite = np.full(self.status.shape, np.nan), np.asarray(self.result.feasible)
        inverse = np.asarray(self.result.inverse())[definite]
        margin[definite] = 1 / np.linalg.eigvalsh(inverse)[:, -1]
        return margin

    @cached_property
    def failed_node(self) -> np.ndarray:
        """Positions in `nodes`, or −1. Without a DAG, it is the last node of the failing block."""
        if self.method == "dag":
            return np.where(self.feasible, -1, self.result.failed_node)
        block = np.asarray(self.result.block) & ~self.feasible[..., None]
        return np.where(block, np.indices(block.shape)[-1], -1).max(-1)

    @cached_property
    def weakest(self) -> int:
        """For one completed matrix, the node that keeps the least share of its diagonal entry."""
        diagonal = self.problem.entries.diagonal
        if self.method == "dag":
            return int(np.argmin(np.asarray(self.result.pivots) / diagonal))
        return int(np.argmax(np.asarray(self.result.inverse()).diagonal() * diagonal))

    @cached_property
    def family(self) -> list[int]:
        """For one matrix, the nodes that fail together or come nearest to it, their own first."""
        if self.semidefinite:
            return []
        node = self.weakest if self.feasible else int(self.failed_node)
        if node < 0:
            return []
        if not isinstance(self.graph, DAG):
            block = np.flatnonzero(np.asarray(self.result.block)).tolist()[::-1]
            return block or [node, *sorted(self.graph.neighbour_index[node])]
        tails, heads = self.graph.edge_index.T
        others = tails[heads == node] if self.space == "covariance" else heads[tails == node]
        return [node, *sorted(others.tolist())]

    def is_repairable(self, index: Index) -> bool:
        """Whether a failure is of the kind that a repair is for."""
        is_proved = self.status[index] in (Status.NOT_POSITIVE, Status.SINGULAR)
        return is_proved and bool(self.problem.entries.diagonal[index].min() > 0)

    def first_failure(self) -> Index:
        """The matrix of the batch whose failure matters most."""
        rank = np.array([0, 2, 2, 3, 1])[self.status]
        return tuple(map(int, np.unravel_index(np.argmax(rank), rank.shape)))

    def explanation(self, index: Index) -> Explanation:
        if self.status[index] == Status.UNDECIDED != int(self.result.status[index]):
            return Explanation(
                "Undecided: the matrix is singular, and rounding spoils its completion. Shrink the "
                "known correlations slightly."
            )
        diagnose = diagnose_completion if self.method == "dag" else diagnose_maxdet
        return diagnose(self.result, index)


def at_unit_diagonal(matrices: np.ndarray) -> np.ndarray:
    spreads = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    return matrices / outer(np.where(spreads == 0, 1, spreads))


def extreme_eigenvalues(matrices: np.ndarray, wanted: Any) -> tuple[np.ndarray, np.ndarray]:
    """`(...)`: the least and the greatest at a unit diagonal; NaN where not wanted."""
    wanted = wanted & np.isfinite(matrices).all((-2, -1))
    extremes = np.full((*wanted.shape, 2), np.nan)
    extremes[wanted] = np.linalg.eigvalsh(at_unit_diagonal(matrices[wanted]))[:, [0, -1]]
    return extremes[..., 0], extremes[..., 1]


def member(index: Index) -> str:
    """The start of a sentence on one matrix of a batch."""
    return f"Matrix {index[0] if len(index) == 1 else list(index)}: " if index else ""
