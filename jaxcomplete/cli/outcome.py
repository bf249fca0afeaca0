"""Completing a problem by the method that suits its graph, and reporting the matrix."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

import jaxcomplete as jc
from jaxcomplete.cli.problem import Problem, command_line
from jaxcomplete.cli.report import Report, exit_for, status_names
from jaxcomplete.cli.terminal import FAILING, Screen, matrix_lines, sheet_lines
from jaxcomplete.completion import diagnose_completion
from jaxcomplete.graphs import DAG, counted, list_names
from jaxcomplete.inputs import Refusal, Space, Status
from jaxcomplete.io import CHANGED, FILLED, Sheet, check_size, matrix_sheet
from jaxcomplete.patterns import TooLargeForNewton, diagnose_maxdet

Index = tuple[int, ...]


class Outcome:
    """The completions of a problem: over its DAG, or else those of greatest determinant."""

    def __init__(self, problem: Problem, space: Space, max_steps: int | None = None) -> None:
        self.problem, self.space = problem, space
        self.graph, entries = problem.graph, problem.entries
        self.result: Any
        if isinstance(self.graph, DAG):
            complete = jc.complete_covariance if space == "covariance" else jc.complete_precision
            self.result, self.method = complete(self.graph, entries), "dag"
        else:
            steps = {} if max_steps is None else {"max_steps": max_steps}
            try:
                self.result = jc.complete_maxdet(self.graph, entries, **steps)
            except TooLargeForNewton as refusal:
                advice = "a chordal pattern, or a DAG with --dag, has no such limit"
                raise Refusal(refusal.cause, advice) from None
            self.method = self.result.method
        self.status = np.asarray(self.result.status)
        self.feasible = np.asarray(self.result.feasible)
        self.logdet = np.asarray(self.result.logdet)

    @cached_property
    def matrix(self) -> np.ndarray:
        return np.asarray(self.result.matrix())

    @cached_property
    def margin(self) -> np.ndarray:
        graph, entries = self.graph, self.problem.entries
        if self.space == "precision":
            assert isinstance(graph, DAG)
            return np.asarray(jc.precision_margin(graph, entries))
        if isinstance(graph, DAG) or graph.is_chordal():
            dag = graph if isinstance(graph, DAG) else graph.perfect_dag()
            return np.asarray(jc.covariance_margin(dag, entries))
        # The least eigenvalue of the completion. Taken from the inverse, it is right in any units.
        margin = np.full(self.feasible.shape, np.nan)
        inverse = np.asarray(self.result.inverse())[self.feasible]
        margin[self.feasible] = 1 / np.linalg.eigvalsh(inverse)[:, -1]
        return margin

    @cached_property
    def failed_node(self) -> np.ndarray:
        """Positions in `nodes`, or −1. Without a DAG, it is the last node of the failing block."""
        if self.method == "dag":
            return np.asarray(self.result.failed_node)
        return np.where(self.result.block, np.indices(self.result.block.shape)[-1], -1).max(-1)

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
        node = self.weakest if self.feasible else int(self.failed_node)
        if node < 0:
            return []
        if not isinstance(self.graph, DAG):
            block = np.flatnonzero(np.asarray(self.result.block)).tolist()[::-1]
            return block or [node, *sorted(self.graph.neighbour_index[node])]
        tails, heads = self.graph.edge_index.T
        others = tails[heads == node] if self.space == "covariance" else heads[tails == node]
        return [node, *sorted(others.tolist())]

    def first_failure(self) -> Index:
        """The matrix of the batch that decides the exit status."""
        rank = np.array([0, 2, 2, 3, 1])[self.status]
        return tuple(map(int, np.unravel_index(np.argmax(rank), rank.shape)))

    def cause(self, index: Index) -> str:
        """Why a matrix did not complete, without the advice for callers in Python."""
        diagnose = diagnose_completion if self.method == "dag" else diagnose_maxdet
        cause = diagnose(self.result, index).cause
        if self.status[index] == Status.UNDECIDED:
            return f"{cause} Raise --max-steps or shrink the known correlations slightly."
        return cause

    def failure(self, options: Namespace) -> list[str]:
        """Why the first matrix that did not complete did not, and what to do next."""
        index = self.first_failure()
        lines, node = [f"{member(index)}{self.cause(index)}"], self.failed_node[index]
        diagonal = self.problem.entries.diagonal[index]
        if self.status[index] in (Status.INVALID_INPUT, Status.UNDECIDED) or diagonal.min() <= 0:
            return lines
        lines += ["To change the known entries as little as possible, run"]
        lines += [f"  {command_line('repair', options)}"]
        if isinstance(self.graph, DAG) and self.space == "covariance":
            parents = self.graph.parent_index[node]
            unjoined = np.argwhere(~self.problem.known[np.ix_(parents, parents)])
            if len(unjoined):
                a, b = (self.graph.nodes[parents[n]] for n in unjoined[0])
                lines += [
                    f"No edge joins the parents {a!r} and {b!r}, so the DAG fixes their "
                    "covariance. Add that edge, or leave it free:",
                    f"  {command_line('complete', options, with_dag=False)}",
                ]
        return lines

    def figures(self) -> str:
        """For one completed matrix, how far it is from failing."""
        names = [self.graph.nodes[node] for node in self.family]
        line = f"The margin is {self.margin:.6g} and the log determinant {self.logdet:.6g}."
        if len(names) == 1:
            return line
        kin = "parents" if self.space == "covariance" else "children"
        return (
            f"{line} Nearest to failing is {names[0]!r}, with its "
            f"{kin if self.method == 'dag' else 'neighbours'} {list_names(names[1:])}."
        )

    def marks(self) -> np.ndarray:
        """`FILLED` at each entry that was unknown."""
        marks = np.where(self.problem.known, np.int8(0), np.int8(FILLED))
        return np.broadcast_to(marks, self.matrix.shape)


def member(index: Index) -> str:
    """The start of a sentence on one matrix of a batch."""
    return f"Matrix {index[0] if len(index) == 1 else list(index)}: " if index else ""


def tally(feasible: np.ndarray, verb: str) -> str:
    return f"{verb} {feasible.sum():,} of {counted(feasible.size, 'matrix', 'matrices')}"


def check_matrix_output(problem: Problem, options: Namespace) -> None:
    """Refuse, before any work, a result that could not be written or drawn."""
    check_size(options.output, problem.entries.diagonal.size, len(problem.graph.nodes))
    if options.plot and problem.batch:
        raise ValueError(f"--plot draws one matrix, but the file holds a batch {problem.batch}")


def matrix_report(
    outcome: Outcome,
    marks: np.ndarray,
    verdict: list[str],
    options: Namespace,
    status: np.ndarray,
    more: Mapping[str, Any],
) -> Report:
    """The report of `complete` and of `repair`, which also draws the picture if one is wanted."""
    problem, names, matrix = outcome.problem, outcome.graph.nodes, outcome.matrix
    feasible = status == Status.OK
    figures = {
        "feasible": feasible,
        "status": status_names(status),
        "margin": outcome.margin,
        "logdet": outcome.logdet,
    }
    facts = {
        **figures,
        "failed_node": np.array([*names, None], object)[outcome.failed_node[..., None]][..., 0],
        "method": outcome.method,
        "space": outcome.space,
        "filled": problem.unknown_count,
        "ignored": problem.ignored,
        **more,
        "nodes": names,
        "matrix": matrix,
    }
    if options.plot:
        _draw(outcome, marks, Status(int(status)), options.plot)
    report = Report(exit_for(status), verdict, facts, _table(outcome, marks, status))
    if feasible.any():
        if not feasible.all():  # An indefinite completion must not pass for an answer.
            matrix = np.where(feasible[..., None, None] | problem.known, matrix, np.nan)
        report.sheet = matrix_sheet(names, matrix, marks)
        report.arrays = {"values": matrix, "names": names, "known": problem.known, **figures}
    return report


def _table(
    outcome: Outcome, marks: np.ndarray, status: np.ndarray
) -> Callable[[Screen], Iterable[str]]:
    if outcome.problem.batch:
        labels = list(enumerate(status_names(status).ravel().tolist()))
        numbers = np.stack([outcome.margin.ravel(), outcome.logdet.ravel()], axis=1)
        sheet = Sheet(["matrix", "status", "margin", "logdet"], labels, numbers)
        return lambda screen: sheet_lines(screen, sheet)
    marks = np.where(np.isnan(outcome.matrix), np.int8(0), marks)
    if not outcome.feasible:
        block = np.ix_(outcome.family, outcome.family)
        marks[block] = np.where(marks[block] == FILLED, FILLED, FAILING)
    return lambda screen: matrix_lines(screen, outcome.graph.nodes, outcome.matrix, marks)


def _draw(outcome: Outcome, marks: np.ndarray, status: Status, path: str) -> None:
    from jaxcomplete.plot import draw_completion, save

    figure = draw_completion(
        outcome.graph,
        outcome.matrix,
        filled=marks == FILLED,
        changed=marks == CHANGED,
        family=outcome.family,
        status=status,
        space=outcome.space,
    )
    save(figure, path)
