"""What completing a problem gives, whichever method did it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from jaxcomplete.inputs import Explanation, Space, Status, outer
from jaxcomplete.plain.problem import Problem

Index = tuple[int, ...]


class NotCompletable(ValueError):
    """`complete` or `repair` has no answer. The message is the explanation.

    Attributes:
        status: the `Status` of the matrix.
    """

    def __init__(self, message: str, status: Status = Status.NOT_POSITIVE) -> None:
        super().__init__(message)
        self.status = status


class Outcome(ABC):
    """The completions of a problem: over its DAG, or else those of greatest determinant.

    Arrays begin with the batch shape, and are NumPy's.
    """

    problem: Problem
    space: Space
    #: "dag", "chordal" or "newton".
    method: str
    status: np.ndarray
    matrix: np.ndarray
    logdet: np.ndarray
    margin: np.ndarray
    #: Whether each matrix is valid but singular, exactly or to rounding; and whether such a one
    #: counts as completed.
    singular: np.ndarray
    semidefinite: np.ndarray
    #: Positions in the names, or −1. Without a DAG, it is the last node of the failing block.
    failed_node: np.ndarray
    #: For one matrix, the nodes that fail together or come nearest to it, their own first.
    family: list[int]
    #: For one matrix that fails without a DAG, the nodes involved.
    conflict: list[int]
    #: Whether sweeps of regressions did what `method` leaves to Newton's.
    by_sweeps = False
    #: False if a repair's filled entries are valid, but not shown to give the greatest determinant.
    is_greatest = True

    @abstractmethod
    def accept_singular(self, on_boundary: Any = False) -> None:
        """Complete the singular members, and those known to be `on_boundary`, as semidefinite."""

    @abstractmethod
    def explanation(self, index: Index) -> Explanation: ...

    @property
    def feasible(self) -> np.ndarray:
        return np.asarray(self.status == Status.OK)

    def replace_matrices(self, matrix: np.ndarray, valid: np.ndarray) -> None:
        """Stand for other completions of the same entries. Those not `valid` are undecided."""
        self.matrix, self.status = matrix, np.where(valid, self.status, Status.UNDECIDED)
        definite = self.feasible & ~self.semidefinite
        self.logdet = np.full(valid.shape, np.nan)
        self.logdet[definite] = np.linalg.slogdet(matrix[definite])[1]

    def is_repairable(self, index: Index) -> bool:
        """Whether a failure is of the kind that a repair is for."""
        is_proved = self.status[index] in (Status.NOT_POSITIVE, Status.SINGULAR)
        return is_proved and bool(self.problem.diagonal[index].min() > 0)

    def blamed(self) -> list[int]:
        """For one matrix, `family`; or if its failure is put down to another block, that block."""
        block = () if self.feasible else self.explanation(()).block
        return list(block) if block and set(block) != set(self.family) else self.family

    def first_failure(self) -> Index:
        """The matrix of the batch whose failure matters most."""
        rank = np.array([0, 2, 2, 3, 1])[self.status]
        return tuple(map(int, np.unravel_index(np.argmax(rank), rank.shape)))


class Outcomes(Outcome):
    """Of a batch whose members were completed one by one."""

    def __init__(self, problem: Problem, members: list[Outcome]) -> None:
        self.problem, self.space, self._members = problem, "covariance", members
        self.method = "newton" if any(each.method == "newton" for each in members) else "chordal"

    @property
    def is_greatest(self) -> bool:  # type: ignore[override]
        return all(each.is_greatest for each in self._members)

    def __getattr__(self, name: str) -> Any:
        """Each array is stacked from the members' when it is first read."""
        if name not in Outcome.__annotations__:
            raise AttributeError(name)
        stacked = np.array([getattr(each, name) for each in self._members])
        vars(self)[name] = stacked.reshape(*self.problem.batch, *stacked.shape[1:])
        return vars(self)[name]

    def accept_singular(self, on_boundary: Any = False) -> None:
        flags = np.broadcast_to(on_boundary, self.problem.batch).ravel()
        for each, flag in zip(self._members, flags, strict=True):
            each.accept_singular(flag)
        for name in vars(self).keys() - {"problem", "space", "method", "_members"}:
            delattr(self, name)

    def explanation(self, index: Index) -> Explanation:
        return self._members[np.ravel_multi_index(index, self.problem.batch)].explanation(())


def spreads_of(matrices: np.ndarray) -> np.ndarray:
    """`(..., p)`: the standard deviations, with 1 for a constant variable."""
    spreads = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    return np.where(spreads == 0, 1, spreads)


def at_unit_diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices / outer(spreads_of(matrices))


def extreme_eigenvalues(
    matrices: np.ndarray, wanted: Any, at_unit: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """`(...)`: the least and the greatest, by default at a unit diagonal; NaN where not wanted."""
    wanted = wanted & np.isfinite(matrices).all((-2, -1))
    extremes = np.full((*wanted.shape, 2), np.nan)
    chosen = at_unit_diagonal(matrices[wanted]) if at_unit else matrices[wanted]
    extremes[wanted] = np.linalg.eigvalsh(chosen)[:, [0, -1]]
    return extremes[..., 0], extremes[..., 1]


def member(index: Index) -> str:
    """The start of a sentence on one matrix of a batch."""
    return f"Matrix {index[0] if len(index) == 1 else list(index)}: " if index else ""
