"""`jaxcomplete certify`."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from jaxcomplete.cli.report import Report, exit_for
from jaxcomplete.cli.task import Task
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Limits, Status, check_limits, to_matrix, warn
from jaxcomplete.io import matrix_sheet
from jaxcomplete.plain import known_setting
from jaxcomplete.proofs import Prover, SafeRadius, safe_radius


def run(task: Task) -> Report:
    problem = task.read_problem(single="certify")
    dag, entries, space = problem.graph, problem.entries, problem.space
    assert isinstance(dag, DAG)
    at, ends = tuple(dag.edge_index.T), task.read_limits(problem)
    units, given = problem.units[at], np.full((2, len(dag.edges)), np.nan)
    for row, end in zip(given, ends, strict=True):
        row[:] = known_setting(problem, end, np.nan, "limits")[at] if np.iterable(end) else end
    held = np.where(np.isnan(given), np.clip(entries.edges / units, -1, 1), given)
    check_limits(Limits(*held), lambda place: dag.edges[place[0]])
    limits = np.where(np.isnan(given), entries.edges, Limits(*held).in_units(units))
    task.begin(problem)
    if task.radius is None and all(end is None for end in ends):
        found = safe_radius(dag, entries, units, space=space, max_boxes=task.max_boxes)
        status = Status.OK if found.low else Status.UNDECIDED if found.high else Status.NOT_POSITIVE
        witness, verdict = found.witness, radius_in_words(found)
        facts: dict = {"safe_radius": {"low": found.low, "high": found.high}}
    else:
        centre = Entries(entries.diagonal, np.clip(entries.edges, *limits))
        if outside := np.count_nonzero(centre.edges != entries.edges):
            warn(
                f"the box does not hold the matrix, which is outside the limits at {outside} of "
                f"{len(dag.edges)} edges; limits are correlations, so for changes give --radius"
            )
        prover = Prover(dag, centre, space, task.max_boxes)
        box = prover.certify(limits if task.radius is None else prover.limits(task.radius * units))
        status, witness, verdict = box.status, box.witness, box.explain()
        node = None if box.proved else dag.nodes[box.node]
        facts = {"failed_node": node, "boxes": box.boxes, "stopped_by": box.stopped_by}
    matrix = None if witness is None else to_matrix(dag, witness, np.nan)
    facts |= {"status": status.name, "space": space, "nodes": dag.nodes, "witness": matrix}
    report = Report([verdict], facts, status=exit_for(status))
    if matrix is not None:
        report.sheet = matrix_sheet(dag.nodes, matrix)
        report.arrays = {"values": matrix, "names": dag.nodes}
        report.show = lambda screen: screen.matrix(dag.nodes, matrix, np.zeros(matrix.shape, int))
    return report


def radius_in_words(found: SafeRadius) -> str:
    """Each end is rounded so that it stays true."""
    low = Context(4, ROUND_FLOOR).create_decimal(found.low)
    high = Context(4, ROUND_CEILING).create_decimal(found.high)
    if not high:
        return "The safe radius is 0, as the matrix itself has no completion."
    proved = f"Proved: it completes if no known correlation is off by more than {low:g}."
    hidden = "No safe radius was proved, as rounding hides whether the matrix itself completes."
    return f"{proved if low else hidden} It can fail at {high:g}."
