"""The repair of one matrix, part by part.

Variables that only zeros and blanks join are separate problems. And in a sparse pattern, only those
on a failing clique or cycle need a search. Leaving out the others can only lower the least cost, so
if the whole then completes, the repair is the least, and the parts' bounds add up.
"""

from contextlib import suppress

import numpy as np

from jaxcomplete.compiler import on_host
from jaxcomplete.completion import SEMIDEFINITE_SLACK, rounding_below
from jaxcomplete.convex import DenseProblem, is_above, joined, lowered
from jaxcomplete.inputs import Status
from jaxcomplete.patterns import TooLargeForNewton
from jaxcomplete.plain.dense_completion import Run, chordal_runs, in_closed_form
from jaxcomplete.plain.dense_outcome import FEW_PAIRS, STEPS_AFTER_REPAIR
from jaxcomplete.plain.dense_repair import Mended, Names, mend
from jaxcomplete.plain.graph_outcome import GraphOutcome
from jaxcomplete.plain.problem import Problem

#: With a greater share of blanks, a pattern is sparse.
_SPARSE = 0.8


@on_host()
def mend_in_parts(
    names: Names,
    problem: DenseProblem,
    blank: np.ndarray,
    spreads: np.ndarray | None,
    is_part: bool = False,
) -> Mended:
    """The arguments are those of `mend`."""
    nearest = np.clip(problem.given, problem.lower, problem.upper)
    if is_part and is_above(nearest, _floor(problem)):
        return Mended(Status.OK, nearest, problem.cost(nearest), True)
    runs = chordal_runs(~blank) if blank.mean() > (0 if is_part else _SPARSE) else None
    if runs and (found := _near_faults(names, problem, blank, runs)):
        return found
    if len(parts := _components(nearest != 0)) > 1:
        return _together(names, problem, blank, spreads, nearest, parts, {})
    is_large = not runs and blank.mean() > _SPARSE and blank.sum() > 2 * FEW_PAIRS
    found = _near_faults(names, problem, blank, None) if is_large else None
    return found or mend(names, problem, blank, spreads)


def _floor(problem: DenseProblem) -> float:
    return float(problem.floor) or -rounding_below(float)


def _components(links: np.ndarray) -> list[np.ndarray]:
    labels = joined(links).argmax(1) if not links[0].all() else np.zeros(len(links))
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _together(
    names: Names,
    problem: DenseProblem,
    blank: np.ndarray,
    spreads: np.ndarray | None,
    matrix: np.ndarray,
    parts: list[np.ndarray],
    found: dict[bytes, Mended],
) -> Mended:
    """The matrix with each part repaired, or the first failure. `found` remembers the repairs."""
    matrix, outside, own = matrix.copy(), matrix.copy(), list[Mended]()
    for part in parts:
        among, key = np.ix_(part, part), part.tobytes()
        if key not in found:
            settings = problem.among(part), blank[among], None if spreads is None else spreads[part]
            found[key] = mend_in_parts(tuple(names[node] for node in part), *settings, True)
        if found[key].status != Status.OK:
            return found[key]
        matrix[among], outside[among] = found[key].matrix, problem.given[among]
        own.append(found[key])
    bound = problem.cost(outside) + sum(max(each.bound, 0) for each in own)
    return Mended(Status.OK, matrix, bound, all(each.converged for each in own))


def _near_faults(
    names: Names, problem: DenseProblem, blank: np.ndarray, runs: list[Run] | None
) -> Mended | None:
    """None if that is no saving, or if the whole does not complete. `runs` are a chordal one's."""
    nearest, floor = np.clip(problem.given, problem.lower, problem.upper), _floor(problem)
    mended, found = Mended(Status.OK, nearest, problem.cost(nearest), True), dict[bytes, Mended]()
    searched, cliques = np.zeros(len(names), bool), [np.append(*run) for run in runs or ()]
    while True:
        matrix, before = np.where(blank, np.nan, mended.matrix), searched.copy()
        for nodes in cliques:
            searched[nodes] |= not (
                before[nodes].all() or is_above(matrix[np.ix_(nodes, nodes)], floor)
            )
        if not runs:
            searched |= _on_failing_cycles(lowered(matrix, floor) / (1 - floor))
        if (searched == before).all():
            break
        nodes = np.flatnonzero(searched)
        parts = [nodes[each] for each in _components(~blank[np.ix_(nodes, nodes)])]
        if max(map(len, parts)) > len(names) * (0.99 if runs else 0.7):
            return None
        mended = _together(names, problem, blank, None, nearest, parts, found)
        if mended.status != Status.OK:
            return mended
    shift = problem.floor - SEMIDEFINITE_SLACK  # which leaves every repaired block definite
    shifted = lowered(matrix, shift)
    if runs:
        whole, best = in_closed_form(shifted, runs), None
    else:
        best = _completion(matrix) if problem.floor else None
        whole = best if best is not None and is_above(best, shift) else _completion(shifted)
    if whole is None or (blank & problem.limits.miss(whole)).any():
        return None
    return mended._replace(matrix=np.where(blank, whole, matrix), greatest=best)


def _on_failing_cycles(matrix: np.ndarray) -> np.ndarray:
    """`(p,)`: the variables on or beside a cycle of known entries that has no completion.

    Correlations are cosines of angles between vectors, so no path from a vector to its negative is
    shorter than π. The search is that of Barahona and Mahjoub for violated cycle inequalities.
    """
    from scipy.sparse.csgraph import dijkstra  # which is slow to import

    signed = np.kron([[1, -1], [-1, 1]], np.where(np.eye(len(matrix)), np.nan, matrix))
    angles, p = np.nan_to_num(np.arccos(signed)), len(matrix)  # Zero stands for no link.
    lengths = dijkstra(angles, indices=np.arange(p), limit=np.pi)
    return (np.diagonal(lengths, p) < np.pi) | (np.abs(lowered(matrix, 1)) >= 1).any(0)


def _completion(matrix: np.ndarray) -> np.ndarray | None:
    with suppress(TooLargeForNewton):
        problem = Problem(tuple(range(len(matrix))), matrix)
        if (outcome := GraphOutcome(problem, "covariance", STEPS_AFTER_REPAIR)).feasible:
            return outcome.matrix
    return None
