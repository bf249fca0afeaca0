"""Which node is to blame: the lowest that fails while all that it depends on hold."""

from functools import lru_cache, partial, reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import Builder, Function, Program, map_lanes
from jaxcomplete.engine.plan import Plan
from jaxcomplete.inputs import GRAPHS_CACHED

#: A reduction over so short an axis is slower than its terms written out.
_FEW_NODES = 12


def holds(pivots: Array) -> Array:
    """Where a pivot is positive. An entry that is not finite leaves some pivot that is not."""
    return (pivots > 0) & (pivots < jnp.inf)


_FIRST_FAILURE = Function("first_failure", lambda a, b: jnp.where(holds(a), b, a))
_EXCUSED = Function("excused", lambda upstream, pivot: jnp.where(holds(upstream), pivot, 1))


def failed_node(plan: Plan, space: str, pivots: Array) -> Array:
    """`(...)`: the position of that node, or -1 where all hold."""
    pivots = lax.stop_gradient(pivots)
    program = _excuses(plan, space)
    if program is not None:
        (pivots,) = map_lanes(program, pivots)
    if plan.size <= _FEW_NODES:
        lowest = jnp.full_like(pivots[..., 0], -1, jnp.int32)
        for node in reversed(range(plan.size)):
            lowest = jnp.where(holds(pivots[..., node]), lowest, node)
        return lowest
    positions = lax.broadcasted_iota(jnp.int32, pivots.shape, pivots.ndim - 1)
    lowest = jnp.where(holds(pivots), plan.size, positions).min(-1)
    return jnp.where(lowest == plan.size, -1, lowest)


@lru_cache(GRAPHS_CACHED)
def _excuses(plan: Plan, space: str) -> Program | None:
    """The pivots, with 1 for those downstream of a failure. None if the lowest never is."""
    builder = Builder(plan.size)
    (pivots,) = builder.inputs
    first_failure = partial(builder.apply, _FIRST_FAILURE)
    order, sources = plan.order, plan.parents
    if space == "precision":
        order, sources = order[::-1], plan.children
    own, worst, highest = list(pivots), list(pivots), list(range(plan.size))
    # A source that is itself a source of the last one adds nothing, and in a clique all are.
    nearest = -1 if space == "covariance" else 0
    for node in order:
        if sources[node]:
            direct = sorted(set(sources[node]) - set(sources[sources[node][nearest]]))
            upstream = reduce(first_failure, (worst[source] for source in direct))
            worst[node] = first_failure(upstream, pivots[node])
            highest[node] = max(node, *(highest[source] for source in direct))
            # A failure upstream at a lower position comes first anyway.
            if highest[node] > node:
                own[node] = builder.apply(_EXCUSED, upstream, pivots[node])
    return None if own == list(pivots) else builder.program(own)
