"""The two recursions for a DAG that is data. Every array ends in an axis of lanes.

A node's values are `(p, lanes)`, and those of its edges `(p, K, lanes)`, as in `Tables`. Each
recursion takes the work on one family as a function, so that retraction and sampling share it.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine.failures import holds
from jaxcomplete.engine.tables import Tables, take
from jaxcomplete.numerics import finite_or, quotient

#: Up to this many parents, the steps on a family are written out.
_UNROLLED = 8


class TableRow(NamedTuple):
    """A node's coefficients on its parents, its covariances with them, and its variance."""

    beta: Array
    edges: Array
    variance: Array


def covariance_sweep(
    tables: Tables, regress: Callable[..., tuple[TableRow, Any]], *per_node: Array
) -> tuple[Array, Any]:
    """Parents first, `regress(Σ[pa, pa], *the node's arrays)` gives its row and anything else.

    The result is the whole matrix `(p, p, lanes)`, and those other values for each node. In the
    block, a spare place is that of an independent variable.
    """
    (p, width), like = tables.parents.shape, per_node[0]
    places = np.arange(p, dtype=np.int32)[:, None]
    in_order = partial(jax.tree.map, partial(take, index=tables.order))

    # The matrix is kept in topological order. A spare place points at a row that is still zero.
    def next_row(width: int, sigma: Array, place: Array, parents: Array, own: Any) -> Any:
        parents, own = parents[:width], (each[:width] if each.ndim > 1 else each for each in own)
        block = take(sigma.reshape(p * p, -1), parents[:, None] * p + parents[None])
        is_spare = np.eye(width, dtype=bool) & (parents == place)[None]
        (beta, edges, variance), found = regress(jnp.where(is_spare[..., None], 1, block), *own)
        if width > _UNROLLED:
            row = _product(take(sigma, parents), beta[:, None]).sum(0)
        else:
            rows = (take(sigma, parents[k, None])[0] for k in range(width))
            row = reduce(jnp.add, map(_product, rows, beta[:, None]))
        row = jnp.where(places == place, variance[None], row)
        known = row.at[jnp.where(parents == place, p, parents)]
        return known.set(edges, mode="drop", wrap_negative_indices=False), found

    def step(state: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], Any]:
        sigma = _written(state[0], state[1], node[0] - 1)
        if tables.alone is None:
            row, found = next_row(width, sigma, *node)
        else:
            row, found = _narrowest(next_row, width, (node[1] != node[0]).sum(), sigma, *node)
        return (sigma, row), found

    nodes = places[:, 0], take(tables.rank, in_order(tables.parents)), in_order(per_node)
    start = jnp.zeros((p, p, like.shape[-1]), like.dtype)
    state, found = lax.scan(
        step if width <= _UNROLLED else jax.checkpoint(step), (start, start[0]), nodes
    )
    sigma = take(
        _written(state[0], state[1], p - 1).reshape(p * p, -1),
        tables.rank[:, None] * p + tables.rank[None],
    )
    return sigma, jax.tree.map(partial(take, index=tables.rank), found)


def _narrowest(function: Callable[..., Any], width: int, count: Array, *operands: Any) -> Any:
    """`function(width, *operands)`, at the least width with room for `count`, padded by zeros."""
    widths = [each for each in (1, 2, _UNROLLED) if each < width] + [width]
    shapes = jax.eval_shape(partial(function, width), *operands)

    def padded(array: Array, like: Any) -> Array:
        return jnp.pad(array, [(0, b - a) for a, b in zip(array.shape, like.shape, strict=True)])

    branches = [
        lambda *operands, each=each: jax.tree.map(padded, function(each, *operands), shapes)
        for each in widths
    ]
    return lax.switch((count > np.array(widths)).sum(), branches, *operands)


def _written(sigma: Array, row: Array, place: Any) -> Array:
    """A step leaves its row for the next to write: `GrowingMatrix` says why."""
    put = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return put(put(sigma, row, place, 0), row, place, 1)


@jax.custom_jvp
def _product(entries: Array, beta: Array) -> Array:
    """Nodes with no common ancestor stay unrelated, even past a coefficient that is NaN."""
    return jnp.where(entries == 0, 0, entries * beta)


_product.defjvp(lambda at, along: jax.jvp(jnp.multiply, at, along))


def bordered(block: Array, edges: Array, variance: Array) -> Array:
    """A family's block, from that of the parents and the node's own entries."""
    last = jnp.concatenate([edges, variance[None]])
    return jnp.concatenate([jnp.concatenate([block, edges[None]]), last[:, None]], 1)


def eliminate(family: Array, divide: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """The last node's coefficients, and the pivots of the whole block, by Gauss and Jordan."""
    count = len(family) - 1
    rows = np.arange(count + 1, dtype=np.int32)[:, None, None]

    def step(work: Array, k: Any) -> tuple[Array, Array]:
        row = divide(work[k, 1:], work[k, :1])[None]
        rest = jnp.where(rows == k, work[:, 1:], work[:, 1:] - work[:, :1] * row)
        return rest if count <= _UNROLLED else jnp.pad(rest, ((0, 0), (0, 1), (0, 0))), work[k, :1]

    if count > _UNROLLED:
        family, stacked = lax.scan(step, family, rows.ravel()[:count])
        pivots = [stacked[:, 0]]
    else:
        pivots = []
        for k in range(count):
            family, pivot = step(family, k)
            pivots.append(pivot)
    # Dividing last keeps XLA from fusing this step into each reader of the coefficients.
    beta = divide(family[:-1, 0], jnp.concatenate(pivots))
    return beta, jnp.concatenate([*pivots, family[-1, :1]])


def precision_sweep(
    tables: Tables, factor: Callable[..., tuple[Array, Array, Any]], diagonal: Array, edges: Array
) -> Any:
    """Children first, `factor(diagonal, edges, and what the children use of each)` gives the
    node's columns of L and of L Λ, and anything else, which is returned for each node."""
    p = len(diagonal)

    def step(state: tuple[Array, Array, Array], node: Any) -> tuple[Any, Any]:
        used = state[0].at[state[1]].add(state[2], mode="promise_in_bounds")
        own, parents, *known = node
        lower, scaled, found = factor(
            *known, take(used, own * (p + 1)), take(used, parents * p + own)
        )
        return (used, parents[:, None] * p + parents[None], lower[:, None] * scaled[None]), found

    nodes = tables.order, *(take(each, tables.order) for each in (tables.parents, diagonal, edges))
    width, lanes = edges.shape[1:]
    nothing = np.zeros((width, width), np.int32), jnp.zeros((width, width, lanes), edges.dtype)
    start: Any = jnp.zeros((p * p, lanes), edges.dtype), *nothing
    found = lax.scan(step, start, nodes, reverse=True)[1]
    return jax.tree.map(partial(take, index=tables.rank), found)


class Factors(NamedTuple):
    pivots: Array
    coefficients: Array
    #: `(lanes,)`: whether the graph is valid, and its entries are finite.
    usable: Array
    #: In covariance space: `(p, p, lanes)`, and the parents' blocks `(p, K, K, lanes)`.
    matrix: Any = None
    blocks: Any = None


def factorize_by_tables(undefined: float, space: str, gamma: Array, tables: Tables) -> Factors:
    diagonal, edges = known = tables.known(gamma)
    usable = tables.valid & jnp.isfinite(diagonal).all(0) & jnp.isfinite(edges).all((0, 1))
    if undefined == 0:
        diagonal, edges = (finite_or(each, 0) for each in known)
    divide = partial(quotient, undefined=undefined)

    def regress(block: Array, variance: Array, edges: Array) -> tuple[TableRow, Any]:
        beta, pivots = eliminate(bordered(block, edges, variance), divide)
        return TableRow(beta, edges, variance), (pivots[-1], beta, block)

    def factor(own: Array, edges: Array, own_used: Array, used: Array) -> Any:
        pivot, scaled = own - own_used, edges - used
        lower = divide(scaled, pivot[None])
        return lower, scaled, (pivot, lower)

    matrix = blocks = None
    if space == "covariance":
        matrix, (pivots, coefficients, blocks) = covariance_sweep(tables, regress, diagonal, edges)
    else:
        pivots, coefficients = precision_sweep(tables, factor, diagonal, edges)
    return Factors(jnp.where(tables.valid, pivots, undefined), coefficients, usable, matrix, blocks)


def blamed(space: str, pivots: Array, tables: Tables) -> Array:
    """`(p, lanes)`: the nodes that fail while all that they depend on hold."""
    upstream = tables.ancestry if space == "covariance" else tables.ancestry.T
    return ~holds(pivots) & ~(upstream[..., None] & ~holds(pivots)[:, None]).any(0)


def model_covariance(tables: Tables, beta: Array, variances: Array) -> Array:
    """`(p, p, lanes)`: of the regressions with these coefficients and residual variances."""

    def regress(block: Array, variance: Array, beta: Array) -> tuple[TableRow, None]:
        edges = (block * beta[None]).sum(1)
        return TableRow(beta, edges, variance + (beta * edges).sum(0)), None

    return covariance_sweep(tables, regress, variances, beta)[0]


def propagate_by_tables(tables: Tables, beta: Array, noise: Array) -> Array:
    """The nodes' values, (I − B)⁻¹ noise."""

    def step(values: Array, node: Array) -> tuple[Array, None]:
        inherited = (take(beta, node) * take(values, take(tables.parents, node))).sum(0)
        return values.at[node].add(inherited, mode="promise_in_bounds"), None

    return lax.scan(step, noise, tables.order)[0]
