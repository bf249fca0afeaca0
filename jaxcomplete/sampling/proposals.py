"""Weighted proposals from independent coordinates, and the room that they leave given entries.

The density det^(η − 1) is, in coordinates, the weight times Π sech(z)^(power + 2η − 2). Under each
factor alone sinh z is a scaled Student's t, which Bailey's polar method draws without rejection.
"""

import math
from collections.abc import Hashable
from functools import lru_cache, partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import LEAST, ONE, Builder, Program, differentiable, map_lanes
from jaxcomplete.engine import failure_program
from jaxcomplete.graphs import DAG, Graph, list_names, nx
from jaxcomplete.inputs import GRAPHS_CACHED, Entries, Status
from jaxcomplete.numerics import clipped
from jaxcomplete.patterns import complete_maxdet
from jaxcomplete.runtime import bounded_jit, eval_context, expects_cpu, is_traced, setting
from jaxcomplete.sampling import stream
from jaxcomplete.sampling.balls import SLACK, Balls, NoRoom, NoRoomFound
from jaxcomplete.sampling.coordinates import (
    Point,
    at_sinh,
    forward,
    inside,
    is_spoilt,
    recorded,
)
from jaxcomplete.sampling.stream import Words

#: The most proposals in which to look for room for the given entries.
_ROOM_TRIALS = 1 << 16


def proposals_at_once(balls: Balls, dtype: np.dtype) -> tuple[int, ...]:
    """On a CPU, and elsewhere."""
    values = 2 * len(balls.owner) + balls.plan.size
    each = (stream.draws_at_once(values, dtype, platform) for platform in stream.PLATFORMS)
    return tuple(setting("proposals_at_once", lanes) for lanes in each)


def propose(balls: Balls, keys: Words, given: Array, eta: Any = 1) -> tuple[Point, Array]:
    """For each key a point, and the log of a uniform number to accept it by."""
    sinh, thresholds = random_coordinates(keys, beta_shapes(balls, jnp.asarray(eta, given.dtype)))
    point = at_sinh(balls, sinh, given, eta)
    log_weight = point.log_weight if balls.weighted else jnp.zeros_like(point.log_weight)
    log_weight = jnp.where(point.has_room, log_weight, -jnp.inf)
    return point._replace(log_weight=log_weight), thresholds


def beta_shapes(balls: Balls, eta: Array) -> Array:
    """`(1, F)`: (1 + tanh z) / 2 is Beta, with this for both parameters."""
    return eta + np.asarray(balls.powers / 2 - 1, eta.dtype)[None]


def random_coordinates(keys: Words, shapes: Array) -> tuple[Array, Array]:
    """For each key, sinh of the coordinates, and the log of a uniform number to accept them by."""
    count = shapes.shape[1]
    angles, levels = jnp.split(stream.uniform(keys, 2 * count + 1, shapes.dtype), [count], -1)
    return _sinh(angles, _log_level(levels[:, :-1]), shapes), _log_level(levels[:, -1])


def _log_level(number: Array) -> Array:
    return jnp.log((number + 1) / 2)


def _sinh(angle: Array, log_level: Array, shape: Array) -> Array:
    # Beyond this cap the square would overflow, and the correlation rounded to 1 long before.
    exponent = jnp.minimum(-log_level / shape, -4 * math.log(jnp.finfo(shape).eps))
    series = [(-1) ** n / math.factorial(2 * n + 1) for n in range(3 + shape.dtype.itemsize)]
    x = angle * (math.pi / 2)
    sine = x * reduce(lambda total, each: total * (x * x) + each, series[::-1])
    return sine * jnp.sqrt(jnp.expm1(exponent))


def _sech(sinh: Array) -> Array:
    return lax.rsqrt(1 + sinh**2)


def _for_sampler(rejects: bool, balls: Balls, keys: Words, given: Array, eta: Array) -> Any:
    shapes, key = beta_shapes(balls, eta), jnp.stack(keys, -1)
    if program := expects_cpu() and _in_one_pass(balls, eta.dtype):
        edges, others = map_lanes(program, stream.packed(keys, eta.dtype), shapes)
        log_weight, thresholds, blamed = jnp.unstack(others, axis=-1)
        fails = blamed < jnp.inf
    else:
        (edges, log_weight, *_), thresholds = propose(balls, keys, given, eta)
        fails = is_spoilt(balls, edges)
    accepted = (thresholds if rejects else -jnp.inf) < log_weight

    def to_sinh(key: Array, shapes: Array) -> Array:
        return random_coordinates(Words(*key.T), shapes)[0]

    return inside(balls, edges, accepted & fails, given, to_sinh, key, shapes), log_weight, accepted


@lru_cache(GRAPHS_CACHED)
def _in_one_pass(balls: Balls, dtype: np.dtype) -> Program | None:
    """The same work while a group of proposals is in the cache, on all of a CPU's cores."""
    count, plan = len(balls.owner), balls.plan
    if balls.given or not (to_edges := recorded(forward, balls)):
        return None
    if not (verdict := failure_program(plan, balls.space)):
        return None
    builder = Builder(8 // dtype.itemsize, count)
    log, sinh, sech, clip = (
        partial(builder.apply, differentiable(each)) for each in (_log_level, _sinh, _sech, clipped)
    )
    numbers = stream.record_numbers(builder, "centred", builder.inputs[0], 2 * count + 1)
    sinhs = list(map(sinh, numbers, map(log, numbers[count:]), builder.inputs[1]))
    tanhs = [builder.multiply(each, sech(each)) for each in sinhs]
    edges, (log_weight, _), _ = builder.inline(to_edges, [*tanhs, *map(sech, sinhs)])
    edges = list(map(clip, edges))
    lowered = builder.sum([(1, ONE, ONE), (-SLACK * float(np.finfo(dtype).eps), ONE, ONE)])
    blamed = [builder.inline(verdict, [*[x] * plan.size, *edges])[0][0] for x in (ONE, lowered)]
    return builder.program(edges, [log_weight, log(numbers[-1]), builder.apply(LEAST, *blamed)])


rejecting, weighing = partial(_for_sampler, True), partial(_for_sampler, False)


def check_room(dag: DAG, balls: Balls, given: Array) -> None:
    """Refuse given entries for which no room is found. Traced entries cannot be checked."""
    if not balls.given or is_traced(given):
        return
    lanes = proposals_at_once(balls, given.dtype)[0]
    for start in range(0, min(_ROOM_TRIALS, 64 * lanes), lanes):
        has_room = _trial_room(balls, given, start)
        if has_room.all(1).any():
            return
        if not has_room[:, balls.fixed_radii].all():
            break
    with eval_context():
        _refuse(dag, balls, int(np.logical_and.accumulate(has_room, 1).any(0).argmin()), given)


def _refuse(dag: DAG, balls: Balls, first: int, given: Array) -> None:
    """Name the given entries that leave no room at the node `with_radius[first]`."""
    dag, node = balls.plan.dag._renamed(dag.nodes), balls.with_radius[first]
    among = {node, *balls.held[node]}
    if not balls.fixed_radii[first]:
        among |= {dag.index[name] for name in nx.ancestors(dag.to_networkx(), dag.nodes[node])}
    edges = [edge for edge in balls.given if among.issuperset(balls.plan.edges[edge])]
    edges.sort(key=lambda edge: -balls.rank[balls.owner[edge]])
    names = list_names(dag.edges[edge] for edge in edges)
    cause = f"they leave {dag.nodes[node]!r} no variance of its own"
    pattern = Graph([dag.edges[edge] for edge in balls.given], dag.nodes)
    known = Entries(jnp.ones(len(dag.nodes), given.dtype), given)
    refuted = Status.NOT_POSITIVE, Status.SINGULAR
    if balls.fixed_radii[first] or complete_maxdet(pattern, known).status in refuted:
        cause = f"the given entries {names} admit no completion: {cause}"
        raise NoRoom(cause, "weaken or free one of them")
    raise NoRoomFound(
        f"no completion of the given entries {names} was found, though one may exist: in every "
        f"proposal {cause}",
        f"if the model allows it, put {dag.nodes[node]!r} before its parents, or else weaken one",
    )


def nodes_without_room(dag: DAG, balls: Balls, given: Array) -> list[Hashable]:
    """The nodes whose given entries some of a batch of proposals leave no room for."""
    always = balls.fixed_radii if balls.fixed_radii.all() else _trial_room(balls, given, 0).all(0)
    return [dag.nodes[balls.with_radius[n]] for n in np.flatnonzero(~always)]


def _trial_room(balls: Balls, given: Array, start: int) -> np.ndarray:
    """`(lanes, nodes with_radius)`, for a stretch of a fixed stream."""
    with eval_context():
        return np.asarray(_radii(balls, stream.words(0), stream.words(start), given)) > 0


@bounded_jit()
def _radii(balls: Balls, seed: Words, start: Words, given: Array) -> Array:
    keys = stream.keys_from(seed, start, proposals_at_once(balls, given.dtype)[0])
    return propose(balls, keys, given)[0].radii
