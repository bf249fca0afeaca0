"""The repair of a sparse chordal pattern, part by part.

Such a pattern is valid if each of its cliques is. So only the variables near a failing clique need
a search, each connected part of them by itself. Leaving out the others can only lower the least
cost, so once every clique is valid the repair is the least, and the parts' bounds add up.
"""

import numpy as np

from jaxcomplete.compiler import on_host
from jaxcomplete.completion import SEMIDEFINITE_SLACK, rounding_below
from jaxcomplete.convex import DenseProblem, is_above, joined, lowered
from jaxcomplete.inputs import Status
from jaxcomplete.plain.dense_completion import Run, in_closed_form
from jaxcomplete.plain.dense_repair import Mended, Names, mend


@on_host()
def mend_in_parts(
    names: Names, problem: DenseProblem, blank: np.ndarray, runs: list[Run]
) -> Mended:
    cliques, floor = [np.append(*run) for run in runs], problem.floor or -rounding_below(float)
    matrix, searched = np.where(blank, np.nan, problem.given), np.zeros(len(names), bool)
    found, parts = dict[bytes, Mended](), list[Mended]()
    while failing := [
        nodes
        for nodes in cliques
        if not (searched[nodes].all() or is_above(matrix[np.ix_(nodes, nodes)], floor))
    ]:
        searched[np.concatenate(failing)] = True
        nodes, parts = np.flatnonzero(searched), []
        for inside in np.unique(joined(~blank[np.ix_(nodes, nodes)]), axis=0):
            part = nodes[inside]
            among, key = np.ix_(part, part), part.tobytes()
            if key not in found:
                own = problem.among(part)
                found[key] = mend(tuple(names[node] for node in part), own, blank[among], None)
            if found[key].status != Status.OK:
                return found[key]
            matrix[among] = np.where(blank[among], np.nan, found[key].matrix)
            parts.append(found[key])
    shift = problem.floor - SEMIDEFINITE_SLACK  # which leaves every separator definite
    whole = np.where(blank, in_closed_form(lowered(matrix, shift), runs), matrix)
    bound = sum(max(part.bound, 0) for part in parts)
    return Mended(Status.OK, whole, bound, all(part.converged for part in parts))
