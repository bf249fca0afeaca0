"""One Monte Carlo experiment: how a matrix is drawn and judged, and the tally of its draws."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.compiler import ONE, Builder, Function, Program, map_lanes
from jaxcomplete.completion import Completion, complete_in_space
from jaxcomplete.engine import Plan, failure_program, plan_of
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    GRAPHS_CACHED,
    Entries,
    Gamma,
    Space,
    Status,
    as_dtype,
    check_dag,
    check_gamma,
)
from jaxcomplete.numerics import linalg
from jaxcomplete.runtime import (
    by_platform,
    cache_key,
    digest,
    expects_cpu,
    fingerprint,
    internals,
    trace,
)
from jaxcomplete.sampling import Law, Words, stream


class Tally(NamedTuple):
    """The counts are integers. On the host they have 64 bits, and so do the floats.

    In a sweep, every field but `draws` has a first axis, of the parameters.
    """

    draws: Any
    feasible: Any
    #: Draws with an entry that is not finite, or with triangles that disagree.
    invalid: Any
    #: `(p,)`: the draws that failed at each node.
    failures: Any
    #: The flattened statistic over the feasible draws: its mean, and the root of its summed
    #: squared deviations. The sum itself would underflow for a statistic such as a determinant.
    mean: Any
    spread: Any

    def merged(self, other: "Tally") -> "Tally":
        """By Chan's formula, which loses nothing to a large mean. For NumPy and for JAX."""
        feasible, dtype = self.feasible + other.feasible, self.mean.dtype
        share = other.feasible.astype(dtype) / feasible.clip(1).astype(dtype)
        share, before = share[..., None], self.feasible.astype(dtype)[..., None]
        step, xp = other.mean - self.mean, self.mean.__array_namespace__()
        between = step * xp.sqrt(share * before)
        return Tally(
            self.draws + other.draws,
            feasible,
            self.invalid + other.invalid,
            self.failures + other.failures,
            self.mean + step * share,
            xp.hypot(xp.hypot(self.spread, other.spread), between),
        )


Draw = Law | Callable[[Array], Gamma] | Callable[[Array, Any], Gamma]
#: From one matrix's completion to any pytree of real numbers.
Statistic = Callable[[Completion], object]


class Outcomes(NamedTuple):
    """What became of each draw of a chunk."""

    #: The position of the node that failed, or p if the matrix completes.
    place: Array
    is_invalid: Any
    #: Of the statistic.
    leaves: list[Array]


class Experiment:
    """Checks `draw` and `statistic` by tracing them. Equal experiments share compiled code."""

    def __init__(
        self,
        dag: DAG,
        space: Space,
        dtype: Any,
        draw: Draw | None,
        statistic: Statistic | None,
        params: Any = None,
    ) -> None:
        check_dag(dag, space)
        #: The kind of law, if `draw` is one. Its fields are then `params`, and not compiled in.
        self.law: Any = type(draw) if isinstance(draw, Law) else None
        if isinstance(draw, Law):
            params = _fields(dag, draw, dtype, params)
            draw, dtype = None, params[0].dtype
        for name, function in (("draw", draw), ("statistic", statistic)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        self.dag, self.space, self.draw, self.statistic = dag, space, draw, statistic
        self.dtype = as_dtype(dtype)
        if params is not None and not (draw or self.law):
            raise ValueError("params needs a draw(key, param) to take them")
        self.params, shapes = params, [leaf.shape for leaf in jax.tree.leaves(params)] or [()]
        #: The first axis of the results: none, or the length of a sweep.
        self.batch: tuple[int, ...] = shapes[0][:-1] if self.law else shapes[0][:1]
        #: The shapes of one matrix's statistic, as a pytree.
        self.shapes: Any = None
        #: `draw` and `statistic`, where they are given, with the arguments to trace them on.
        self._calls: dict[str, tuple[Any, ...]] = {}
        self._key: list[object] = [cache_key(), dag._unnamed, space, self.batch, self.law]
        #: About how many values one draw needs at a time.
        self.values_each = len(dag.nodes) + len(dag.edges)
        self.calls_lapack = False
        like: Any = partial(jax.ShapeDtypeStruct, dtype=self.dtype)
        gamma = Entries(like((len(dag.nodes),)), like((len(dag.edges),)))
        if draw is not None:
            key = stream.as_jax_keys(stream.words(0))
            first = jax.tree.map(lambda leaf: leaf[0], params)
            gamma = self._trace("draw", self._one_gamma, key, first)
            self.dtype = self.dtype if dtype is not None else jax.tree.leaves(gamma)[0].dtype
        if statistic is not None:
            completion = jax.eval_shape(self._complete, gamma)
            self.shapes = self._trace("statistic", self._one_statistic, completion)
        self.statistic_size = sum(each.size for each in jax.tree.leaves(self.shapes))
        self._key.append(self.dtype)

    @cached_property
    def digests(self) -> dict[str, str]:
        """By which another process can know `draw` and `statistic`, where they are given."""
        return {name: digest(*call) for name, call in self._calls.items()}

    def gammas(self, keys: Words, param: Any) -> Entries | Array:
        """One partial matrix for each key."""
        if self.draw is not None:
            quick = partial(stream.with_quick_numbers, self._one_gamma)
            draw = quick if expects_cpu() else self._one_gamma
            return jax.vmap(draw, (0, None))(stream.as_jax_keys(keys), param)
        kind = self.law.generator if self.law else "centred"
        edges = stream.numbers(kind, keys, len(self.dag.edges), self.dtype)
        if self.law:
            edges = self.law._edge(param[0][None], param[1][None], edges)
        return Entries(jnp.ones(len(self.dag.nodes), self.dtype), edges)

    def outcomes(self, seed: Words, positions: Words, param: Any) -> Outcomes:
        """Of the draws at these places in the stream."""
        only_counts = self.draw is None and self.statistic is None and expects_cpu()
        if program := only_counts and _counter(plan_of(self.dag), self.space, self.law, self.dtype):
            inputs = (stream.packed(each, self.dtype) for each in (seed, positions))
            place = map_lanes(program, *inputs, *(param or ()))[0][:, 0]
            p = len(self.dag.nodes)
            return Outcomes(jnp.where(place < p, place, p).astype(jnp.int32), np.False_, [])
        completions, leaves = self.values(self.gammas(stream.keys_at(seed, positions), param))
        is_invalid = completions.status == int(Status.INVALID_INPUT)
        place = jnp.where(completions.failed_node < 0, len(self.dag.nodes), completions.failed_node)
        return Outcomes(place, is_invalid, leaves)

    def values(self, gammas: Entries | Array) -> tuple[Completion, list[Array]]:
        """The completions of a batch of partial matrices, and the leaves of their statistic."""
        completions = self._complete(gammas)
        return completions, jax.tree.leaves(jax.vmap(self._one_statistic)(completions))

    def tally(self, outcomes: Outcomes, counted: Array) -> Tally:
        """The summary of those draws for which `counted` holds."""
        p, values = len(self.dag.nodes), flattened(outcomes.leaves, len(counted))
        counts = _histogram(jnp.where(counted, outcomes.place, p + 1), p + 2)
        failures, feasible, draws = counts[:p], counts[p], len(counted) - counts[p + 1]
        invalid = (counted & outcomes.is_invalid).sum(dtype="i4") if self.draw else jnp.int32(0)
        kept = (counted & (outcomes.place == p))[:, None]
        mean = jnp.where(kept, values, 0).sum(0) / feasible.clip(1).astype(values.dtype)
        deviations = jnp.abs(jnp.where(kept, values - mean[None], 0))
        unit = jnp.maximum(deviations.max(0), jnp.finfo(values.dtype).tiny)
        # XLA may compute a deviation twice, once as 0 and once as rounding; hence the bound.
        spread = unit * jnp.sqrt((jnp.minimum(deviations / unit[None], 1) ** 2).sum(0))
        return Tally(draws, feasible, invalid, failures, mean, spread)

    def empty_tally(self, batch: tuple[int, ...], integer: Any, real: Any) -> Tally:
        none, zeros = np.zeros(batch, integer)[()], np.zeros((*batch, self.statistic_size), real)
        failures = np.zeros((*batch, len(self.dag.nodes)), integer)
        return Tally(integer(0), none, none, failures, zeros, zeros)

    def unflatten(self, values: np.ndarray) -> Any:
        """Flat values in the form of the statistic."""
        shapes, tree = jax.tree.flatten(self.shapes)
        ends = np.cumsum([each.size for each in shapes], dtype=int)
        pairs = zip(np.split(values, ends, -1), shapes, strict=False)
        leaves = [part.reshape(self.batch + each.shape)[()] for part, each in pairs]
        return jax.tree.unflatten(tree, leaves)

    def _complete(self, gamma: Entries | Array) -> Completion:
        cast = jax.tree.map(lambda array: array.astype(self.dtype), gamma)
        return complete_in_space(self.dag, cast, self.space)

    def _one_gamma(self, key: Array, param: Any) -> Entries | Array:
        draw: Any = self.draw
        gamma = check_gamma(self.dag, draw(key, param) if self.batch else draw(key), "draw(key)")
        shapes = [array.shape for array in jax.tree.leaves(gamma)]
        if any(len(shape) > (1 if isinstance(gamma, Entries) else 2) for shape in shapes):
            raise ValueError(
                "draw(key) must give one matrix, with no batch axis, got shape "
                + " and ".join(map(str, shapes))
            )
        return gamma

    def _one_statistic(self, completion: Completion) -> Any:
        value = None if self.statistic is None else self.statistic(completion)
        for path, leaf in jax.tree.leaves_with_path(value):
            is_number = isinstance(leaf, Array | np.ndarray | np.generic | int | float)
            if not is_number or jnp.iscomplexobj(leaf):
                raise TypeError(
                    f"statistic(completion){jax.tree_util.keystr(path)} must be real numbers, "
                    f"got {getattr(leaf, 'dtype', type(leaf).__name__)}"
                )
        return jax.tree.map(jnp.asarray, value)

    def _trace(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        traced, shapes = trace(function, *arguments)
        self._calls[name] = function, *arguments
        self._key += [id(getattr(self, name)), fingerprint(traced)]
        self.values_each += internals.largest_array(traced.jaxpr)
        self.calls_lapack |= linalg.calls_lapack(traced)
        return shapes

    def __hash__(self) -> int:
        return hash(tuple(self._key))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Experiment) and self._key == other._key


def _fields(dag: DAG, law: Law, dtype: Any, params: Any) -> tuple[Array, Array]:
    if params is not None:
        raise ValueError("a law takes no params; for a sweep, give its fields a first axis")
    first, second = law._checked(dag, dtype)
    if first.ndim > 2 or first.shape[:-1] == (0,):
        raise ValueError(
            "a law may have one batch axis, for a sweep of at least one member, "
            f"but its fields broadcast to {first.shape}"
        )
    return first, second


@lru_cache(GRAPHS_CACHED)
def _counter(plan: Plan, space: str, law: type[Law] | None, dtype: np.dtype) -> Program | None:
    """From a seed, a position and any law's fields, straight to the node at which that draw fails.

    A group of matrices is drawn and completed in the cache, and only that one number leaves it.
    """
    if (verdict := failure_program(plan, space)) is None:
        return None
    key_size, count = 8 // dtype.itemsize, len(plan.edges)
    builder = Builder(key_size, key_size, *([count, count] if law else []))
    seed, position, *fields = builder.inputs
    key = stream.record_key(builder, seed, position)
    edges = stream.record_numbers(builder, law.generator if law else "centred", key, count)
    if law:
        edge = Function("edge", law._edge)
        edges = [builder.apply(edge, *each) for each in zip(*fields, edges, strict=True)]
    return builder.program(*builder.inline(verdict, [*[ONE] * plan.size, *edges]))


def flattened(leaves: list[Array], lanes: int) -> Array:
    """The statistic as floats `(lanes, size)`."""
    real = jnp.result_type(float)
    columns = [leaf.astype(real).reshape(lanes, leaf.size // lanes) for leaf in leaves]
    return jnp.concatenate([jnp.zeros((lanes, 0), real), *columns], 1)


def _histogram(values: Array, bins: int) -> Array:
    """A CPU counts fastest one value at a time; on an accelerator, those updates would collide."""

    def by_updates() -> Array:
        return jnp.zeros(bins, jnp.int32).at[values].add(1, mode="promise_in_bounds")

    def by_comparison() -> Array:
        matches = values[None] == jnp.arange(bins, dtype=values.dtype)[:, None]
        return matches.sum(1, dtype=jnp.int32)

    return by_platform(cpu=by_updates, default=by_comparison)
