"""The result of completing over a batch of DAGs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.compiler import on_host
from jaxcomplete.completion import batch_kernels
from jaxcomplete.completion.gaussian import observations, standard_normal
from jaxcomplete.completion.over_dag import complete_in_space
from jaxcomplete.completion.result import Lazy, explain_fit
from jaxcomplete.engine import flat, over_graphs
from jaxcomplete.graphs import DAG, DAGBatch, Frame
from jaxcomplete.inputs import (
    Numbers,
    Space,
    Status,
    as_count,
    as_floats,
    as_key,
    batch_jit,
    explains_nan,
    exportable,
    failures_of,
    is_traced,
    member_index,
    summary,
)

#: With more numbers than this in its coefficients, a result computes each member when it is read.
_LARGE = 1 << 23
_MEMBERS = ("feasible", "status", "failed_node", "pivots", "coefficients", "logdet")
Kernel = Callable[..., list[Array]]


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class BatchCompletion(Lazy):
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
            return self._of_model(batch_kernels.model_matrix, False)
        return _run(dags, batch_kernels.completed_matrix, (self.space,), 2, [gamma], [])

    @explains_nan(failures_of)
    def inverse(self) -> Array:
        """`(..., p, p)`: the inverse of `matrix()`, from the families alone."""
        return self._of_model(batch_kernels.model_matrix, True)

    @explains_nan(failures_of)
    def cholesky(self) -> Array:
        """`(..., p, p)`: the lower factor of `matrix()`; NaN where not feasible."""
        return self._of_model(batch_kernels.cholesky_factor)

    @explains_nan(failures_of)
    def log_prob(self, x: Numbers | Frame) -> Array:
        """`(...)`: the log density of the Gaussian with mean zero; NaN where not feasible.

        Args:
            x: `(..., p)`, whose batch shape broadcasts with the completion's. A DataFrame, with a
                column for each node, is aligned by name.
        """
        data = observations(self._inputs()[0], x, self.feasible)
        return self._of_model(batch_kernels.log_density, rank=0, more=[data])

    @explains_nan(failures_of)
    def draw(self, key: Array, n: int) -> Array:
        """`(n, ..., p)`: draws from the Gaussian with mean zero; NaN where not feasible.

        Args:
            key: a JAX random key.
            n: the number of draws for each member of the batch.
        """
        noise = standard_normal(as_key(key), as_count(n), self.pivots)
        return self._of_model(batch_kernels.normal_draws, rank=1, more=[noise])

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
            verdict = (np.asarray(each)[place] for each in (self.status, self.failed_node))
            return explain_fit(dag, Status(next(verdict)), int(next(verdict)))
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

    def _of_model(self, kernel: Kernel, *settings: bool, rank: int = 2, more: Any = ()) -> Array:
        coefficients, *vectors = as_floats(self.coefficients, self.pivots, *more)
        dags = self._inputs()[0]
        return _run(dags, kernel, (self.space, *settings), rank, [coefficients], vectors)


@batch_jit("kernel", "settings", "rank")
def _run(
    dags: DAGBatch, kernel: Kernel, settings: Any, rank: int, matrices: Any, vectors: Any
) -> Array:
    """A kernel whose one result has `rank` axes for each member."""
    shape, arrays = (len(dags.nodes),) * rank, [*map(flat, matrices), *vectors]
    (found,) = over_graphs(kernel, settings, dags, arrays, [math.prod(shape)])
    return found.reshape(found.shape[:-1] + shape)


def complete_over_batch(dags: DAGBatch, gamma: Array, space: Space) -> BatchCompletion:
    return result_of(batch_kernels.members, dags, gamma, space, keeps_matrices=True)


def result_of(
    kernel: Kernel, dags: DAGBatch, matrices: Array, space: Space, keeps_matrices: bool
) -> BatchCompletion:
    """From a kernel that gives the members. Outside a trace, a large one waits until it is read."""

    def some(*names: str) -> dict[str, Any]:
        found = _members(dags, matrices, kernel, space, names)
        return {
            name: dags._holding(each) if name == "dag" else each for name, each in found.items()
        }

    known = {"space": space} if keeps_matrices else {"space": space, "_gamma": None}
    held = ["_gamma"] if keeps_matrices else []
    batch = jnp.broadcast_shapes(dags.shape, matrices.shape[:-2])
    if not is_traced((dags, matrices)) and math.prod(batch) * len(dags.nodes) ** 2 > _LARGE:
        verdict = some("feasible")
        if not is_traced(verdict):
            given = dags, matrices if keeps_matrices else None
            return BatchCompletion._partly(
                partial(_group, some, held), _given=given, **known, **verdict
            )
    return BatchCompletion(**known, **some(*_MEMBERS, "dag", *held))


def _group(some: Callable[..., dict[str, Any]], held: list[str], name: str) -> dict[str, Any]:
    scalars = "status", "failed_node", "logdet"
    if name in scalars:
        return some(*scalars)
    return some(name) if name == "pivots" else some("coefficients", "dag", *held)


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
