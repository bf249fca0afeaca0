"""`jaxcomplete bounds`, of entries or of a weighted sum."""

from argparse import Namespace
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import jaxcomplete as jc
from jaxcomplete.cli.exits import Exit
from jaxcomplete.cli.problem import load_problem, named_pairs, within_limits
from jaxcomplete.cli.report import (
    Report,
    Screen,
    exit_for,
    failure_lines,
    failure_report,
    filled_marks,
    matrix_lines,
    sheet_lines,
    status_names,
    tally,
)
from jaxcomplete.cli.work import begin_work
from jaxcomplete.graphs import DAG, counted
from jaxcomplete.inputs import Refusal, outer
from jaxcomplete.io import Sheet, check_size, limits, matrix_sheet, read_weights
from jaxcomplete.patterns.bounds import TooManyPairs
from jaxcomplete.plain import (
    GraphOutcome,
    Outcome,
    Problem,
    all_extremes,
    as_sum_weights,
    centre_of,
    entry_ranges,
)

NamedPairs = list[tuple[Hashable, Hashable]]


def run(options: Namespace) -> Report:
    problem, is_limited = (
        load_problem(options),
        not (options.lower is None and options.upper is None),
    )
    is_dense = is_limited or options.weights or (options.edges and problem.over is None)
    if is_dense:
        problem = within_limits(replace(problem.with_values(problem.values), over=None), options)
    elif isinstance(problem.graph, DAG) and not options.edges:
        problem = replace(problem, over=problem.graph.skeleton())
    if options.weights:
        return aggregate_report(problem, options)
    pairs = _pairs(problem, options)
    members = int(np.prod(problem.batch))
    check_size(options.output, members * len(pairs), 3)
    begin_work(problem, options, compiles=not is_dense)
    outcome = centre_of(problem) if is_dense else GraphOutcome(problem, options.space)
    ranges = np.full((*problem.batch, len(pairs), 3), np.nan)
    if pairs and outcome.feasible.any():
        find: Any = _dense_ranges if is_dense else _edge_ranges if options.edges else _ranges
        ranges = np.stack(find(outcome, pairs), axis=-1)
    low, value, high = np.moveaxis(ranges, -1, 0)
    arrays = {"feasible": outcome.feasible, "status": status_names(outcome.status)}
    arrays |= {"low": low, "value": value, "high": high}
    facts = {**arrays, "nodes": problem.graph.nodes, "pairs": pairs}
    report = Report(exit_for(outcome.status), _verdict(outcome, pairs, options), facts)
    if report.status == Exit.DONE and np.isnan(ranges).any():
        report.status = Exit.UNDECIDED
    if outcome.feasible.any():
        header = ["from", "to"] if options.edges and options.dag else ["a", "b"]
        labels: list[tuple[Hashable, ...]] = list(pairs)
        if problem.batch:
            header, labels = ["matrix", *header], [(n, *p) for n in range(members) for p in pairs]
        sheet = Sheet([*header, "low", "value", "high"], labels, ranges.reshape(-1, 3))
        report.sheet, report.arrays = sheet, {**arrays, "pairs": pairs}
        report.show = lambda screen: sheet_lines(screen, sheet) if pairs else ()
    return report


def _pairs(problem: Problem, options: Namespace) -> NamedPairs:
    """The pairs that were asked for, or else every edge or every unknown entry."""
    graph, nodes = problem.graph, problem.graph.nodes
    if options.pair:
        pairs = named_pairs(options, nodes)
        if not options.edges:
            return pairs
        edges = {frozenset(edge): edge for edge in graph.edges}
        for a, b in pairs:
            if frozenset((a, b)) not in edges:
                edge = "edge of the DAG" if options.dag else "known entry"
                raise ValueError(f"--pair: no {edge} joins {a!r} and {b!r}")
        return [edges[frozenset(pair)] for pair in pairs]
    if options.edges:
        return list(graph.edges)
    limits.check(problem.unknown_count, limits.GRAPH_EDGES, "unknown entries", "choose with --pair")
    return problem.unknown_pairs


def _ranges(outcome: GraphOutcome, pairs: NamedPairs) -> tuple[np.ndarray, ...]:
    graph = outcome.graph
    assert not isinstance(graph, DAG)
    try:
        low, high = jc.bounds(graph, outcome.problem.entries, pairs)
    except TooManyPairs as refusal:
        raise Refusal(refusal.cause, "choose fewer with --pair") from None
    rows, columns = np.array([[graph.index[name] for name in pair] for pair in pairs]).T
    return np.asarray(low), outcome.matrix[..., rows, columns], np.asarray(high)


def _edge_ranges(outcome: GraphOutcome, pairs: NamedPairs) -> tuple[np.ndarray, ...]:
    graph, entries = outcome.graph, outcome.problem.entries
    assert isinstance(graph, DAG)
    low, high = jc.edge_range(graph, entries, space=outcome.space)
    position = {edge: n for n, edge in enumerate(graph.edges)}
    chosen = [position[pair] for pair in pairs]
    return tuple(np.asarray(values)[..., chosen] for values in (low, entries.edges, high))


def _dense_ranges(outcome: Outcome, pairs: NamedPairs) -> tuple[np.ndarray, ...]:
    problem = outcome.problem
    places = np.array([[problem.graph.index[name] for name in pair] for pair in pairs])
    ends = np.full((*problem.batch, 2, len(pairs)), np.nan)
    for n in map(tuple, np.argwhere(outcome.feasible)):
        ends[n] = entry_ranges(problem.member(n), outcome.matrix[n], places)
    return ends[..., 0, :], outcome.matrix[..., places[:, 0], places[:, 1]], ends[..., 1, :]


def _verdict(outcome: Outcome, pairs: NamedPairs, options: Namespace) -> list[str]:
    if outcome.problem.batch:
        lines = [f"{tally(outcome.feasible, 'Found the ranges of')}."]
        return lines if outcome.feasible.all() else lines + failure_lines(outcome, options)
    if not outcome.feasible:
        return failure_lines(outcome, options)
    if not pairs:
        absent = "the DAG has no edge" if options.dag else "no entry is known"
        absent = absent if options.edges else "no entry is unknown"
        return [f"Completable, and there is no range to find: {absent}."]
    if options.edges and not options.dag:
        return [
            f"Found the range of {counted(len(pairs), 'known entry', 'known entries')}. While the "
            "others are held, a valid matrix has any value from low to high. Move one at a time."
        ]
    if options.edges:
        return [
            f"Found the range of {counted(len(pairs), 'edge')}. While the other edges are held, "
            "the DAG completes for any value strictly between low and high. Move one at a time."
        ]
    return [
        f"Found the range of {counted(len(pairs), 'entry', 'entries')} over all positive definite "
        "completions; value is the one of greatest determinant. Each range lets the other unknowns "
        "move, so after you choose one value, enter it and run this again."
    ]


def aggregate_report(problem: Problem, options: Namespace) -> Report:
    if problem.batch:
        raise ValueError(f"--weights takes one matrix, but the file holds a batch {problem.batch}")
    names = problem.names
    check_size(options.output, 2 * len(names), len(names))
    given = read_weights(options.weights, list(map(str, names)), options.encoding, options.decimal)
    weights = as_sum_weights(given, names)
    begin_work(problem, options, compiles=False)
    if not (centre := centre_of(problem)).feasible:
        return failure_report(centre, options)
    ends, marks = all_extremes(problem, centre.matrix, outer(weights)), filled_marks(centre)
    variances = np.maximum(
        [weights @ each @ weights for each in (ends[0], centre.matrix, ends[1])], 0
    )
    roots, keys = np.sqrt(variances), ("low", "value", "high")
    sheet = Sheet(["", *keys], [["variance"], ["root"]], np.stack([variances, roots]))
    found: dict[str, Any] = dict(
        zip([*keys, *(f"root_{key}" for key in keys)], [*variances, *roots], strict=True)
    )
    found |= {"feasible": True, "weights": weights, "at_low": ends[0], "at_high": ends[1]}

    def show(screen: Screen) -> Iterator[str]:
        yield from sheet_lines(screen, sheet)
        for title, matrix in zip(("At the low end:", "At the high end:"), ends, strict=True):
            yield from ("", title, *matrix_lines(screen, names, matrix, marks))

    verdict = [
        f"Over all valid completions, the weighted sum's variance is from {variances[0]:.6g} to "
        f"{variances[2]:.6g}, and its root from {roots[0]:.6g} to {roots[2]:.6g}. The value is "
        "that at the greatest determinant."
    ]
    if not (options.json or str(options.output).lower().endswith((".xlsx", ".npz"))):
        verdict.append("To save the matrices at both ends, add -o FILE.xlsx or -o FILE.npz.")
    arrays = {**found, "values": ends, "names": names}
    report = Report(Exit.DONE, verdict, {**found, "nodes": names}, show, sheet, arrays)
    report.more_sheets = {
        key: matrix_sheet(names, found[key], marks) for key in ("at_low", "at_high")
    }
    return report
