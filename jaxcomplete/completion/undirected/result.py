"""What `complete_maxdet` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.completion.explain import member_index
from jaxcomplete.completion.inputs import Entries
from jaxcomplete.completion.status import Status
from jaxcomplete.completion.undirected import layout
from jaxcomplete.completion.undirected.blocks import refuting_vector, screening_blocks
from jaxcomplete.completion.undirected.explain import explain
from jaxcomplete.engine.arrays import padded
from jaxcomplete.graphs.undirected import Graph


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MaxDetCompletion:
    """A batch of completions of greatest determinant, as a pytree."""

    graph: Graph = field(metadata={"static": True})
    #: The known entries.
    entries: Entries = field(repr=False)
    #: Whether a positive definite completion was found.
    feasible: Array
    #: `OK`; `NOT_POSITIVE` or `SINGULAR`, with a certificate; `INVALID_INPUT`; or `UNDECIDED`.
    status: Array
    #: NaN where not feasible.
    logdet: Array
    #: Newton steps taken; 0 in closed form.
    steps: Array
    # The failing block's row in `_block_table`, or −1.
    _block: Array = field(repr=False)
    # A `Completion` over the perfect DAG, or the iteration's `Point` in `layout.units`.
    _solution: Any = field(repr=False)

    @property
    def method(self) -> Literal["chordal", "newton"]:
        """How the pattern was completed: in closed form if chordal, or else by iteration."""
        return "chordal" if self.graph.is_chordal() else "newton"

    @property
    def block(self) -> Array:
        """`(..., p)`: the nodes of a fully known block that is not positive definite, if found."""
        return _build(_block_mask, self)

    @property
    def certificate(self) -> Array:
        """`(..., p, p)`: the proof that no completion exists, or NaN where there is no such proof.

        It is positive semidefinite, has trace 1, is zero off the pattern (and outside `block`, if
        there is one), and its inner product with gamma is not positive. It is built on request.
        """
        return _build(_certificate, self)

    def matrix(self) -> Array:
        """`(..., p, p)`: the known entries bit for bit; the others are NaN where not feasible."""
        return _build(_matrix, self)

    def inverse(self) -> Array:
        """`(..., p, p)`: exactly zero at the unknown entries; NaN where not feasible."""
        return _build(_inverse, self)

    def explain(self, index: Any = ()) -> str:
        """The verdict on one matrix of the batch in words, with the method and the cause."""
        index = member_index(self.status, index)
        return explain(jax.tree.map(lambda leaf: leaf[index], self))


@partial(jax.jit, static_argnums=0)
def _build(part: Callable[[MaxDetCompletion], Array], result: MaxDetCompletion) -> Array:
    return layout.on_each_device(part, result.status, result)


def _matrix(result: MaxDetCompletion) -> Array:
    if result.method == "chordal":
        completed = result._solution.matrix()
    else:
        completed = result._solution.completion * _unit_products(result)
    completed = jnp.where(result.feasible[..., None, None], completed, jnp.nan)
    return layout.filled(result.graph, result.entries, completed)


def _inverse(result: MaxDetCompletion) -> Array:
    if result.method == "chordal":
        inverse = result._solution.inverse()
    else:
        inverse = result._solution.precision / _unit_products(result)
    return jnp.where(result.feasible[..., None, None], inverse, jnp.nan)


def _unit_products(result: MaxDetCompletion) -> Array:
    return layout.outer(layout.units(result.entries.diagonal))


def _block_mask(result: MaxDetCompletion) -> Array:
    return jnp.any(_block_members(result), axis=-2)


def _block_members(result: MaxDetCompletion) -> Array:
    """`(..., widest, p)`: each row marks one node of the failing block, or none."""
    nodes = jnp.asarray(_block_table(result.graph))[result._block]
    return nodes[..., None] == lax.broadcasted_iota(
        nodes.dtype, (*nodes.shape, len(result.graph.nodes)), nodes.ndim
    )


@lru_cache(maxsize=64)
def _block_table(graph: Graph) -> np.ndarray:
    if graph.is_chordal():
        parents = layout.perfect_dag(graph).parent_index
        table = padded([[*given, node] for node, given in enumerate(parents)], -1)
    else:
        table = screening_blocks(graph).nodes
    return np.pad(table, ((0, 1), (0, 0)), constant_values=-1)


def _certificate(result: MaxDetCompletion) -> Array:
    result = lax.stop_gradient(result)
    graph, unit = result.graph, layout.units(result.entries.diagonal)
    zeros = jnp.zeros_like(layout.outer(unit))
    known = layout.filled(graph, layout.rescaled(graph, result.entries), zeros)
    vector = refuting_vector(known, _block_members(result)) / unit
    proof = layout.outer(vector / jnp.max(jnp.abs(vector), axis=-1, keepdims=True))
    if result.method == "newton":
        weight = jnp.min(unit, axis=-1, keepdims=True) / unit
        ray = result._solution.precision * layout.outer(weight)
        proof = jnp.where(result._block[..., None, None] >= 0, proof, ray)
    refuted = (result.status == int(Status.NOT_POSITIVE)) | (result.status == int(Status.SINGULAR))
    trace = jnp.where(refuted, jnp.trace(proof, axis1=-2, axis2=-1), jnp.nan)
    return proof / trace[..., None, None]
