"""Loops that also work inside `shard_map`, where a state must say over which axes it varies."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

from jaxcomplete.compiler import as_varying, varying_axes

State = TypeVar("State")


def while_loop(
    running: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    """`lax.while_loop`, with all of the state varying as anything that the loop reads does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.while_loop(running, step, start)
    types = jax.make_jaxpr(lambda state: (state, running(state), step(state)))(start).out_avals
    varying = partial(as_varying, axes=varying_axes(types))
    return lax.while_loop(
        running, lambda state: jax.tree.map(varying, step(state)), jax.tree.map(varying, start)
    )


def repeat(count: Any, step: Callable[[Any, State], State], start: State) -> State:
    """`lax.fori_loop` from zero, likewise."""
    first = (jax.numpy.zeros_like(count), start)
    return while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, step(*s)), first)[1]
