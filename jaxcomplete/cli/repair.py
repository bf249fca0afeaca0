"""`jaxcomplete repair`."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np

import jaxcomplete as jc
from jaxcomplete.cli.outcome import Outcome, check_matrix_output, matrix_report, member, tally
from jaxcomplete.cli.problem import Problem, find_nodes, load_problem
from jaxcomplete.cli.report import Report
from jaxcomplete.cli.terminal import Screen, sheet_lines
from jaxcomplete.graphs import DAG, Graph, counted
from jaxcomplete.inputs import Entries, Status
from jaxcomplete.io import CHANGED, Sheet, read_matrix

_CHANGES_SHOWN = 10


def run(options: Namespace) -> Report:
    problem = load_problem(options)
    check_matrix_output(problem, options)
    fixed = _per_edge(options.fixed, 0, problem, options)
    weights = _per_edge(options.weights, 1, problem, options)
    _refuse(problem, options.fixed, fixed, (fixed != 0) & (fixed != 1), "1 to keep it, or 0")
    _refuse(problem, options.weights, weights, weights < 0, "a weight of 0 or more")
    solution = _nearest(problem, fixed == 1, weights, options)

    diagonal, before = problem.entries
    after: Any = np.asarray(solution.entries.edges)[..., : before.shape[-1]]
    outcome = Outcome(problem._replace(entries=Entries(diagonal, after)), options.space)
    found = np.asarray(solution.feasible)
    moved = found[..., None] & (after != before)
    distance = np.where(found, 2**0.5 * np.hypot.reduce(after - before, -1, initial=0), np.nan)
    marks = outcome.marks().copy()
    tails, heads = problem.graph.edge_index.T
    marks[..., tails, heads] = marks[..., heads, tails] = CHANGED * moved

    facts: dict[str, Any] = {"distance": distance, "converged": np.asarray(solution.converged)}
    facts["changed"] = moved.sum(-1)
    changes = None if problem.batch else _changes(problem, after, moved)
    if changes:
        rows = zip(changes.labels, changes.numbers.tolist(), strict=True)
        facts["changes"] = [dict(zip(changes.header, (*a, *b), strict=False)) for a, b in rows]
    status = np.where(found, outcome.status, solution.status)
    report = matrix_report(
        outcome, marks, _verdict(outcome, solution, facts, options), options, status, facts
    )
    if changes and changes.labels:
        show_matrix = report.show

        def show(screen: Screen) -> Iterator[str]:
            yield from (*show_matrix(screen), "")
            yield from sheet_lines(screen, changes, _CHANGES_SHOWN, "--json lists them all")

        report.show = show
    return report


def _per_edge(path: str | None, default: float, problem: Problem, options: Namespace) -> np.ndarray:
    """The value of each edge in another matrix file, which may leave variables and entries out."""
    graph = problem.graph
    if path is None:
        return np.full(len(graph.edges), float(default))
    names, values = read_matrix(path, encoding=options.encoding, decimal=options.decimal)
    if values.ndim != 2:
        raise ValueError(f"{path}: expected one matrix, got shape {values.shape}")
    p = len(graph.nodes)
    positions = range(p) if names == tuple(range(p)) else find_nodes(names, graph.nodes, path)
    row = np.full(p, -1)
    row[positions] = range(len(names))
    tails, heads = row[graph.edge_index.T]
    given = np.where((tails < 0) | (heads < 0), np.nan, values[tails, heads])
    return np.where(np.isnan(given), default, given)


def _refuse(problem: Problem, path: str, values: Any, wrong: np.ndarray, expected: str) -> None:
    for edge in np.flatnonzero(wrong)[:1]:
        pair = problem.graph.edges[edge]
        raise ValueError(f"{path}: the entry {pair!r} is {values[edge]:g}; expected {expected}")


def _nearest(problem: Problem, fixed: np.ndarray, weights: np.ndarray, options: Namespace) -> Any:
    """The search's solution, whose first edges are those of the problem."""
    edges: Any
    graph, (diagonal, edges) = problem.graph, problem.entries
    if isinstance(graph, DAG):
        dag = graph
    elif graph.is_chordal():
        dag = graph.perfect_dag()
    else:
        # A pattern completes exactly when its closure does, for some values on the added chords.
        # Those cost nothing to move, and start where a matrix that needs no repair has them.
        dag = _closure(graph)
        tails, heads = dag.edge_index[len(graph.edges) :].T
        chords = np.nan_to_num(Outcome(problem, "covariance").matrix[..., tails, heads])
        edges = np.concatenate([edges, chords], axis=-1)
        fixed, weights = (np.pad(values, (0, len(tails))) for values in (fixed, weights))
    # Without either, a full matrix has a faster method.
    settings = fixed if fixed.any() else None, weights if (weights != 1).any() else None
    return jc.nearest(dag, Entries(diagonal, edges), *settings, options.floor, options.space)


def _closure(graph: Graph) -> DAG:
    """A perfect DAG that holds the graph; a banded order keeps the added edges few."""
    order = nx.utils.cuthill_mckee_ordering(graph.to_networkx())
    rank = {node: n for n, node in enumerate(order)}
    edges = [sorted(edge, key=rank.__getitem__) for edge in graph.edges]
    return DAG(edges, graph.nodes).perfect_closure()


def _changes(problem: Problem, after: np.ndarray, moved: np.ndarray) -> Sheet:
    """The entries that changed, the largest change first."""
    before = problem.entries.edges
    order = [edge for edge in np.argsort(-abs(after - before), kind="stable") if moved[edge]]
    numbers = np.stack([before, after, after - before], axis=1)[order]
    return Sheet(
        ["a", "b", "old", "new", "change"], [problem.graph.edges[n] for n in order], numbers
    )


def _verdict(
    outcome: Outcome, solution: Any, facts: dict[str, Any], options: Namespace
) -> list[str]:
    found, lines = np.asarray(solution.feasible), []
    if outcome.problem.batch:
        needed = np.count_nonzero(facts["changed"])
        lines += [f"{tally(found & outcome.feasible, 'Completed')}, of which {needed:,} changed."]
    if not found.all():
        index = tuple(np.argwhere(~found)[0].tolist())
        if solution.status[index] == Status.UNDECIDED:
            cause = "Undecided: the search found no repair, nor ruled one out. Fix fewer entries."
            return [*lines, member(index) + cause]
        return [*lines, member(index) + solution.explain(index)]
    if not outcome.feasible.all():
        cause = "Undecided: the repair is too near the boundary to complete. Raise --floor."
        return [*lines, member(outcome.first_failure()) + cause]
    if not np.all(facts["converged"]):
        lines.append("The search stopped before it had shown that no smaller change would do.")
    if outcome.problem.batch:
        return lines
    if not facts["changed"]:
        return ["Nothing needed repair: the matrix is completable as it is.", outcome.figures()]
    changed = counted(facts["changed"], "entry", "entries")
    lines.insert(0, f"Repaired: changed {changed}, by a distance of {facts['distance']:.6g}.")
    if isinstance(outcome.graph, DAG) and not outcome.graph.is_perfect():
        lines.append(
            "The DAG is not perfect, so this is the least change that a local search found."
        )
    if options.floor is not None:
        return [*lines, outcome.figures()]
    advice = "To stay further from singular, give a --floor such as 0.01."
    return [*lines, f"The margin is {outcome.margin:.3g}. {advice}"]
