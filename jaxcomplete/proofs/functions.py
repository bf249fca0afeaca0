"""The public proofs: a bound for a batch of boxes, and the decisions about one matrix."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.explore import check_sizes
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    NOT_FINITE,
    Entries,
    Gamma,
    Numbers,
    Space,
    as_entries,
    batch_of,
    check_batches,
    check_dag,
    check_space,
    explains_nan,
    graph_jit,
    needs_graph,
)
from jaxcomplete.numerics import finite_or, map_members
from jaxcomplete.proofs.enclosures import margin_bounds
from jaxcomplete.proofs.prover import Certificate, Prover
from jaxcomplete.runtime import float64_on_cpu, is_traced


class SafeRadius(NamedTuple):
    """What `safe_radius` found. The true limit lies between `low` and `high`.

    Attributes:
        low: every matrix within `low * scale` is proved to complete.
        high: the witness is within `high * scale`.
        witness: `Entries` that do not complete; None if nothing can move.
    """

    low: float
    high: float
    witness: Entries | None


@explains_nan(NOT_FINITE)
@needs_graph
def box_margin(dag: DAG, gamma: Gamma, radius: Numbers, *, space: Space = "covariance") -> Array:
    """A proved lower bound on the margin of all matrices with edges within `radius` of gamma's.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has E edges.
        gamma: the partial matrices, as `Entries` or of shape `(..., p, p)`.
        radius: one number or `(..., E)`, in the entries' own units; 0 holds an edge.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(...)`: positive only if all of the box completes, and then no more than any margin in it.
        Any other value proves nothing. It is −∞ where there is no bound, and NaN for invalid input.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> print(f"{jc.box_margin(collider, jc.Entries([1, 1, 1], [0.2, 0.3]), 0.1):.4f}")
    0.5000
    """
    check_dag(dag)
    check_space(space)
    entries = as_entries(dag, gamma)
    radii = check_sizes(dag, radius, "radius", entries.edges.dtype, or_one=True)
    check_batches(gamma=batch_of(entries), radius=radii.shape[:-1])
    return _box_margin(dag, entries, radii, space)


@graph_jit("space")
def _box_margin(dag: DAG, entries: Entries, radius: Array, space: Space) -> Array:
    def least(*parts: Array) -> Array:
        is_valid = jnp.isfinite(jnp.concatenate(parts)).all() & (parts[2] >= 0).all()
        diagonal, edges, radius = (finite_or(x, 1) for x in parts)
        bound = margin_bounds(dag, space, Entries(diagonal, edges), radius).min()
        return jnp.where(is_valid, bound, jnp.nan)

    blocks = sum(len(parents) ** 2 << min(len(parents), 11) for parents in dag.parent_index)
    values_each = len(dag.nodes) + blocks * (space == "covariance")
    return map_members(least, values_each, *entries, radius, recompute=True)


@needs_graph
def certify(
    dag: DAG,
    gamma: Gamma,
    radius: Numbers,
    *,
    space: Space = "covariance",
    max_boxes: int | None = None,
) -> Certificate:
    """Prove that all matrices with edges within `radius` of gamma's complete, or find a witness.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has E edges.
        gamma: one partial matrix, as `Entries` or of shape `(p, p)`.
        radius: one number or `(E,)`, in the entries' own units; 0 holds an edge.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        max_boxes: the most pieces to try; by default, 300,000. A piece counts as several if its
            node depends on many edges, and 1 allows no splitting.

    Returns:
        A `Certificate`.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> print(jc.certify(collider, jc.Entries(jnp.ones(3), jnp.array([0.3, 0.4])), 0.4).explain())
    Not every matrix in the box completes: the witness fails at 'c'.
    """
    with _one_matrix(dag, gamma, space, radius, "radius") as (entries, radii):
        prover = Prover(dag, entries, space, max_boxes)
        return prover.certify(prover.limits(radii))


@needs_graph
def safe_radius(
    dag: DAG,
    gamma: Gamma,
    scale: Numbers = 1.0,
    *,
    space: Space = "covariance",
    tolerance: float = 0.01,
    max_boxes: int | None = None,
) -> SafeRadius:
    """How far all edges may move at once, each by its own multiple of `scale`, before one fails.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has E edges.
        gamma: one partial matrix, as `Entries` or of shape `(p, p)`.
        scale: one number or `(E,)`: the unit of each edge's change; 0 holds an edge.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        tolerance: it stops once `low` is within this share of `high`.
        max_boxes: the most pieces to try in all, as in `certify`. Whole boxes are free.

    Returns:
        A `SafeRadius`. Its ends are 0 for a matrix that fails, and infinite if nothing can move.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> found = jc.safe_radius(collider, jc.Entries(jnp.ones(3), jnp.array([0.3, 0.4])))
    >>> print(f"{found.low:.3f} {found.high:.3f}")
    0.352 0.355
    """
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must be a share between 0 and 1, got {tolerance!r}")
    with _one_matrix(dag, gamma, space, scale, "scale") as (entries, scales):
        prover = Prover(dag, entries, space, max_boxes)
        if prover.decide(prover.limits(0 * scales), share=0).witness is not None:
            return SafeRadius(0.0, 0.0, entries)
        if not scales.any():
            return SafeRadius(np.inf, np.inf, None)
        return SafeRadius(*prover.bracket(scales, tolerance))


@needs_graph
def widest_box(
    dag: DAG, gamma: Gamma, weights: Numbers | None = None, *, space: Space = "covariance"
) -> np.ndarray:
    """A proved box around gamma, whose radii seek the greatest Σ weight × log radius.

    Its shape is the best that `box_margin` proves, and `safe_radius` then enlarges it if it can.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has E edges.
        gamma: one partial matrix, as `Entries` or of shape `(p, p)`. It must complete.
        weights: `(E,)`: how much each edge's radius matters; 0 holds an edge. By default, equal.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(E,)`: the radii, in the entries' own units.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> print(jc.widest_box(collider, jc.Entries(jnp.ones(3), jnp.array([0.3, 0.4]))).round(4))
    [0.3731 0.3396]
    """
    weights = 1.0 if weights is None else weights
    with _one_matrix(dag, gamma, space, weights, "weights") as (entries, shares):
        prover = Prover(dag, entries, space, 20_000)
        if not (centre := prover.decide(prover.limits(0 * shares))).proved:
            raise ValueError(f"gamma (nearly) fails at {dag.nodes[centre.node]!r}; repair it first")
        if not shares.any():
            return shares
        deviations = np.sqrt(entries.diagonal)[dag.edge_index].prod(1)
        correlations = Entries(np.ones(len(dag.nodes)), entries.edges / deviations)
        shape = _best_shape(dag, space, correlations, shares / shares.max()) * deviations
        return prover.bracket(shape, 1e-6)[0] * shape


def _best_shape(dag: DAG, space: Space, entries: Entries, weights: np.ndarray) -> np.ndarray:
    """Primal-dual steps on logarithms, as for proportional fairness (Kelly, 1998).

    Each bound has a multiplier, its price. The steps shrink, since the bounds have kinks.
    """
    evaluate, moves = partial(_priced_bounds, dag, space, entries), weights > 0
    room = np.asarray(evaluate(0 * weights, np.zeros(()))[0])
    radius, prices = weights * np.clip(room.min(), 1e-16, 1) / 4, np.ones(len(room))
    for step in range(400 if room.min() > 0 else 0):
        bounds, slopes = jax.device_get(evaluate(radius, prices / room))
        gains, rate = 1 + radius * slopes / (weights + ~moves), 0.5 * 0.985 ** max(step - 80, 0)
        is_bounded = np.isfinite(bounds).all() and np.isfinite(gains).all()
        radius = radius * (np.exp(rate * np.clip(gains, -1, 1)) if is_bounded else 0.8)
        prices = prices * np.exp(rate * np.clip(-bounds / room, -1, 1))
        prices = np.maximum(prices, weights[moves].min() / 1000)
    return radius


@graph_jit("space")
def _priced_bounds(dag: DAG, space: str, entries: Entries, radius: Array, prices: Array) -> tuple:
    bounds, pull = jax.vjp(partial(margin_bounds, dag, space, entries), radius)
    return bounds, pull(jnp.broadcast_to(prices, bounds.shape))[0]


@contextmanager
def _one_matrix(dag: DAG, gamma: Gamma, space: Space, sizes: Numbers, name: str) -> Iterator[tuple]:
    """Check the arguments, and work on them in float64."""
    check_dag(dag)
    check_space(space)
    with float64_on_cpu(), np.errstate(all="ignore"):
        entries = as_entries(dag, gamma)
        sizes = check_sizes(dag, sizes, name, np.dtype(float), or_one=True)
        if is_traced((entries, sizes)) or any(np.ndim(each) > 1 for each in (*entries, sizes)):
            raise TypeError("expected one matrix and box, outside jit; box_margin takes batches")
        entries = Entries(*(np.asarray(each, float) for each in entries))
        for place in np.flatnonzero(~np.isfinite(np.concatenate(entries)))[:1]:
            culprit = [*dag.nodes, *dag.edges][place]
            raise ValueError(f"gamma is not finite at {culprit!r}, or its triangles disagree there")
        yield entries, np.array(sizes)
