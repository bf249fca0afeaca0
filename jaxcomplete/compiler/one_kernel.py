"""Compiles a loop of small steps as one CPU kernel, where each step would be dispatched by itself.

XLA does this to tiny loops of its own accord, and marks them with the attribute that we set here.
It changes no result. It is not a documented interface, so only versions that were tried get it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

LOOPS_ARE_ONE_KERNEL = jax.__version__.startswith("0.10.")
Looped = TypeVar("Looped", bound=Callable[..., Any])


def as_one_kernel(loop: Looped) -> Looped:
    """For a function of arrays that is one loop of gathers, updates and elementwise operations."""
    if not LOOPS_ARE_ONE_KERNEL:
        return loop
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(loop, xla_cpu_small_call="true", inlineable="false")
