"""`jaxcomplete scenarios`."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcomplete.cli.exits import Exit
from jaxcomplete.cli.outcome import failure_report
from jaxcomplete.cli.problem import load_one_problem
from jaxcomplete.cli.report import Report, no_completion
from jaxcomplete.cli.terminal import sheet_lines
from jaxcomplete.completion import SEMIDEFINITE_SLACK
from jaxcomplete.graphs import counted
from jaxcomplete.io import Sheet, Stream, check_workbook_size
from jaxcomplete.plain import Outcome, at_unit_diagonal

#: The numbers in a block. It depends on nothing else, so a longer run begins with a shorter one.
_BLOCK_VALUES = 1 << 16


def run(options: Namespace) -> Report:
    problem, n = load_one_problem(options), options.draws
    names = problem.graph.nodes
    check_workbook_size(options.output, n, len(names))
    outcome = Outcome(problem, options.space)
    if options.space == "precision" and outcome.singular:
        return no_completion("The precision matrix is singular, so some variance is infinite.")
    if options.semidefinite:
        outcome.accept_singular()
    if not outcome.feasible:
        return failure_report(outcome, options)

    size, key = max(_BLOCK_VALUES // len(names), 64), jax.random.key(options.seed)
    draw = _drawing(outcome)

    def blocks() -> Iterator[np.ndarray]:
        for number, first in enumerate(range(0, n, size)):
            yield np.asarray(draw(jax.random.fold_in(key, number), size))[: n - first]

    draws = Stream((n, len(names)), blocks)
    sheet, singular = Sheet(names, (), draws), bool(outcome.singular)
    facts = {"feasible": True, "singular": singular, "logdet": outcome.logdet}
    facts |= {"n": n, "seed": options.seed, "space": options.space, "nodes": names, "draws": draws}
    verdict = [
        f"Drew {counted(n, 'scenario')} of {counted(len(names), 'variable')}, normal with mean "
        f"zero and the completed {options.space} matrix{', which is singular' if singular else ''}."
    ]
    show = partial(sheet_lines, sheet=sheet, digits=".4g")
    return Report(Exit.DONE, verdict, facts, show, sheet, {"draws": draws, "names": names})


def _drawing(outcome: Outcome) -> Callable[[Array, int], Any]:
    """From the families where there are any, or else from a square root that is found once."""
    if outcome.method != "newton" and not outcome.singular:
        return outcome.result.draw
    values, vectors = np.linalg.eigh(at_unit_diagonal(outcome.matrix))
    values[values < (SEMIDEFINITE_SLACK if outcome.singular else 0)] = 0
    # The symmetric root is the same whichever eigenvectors a library picks.
    root = (vectors * np.sqrt(values)) @ vectors.T * np.sqrt(outcome.matrix.diagonal())
    return lambda key, n: np.asarray(jax.random.normal(key, (n, len(root)))) @ root
