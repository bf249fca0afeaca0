"""The search for the nearest completable matrix, on a problem with any graph."""

from functools import cached_property
from typing import Any, NamedTuple, cast

import networkx as nx
import numpy as np

from jaxcomplete.completion import inflated
from jaxcomplete.explore import Solution, nearest
from jaxcomplete.graphs import DAG, Graph
from jaxcomplete.inputs import Entries, Space
from jaxcomplete.margins import margin_in_space
from jaxcomplete.patterns import perfect_dag
from jaxcomplete.plain.outcome import Outcome, at_unit_diagonal
from jaxcomplete.plain.problem import Problem


class Found(NamedTuple):
    """One run of the search, and the completion of what it found."""

    solution: Solution
    outcome: Outcome
    #: `(...)`: the floor of each member.
    floors: np.ndarray

    @property
    def solved(self) -> np.ndarray:
        return np.asarray(self.solution.feasible)

    @property
    def completed(self) -> np.ndarray:
        return self.solved & self.outcome.feasible


class RepairSearch:
    """Runs `nearest` on a DAG whose first edges are those of the problem."""

    def __init__(
        self, problem: Problem, space: Space, fixed: np.ndarray, weights: np.ndarray
    ) -> None:
        self.problem, self.space, self.fixed = problem, space, fixed
        graph, (diagonal, edges) = problem.graph, problem.entries
        if isinstance(graph, DAG):
            self.dag = graph
        elif graph.is_chordal():
            self.dag = perfect_dag(graph)
        else:
            # A pattern completes exactly when its closure does, for some values on the added
            # chords. Those cost nothing to move, and start where a valid matrix has them.
            self.dag = _closure(graph)
            tails, heads = self.dag.edge_index[len(graph.edges) :].T
            chords = np.nan_to_num(self.given.matrix[..., tails, heads])
            edges = cast(Any, np.concatenate([edges, chords], axis=-1))
            fixed, weights = (np.pad(values, (0, len(tails))) for values in (fixed, weights))
        self._entries = Entries(diagonal, edges)
        # Without either, a full matrix has a faster method.
        self._settings = fixed if fixed.any() else None, weights if (weights != 1).any() else None

    @cached_property
    def given(self) -> Outcome:
        """The completion of the problem as it stands, which may be singular."""
        outcome = Outcome(self.problem, self.space)
        outcome.accept_singular()
        return outcome

    def run(self, floors: Any, *, raised: Any = None, space: Space | None = None) -> Found:
        """With `raised`, it searches under a diagonal that is higher by that share."""
        floors, entries = np.broadcast_to(floors, self.problem.batch), self._entries
        if raised is not None:
            entries = inflated(self.dag, entries, raised)
        solution = nearest(self.dag, entries, *self._settings, floors, space or self.space)
        diagonal, before = self.problem.entries
        after: Any = np.asarray(solution.entries.edges)[..., : before.shape[-1]]
        repaired = self.problem._replace(entries=Entries(diagonal, after))
        return Found(solution, Outcome(repaired, self.space), floors)

    def margins(self, matrices: np.ndarray, least: np.ndarray) -> np.ndarray:
        """`(...)`: what the floor bounds, for completed matrices with these least eigenvalues."""
        if self.space == "covariance" and not self.problem.unknown_count:
            return least
        return np.asarray(margin_in_space(self.dag, at_unit_diagonal(matrices), self.space))


def _closure(graph: Graph) -> DAG:
    """A perfect DAG that holds the graph; a banded order keeps the added edges few."""
    order = nx.utils.cuthill_mckee_ordering(graph.to_networkx())
    rank = {node: n for n, node in enumerate(order)}
    edges = [sorted(edge, key=rank.__getitem__) for edge in graph.edges]
    return DAG(edges, graph.nodes).perfect_closure()
