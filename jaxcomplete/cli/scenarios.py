"""`jaxcomplete scenarios`."""

from argparse import Namespace
from functools import partial

from jaxcomplete.cli.exits import Exit
from jaxcomplete.cli.problem import load_one_problem
from jaxcomplete.cli.report import Report, failure_report, no_completion, sheet_lines
from jaxcomplete.cli.work import begin_work
from jaxcomplete.graphs import counted
from jaxcomplete.io import Sheet, Stream, check_workbook_size
from jaxcomplete.plain import GraphOutcome, scenario_blocks


def run(options: Namespace) -> Report:
    problem, n = load_one_problem(options), options.draws
    names = problem.graph.nodes
    check_workbook_size(options.output, n, len(names))
    begin_work(problem, options)
    outcome = GraphOutcome(problem, options.space)
    if options.space == "precision" and outcome.singular:
        return no_completion("The precision matrix is singular, so some variance is infinite.")
    if options.semidefinite:
        outcome.accept_singular()
    if not outcome.feasible:
        return failure_report(outcome, options)

    draws = Stream((n, len(names)), partial(scenario_blocks, outcome, options.seed, n))
    sheet, singular = Sheet(names, (), draws), bool(outcome.singular)
    facts = {"feasible": True, "singular": singular, "logdet": outcome.logdet}
    facts |= {"n": n, "seed": options.seed, "space": options.space, "nodes": names, "draws": draws}
    verdict = [
        f"Drew {counted(n, 'scenario')} of {counted(len(names), 'variable')}, normal with mean "
        f"zero and the completed {options.space} matrix{', which is singular' if singular else ''}."
    ]
    show = partial(sheet_lines, sheet=sheet, digits=".4g")
    return Report(Exit.DONE, verdict, facts, show, sheet, {"draws": draws, "names": names})
