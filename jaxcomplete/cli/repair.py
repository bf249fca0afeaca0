"""`jaxcomplete repair`, and the workbook of its `--report`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcomplete import __version__
from jaxcomplete.cli.complete import draw, figures, filled_marks, matrix_report
from jaxcomplete.cli.report import Report, Screen, tally
from jaxcomplete.cli.task import Task
from jaxcomplete.graphs import DAG, counted
from jaxcomplete.io import (
    CHANGED,
    FILLED,
    FIXED,
    Purpose,
    Sheet,
    check_size,
    check_workbook_size,
    matrix_sheet,
)
from jaxcomplete.plain import (
    Answer,
    Grid,
    entry_weights,
    extreme_eigenvalues,
    fixed_entries,
    member,
    repaired,
)

_CHANGES_SHOWN, _CHANGES_NAMED = 10, 3
_PAIRS_ALONE = "--fixed takes no pairs without values: in a list, put a 1 after each, as in a,b,1"
_LEGEND = (
    (CHANGED, "Changed", "A known entry that the repair changed"),
    (FILLED, "Filled", "An entry that was blank, or off the DAG"),
    (FIXED, "Fixed", "An entry that was not allowed to change"),
    (0, "Unchanged", "Any other entry"),
)
_SETTINGS = "matrix dag space fixed weights weights_column lower upper norm floor digits step"


def run(task: Task) -> Report:
    problem = task.read_problem(single="--report" if task.report else task.plot and "--plot")
    check_size(task.output, problem.diagonal.size, len(problem.names))
    check_workbook_size(task.report, len(problem.names) ** 2 // 2, 5)
    purpose = Purpose("fixed entries", "fixed|fix|keep|mask")
    try:
        mask = task.read_beside(task.fixed, purpose, problem)
    except ValueError as error:
        raise ValueError(f"{error}. {_PAIRS_ALONE}") from None
    fixed = fixed_entries(problem, mask, task.fixed)
    purpose = Purpose("weights", "weight|weights|w", "--weights-column", task.weights_column)
    weights = entry_weights(problem, task.read_beside(task.weights, purpose, problem), task.weights)
    problem = task.within_limits(problem, fixed)

    task.begin(problem, compiles=problem.over is not None)
    answer = repaired(problem, fixed, weights, task.floor, Grid(task.digits, task.step), task.norm)

    changed = answer.moved.sum((-2, -1)) // 2
    marks = np.where(answer.moved, np.int8(CHANGED), filled_marks(answer))
    report = matrix_report(problem, answer, marks, _verdict(answer, changed, task))
    report.facts |= {"distance": answer.distance, "cost": answer.cost, "bound": answer.bound}
    report.facts |= {"converged": answer.converged, "changed": changed}
    if problem.batch:
        return report
    header = "a", "b", "old", "new", "change"
    rows = [(a, b, old, new, new - old) for a, b, old, new in answer.changes()]
    numbers = np.reshape([row[2:] for row in rows], (-1, 3))
    changes = Sheet(header, [row[:2] for row in rows], numbers)
    if task.json:
        report.facts["changes"] = [dict(zip(header, row, strict=True)) for row in rows]
    if task.report and answer.feasible:
        marks = np.where(fixed, FIXED, marks)
        report.workbook = {
            "Summary": _summary(answer, problem.values, task),
            "Before": matrix_sheet(problem.names, problem.values, marks),
            "After": matrix_sheet(problem.names, answer.matrix, marks),
            "Changes": changes._replace(header=["Row", "Column", "Before", "After", "Change"]),
        }
    if task.plot and answer.feasible:
        from jaxcomplete.plot import draw_repair, save

        moves = np.where(answer.moved, answer.matrix - problem.values, 0)
        save(draw_repair(problem.names, answer.matrix, moves, ~problem.known, fixed), task.plot)
    elif task.plot:
        draw(answer, task.plot)

    def show(screen: Screen, show_matrix: Any = report.show) -> Iterator[str]:
        yield from show_matrix(screen)
        if rows:
            yield from ("", *screen.table(changes, _CHANGES_SHOWN, "--json lists them all"))

    report.show = show
    return report


def _verdict(answer: Answer, changed: np.ndarray, task: Task) -> list[str]:
    problem, index = answer.problem, answer.first_failure()
    lines = [f"{doubt[0].upper()}{doubt[1:]}." for doubt in answer.doubts]
    if not answer.feasible.all():
        lines = [member(index) + answer.explain(index).cause]
    if problem.batch:
        return [
            f"Completed {tally(answer)}, of which {np.count_nonzero(changed):,} changed.",
            *lines,
        ]
    if not answer.feasible:
        return lines
    if not changed:
        return ["Nothing needed repair: the matrix is completable as it is.", figures(answer)]
    count = counted(int(changed), "entry", "entries")
    largest = "; ".join(
        f"{a!r} with {b!r}, from {old:.4g} to {new:.4g}"
        for a, b, old, new in answer.changes(most=_CHANGES_NAMED)
    )
    repaired = f"Repaired: changed {count}, by a distance of {answer.distance:.6g}."
    lines = [repaired, f"The largest: {largest}.", *lines]
    if isinstance(problem.over, DAG) and not problem.over.is_perfect():
        lines += ["The DAG is not perfect, so this is the least change that a local search found."]
    if task.floor is not None or task.digits is not None or task.step:
        return [*lines, figures(answer)]
    is_near = extreme_eigenvalues(answer.matrix, answer.feasible)[0] < 0.01
    advice = " To stay further from singular, give a --floor such as 0.01." if is_near else ""
    units = "" if (problem.diagonal == 1).all() else ", in the matrix's own units"
    return [*lines, f"The margin is {answer.margin:.3g}{units}.{advice}"]


def _summary(answer: Answer, given: np.ndarray, task: Task) -> Sheet:
    before, after = extreme_eigenvalues(np.stack([given, answer.matrix]), True)[0]
    largest = max((abs(new - old) for *_, old, new in answer.changes(most=1)), default=0)
    cost = ("weighted sum of the changes' sizes", "root of the weighted sum of squared changes")
    rows: list[tuple[str, str, Any]] = [
        ("Variables", "", len(given)),
        ("Entries changed", "Each pair counts once", np.count_nonzero(answer.moved) // 2),
        ("Entries filled", "Each pair counts once", answer.problem.unknown_count),
        ("Largest change", "", largest),
        ("Distance", "The root of the sum of squared changes, in both triangles", answer.distance),
        ("Cost", f"The {cost[task.norm - 1]}, in both triangles", answer.cost),
        ("Least possible cost", "Proved for any values, so a grid costs more", answer.bound),
        ("Least eigenvalue before", "As correlations; below 0, the matrix is not valid", before),
        ("Least eigenvalue after", "As correlations", after),
    ]
    rows = [row for row in rows if not np.isnan(row[2])]
    rows += [("Caution", doubt, np.nan) for doubt in answer.doubts]
    rows += [("Settings", "", np.nan), ("Program", f"jaxcomplete {__version__}", np.nan)]
    for name in _SETTINGS.split():
        title = "DAG" if name == "dag" else name.capitalize().replace("_", " ")
        absent = "Default: just enough to be definite" if name == "floor" else "Not given"
        if isinstance(value := getattr(task, name), int | float):
            rows.append((title, "", value))
        else:
            rows.append((title, absent if value is None else Path(value).name, np.nan))
    rows += [("Legend", "", np.nan), *((name, words, np.nan) for _, name, words in _LEGEND)]
    fills = np.pad([mark for mark, *_ in _LEGEND], (len(rows) - len(_LEGEND), 0))[:, None]
    numbers = np.array([row[2:] for row in rows], float)
    return Sheet(["Repair", "", "Value"], [row[:2] for row in rows], numbers, fills, 80)
