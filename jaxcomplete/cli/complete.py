"""`jaxcomplete complete`, and the report of a matrix, which `repair` shares."""

import sys

import numpy as np

from jaxcomplete.cli.report import FAILING, Report, exit_for, failure_lines, tally, verdicts
from jaxcomplete.cli.task import Task
from jaxcomplete.graphs import counted, list_names
from jaxcomplete.io import FILLED, Sheet, check_size, matrix_sheet
from jaxcomplete.plain import Answer, Problem, completed


def run(task: Task) -> Report:
    problem = task.within_limits(task.read_problem(single=task.plot and "--plot"))
    check_size(task.output, problem.diagonal.size, len(problem.names))
    task.begin(problem, compiles=False)
    answer = completed(problem, semidefinite=task.semidefinite, max_steps=task.max_steps)
    if task.plot:
        draw(answer, task.plot)
    return matrix_report(problem, answer, filled_marks(answer), _verdict(answer, task))


def _verdict(answer: Answer, task: Task) -> list[str]:
    problem, method, failure = answer.problem, _method(answer), failure_lines(answer, task)
    if problem.batch:
        lines = [f"Completed {tally(answer)} {method}."]
        if singular := np.count_nonzero(answer.singular & answer.feasible):
            lines.append(f"Singular, exactly or to rounding: {singular:,} of those.")
        return lines + failure
    if failure:
        return failure if problem.over else [f"Sought the completion {method}.", *failure]
    kind = "singular to rounding" if answer.singular else "positive definite"
    kind = "positive semidefinite and singular" if answer.semidefinite else kind
    if not problem.unknown_count:
        return [f"Completable: no entry is unknown, and the matrix is {kind}.", figures(answer)]
    filled = counted(problem.unknown_count, "entry", "entries")
    lines = [f"Completable: filled {filled} of the {problem.space} matrix {method}."]
    lines += [f"It is {kind}.", figures(answer)] if answer.singular else [figures(answer)]
    if task.output is None and not (task.json or answer.singular) and sys.stdout.isatty():
        lines.append("Save it with -o FILE. To see how far the entries could move, run")
        lines.append(task.command_line("bounds") + (" --edges" if task.dag else ""))
    return lines


def _method(answer: Answer) -> str:
    if answer.method == "dag":
        return "in the DAG's Gaussian model"
    if answer.problem.limits is not None:
        return "with the greatest determinant within the limits"
    if answer.method == "chordal":
        return "with the greatest determinant, in closed form as the pattern is chordal"
    by_sweeps = answer.result and answer.feasible.any() and not np.any(answer.result.steps)
    method = "regressions" if by_sweeps else "Newton's method"
    return f"with the greatest determinant, by {method} as the pattern is not chordal"


def figures(answer: Answer) -> str:
    """For one completed matrix, how far it is from failing."""
    if answer.semidefinite:
        return "The margin is 0, and no eigenvalue is below -1e-9 at a unit diagonal."
    name, *others = (answer.problem.names[node] for node in answer.family)
    kin = "parents" if answer.problem.space == "covariance" else "children"
    kin = f"{kin if answer.method == 'dag' else 'neighbours'} {list_names(others)}"
    line = f"The margin is {answer.margin:.6g} and the log determinant {answer.logdet:.6g}."
    return f"{line} Nearest to failing is {name!r}, with its {kin}." if others else line


def filled_marks(answer: Answer) -> np.ndarray:
    """`FILLED` at each entry that was unknown."""
    marks = np.where(answer.problem.known, np.int8(0), np.int8(FILLED))
    return np.broadcast_to(marks, answer.matrix.shape)


def matrix_report(given: Problem, answer: Answer, marks: np.ndarray, verdict: list[str]) -> Report:
    problem, names, matrix = answer.problem, answer.problem.names, answer.matrix
    numbers = verdicts(answer)
    numbers |= {"margin": answer.margin, "logdet": answer.logdet, "singular": answer.singular}
    facts = {
        **numbers,
        "failed_node": np.array([*names, None], object)[answer.failed_node[..., None]][..., 0],
        "method": answer.method,
        "space": problem.space,
        "filled": problem.unknown_count,
        "ignored": np.count_nonzero(given.ignored) // 2,
        "nodes": names,
        "matrix": matrix,
    }
    report = Report(verdict, facts, status=exit_for(answer.worst_status))
    if problem.batch:
        labels = list(enumerate(numbers["status"].ravel().tolist()))
        columns = np.stack([answer.margin.ravel(), answer.logdet.ravel()], axis=1)
        sheet = Sheet(["matrix", "status", "margin", "logdet"], labels, columns)
        report.show = lambda screen: screen.table(sheet)
    else:
        shown = np.where(np.isnan(matrix), np.int8(0), marks)
        if not answer.feasible:
            block = np.ix_(answer.family, answer.family)
            shown[block] = np.where(shown[block] == FILLED, FILLED, FAILING)
        report.show = lambda screen: screen.matrix(names, answer.matrix, shown)
    if answer.feasible.any():
        if not answer.feasible.all():  # An indefinite completion must not pass for an answer.
            matrix = np.where(answer.feasible[..., None, None] | problem.known, matrix, np.nan)
        report.sheet = matrix_sheet(names, matrix, marks)
        report.arrays = {"values": matrix, "names": names, "known": problem.known, **numbers}
    return report


def draw(answer: Answer, path: str) -> None:
    from jaxcomplete.plot import draw_completion, save

    problem, p = answer.problem, len(answer.problem.names)
    # Most of a dense pattern's graph could not be read, and it is slow to build.
    is_dense = problem.over is None and problem.known_count > max(4 * p, 15)
    figure = draw_completion(
        problem.names,
        None if is_dense else problem.graph,
        answer.matrix,
        filled=~problem.known,
        family=answer.family,
        status=answer.worst_status,
        space=problem.space,
    )
    save(figure, path)
