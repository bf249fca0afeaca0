"""Verdicts on undirected patterns, in words."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcomplete.completion import (
    VALID_BUT_SINGULAR,
    indefinite_block,
    least_of_blocks,
    rounding_below,
    singular_advice,
)
from jaxcomplete.graphs import Graph, counted, list_names
from jaxcomplete.inputs import Entries, Explanation, Status, per_edge
from jaxcomplete.patterns.maxdet.regression_sweeps import sweeps_of

_ENTRIES_SHOWN, _LARGEST_BLOCK_SHRUNK = 4, 100
_NO_COMPLETION = "No positive definite completion exists"


class PatternVerdict(NamedTuple):
    """The fields of one member of a `MaxDetCompletion`."""

    graph: Graph
    entries: Entries
    status: Array
    logdet: Array
    steps: Array
    singular: bool
    #: Built on request, since only a refusal needs them.
    block: Callable[[], Array]
    certificate: Callable[[], Array]


def explain_pattern(result: PatternVerdict) -> Explanation:
    graph, status = result.graph, Status(int(result.status))
    diagonal, edges = (np.asarray(field, float) for field in result.entries)
    if status is Status.INVALID_INPUT:
        return Explanation(f"Invalid input: {invalid_entries(graph, diagonal, edges)}.")
    steps = counted(int(result.steps), "step")
    if status is Status.OK:
        how = "in closed form, as the pattern is chordal"
        if not graph.is_chordal():
            method = f"Newton's method in {steps}" if result.steps else "sweeps of regressions"
            how = f"by {method}, as the pattern is not chordal"
        cause = (
            f"Completed {how}. This is the completion of greatest determinant, with log "
            f"determinant {float(result.logdet):.6g}."
        )
        if result.singular:
            advice = singular_advice(result.logdet.dtype)
            return Explanation(f"{cause} It is singular to rounding.", advice)
        return Explanation(cause)
    block = np.flatnonzero(np.asarray(result.block()))
    if result.singular:
        cause = "the known entries lie on the boundary of the completable set"
        if len(block):
            cause = f"the fully known block on {_names(graph, block)} is singular"
        for node in block[diagonal[block] == 0][:1]:
            cause = f"the variance of {graph.nodes[node]!r} is 0"
        return Explanation(
            f"{_NO_COMPLETION}: {cause}. {VALID_BUT_SINGULAR}", singular_advice(result.logdet.dtype)
        )
    if status is Status.UNDECIDED:
        wider = "" if result.logdet.dtype == np.float64 else ", or use float64"
        if not result.steps and sweeps_of(graph) is not None:
            return Explanation(
                "Undecided: sweeps of regressions did not settle, and the pattern is too large for "
                "Newton's method. There may be no completion, or only a nearly singular one.",
                f"Raise max_steps or shrink the known correlations slightly{wider}.",
            )
        return Explanation(
            f"Undecided: after {steps}, Newton's method has neither a completion nor a proof that "
            "none exists. Either the steps ran out, or the matrix is so near the boundary of the "
            "completable set that rounding hides its side.",
            f"Raise max_steps or shrink the known correlations slightly{wider}.",
        )
    if len(block):
        words, blamed = _block_fault(graph, block, result.entries)
        return Explanation(f"{_NO_COMPLETION}: {words}", block=tuple(map(int, blamed)))
    proof = np.asarray(result.certificate(), float)
    return _joint_fault(graph, diagonal, edges, proof)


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


def _names(graph: Graph, nodes: np.ndarray) -> str:
    return list_names(graph.nodes[node] for node in nodes)


def _block_fault(graph: Graph, nodes: np.ndarray, entries: Entries) -> tuple[str, Iterable[int]]:
    entries = jax.device_get(entries)
    whole, variances = indefinite_block(graph, entries, nodes.tolist()), entries.diagonal[nodes]
    for node in nodes[variances < 0 if whole else variances <= 0][:1]:
        return (
            f"the variance of {graph.nodes[node]!r} is {entries.diagonal[node]:.6g}. Every "
            "variance must be positive."
        ), [node]
    if not whole:
        return (
            f"the fully known block on {_names(graph, nodes)} is singular, but that is not the "
            "whole fault. No semidefinite completion was found either, so the known entries seem "
            "to be indefinite together. Correct one of them, or leave one unknown."
        ), nodes
    # Leave out each node that the fault does not need.
    kept, tolerance = nodes, rounding_below(entries.diagonal.dtype)
    for member in nodes if len(nodes) <= _LARGEST_BLOCK_SHRUNK else ():
        rest = kept[kept != member]
        if len(rest) and least_of_blocks(graph, entries, rest[None])[1][0] < -tolerance:
            kept = rest
    part = f"on {_names(graph, kept)} is"
    if part in whole.cause or least_of_blocks(graph, entries, kept[None])[1][0] >= -tolerance:
        return f"{whole}. Correct one of its entries, or leave one unknown.", whole.block
    return (
        f"{whole}. Even its part {part} indefinite: correct an entry there, or leave one unknown."
    ), kept


def _joint_fault(
    graph: Graph, diagonal: np.ndarray, edges: np.ndarray, proof: np.ndarray
) -> Explanation:
    tails, heads = graph.edge_index.T
    shares = 2 * proof[tails, heads] * edges
    product = np.diag(proof) @ diagonal + shares.sum()
    weights = np.abs(proof[tails, heads]) * per_edge(graph, np.sqrt(diagonal))
    # Rounded, so that edges of equal weight keep their order.
    heaviest = np.argsort(-np.round(weights / (weights.max() or 1), 5), kind="stable")
    names = list_names(graph.edges[edge] for edge in heaviest[:_ENTRIES_SHOWN])
    return Explanation(
        f"{_NO_COMPLETION}: the known entries contradict each other. The "
        "proof, found by Newton's method, is the certificate: a positive semidefinite matrix of "
        f"trace 1, zero off the pattern, whose inner product with them is {product:.6g}. It weighs "
        f"most on {names}. Correct one of those entries, or leave one unknown.",
        block=tuple(np.unique(graph.edge_index[heaviest[:_ENTRIES_SHOWN]]).tolist()),
    )
