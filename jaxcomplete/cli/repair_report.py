"""The workbook of `jaxcomplete repair --report`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcomplete import __version__
from jaxcomplete.io import CHANGED, FILLED, FIXED, Sheet, check_workbook_size, matrix_sheet
from jaxcomplete.plain import Problem, Repair, extreme_eigenvalues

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
