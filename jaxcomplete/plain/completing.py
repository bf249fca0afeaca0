"""The `Answer` to a problem: its completion, by its graph or by dense algebra, and its figures.

A dense pattern's `Graph` would be too slow to build, so its cliques come from its mask, by Tarjan
and Yannakakis's maximum cardinality search. A singular matrix is completed as the limit of those
with a raised diagonal.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxcomplete.completion import (
    SEMIDEFINITE_SLACK,
    Diagnosis,
    Fault,
    at_unit_diagonal,
    complete_in_space,
    diagnose_block,
    diagnose_completion,
    inflated,
    probe,
    rounding_above,
    rounding_below,
    spreads_of,
)
from jaxcomplete.convex import (
    ROOMS,
    find_inside,
    heaviest,
    is_above,
    least_cost,
    lowered,
    raise_determinant,
    raise_determinant_within,
    solve,
    step_work,
    stiff_variables,
    with_fixed,
)
from jaxcomplete.engine import outer_families, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries, Explanation, Limits, Status, outer, to_matrix
from jaxcomplete.margins import covariance_margin, least_on_host
from jaxcomplete.numerics import linalg
from jaxcomplete.patterns import (
    MAX_STEPS,
    TooLargeForNewton,
    complete_maxdet,
    diagnose_maxdet,
    perfect_dag,
    singular_over_pattern,
    suits_newton,
)
from jaxcomplete.plain.problem import Index, Problem
from jaxcomplete.runtime import on_host

#: Up to these numbers of known pairs, a graph is used: always; for a full matrix that fails; and
#: for a sparse pattern, or a dense one that fails.
FEW_PAIRS, _EXPLAINED_PAIRS, _MOST_PAIRS = 2000, 20_000, 500_000
#: With a lower least eigenvalue, sweeps of regressions crawl.
_ROOM_FOR_SWEEPS = 1e-4
#: A Newton step on a graph is cheap below the work of so many matrix products.
_CHEAP_STEP = 40
#: The steps for which a repair waits on a sparse pattern, before it turns to dense algebra.
STEPS_AFTER_REPAIR = 60


@dataclass(frozen=True, eq=False)
class Answer:
    """The completions of a problem: over its DAG, or else those of greatest determinant.

    Arrays begin with the batch shape, and are NumPy's.
    """

    #: The entries that were completed, which after a repair are the repaired ones.
    problem: Problem
    #: "dag", "chordal" or "newton": for all the members, or an array with one for each.
    methods: Any
    status: np.ndarray
    matrix: np.ndarray
    #: Whether each is valid but singular, exactly or to rounding; and whether that was accepted.
    singular: np.ndarray
    semidefinite: np.ndarray
    #: A position in the names, or −1. Without a DAG, it is the last node of the failing block.
    failed_node: np.ndarray
    #: Why a member failed.
    explain: Callable[[Index], Explanation]
    #: The `Completion` or `MaxDetCompletion` whose matrices these are, if there is one.
    result: Any = None
    #: What could not be shown of the matrices, though they are valid.
    doubts: tuple[str, ...] = ()
    #: Of a repair: the entries before it, and the figures of `RepairResult`.
    given: Any = None
    distance: Any = None
    cost: Any = None
    bound: Any = None
    converged: Any = None

    @property
    def method(self) -> str:
        """The most general that any member needed."""
        return max(np.ravel(self.methods).tolist(), key=("chordal", "newton", "dag").index)

    @property
    def feasible(self) -> np.ndarray:
        return np.asarray(self.status == Status.OK)

    def first_failure(self) -> Index:
        """The member whose failure matters most: invalid input, then a proof, then doubt."""
        rank = np.array([0, 2, 2, 3, 1])[self.status]
        return tuple(map(int, np.unravel_index(np.argmax(rank), rank.shape)))

    @property
    def worst_status(self) -> Status:
        return Status(int(self.status[self.first_failure()]))

    def is_repairable(self, index: Index) -> bool:
        """Whether a failure is of the kind that a repair is for."""
        is_proved = self.status[index] in (Status.NOT_POSITIVE, Status.SINGULAR)
        return is_proved and not self.singular[index] and self.problem.diagonal[index].min() > 0

    @cached_property
    def moved(self) -> np.ndarray:
        """`(..., p, p)`: the known entries that a repair changed."""
        differs = self.problem.values != self.given.values
        return self.feasible[..., None, None] & self.given.known & differs

    def changes(
        self, index: Index = (), most: int | None = None
    ) -> list[tuple[Hashable, Hashable, float, float]]:
        """Row, column, before and after, the largest first. Over a DAG, the parent is the row."""
        dag, names, moved = self.given.over, self.given.names, self.moved[index]
        pairs = np.argwhere(np.triu(moved)) if dag is None else dag.edge_index
        rows, columns = pairs[moved[tuple(pairs.T)]].T
        before, after = (each.values[index][rows, columns] for each in (self.given, self.problem))
        order = np.argsort(-abs(after - before), kind="stable")[:most]
        fields = (each[order].tolist() for each in (rows, columns, before, after))
        return [(names[i], names[j], old, new) for i, j, old, new in zip(*fields, strict=True)]

    @cached_property
    def logdet(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = self.result.logdet if self.result else np.linalg.slogdet(self.matrix)[1]
        return np.where(self.feasible & ~self.semidefinite, found, np.nan)

    @cached_property
    def margin(self) -> np.ndarray:
        """The DAG's margin; or the least eigenvalue of a clique; or else of the completion."""
        problem, graph = self.problem, cast(Any, self.problem.over)
        with problem.computing():
            if problem.space == "precision":
                found = np.fmin.reduce(np.asarray(over_graph(problem).pivots), -1)
            elif problem.is_many and self.result and self.method != "newton":
                found = covariance_margin(graph or perfect_dag(problem.graph), problem.entries)
            elif isinstance(graph, DAG):
                plan: Any = plan_of(graph)
                families = map(plan.family, outer_families(plan))
                found = _least_of(np.asarray(over_graph(problem).matrix()), families)
            elif problem.known.ndim == 2 and np.all(self.methods == self.method):
                found = self._least_without_dag(())
            else:
                least = list(map(self._least_without_dag, np.ndindex(problem.batch)))
                found = np.reshape(least, problem.batch)
        is_defined = (self.status != Status.INVALID_INPUT) & np.isfinite(found)
        return np.where(self.semidefinite, 0, np.where(is_defined, found, np.nan))

    def _least_without_dag(self, index: Index) -> np.ndarray:
        is_chordal = np.all(np.asarray(self.methods)[index] == "chordal")
        cliques = cliques_of(self.problem.member(index).known) if is_chordal else []
        return _least_of(self.matrix[index], cliques)

    @cached_property
    def family(self) -> list[int]:
        """For one matrix, the nodes that fail together or come nearest to it, their own first."""
        node, graph = int(self.failed_node), self.problem.over
        if not self.feasible and (block := self.explain(()).block):
            return sorted(block, key=lambda other: other != node)
        if self.semidefinite or (node < 0 and not self.feasible):
            return []
        node = self._weakest() if self.feasible else node
        others = np.flatnonzero(self.problem.known[node])
        if isinstance(graph, DAG):
            tails, heads = graph.edge_index.T
            is_covariance = self.problem.space == "covariance"
            others = tails[heads == node] if is_covariance else heads[tails == node]
        return [node, *sorted(set(others.tolist()) - {node})]

    def _weakest(self) -> int:
        """The node that keeps the least share of its diagonal entry, given its kin."""
        with self.problem.computing():
            if self.method == "dag":
                return int(np.argmin(over_graph(self.problem).pivots / self.problem.diagonal))
            if self.result:
                return int(np.argmax(self.result.inverse().diagonal() * self.problem.diagonal))
        # The shift keeps a matrix that is singular to rounding invertible.
        shifted = at_unit_diagonal(self.matrix) + 1e-14 * np.eye(len(self.matrix))
        return int(np.argmax(np.abs(np.linalg.inv(shifted).diagonal())))


def over_graph(problem: Problem, entries: Entries | None = None, steps: int | None = None) -> Any:
    """The `Completion` or `MaxDetCompletion` of the problem, or of other entries on its graph."""
    graph, entries = problem.graph, entries or problem.entries
    with problem.computing():
        if isinstance(graph, DAG):
            return complete_in_space(graph, entries, problem.space)
        result = complete_maxdet(graph, entries, max_steps=steps or MAX_STEPS)
    return jax.block_until_ready(result)  # Unlike NumPy's wait, this one ends at Ctrl-C.


def _least_of(matrices: np.ndarray, blocks: Iterable[Sequence[int] | np.ndarray]) -> np.ndarray:
    """`(...)`: the least eigenvalue of any of the blocks, or with none of the whole matrix."""
    least = np.full(matrices.shape[:-2], np.inf)
    for width, alike in groupby(sorted(blocks, key=len) or [range(matrices.shape[-1])], len):
        nodes = np.array(list(alike))
        stack = matrices[..., nodes[:, :, None], nodes[:, None, :]].reshape(-1, width, width)
        spreads = spreads_of(stack)
        if (spreads == spreads[:, :1]).all() and np.isfinite(stack).all():
            found = np.linalg.eigvalsh(stack)[:, 0]
        else:
            found = least_on_host(at_unit_diagonal(stack), spreads)
        least = np.minimum(least, found.reshape(*least.shape, -1).min(-1))
    return least


def extreme_eigenvalues(
    matrices: np.ndarray, wanted: Any, at_unit: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """`(...)`: the least and the greatest, by default at a unit diagonal; NaN where not wanted."""
    wanted = wanted & np.isfinite(matrices).all((-2, -1))
    extremes = np.full((*wanted.shape, 2), np.nan)
    chosen = at_unit_diagonal(matrices[wanted]) if at_unit else matrices[wanted]
    extremes[wanted] = np.linalg.eigvalsh(chosen)[:, [0, -1]]
    return extremes[..., 0], extremes[..., 1]


class Request(NamedTuple):
    #: Whether a matrix that is valid but singular counts as completed.
    semidefinite: bool = False
    max_steps: int | None = None
    #: After a repair: valid completions, and the members that it left singular.
    start: Any = None
    on_boundary: Any = False


def completed(problem: Problem, **settings: Any) -> Answer:
    """By the method that suits the problem. The settings are the fields of `Request`."""
    request = Request(**settings)
    if problem.over is not None:
        return _by_graph(problem, request)
    is_limited = problem.limits is not None and (problem.limits.exist & ~problem.known).any()
    if not is_limited and _suits_graph(problem, request):
        return _by_graph(problem, request)
    if problem.batch:
        return _one_by_one(problem, request)
    if is_limited:
        return _within_limits(problem, request)
    return _afresh(problem, request) if request.start is None else _from_start(problem, request)


def completed_after_repair(problem: Problem, repaired: np.ndarray, semidefinite: bool) -> Answer:
    """With the known entries of repaired matrices, whose others are a valid completion."""
    changed = ((repaired < problem.values) | (repaired > problem.values)).any((-2, -1))
    settings = {"start": repaired, "on_boundary": changed & semidefinite}
    return completed(problem.with_values(repaired), semidefinite=semidefinite, **settings)


def _suits_graph(problem: Problem, request: Request) -> bool:
    if problem.known.ndim > 2:
        return False
    if not problem.batch and problem.is_invalid:  # The graph's result says what is wrong.
        return True
    is_small = problem.known_count <= (_MOST_PAIRS if request.max_steps else FEW_PAIRS)
    if request.start is None:
        return is_small
    return is_small and problem.is_many and bool(clique_sequence(problem.known))


def _is_sparse(problem: Problem) -> bool:
    known, unknown = problem.known_count, problem.unknown_count
    return known <= _MOST_PAIRS and unknown > max(known, FEW_PAIRS)


def _afresh(problem: Problem, request: Request) -> Answer:
    """For one large matrix. Where dense algebra finds it at fault, the graph says more."""
    if _is_sparse(problem):
        try:
            return _by_graph(problem, request)
        except TooLargeForNewton:
            if problem.unknown_count > _MOST_PAIRS:
                raise
    answer = _by_dense_algebra(problem, request)
    most = _MOST_PAIRS if problem.unknown_count else _EXPLAINED_PAIRS
    if (answer.singular or not answer.feasible) and problem.known_count <= most:
        with suppress(TooLargeForNewton):
            return _by_graph(problem, request)
    return answer


@on_host()
def _from_start(problem: Problem, request: Request) -> Answer:
    """For one repaired matrix: by a sparse graph if that succeeds soon, or else from the start."""
    if _is_sparse(problem) and _graph_beats_start(problem, at_unit_diagonal(request.start)):
        with suppress(TooLargeForNewton):
            answer = _by_graph(problem, request._replace(max_steps=STEPS_AFTER_REPAIR))
            if answer.feasible:
                return answer
    return _by_dense_algebra(problem, request)


def _graph_beats_start(problem: Problem, start: np.ndarray) -> bool:
    """Newton's method on a graph takes some 20 steps to reach the boundary, where a start is."""
    p, known = len(start), problem.known_count
    if step_work(p, known) > _CHEAP_STEP * p**3:
        stiff = stiff_variables(np.linalg.inv(lowered(start, -2 * SEMIDEFINITE_SLACK)).diagonal())
        if stiff is not None and 0 < len(stiff) ** 2 < 3 * known:
            return False
    return suits_newton(problem.graph) or bool(is_above(start, _ROOM_FOR_SWEEPS))


def _one_by_one(problem: Problem, request: Request) -> Answer:
    members, on_boundary = {}, np.broadcast_to(request.on_boundary, problem.batch)
    for n in np.ndindex(problem.batch):
        start = None if request.start is None else request.start[n]
        own = request._replace(start=start, on_boundary=on_boundary[n])
        members[n] = completed(problem.member(n), **own._asdict())

    def stacked(name: str) -> np.ndarray:
        arrays = np.array([getattr(each, name) for each in members.values()])
        return arrays.reshape(*problem.batch, *arrays.shape[1:])

    fields = "method", "status", "matrix", "singular", "semidefinite", "failed_node"
    answer = Answer(problem, *map(stacked, fields), lambda n: members[n].explain(()))  # type: ignore
    return replace(answer, doubts=max(each.doubts for each in members.values()))


def _within_limits(problem: Problem, request: Request) -> Answer:
    """The completion without the limits, if it fails for another reason or lies within them."""
    assert problem.limits is not None
    free = completed(replace(problem, limits=None), **request._asdict())
    limits = problem.limits.only(~problem.known)
    is_definite = free.feasible and not free.singular
    is_within = is_definite and not limits.in_units(problem.units).miss(free.matrix).any()
    if is_within or not (free.feasible or free.singular):
        return replace(free, problem=problem)
    return _by_dense_algebra(problem, request, limits)


def _by_graph(problem: Problem, request: Request) -> Answer:
    graph, entries = problem.graph, problem.entries
    complete = partial(over_graph, problem, steps=request.max_steps)
    with problem.computing():
        result = complete()
        method = "dag" if isinstance(graph, DAG) else result.method
        matrix, feasible = np.array(result.matrix()), np.asarray(result.feasible)
        if isinstance(graph, DAG):
            singular = probe(graph, problem.space, entries, feasible)[0]
        else:
            singular = singular_over_pattern(result)
        singular = np.asarray(singular | request.on_boundary)
        pending = singular & request.semidefinite
        for share in (1e-12, 3e-11, 0.8 * SEMIDEFINITE_SLACK):
            if pending.any():
                trial = complete(inflated(graph, entries, share))
                raised = to_matrix(graph, entries, np.asarray(trial.matrix()))
                least = extreme_eigenvalues(raised, pending & np.asarray(trial.feasible))[0]
                done = least >= -SEMIDEFINITE_SLACK
                matrix, pending = np.where(done[..., None, None], raised, matrix), pending & ~done
        semidefinite = np.asarray(singular & request.semidefinite & ~pending)
        status = np.select([semidefinite, pending], [Status.OK, Status.UNDECIDED], result.status)
        failed = np.full(problem.batch, -1)
        if status.any():
            last = result.failed_node if method == "dag" else _last_of(np.asarray(result.block))
            failed = np.where(status == Status.OK, -1, last)

    def explain(index: Index) -> Explanation:
        if pending[index] and np.asarray(result.status)[index] != Status.UNDECIDED:
            return Diagnosis(Fault.SPOILED).explain()
        with problem.computing():
            return (diagnose_completion if method == "dag" else diagnose_maxdet)(result, index)

    return Answer(problem, method, status, matrix, singular, semidefinite, failed, explain, result)


def _last_of(flags: np.ndarray) -> np.ndarray:
    return np.where(flags, np.indices(flags.shape)[-1], -1).max(-1)


class Clique(NamedTuple):
    #: The nodes that are in no earlier clique, and the rest.
    nodes: np.ndarray
    separator: np.ndarray


class Filled(NamedTuple):
    #: Definite at a unit diagonal, or None if no such completion was found.
    matrix: np.ndarray | None
    #: With a matrix, whether it has the greatest determinant; without, whether none can exist.
    is_final: bool
    #: `(p,)`: how much each variable weighs in the proof that none can.
    blame: np.ndarray | None = None


@on_host()
def _by_dense_algebra(problem: Problem, request: Request, limits: Limits | None = None) -> Answer:
    """For one matrix with finite entries."""
    sequence = [] if limits else clique_sequence(problem.known)
    fill = partial(_fill, problem, sequence, request.start, limits)
    exact = fill(0)
    is_definite = exact.matrix is not None
    raised = exact if is_definite else fill(rounding_below(float))
    if raised.matrix is None and request.on_boundary:  # A repair may have used all the slack.
        raised = fill(0.9 * SEMIDEFINITE_SLACK)
    has_room = is_definite and is_above(exact.matrix, rounding_above(float))
    singular = bool(request.on_boundary or (raised.matrix is not None and not has_room))
    semidefinite = singular and request.semidefinite and raised.matrix is not None
    # After a repair, a valid matrix is an answer even if a better one was not reached.
    if semidefinite or (is_definite and (exact.is_final or singular or request.start is not None)):
        status = Status.OK
    elif singular:
        status = Status.UNDECIDED if request.semidefinite else Status.SINGULAR
    else:
        status = Status.NOT_POSITIVE if raised.is_final and not is_definite else Status.UNDECIDED

    matrix = problem.values
    if problem.unknown_count and (is_definite or semidefinite):
        units = outer(np.sqrt(problem.diagonal))  # which leaves a constant variable at zero
        filled = raised.matrix * units
        filled = limits.in_units(units).clip(filled) if limits else filled
        matrix = np.where(problem.known, matrix, filled)
    diagnosis = _diagnosis(problem, status, raised.blame)
    is_block = diagnosis.nodes and diagnosis.fault not in (Fault.CONTRADICTION, Fault.LIMITS)
    doubt = "the filled entries are valid, but may not give the greatest determinant"
    return Answer(
        problem,
        "chordal" if sequence else "newton",
        np.asarray(status),
        matrix,
        np.asarray(singular),
        np.asarray(semidefinite),
        np.asarray((diagnosis.part or diagnosis.nodes)[-1] if is_block else -1),
        lambda _: diagnosis.explain(),
        doubts=(doubt,) if is_definite and not (exact.is_final or singular) else (),
    )


def _fill(
    problem: Problem, sequence: list[Clique], start: Any, limits: Limits | None, raised: float
) -> Filled:
    """At a diagonal of 1 + `raised`. `start` may complete the problem already."""
    units, blank = problem.units, ~problem.known
    matrix = lowered(problem.values / units, -raised)
    if sequence:
        whole = in_closed_form(matrix, sequence) if blank.any() else matrix
        return Filled(whole if is_above(whole, 0) else None, True)
    whole = np.where(blank, 0 if start is None else np.nan_to_num(start / units), matrix)
    if limits:
        np.fill_diagonal(whole, 1 + raised)  # also for a constant variable
        if not is_above(whole := limits.clip(whole), 0):
            inside = find_inside(lowered(whole, raised), ~blank, limits, -raised)
            if not inside.found:
                return Filled(None, bool(inside.refuted), inside.blame if inside.refuted else None)
            whole = np.where(blank, inside.matrix, whole)
        free = blank & (limits.lower != limits.upper)
        return Filled(*raise_determinant_within(whole, free, limits.only(free)))
    # A repair under a floor finds a definite completion, several times sooner than `find_inside`.
    for floor, steps in ROOMS[1:]:
        if is_above(whole, 0):
            break
        nearest = with_fixed(whole, np.where(blank, 0.0, 1.0), False, floor)
        solved = solve(nearest, steps, limited=False)
        if least_cost(nearest._replace(floor=0), solved.multiplier) > 0:
            return Filled(None, True, np.diagonal(solved.multiplier))
        whole = np.where(blank, solved.matrix, matrix)
    return Filled(*raise_determinant(whole, blank)) if is_above(whole, 0) else Filled(None, False)


def _diagnosis(problem: Problem, status: Status, blame: Any) -> Diagnosis:
    """Of a matrix that dense algebra did not complete."""
    if status in (Status.OK, Status.UNDECIDED):
        return Diagnosis(Fault.UNSETTLED)
    is_singular, node = status == Status.SINGULAR, int(problem.diagonal.argmin())
    if (variance := problem.diagonal[node]) < 0 or (is_singular and variance == 0):
        fault = Fault.CONSTANT if is_singular else Fault.VARIANCE
        return Diagnosis(fault, problem.names, [node], value=variance)
    for nodes in cliques_of(problem.known):
        block = problem.values[np.ix_(nodes, nodes)]
        if is_singular and not is_above(at_unit_diagonal(block), 0):
            below = lowered(at_unit_diagonal(block), 2 * rounding_below(float))
            part = diagnose_block(problem.names, nodes, below).part
            return Diagnosis(Fault.SINGULAR_BLOCK, problem.names, part)
        if not is_above(at_unit_diagonal(block), -rounding_below(float)):
            return diagnose_block(problem.names, nodes, block)
    if is_singular or blame is None:
        return Diagnosis(Fault.BOUNDARY if is_singular else Fault.UNSETTLED)
    fault = Fault.CONTRADICTION if problem.limits is None else Fault.LIMITS
    return Diagnosis(fault, problem.names, heaviest(blame))


def clique_sequence(known: np.ndarray) -> list[Clique]:
    """The maximal cliques of a mask, in a perfect order; none if it is not chordal."""
    if known.all():
        return [Clique(np.arange(len(known)), np.arange(0))]
    counts, groups, last = np.zeros(len(known)), list[list[int]](), np.inf
    for _ in known:
        node = int(counts.argmax())
        if counts[node] <= last:  # Within a clique, each node has one more earlier neighbour.
            groups.append([])
        groups[-1].append(node)
        last, counts[node] = counts[node], -np.inf
        counts += known[node]
    sequence, seen = [], np.zeros(len(known), bool)
    for nodes in groups:
        sequence.append(Clique(np.array(nodes), np.flatnonzero(seen & known[nodes[0]])))
        if not known[np.ix_(*[np.append(*sequence[-1])] * 2)].all():
            return []
        seen[nodes] = True
    return sequence


def cliques_of(known: np.ndarray) -> list[np.ndarray]:
    return [np.sort(np.append(*clique)) for clique in clique_sequence(known)]


def in_closed_form(matrix: np.ndarray, sequence: list[Clique]) -> np.ndarray:
    """The greatest determinant: each clique's own nodes are regressed on its separator."""
    whole, seen = matrix.copy(), np.zeros(len(matrix), bool)
    for nodes, separator in sequence:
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
