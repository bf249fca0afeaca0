"""A search's problem, and one phase of the interior-point method on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.explore.barrier.central_path import Iterate, Method, Phase, follow
from jaxcomplete.explore.barrier.colouring import Colouring
from jaxcomplete.explore.barrier.log_barrier import Barrier
from jaxcomplete.inputs import Entries, Limits
from jaxcomplete.numerics import finite_or

#: The first μ for a margin. Its maximum lies deep inside, where a heavy barrier leads in fewer
#: steps.
_MARGIN_MU = 0.3
#: The first μ for a distance. Most of a distance is soon gained, which would raise μ to this
#: anyway.
_DISTANCE_MU = 0.1
#: A weight is light below this share of the heaviest.
_LIGHT = 1e-2
#: A phase starts from the best of these values of the auxiliary variable.
_AUXILIARY_STARTS = 2.0 ** np.r_[-60:-12:6, -12:4, 4:41:6]


class BarrierProblem(NamedTuple):
    """For one member, in terms of a vector of variables."""

    barrier: Barrier
    #: The matrix, with a diagonal of about 1.
    entries: Callable[[Array], Entries]
    #: What to minimise, as one number or as a term for each variable; None to maximise the margin.
    cost: Callable[[Array], Array] | None
    #: The least margin allowed, relative to the diagonal.
    floor: Array
    #: Over all starts and phases; None for the method's own limits.
    most_steps: Array | None
    #: If the cost is a squared distance, its least positive weight.
    least_weight: Array | None = None
    #: `(p,)`: without a cost, what one unit of margin takes from each diagonal entry.
    margin_unit: Array | None = None
    #: Whether each variable moves its own edge and nothing else, so that the Hessian is sparse.
    by_edge: bool = False
    #: The cost that another start has reached.
    to_beat: Array | float = np.inf
    #: Limits on the variables, strictly within which every start lies.
    box: Limits | None = None


class PhaseEnd(NamedTuple):
    """Where a phase ended, with what defines that phase."""

    point: Array
    phase_one: Array
    unit: Array
    mu: Array
    #: For each variable, how many times lighter than `mu` the barrier was when it last moved.
    lighter: Array
    #: The variables that have a cost, but that the barrier alone still holds.
    unresolved: Array
    cost: Array
    converged: Array
    multipliers: Array
    steps: Array


def colouring_of(problem: BarrierProblem) -> Colouring | None:
    return problem.barrier.colouring if problem.by_edge else None


def _cost(problem: BarrierProblem, variables: Array, moving: Array | bool = True) -> Array:
    assert problem.cost is not None
    terms = problem.cost(variables)
    return jnp.where(moving, terms, 0).sum() if terms.ndim else terms


def phase_of(problem: BarrierProblem, phase_one: Array, unit: Array, least_mu: Any) -> Phase:
    counts = problem.barrier.pivots_per_node

    def cost(point: Array) -> Array:
        if problem.cost is None:
            return jnp.where(phase_one, point[-1], -point[-1])
        # The cost may be undefined outside the region, and must not reach the gradient there.
        variables = jnp.where(phase_one, lax.stop_gradient(point[:-1]), point[:-1])
        return jnp.where(phase_one, point[-1], _cost(problem, variables) / unit)

    def terms(point: Array, change: Array) -> Array:
        (diagonal, edges), auxiliary = problem.entries(point[:-1]), point[-1]
        shift, of_margin = problem.floor * diagonal, point[:0]
        if problem.margin_unit is not None:
            shift = jnp.where(phase_one, shift, auxiliary * problem.margin_unit)
            of_margin = jnp.log(jnp.where(phase_one, 1, point[-1:]))
        inflated = diagonal + (jnp.where(phase_one, auxiliary, 0) + change) * diagonal
        logs = [problem.barrier.logs(inflated, edges, shift), of_margin]
        for sign, limit in zip((1, -1), problem.box or (), strict=False):
            room = sign * (point[:-1] - finite_or(limit, 0))
            logs.append(jnp.log(jnp.where(jnp.isfinite(limit), room, 1)))
        return -jnp.concatenate(logs)

    def offset(point: Array) -> Array:
        """Divides each pivot by its diagonal entry, so that a larger diagonal earns no reward."""
        return (counts.astype(point.dtype) * jnp.log(problem.entries(point[:-1]).diagonal)).sum()

    return Phase(
        cost=cost,
        terms=terms,
        offset=offset,
        degree=sum(
            (jnp.isfinite(limit).sum().astype(unit.dtype) for limit in problem.box or ()),
            start=problem.barrier.degree + 1,
        ),
        nodes=len(counts),
        phase_one=phase_one,
        is_distance=~phase_one & (problem.least_weight is not None),
        least_mu=least_mu,
        most_steps=problem.most_steps,
        to_beat=jnp.where(phase_one, jnp.inf, problem.to_beat / unit),
        colouring=colouring_of(problem),
    )


def restricted(
    problem: BarrierProblem, held: Array, moving: Array, steps_taken: Array
) -> BarrierProblem:
    """The problem in the moving variables, with the steps that are left."""

    def whole(variables: Array) -> Array:
        return jnp.where(moving, variables, held)

    return problem._replace(
        entries=lambda variables: problem.entries(whole(variables)),
        cost=problem.cost and (lambda variables: _cost(problem, whole(variables), moving)),
        most_steps=None if problem.most_steps is None else problem.most_steps - steps_taken,
        box=problem.box and problem.box.only(moving),
    )


def _unit(problem: BarrierProblem, variables: Array) -> Array:
    """A first guess at the range of the cost."""
    if problem.cost is None:
        return jnp.ones((), variables.dtype)
    cost, slope = jax.value_and_grad(problem.cost)(variables)
    unit = jnp.abs(cost)
    if problem.least_weight is None:
        change = jnp.abs(slope * jnp.where(variables == 0, 1, variables)).sum()
        unit = jnp.where(change > 0, change, unit)
    return jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)


def run_phase(
    problem: BarrierProblem, method: Method, variables: Array, phase_one: Array
) -> PhaseEnd:
    unit, dtype = _unit(problem, variables), variables.dtype
    least_mu = jnp.asarray(method.tolerance(dtype) ** 3, dtype)
    if problem.least_weight is not None:
        lightest = jnp.where(phase_one, 1, jnp.minimum(problem.least_weight / unit, 1))
        least_mu = jnp.maximum(least_mu * lightest, float(jnp.finfo(dtype).tiny) ** 0.6)
    phase = phase_of(problem, phase_one, unit, least_mu)
    first_mu = max(method.first_mu, _MARGIN_MU if problem.cost is None else 0)
    first_mu = max(first_mu, 0 if problem.least_weight is None else _DISTANCE_MU)
    mu = jnp.asarray(first_mu / phase.degree, dtype)
    auxiliary, terms, usable = _first_auxiliary(phase, variables, mu)
    end = follow(phase, method, jnp.append(variables, auxiliary), terms, mu, usable)
    return PhaseEnd(
        point=end.point,
        phase_one=phase_one,
        unit=unit,
        mu=jnp.where(end.steps > 0, end.mu, 0),  # without a step, the barrier has had no part
        lighter=jnp.ones_like(variables),
        unresolved=_unresolved(problem, method, end, unit) & ~phase_one & end.converged,
        cost=jnp.where(usable, phase.cost(end.point) * jnp.where(phase_one, 1, unit), jnp.inf),
        converged=end.converged,
        multipliers=end.multipliers,
        steps=end.steps,
    )


def _first_auxiliary(phase: Phase, variables: Array, mu: Array) -> tuple[Array, Array, Array]:
    """The auxiliary variable's first value, the terms there, and whether that point is inside.

    It is 0 if that is inside, and otherwise the best of `_AUXILIARY_STARTS`.
    """
    candidates = jnp.asarray(np.append(0, _AUXILIARY_STARTS), mu.dtype)
    merits, terms = jax.vmap(lambda each: phase.values(jnp.append(variables, each), mu))(candidates)
    merits = finite_or(merits, jnp.inf)
    best = jnp.where(merits[0] < jnp.inf, 0, jnp.argmin(merits))
    return candidates[best], terms[best], merits[best] < jnp.inf


def _unresolved(problem: BarrierProblem, method: Method, end: Iterate, unit: Array) -> Array:
    """Which variables have a cost that the last μ still outweighs.

    A variable that its own cost holds, or a constraint that binds, has a curvature of at least
    about μ / tolerance, in the units of the entries. One that only the barrier holds has about μ.
    A constraint may bind several light variables in one direction only, so those must also be held
    by their own costs.
    """
    variables = end.point[:-1]
    if problem.cost is None:
        return jnp.zeros(len(variables), bool)
    # How far the entries move with each variable, from a product with random positive cotangents.
    entries, pull = jax.vjp(problem.entries, variables)
    pulls = (np.random.default_rng(0).uniform(0.5, 1, x.shape).astype(x.dtype) for x in entries)
    (reach,) = pull(Entries(*(x + jnp.zeros_like(y) for x, y in zip(pulls, entries, strict=True))))
    tolerance, ones = method.tolerance(variables.dtype), jnp.ones_like(variables)
    slack = end.stiffness[:-1] * tolerance < reach**2
    slopes, curvatures = jax.jvp(jax.grad(problem.cost), (variables,), (ones,))
    reach = jnp.where(reach == 0, 1, jnp.abs(reach))
    weights = (jnp.abs(curvatures) / reach + jnp.abs(slopes)) / reach
    outweighed = weights * tolerance**0.75 < end.mu * unit
    return (slack | (outweighed & (weights < _LIGHT * weights.max(initial=0)))) & (slopes != 0)
