"""`jaxcomplete complete`."""

import sys
from argparse import Namespace

from jaxcomplete.cli.outcome import Outcome, check_matrix_output, matrix_report, tally
from jaxcomplete.cli.problem import command_line, load_problem
from jaxcomplete.cli.report import Report
from jaxcomplete.graphs import counted

_METHODS = {
    "dag": "in the DAG's Gaussian model",
    "chordal": "with the greatest determinant, in closed form as the pattern is chordal",
    "sweeps": "with the greatest determinant, by regressions as the pattern is not chordal",
    "newton": "with the greatest determinant, by Newton's method as the pattern is not chordal",
}


def run(options: Namespace) -> Report:
    problem = load_problem(options)
    check_matrix_output(problem, options)
    outcome = Outcome(problem, options.space, options.max_steps)
    verdict = _verdict(outcome, options)
    return matrix_report(outcome, outcome.marks(), verdict, options, outcome.status, {})


def _verdict(outcome: Outcome, options: Namespace) -> list[str]:
    problem, method = outcome.problem, _METHODS[outcome.method]
    if outcome.method == "newton" and outcome.feasible.any() and not outcome.result.steps.any():
        method = _METHODS["sweeps"]
    if problem.batch:
        lines = [f"{tally(outcome.feasible, 'Completed')} {method}."]
        return lines if outcome.feasible.all() else lines + outcome.failure(options)
    if not outcome.feasible:
        tried = [] if outcome.method == "dag" else [f"Sought the completion {method}."]
        return tried + outcome.failure(options)
    if not problem.unknown_count:
        whole = "Completable: no entry is unknown, and the matrix is positive definite."
        return [whole, outcome.figures()]
    filled = counted(problem.unknown_count, "entry", "entries")
    lines = [f"Completable: filled {filled} of the {options.space} matrix {method}."]
    lines.append(outcome.figures())
    if options.output is None and not options.json and sys.stdout.isatty():
        lines.append("Save it with -o FILE. To see how far the entries could move, run")
        lines.append(f"  {command_line('bounds', options)}{' --edges' if options.dag else ''}")
    return lines
