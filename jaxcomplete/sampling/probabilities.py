"""The chance that a matrix from a law completes, by the sequential conditioning of Genz (1992).

A node's edges are C u, for a point u of the unit ball and a triangular C that earlier draws have
fixed. Each edge in turn is drawn from its law cut to the interval that the ball leaves it, and the
weight is the product of those intervals' masses. Its mean is the chance of completing.

The weight is smooth only if a node's widest edge comes last. Which one that is, is data. Moving its
row to the end leaves C with one entry above the diagonal in each row, which a rotation removes.

The points are Sobol's, under independent nested scrambles by the hash of Burley (2020). The spread
between the scrambles gives the standard error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx, ndtri_exp

from jaxcomplete.compiler import (
    ONE,
    ZERO,
    Builder,
    Function,
    Program,
    ProgramTooLarge,
    Slot,
    dependencies,
    differentiable,
    map_lanes,
    with_rule,
)
from jaxcomplete.completion import complete_in_space
from jaxcomplete.engine import CholeskyRow, CorrelationRecorder
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import GRAPHS_CACHED, Entries, Refusal, Space, as_count, exportable, warn
from jaxcomplete.numerics import appended, clipped, finite_or, loops, map_members, padded
from jaxcomplete.runtime import bounded_jit, is_traced, pruned
from jaxcomplete.sampling import rejection, stream
from jaxcomplete.sampling.balls import Balls, balls_of, check_given, with_unit_diagonal
from jaxcomplete.sampling.laws import Law
from jaxcomplete.sampling.stream import Words

#: A step takes up to `_POINTS` points under each scramble, and a scramble lasts `_BLOCKS` steps.
_SCRAMBLES, _POINTS, _BLOCKS = 32, 128, 8
#: Below this effective size, the draws that matter most have usually not been seen yet.
_LEAST_ESS = 40
#: A jump in the weight is ignored if it affects fewer draws than this, as chance could fake it.
_LEAST_JUMP = 3
#: In standard deviations, this stands for infinity. Its square is finite in float32.
_FAR = 2.0**50
Slots = Sequence[Slot]


@exportable
class Probability(NamedTuple):
    """What `probability` estimated. Each field has the law's batch shape.

    Attributes:
        probability: that a matrix from the law completes.
        log_probability: its log, which keeps its digits near both 0 and 1.
        stderr: the standard error of `probability`: 0 if it is exact, and infinite if the draws
            support none.
        ess: the lesser of the effective sample sizes of the weights and of their complements.
    """

    probability: Array
    log_probability: Array
    stderr: Array
    ess: Array


def probability(
    key: Array, dag: DAG, law: Law, n: int | float = 4096, *, space: Space = "covariance"
) -> Probability:
    """The chance that a matrix from the law completes, with a derivative in the law's fields.

    The draws support no estimate if `ess` is below 40, or the chance of failing below 1 / n. Then
    `stderr` is infinite, and derivatives are NaN; or 0, if no draw has weight. They are also NaN
    beyond the first order, and where the weight jumps, as at a node of held edges.

    Args:
        key: one JAX key, such as `jax.random.key(0)`. All members share their random numbers.
        dag: the `DAG` of the known entries, with p nodes and E edges.
        law: a `Normal`, `Uniform` or `FisherZ`, whose fields broadcast to `(..., E)`.
        n: the number of draws, which is rounded up to fill 32 scrambles of Sobol's points.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        A `Probability`, with `probability`, `log_probability`, `stderr` and `ess`, each `(...)`.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> found = jc.probability(jax.random.key(0), collider, jc.Normal(0.6, 0.1))
    >>> print(f"{found.probability:.3f}", found.stderr < 1e-3)
    0.928 True
    """
    found = _probability(*_checked(key, dag, law, n, space, None))
    if not is_traced(found) and (doubtful := np.isinf(found.stderr)).any():
        cause = "completing is too rare; raise n, or for edges uniform on (-1, 1) use volume"
        if np.asarray(found.probability)[doubtful][0] > 0.5:
            cause = (
                "failing is too rare; raise n, or use failure_probability(key, dag, gamma, scale)"
            )
        first = f", first for the member {np.argwhere(doubtful)[0].tolist()}" * bool(doubtful.ndim)
        warn(f"the draws support no standard error{first}: {cause}")
    return found


def sample_law(key: Array, dag: DAG, law: Law, n: int, space: Space, dtype: Any) -> Any:
    return _weighted(*_checked(key, dag, law, n, space, dtype))


def _checked(key: Array, dag: DAG, law: Law, n: Any, space: Space, dtype: Any) -> tuple[Any, ...]:
    balls = balls_of(dag, space, check_given(dag, None, space)[0])
    if not isinstance(law, Law):
        raise TypeError(f"law must be a Normal, Uniform or FisherZ, got {type(law).__name__}")
    count = as_count(n, most=rejection.MOST_DRAWS)
    return balls, type(law), count, stream.seed_of(key), law._checked(dag, dtype)


@bounded_jit("kind", "n")
def _weighted(balls: Balls, kind: Any, n: int, seed: Words, law: Any) -> tuple[Entries, Array]:
    dag, keys = balls.plan.dag, stream.keys_from(seed, stream.words(0), n)
    numbers = (stream.uniform(keys, len(dag.edges), law[0].dtype) + 1) / 2
    arrays = _shared_work(balls, kind, *law), lax.expand_dims(numbers, range(1, law[0].ndim))
    edges, logs, *_ = map_lanes(_conditioning(balls, kind)[1], *arrays)
    # Rounding can put a draw on the boundary, and to move it inside would move held edges too.
    gamma = with_unit_diagonal(dag, edges)
    logs = jnp.where(complete_in_space(dag, gamma, balls.space).feasible, logs[..., 0], -jnp.inf)
    return gamma, jnp.where(jnp.isnan(edges).any(-1), jnp.nan, logs)


@bounded_jit("kind", "n")
def _probability(balls: Balls, kind: Any, n: int, seed: Words, law: Any) -> Probability:
    def estimate(seed: Words, fields: Array, with_slopes: bool = False) -> list[Array]:
        member = partial(_estimate, balls, kind, n, with_slopes, seed)
        return map_members(member, _SCRAMBLES * _POINTS * fields.shape[-1], fields)

    def with_tangents(given: Any, tangents: Any) -> Any:
        """The slopes are summed as the draws are made, so nothing is kept for a reverse pass."""
        *found, slopes = estimate(given[0], lax.stop_gradient(given[1]), True)
        slopes = with_rule(lambda tangent, *_: jnp.nan * tangent, slopes, given[1])
        both = jnp.stack([found[0][..., None] * slopes, slopes])
        moves = map_lanes(_dot(slopes.shape[-1]), both, tangents[1])[0][..., 0]
        return found, [*moves, *map(jnp.zeros_like, found[2:])]

    values = jax.custom_jvp(lambda seed, fields: estimate(seed, fields))
    values.defjvp(with_tangents)
    return Probability(*values(seed, jnp.concatenate(law, -1)))


@lru_cache(GRAPHS_CACHED)
def _dot(size: int) -> Program:
    """Zero absorbs NaN here, so that a member that a loss masks cannot spoil its gradient."""
    builder = Builder(size, size)
    return builder.program([builder.dot(zip(*builder.inputs, strict=True))], zero_absorbs=True)


def _sobol(size: int, count: int) -> np.ndarray:
    """`(size, count)`: the first points, with their bits reversed. SciPy's table may be reused."""
    from scipy.stats.qmc import Sobol

    points = Sobol(min(count, Sobol.MAXDIM), scramble=False).random_base2(size.bit_length())
    return _reversed((points[:size, np.arange(count) % Sobol.MAXDIM] * 2**32).astype(np.uint32))


def _reversed(bits: Any) -> Any:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        bits = (bits & mask) << width | bits >> width & mask
    return bits


def _scrambled(points: Array, seed: Words, number: Array, dtype: np.dtype) -> Array:
    """`(scrambles, points, E)` on (0, 1). In the hash, each bit depends only on those below it."""
    places = jnp.arange(_SCRAMBLES * points.shape[1], dtype=jnp.uint32).reshape(_SCRAMBLES, 1, -1)
    offset, factor = stream.keys_at(seed, Words(number.astype(jnp.uint32), places))
    bits = (points[None] + offset) * (factor | 1)
    for even in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        bits ^= bits * np.uint32(even)
    digits = min(jnp.finfo(dtype).nmant, 31)
    return ((_reversed(bits) >> 32 - digits).astype(jnp.int32).astype(dtype) + 0.5) / 2.0**digits


def _estimate(balls: Balls, kind: Any, n: int, with_slopes: bool, seed: Words, fields: Any) -> Any:
    """For one member: the fields of a `Probability`, and the slopes of its log."""
    program, dtype = _conditioning(balls, kind)[1], fields.dtype
    steps = -(-n // (_SCRAMBLES * _POINTS))
    size, blocks = -(-n // (_SCRAMBLES * steps)), min(steps, _BLOCKS)
    table = _sobol(blocks * size, len(balls.owner)).reshape(blocks, size, len(balls.owner))
    shared, to_fields = jax.vjp(lambda x: _shared_work(balls, kind, *jnp.split(x, 2)), fields)

    def weigh(numbers: Array, shared: Array) -> Any:
        _, logs, *others = map_lanes(program, shared, numbers)
        return logs[..., 0], others

    def add_step(state: Any) -> Any:
        """The weights are in units of exp(peak), where that is the greatest log weight so far."""
        step, last_peak, varies, means = state
        numbers = _scrambled(jnp.asarray(table)[step % blocks], seed, step // blocks, dtype)
        logs, pull, (losses, intervals) = jax.vjp(partial(weigh, numbers), shared, has_aux=True)
        peak = jnp.maximum(last_peak, logs.max())
        weights, rest, unit = jnp.exp(logs - peak), -jnp.expm1(logs), jnp.exp(last_peak - peak)
        new = [weights.mean(1), (weights**2).mean(), rest.mean(), (rest**2).mean()]
        if with_slopes:
            new += [pull(weights / weights.size)[0], losses.mean((0, 1)), (losses**2).mean((0, 1))]
        old = (a * b for a, b in zip(means, (unit, unit**2, 1, 1, unit, 1, 1), strict=False))
        means = [a + (b - a) / (step + 1).astype(dtype) for a, b in zip(old, new, strict=True)]
        return step + 1, peak, varies | (intervals != intervals[0, 0, 0]).any(), means

    shapes = [_SCRAMBLES, (), (), (), *[len(shared), *[program.output_sizes[2]] * 2] * with_slopes]
    start = np.int32(0), jnp.finfo(dtype).min / 2, False, [jnp.zeros(x, dtype) for x in shapes]
    end = loops.while_loop(lambda state: state[0] < steps, partial(pruned, add_step), start)
    _, peak, varies, (weights, squares, failure, failure_squares, *for_slopes) = end
    mean, draws = weights.mean(), _SCRAMBLES * size * steps
    ess = float(draws) * finite_or(jnp.minimum(mean**2 / squares, failure**2 / failure_squares), 0)
    # Skewed draws understate their spread. And all draws miss a way to fail whose chance is
    # 3.6 / n up to 3 times in 100, so three standard errors must cover that much.
    spread = weights.std(ddof=1) / mean / _SCRAMBLES**0.5 * (1 + 2 * _LEAST_ESS / ess)
    log, is_known = peak + jnp.log(mean), (ess >= _LEAST_ESS) & (failure > 1 / draws)
    stderr = jnp.where(is_known, jnp.exp(log) * jnp.hypot(spread, 1.2 / draws), jnp.inf)
    stderr, ess = jnp.where(varies, stderr, 0), jnp.where(varies, jnp.minimum(ess, n), n)
    found = [jnp.exp(log), log, stderr, ess]
    if with_slopes:
        slopes, loss, square = for_slopes
        is_smooth = ~varies | is_known & ~_has_jump(loss, square, failure, draws)
        slopes = jnp.where(is_smooth, to_fields(slopes)[0] / mean, jnp.nan)
        found.append(jnp.where(mean > 0, slopes, 0))
    return [jnp.where(jnp.isnan(fields).any(), jnp.nan, each) for each in found]


def _has_jump(loss: Array, square: Array, failure: Array, draws: int) -> Array:
    """Whether the weight falls so steeply at some node that the draws miss its slope.

    For each node, `loss` and `square` are the first two moments of the share of weight lost there.
    Only draws that lose a part have a slope. At a jump they are few, yet the loss varies.
    """
    partly, variance = loss - square, square - loss**2
    jumps = jnp.where(partly < _LEAST_ESS / draws, jnp.maximum(variance - 10 * partly, 0), 0)
    return (jumps > _LEAST_JUMP / draws).any() | (jumps.sum() > failure / 20)


def _interpolant(function: Callable[..., Any], t: Array) -> Array:
    """At t, the polynomial that matches the function at the Chebyshev points of (−1, 1).

    In float64 the normal's tail is then right to 5e-15 of itself, and its inverse to 3e-9.
    """
    series = Chebyshev.interpolate(function, 4 + 2 * t.dtype.itemsize).convert(kind=Polynomial)
    terms: Any = series.coef.tolist()
    while len(terms) > 1:  # Estrin's scheme, whose steps need not wait for one another
        pairs = [a + b * t for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, t = pairs + terms[2 * len(pairs) :], t * t
    return terms[0]


def _gap(a: Array, b: Array) -> Array:
    """From the mean to the interval (a, b). Its masses are held in units of exp(−gap² / 2)."""
    return jnp.where(a > 0, a, jnp.where(b < 0, -b, 0))


def _tail(end: Array, a: Array, b: Array) -> Array:
    """The standard normal's mass beyond one end of (a, b), on the side away from the mean."""
    x, gap = jnp.abs(end), _gap(a, b)
    inverse = 1 / (x + 4)

    def scaled_mills_ratio(t: np.ndarray) -> np.ndarray:
        return 4 / (1 - t) * erfcx(8**0.5 * (1 + t) / (1 - t))

    scaled = _interpolant(scaled_mills_ratio, 1 - 8 * inverse)
    return jnp.exp((gap - x) * (gap + x) / 2) * scaled * inverse


def _mass(a: Array, b: Array, below: Array, above: Array) -> Array:
    return jnp.where((a < 0) & (b > 0), 1 - (below + above), jnp.abs(below - above))


def _log_mass(a: Array, b: Array, below: Array, above: Array) -> Array:
    excess = jnp.where((a < 0) & (b > 0), -(below + above), 0)
    mass, gap = _mass(a, b, below, above), _gap(a, b)
    # The quotient puts back what rounding took from a mass near 1.
    lost = jnp.where(excess < 0, (excess - (mass - 1)) / mass, 0)
    return jnp.where((a < b) & (mass > 0), jnp.log(mass) + lost - gap * gap / 2, -jnp.inf)


def _quantile(a: Array, b: Array, u: Array, below: Array, above: Array) -> Array:
    """Of the standard normal cut to (a, b), by way of the nearer tail."""
    mass = _mass(a, b, below, above)
    lower, upper = below + u * mass, above + (1 - u) * mass
    is_low = (b <= 0) | (a < 0) & (lower < upper)
    r = jnp.sqrt(_gap(a, b) ** 2 - 2 * jnp.log(jnp.where(is_low, lower, upper)))

    def shortfall(t: np.ndarray) -> np.ndarray:
        r = 1.177 * (2 / (1 + t)) ** 4
        return r + ndtri_exp(-r * r / 2)

    size = r - _interpolant(shortfall, 2 * jnp.sqrt(jnp.sqrt(1.177 / r)) - 1)
    return jnp.clip(jnp.where(is_low, -size, size), a, b)


def _log_mass_tangent(builder: Builder, log: Slot, at: Slots, along: Slots) -> Slot:
    slopes = (builder.apply(_DENSITY, end, log) for end in at[:2])
    return builder.sum(zip((-1, 1), slopes, along, strict=False))


def _quantile_tangent(builder: Builder, z: Slot, at: Slots, along: Slots) -> Slot:
    shares = builder.subtract(ONE, [(at[2], ONE)]), at[2]
    slopes = (builder.apply(_SHIFT, end, z, x) for end, x in zip(at, shares, strict=False))
    return builder.dot(zip(slopes, along, strict=False))


_TAIL = Function("tail", _tail)
_LOG_MASS = Function("log mass", _log_mass, _log_mass_tangent)
_QUANTILE = Function("quantile", _quantile, _quantile_tangent)
_DENSITY = Function("density", lambda x, log: jnp.exp(-x * x / 2 - log) / math.sqrt(2 * math.pi))
_SHIFT = Function("shift", lambda end, z, share: share * jnp.exp((z - end) * (z + end) / 2))
#: The share of its weight that a draw loses at an edge, unless it had none before.
_LOSS = Function("loss", lambda log, before: jnp.where(before > -jnp.inf, -jnp.expm1(log), 0))
_LOG = differentiable(lambda x: jnp.where(x > 0, jnp.log(x), -jnp.inf))
_ROOT = differentiable(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0))
#: Only rounding, or a draw without weight, takes such a ratio beyond ±1.
_RATIO = differentiable(lambda a, b: jnp.where(b > 0, clipped(a / b), 0))


@cache
def _noise_at(kind: type[Law], side: int) -> Function:
    """An end of an interval, as a value of the noise. An edge that is held there is outside."""
    low, high = (0, 1) if kind.noise == "uniform" else (-_FAR, _FAR)

    def noise_at(first: Array, second: Array, end: Array) -> Array:
        noise = kind._noise_at(first, second, end)
        within = jnp.where(noise <= low, low, jnp.where(noise >= high, high, noise))
        return jnp.where(noise == noise, within, low if side > 0 else high)

    return differentiable(noise_at)


def _draw(builder: Builder, kind: Any, law: Slots, u: Slot, centre: Slot, half: Slot) -> Slots:
    """An edge within `centre ± half`, and the log of that interval's mass."""
    ends = {side: builder.sum([(1, centre, ONE), (side, half, ONE)]) for side in (-1, 1)}
    a, b = (builder.apply(_noise_at(kind, side), *law, end) for side, end in ends.items())
    if kind.noise == "uniform":
        mass = builder.subtract(b, [(a, ONE)])
        noise, log_mass = builder.dot([(a, ONE), (u, mass)]), builder.apply(_LOG, mass)
    else:
        tails = [builder.apply(_TAIL, end, a, b) for end in (a, b)]
        noise = builder.apply(_QUANTILE, a, b, u, *tails)
        log_mass = builder.apply(_LOG_MASS, a, b, *tails)
    return builder.apply(differentiable(kind._edge), *law, noise), log_mass


def _shared_work(balls: Balls, kind: Any, first: Array, second: Array) -> Array:
    """The first input of a draw's program. Each node's widest edge is chosen here."""
    table = padded([balls.edges(node) for node in range(balls.plan.size)], len(balls.owner))
    widths = appended(kind._edge(first, second, 1) - kind._edge(first, second, -1), -1)[..., table]
    # Later edges are favoured, so that the choice does not change at equal widths.
    favour = np.geomspace(1, 1.618, table.shape[1], dtype=first.dtype)
    chosen = (widths * jnp.broadcast_to(favour, widths.shape)).argmax(-1)[..., balls.owner]
    places = (table[balls.owner] == np.arange(len(balls.owner))[:, None]).argmax(1)
    widest = (chosen == jnp.broadcast_to(places, chosen.shape)).astype(first.dtype)
    return map_lanes(_conditioning(balls, kind)[0], first, second, widest, widest)[0]


@lru_cache(GRAPHS_CACHED)
def _conditioning(balls: Balls, kind: type[Law]) -> tuple[Program, Program]:
    """A program for what all draws share, and one from that and E uniform numbers for a draw.

    A draw gives the edges; the log weight; the loss at each node's last edge, where that can vary;
    and the sum of all the intervals' centres and widths, which shows whether any does vary.
    """
    builder = Builder(*[len(balls.owner)] * 4, budget=balls.plan.budget)
    (first, second, widest, uniform), dot, apply = builder.inputs, builder.dot, builder.apply
    numbers, edges = iter(uniform), [ZERO] * len(uniform)
    totals, losses, intervals = [ZERO], list[Slot](), list[Slot]()

    def pick(slots: Slots, flags: Slots) -> Slot:
        """The slot whose flag is 1."""
        return slots[0] if len(set(slots)) == 1 else dot(zip(slots, flags, strict=False))

    def own_row(node: int, rows: list[CholeskyRow]) -> tuple[CholeskyRow, list[Slot]]:
        members, own, before = balls.members[node], balls.edges(node), totals[-1]
        if not own:
            return CholeskyRow(node, {}, ONE), []
        whole = zip(own, (row.loadings | {row.node: row.spread} for row in rows), strict=True)
        lines = [[first[e], second[e], *(row.get(a, ZERO) for a in members)] for e, row in whole]
        is_last = [widest[edge] for edge in own]
        passed = list(accumulate(is_last, lambda a, b: dot([(a, ONE), (b, ONE)])))
        # Each edge but the last takes the line in its own place, or the next.
        flags = [(builder.subtract(ONE, [(flag, ONE)]), flag) for flag in passed]
        choices = [*zip(pairwise(lines), flags, strict=False), (lines, is_last)]
        # The point so far, and the one direction among its coordinates that no edge has yet fixed.
        point, free, radius, drawn = [ZERO], [ONE], ONE, list[Slot]()
        for n, (candidates, chosen) in enumerate(choices):
            line = [pick(column, chosen) for column in zip(*candidates, strict=True)]
            law, row = line[:2], [*line[2:], ZERO]
            centre, cos = (dot(zip(row, each, strict=False)) for each in (point, free))
            length, sin = ONE, row[n + 1]
            if n or (not balls.covariance and (cos, sin) != (ONE, ZERO)):
                length = apply(_ROOT, dot([(cos, cos), (sin, sin)]))
                cos, sin = (each and apply(_RATIO, each, length) for each in (cos, sin))
            half = builder.multiply(length, radius)
            edge, log_mass = _draw(builder, kind, law, next(numbers), centre, half)
            tanh = apply(_RATIO, builder.subtract(edge, [(centre, ONE)]), half)
            old, new = (builder.multiply(builder.multiply(tanh, radius), x) for x in (cos, sin))
            point = [*(dot([(a, ONE), (old, b)]) for a, b in zip(point, free, strict=True)), new]
            free = [*(builder.sum([(-1, sin, each)]) for each in free), cos]
            radius = builder.multiply(radius, apply(_ROOT, builder.subtract(ONE, [(tanh, tanh)])))
            totals.append(dot([(totals[-1], ONE), (log_mass, ONE)]))
            drawn.append(edge)
            intervals.extend([centre, half])
        losses.extend([apply(_LOSS, log_mass, before)] * (half != ONE))
        for n, edge in enumerate(own):
            moved = passed[n - 1] if n else ZERO
            edges[edge] = pick(
                [drawn[-1], drawn[n], drawn[n - 1]], [is_last[n], flags[n][0], moved]
            )
        loadings = dict(zip(members, point, strict=False))
        return CholeskyRow(node, loadings, radius), [edges[edge] for edge in own]

    try:
        if balls.covariance:
            CorrelationRecorder(builder, balls.plan, balls.members, balls.rank).record(own_row)
        else:
            rows: dict[int, CholeskyRow] = {}
            for node in balls.order:
                rows[node] = own_row(node, [rows[child] for child in balls.members[node]])[0]
        check = dot((each, ONE) for each in intervals)
        return _split(builder.program(edges, totals[-1:], losses, [check]))
    except ProgramTooLarge as error:
        raise Refusal(f"for smooth weights, {error}", "use monte_carlo, which counts") from None


def _split(whole: Program) -> tuple[Program, Program]:
    """The work that does not depend on the uniform numbers, and the rest."""
    operations, varies = whole.operations, np.array(list(map(bool, dependencies(whole, 3))))
    reads = operations.factors[varies[whole.first_result + operations.owners()]].ravel().tolist()
    shared = sorted(
        {slot for slot in chain(reads, *whole.outputs) if slot > ONE and not varies[slot]}
    )
    builder = Builder(len(shared), whole.input_sizes[3])
    known = [ZERO, ONE, *shared, *range(whole.first_result)[whole.input_slots(3)]]
    slots: Any = {slot: n for n, slot in enumerate(known)}
    for slot, operation in enumerate(operations, whole.first_result):
        if varies[slot]:
            slots[slot] = builder.replay(operation, slots)
    rest = builder.program(*([slots[slot] for slot in output] for output in whole.outputs))
    return replace(whole, outputs=(tuple(shared),), derived={}), rest
