"""Why a matrix has no completion or no repair: the diagnosis, as data, and its words.

A pivot cannot tell singular from definite and from indefinite: it may be zero in a matrix that
fails further on, and rounding gives it either sign. So the diagonal is moved by a hair, to see
whether the verdict changes.
"""

from bisect import bisect_left
from collections.abc import Hashable, Iterator, Mapping, Sequence
from enum import Enum
from itertools import combinations, groupby, islice
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxcomplete.engine import factorize, failed_node, holds, pair, plan_of
from jaxcomplete.graphs import DAG, Graph, Pattern, counted, is_clique, list_names
from jaxcomplete.inputs import (
    Entries,
    Explanation,
    Space,
    Status,
    block_slots,
    broadcast_entries,
    graph_jit,
    member_index,
    outer,
    slot_values,
)
from jaxcomplete.margins import least_on_host
from jaxcomplete.runtime import xp

#: Scaled to a unit diagonal, a semidefinite result has no eigenvalue below minus this.
SEMIDEFINITE_SLACK = 1e-9
_MOST_BLOCKS, _MOST_BLOCK_ENTRIES = 20_000, 10**7
_LARGEST_BLOCK_SHOWN = 6
_VALID_BUT_SINGULAR = "The matrix is valid, but singular, exactly or to rounding."
_NONE = "No positive definite completion exists: "
_BLOCK = "the fully known block on {nodes} is indefinite, with least eigenvalue {value:.6g}"
_NO_ROOM = " among {nodes} admit no completion with a margin above {value:.3g}. "


class Fault(Enum):
    """The kinds of failure. Each one's value is its wording, in the fields of a `Diagnosis`."""

    # Of a completion over a DAG. They follow the words on the pivot that fails.
    KNOWN_BLOCK = "It is not just singular: " + _BLOCK + "."
    IMPLIED_BLOCK = (
        "With the entries that the DAG implies, the block on {nodes} is indefinite, with least "
        "eigenvalue {value:.6g}. No edge joins the parents {a!r} and {b!r}, so the DAG fixes their "
        "covariance."
    )
    INDEFINITE = "The completion is indefinite, and not just singular."
    # Of a completion without a DAG.
    VARIANCE = _NONE + "the variance of {nodes} is {value:.6g}. Every variance must be positive."
    BLOCK = _NONE + _BLOCK + ". Correct one of its entries, or leave one unknown."
    PART_OF_BLOCK = (
        _NONE + _BLOCK + ". Even its part on {part} is indefinite: correct an entry there, or "
        "leave one unknown."
    )
    CONTRADICTION = (
        _NONE + "the known entries contradict each other. The proof weighs most on {nodes}. "
        "Correct an entry among those, or leave one unknown."
    )
    LIMITS = _NONE + "the limits and the known entries among {nodes} conflict. Widen a limit there."
    OUTSIDE_LIMITS = (
        "Impossible: the {noun} {nodes} is a correlation of {value:.15g}, outside its limits of "
        "{low:.15g} to {high:.15g}. Widen them, or let the entry change."
    )
    BEYOND_SINGULAR = (
        _NONE + "the fully known block on {nodes} is singular, and no semidefinite completion was "
        "found either, so the known entries seem to be indefinite together. Correct one of them, "
        "or leave one unknown."
    )
    CONSTANT = _NONE + "the variance of {nodes} is 0. " + _VALID_BUT_SINGULAR
    SINGULAR_BLOCK = _NONE + "the fully known block on {nodes} is singular. " + _VALID_BUT_SINGULAR
    BOUNDARY = (
        _NONE + "the known entries, with any limits, lie on the boundary of the completable set. "
    ) + _VALID_BUT_SINGULAR
    NEWTON_UNSETTLED = (
        "Undecided: after {steps}, Newton's method has neither a completion nor a proof that none "
        "exists. Either the steps ran out, or the matrix is so near the boundary of the "
        "completable set that rounding hides its side."
    )
    SWEEPS_UNSETTLED = (
        "Undecided: sweeps of regressions did not settle, and the pattern is too large for "
        "Newton's method. There may be no completion, or only a nearly singular one."
    )
    UNSETTLED = (
        "Undecided: the iteration neither reached the greatest determinant nor proved that there "
        "is no completion. The matrix is probably very nearly singular, or any limits leave it "
        "too little room."
    )
    SPOILED = (
        "Undecided: the matrix is singular, and rounding spoils its completion. Shrink the known "
        "correlations slightly."
    )
    # Of a repair. Unless a block is indefinite, the value is the floor.
    DIAGONAL = "Impossible: the diagonal is not positive at {nodes}. Correct it."
    CONSTANT_UNDER_FLOOR = DIAGONAL + " If a variable is constant on purpose, give a floor of 0."
    SINGULAR_UNDER_FLOOR = "{conflict} If those entries are singular on purpose, give a floor of 0."
    FIXED_BLOCK = (
        "Impossible: of the fixed entries, " + _BLOCK + " as correlations. Free one of them."
    )
    LIMITED_BLOCK = (
        "Impossible: within the limits and with any fixed entries, the block on {nodes} is "
        "indefinite. Widen a limit there."
    )
    FIXED = (
        "Impossible: the fixed entries" + _NO_ROOM + "Free or weaken an {noun} among them{lower}."
    )
    LIMITED = (
        "Impossible: the limits and fixed entries" + _NO_ROOM + "Widen a limit or free an {noun} "
        "among them{lower}."
    )
    NOT_FOUND = "Undecided: the search found no repair, nor ruled one out. Fix fewer entries."
    TOO_NEAR = "Undecided: the repair is too near the boundary to complete. Raise the floor."
    # Of a repair that must lie on a grid of values.
    ROUNDS_TO_ZERO = "Impossible with {grid}: the diagonal at {nodes} rounds to 0. Allow {finer}."
    FIXED_OFF_GRID = (
        "Impossible with {grid}: the fixed entry {nodes} is {value:.15g}. Allow {finer}, or "
        "free it."
    )
    LIMITS_OFF_GRID = "Impossible with {grid}: no value lies within the limits of the pair {nodes}."
    NO_ROUNDING = (
        "Undecided: there is a repair, but none with {grid} was found. Allow {finer}, or fix fewer "
        "entries."
    )


class Diagnosis(NamedTuple):
    """Why one matrix fails."""

    fault: Fault
    #: Of all the variables.
    names: Sequence[Hashable] = ()
    #: The positions of those at fault, and of a few among them that fail by themselves.
    nodes: Sequence[int] = ()
    part: Sequence[int] = ()
    #: A variance, a least eigenvalue, a floor or a number of steps, as the fault's wording says.
    value: float = 0
    #: The entries at fault, as pairs of positions, if a proof singles them out.
    pairs: Sequence[Sequence[int]] = ()
    #: Any other fields of the fault's wording.
    details: Mapping[str, Any] = {}

    def explain(self, dtype: Any = float, noun: str = "entry") -> Explanation:
        """`dtype` is that of the work, and `noun` is what the reader calls a known entry."""
        nodes, part = (list_names(self.names[n] for n in each) for each in (self.nodes, self.part))
        cause = self.fault.value.format(
            nodes=list_names((self.names[i], self.names[j]) for i, j in self.pairs) or nodes,
            part=part,
            value=self.value,
            steps=counted(int(self.value), "step") if self.fault is Fault.NEWTON_UNSETTLED else "",
            noun=noun,
            lower=", or lower the floor" if self.value else "",
            **self.details,
        )
        advice = ""
        if self.fault in (Fault.CONSTANT, Fault.SINGULAR_BLOCK, Fault.BOUNDARY):
            advice = singular_advice(dtype)
        elif self.fault in (Fault.NEWTON_UNSETTLED, Fault.SWEEPS_UNSETTLED):
            wider = ", or use float64" if dtype == np.float32 else ""
            advice = f"Raise max_steps or shrink the known correlations slightly{wider}."
        return Explanation(cause, advice, tuple(map(int, self.part or self.nodes)))


def diagnose_completion(batch: Any, index: int | Sequence[int]) -> Explanation:
    """The verdict on one member of a `Completion`."""
    place = member_index(batch.status, index)
    result = jax.tree.map(lambda leaf: jax.device_get(leaf[place]), batch)
    dag, space, entries, pivots = result.dag, result.space, result.entries, result.pivots
    if result.status == Status.INVALID_INPUT:
        return Explanation(f"Invalid input: {invalid_entry(dag, entries, result._conflicts)}")
    singular, moved, moved_pivots = probe(dag, space, entries, result.feasible)
    if result.feasible:
        singular = singular and not batch._has_given_pivots
        weakest = int(np.argmin(pivots / entries.diagonal))
        kind = "singular to rounding" if singular else "positive definite"
        return Explanation(
            f"Completable: the {space} matrix is {kind}, with log determinant "
            f"{result.logdet:.6g}. Nearest to failing is {dag.nodes[weakest]!r}, with pivot "
            f"{pivots[weakest]:.6g} on a diagonal entry of {entries.diagonal[weakest]:.6g}.",
            singular_advice(pivots.dtype) if singular else "",
        )
    node = int(result.failed_node)
    cause = f"Not completable at {dag.nodes[node]!r}: {_failed_pivot(result, node)}"
    if singular:
        return Explanation(f"{cause} {_VALID_BUT_SINGULAR}", singular_advice(pivots.dtype))
    if entries.diagonal[node] < 0:
        return Explanation(f"{cause} Correct it, or leave the variable out.")
    why = _indefinite(result, moved, moved_pivots)
    advice = _advice(result, node, why.fault) if entries.diagonal[node] else ""
    return Explanation(f"{cause} {why.explain().cause}", advice, tuple(why.nodes))


def _failed_pivot(result: Any, node: int) -> str:
    plan, nodes, own = plan_of(result.dag), result.dag.nodes, result.entries.diagonal[node]
    pivot = "lost to rounding" if np.isnan(result.pivots[node]) else f"{result.pivots[node]:.6g}"
    if own <= 0:
        return f"its diagonal entry is {own:.6g}, and must be positive."
    if result.space == "precision":
        children = list_names(nodes[child] for child in sorted(plan.children[node]))
        return (
            f"its pivot is {pivot}, and must be positive. Its edges to {children} use up all of "
            f"its diagonal entry, {own:.6g}."
        )
    parents = list_names(nodes[parent] for parent in sorted(plan.parents[node]))
    return f"its variance given {parents} is {pivot}, and must be positive."


def _advice(result: Any, node: int, fault: Fault) -> str:
    """What to try, under the table of a small family's covariances."""
    if result.space == "precision":
        return (
            "Raise that entry or weaken those edges; nearest(space='precision') finds the least "
            "change."
        )
    dag, table = result.dag, []
    if len(family := [*sorted(plan_of(dag).parents[node]), node]) <= _LARGEST_BLOCK_SHOWN:
        names = [repr(dag.nodes[n]) for n in family]
        for name, row in zip(names, _block(dag, result.entries, family), strict=True):
            numbers = "".join(f"{value:>13.6g}" for value in row)
            table.append(f"  {name:<{max(map(len, names))}}{numbers}")
    advice = f"Weaken the edges into {dag.nodes[node]!r}; nearest() finds the least change."
    if fault is Fault.IMPLIED_BLOCK:
        advice += " Or add that edge, or try complete_maxdet(), which leaves it free."
    return "\n".join([*table, advice])


def singular_advice(dtype: Any) -> str:
    advice = "jaxcomplete.complete(..., semidefinite=True) accepts a singular matrix."
    if dtype == np.float32:
        return f"This is within float32's rounding of the boundary, so try float64 first. {advice}"
    return advice


def _indefinite(result: Any, moved: Entries, pivots: Array) -> Diagnosis:
    """The block at fault.

    It is found from entries with a slightly raised diagonal, and their pivots, so that a block that
    is only singular is passed over.
    """
    dag, plan = result.dag, plan_of(result.dag)
    family = sorted(plan.family(int(failed_node(plan, result.space, pivots))))
    if known := find_indefinite_block(dag.skeleton(), result.entries, family):
        return known._replace(fault=Fault.KNOWN_BLOCK)
    unmarried = [ends for ends in combinations(family, 2) if pair(*ends) not in plan.edge_of]
    if result.space == "precision" or not unmarried or moved.diagonal[family].min() <= 0:
        return Diagnosis(Fault.INDEFINITE)
    block = _block(dag, moved, family)
    np.fill_diagonal(block, result.entries.diagonal[family])
    least = least_on_host(at_unit_diagonal(block)[None], spreads_of(block)[None])[0]
    a, b = (dag.nodes[parent] for parent in unmarried[0])
    return Diagnosis(Fault.IMPLIED_BLOCK, dag.nodes, family, value=least, details={"a": a, "b": b})


def _block(dag: DAG, entries: Entries, family: list[int]) -> np.ndarray:
    """A family's covariance matrix, with the entries that the DAG implies."""
    plan, entries = plan_of(dag), jax.tree.map(xp.asarray, entries)
    fill = factorize(plan, "covariance", *entries)[2] if plan.co_parents else entries.edges[:0]
    slots = block_slots(dag, np.array([family]), plan.co_parents)
    return np.asarray(slot_values(*entries, fill), float)[slots[0]]


def invalid_entry(graph: Pattern, entries: Entries, conflicts: Any = None) -> str:
    """Words on the first known entry of one matrix that cannot be used; empty if all can."""
    bad_nodes, bad_edges = (np.flatnonzero(~np.isfinite(values)) for values in entries)
    others = len(bad_nodes) + len(bad_edges) - 1
    more = f" {others} more of the known entries cannot be used either." if others else ""
    if len(bad_nodes):
        name, value = graph.nodes[bad_nodes[0]], entries.diagonal[bad_nodes[0]]
        return f"the diagonal entry of {name!r} is {_unusable(value)}. Give a finite value.{more}"
    if not len(bad_edges):
        return ""
    a, b = graph.edges[bad_edges[0]]
    if not isinstance(graph, DAG):
        return f"the entry at {a, b!r} is not finite, or its two triangles disagree.{more}"
    place, fault = f"the edge {a!r} -> {b!r}", _unusable(entries.edges[bad_edges[0]])
    if conflicts is not None and conflicts[bad_edges[0]]:
        return f"the two triangles disagree on {place}. Make them equal, or give only one.{more}"
    return f"the entry on {place} is {fault}. Give a finite value, or drop the edge.{more}"


def _unusable(value: Any) -> str:
    return "missing (NaN)" if np.isnan(value) else "infinite"


def rounding_below(dtype: Any) -> float:
    """How far below zero an eigenvalue still counts as zero, at a unit diagonal.

    It allows for a singular matrix that was written with only ten digits.
    """
    return max(SEMIDEFINITE_SLACK / 2, rounding_above(dtype))


def rounding_above(dtype: Any) -> float:
    """How far above zero an eigenvalue still counts as zero, at a unit diagonal.

    It is less than the floor of any default repair, so that no such repair counts as singular.
    """
    return float(np.finfo(dtype).eps) ** (0.75 if dtype == np.float64 else 0.9)


def inflated(graph: Pattern, entries: Entries, share: Any) -> Entries:
    """On the host, with the diagonal raised by a share `(...)` of itself.

    A constant variable, whose entries are all zero, gets a variance of 1 and stays independent.
    """
    diagonal, edges = (np.asarray(field) for field in broadcast_entries(entries))
    constant, share = diagonal == 0, np.asarray(share, diagonal.dtype)[..., None]
    if constant.any():
        *members, edge = np.nonzero(edges)
        for ends in graph.edge_index.T:
            constant[(*members, ends[edge])] = False
    raised = np.where(constant & (share > 0), 1, diagonal + diagonal * share)
    return Entries(*cast(Any, (raised, edges)))


def probe(dag: DAG, space: Space, entries: Entries, feasible: Any) -> tuple[Any, Entries, Array]:
    """`(...)`: whether the completion is singular; then the moved entries and their pivots.

    The diagonal is lowered a hair where `feasible`, and raised elsewhere.
    """
    dtype = entries.diagonal.dtype
    moved = inflated(
        dag, entries, np.where(feasible, -rounding_above(dtype), rounding_below(dtype))
    )
    pivots = _pivots(dag, moved, space)
    return np.asarray(holds(pivots).all(-1)) != feasible, moved, pivots


@graph_jit("space")
def _pivots(dag: DAG, entries: Entries, space: Space) -> Array:
    return factorize(plan_of(dag), space, *entries)[0]


def diagnose_block(names: Sequence[Hashable], nodes: np.ndarray, block: np.ndarray) -> Diagnosis:
    """Of an indefinite block. Its part is the fewest of the heaviest in its worst direction."""
    scaled, spreads = at_unit_diagonal(block), spreads_of(block)
    order = np.argsort(-abs(np.linalg.eigh(scaled)[1][:, 0]), kind="stable")

    def is_indefinite(count: int) -> bool:
        part = np.ix_(order[:count], order[:count])
        return bool(np.linalg.eigvalsh(scaled[part])[0] < -rounding_below(float))

    count = bisect_left(range(len(nodes)), True, lo=1, key=is_indefinite)
    fault = Fault.PART_OF_BLOCK if count < len(nodes) else Fault.BLOCK
    least = least_on_host(scaled[None], spreads[None])[0]
    return Diagnosis(fault, names, nodes.tolist(), sorted(nodes[order[:count]].tolist()), least)


def find_indefinite_block(
    graph: Graph, entries: Entries, failing: Sequence[int]
) -> Diagnosis | None:
    """Of the whole known block around the nodes that fail, or else the worst; None if none is."""
    values, tolerance = np.concatenate([*entries], dtype=float), rounding_below(entries[0].dtype)
    for cliques in ([_clique_around(graph, failing)], _first_cliques(graph)):
        least, worst = -tolerance, None
        for _, alike in groupby(sorted(filter(None, cliques), key=len), len):
            nodes = np.array(list(alike))
            found = np.linalg.eigvalsh(at_unit_diagonal(values[block_slots(graph, nodes)]))[:, 0]
            if found.min() < least:
                least, worst = found.min(), nodes[found.argmin()]
        if worst is not None:
            return diagnose_block(graph.nodes, worst, values[block_slots(graph, worst[None])[0]])
    return None


def spreads_of(matrices: np.ndarray) -> np.ndarray:
    """`(..., p)`: the standard deviations, with 1 for a constant variable."""
    spreads = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    return np.where(spreads == 0, 1, spreads)


def at_unit_diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices / outer(spreads_of(matrices))


def _clique_around(graph: Graph, nodes: Sequence[int]) -> list[int]:
    """A maximal clique that holds the nodes; empty if they are not a clique."""
    neighbours, clique = graph.neighbour_index, set(nodes)
    if not clique or not is_clique(neighbours, frozenset(nodes)):
        return []
    for other in sorted(neighbours[nodes[0]]):
        if clique <= neighbours[other]:
            clique.add(other)
    return sorted(clique)


def _first_cliques(graph: Graph) -> Iterator[list[int]]:
    entries = 0
    for clique in islice(graph._cliques(), _MOST_BLOCKS):
        if entries > _MOST_BLOCK_ENTRIES:
            return
        entries += len(clique) ** 2
        yield clique
