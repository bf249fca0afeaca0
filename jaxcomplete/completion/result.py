"""The result of completing a batch of partial matrices over a DAG."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomplete.completion.explain import explain, member_index
from jaxcomplete.completion.inputs import Entries, Space
from jaxcomplete.engine.arrays import finite_or, quotient
from jaxcomplete.engine.dense import full_matrix
from jaxcomplete.engine.plan import plan_of
from jaxcomplete.graphs.dag import DAG


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Completion:
    """A pytree whose arrays all start with the batch shape, written `...`."""

    dag: DAG = field(metadata={"static": True})
    space: Space = field(metadata={"static": True})
    #: The known entries.
    entries: Entries = field(repr=False)
    #: `(...)`: whether a positive definite completion exists.
    feasible: Array
    #: `(...)`: a `Status`. Invalid input comes first; otherwise it is that of `failed_node`.
    status: Array
    #: `(...)`: the lowest position in `dag.nodes` that fails while all it depends on hold, or -1.
    failed_node: Array
    #: `(..., p)`: the conditional variances, or in precision space the diagonal of Λ.
    pivots: Array
    #: `(..., E)`: the child's regression coefficient on the parent, or L[parent, child].
    coefficients: Array
    #: `(...)`: of the completed matrix; NaN where it is not feasible.
    logdet: Array
    #: `(..., E)`: where the two triangles of a dense input disagree.
    _conflicts: Array | None = field(default=None, repr=False)

    def matrix(self) -> Array:
        """`(..., p, p)`: the completed matrix, which is indefinite where a pivot is negative."""
        return _matrix(self.dag, self.space, self.coefficients, self.pivots, self.entries)

    def inverse(self) -> Array:
        """`(..., p, p)`: the inverse of `matrix()`, from the families alone."""
        return _inverse(self.dag, self.space, self.coefficients, self.pivots)

    def explain(self, index: Any = ()) -> str:
        """The verdict on one member of the batch in words, with what to try if it failed."""
        index = member_index(self.status, index)
        return explain(jax.tree.map(lambda leaf: jax.device_get(leaf[index]), self))


@partial(jax.jit, static_argnames="space")
def _matrix(dag: DAG, space: Space, coefficients: Array, pivots: Array, known: Entries) -> Array:
    beta = coefficients if space == "covariance" else -coefficients
    return full_matrix(plan_of(dag), space, beta, pivots, *known)


@partial(jax.jit, static_argnames="space")
def _inverse(dag: DAG, space: Space, coefficients: Array, pivots: Array) -> Array:
    weights = quotient(jnp.ones_like(pivots), finite_or(pivots, 0), jnp.nan)
    if space == "covariance":
        return full_matrix(plan_of(dag), "precision", coefficients, weights)
    return full_matrix(plan_of(dag), "covariance", -coefficients, weights)
