"""Verdicts on undirected patterns, in words."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcomplete.completion.status import Status
from jaxcomplete.completion.undirected.layout import slots
from jaxcomplete.completion.undirected.spectrum import least_eigenvalue, units
from jaxcomplete.graphs.labels import list_names
from jaxcomplete.graphs.undirected import Graph

if TYPE_CHECKING:
    from jaxcomplete.completion.undirected.result import MaxDetCompletion

_ENTRIES_SHOWN, _LARGEST_BLOCK_SHRUNK = 4, 100


def explain(result: "MaxDetCompletion") -> str:
    """Describe a result that holds one matrix."""
    graph, status = result.graph, Status(int(result.status))
    diagonal, edges = (np.asarray(field, float) for field in result.entries)
    if status is Status.INVALID_INPUT:
        return f"Invalid input: {invalid_entries(graph, diagonal, edges)}."
    steps = f"{int(result.steps)} step{'s' * (int(result.steps) != 1)}"
    if status is Status.OK:
        how = "in closed form, as the pattern is chordal"
        if result.method == "newton":
            how = f"by Newton's method in {steps}, as the pattern is not chordal"
        return (
            f"Completed {how}. This is the completion of greatest determinant, with log "
            f"determinant {float(result.logdet):.6g}."
        )
    if status is Status.UNDECIDED:
        wider = "" if result.logdet.dtype == np.float64 else ", or use float64"
        return (
            f"Undecided: after {steps}, Newton's method has neither a completion nor a proof that "
            "none exists. Either the steps ran out, or the matrix is so near the boundary of the "
            "completable set that rounding hides its side. Raise max_steps or shrink the known "
            f"correlations slightly{wider}."
        )
    block = np.flatnonzero(np.asarray(result.block))
    if len(block):
        return _block_fault(graph, block, np.concatenate([diagonal, edges]))
    return _joint_fault(graph, diagonal, edges, np.asarray(result.certificate, float))


def invalid_entries(graph: Graph, diagonal: np.ndarray, edges: np.ndarray) -> str:
    """What is wrong with the known entries of one matrix, or nothing."""
    faults = []
    for fault, found in (("missing", np.isnan(diagonal)), ("infinite", np.isinf(diagonal))):
        if found.any():
            names = list_names(graph.nodes[node] for node in np.flatnonzero(found))
            faults.append(f"the diagonal is {fault} at {names}, and every variance must be known")
    if not np.isfinite(edges).all():
        names = list_names(graph.edges[edge] for edge in np.flatnonzero(~np.isfinite(edges)))
        faults.append(f"the entry at {names} is not finite, or its two triangles disagree")
    return "; ".join(faults)


def _block_fault(graph: Graph, nodes: np.ndarray, values: np.ndarray) -> str:
    unit = units(values[nodes])
    scaled = values[slots(graph, nodes[:, None], nodes[None])] / np.outer(unit, unit)

    def least(kept: np.ndarray) -> float:
        return float(least_eigenvalue(scaled[np.ix_(kept, kept)][None], unit[None, kept])[0])

    # Leave out each node that the fault does not need.
    kept = np.arange(len(nodes))
    for member in kept if len(nodes) <= _LARGEST_BLOCK_SHRUNK else ():
        rest = kept[kept != member]
        if len(rest) and least(rest) <= 0:
            kept = rest
    nodes = nodes[kept]
    names = list_names(graph.nodes[node] for node in nodes)
    if len(nodes) == 1:
        return (
            f"No positive definite completion exists: the variance of {names} is "
            f"{values[nodes[0]]:.6g}. Every variance must be positive."
        )
    return (
        f"No positive definite completion exists: the fully known block on {names} is not "
        f"positive definite, with least eigenvalue {min(least(kept), 0):.6g}. Correct one of its "
        "entries, or leave one unknown."
    )


def _joint_fault(graph: Graph, diagonal: np.ndarray, edges: np.ndarray, proof: np.ndarray) -> str:
    tails, heads = graph.edge_index.T
    shares = 2 * proof[tails, heads] * edges
    product = np.diag(proof) @ diagonal + shares.sum()
    spread = np.sqrt(diagonal)
    weights = np.abs(proof[tails, heads]) * spread[tails] * spread[heads]
    # Rounded, so that edges of equal weight keep their order.
    heaviest = np.argsort(-np.round(weights / (weights.max() or 1), 5), kind="stable")
    names = list_names(graph.edges[edge] for edge in heaviest[:_ENTRIES_SHOWN])
    return (
        "No positive definite completion exists: the known entries contradict each other. The "
        "proof, found by Newton's method, is the certificate: a positive semidefinite matrix of "
        f"trace 1, zero off the pattern, whose inner product with them is {product:.6g}. It weighs "
        f"most on {names}. Correct one of those entries, or leave one unknown."
    )
