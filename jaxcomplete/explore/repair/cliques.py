"""The blocks of a perfect DAG's cliques as one vector, and its projection on the definite cone."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.engine import Plan, block_table, outer_families
from jaxcomplete.inputs import GRAPHS_CACHED, slot_values
from jaxcomplete.numerics import linalg


class Cliques:
    """The cliques' blocks, laid end to end in one vector."""

    _defined_by = ("plan",)

    def __init__(self, plan: Plan) -> None:
        tables = [block_table(plan, nodes) for nodes in plan.size_classes(outer_families(plan))]
        self.plan = plan
        self._shapes = [table.shape for table in tables]
        self._sources = np.concatenate([table.ravel() for table in tables])
        self.size = len(self._sources)
        self.width = max(shape[1] for shape in self._shapes)
        self._known = plan.size + len(plan.edges)
        self.copies = np.bincount(self._sources, minlength=self._known)[plan.size : self._known]

    def gather(self, diagonal: Array, edges: Array) -> Array:
        return slot_values(diagonal, edges)[self._sources]

    def add_up(self, blocks: Array) -> tuple[Array, Array]:
        """The transpose of `gather`."""
        totals = jnp.zeros(self._known + 2, blocks.dtype).at[self._sources].add(blocks)
        return totals[: self.plan.size], totals[self.plan.size : self._known]

    def stacks(self, blocks: Array) -> list[Array]:
        parts = jnp.split(blocks, np.cumsum([np.prod(shape) for shape in self._shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


@lru_cache(GRAPHS_CACHED)
def cliques_of(plan: Plan) -> Cliques:
    return Cliques(plan)


def all_definite(cliques: Cliques, blocks: Array) -> Array:
    factors = [linalg.cholesky(each) for each in cliques.stacks(blocks)]
    return jnp.stack([(factor[:, -1, -1] > 0).all() for factor in factors]).all()


def least_cushion(width: int, dtype: np.dtype) -> float:
    """How far above the floor a projection must aim, to stay above it after rounding."""
    return max(1e-11, max(width, 8) * float(jnp.finfo(dtype).eps))
