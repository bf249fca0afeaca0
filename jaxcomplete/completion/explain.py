"""The verdict on one matrix, in words."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcomplete.completion.status import Status
from jaxcomplete.engine.plan import pair, plan_of
from jaxcomplete.engine.recursions import factorize
from jaxcomplete.graphs.labels import list_names

if TYPE_CHECKING:
    from jaxcomplete.completion.result import Completion

_LARGEST_BLOCK_SHOWN = 6
_ROUNDING = 8 * np.finfo(np.float32).eps


def member_index(status: Any, index: Any) -> tuple[int, ...]:
    """The index as a tuple, after a check that it picks one member of a concrete batch."""
    if isinstance(status, jax.core.Tracer):
        raise TypeError("explain() needs values: return the result from jit or vmap, then call it")
    shape, index = np.shape(status), tuple(np.atleast_1d(index).tolist())
    if len(index) != len(shape) or not all(isinstance(n, int) for n in index):
        raise ValueError(
            f"explain() describes one matrix of the batch of shape {shape}, so it needs an index "
            f"of {len(shape)} integer(s), got {index}"
        )
    if not all(-size <= n < size for n, size in zip(index, shape, strict=True)):
        raise IndexError(f"index {index} is outside the batch of shape {shape}")
    return index


def explain(result: "Completion") -> str:
    """For a result without batch axes, held on the host."""
    nodes, status = result.dag.nodes, Status(int(result.status))
    if status is Status.OK:
        weakest = int(np.argmin(result.pivots / result.entries.diagonal))
        return (
            f"Completable: the {result.space} matrix is positive definite, with log determinant "
            f"{result.logdet:.6g}. Nearest to failing is {nodes[weakest]!r}, with pivot "
            f"{result.pivots[weakest]:.6g} on a diagonal entry of "
            f"{result.entries.diagonal[weakest]:.6g}."
        )
    if status is Status.INVALID_INPUT:
        return f"Invalid input: {_invalid_entry(result)}"
    node = int(result.failed_node)
    own = result.entries.diagonal[node]
    if own <= 0:
        return (
            f"Not completable at {nodes[node]!r}: its diagonal entry is {own:.6g}, and must be "
            "positive. Correct it, or leave the variable out."
        )
    reason = _family(result, node) if result.space == "covariance" else _children(result, node)
    if result.pivots.dtype == np.float32 and not abs(result.pivots[node]) > _ROUNDING * own:
        reason += " This is within float32's rounding of the boundary, so try float64 first."
    return f"Not completable at {nodes[node]!r}: {reason}"


def _invalid_entry(result: "Completion") -> str:
    dag, (diagonal, edges) = result.dag, result.entries
    bad_nodes, bad_edges = (np.flatnonzero(~np.isfinite(values)) for values in (diagonal, edges))
    others = len(bad_nodes) + len(bad_edges) - 1
    more = f" {others} more of the known entries cannot be used either." if others else ""
    if len(bad_nodes):
        name, value = dag.nodes[bad_nodes[0]], diagonal[bad_nodes[0]]
        return f"the diagonal entry of {name!r} is {_unusable(value)}. Give a finite value.{more}"
    parent, child = dag.edges[bad_edges[0]]
    place = f"the edge {parent!r} -> {child!r}"
    if result._conflicts is not None and result._conflicts[bad_edges[0]]:
        return f"the two triangles disagree on {place}. Make them equal, or give only one.{more}"
    fault = _unusable(edges[bad_edges[0]])
    return f"the entry on {place} is {fault}. Give a finite value, or drop the edge.{more}"


def _unusable(value: Any) -> str:
    return "missing (NaN)" if np.isnan(value) else "infinite"


def _pivot(result: "Completion", node: int) -> str:
    pivot = result.pivots[node]
    return "lost to rounding" if np.isnan(pivot) else f"{pivot:.6g}"


def _family(result: "Completion", node: int) -> str:
    plan, nodes = plan_of(result.dag), result.dag.nodes
    family = [*sorted(plan.parents[node]), node]
    names = [nodes[member] for member in family]
    kind = "is singular" if result.status == Status.SINGULAR else "is not positive definite"
    lines = [
        f"its variance given {list_names(names[:-1])} is {_pivot(result, node)}, and must be "
        f"positive. The block on {list_names(names)} {kind}."
    ]
    unmarried = [
        (a, b) for n, b in enumerate(family) for a in family[:n] if pair(a, b) not in plan.edge_of
    ]
    if len(family) <= _LARGEST_BLOCK_SHOWN:
        lines += _table([repr(name) for name in names], _block(result, family))
    advice = f"Weaken the edges into {nodes[node]!r}; nearest() finds the least change."
    if unmarried:
        a, b = (nodes[member] for member in unmarried[0])
        advice += (
            f" No edge joins the parents {a!r} and {b!r}, so the DAG fixes their covariance: "
            "add that edge, or try complete_maxdet(), which leaves it free."
        )
    return "\n".join([*lines, advice])


def _block(result: "Completion", family: list[int]) -> list[list[Any]]:
    plan, (diagonal, edges) = plan_of(result.dag), result.entries
    values = dict(zip(plan.edge_of, edges, strict=True))
    if plan.co_parents:
        fill = np.asarray(factorize(plan, "covariance", *jax.device_put(result.entries))[2])
        values.update(zip(plan.co_parents, fill, strict=True))
    return [[diagonal[a] if a == b else values.get(pair(a, b), 0) for b in family] for a in family]


def _table(names: list[str], rows: list[list[float]]) -> list[str]:
    width = max(map(len, names))
    return [
        f"  {name:<{width}}" + "".join(f"{value:>13.6g}" for value in row)
        for name, row in zip(names, rows, strict=True)
    ]


def _children(result: "Completion", node: int) -> str:
    nodes = result.dag.nodes
    children = list_names(nodes[child] for child in sorted(plan_of(result.dag).children[node]))
    return (
        f"its pivot is {_pivot(result, node)}, and must be positive. Its edges to {children} use "
        f"up all of its diagonal entry, {result.entries.diagonal[node]:.6g}.\n"
        "Raise that entry or weaken those edges; nearest(space='precision') finds the least change."
    )
