"""`jaxcomplete bounds --weights`."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcomplete.cli.exits import Exit
from jaxcomplete.cli.outcome import failure_report, filled_marks
from jaxcomplete.cli.report import Report
from jaxcomplete.cli.terminal import Screen, matrix_lines, sheet_lines
from jaxcomplete.cli.work import begin_work
from jaxcomplete.inputs import outer
from jaxcomplete.io import Sheet, check_size, matrix_sheet, read_weights
from jaxcomplete.plain import Problem, all_extremes, as_sum_weights, centre_of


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
