"""`jaxcomplete repair`, and the workbook of its `--report`."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcomplete import __version__
from jaxcomplete.cli.problem import load_matrix, problem_for, read_beside, within_limits
from jaxcomplete.cli.report import (
    Report,
    Screen,
    check_matrix_output,
    figures_line,
    filled_marks,
    matrix_report,
    sheet_lines,
    tally,
)
from jaxcomplete.cli.work import begin_work
from jaxcomplete.graphs import DAG, counted
from jaxcomplete.inputs import Status
from jaxcomplete.io import CHANGED, FILLED, FIXED, Purpose, Sheet, check_workbook_size, matrix_sheet
from jaxcomplete.plain import (
    Grid,
    Problem,
    Repair,
    entry_weights,
    extreme_eigenvalues,
    fixed_entries,
    member,
)

_CHANGES_SHOWN, _CHANGES_NAMED = 10, 3


def run(options: Namespace) -> Report:
    matrix = load_matrix(options)
    problem = problem_for(matrix, options)
    check_matrix_output(problem, options)
    for_fixed = Purpose("fixed entries", "fixed|fix|keep|mask")
    for_weights = Purpose("weights", "weight|weights|w", "--weights-column", options.weights_column)
    fixed = fixed_entries(
        problem, read_beside(options.fixed, for_fixed, matrix, options), options.fixed
    )
    costs = read_beside(options.weights, for_weights, matrix, options)
    weights = entry_weights(problem, costs, options.weights)
    problem, grid = within_limits(problem, options, fixed), Grid(options.digits, options.step)
    check_report(problem, options)
    begin_work(problem, options, compiles=problem.over is not None)
    settings = options.floor, None if grid == Grid() else grid, options.norm
    repair = Repair(problem, options.space, fixed, weights, *settings)

    marks = np.where(repair.moved, np.int8(CHANGED), filled_marks(repair.outcome))
    facts: dict[str, Any] = {
        "distance": repair.distance,
        "converged": repair.converged,
        "cost": repair.cost,
        "bound": repair.bound,
        "changed": repair.moved.sum((-2, -1)) // 2,
    }
    changes = None if problem.batch else _changes(repair)
    if changes and options.json:
        facts["changes"] = [
            dict(zip(changes.header, (*pair, *numbers.tolist()), strict=True))
            for pair, numbers in changes.rows()
        ]
    verdict = _verdict(repair, options)
    report = matrix_report(repair.outcome, marks, verdict, options, repair.status, facts)
    if changes and repair.status == Status.OK:
        if options.report:
            report.workbook = report_sheets(
                repair, problem, np.where(fixed, FIXED, marks), changes, options
            )
        if options.plot:
            from jaxcomplete.plot import draw_repair, save

            after = repair.outcome.matrix
            moves = np.where(repair.moved, after - problem.values, 0)
            save(draw_repair(problem.names, after, moves, ~problem.known, fixed), options.plot)
    if changes and changes.labels:
        show_matrix = report.show

        def show(screen: Screen) -> Iterator[str]:
            yield from (*show_matrix(screen), "")
            yield from sheet_lines(screen, changes, _CHANGES_SHOWN, "--json lists them all")

        report.show = show
    return report


def _changes(repair: Repair) -> Sheet:
    """The entries that changed, the largest change first."""
    changes = repair.changes()
    before, after = np.array([change[2:] for change in changes]).reshape(-1, 2).T
    pairs, numbers = (
        [change[:2] for change in changes],
        np.stack([before, after, after - before], 1),
    )
    return Sheet(["a", "b", "old", "new", "change"], pairs, numbers)


def _verdict(repair: Repair, options: Namespace) -> list[str]:
    outcome, changed, lines = repair.outcome, repair.moved.sum((-2, -1)) // 2, []
    if outcome.problem.batch:
        completed = tally(repair.status == Status.OK, "Completed")
        lines += [f"{completed}, of which {np.count_nonzero(changed):,} changed."]
    if failure := repair.failure():
        return [*lines, member(failure[0]) + failure[1]]
    lines += [f"{doubt[0].upper()}{doubt[1:]}." for doubt in repair.doubts()]
    if outcome.problem.batch:
        return lines
    if not changed:
        return ["Nothing needed repair: the matrix is completable as it is.", figures_line(outcome)]
    count = counted(changed, "entry", "entries")
    lines.insert(0, f"Repaired: changed {count}, by a distance of {repair.distance:.6g}.")
    largest = (
        f"{a!r} with {b!r}, from {old:.4g} to {new:.4g}"
        for a, b, old, new in repair.changes(most=_CHANGES_NAMED)
    )
    lines.insert(1, f"The largest: {'; '.join(largest)}.")
    if isinstance(dag := outcome.problem.over, DAG) and not dag.is_perfect():
        lines.append(
            "The DAG is not perfect, so this is the least change that a local search found."
        )
    if options.floor is not None or options.digits is not None or options.step:
        return [*lines, figures_line(outcome)]
    advice = "To stay further from singular, give a --floor such as 0.01."
    units = "" if (outcome.problem.diagonal == 1).all() else ", in the matrix's own units"
    return [*lines, f"The margin is {outcome.margin:.3g}{units}. {advice}"]


_LEGEND = (
    (CHANGED, "Changed", "A known entry that the repair changed"),
    (FILLED, "Filled", "An entry that was blank, or off the DAG"),
    (FIXED, "Fixed", "An entry that was not allowed to change"),
    (0, "Unchanged", "Any other entry"),
)
_COSTS = {
    1: "The weighted sum of the changes' sizes",
    2: "The root of the weighted sum of squared changes",
}


def check_report(problem: Problem, options: Namespace) -> None:
    if options.report and problem.batch:
        raise ValueError(f"--report is of one matrix, but the file holds a batch {problem.batch}")
    p = len(problem.names)
    check_workbook_size(options.report, p * p // 2, 5)


def report_sheets(
    repair: Repair, problem: Problem, marks: np.ndarray, changes: Sheet, options: Namespace
) -> dict[str, Sheet]:
    rows = [*_figures(repair, problem, options), ("Settings", "", np.nan), *_settings(options)]
    rows += [("Legend", "", np.nan), *((name, words, np.nan) for _, name, words in _LEGEND)]
    fills = np.pad([mark for mark, *_ in _LEGEND], (len(rows) - len(_LEGEND), 0))[:, None]
    numbers = np.array([row[2:] for row in rows], float)
    return {
        "Summary": Sheet(["Repair", "", "Value"], [row[:2] for row in rows], numbers, fills, 80),
        "Before": matrix_sheet(problem.names, problem.values, marks),
        "After": matrix_sheet(problem.names, repair.outcome.matrix, marks),
        "Changes": changes._replace(header=["Row", "Column", "Before", "After", "Change"]),
    }


def _figures(repair: Repair, problem: Problem, options: Namespace) -> list[tuple[str, str, Any]]:
    before, after = extreme_eigenvalues(np.stack([problem.values, repair.outcome.matrix]), True)[0]
    largest = max((abs(new - old) for *_, old, new in repair.changes(most=1)), default=0)
    rows: list[tuple[str, str, Any]] = [
        ("Variables", "", len(problem.names)),
        ("Entries changed", "Each pair counts once", np.count_nonzero(repair.moved) // 2),
        ("Entries filled", "Each pair counts once", problem.unknown_count),
        ("Largest change", "", largest),
        (
            "Distance",
            "The root of the sum of squared changes, over both triangles",
            repair.distance,
        ),
        ("Cost", f"{_COSTS[options.norm]}, over both triangles", repair.cost),
        (
            "Least possible cost",
            "Proved. It allows any value, so rounding to a grid costs more",
            repair.bound,
        ),
        ("Least eigenvalue before", "As correlations; below 0, the matrix is not valid", before),
        ("Least eigenvalue after", "As correlations", after),
    ]
    doubts = [("Caution", doubt, np.nan) for doubt in repair.doubts()]
    return [row for row in rows if not np.isnan(row[2])] + doubts


def _settings(options: Namespace) -> list[tuple[str, str, Any]]:
    rows: list[tuple[str, str, Any]] = [("Program", f"jaxcomplete {__version__}", np.nan)]
    for name in (
        "matrix",
        "dag",
        "space",
        "fixed",
        "weights",
        "weights_column",
        "lower",
        "upper",
        "norm",
        "floor",
        "digits",
        "step",
    ):
        value, title = (
            getattr(options, name),
            "DAG" if name == "dag" else name.capitalize().replace("_", " "),
        )
        if isinstance(value, int | float):
            rows.append((title, "", value))
        else:
            absent = "Default: just enough to be definite" if name == "floor" else "Not given"
            rows.append((title, absent if value is None else Path(value).name, np.nan))
    return rows
