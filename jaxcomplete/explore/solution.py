"""The result of a search of the feasible region."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array, lax

from jaxcomplete.completion.complete import complete
from jaxcomplete.completion.explain import member_index
from jaxcomplete.completion.inputs import Entries, Space
from jaxcomplete.completion.status import Status
from jaxcomplete.engine.failures import holds
from jaxcomplete.engine.plan import plan_of
from jaxcomplete.engine.recursions import factorize
from jaxcomplete.explore.search import Outcome
from jaxcomplete.graphs.dag import DAG
from jaxcomplete.graphs.labels import list_names


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution:
    """A pytree whose arrays all start with the batch shape, written `...`."""

    dag: DAG = field(metadata={"static": True})
    space: Space = field(metadata={"static": True})
    #: The partial matrix that was found.
    entries: Entries = field(repr=False)
    #: `(...)`: whether `entries` is completable, with a margin above the floor.
    feasible: Array
    #: `(...)`: a `Status`. `NOT_POSITIVE` means that what is held admits no completion.
    status: Array
    #: `(...)`: whether the result is feasible and passes the test of optimality.
    converged: Array
    #: `(...)`: the steps taken, over all starts.
    steps: Array
    #: `(...)`: the margin, the objective, or the Frobenius distance.
    value: Array
    #: `(..., p)`: the nodes involved, where the status is `NOT_POSITIVE` or `SINGULAR`.
    conflict: Array = field(repr=False)
    #: `(..., E)`: the edges that the search could move.
    _free: Array = field(repr=False)
    #: `(...)`: the least margin allowed.
    _floor: Array = field(repr=False)
    #: From `minimize`, the parameters that build `entries`.
    params: Any = None

    def explain(self, index: Any = ()) -> str:
        """The outcome for one member of the batch in words, with what to try if it failed."""
        index = member_index(self.status, index)
        return _explain(jax.tree.map(lambda leaf: jax.device_get(leaf[index]), self))


def conclude(
    dag: DAG,
    space: Space,
    outcome: Outcome,
    start_status: Array,
    entries: Entries,
    value: Array,
    free: Array,
    floor: Array,
    params: Any = None,
) -> Solution:
    """One member's solution. Whatever the search believes, the completion has the last word."""
    pivots = factorize(plan_of(dag), space, *lax.stop_gradient(entries))[0]
    feasible = outcome.inside & holds(pivots).all()
    refuted = ~outcome.inside & outcome.converged
    status = jnp.where(refuted, int(Status.NOT_POSITIVE), int(Status.UNDECIDED))
    status = jnp.where(feasible, int(Status.OK), status).astype(jnp.int32)
    pressed = refuted & (outcome.pressure > 2e-3 * outcome.pressure.max())
    searched = start_status == int(Status.OK)
    return Solution(
        dag=dag,
        space=space,
        entries=entries,
        feasible=feasible,
        status=jnp.where(searched, status, start_status),
        converged=feasible & outcome.converged,
        steps=outcome.steps,
        value=value,
        conflict=jnp.where(searched, pressed, entries.diagonal <= 0),
        _free=free,
        _floor=floor,
        params=params,
    )


def _explain(solution: Solution) -> str:
    status, steps = Status(int(solution.status)), int(solution.steps)
    if status is Status.OK and solution.converged:
        return f"Completable, and converged after {steps} steps with value {solution.value:.6g}."
    if status is Status.OK:
        return (
            f"Completable, with value {solution.value:.6g}, but not shown to be optimal after "
            f"{steps} steps. Search again from this result, or in float64."
        )
    if status is Status.UNDECIDED:
        return (
            f"Undecided: {steps} steps neither reached a completable matrix nor ruled one out. "
            "Try another start, the default optimizer, or float64."
        )
    diagonal, edges = solution.entries
    finite = np.isfinite(diagonal).all() and np.isfinite(edges).all()
    if status is Status.INVALID_INPUT and finite:
        return (
            "Invalid input: a weight is negative or not finite, the floor is outside [0, 1), or "
            "the objective is not finite where the search enters the feasible region."
        )
    if not finite:
        return complete(solution.dag, solution.entries, solution.space).explain()
    names = list_names(solution.dag.nodes[node] for node in np.flatnonzero(solution.conflict))
    if (diagonal <= 0).any():
        return f"Impossible: the diagonal must be positive, and is not at {names}. Correct it."
    return _conflict(solution, names)


def _conflict(solution: Solution, names: str) -> str:
    goal = f"completion with a margin above {solution._floor:.3g}"
    remedy = "Free or weaken an edge among them" + ", or lower the floor" * bool(solution._floor)
    if solution.params is not None:
        return (
            f"Impossible from this start: no nearby parameters give a {goal}. The conflict is "
            f"among {names}. Try another start."
        )
    if solution.dag.is_perfect() or not _can_be_moved(solution):
        return f"Impossible: the fixed entries among {names} admit no {goal}. {remedy}."
    return (
        f"Impossible as far as a local search can tell: from every start, the fixed entries among "
        f"{names} admitted no {goal}. The DAG is not perfect, so this is no proof. {remedy}."
    )


def _can_be_moved(solution: Solution) -> bool:
    """Whether any free edge has a bearing on the nodes in conflict."""
    dag, graph = solution.dag, solution.dag.to_networkx()
    upstream = nx.ancestors if solution.space == "covariance" else nx.descendants
    nodes = {dag.nodes[node] for node in np.flatnonzero(solution.conflict)}
    nodes = nodes.union(*(upstream(graph, node) for node in nodes))
    return any(nodes.issuperset(dag.edges[edge]) for edge in np.flatnonzero(solution._free))
