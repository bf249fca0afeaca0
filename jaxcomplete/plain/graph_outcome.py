"""Completing a problem through its graph, by the code of the batched functions; and its draws."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property, wraps
from itertools import groupby
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcomplete.compiler import is_on_host, on_host
from jaxcomplete.completion import (
    SEMIDEFINITE_SLACK,
    complete_in_space,
    diagnose_completion,
    inflated,
    nudged,
)
from jaxcomplete.convex import heaviest
from jaxcomplete.engine import outer_families, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Explanation, Space, Status, outer, to_matrix, units_of
from jaxcomplete.margins import covariance_margin, least_on_host
from jaxcomplete.numerics import float64_on_cpu
from jaxcomplete.patterns import (
    MAX_STEPS,
    complete_maxdet,
    diagnose_maxdet,
    perfect_dag,
    singular_over_pattern,
)
from jaxcomplete.plain.outcome import Index, Outcome, at_unit_diagonal, extreme_eigenvalues
from jaxcomplete.plain.problem import Problem

#: A larger batch is worth compiling for.
MOST_ON_HOST = 1000
#: A singular matrix is the limit of those with a raised diagonal. The least raise that works wins.
_RAISES = (1e-12, 3e-11, 0.8 * SEMIDEFINITE_SLACK)
Result = TypeVar("Result")


def _computes(method: Callable[..., Result]) -> Callable[..., Result]:
    """In float64: on NumPy, or for a large batch by compiled code on the CPU."""

    @wraps(method)
    def placed(self: "GraphOutcome", *args: Any, **kwargs: Any) -> Result:
        is_small = math.prod(self.problem.batch) <= MOST_ON_HOST
        place: AbstractContextManager[None] = on_host() if is_small else float64_on_cpu()
        with place:
            return method(self, *args, **kwargs)

    return placed


class GraphOutcome(Outcome):
    def __init__(self, problem: Problem, space: Space, max_steps: int | None = None) -> None:
        self.problem, self.graph, self.space = problem, problem.graph, space
        self._max_steps = max_steps or MAX_STEPS
        self.result = self._complete(problem.entries)
        self.method = "dag" if isinstance(self.graph, DAG) else self.result.method
        self.status, self.logdet = np.asarray(self.result.status), np.asarray(self.result.logdet)
        self.semidefinite = np.zeros(problem.batch, bool)
        iterated = self.method == "newton" and self.feasible.any()
        self.by_sweeps = bool(iterated and not np.asarray(self.result.steps).any())

    @_computes
    def _complete(self, entries: Entries) -> Any:
        if isinstance(self.graph, DAG):
            return complete_in_space(self.graph, entries, self.space)
        result = complete_maxdet(self.graph, entries, max_steps=self._max_steps)
        return jax.block_until_ready(result)  # Unlike NumPy's wait, this one ends at Ctrl-C.

    @cached_property
    @_computes
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        return np.array(self.result.matrix())

    @cached_property
    @_computes
    def singular(self) -> np.ndarray:  # type: ignore[override]
        if self.method == "newton":
            return singular_over_pattern(self.result)
        feasible = np.asarray(self.result.feasible)  # Completing again compiles nothing new.
        moved = self._complete(nudged(self.graph, self.problem.entries, feasible))
        return np.asarray(np.asarray(moved.feasible) != feasible)

    @_computes
    def accept_singular(self, on_boundary: Any = False) -> None:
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
    @_computes
    def margin(self) -> np.ndarray:  # type: ignore[override]
        is_valid = np.asarray(self.result.status) != Status.INVALID_INPUT
        return np.where(self.semidefinite, 0, np.where(is_valid, self._margin(), np.nan))

    def _margin(self) -> np.ndarray:
        if self.space == "precision":
            return np.fmin.reduce(np.asarray(self.result.pivots), -1)
        if self.method != "newton":
            dag = self.graph if isinstance(self.graph, DAG) else perfect_dag(self.graph)
            if not is_on_host():
                return np.asarray(covariance_margin(dag, self.problem.entries))
            return least_of_families(
                dag, complete_in_space(dag, self.problem.entries, "covariance").matrix()
            )
        # The least eigenvalue of the completion. Taken from the inverse, it is right in any units.
        margin, definite = np.full(self.status.shape, np.nan), np.asarray(self.result.feasible)
        inverse = np.asarray(self.result.inverse())[definite]
        margin[definite] = 1 / np.linalg.eigvalsh(inverse)[:, -1]
        return margin

    @cached_property
    @_computes
    def failed_node(self) -> np.ndarray:  # type: ignore[override]
        if self.method == "dag":
            return np.where(self.feasible, -1, self.result.failed_node)
        block = np.asarray(self.result.block) & ~self.feasible[..., None]
        return np.where(block, np.indices(block.shape)[-1], -1).max(-1)

    @cached_property
    @_computes
    def family(self) -> list[int]:  # type: ignore[override]
        if self.semidefinite:
            return []
        node = self._weakest() if self.feasible else int(self.failed_node)
        if node < 0:
            return []
        if not isinstance(self.graph, DAG):
            block = np.flatnonzero(np.asarray(self.result.block)).tolist()[::-1]
            return block or [node, *sorted(self.graph.neighbour_index[node])]
        tails, heads = self.graph.edge_index.T
        others = tails[heads == node] if self.space == "covariance" else heads[tails == node]
        return [node, *sorted(others.tolist())]

    @property
    @_computes
    def conflict(self) -> list[int]:  # type: ignore[override]
        blame = np.diagonal(self.result.certificate)
        return sorted(self.family) or (heaviest(blame) if np.isfinite(blame).all() else [])

    def _weakest(self) -> int:
        """For one completed matrix, the node that keeps the least share of its diagonal entry."""
        diagonal = self.problem.diagonal
        if self.method == "dag":
            return int(np.argmin(np.asarray(self.result.pivots) / diagonal))
        return int(np.argmax(np.asarray(self.result.inverse()).diagonal() * diagonal))

    @_computes
    def explanation(self, index: Index) -> Explanation:
        if self.status[index] == Status.UNDECIDED != int(self.result.status[index]):
            return Explanation(
                "Undecided: the matrix is singular, and rounding spoils its completion. Shrink the "
                "known correlations slightly."
            )
        diagnose = diagnose_completion if self.method == "dag" else diagnose_maxdet
        return diagnose(self.result, index)


def least_of_families(dag: DAG, matrices: Any) -> np.ndarray:
    """`(...)`: the covariance margin of full matrices, in NumPy."""
    plan, least = plan_of(dag), np.full(matrices.shape[:-2], np.inf)
    for width, alike in groupby(sorted(map(plan.family, outer_families(plan)), key=len), len):
        nodes = np.array(list(alike))
        blocks = matrices[..., nodes[:, :, None], nodes[:, None, :]].reshape(-1, width, width)
        units = units_of(np.abs(np.diagonal(blocks, axis1=1, axis2=2)))
        found = least_on_host(blocks / outer(units), units)
        least = np.minimum(least, found.reshape(*least.shape, -1).min(-1))
    return least


#: The numbers in a block. It depends on nothing else, so a longer run begins with a shorter one.
_BLOCK_VALUES = 1 << 16


def scenario_blocks(outcome: GraphOutcome, seed: int, n: int) -> Iterator[np.ndarray]:
    """Arrays `(rows, p)` with n rows in all, from one completed matrix."""
    size, key = max(_BLOCK_VALUES // len(outcome.graph.nodes), 64), jax.random.key(seed)
    draw = _drawing(outcome)
    for number, first in enumerate(range(0, n, size)):
        yield np.asarray(draw(jax.random.fold_in(key, number), size))[: n - first]


def _drawing(outcome: GraphOutcome) -> Callable[[Array, int], Any]:
    """From the families where there are any, or else from a square root that is found once."""
    if outcome.method != "newton" and not outcome.singular:
        return outcome.result.draw
    values, vectors = np.linalg.eigh(at_unit_diagonal(outcome.matrix))
    values[values < (SEMIDEFINITE_SLACK if outcome.singular else 0)] = 0
    # The symmetric root is the same whichever eigenvectors a library picks.
    root = (vectors * np.sqrt(values)) @ vectors.T * np.sqrt(outcome.matrix.diagonal())
    return lambda key, n: np.asarray(jax.random.normal(key, (n, len(root)))) @ root
