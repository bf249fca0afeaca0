"""Random completions within limits, each the end of a Gibbs chain of its own.

A sweep draws each blank of each row in turn, given all the other entries. With x the row and M the
inverse of the matrix without it, the row's pivot is 1 − xᵀMx. That is quadratic in one entry, so
its range is an interval. M comes from the whole inverse by a change of rank one.

Chains lie along the last axis of every array.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import by_platform, on_host, with_rule, xp
from jaxcomplete.convex import find_inside, heaviest
from jaxcomplete.graphs import Graph, LabelledMatrix, align, list_names, split_labels
from jaxcomplete.inputs import (
    Entries,
    Limits,
    Refusal,
    check_limits,
    graph_jit,
    is_traced,
    known_mask,
    outer,
    to_matrix,
    warn,
)
from jaxcomplete.numerics import linalg, loops, namespace, padded
from jaxcomplete.sampling.given import NoRoom
from jaxcomplete.sampling.stream import Words, advanced, keys_at, keys_from, uniform, words

#: The numbers in the matrices of the chains that run together, on a CPU and on an accelerator.
_CPU_VALUES, _ACCELERATOR_VALUES = 1 << 16, 1 << 26
#: Chains are slow if an entry at their middle and at their end correlate by more than this.
_REMEMBERED, _FEWEST_JUDGED = 0.25, 20


def default_sweeps(p: int) -> int:
    """At least twice what `experiments/chain_mixing.py` finds to be enough."""
    return max(100, p * p // 4)


def chain_ends(
    graph: Graph,
    entries: Entries,
    seed: Words,
    n: int,
    eta: Any,
    ends: tuple[Any, Any],
    sweeps: int,
) -> Array:
    """`(n, p, p)`. `ends` are the lower and upper limits, as the caller gave them."""
    if not is_traced(eta) and eta < 1:
        raise ValueError(f"Markov chains need an eta of at least 1, got {eta:g}")
    with on_host(not is_traced((entries, ends))):
        limits, start, usable = _prepared(graph, jax.tree.map(xp.asarray, entries), ends)
    dtype = entries.edges.dtype
    lower, upper, start = (each.astype(dtype) for each in (*limits, start))
    arguments = entries, Limits(lower, upper), start, eta, usable & (eta >= 1)
    draws, memory = _run(graph, n, seed, np.int32(sweeps), *arguments)
    if is_traced(memory):
        return draws
    if np.isnan(draws[0]).any():
        raise Refusal(f"in {dtype}, the chains have no room to move", "use float64, or leave more")
    if n >= _FEWEST_JUDGED and memory > _REMEMBERED + 4 / n**0.5:
        warn(
            f"after {sweeps:,} sweeps the chains have not mixed: an entry at their end still has a "
            f"correlation of {memory:.2f} with its value half way; ask for more sweeps"
        )
    return draws


def _prepared(graph: Graph, entries: Entries, ends: Any) -> tuple[Limits, Any, Any]:
    """The blanks' limits, a start at a unit diagonal, and whether they are usable.

    On the host, what is not usable raises.
    """
    known, names, traced = known_mask(graph), graph.nodes, is_traced((entries, ends))
    given = to_matrix(graph, entries).astype(entries.edges.dtype if traced else float)
    limits = Limits.of(*map(partial(_as_matrix, graph, given.dtype), ends, Limits._fields))
    limits = limits.only(~np.eye(len(names), dtype=bool))
    wrong = check_limits(limits, lambda place: (names[place[0]], names[place[1]]))
    units, blanks = outer(xp.sqrt(entries.diagonal)), limits.only(~known)
    misplaced = known & Limits(*(x.astype(units.dtype) for x in limits)).miss(given, units)
    start = xp.where(np.eye(len(names), dtype=bool), 1, xp.where(known, given / units, 0))
    inside = find_inside(xp.stop_gradient(start), known, xp.stop_gradient(blanks), 0.0)
    is_closed = xp.maximum(blanks.lower, -1) >= xp.minimum(blanks.upper, 1)
    if traced:
        return blanks, inside.matrix, inside.found & ~(wrong | misplaced | is_closed).any()
    for i, j in np.argwhere(~np.isfinite(start) | ~(units > 0))[:1]:
        raise ValueError(
            f"at {names[i], names[j]!r}, an entry is not finite or a variance is not positive"
        )
    for i, j in np.argwhere(misplaced)[:1]:
        raise NoRoom(f"the known entry {names[i], names[j]!r} lies outside its limits")
    for i, j in np.argwhere(is_closed)[:1]:
        cause = f"the limits of {names[i], names[j]!r} leave the chains no room"
        raise Refusal(cause, "widen them, or give that entry as known")
    if not inside.found:
        among = (
            list_names(names[node] for node in heaviest(inside.blame))
            if inside.blame.any()
            else "all"
        )
        cause = f"the known entries and any limits among {among}"
        if inside.refuted:
            raise NoRoom(f"{cause} admit no completion")
        raise Refusal(f"{cause} leave the chains no room: only singular completions", "widen them")
    return blanks, inside.matrix, np.True_


def _as_matrix(graph: Graph, dtype: Any, limit: Any, name: str) -> Any:
    """`(p, p)`, with NaN for no limit. A number binds the blanks, and one triangle is enough."""
    names, limit = split_labels(np.nan if limit is None else limit)
    if names is not None:  # It may leave variables out.
        listed = set(map(str, names))
        absent = [node for node in graph.nodes if str(node) not in listed]
        whole = namespace(limit).pad(limit * 1.0, (0, len(absent)), constant_values=np.nan)
        limit = align(LabelledMatrix((*names, *absent), whole), graph.nodes)
    limit, p = limit if is_traced(limit) else np.asarray(limit, float), len(graph.nodes)
    if limit.shape not in ((), (p, p)):
        raise ValueError(f"{name} must be a number or have shape ({p}, {p}), got {limit.shape}")
    own = namespace(limit)
    limit = limit if limit.ndim else own.where(known_mask(graph), np.nan, limit)
    for i, j in () if is_traced(limit) else np.argwhere(limit > limit.T + 1e-8)[:1]:
        raise ValueError(f"{name}: its triangles disagree at {graph.nodes[i], graph.nodes[j]!r}")
    return (own.fmax if name == "lower" else own.fmin)(limit, limit.T).astype(dtype)


def _refuse(*_: Array) -> Array:
    raise TypeError("the draws of Markov chains have no derivative")


@graph_jit("n")
def _run(
    graph: Graph,
    n: int,
    seed: Words,
    sweeps: Array,
    entries: Entries,
    limits: Limits,
    start: Array,
    eta: Array,
    usable: Array,
) -> tuple[Array, Array]:
    """The draws, and the greatest correlation of a blank's last value with its middle one."""
    held = jax.tree.map(lambda x: with_rule(_refuse, x, x), (entries, limits, jnp.asarray(eta)))
    (entries, limits, eta), known, p = held, known_mask(graph), len(start)
    usable &= _definite(start[..., None])[1][0]

    def in_chunks(values: int) -> tuple[Array, Array]:
        lanes = min(n, max(values // p**2, 16))

        def of_chunk(first: Array) -> tuple[Array, Array]:
            keys = keys_from(seed, advanced(words(0), first), lanes)
            return _chains(~known, limits, start, eta, keys, jnp.where(usable, sweeps, 0))

        both = lax.map(of_chunk, jnp.arange(0, n, lanes, dtype=jnp.uint32))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1).reshape(-1, p, p)[:n], both)

    middle, last = by_platform(
        cpu=partial(in_chunks, _CPU_VALUES), default=partial(in_chunks, _ACCELERATOR_VALUES)
    )
    a, b = (each - each.mean(0, keepdims=True) for each in (middle, last))
    memory = ((a * b).sum(0) * lax.rsqrt((a * a).sum(0) * (b * b).sum(0))).max(
        where=~known, initial=0
    )
    units = outer(jnp.sqrt(entries.diagonal))
    draws = jax.vmap(limits.in_units(units).clip)(last * units[None])
    draws = jnp.where(known[None], to_matrix(graph, entries)[None], draws)
    return jnp.where(usable, draws, jnp.nan), jnp.nan_to_num(memory, nan=1)


def _definite(matrices: Array) -> tuple[Array, Array]:
    """The inverses, and `(lanes,)`: which matrices are definite by more than rounding."""
    p, stacked = len(matrices), jnp.moveaxis(matrices, -1, 0)
    inverses = linalg.solve_definite(stacked, jnp.eye(p, dtype=matrices.dtype)[None])
    traces = jnp.trace(inverses, axis1=1, axis2=2)
    return jnp.moveaxis(inverses, 0, -1), traces * 4 * p**0.5 * float(
        jnp.finfo(traces.dtype).eps
    ) < 1


def _chains(
    blank: np.ndarray, limits: Limits, start: Array, eta: Array, keys: Words, sweeps: Array
) -> tuple[Array, Array]:
    """`(p, p, lanes)` each: the chains half way, and at their end."""
    p, lanes = len(start), len(keys.low)
    first = jnp.broadcast_to(start[..., None], (p, p, lanes))
    rows = np.flatnonzero(blank.any(1)).astype(np.int32)
    if not len(rows):
        return first, first
    columns = padded([np.flatnonzero(blank[row]).tolist() for row in rows], -1)

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, middle, matrix, inverse = state

        def draw_row(both: tuple[Array, Array], row: tuple[Any, Any]) -> tuple[Any, None]:
            own = keys_at(keys, Words(number.astype(jnp.uint32), row[0].astype(jnp.uint32)))
            numbers = (uniform(own, 2 * columns.shape[1], start.dtype).T + 1) / 2
            return _draw_row(*both, *row, limits, eta, numbers.reshape(2, -1, lanes)), None

        moved = lax.scan(draw_row, (matrix, inverse), (rows, columns))[0][0]
        # A sweep that rounding has carried to the boundary is taken back.
        fresh, passes = _definite(moved)
        matrix = jnp.where(passes[None, None], moved, matrix)
        inverse = jnp.where(passes[None, None], fresh, inverse)
        return number + 1, jnp.where(number < sweeps // 2, matrix, middle), matrix, inverse

    inverse = jnp.broadcast_to(_definite(start[..., None])[0], first.shape)
    begun = jnp.zeros((), jnp.int32), first, first, inverse
    return loops.while_loop(lambda state: state[0] < sweeps, sweep, begun)[1:3]


def _draw_row(
    matrix: Array,
    inverse: Array,
    i: Array,
    columns: Array,
    limits: Limits,
    eta: Array,
    numbers: Array,
) -> tuple[Array, Array]:
    """Draw the row's entries in these columns, of which −1 is padding."""
    own, pivot = (jnp.arange(len(matrix)) == i)[:, None], 1 / inverse[i, i]
    slopes = jnp.where(own, 0, -inverse[i] * pivot[None])
    rest = jnp.where(
        own[:, None] | own[None],
        0,
        inverse - inverse[i][:, None] * (inverse[i] * pivot[None])[None],
    )
    # Slice sampling: the pivot must stay above this share of itself, which at eta = 1 is 0.
    levels = jnp.where(eta > 1, numbers[1] ** (1 / jnp.where(eta > 1, eta - 1, 1)), 0)

    def draw(state: tuple[Array, Array], column: tuple[Array, ...]) -> tuple[Any, Array]:
        (slopes, pivot), (j, place, level, before, lower, upper) = state, column
        curvature, centre = rest[j, j], -slopes[j] / rest[j, j]
        reach = jnp.sqrt(jnp.maximum(pivot * (1 - level) / curvature + centre**2, 0))
        low, high = (
            jnp.maximum(before + centre - reach, lower),
            jnp.minimum(before + centre + reach, upper),
        )
        after = jnp.where(
            (j >= 0) & (low <= high), jnp.minimum(low + place * (high - low), high), before
        )
        move = after - before
        return (
            slopes + move[None] * rest[j],
            pivot - move * (2 * slopes[j] + move * curvature),
        ), after

    given = columns, numbers[0], levels, matrix[i][columns], *(end[i][columns] for end in limits)
    (slopes, pivot), values = lax.scan(draw, (slopes, pivot), given)
    row = matrix[i].at[jnp.where(columns >= 0, columns, len(matrix))].set(values, mode="drop")
    whole = jnp.where(own, -1, slopes)
    return matrix.at[i].set(row).at[:, i].set(row), rest + whole[:, None] * (whole / pivot[None])[
        None
    ]
