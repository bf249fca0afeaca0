"""`jaxcomplete complete`."""

import sys
from argparse import Namespace

import numpy as np

from jaxcomplete.cli.problem import command_line, load_problem, within_limits
from jaxcomplete.cli.report import (
    Report,
    check_matrix_output,
    failure_lines,
    figures_line,
    filled_marks,
    matrix_report,
    tally,
)
from jaxcomplete.cli.work import begin_work
from jaxcomplete.graphs import counted
from jaxcomplete.plain import Outcome, completed

_METHODS = {
    "dag": "in the DAG's Gaussian model",
    "chordal": "with the greatest determinant, in closed form as the pattern is chordal",
    "sweeps": "with the greatest determinant, by regressions as the pattern is not chordal",
    "newton": "with the greatest determinant, by Newton's method as the pattern is not chordal",
}


def run(options: Namespace) -> Report:
    problem = within_limits(load_problem(options), options)
    check_matrix_output(problem, options)
    begin_work(problem, options, compiles=False)
    outcome = completed(problem, options.space, options.max_steps)
    if options.semidefinite:
        outcome.accept_singular()
    verdict = _verdict(outcome, options)
    return matrix_report(outcome, filled_marks(outcome), verdict, options, outcome.status, {})


def _verdict(outcome: Outcome, options: Namespace) -> list[str]:
    problem, method = outcome.problem, _METHODS[outcome.method]
    if outcome.by_sweeps:
        method = _METHODS["sweeps"]
    if problem.limits is not None:
        method = "with the greatest determinant within the limits"
    if problem.batch:
        lines = [f"{tally(outcome.feasible, 'Completed')} {method}."]
        if singular := np.count_nonzero(outcome.singular & outcome.feasible):
            lines.append(f"Singular, exactly or to rounding: {singular:,} of those.")
        return lines if outcome.feasible.all() else lines + failure_lines(outcome, options)
    if not outcome.feasible:
        tried = [] if outcome.method == "dag" else [f"Sought the completion {method}."]
        return tried + failure_lines(outcome, options)
    kind = "singular to rounding" if outcome.singular else "positive definite"
    if outcome.semidefinite:
        kind = "positive semidefinite and singular"
    if not problem.unknown_count:
        return [
            f"Completable: no entry is unknown, and the matrix is {kind}.",
            figures_line(outcome),
        ]
    filled = counted(problem.unknown_count, "entry", "entries")
    lines = [f"Completable: filled {filled} of the {options.space} matrix {method}."]
    lines += [f"It is {kind}."] if outcome.singular else []
    lines.append(figures_line(outcome))
    if options.output is None and not (options.json or outcome.singular) and sys.stdout.isatty():
        lines.append("Save it with -o FILE. To see how far the entries could move, run")
        lines.append(f"  {command_line('bounds', options)}{' --edges' if options.dag else ''}")
    return lines
