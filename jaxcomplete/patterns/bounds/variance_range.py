"""The range of a weighted sum's variance over all positive definite completions."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import batch_shape, on_each_device
from jaxcomplete.graphs import DAG, Graph, align_last_axis
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Numbers,
    Refusal,
    as_entries,
    as_floats,
    batch_of,
    check_batches,
    graph_jit,
    known_mask,
    near_unit,
    outer,
    per_edge,
    units_of,
    usable_or_identity,
    warn,
)
from jaxcomplete.numerics import map_stacks, stacks
from jaxcomplete.patterns.bounds.entry_bounds import MAX_WORK, in_float64, warn_of_nan
from jaxcomplete.patterns.bounds.predictor_corrector import maximize_off_pattern
from jaxcomplete.patterns.maxdet.complete import complete_maxdet
from jaxcomplete.patterns.maxdet.dual_newton import PrimalDual
from jaxcomplete.patterns.maxdet.newton_system import step_work, system_of
from jaxcomplete.patterns.maxdet.result import MaxDetCompletion
from jaxcomplete.patterns.pattern_inputs import as_graph


def variance_bounds(graph: Graph | DAG, gamma: Gamma, weights: Numbers) -> tuple[Array, Array]:
    """The infimum and supremum of wᵀΣw over all positive definite completions Σ.

    With correlations for gamma and stand-alone capital for w, their roots bound the aggregate.

    Args:
        graph: the `Graph` of the known entries, with p nodes and E edges; a `DAG` stands for its
            skeleton.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        weights: `(..., p)`: w, in the order of `graph.nodes`, or a Series labelled by node.

    Returns:
        `(low, high)`, each `(...)`. Both are NaN, with a warning outside `jit`, for a matrix that
        `complete_maxdet` does not complete.

    >>> chain = jc.Graph([("a", "b"), ("b", "c")])
    >>> low, high = jc.variance_bounds(chain, jc.Entries(jnp.ones(3), jnp.full(2, 0.7)), [1, 1, 1])
    >>> print(f"{low:.2f} {high:.2f}")
    5.76 7.80
    """
    graph = as_graph(graph)
    entries = as_entries(graph, gamma)
    (w,) = as_floats(align_last_axis(weights, graph.nodes, "weights"), what="weights")
    p = len(graph.nodes)
    if w.shape[-1:] != (p,):
        raise ValueError(f"weights must have shape (..., {p}), one for each node, got {w.shape}")
    check_batches(gamma=batch_of(entries), weights=w.shape[:-1])
    if 2 * step_work(p, len(graph.edges)) > MAX_WORK:
        raise Refusal(
            f"this needs an iteration over {p:,} nodes and {len(graph.edges):,} edges, and the "
            f"limit is {MAX_WORK // 2:,} multiplications a step, as on a grid of about 360 nodes",
            "choose a smaller part of the matrix",
        )
    result = complete_maxdet(graph, lax.stop_gradient(entries))
    low, high = _variance_bounds(graph, entries, w.astype(entries.edges.dtype), result)
    if not isinstance(low, jax.core.Tracer):
        jax.block_until_ready(low)  # Unlike NumPy's wait, this one ends at Ctrl-C.
        finite = np.isfinite(w).all(-1)
        missing = np.isnan(low + high) & finite
        if low.dtype == np.float32 and (missing & np.asarray(result.feasible)).any():
            return in_float64(partial(variance_bounds, graph), entries, w)
        if not finite.all():
            warn("the bounds are NaN where a weight is not finite")
        warn_of_nan(result, missing)
    return low, high


@graph_jit()
def _variance_bounds(
    graph: Graph, entries: Entries, weights: Array, result: MaxDetCompletion
) -> tuple[Array, Array]:
    p = len(graph.nodes)
    products = outer(units_of(result.entries.diagonal))
    start = result.matrix() / products, result.inverse() * products
    flat = (*(each.reshape(*each.shape[:-2], p * p) for each in start), result.feasible[..., None])

    def of_share(*arrays: Array) -> Array:
        batch = batch_shape(arrays)
        whole = [jnp.broadcast_to(array, (*batch, array.shape[-1])) for array in arrays]
        return map_stacks(
            partial(_ends, graph), 2 * system_of(graph).footprint, *whole, rank=len(batch)
        )

    ends = on_each_device(of_share, *entries, weights, *flat)
    return ends[..., 0], ends[..., 1]


def _ends(graph: Graph, *lanes: Array) -> Array:
    """`(2, lanes)`."""
    diagonal, edges, weights, completion, precision, feasible = (each.T for each in lanes)
    usable = feasible & jnp.isfinite(weights).all(-1, keepdims=True)
    scaled, units = near_unit(graph, usable_or_identity(Entries(diagonal, edges), usable))
    weights = jnp.where(usable, weights, 0) * units
    size = lax.stop_gradient(jnp.abs(weights).max(-1, keepdims=True))
    weights /= jnp.where(size > 0, size, 1)
    on_pattern = (weights**2 * scaled.diagonal).sum(-1)
    on_pattern += 2 * (per_edge(graph, weights) * scaled.edges).sum(-1)

    # Scaling a weight is the same as scaling its variable, so the weights' derivatives pass through
    # the entries, by `ratios`. That divides by the weight, so the slope of a weight near zero is
    # read off the extreme completion instead.
    fixed = lax.stop_gradient(weights)
    is_small = jnp.abs(fixed) < stacks.epsilon(fixed) ** 0.25
    ratios = jnp.where(is_small, 1, weights / jnp.where(is_small, 1, fixed))
    moving = Entries((scaled.diagonal * ratios**2).T, (scaled.edges * per_edge(graph, ratios)).T)
    small_change = jnp.where(is_small, weights - fixed, 0).T
    p, known = len(graph.nodes), known_mask(graph)
    start = PrimalDual(*(each.T.reshape(p, p, -1) for each in (completion, precision)))
    # Dividing by `reach` gives the objective size 1 at the unknowns, even if they add little
    # variance.
    reach = jnp.where(known[None], 0, jnp.abs(outer(fixed))).max((1, 2))
    varies = usable[:, 0] & (reach > stacks.epsilon(fixed) ** 2)
    reach = jnp.where(varies, reach, 1)

    def end(sign: Array) -> Array:
        vectors = jnp.stack([sign * fixed.T / reach[None], fixed.T], axis=1)
        value, extreme = maximize_off_pattern(graph, moving, start, vectors, varies)
        unknowns = jnp.where(known[..., None] | ~usable.T[None], 0, extreme)
        from_small = 2 * (small_change[:, None] * unknowns * fixed.T[None]).sum((0, 1))
        return jnp.where(varies, sign * reach * value, 0) + from_small

    ends = jnp.stack([on_pattern, on_pattern])
    if not known.all():
        ends += lax.map(end, jnp.array([-1, 1], fixed.dtype))
    ends += lax.stop_gradient(jnp.maximum(ends, 0) - ends)  # rounding must not make it negative
    return jnp.where(usable.T, ends * size.T * size.T, jnp.nan)
