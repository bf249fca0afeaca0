"""What a repair asks of its search, whether that goes over a DAG or over dense matrices."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcomplete.inputs import Space, Status
from jaxcomplete.plain.outcome import Index, Outcome
from jaxcomplete.plain.problem import Problem

UNDECIDED = "Undecided: the search found no repair, nor ruled one out. Fix fewer entries."


class Found(NamedTuple):
    """One run of the search. Its arrays begin with the batch shape."""

    #: The completions of the repaired entries; where there is no repair, of the given ones.
    outcome: Outcome
    floors: np.ndarray
    status: np.ndarray
    converged: np.ndarray
    #: Proved not to exceed the least cost, or NaN.
    bound: np.ndarray
    #: Why a member has no repair.
    cause: Callable[[Index], str]
    #: Without a DAG: completions of the repaired entries that are themselves above the floor.
    witness: np.ndarray | None = None

    @property
    def solved(self) -> np.ndarray:
        return np.asarray(self.status == Status.OK)

    @property
    def completed(self) -> np.ndarray:
        return self.solved & self.outcome.feasible


class RepairSearch(ABC):
    def __init__(
        self, problem: Problem, space: Space, fixed: np.ndarray, weights: np.ndarray, norm: int
    ) -> None:
        self.problem, self.space, self.fixed, self.weights = problem, space, fixed, weights
        self.norm = norm

    @abstractmethod
    def run(self, floors: Any, space: Space | None = None) -> Found:
        """Under a positive floor for each member, which bounds the margin in that space."""

    @abstractmethod
    def semidefinite(self) -> Found:
        """Under a floor of 0."""

    @abstractmethod
    def margins(self, matrices: np.ndarray, found: Found, least: np.ndarray) -> np.ndarray:
        """What the floor bounds, for matrices near those found, with these least eigenvalues."""
