"""The barrier method: follows the central path, the minimum of cost + μ × barrier, as μ falls.

A point is the problem's variables and then an auxiliary one. In phase I that is the inflation of
the diagonal, which must reach 0; where the margin is maximised, it is the margin. No step leaves
the region. A `Method` proposes each direction, and a line search chooses its length.

Each place that evaluates the barrier is compiled by itself. So a step has only two: `Phase.values`
at the points of the line search, and `Phase.derivatives` along all directions at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.explore.barrier.hessians import Colouring, products
from jaxcomplete.numerics import finite_or, loops

#: The multiples of a direction that are tried together, and the factor from one try to the next.
_LENGTHS = np.array([0, 1, 4, 2, 1.4, 0.85, 0.7, 0.5, 0.35, 0.2, 0.1, 0.04])
_RETREAT = 2.0**-8
#: μ falls by this factor, or by its square.
_MU_RATIO = 0.1
#: Phase I can be coarse: it needs only the sign of the least inflation, and the nodes to blame.
_INFLATION_TOLERANCE = 1e-4
#: A later start is followed to its end only if it may gain this share of the cost.
_CLEAR_GAIN = 1e-3


class Phase(NamedTuple):
    """Phase I or phase II of a search, with costs scaled to about 1."""

    cost: Callable[[Array], Array]
    #: `terms(point, change)` is minus the logarithm of each constraint. `change` is a relative
    #: change of each diagonal entry. It is always 0, and is there so that we can differentiate by
    #: it.
    terms: Callable[[Array, Array], Array]
    #: The rest of the barrier, which is smooth.
    offset: Callable[[Array], Array]
    #: The number of constraints.
    degree: Any
    nodes: int
    #: Whether the auxiliary variable is the inflation, so that the phase ends when it reaches 0.
    phase_one: Array
    #: Whether the cost is a squared distance, so that 0 is the best it can be.
    is_distance: Array
    #: The least μ worth following.
    least_mu: Array
    #: The most steps allowed, if the caller has said.
    most_steps: Array | None
    #: A path that cannot end clearly below this cost is given up.
    to_beat: Array
    #: None where the Hessian may be dense.
    colouring: Colouring | None

    def barrier(self, point: Array, change: Array) -> Array:
        return self.terms(point, change).sum() + self.offset(point)

    def merit(self, point: Array, mu: Array) -> Array:
        return self.values(point, mu)[0]

    def values(self, point: Array, mu: Array) -> tuple[Array, Array]:
        """The merit, and the terms."""
        terms = self.terms(point, jnp.zeros(self.nodes, point.dtype))
        return self.cost(point) + mu * (terms.sum() + self.offset(point)), terms

    def derivatives(self, point: Array, weights: Array, mu: Array, along: Array) -> Array:
        """The change in the gradient of the merit, whose terms have these weights in place of μ.

        `along` is a change of the point, and then one of all the weights and μ together. The result
        is for the point, and then for each diagonal entry.
        """

        def barrier(both: Array, more: Array) -> Array:
            point, change = jnp.split(both, [len(both) - self.nodes])
            terms = (weights + more) * self.terms(point, change)
            return terms.sum() + (mu + more) * self.offset(point)

        padded = partial(jnp.pad, pad_width=(0, self.nodes))
        at, moved = (padded(point), 0 * mu), (padded(along[:-1]), along[-1])
        of_cost = finite_or(jax.jvp(jax.grad(self.cost), (point,), (along[:-1],))[1], 0)
        return padded(of_cost) + jax.jvp(jax.grad(barrier), at, moved)[1]


class Gradients(NamedTuple):
    cost: Array
    barrier: Array
    #: The merit's Hessian times each of the method's seeds.
    products: Array


class LocalModel(NamedTuple):
    """What a method makes of the current point."""

    #: Whether it is near enough to the path for μ to fall.
    centred: Array
    #: Whether it passes the method's test of stationarity.
    stationary: Array
    #: From the next μ, a direction and the method's next memory.
    direction: Callable[[Array], tuple[Array, Any]]
    #: The diagonal of the merit's Hessian over μ; infinite where the method does not know it.
    stiffness: Array


class Method(Protocol):
    @property
    def first_mu(self) -> float: ...

    @property
    def steps_per_mu(self) -> int: ...

    @property
    def most_steps(self) -> int: ...

    def tolerance(self, dtype: np.dtype) -> float:
        """The barrier's share of the cost at which to stop."""

    def start(self, point: Array, terms: Array) -> Any:
        """The method's first memory."""

    def seeds(self, phase: Phase, size: int) -> np.ndarray:
        """The vectors whose products with the Hessian the model needs."""

    def weights(self, iterate: "Iterate") -> Array:
        """What each term of the barrier counts in that Hessian."""

    def remember(self, memory: Any, before: "Iterate", mu: Array, rates: Array) -> Any:
        """The memory after a step, given the share that a full one takes from each constraint."""

    def model(self, phase: Phase, iterate: "Iterate", gradients: Gradients) -> LocalModel: ...

    def finished(self, stationary: Array, stalled: Array, stalled_before: Array) -> Array:
        """Whether to stop, at the last μ."""


class Iterate(NamedTuple):
    point: Array
    terms: Array
    mu: Array
    memory: Any
    #: `(p,)`: the Lagrange multiplier of each diagonal entry, or how much it holds the cost back.
    multipliers: Array
    stiffness: Array
    #: The cost at the start, until μ first falls; then minus infinity.
    first_cost: Array
    steps: Array
    steps_at_mu: Array
    #: Whether the last step gained next to nothing.
    stalled: Array
    running: Array
    converged: Array


def follow(
    phase: Phase, method: Method, point: Array, terms: Array, mu: Array, wanted: Array
) -> Iterate:
    """Follow the path from a point inside the region. Where `wanted` is false, take no step."""
    cost = phase.cost(point)
    arrived = _arrived(phase, point, cost)
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    start = Iterate(
        point=point,
        terms=terms,
        mu=mu,
        memory=method.start(point, terms),
        multipliers=jnp.zeros(phase.nodes, point.dtype),
        stiffness=jnp.full_like(point, jnp.inf),
        first_cost=cost,
        steps=zero,
        steps_at_mu=zero,
        stalled=no,
        running=wanted & ~arrived & (phase.most_steps is None or phase.most_steps > 0),
        converged=wanted & arrived,
    )
    return loops.while_loop(
        lambda iterate: iterate.running, lambda iterate: _step(phase, method, iterate), start
    )


def _arrived(phase: Phase, point: Array, cost: Array) -> Array:
    return (phase.phase_one & (point[-1] <= 0)) | (phase.is_distance & (cost <= 0))


def _step(phase: Phase, method: Method, iterate: Iterate) -> Iterate:
    point = iterate.point
    cost, cost_gradient = jax.value_and_grad(phase.cost)(point)
    # The gain so far shows the cost's range, so keep μ in scale with it. A far smaller μ would pin
    # the iterates to the boundary, along which they can only crawl.
    mu = jnp.maximum(iterate.mu, _MU_RATIO * (iterate.first_cost - cost) / phase.degree)
    iterate, size = iterate._replace(mu=mu), len(point)
    # The last seed changes μ alone, which gives the barrier's gradient.
    seeds = np.pad(method.seeds(phase, size), (0, 1)).astype(point.dtype)
    seeds[-1, -1] = 1
    rows = products(partial(phase.derivatives, point, method.weights(iterate), mu), seeds, point)
    barrier_gradient, multipliers = rows[-1, :size], mu * jnp.abs(rows[-1, size:])
    noise = _rounding_of_merit(point, cost, cost_gradient, multipliers)
    last_mu = _last_mu(phase, method, point, cost, cost_gradient, noise)
    is_last, out_of_steps = mu <= 2 * last_mu, iterate.steps_at_mu >= method.steps_per_mu

    model = method.model(
        phase, iterate, Gradients(cost_gradient, barrier_gradient, rows[:-1, :size])
    )
    beaten = (model.centred | out_of_steps) & (
        cost - phase.degree * mu > phase.to_beat - _CLEAR_GAIN * jnp.abs(cost)
    )
    falls = ~is_last & (model.centred | out_of_steps)
    mu = jnp.where(falls, jnp.maximum(_reduced(mu, iterate), last_mu), mu)
    direction, memory = model.direction(mu)
    descent = -((cost_gradient + mu * barrier_gradient) * direction).sum()
    direction = jnp.where(descent < 0, -direction, direction)
    # Under vmap a member that is done still takes steps, which must not hold up the inner loops.
    descent = jnp.where(iterate.running, jnp.abs(descent), 0)
    point, terms, rates, gain = _line_search(phase, iterate, direction, mu, descent, noise)

    stalled = gain <= 1e-4 * mu + noise
    finished = is_last & method.finished(model.stationary, stalled, iterate.stalled)
    got_inside = phase.phase_one & (point[-1] <= 0)
    if phase.most_steps is None:
        exhausted = (is_last & out_of_steps) | (iterate.steps + 1 >= method.most_steps)
    else:
        exhausted = iterate.steps + 1 >= phase.most_steps
    return Iterate(
        point=point,
        terms=terms,
        mu=mu,
        memory=method.remember(memory, iterate, mu, rates),
        multipliers=multipliers,
        stiffness=model.stiffness,
        first_cost=jnp.where(falls, -jnp.inf, iterate.first_cost),
        steps=iterate.steps + 1,
        steps_at_mu=jnp.where(falls, 0, iterate.steps_at_mu + 1),
        stalled=stalled & ~falls,
        running=~(finished | got_inside | exhausted | beaten) & jnp.isfinite(noise),
        converged=got_inside | (finished & model.stationary),
    )


def _rounding_of_merit(point: Array, cost: Array, gradient: Array, multipliers: Array) -> Array:
    """How much the merit changes when the cost, the point and the diagonal are rounded."""
    of_inputs = jnp.maximum(jnp.abs(gradient * point).sum(), jnp.minimum(multipliers.sum(), 10))
    return float(jnp.finfo(point.dtype).eps) * (jnp.abs(cost) + of_inputs)


def _last_mu(
    phase: Phase, method: Method, point: Array, cost: Array, gradient: Array, noise: Array
) -> Array:
    """The μ at which the duality gap, degree × μ, is within tolerance of the cost's own size."""
    of_distance = jnp.minimum(cost, jnp.abs(gradient).sum())
    size = jnp.where(phase.is_distance, of_distance, jnp.abs(gradient * point).sum())
    tolerance = method.tolerance(point.dtype)
    looser = jnp.where(phase.phase_one, max(_INFLATION_TOLERANCE / tolerance, 1.0), 1.0)
    size *= looser.astype(size.dtype)
    return jnp.maximum(tolerance * size / phase.degree, jnp.maximum(8 * noise, phase.least_mu))


def _reduced(mu: Array, iterate: Iterate) -> Array:
    """The next μ. If the last fall needed no correction, the path is straight, so it falls more."""
    is_straight = (iterate.steps_at_mu == 0) & (iterate.steps > 0)
    return mu * _MU_RATIO * jnp.where(is_straight, _MU_RATIO, 1).astype(mu.dtype)


def _line_search(
    phase: Phase, iterate: Iterate, direction: Array, mu: Array, descent: Array, noise: Array
) -> tuple[Array, ...]:
    """The best of several points along the direction, its terms, their rates, and its gain.

    The rates are read from a short step, which in float32 must be longer to outweigh rounding.
    """
    point, lengths = iterate.point, jnp.asarray(_LENGTHS, mu.dtype)
    direction = finite_or(direction, 0)

    def attempt(state: Any) -> tuple[Array, ...]:
        reach = state[0]
        points = point[None] + (reach * lengths)[:, None] * direction[None]
        candidates = jnp.where(phase.phase_one, jnp.maximum(points[:, -1], 0), points[:, -1])
        points = points.at[:, -1].set(candidates)
        merits, terms = jax.vmap(phase.values, (0, None))(points, mu)
        merits = finite_or(merits, jnp.inf)
        got_inside = phase.phase_one & (candidates <= 0) & (merits < jnp.inf)
        # Near the minimum the gain is lost in rounding, but the full step is still the right one.
        scores = merits.at[1].add(-noise)
        best = jnp.argmin(jnp.where(got_inside.any() & ~got_inside, jnp.inf, scores))
        retry = (best == 0) & (descent * reach * lengths[-1] > noise) & (reach > 1e-30)
        probe = len(lengths) - (1 if mu.dtype == np.float64 else 3)
        short = jnp.where(merits[probe] < jnp.inf, probe, best)
        rates = finite_or(-jnp.expm1(terms[0] - terms[short]) / (reach * lengths[short]), 0)
        found = points[best], terms[best], rates, merits[0] - merits[best]
        return reach * _RETREAT, retry, *found

    start: Any = jnp.ones_like(mu), jnp.ones((), bool), point, iterate.terms, iterate.terms, mu
    return loops.while_loop(lambda state: state[1], attempt, start)[2:]
