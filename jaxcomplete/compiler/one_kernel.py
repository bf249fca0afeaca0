"""Compiles a loop of small steps as one CPU kernel, to save dispatching each step by itself.

XLA does this to tiny loops of its own accord, and marks them with the attribute that we set here.
It changes no result. It is not a documented interface, so only versions that were tried get it.
"""

from collections.abc import Callable

import jax
from jax import Array

LOOPS_ARE_ONE_KERNEL = jax.__version__.startswith("0.10.")


def as_one_kernel(update: Callable[[Array], Array], workspace: Array) -> Array:
    """`update(workspace)`, for loops of gathers, slice updates and elementwise operations.

    The workspace must be the only array that goes in, and part of it must come out as it was: XLA
    aborts on such a kernel if it finds an argument unused.
    """
    if not LOOPS_ARE_ONE_KERNEL:
        return update(workspace)
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(update, xla_cpu_small_call="true", inlineable="false")(workspace)
