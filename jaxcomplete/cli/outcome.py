"""Reporting a completed matrix, or why there is none."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxcomplete.cli.problem import command_line
from jaxcomplete.cli.report import Report, exit_for, status_names
from jaxcomplete.cli.terminal import FAILING, Screen, matrix_lines, sheet_lines
from jaxcomplete.graphs import DAG, counted, list_names
from jaxcomplete.inputs import Status
from jaxcomplete.io import FILLED, Sheet, check_size, matrix_sheet
from jaxcomplete.plain import Outcome, Problem, member


def failure_lines(outcome: Outcome, options: Namespace) -> list[str]:
    """Why the first failing matrix has no completion, and what to do next."""
    index = outcome.first_failure()
    lines, node = [member(index) + outcome.explanation(index).cause], outcome.failed_node[index]
    if outcome.singular[index] and not getattr(options, "semidefinite", False):
        command = command_line(
            "scenarios" if options.command == "scenarios" else "complete", options
        )
        return [*lines, "To accept a singular matrix, run", f"  {command} --semidefinite"]
    if outcome.status[index] == Status.UNDECIDED and not outcome.singular[index]:
        lines[0] += " Raise --max-steps or shrink the known correlations slightly."
    if not outcome.is_repairable(index):
        return lines
    lines += ["To change the known entries as little as possible, run"]
    lines += [f"  {command_line('repair', options)}"]
    if outcome.problem.limits is not None:
        lines += ["In a repair, a number for a limit binds the known entries too."]
    elif outcome.problem.over is None:
        lines += ["With --norm 1 it changes few of them, and so shows which are to blame."]
    if isinstance(dag := outcome.problem.over, DAG) and outcome.space == "covariance":
        parents = dag.parent_index[node]
        unjoined = np.argwhere(~outcome.problem.known[np.ix_(parents, parents)])
        if len(unjoined):
            a, b = (outcome.problem.names[parents[n]] for n in unjoined[0])
            lines += [
                f"No edge joins the parents {a!r} and {b!r}, so the DAG fixes their "
                "covariance. Add that edge, or leave it free:",
                f"  {command_line('complete', options, with_dag=False)}",
            ]
    return lines


def failure_report(outcome: Outcome, options: Namespace) -> Report:
    """For a command that has nothing to show without a completion."""
    return Report(exit_for(outcome.status), failure_lines(outcome, options), {"feasible": False})


def figures_line(outcome: Outcome) -> str:
    """For one completed matrix, how far it is from failing."""
    if outcome.semidefinite:
        return "The margin is 0, and no eigenvalue is below -1e-9 at a unit diagonal."
    names = [outcome.problem.names[node] for node in outcome.family]
    line = f"The margin is {outcome.margin:.6g} and the log determinant {outcome.logdet:.6g}."
    if len(names) == 1:
        return line
    kin = "parents" if outcome.space == "covariance" else "children"
    return (
        f"{line} Nearest to failing is {names[0]!r}, with its "
        f"{kin if outcome.method == 'dag' else 'neighbours'} {list_names(names[1:])}."
    )


def filled_marks(outcome: Outcome) -> np.ndarray:
    """`FILLED` at each entry that was unknown."""
    marks = np.where(outcome.problem.known, np.int8(0), np.int8(FILLED))
    return np.broadcast_to(marks, outcome.matrix.shape)


def tally(feasible: np.ndarray, verb: str) -> str:
    return f"{verb} {feasible.sum():,} of {counted(feasible.size, 'matrix', 'matrices')}"


def check_matrix_output(problem: Problem, options: Namespace) -> None:
    """Refuse, before any work, a result that could not be written or drawn."""
    check_size(options.output, problem.diagonal.size, len(problem.names))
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
    """The report of `complete` and of `repair`, with any picture but a repair's."""
    problem, names, matrix = outcome.problem, outcome.problem.names, outcome.matrix
    feasible = status == Status.OK
    figures = {
        "feasible": feasible,
        "status": status_names(status),
        "margin": outcome.margin,
        "logdet": outcome.logdet,
        "singular": outcome.singular,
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
    if options.plot and (options.command == "complete" or not feasible):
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
        block = np.ix_(*[outcome.blamed()] * 2)
        marks[block] = np.where(marks[block] == FILLED, FILLED, FAILING)
    return lambda screen: matrix_lines(screen, outcome.problem.names, outcome.matrix, marks)


def _draw(outcome: Outcome, marks: np.ndarray, status: Status, path: str) -> None:
    from jaxcomplete.plot import draw_completion, save

    problem, p = outcome.problem, len(outcome.problem.names)
    # Most of a dense pattern's graph could not be read, and it is slow to build.
    is_dense = problem.over is None and p * (p - 1) // 2 - problem.unknown_count > max(4 * p, 15)
    figure = draw_completion(
        problem.names,
        None if is_dense else problem.graph,
        outcome.matrix,
        filled=marks == FILLED,
        family=outcome.blamed(),
        status=status,
        space=outcome.space,
    )
    save(figure, path)
