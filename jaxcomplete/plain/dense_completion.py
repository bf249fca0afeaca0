"""The greatest determinant of one matrix with many known entries, on the host and with no graph."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcomplete.convex import (
    ROOMS,
    find_inside,
    is_above,
    least_cost,
    lowered,
    raise_determinant,
    raise_determinant_within,
    solve,
    with_fixed,
)
from jaxcomplete.inputs import Limits
from jaxcomplete.numerics import linalg


class Run(NamedTuple):
    """Some nodes of a chordal pattern, and the earlier nodes that make a clique with them."""

    nodes: np.ndarray
    separator: np.ndarray


class Filled(NamedTuple):
    #: Definite, or None if no such completion was found.
    matrix: np.ndarray | None
    #: With a matrix, whether it has the greatest determinant; without, whether none can exist.
    is_final: bool
    #: `(p,)`: how much each variable weighs in the proof that none can.
    blame: np.ndarray | None = None


def fill(matrix: np.ndarray, runs: list[Run] | None, start: np.ndarray | None) -> Filled:
    """`matrix` has about a unit diagonal, and NaN at blanks. `start` may complete it already."""
    blank = np.isnan(matrix)
    if runs is not None:
        whole = in_closed_form(matrix, runs) if blank.any() else matrix
        return Filled(whole if is_above(whole, 0) else None, True)
    whole = np.where(blank, 0 if start is None else start, matrix)
    for floor, steps in ROOMS[1:]:  # A repair under a floor finds a definite completion.
        if is_above(whole, 0):
            break
        problem = with_fixed(whole, np.where(blank, 0.0, 1.0), False, floor)
        solved = solve(problem, steps, limited=False)
        if least_cost(problem._replace(floor=0.0), solved.multiplier) > 0:
            return Filled(None, True, np.diagonal(solved.multiplier))
        whole = np.where(blank, solved.matrix, matrix)
    return Filled(*raise_determinant(whole, blank)) if is_above(whole, 0) else Filled(None, False)


def fill_within(matrix: np.ndarray, limits: Limits, start: np.ndarray | None) -> Filled:
    """As `fill`, with limits on the blanks."""
    blank, floor = np.isnan(matrix), 1 - matrix[0, 0]
    whole = np.where(
        blank, limits.clip(np.nan_to_num(0 * matrix if start is None else start)), matrix
    )
    if not is_above(whole, 0):
        inside = find_inside(lowered(whole, -floor), ~blank, limits, floor)
        if not inside.found:
            return Filled(None, bool(inside.refuted), inside.blame if inside.refuted else None)
        whole = np.where(blank, inside.matrix, matrix)
    blank &= limits.lower != limits.upper
    return Filled(*raise_determinant_within(whole, blank, limits.only(blank)))


def chordal_runs(known: np.ndarray) -> list[Run] | None:
    """One run for each clique, by a maximum cardinality search; None if it is not chordal."""
    if known.all():
        return [Run(np.arange(len(known)), np.arange(0))]
    runs, seen = [], np.zeros(len(known), bool)
    for nodes in _searched(known):
        separator = np.flatnonzero(seen & known[nodes[0]])
        clique = np.append(separator, nodes)
        if not known[np.ix_(clique, clique)].all():
            return None
        runs.append(Run(np.array(nodes), separator))
        seen[nodes] = True
    return runs


def _searched(known: np.ndarray) -> Iterator[list[int]]:
    """A run goes on while each node has one more earlier neighbour than the last."""
    counts, run, last = np.zeros(len(known)), list[int](), -1.0
    for _ in known:
        node = int(counts.argmax())
        if counts[node] <= last:
            yield run
            run = []
        run.append(node)
        last, counts[node] = counts[node], -np.inf
        counts += known[node]
    yield run


def in_closed_form(matrix: np.ndarray, runs: list[Run]) -> np.ndarray:
    """Each run is regressed on its separator, and that gives its entries with the earlier runs."""
    whole, seen = matrix.copy(), np.zeros(len(matrix), bool)
    for nodes, separator in runs:
        others = np.setdiff1d(np.flatnonzero(seen), separator)
        part = np.zeros((len(others), len(nodes)))
        if len(separator):
            beta = linalg.solve_definite(
                whole[np.ix_(separator, separator)], whole[np.ix_(separator, nodes)]
            )
            part = whole[np.ix_(others, separator)] @ beta
        whole[np.ix_(others, nodes)], whole[np.ix_(nodes, others)] = part, part.T
        seen[nodes] = True
    return whole
