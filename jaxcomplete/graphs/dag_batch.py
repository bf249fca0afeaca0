"""Many DAGs on the same nodes, as an array, so that one compiled function serves them all."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomplete.graphs.dag_and_graph import DAG
from jaxcomplete.graphs.labels import (
    Frame,
    LabelledMatrix,
    align,
    list_names,
    positions,
    split_labels,
)
from jaxcomplete.runtime import is_traced


@jax.tree_util.register_pytree_node_class
class DAGBatch:
    """A batch of DAGs, as a pytree whose one leaf is `adjacency`.

    A member with a cycle, a self-loop or too many parents is `INVALID_INPUT` in every result.
    Indexing down to one concrete member gives a `DAG`, and any other index a `DAGBatch`.

    Args:
        adjacency: `(..., p, p)`: true or 1 at `[i, j]` for an edge i → j, and otherwise false or 0.
            The nodes need not be in topological order. lingam's matrices point the other way.
        nodes: the p names; by default 0 to p − 1.
        max_parents: a bound on each node's number of parents, on which the work depends. By default
            it is read from the input and rounded up, or is p − 1 if the input is traced.

    Attributes:
        adjacency: `(..., p, p)`, Boolean.
        nodes: the p names.
        max_parents: the bound.

    >>> dags = jc.DAGBatch([[[0, 1], [0, 0]], [[0, 0], [1, 0]]], "ab")
    >>> dags.shape, dags[1].edges
    ((2,), (('b', 'a'),))
    """

    adjacency: Array
    nodes: tuple[Hashable, ...]
    max_parents: int
    #: Tells `sharded` that the last two axes are no part of the batch.
    _member_rank = 2

    def __init__(
        self,
        adjacency: ArrayLike | LabelledMatrix | Frame,
        nodes: Iterable[Hashable] | None = None,
        *,
        max_parents: int | None = None,
    ) -> None:
        own, given = split_labels(adjacency)[0], None if nodes is None else DAG([], nodes).nodes
        values = _as_array(align(adjacency, given or own) if own else adjacency)
        p = values.shape[-1]
        names = given or own or tuple(range(p))
        if len(names) != p:
            raise ValueError(f"got {len(names)} nodes for an adjacency of shape {values.shape}")
        edges = _as_edges(values, names)
        if max_parents is None:
            is_seen = isinstance(edges, np.ndarray)
            max_parents = _rounded_up(int(edges.sum(-2).max(initial=0))) if is_seen else p - 1
        elif type(max_parents) is bool or not isinstance(max_parents, int | np.integer):
            raise TypeError(f"max_parents must be a whole number, not traced; got {max_parents!r}")
        elif max_parents < 0:
            raise ValueError(f"max_parents must be 0 or more, got {max_parents}")
        with jax.ensure_compile_time_eval():
            edges = jnp.asarray(edges)
        vars(self).update(adjacency=edges, nodes=names, max_parents=min(int(max_parents), p - 1))

    @classmethod
    def from_dags(cls, dags: Iterable[DAG]) -> Self:
        """A batch with one axis, in the first DAG's order of nodes.

        Args:
            dags: one or more DAGs with the same nodes, in any order.
        """
        members, matrices = list(dags), []
        if not members:
            raise ValueError("expected at least one DAG, to give the nodes")
        for n, dag in enumerate(members):
            if not isinstance(dag, DAG):
                raise TypeError(f"expected DAGs, but item {n} is a {type(dag).__name__}")
            order = positions(dag.nodes, members[0].nodes, f"DAG {n}", "DAG 0")
            matrices.append(dag.adjacency()[np.ix_(order, order)])
        return cls(np.stack(matrices), members[0].nodes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.adjacency.shape[:-2]

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a DAGBatch of shape () has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["DAG | Self"]:
        return (self[n] for n in range(len(self)))

    def __getitem__(self, index: Any) -> "DAG | Self":
        index = (*(index if isinstance(index, tuple) else (index,)), slice(None), slice(None))
        if is_traced((self.adjacency, index)):
            return self._holding(jnp.asarray(self.adjacency)[index])
        chosen = np.asarray(self.adjacency)[index]
        if chosen.ndim == 2:
            return DAG.from_adjacency(chosen, self.nodes)
        return type(self)(chosen, self.nodes, max_parents=self.max_parents)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a DAGBatch cannot be changed; make a new one")

    def __repr__(self) -> str:
        shape, names = getattr(self.adjacency, "shape", ())[:-2], list_names(self.nodes)
        return f"DAGBatch of shape {shape} on {names}, max_parents={self.max_parents}"

    def _holding(self, adjacency: Any) -> Self:
        return self.tree_unflatten((self.nodes, self.max_parents), (adjacency,))

    @property
    def _unnamed(self) -> Self:
        nodes = tuple(range(len(self.nodes)))
        return self.tree_unflatten((nodes, self.max_parents), (self.adjacency,))

    def tree_flatten(self) -> tuple[tuple[Array], tuple[Hashable, ...]]:
        """For JAX."""
        return (self.adjacency,), (self.nodes, self.max_parents)

    @classmethod
    def tree_unflatten(cls, static: tuple[object, ...], leaves: Iterable[Array]) -> Self:
        """For JAX, which may put anything in the leaf's place.

        Args:
            static: the nodes and the bound.
            leaves: the adjacency alone.
        """
        batch = object.__new__(cls)
        vars(batch).update(nodes=static[0], max_parents=static[1], adjacency=next(iter(leaves)))
        return batch


def _as_array(adjacency: Any) -> Any:
    """NumPy's, unless it is traced."""
    if isinstance(adjacency, list | tuple) and any(isinstance(each, DAG) for each in adjacency):
        raise TypeError("expected adjacency matrices; for DAGs, call DAGBatch.from_dags(dags)")
    values = (
        jnp.asarray(adjacency) if is_traced(jax.tree.leaves(adjacency)) else np.asarray(adjacency)
    )
    if values.dtype.kind not in "biuf":
        raise TypeError(f"adjacency must be an array of 0 and 1, got {type(adjacency).__name__}")
    if values.ndim < 2 or values.shape[-1] != values.shape[-2] or not values.shape[-1]:
        raise ValueError(f"adjacency must be square, (..., p, p); got shape {values.shape}")
    return values


def _as_edges(values: Any, names: tuple[Hashable, ...]) -> Any:
    if values.dtype == bool:
        return values.copy() if isinstance(values, np.ndarray) else values
    odd = (values != 0) & (values != 1)
    if not isinstance(values, np.ndarray):  # A self-loop makes that member invalid.
        return (values != 0) | odd.any((-2, -1), keepdims=True)
    for *member, i, j in np.argwhere(odd)[:1].tolist():
        raise ValueError(
            f"adjacency must hold only 0 and 1, but has {values[(*member, i, j)]:g} at "
            f"({names[i]!r}, {names[j]!r}){f' in member {member}' if member else ''}; for a "
            "matrix of weights, give weights != 0"
        )
    return values != 0


def _rounded_up(count: int) -> int:
    """To one of 2, 4, 6, 8, 12, 16, 24, 32 and so on."""
    step = max(2, 1 << max(count.bit_length() - 2, 0))
    return max(-(-count // step), 1) * step
