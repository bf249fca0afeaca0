"""Loops that may run for minutes. Compiled code cannot be interrupted, so outside a trace they
return to Python several times a second. Where they pause has no effect on the result."""

import time
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import bounded_jit, by_platform, cache_key
from jaxcomplete.inputs import is_traced
from jaxcomplete.numerics import loops
from jaxcomplete.sampling.stream import Words, advanced, keys_from, words

_SECONDS_PER_SLICE = 0.25


class Loop(NamedTuple):
    start: Any
    #: From the step's number and the state, the next state.
    step: Callable[[Array, Any], Any]
    #: The number of steps, or from the state whether to go on.
    length: Any
    #: From the last state, the result. Without it the state is the result, and is not copied.
    finish: Callable[[Any], Any] | None = None

    def goes_on(self, numbered: tuple[Array, Any]) -> Array:
        return self.length(numbered[1]) if callable(self.length) else numbered[0] < self.length

    def next(self, numbered: tuple[Array, Any]) -> tuple[Array, Any]:
        return numbered[0] + 1, self.step(*numbered)


def run_loop(
    make: Callable[..., Loop], static: tuple[Hashable, ...], lanes: list[int], *arrays: Any
) -> Any:
    """The result of `make(*static, lanes, *arrays)`, given the lanes for a CPU and elsewhere."""
    if is_traced(arrays):
        return _at_once((make, *static), tuple(lanes), arrays)
    device = str(jax.default_device.value or jax.default_backend())
    own = lanes["cpu" not in device.lower()]
    start, advance, finish = _in_slices(cache_key(), make, *static, own)
    (numbered, has_finish), steps, goes_on = start(arrays), 1, True
    while goes_on:
        began = time.perf_counter()
        numbered, goes_on = jax.block_until_ready(advance(numbered, np.int32(steps), arrays))
        steps = np.clip(steps * _SECONDS_PER_SLICE / (time.perf_counter() - began), 1, 16 * steps)
    return finish(numbered[1], arrays) if has_finish else numbered[1]


@bounded_jit("lanes")
def _at_once(call: tuple[Any, ...], lanes: tuple[int, int], arrays: tuple[Any, ...]) -> Any:
    def run(lanes: int) -> Any:
        loop = call[0](*call[1:], lanes, *arrays)
        if callable(loop.length):
            state = loops.while_loop(loop.goes_on, loop.next, (np.int32(0), loop.start))[1]
        else:
            state = lax.fori_loop(np.int32(0), loop.length, loop.step, loop.start)
        return loop.finish(state) if loop.finish else state

    if lanes[0] == lanes[1]:
        return run(lanes[0])
    return by_platform(cpu=partial(run, lanes[0]), default=partial(run, lanes[1]))


@lru_cache(32)
def _in_slices(_: Hashable, make: Any, *static: Any) -> Any:
    def start(arrays: Any) -> tuple[Any, bool]:
        loop = make(*static, *arrays)
        return (np.int32(0), loop.start), loop.finish is not None

    def advance(numbered: Any, steps: Array, arrays: Any) -> tuple[Any, Array]:
        loop = make(*static, *arrays)
        last = lax.while_loop(
            lambda now: loop.goes_on(now) & (now[0] - numbered[0] < steps), loop.next, numbered
        )
        return last, loop.goes_on(last)

    def finish(state: Any, arrays: Any) -> Any:
        return make(*static, *arrays).finish(state)

    return jax.jit(start), jax.jit(advance, donate_argnums=0), jax.jit(finish)


def in_chunks(
    of_chunk: Callable[[Words], Any], seed: Words, lanes: int, empty: list[Array]
) -> Loop:
    """Fill the arrays with a row for each key of the stream, from the first."""
    n = len(empty[0])

    def add_chunk(number: Array, results: list[Array]) -> list[Array]:
        first = jnp.minimum(number * lanes, n - lanes)
        pairs = zip(
            results, of_chunk(keys_from(seed, advanced(words(0), first), lanes)), strict=False
        )
        return [lax.dynamic_update_slice_in_dim(*pair, first, 0) for pair in pairs]

    return Loop(empty, add_chunk, -(-n // lanes))
