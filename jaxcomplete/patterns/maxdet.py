"""The completion of greatest determinant, for any pattern of known entries, and its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import field
from functools import lru_cache
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxcomplete.compiler import Kernel, map_lanes
from jaxcomplete.completion import (
    DenseGaussian,
    Diagnosis,
    Fault,
    Gaussian,
    GaussianResult,
    complete_covariance,
    find_indefinite_block,
    inflated,
    invalid_entry,
    probe,
    rounding_above,
    rounding_below,
    singular_advice,
)
from jaxcomplete.convex import PrimalDual, maximize_determinant
from jaxcomplete.graphs import DAG, DAGBatch, Graph, counted
from jaxcomplete.inputs import (
    Entries,
    Explanation,
    Gamma,
    Refusal,
    Status,
    all_finite,
    as_entries,
    broadcast_entries,
    by_structure,
    check_dag,
    explains_nan,
    failures_of,
    graph_jit,
    html_table,
    member_index,
    near_unit,
    needs_graph,
    outer,
    per_edge,
    record,
    summary,
    to_matrix,
    units_of,
)
from jaxcomplete.numerics import padded
from jaxcomplete.patterns.dual_newton import (
    MAX_NODES,
    MAX_SYSTEM,
    as_stack,
    suits_newton,
    system_of,
    with_derivatives,
)
from jaxcomplete.patterns.known_blocks import check_blocks, refuting_vector, screening_blocks
from jaxcomplete.patterns.sweeps import sweep, sweeps_of
from jaxcomplete.runtime import is_traced, on_each_device, xp

MAX_STEPS, _ENTRIES_SHOWN = 200, 4
_units = jax.jit(units_of)


class TooLargeForNewton(Refusal):
    """The pattern is not chordal, and is beyond the limits of the iteration."""


@record
class MaxDetCompletion(GaussianResult):
    """The completions of greatest determinant of a batch of partial matrices.

    It is a pytree whose arrays all start with the batch shape, written `...`.

    Attributes:
        graph: the pattern, with p nodes.
        entries: the known entries.
        feasible: `(...)`: whether a positive definite completion was found.
        status: `(...)`: `OK`; `NOT_POSITIVE` or `SINGULAR`, with a certificate; `INVALID_INPUT`; or
            `UNDECIDED`.
        logdet: `(...)`: of the completed matrix; NaN where it is not feasible.
        steps: `(...)`: the Newton steps taken; 0 in closed form, or where sweeps were enough.
    """

    graph: Graph = field(metadata={"static": True})
    entries: Entries
    feasible: Array
    status: Array
    logdet: Array
    steps: Array
    # The failing block's row in `_block_table`, or −1.
    _block: Array
    # A `Completion` over the perfect DAG, or the iteration's `PrimalDual` in `near_unit`'s units.
    _solution: Any

    _named_fields = ("graph", "_solution")

    @property
    def method(self) -> Literal["chordal", "newton"]:
        """How the pattern was completed: in closed form if chordal, or else by iteration."""
        return "chordal" if self.graph.is_chordal() else "newton"

    @property
    def block(self) -> Array:
        """`(..., p)`: the nodes of a fully known block that is not positive definite, if found."""
        return _build(self.graph, _block_mask, self)

    @property
    def certificate(self) -> Array:
        """`(..., p, p)`: the proof that no completion exists, or NaN where there is no such proof.

        It is positive semidefinite, has trace 1, is zero off the pattern, and its inner product
        with gamma is not positive. If a `block` is at fault it is zero outside, and of rank one; if
        that block is singular the product is zero, up to rounding. It is built on request.
        """
        return _build(self.graph, _certificate, self)

    @explains_nan(failures_of)
    def matrix(self) -> Array:
        """`(..., p, p)`: the known entries bit for bit; the others are NaN where not feasible."""
        return _build(self.graph, _matrix, self)

    @explains_nan(failures_of)
    def inverse(self) -> Array:
        """`(..., p, p)`: exactly zero at the unknown entries; NaN where not feasible."""
        return _build(self.graph, _inverse, self)

    def explain(self, index: int | Sequence[int] = ()) -> str:
        """The verdict on one matrix of the batch in words, with the method and the cause.

        Args:
            index: the member of the batch, one integer for each batch axis; nothing for one matrix.
        """
        return str(diagnose_maxdet(self, index))

    def _model(self) -> tuple[Graph, Gaussian]:
        if self.method == "chordal":
            return self.graph, self._solution._model()[1]
        units, point = _units(self.entries.diagonal), self._solution
        matrices = point.completion, point.precision
        return self.graph, DenseGaussian(self.feasible, units, *matrices, self.logdet)

    def __repr__(self) -> str:
        def detail(index: Any) -> str:
            return (
                f", with log determinant {self.logdet[index]:.6g}" if self.feasible[index] else ""
            )

        return summary("MaxDetCompletion", self.graph, self.status, detail)

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.graph, self.status, self.matrix)


def as_graph(graph: object) -> Graph:
    """An undirected pattern. A DAG stands for its skeleton."""
    if isinstance(graph, DAGBatch):
        check_dag(graph)
    if not isinstance(graph, Graph | DAG):
        raise TypeError(
            f"expected a jaxcomplete.Graph, got {type(graph).__name__}; "
            "Graph.from_matrix(gamma) gives the pattern of a matrix's known entries"
        )
    return _canonical(graph)


@lru_cache(maxsize=64)
def _canonical(graph: Graph | DAG) -> Graph:
    # Equal graphs share one object, and so one analysis.
    return graph.skeleton() if isinstance(graph, DAG) else graph


@lru_cache(maxsize=64)
def perfect_dag(graph: Graph) -> DAG:
    return graph.perfect_dag()


@needs_graph
def complete_maxdet(
    graph: Graph | DAG, gamma: Gamma, *, max_steps: int = MAX_STEPS
) -> MaxDetCompletion:
    """The positive definite completion of greatest determinant, or a proof that none exists.

    Its inverse is zero at the unknown entries. A chordal pattern is completed in closed form. Any
    other takes up to `max_steps` Newton steps from a diagonal matrix, usually 10 to 30, and is
    `UNDECIDED` if they end without a proof either way. A step's cost is cubic in the nodes, and in
    the known or the unknown entries, whichever are fewer.

    Derivatives are implicit, and cost one linear system. That of `logdet` in a known pair is twice
    that entry of the inverse. A pattern too large for Newton's method gets the sweeps alone, and
    derivatives of `matrix()` and `inverse()` then take dozens of dense products.

    Args:
        graph: the `Graph` of the known entries, with p nodes and E edges; a `DAG` stands for its
            skeleton.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        max_steps: the most Newton steps for each matrix. A large sparse pattern first gets up to
            ten times as many sweeps of regressions, which are far cheaper.

    Returns:
        A `MaxDetCompletion`, with `feasible`, `status`, `logdet` and `steps` `(...)`, `block`
        `(..., p)`, `certificate` `(..., p, p)`, and the methods `matrix()`, `inverse()` and
        `explain()`.

    >>> cycle = jc.Graph(zip("abcd", "bcda"))
    >>> edges = jnp.array([[0.5, 0.5, 0.5, 0.5], [0.9, 0.9, 0.9, -0.9]])
    >>> result = jc.complete_maxdet(cycle, jc.Entries(jnp.ones(4), edges))
    >>> result.method, result.feasible.tolist(), round(float(result.matrix()[0, 0, 2]), 4)
    ('newton', [True, False], 0.366)
    """
    graph = as_graph(graph)
    if isinstance(max_steps, int) and max_steps < 1:
        raise ValueError(f"max_steps must be at least 1, got {max_steps}")
    if graph.is_chordal():
        return _in_closed_form(graph, as_entries(graph, gamma))
    if sweeps_of(graph) is None:
        check_newton_size(graph)
    return _iterate(graph, as_entries(graph, gamma), max_steps)


def check_newton_size(graph: Graph) -> None:
    """Refuse a pattern that is too large for Newton's method, before any work on it."""
    p = len(graph.nodes)
    known, unknown = p + len(graph.edges), p * (p - 1) // 2 - len(graph.edges)
    if not suits_newton(graph):
        raise TooLargeForNewton(
            f"this pattern needs Newton's method, whose limit is {MAX_NODES:,} nodes and "
            f"{MAX_SYSTEM:,} known or unknown entries, whichever are fewer; it has {p:,} nodes, "
            f"{known:,} known entries and {unknown:,} unknown",
            "a chordal pattern, or a DAG with complete_covariance, has no such limit",
        )


@graph_jit()
def _in_closed_form(graph: Graph, entries: Entries) -> MaxDetCompletion:
    result = complete_covariance(perfect_dag(graph), entries)
    block = xp.where(result.status == int(Status.INVALID_INPUT), -1, result.failed_node)
    steps = xp.zeros_like(result.status)
    return MaxDetCompletion(
        graph, result.entries, result.feasible, result.status, result.logdet, steps, block, result
    )


def _iterate(graph: Graph, entries: Entries, max_steps: int = MAX_STEPS) -> MaxDetCompletion:
    # On concrete input, try the sweeps alone. If they succeed, Newton's method is never compiled.
    if sweeps_of(graph) is not None and not is_traced((entries, max_steps)):
        result = _by_iteration(graph, entries, max_steps, newton=False)
        if not is_traced(result) and jax.block_until_ready(result.feasible).all():
            return result
    return _by_iteration(graph, entries, max_steps, newton=True)


@graph_jit("newton")
def _by_iteration(graph: Graph, entries: Entries, max_steps: int, newton: bool) -> MaxDetCompletion:
    """Run the sweeps where they pay, and then Newton's method if it is asked for.

    Each gives a verdict (status, failing block, Newton steps, log determinant) and a flat point.
    """
    entries, p = broadcast_entries(entries), len(graph.nodes)
    scaled, units = near_unit(graph, entries)
    fixed, batch = xp.stop_gradient(scaled), entries.diagonal.shape[:-1]
    most, swept = xp.asarray(max_steps, units.dtype)[None], xp.zeros(1, units.dtype)
    if sweeps := sweeps_of(graph) is not None:
        found, *solution = sweep(graph, fixed, most)
        swept, logdet = found[..., :1], found[..., 1:]
        status = xp.where(swept > 0, int(Status.OK), int(Status.UNDECIDED)).astype(swept.dtype)
        verdict = xp.concatenate([status, 0 * status - 1, 0 * status, logdet], -1)
    if newton:
        is_solved = suits_newton(graph)
        rows = screening_blocks(graph).footprint + (is_solved and system_of(graph).footprint)
        kernel = Kernel(_by_newton, (graph, is_solved), rows, (4, *[p * p] * 2 * is_solved))
        rest = map_lanes(kernel, *fixed, most, swept)
        if sweeps:
            pairs = zip([verdict, *solution], rest, strict=False)
            rest = [*(xp.where(swept > 0, a, b) for a, b in pairs), *solution[len(rest) - 1 :]]
        verdict, *solution = rest
    point = PrimalDual(*(flat.reshape(*batch, p, p) for flat in solution))
    status, block, steps = (verdict[..., n].astype(xp.int32) for n in range(3))
    status = xp.where(all_finite(entries, batch), status, int(Status.INVALID_INPUT))
    block = xp.where(status == int(Status.INVALID_INPUT), -1, block)
    feasible = status == int(Status.OK)
    point, logdet = with_derivatives(graph, scaled, feasible, point, verdict[..., 3])
    logdet = xp.where(feasible, logdet + 2 * xp.sum(xp.log(units), axis=-1), xp.nan)
    return MaxDetCompletion(graph, entries, feasible, status, logdet, steps, block, point)


def _by_newton(
    graph: Graph, is_solved: bool, diagonal: Array, edges: Array, max_steps: Array, swept: Array
) -> list[Array]:
    """The known blocks are checked first. A pattern too large to be solved gets only that."""
    scaled = Entries(diagonal, edges)
    screened, block = check_blocks(screening_blocks(graph), scaled)
    if not is_solved:
        status = xp.where(block < 0, int(Status.UNDECIDED), screened)
        return [xp.stack([status, block, 0 * block, 0 * block])]
    active = (block < 0) & xp.all(xp.isfinite(diagonal), axis=0) & (swept[0] == 0)
    system, known = system_of(graph), as_stack(graph, scaled, active)
    point, status, steps, logdet = maximize_determinant(system, known, active, max_steps[0])
    verdict = xp.where(active, status, screened), block, steps, logdet
    rows = xp.stack([row.astype(logdet.dtype) for row in verdict])
    return [rows, *(matrix.reshape(len(diagonal) ** 2, -1) for matrix in point)]


def singular_over_pattern(result: MaxDetCompletion) -> np.ndarray:
    """`(...)`: whether there are semidefinite completions, but all are singular to rounding."""
    graph, feasible = result.graph, np.asarray(result.feasible)
    if result.method == "chordal":
        return probe(perfect_dag(graph), "covariance", result.entries, feasible)[0]
    singular = _conditioning(result) * rounding_above(result.logdet.dtype) > 1
    if feasible.all() or not suits_newton(graph):
        return singular
    share = rounding_below(result.logdet.dtype)
    moved = _iterate(graph, inflated(graph, result.entries, share))
    # A failed matrix is singular if the raised diagonal lets it complete, but only barely. One that
    # had merely run out of steps completes with room to spare.
    return np.where(feasible, singular, _conditioning(moved) * 2 * share > 1)


def _conditioning(result: MaxDetCompletion) -> np.ndarray:
    """At a unit diagonal, the trace of the inverse: at least 1 / the least eigenvalue, or NaN."""
    precisions = np.diagonal(result.inverse(), axis1=-2, axis2=-1)
    return (precisions * np.asarray(result.entries.diagonal)).sum(-1)


@graph_jit("part")
def _build(
    graph: Graph, part: Callable[[MaxDetCompletion], Array], result: MaxDetCompletion
) -> Array:
    return on_each_device(part, result, rank=result.status.ndim)


def _matrix(result: MaxDetCompletion) -> Array:
    if result.method == "chordal":
        completed = result._solution.matrix()
    else:
        completed = result._solution.completion * outer(units_of(result.entries.diagonal))
    completed = xp.where(result.feasible[..., None, None], completed, xp.nan)
    return to_matrix(result.graph, result.entries, completed)


def _inverse(result: MaxDetCompletion) -> Array:
    if result.method == "chordal":
        inverse = result._solution.inverse()
    else:
        inverse = result._solution.precision / outer(units_of(result.entries.diagonal))
    return xp.where(result.feasible[..., None, None], inverse, xp.nan)


def _block_mask(result: MaxDetCompletion) -> Array:
    nodes = xp.asarray(_block_table(result.graph))[result._block]
    shape = *nodes.shape, len(result.graph.nodes)
    return xp.any(nodes[..., None] == xp.broadcasted_iota(nodes.dtype, shape, nodes.ndim), axis=-2)


@by_structure(64)
def _block_table(graph: Graph) -> np.ndarray:
    if graph.is_chordal():
        parents = perfect_dag(graph).parent_index
        table = padded([[*given, node] for node, given in enumerate(parents)], -1)
    else:
        table = screening_blocks(graph).nodes
    return np.pad(table, ((0, 1), (0, 0)), constant_values=-1)


def _certificate(result: MaxDetCompletion) -> Array:
    result = xp.stop_gradient(result)
    scaled, unit = near_unit(result.graph, result.entries)
    refute = xp.vectorize(refuting_vector, signature="(p,p),(w)->(p)")
    nodes = xp.asarray(_block_table(result.graph))[result._block]
    vector = refute(to_matrix(result.graph, scaled), nodes) / unit
    proof = outer(vector / xp.max(xp.abs(vector), axis=-1, keepdims=True))
    if result.method == "newton":
        weight = xp.min(unit, axis=-1, keepdims=True) / unit
        ray = result._solution.precision * outer(weight)
        proof = xp.where(result._block[..., None, None] >= 0, proof, ray)
    refuted = (result.status == int(Status.NOT_POSITIVE)) | (result.status == int(Status.SINGULAR))
    trace = xp.where(refuted, xp.trace(proof, axis1=-2, axis2=-1), xp.nan)
    return proof / trace[..., None, None]


def diagnose_maxdet(result: MaxDetCompletion, index: int | Sequence[int]) -> Explanation:
    place = member_index(result.status, index)
    one = jax.tree.map(lambda leaf: leaf[place], result)
    entries, dtype = jax.device_get(one.entries), one.logdet.dtype
    if one.status == Status.INVALID_INPUT:
        return Explanation(f"Invalid input: {invalid_entry(one.graph, entries)}")
    is_singular = bool(singular_over_pattern(one))
    if not one.feasible:
        return _diagnosis(one, entries, is_singular).explain(dtype)
    how = "in closed form, as the pattern is chordal"
    if one.method == "newton":
        newton = f"Newton's method in {counted(int(one.steps), 'step')}"
        method = newton if one.steps else "sweeps of regressions"
        how = f"by {method}, as the pattern is not chordal"
    cause = (
        f"Completed {how}. This is the completion of greatest determinant, with log determinant "
        f"{float(one.logdet):.6g}."
    )
    if is_singular:
        return Explanation(f"{cause} It is singular to rounding.", singular_advice(dtype))
    return Explanation(cause)


def _diagnosis(one: MaxDetCompletion, entries: Entries, is_singular: bool) -> Diagnosis:
    graph, block, variances = one.graph, np.flatnonzero(one.block).tolist(), entries.diagonal
    if is_singular and (constant := [node for node in block if variances[node] == 0]):
        return Diagnosis(Fault.CONSTANT, graph.nodes, constant[:1])
    if is_singular:
        return Diagnosis(Fault.SINGULAR_BLOCK if block else Fault.BOUNDARY, graph.nodes, block)
    if one.status == Status.UNDECIDED:
        is_swept = not one.steps and sweeps_of(graph) is not None
        fault = Fault.SWEEPS_UNSETTLED if is_swept else Fault.NEWTON_UNSETTLED
        return Diagnosis(fault, value=int(one.steps))
    if block:
        indefinite = find_indefinite_block(graph, entries, block)
        for node in block:
            if variances[node] < 0 or (variances[node] == 0 and not indefinite):
                return Diagnosis(Fault.VARIANCE, graph.nodes, [node], value=float(variances[node]))
        return indefinite or Diagnosis(Fault.BEYOND_SINGULAR, graph.nodes, block)
    weights = np.abs(np.asarray(one.certificate, float)[*graph.edge_index.T])
    weights *= per_edge(graph, np.sqrt(variances, dtype=float))
    # Rounded, so that edges of equal weight keep their order.
    order = np.argsort(-np.round(weights / (weights.max() or 1), 5), kind="stable")
    pairs = graph.edge_index[order[:_ENTRIES_SHOWN]].tolist()
    return Diagnosis(Fault.CONTRADICTION, graph.nodes, np.unique(pairs).tolist(), pairs=pairs)
