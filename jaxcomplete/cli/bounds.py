"""`jaxcomplete bounds`, of entries or of a weighted sum."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import jaxcomplete as jc
from jaxcomplete.cli.arguments import Exit
from jaxcomplete.cli.complete import filled_marks
from jaxcomplete.cli.report import (
    Report,
    Screen,
    advising,
    exit_for,
    failure,
    failure_lines,
    tally,
    verdicts,
)
from jaxcomplete.cli.task import Task
from jaxcomplete.graphs import DAG, counted
from jaxcomplete.inputs import outer
from jaxcomplete.io import Sheet, check_size, limits, matrix_sheet, read_weights
from jaxcomplete.patterns import TooManyPairs
from jaxcomplete.plain import (
    Answer,
    Problem,
    completed,
    entry_ranges,
    extreme_matrices,
    sum_weights,
)

NamedPairs = list[tuple[Hashable, Hashable]]


def run(task: Task) -> Report:
    problem = task.read_problem(single=task.weights and "--weights")
    is_limited = not (task.lower is None and task.upper is None)
    if is_dense := bool(is_limited or task.weights or (task.edges and problem.over is None)):
        problem = task.within_limits(replace(problem.with_values(problem.values), over=None))
    elif isinstance(problem.over, DAG) and not task.edges:
        problem = replace(problem, over=problem.over.skeleton())
    if task.weights:
        return _of_sum(problem, task)
    pairs, members = _pairs(problem, task), math.prod(problem.batch)
    check_size(task.output, members * len(pairs), 3)
    task.begin(problem, compiles=not is_dense)
    answer = completed(problem, semidefinite=is_dense)
    ranges = np.full((3, *problem.batch, len(pairs)), np.nan)
    if pairs and answer.feasible.any():
        ranges = _ranges(answer, pairs, is_dense, task.edges)
    arrays = {**verdicts(answer), "low": ranges[0], "value": ranges[1], "high": ranges[2]}
    arrays["pairs"] = pairs
    report = Report(_verdict(answer, len(pairs), task), {**arrays, "nodes": problem.names})
    report.status = exit_for(answer.worst_status)
    if answer.feasible.all() and np.isnan(ranges).any():
        report.status = Exit.UNDECIDED
    if answer.feasible.any():
        header = ["from", "to"] if task.edges and task.dag else ["a", "b"]
        labels: list[tuple[Hashable, ...]] = list(pairs)
        if problem.batch:
            header, labels = ["matrix", *header], [(n, *p) for n in range(members) for p in pairs]
        sheet = Sheet([*header, "low", "value", "high"], labels, ranges.reshape(3, -1).T)
        report.sheet, report.arrays = sheet, arrays
        report.show = lambda screen: screen.table(sheet) if pairs else ()
    return report


def _pairs(problem: Problem, task: Task) -> NamedPairs:
    """The pairs that were asked for, or else every edge or every unknown entry."""
    graph, asked = problem.graph, task.pair and task.named_pairs(problem.names)
    if asked and task.edges:
        edges = {frozenset(edge): edge for edge in graph.edges}
        for a, b in (pair for pair in asked if frozenset(pair) not in edges):
            edge = "edge of the DAG" if task.dag else "known entry"
            raise ValueError(f"--pair: no {edge} joins {a!r} and {b!r}")
        return [edges[frozenset(pair)] for pair in asked]
    if asked or task.edges:
        return asked or list(graph.edges)
    limits.check(problem.unknown_count, limits.GRAPH_EDGES, "unknown entries", "choose with --pair")
    return problem.unknown_pairs


def _ranges(answer: Answer, pairs: NamedPairs, is_dense: bool, of_known: bool) -> np.ndarray:
    """`(3, ..., pairs)`: low, value and high."""
    problem, graph = answer.problem, answer.problem.graph
    places = np.array([[graph.index[name] for name in pair] for pair in pairs])
    values = answer.matrix[..., *places.T]
    ends: Any = np.full((2, *problem.batch, len(pairs)), np.nan)
    if is_dense:
        for n in map(tuple, np.argwhere(answer.feasible)):
            ends[:, *n] = entry_ranges(problem.member(n), answer.matrix[n], places)
        stays = problem.known[..., *places.T] & answer.feasible[..., None] & (not of_known)
        ends = np.where(stays, values, ends)
    elif isinstance(graph, DAG):
        position = {edge: n for n, edge in enumerate(graph.edges)}
        ends = np.array(jc.edge_range(graph, problem.entries, space=problem.space))
        ends = ends[..., [position[pair] for pair in pairs]]
    else:
        with advising(TooManyPairs, "choose fewer with --pair"):
            ends = jc.bounds(graph, problem.entries, pairs)
    return np.stack([ends[0], values, ends[1]])


def _verdict(answer: Answer, count: int, task: Task) -> list[str]:
    if answer.problem.batch:
        return [f"Found the ranges of {tally(answer)}.", *failure_lines(answer, task)]
    if not answer.feasible:
        return failure_lines(answer, task)
    if task.edges and task.dag:
        what, absent = counted(count, "edge"), "the DAG has no edge"
        meaning = (
            ". While the other edges are held, the DAG completes for any value strictly between "
            "low and high. Move one at a time."
        )
    elif task.edges:
        what, absent = counted(count, "known entry", "known entries"), "no entry is known"
        meaning = (
            ". While the others are held, a valid matrix has any value from low to high. Move one "
            "at a time."
        )
    else:
        what, absent = counted(count, "entry", "entries"), "no entry is unknown"
        meaning = (
            " over all positive definite completions; value is the one of greatest determinant. "
            "Each range lets the other unknowns move, so after you choose one value, enter it and "
            "run this again."
        )
    nothing = f"Completable, and there is no range to find: {absent}."
    return [f"Found the range of {what}{meaning}" if count else nothing]


def _of_sum(problem: Problem, task: Task) -> Report:
    names = problem.names
    check_size(task.output, 2 * len(names), len(names))
    given = read_weights(task.weights, list(map(str, names)), task.encoding, task.decimal)
    weights = sum_weights(given, names)
    task.begin(problem, compiles=False)
    if not (centre := completed(problem, semidefinite=True)).feasible:
        return failure(centre, task)
    ends, marks = extreme_matrices(problem, centre.matrix, outer(weights)), filled_marks(centre)
    variances = np.maximum(np.stack([ends[0], centre.matrix, ends[1]]) @ weights @ weights, 0)
    roots, keys = np.sqrt(variances), ("low", "value", "high")
    sheet = Sheet(["", *keys], [["variance"], ["root"]], np.stack([variances, roots]))
    matrices = {"at_low": ends[0], "at_high": ends[1]}
    found = {"feasible": True, "weights": weights, **matrices}
    for key, variance, root in zip(keys, variances, roots, strict=True):
        found |= {key: variance, f"root_{key}": root}

    def show(screen: Screen) -> Iterator[str]:
        yield from screen.table(sheet)
        yield from ("", "At the low end:", *screen.matrix(names, ends[0], marks))
        yield from ("", "At the high end:", *screen.matrix(names, ends[1], marks))

    verdict = [
        f"Over all valid completions, the weighted sum's variance is from {variances[0]:.6g} to "
        f"{variances[2]:.6g}, and its root from {roots[0]:.6g} to {roots[2]:.6g}. The value is "
        "that at the greatest determinant."
    ]
    if not (task.json or str(task.output).lower().endswith((".xlsx", ".npz"))):
        verdict.append("To save the matrices at both ends, add -o FILE.xlsx or -o FILE.npz.")
    arrays = {**found, "values": ends, "names": names}
    more = {title: matrix_sheet(names, matrix, marks) for title, matrix in matrices.items()}
    return Report(verdict, {**found, "nodes": names}, show, sheet, arrays, more_sheets=more)
