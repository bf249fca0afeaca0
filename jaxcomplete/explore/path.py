"""Follows the minimum of cost + weight × barrier as the weight falls, never leaving the region.

A point is the problem's variables and then one more, its level: the lift of the diagonal on the way
into the region, or the margin where that is maximised.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.engine.arrays import finite_or
from jaxcomplete.explore import loops

#: The multiples of a direction that are tried together, and the factor from one try to the next.
_LENGTHS = np.array([0, 1, 4, 2, 1.4, 0.85, 0.7, 0.5, 0.35, 0.2, 0.1, 0.04])
_RETREAT = 2.0**-8
_WEIGHT_RATIO = 0.1
#: Of a least lift only the sign matters, and which nodes need it.
_LIFT_TOLERANCE = 1e-4


class Leg(NamedTuple):
    """One stretch of a search, with costs scaled to about 1."""

    cost: Callable[[Array], Array]
    #: Of a point, and of a relative change of each diagonal entry, which is 0 but has a derivative.
    barrier: Callable[[Array, Array], Array]
    degree: int
    nodes: int
    #: Whether the level is a lift, so that the leg ends when it reaches 0.
    entering: Array
    #: Whether the cost is a squared distance, so that 0 is the best it can be.
    is_distance: Array

    def merit(self, point: Array, weight: Array) -> Array:
        return self.cost(point) + weight * self.barrier(point, jnp.zeros(self.nodes, point.dtype))


class Slopes(NamedTuple):
    cost: Array
    barrier: Array


class Survey(NamedTuple):
    """What a method makes of the current point."""

    #: Whether it is near enough to the path for the weight to fall.
    centred: Array
    #: Whether it passes the method's test of stationarity.
    stationary: Array
    #: From the next weight, a direction and the method's next memory.
    direction: Callable[[Array], tuple[Array, Any]]


class Method(Protocol):
    @property
    def first_weight(self) -> float: ...

    @property
    def steps_per_weight(self) -> int: ...

    @property
    def most_steps(self) -> int: ...

    def tolerance(self, dtype: np.dtype) -> float:
        """The barrier's share of the cost at which to stop."""

    def start(self, point: Array) -> Any:
        """The method's first memory."""

    def survey(self, leg: Leg, walk: "Walk", slopes: Slopes) -> Survey: ...

    def finished(self, stationary: Array, stalled: Array, stalled_before: Array) -> Array:
        """Whether to stop, at the last weight."""


class Walk(NamedTuple):
    point: Array
    weight: Array
    memory: Any
    #: `(p,)`: how much each diagonal entry holds the cost back.
    pressure: Array
    #: The cost at the start, until the weight first falls; then minus infinity.
    first_cost: Array
    steps: Array
    steps_at_weight: Array
    #: Whether the last step gained next to nothing.
    stalled: Array
    running: Array
    converged: Array


def follow(leg: Leg, method: Method, point: Array, weight: Array, wanted: Array) -> Walk:
    """Walk from a point inside the region. Where `wanted` is false, take no step."""
    cost = leg.cost(point)
    arrived = _arrived(leg, point, cost)
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    start = Walk(
        point=point,
        weight=weight,
        memory=method.start(point),
        pressure=jnp.zeros(leg.nodes, point.dtype),
        first_cost=cost,
        steps=zero,
        steps_at_weight=zero,
        stalled=no,
        running=wanted & ~arrived,
        converged=wanted & arrived,
    )
    return loops.while_loop(lambda walk: walk.running, lambda walk: _step(leg, method, walk), start)


def _arrived(leg: Leg, point: Array, cost: Array) -> Array:
    return (leg.entering & (point[-1] <= 0)) | (leg.is_distance & (cost <= 0))


def _step(leg: Leg, method: Method, walk: Walk) -> Walk:
    point, eps = walk.point, float(jnp.finfo(walk.point.dtype).eps)
    cost, cost_slope = jax.value_and_grad(leg.cost)(point)
    barrier_slope, relief = jax.grad(leg.barrier, (0, 1))(point, jnp.zeros_like(walk.pressure))
    # What has been gained shows the cost's range. A weight far below it would pin the walk to the
    # boundary, along which it can only crawl.
    weight = jnp.maximum(walk.weight, _WEIGHT_RATIO * (walk.first_cost - cost) / leg.degree)
    pressure = weight * jnp.abs(relief)
    sensitivity = jnp.abs(cost_slope * point).sum()
    noise = eps * (jnp.abs(cost) + jnp.maximum(sensitivity, jnp.minimum(pressure.sum(), 10)))
    size = jnp.where(leg.is_distance, jnp.minimum(cost, jnp.abs(cost_slope).sum()), sensitivity)
    tolerance = method.tolerance(point.dtype)
    size *= jnp.where(leg.entering, max(_LIFT_TOLERANCE / tolerance, 1.0), 1.0).astype(size.dtype)
    last_weight = jnp.maximum(tolerance * size / leg.degree, jnp.maximum(8 * noise, tolerance**3))
    is_last = weight <= 2 * last_weight

    survey = method.survey(leg, walk._replace(weight=weight), Slopes(cost_slope, barrier_slope))
    tired = walk.steps_at_weight >= method.steps_per_weight
    falls = ~is_last & (survey.centred | tired)
    # Where the last fall needed no correction, the path is straight and the next can be longer.
    ratio = jnp.where((walk.steps_at_weight == 0) & (walk.steps > 0), _WEIGHT_RATIO, 1)
    lower = jnp.maximum(weight * _WEIGHT_RATIO * ratio.astype(weight.dtype), last_weight)
    weight = jnp.where(falls, lower, weight)
    direction, memory = survey.direction(weight)
    descent = -((cost_slope + weight * barrier_slope) * direction).sum()
    direction = jnp.where(descent < 0, -direction, direction)
    # Under vmap a member that is done still takes steps, which must not hold up the inner loops.
    point, gain = _line_search(
        leg, point, direction, weight, jnp.where(walk.running, jnp.abs(descent), 0), noise
    )

    stalled = gain <= 1e-4 * weight + noise
    finished = is_last & method.finished(survey.stationary, stalled, walk.stalled)
    entered = leg.entering & (point[-1] <= 0)
    exhausted = (is_last & tired) | (walk.steps + 1 >= method.most_steps)
    return Walk(
        point=point,
        weight=weight,
        memory=memory,
        pressure=pressure,
        first_cost=jnp.where(falls, -jnp.inf, walk.first_cost),
        steps=walk.steps + 1,
        steps_at_weight=jnp.where(falls, 0, walk.steps_at_weight + 1),
        stalled=stalled & ~falls,
        running=~(finished | entered | exhausted) & jnp.isfinite(noise),
        converged=entered | (finished & survey.stationary),
    )


def _line_search(
    leg: Leg, point: Array, direction: Array, weight: Array, descent: Array, noise: Array
) -> tuple[Array, Array]:
    """The best of several points along the direction, and what it gains."""
    lengths = jnp.asarray(_LENGTHS, point.dtype)
    direction = finite_or(direction, 0)

    def attempt(state: Any) -> tuple[Array, Array, Array, Array]:
        reach = state[0]
        points = point[None] + (reach * lengths)[:, None] * direction[None]
        levels = jnp.where(leg.entering, jnp.maximum(points[:, -1], 0), points[:, -1])
        points = points.at[:, -1].set(levels)
        merits = finite_or(jax.vmap(leg.merit, (0, None))(points, weight), jnp.inf)
        entered = leg.entering & (levels <= 0) & (merits < jnp.inf)
        # Near the minimum the gain is lost in rounding, but the full step is still the right one.
        scores = merits.at[1].add(-noise)
        best = jnp.argmin(jnp.where(entered.any() & ~entered, jnp.inf, scores))
        retry = (best == 0) & (descent * reach * lengths[-1] > noise) & (reach > 1e-30)
        return reach * _RETREAT, retry, points[best], merits[0] - merits[best]

    start = (jnp.ones_like(weight), jnp.ones((), bool), point, jnp.zeros_like(weight))
    return loops.while_loop(lambda state: state[1], attempt, start)[2:]
