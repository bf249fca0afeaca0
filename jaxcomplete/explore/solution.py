"""How every search begins and ends, and how the results of a DAG's independent parts are joined.

A joint search would need one start that is good for every part. Covariance completion splits at
each cut node of the moral graph, and precision completion between its components.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.completion import Diagnosis, Fault, complete_in_space
from jaxcomplete.engine import factorize, holds, plan_of
from jaxcomplete.graphs import DAG, counted, list_names, nx
from jaxcomplete.inputs import (
    Entries,
    Limits,
    Space,
    Status,
    as_entries,
    by_structure,
    check_limits,
    html_table,
    member_index,
    near_unit,
    per_edge,
    record,
    summary,
    to_matrix,
    usable_or_identity,
)
from jaxcomplete.numerics import linalg
from jaxcomplete.runtime import is_on_host

#: On a wider complete DAG, the library's Cholesky gives the verdict in a fraction of the time.
_WIDEST_BY_PIVOTS = 64
#: From the mildest to the gravest.
_STATUSES = Status.OK, Status.UNDECIDED, Status.SINGULAR, Status.NOT_POSITIVE, Status.INVALID_INPUT


class Endpoint(NamedTuple):
    """Where a method ended, for one member."""

    variables: Array
    #: `(p,)`: the diagonal's Lagrange multipliers. Outside the region, they show the conflict.
    multipliers: Array
    inside: Array
    #: Inside the region: it is optimal, to the tolerance. Outside it: there is no way in.
    converged: Array
    steps: Array


@record
class Solution:
    """What `nearest`, `maximize_margin` and `minimize` found.

    It is a pytree whose arrays all start with the batch shape, written `...`.

    `converged` has a tolerance τ of 1e-8 in float64 and 2.4e-5 in float32, or a few times the
    rounding error if that is more. The cost's *size* is the squared distance for `nearest`, the
    margin for `maximize_margin`, and Σ |parameter × derivative| for `minimize`.

    - Shrinking: no edge changed by more than τ of itself.
    - The dense solver: the entries are settled to about τ^¾ of the largest change.
    - Splitting: a dual bound puts the cost within a share τ of the least.
    - The barrier, of ν terms at weight μ, with Newton steps: νμ is at most 2τ times the size, the
      squared Newton decrement is at most μ/4, and a further step gains less than 1e-4 μ. A term of
      the cost that the last μ outweighs is searched again by itself, and must then pass too.
    - The barrier with other steps: νμ is at most 2e-4 times the size, and the barrier's gradient
      cancels the cost's to 1 part in 1,000.

    A later start is given up once it cannot improve on the best cost by a thousandth.

    Parts of a DAG that do not interact are searched separately. In precision space they are its
    connected components. In covariance space they are also cut at each node that disconnects the
    moral graph. If several can have local optima, each different one compiles its own search, and
    `steps` is the most that any took.

    Attributes:
        dag: the DAG, with p nodes and E edges.
        space: whether these are covariance or precision matrices.
        entries: the partial matrix that was found.
        feasible: `(...)`: whether `entries` is completable, with a margin above the floor.
        status: `(...)`: a `Status`. `NOT_POSITIVE` means that what is held admits no completion.
        converged: `(...)`: whether the result is feasible and passes the test of optimality.
        steps: `(...)`: the steps taken, over all starts.
        value: `(...)`: the margin, the objective, or the Frobenius distance.
        conflict: `(..., p)`: the nodes involved, where the status is `NOT_POSITIVE` or `SINGULAR`.
        params: from `minimize`, the parameters that build `entries`.
    """

    dag: DAG = field(metadata={"static": True})
    space: Space = field(metadata={"static": True})
    entries: Entries
    feasible: Array
    status: Array
    converged: Array
    steps: Array
    value: Array
    conflict: Array
    #: `(..., E)`: the edges that the search could move.
    _free: Array
    #: `(...)`: the least margin allowed.
    _floor: Array
    params: Any = None
    #: `(..., E)`, if there were limits: the edges that are held outside theirs.
    _misplaced: Array | None = None

    _named_fields = ("dag",)

    def explain(self, index: int | Sequence[int] = ()) -> str:
        """The outcome for one member of the batch in words, with what to try if it failed.

        Args:
            index: the member of the batch, one integer for each batch axis; nothing for one matrix.
        """
        index = member_index(self.status, index)
        return _explain(jax.tree.map(lambda leaf: jax.device_get(leaf[index]), self))

    def __repr__(self) -> str:
        def detail(index: Any) -> str:
            if not self.feasible[index]:
                return ""
            converged = "converged" if self.converged[index] else "not converged"
            return f" and {converged}, with value {self.value[index]:.6g}"

        return summary(f"Solution in {self.space} space", self.dag, self.status, detail)

    def _repr_html_(self) -> str:
        known = partial(to_matrix, self.dag, self.entries, np.nan)
        return html_table(repr(self), self.dag, self.status, known)


def input_status(entries: Entries, settings_valid: Array | bool = True) -> Array:
    """For one member: `OK`, or why no search can start."""
    diagonal, edges = entries
    finite = jnp.isfinite(diagonal).all() & jnp.isfinite(edges).all() & settings_valid
    status = jnp.where((diagonal == 0).any(), int(Status.SINGULAR), int(Status.OK))
    status = jnp.where((diagonal < 0).any(), int(Status.NOT_POSITIVE), status)
    return jnp.where(finite, status, int(Status.INVALID_INPUT)).astype(jnp.int32)


class Prepared(NamedTuple):
    """What one member's search starts from."""

    status: Array
    #: Whether there is a search to make. A bad matrix is replaced by the identity.
    usable: Array
    #: An edge whose limits are equal has that value here, and does not move.
    entries: Entries
    moving: Array
    #: In the entries' own units, and infinite where an edge does not move.
    limits: Limits | None = None
    #: The fixed edges that lie outside their limits.
    misplaced: Array | None = None


def prepare(
    dag: DAG, given: Entries, free: Array, ends: Sequence[Array], settings_valid: Any = True
) -> Prepared:
    """`ends` are the lower and upper limits, or nothing."""
    if ends:
        settings_valid &= ~check_limits(Limits(*ends), lambda place: dag.edges[place[-1]]).any()
    status = input_status(given, settings_valid)
    usable = status == int(Status.OK)
    diagonal, edges = safe = usable_or_identity(given, usable)
    if not ends:
        return Prepared(status, usable, safe, free)
    limits, units = Limits(*ends).only(usable), per_edge(dag, jnp.sqrt(diagonal))
    own, misplaced = limits.in_units(units), ~free & limits.miss(edges, units)
    pinned = free & (own.lower == own.upper)
    start, moving = Entries(diagonal, jnp.where(pinned, own.lower, edges)), free & ~pinned
    return Prepared(status, usable & ~misplaced.any(), start, moving, own.only(moving), misplaced)


def conclude(
    dag: DAG,
    space: Space,
    end: Endpoint,
    start_status: Array,
    entries: Entries,
    value: Array,
    free: Array,
    floor: Array,
    misplaced: Array | None,
    params: Any = None,
) -> Solution:
    """One member's solution. Whatever the search believes, the completion has the last word."""
    feasible = end.inside & completes(dag, space, lax.stop_gradient(entries))
    refuted = ~end.inside & end.converged
    status = jnp.where(refuted, int(Status.NOT_POSITIVE), int(Status.UNDECIDED))
    status = jnp.where(feasible, int(Status.OK), status).astype(jnp.int32)
    blamed = refuted & (end.multipliers > 2e-3 * end.multipliers.max())
    searched = start_status == int(Status.OK)
    if misplaced is not None:
        ends = jnp.zeros(len(dag.nodes), bool).at[dag.edge_index].max(misplaced[:, None])
        blamed = jnp.where(misplaced.any(), ends, blamed)
        status = jnp.where(misplaced.any(), int(Status.NOT_POSITIVE), status)
    return Solution(
        dag=dag,
        space=space,
        entries=entries,
        feasible=feasible,
        status=jnp.where(searched, status, start_status),
        converged=feasible & end.converged,
        steps=end.steps,
        value=value,
        conflict=jnp.where(searched, blamed, entries.diagonal <= 0),
        _free=free,
        _floor=floor,
        params=params,
        _misplaced=misplaced,
    )


def is_complete(dag: DAG) -> bool:
    return len(dag.edges) == math.comb(len(dag.nodes), 2)


def completes(dag: DAG, space: Space, entries: Entries) -> Array:
    if (len(dag.nodes) > _WIDEST_BY_PIVOTS or is_on_host()) and is_complete(dag):
        return linalg.cholesky(to_matrix(dag, near_unit(dag, entries)[0]))[-1, -1] > 0
    return holds(factorize(plan_of(dag), space, *entries)[0]).all()


def _explain(solution: Solution) -> str:
    status, steps = Status(int(solution.status)), counted(int(solution.steps), "step")
    if status is Status.OK and solution.converged:
        return f"Completable, and converged after {steps} with value {solution.value:.6g}."
    if status is Status.OK:
        return (
            f"Completable, with value {solution.value:.6g}, but not shown to be optimal after "
            f"{steps}. Try float64, or a higher max_steps."
        )
    if status is Status.UNDECIDED:
        return (
            f"Undecided: {steps} neither reached a completable matrix nor ruled one out. "
            "Try a higher max_steps, another start, the default optimizer, or float64."
        )
    diagonal, edges = solution.entries
    finite = np.isfinite(diagonal).all() and np.isfinite(edges).all()
    if status is Status.INVALID_INPUT and finite:
        return (
            "Invalid input: a weight is negative or not finite, the floor is outside [0, 1), the "
            "limits cross, or the objective is not finite where the search gets inside."
        )
    if not finite:
        return complete_in_space(solution.dag, solution.entries, solution.space).explain()
    nodes = np.flatnonzero(solution.conflict).tolist()
    if (diagonal <= 0).any():
        return Diagnosis(Fault.DIAGONAL, solution.dag.nodes, nodes).explain().cause
    return _explain_conflict(solution, nodes)


def _explain_conflict(solution: Solution, nodes: list[int]) -> str:
    dag, floor, misplaced = solution.dag, float(solution._floor), solution._misplaced
    if misplaced is not None and misplaced.any():
        edges = list_names(dag.edges[edge] for edge in np.flatnonzero(misplaced))
        return f"Impossible: the limits exclude the fixed entry at {edges}. Widen them."
    if solution.params is not None:
        return (
            "Impossible from this start: no nearby parameters give a completion with a margin "
            f"above {floor:.3g}. The conflict is among {list_names(dag.nodes[n] for n in nodes)}. "
            "Try another start."
        )
    fault = Fault.FIXED if misplaced is None else Fault.LIMITED
    cause = Diagnosis(fault, dag.nodes, nodes, value=floor).explain(noun="edge").cause
    if dag.is_perfect() or not _can_be_moved(solution):
        return cause
    cause = cause.replace("Impossible", "Impossible as far as a local search can tell", 1)
    return f"{cause} The DAG is not perfect, so this is no proof."


def _can_be_moved(solution: Solution) -> bool:
    """Whether any free edge has a bearing on the nodes in conflict."""
    dag, graph = solution.dag, solution.dag.to_networkx()
    upstream = nx.ancestors if solution.space == "covariance" else nx.descendants
    nodes = {dag.nodes[node] for node in np.flatnonzero(solution.conflict)}
    nodes = nodes.union(*(upstream(graph, node) for node in nodes))
    return any(nodes.issuperset(dag.edges[edge]) for edge in np.flatnonzero(solution._free))


@by_structure()
def blocks_of(dag: DAG, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """`(E,)`: the number of each edge's part, and whether that part's feasible region is convex."""
    moral, labels = dag.moral_graph().to_networkx(), np.zeros(len(dag.edges), int)
    place, convex = {frozenset(edge): n for n, edge in enumerate(dag.edges)}, labels == 0
    split = nx.biconnected_components if space == "covariance" else nx.connected_components
    for label, nodes in enumerate(split(moral)):
        pairs = map(frozenset, moral.subgraph(nodes).edges)
        edges = [place[pair] for pair in pairs if pair in place]
        labels[edges] = label
        convex[edges] = len(edges) < len(nodes) or DAG(dag.edge_index[edges]).is_perfect()
    return labels, convex


@by_structure()
def parts_of(dag: DAG, space: Space) -> dict[DAG, tuple[np.ndarray, ...]]:
    """Each structure, with the nodes and the edges of its copies. The convex parts count as one.

    It is empty unless several parts can have local optima.
    """
    labels, convex = (np.zeros(0), np.ones(0, bool)) if dag.is_perfect() else blocks_of(dag, space)
    if len(np.unique(labels[~convex])) < 2:
        return {}
    labels, copies = np.where(convex, -1, labels), dict[DAG, list[Any]]()
    lone = np.setdiff1d(range(len(dag.nodes)), dag.edge_index)
    for label in np.unique(np.append(labels, [-1] * len(lone))):
        ends = dag.edge_index[edges := np.flatnonzero(labels == label)]
        nodes = np.union1d(ends, lone if label < 0 else ends)
        part = DAG(np.searchsorted(nodes, ends).tolist(), range(len(nodes)))
        copies.setdefault(part, []).append((nodes.astype(np.int32), edges.astype(np.int32)))
    return {part: tuple(map(np.array, zip(*each, strict=True))) for part, each in copies.items()}


def search_parts(
    search: Callable[..., Solution],
    join: Callable[[Array], Array],
    dag: DAG,
    space: Space,
    gamma: Entries | Array,
    *of_edges: Any,
) -> Solution:
    """`search(part, entries, *of_edges)` gets the whole DAG, or each of `parts_of` in turn.

    A part's copies lie on a last batch axis, along which `join` combines their values.
    """
    if not (parts := parts_of(dag, space)):
        return search(dag, gamma, *of_edges)
    diagonal, edges = as_entries(dag, gamma)
    found = [
        search(part, Entries(diagonal[..., i], edges[..., e]), *(x[..., e] for x in of_edges))
        for part, (i, e) in parts.items()
    ]
    batch = found[0].status.shape[:-1]

    def gathered(field: Callable[[Solution], Any]) -> Array:
        arrays = [field(each) for each in found]
        flat = (x.reshape(*batch, np.prod(x.shape[len(batch) :])) for x in arrays)
        return jnp.concatenate(list(flat), -1)

    nodes, order = (np.concatenate(each, None) for each in zip(*parts.values(), strict=True))
    ranks = jnp.asarray(np.argsort(_STATUSES))[gathered(lambda each: each.status)]
    status, order = jnp.asarray(_STATUSES, jnp.int32)[ranks.max(-1)], np.argsort(order)
    diagonal = jnp.broadcast_to(diagonal, (*batch, len(dag.nodes)))
    blamed = jnp.zeros(diagonal.shape, bool).at[..., nodes].max(gathered(lambda x: x.conflict))
    value, has_limits = join(gathered(lambda each: each.value)), found[0]._misplaced is not None
    moved = gathered(lambda each: each.entries.edges)[..., order]
    edges = jnp.where(jnp.isnan(value)[..., None], jnp.broadcast_to(edges, moved.shape), moved)
    return replace(
        found[0],
        dag=dag,
        entries=Entries(diagonal, edges),
        feasible=status == int(Status.OK),
        status=status,
        converged=gathered(lambda each: each.converged).all(-1),
        steps=gathered(lambda each: each.steps).max(-1),
        value=value,
        conflict=jnp.where((diagonal <= 0).any(-1, keepdims=True), diagonal <= 0, blamed),
        _free=gathered(lambda each: each._free)[..., order],
        _floor=found[0]._floor[..., 0],
        _misplaced=gathered(lambda each: each._misplaced)[..., order] if has_limits else None,
    )
