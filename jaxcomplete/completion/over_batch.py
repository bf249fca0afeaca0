"""Completion over a batch of DAGs, by kernels for one DAG that is data, and its result.

`complete_covariance` and `complete_precision` are here, as they take one DAG or a batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.completion.gaussian import GaussianResult
from jaxcomplete.completion.models import Regressions
from jaxcomplete.completion.over_dag import Completion, complete_in_space, explain_fit
from jaxcomplete.engine import (
    Tables,
    factorize_by_tables,
    flat,
    judge,
    matrix_by_tables,
    over_graphs,
)
from jaxcomplete.graphs import DAG, DAGBatch
from jaxcomplete.inputs import (
    Gamma,
    Space,
    Status,
    batch_jit,
    check_matrices,
    explains_nan,
    failures_of,
    member_index,
    needs_graph,
    record,
    summary,
)
from jaxcomplete.numerics import finite_or, quotient, stacks
from jaxcomplete.runtime import is_traced, on_host

#: With more numbers than this in its coefficients, a result computes each member when it is read.
_LARGE = 1 << 23
_MEMBERS = ("feasible", "status", "failed_node", "pivots", "coefficients", "logdet")
Kernel = Callable[..., list[Array]]


@record
class BatchCompletion(GaussianResult):
    """What a `Completion` is for one DAG, over a `DAGBatch`. It has no `entries`.

    It is a pytree whose arrays all start with the batch shape, written `...`.

    Attributes:
        space: whether these are covariance or precision matrices.
        dag: each member's graph, as a `DAGBatch` of the whole batch shape.
        feasible: `(...)`: whether a positive definite completion exists.
        status: `(...)`: a `Status`. A graph with a cycle or too many parents is `INVALID_INPUT`.
        failed_node: `(...)`: as in a `Completion`; -1 if the graph is invalid.
        pivots: `(..., p)`: the conditional variances, or in precision space the diagonal of Λ.
        coefficients: `(..., p, p)`: at `[i, j]` that of the edge i → j, and 0 elsewhere.
        logdet: `(...)`: of the completed matrix; NaN where it is not feasible.
    """

    space: Space = field(metadata={"static": True})
    dag: DAGBatch
    feasible: Array
    status: Array
    failed_node: Array
    pivots: Array
    coefficients: Array
    logdet: Array
    #: `(..., p, p)`: the partial matrices, whose known entries `matrix()` keeps; None for a fit.
    _gamma: Array | None

    @explains_nan(failures_of)
    def matrix(self) -> Array:
        """`(..., p, p)`: the completed matrix, which is indefinite where a pivot is negative."""
        dags, gamma = self._inputs()
        if gamma is None:
            return _matrix(dags, _of_model, (self.space, False), self.coefficients, [self.pivots])
        return _matrix(dags, _completed, (self.space,), gamma, [])

    @explains_nan(failures_of)
    def inverse(self) -> Array:
        """`(..., p, p)`: the inverse of `matrix()`, from the families alone."""
        dags = self._inputs()[0]
        return _matrix(dags, _of_model, (self.space, True), self.coefficients, [self.pivots])

    def explain(self, index: int | Sequence[int] = ()) -> str:
        """The verdict on one member of the batch in words, with what to try if it failed.

        Args:
            index: the member of the batch, one integer for each batch axis; nothing for one matrix.
        """
        place, (dags, gamma) = member_index(self.status, index), self._inputs()

        def member(matrices: Any) -> np.ndarray:
            return np.broadcast_to(matrices, self.status.shape + matrices.shape[-2:])[place]

        counts = member(dags.adjacency).sum(0)
        try:
            dag = DAG.from_adjacency(member(dags.adjacency), dags.nodes)
        except ValueError as fault:
            return f"Invalid input: {fault}."
        if counts.max() > dags.max_parents:
            return (
                f"Invalid input: {dags.nodes[counts.argmax()]!r} has {counts.max()} parents, and "
                f"max_parents is {dags.max_parents}. Raise it."
            )
        if gamma is None:
            return explain_fit(dag, Status(int(self.status[place])), int(self.failed_node[place]))
        with on_host():
            return complete_in_space(dag, member(gamma), self.space).explain()

    def __repr__(self) -> str:
        dags = self._inputs()[0]

        def detail(index: Any) -> str:
            node = int(self.failed_node[index])
            return f" at {dags.nodes[node]!r}" if node >= 0 else ""

        return summary(f"Completion in {self.space} space", dags, self.status, detail)

    def _inputs(self) -> tuple[DAGBatch, Array | None]:
        """The graphs and the partial matrices, not broadcast if that can be avoided."""
        return vars(self).get("_given") or (self.dag, self._gamma)

    def _model(self) -> tuple[DAGBatch, Regressions]:
        dags = self._inputs()[0]
        adjacency = lax.broadcast_to_rank(dags.adjacency, self.feasible.ndim + 2)
        unnamed = dags._unnamed._holding(adjacency)
        return dags, Regressions(unnamed, self.space, self.feasible, self.coefficients, self.pivots)


@batch_jit("kernel", "settings")
def _matrix(dags: DAGBatch, kernel: Kernel, settings: Any, matrix: Array, vectors: Any) -> Array:
    p = len(dags.nodes)
    (found,) = over_graphs(kernel, settings, dags, [flat(matrix), *vectors], [p * p])
    return found.reshape(*found.shape[:-1], p, p)


def result_of(
    kernel: Kernel, dags: DAGBatch, matrices: Array, space: Space, keeps_matrices: bool
) -> BatchCompletion:
    """From a kernel that gives the members. Outside a trace, a large one waits until it is read."""
    known: dict[str, Any] = {"space": space} | ({} if keeps_matrices else {"_gamma": None})
    scalars = "status", "failed_node", "logdet"
    squares = "coefficients", "dag", *["_gamma"] * keeps_matrices

    def some(*names: str) -> dict[str, Any]:
        found = _members(dags, matrices, kernel, space, names)
        return found | ({"dag": dags._holding(found["dag"])} if "dag" in names else {})

    def rest(name: str) -> dict[str, Any]:
        return some(*next(each for each in (scalars, squares, [name]) if name in each))

    batch = jnp.broadcast_shapes(dags.shape, matrices.shape[:-2])
    is_large = not is_traced((dags, matrices)) and math.prod(batch) * len(dags.nodes) ** 2 > _LARGE
    if is_large and not is_traced(verdict := some("feasible")):
        given = dags, matrices if keeps_matrices else None
        return BatchCompletion._partly(rest, _given=given, **known, **verdict)
    return BatchCompletion(**known, **some("feasible", "pivots", *scalars, *squares))


@batch_jit("kernel", "space", "names")
def _members(
    dags: DAGBatch, matrices: Array, kernel: Kernel, space: Space, names: tuple[str, ...]
) -> dict[str, Array]:
    p = len(dags.nodes)
    found = over_graphs(kernel, (space,), dags, [flat(matrices)], [1, 1, 1, p, p * p, 1])
    feasible, status, failed, pivots, coefficients, logdet = found
    whole = (*pivots.shape, p)
    counts = (each[..., 0].astype(jnp.int32) for each in (status, failed))
    values = feasible[..., 0] > 0, *counts, pivots, coefficients.reshape(whole), logdet[..., 0]
    members = dict(zip(_MEMBERS, values, strict=True))
    members["dag"] = jnp.broadcast_to(dags.adjacency, whole)
    members["_gamma"] = jnp.broadcast_to(matrices, whole)
    return {name: members[name] for name in names}


def _factorized(undefined: float, space: Space, gamma: Array, tables: Tables) -> list[Array]:
    pivots, coefficients, usable, *_ = factorize_by_tables(undefined, space, gamma, tables)
    return as_members(pivots, coefficients, tables.at_fault(space, pivots), usable, tables)


def as_members(
    pivots: Array, coefficients: Array, blame: Array, usable: Array, tables: Tables
) -> list[Array]:
    """The fields in `_MEMBERS`, as floats."""
    *verdict, logdet = judge(pivots.T, (blame & tables.valid).T, usable)
    matrix = tables.as_matrix(jnp.where(tables.valid, coefficients, jnp.nan))
    numbers = (each[None].astype(pivots.dtype) for each in verdict)
    return [*numbers, pivots, lax.collapse(matrix, 0, 2), jnp.where(usable, logdet, jnp.nan)[None]]


def _completed(undefined: float, space: Space, gamma: Array, tables: Tables) -> list[Array]:
    pivots, lower, _, matrix, _ = factorize_by_tables(undefined, space, gamma, tables)
    if space == "precision":
        diagonal, edges = tables.known(gamma)
        known, marks = tables.as_matrix(edges), tables.as_matrix(jnp.ones_like(edges[..., :1]))
        known, marks = (each + stacks.transpose(each) for each in (known, marks))
        matrix = jnp.where(marks > 0, known, matrix_by_tables(space, -lower, pivots, tables))
        matrix = jnp.where(stacks.identity(matrix) > 0, diagonal[None], matrix)
    return [lax.collapse(jnp.where(tables.valid, matrix, jnp.nan), 0, 2)]


def _of_model(
    undefined: float, space: Space, inverse: bool, beta: Array, weights: Array, tables: Tables
) -> list[Array]:
    """The matrix that has these coefficients and pivots, or its inverse."""
    beta = tables.on_edges(beta) * (1 if space == "covariance" else -1)
    if undefined == 0:
        beta, weights = finite_or(beta, 0), finite_or(weights, 0)
    if inverse:
        space = "precision" if space == "covariance" else "covariance"
        weights = quotient(jnp.ones_like(weights), finite_or(weights, 0), undefined)
    return [lax.collapse(matrix_by_tables(space, beta, weights, tables), 0, 2)]


@overload
def complete_covariance(dag: DAG, gamma: Gamma) -> Completion: ...
@overload
def complete_covariance(dag: DAGBatch, gamma: Gamma) -> BatchCompletion: ...
@needs_graph
def complete_covariance(dag: DAG | DAGBatch, gamma: Gamma) -> Completion | BatchCompletion:
    """Complete partial covariance matrices in the DAG's Gaussian model.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. Or a `DAGBatch`, whose shape broadcasts with that of full matrices.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        A `Completion`, with `feasible`, `status`, `failed_node` and `logdet` `(...)`, `pivots`
        `(..., p)`, `coefficients` `(..., E)`, and the methods `matrix()`, `inverse()` and
        `explain()`. Over a `DAGBatch` it is a `BatchCompletion`.

    >>> chain = jc.DAG([("a", "b"), ("b", "c")])
    >>> result = jc.complete_covariance(chain, jc.Entries(jnp.ones(3), jnp.array([0.8, 0.8])))
    >>> print(result.feasible, result.matrix()[0].round(2))
    True [1.   0.8  0.64]
    """
    return _complete(dag, gamma, "covariance")


@overload
def complete_precision(dag: DAG, gamma: Gamma) -> Completion: ...
@overload
def complete_precision(dag: DAGBatch, gamma: Gamma) -> BatchCompletion: ...
@needs_graph
def complete_precision(dag: DAG | DAGBatch, gamma: Gamma) -> Completion | BatchCompletion:
    """Complete partial precision matrices in the DAG's Gaussian model.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. Or a `DAGBatch`, whose shape broadcasts with that of full matrices.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        A `Completion`, with `feasible`, `status`, `failed_node` and `logdet` `(...)`, `pivots`
        `(..., p)`, `coefficients` `(..., E)`, and the methods `matrix()`, `inverse()` and
        `explain()`. Over a `DAGBatch` it is a `BatchCompletion`.

    >>> fork = jc.DAG([("c", "a"), ("c", "b")])
    >>> result = jc.complete_precision(fork, jc.Entries(jnp.ones(3), jnp.array([0.8, 0.8])))
    >>> print(result.feasible, fork.nodes[result.failed_node], result.pivots.round(2))
    False c [-0.28  1.    1.  ]
    """
    return _complete(dag, gamma, "precision")


def _complete(dag: DAG | DAGBatch, gamma: Gamma, space: Space) -> Completion | BatchCompletion:
    if isinstance(dag, DAGBatch):
        return result_of(_factorized, dag, check_matrices(dag, gamma), space, keeps_matrices=True)
    return complete_in_space(dag, gamma, space)
