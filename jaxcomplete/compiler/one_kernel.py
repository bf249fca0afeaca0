"""Compiles a loop of small steps as one CPU kernel, to save dispatching each step by itself.

On JAX 0.12, XLA does this of its own accord. On 0.10 it must be asked, by the attribute that
it sets on tiny loops. That is not a documented interface, and it changes no result.
"""

from collections.abc import Callable

import jax
from jax import Array


def as_one_kernel(update: Callable[[Array], Array], workspace: Array) -> Array:
    """`update(workspace)`, for loops of gathers, slice updates and elementwise operations.

    The workspace must be the only array that goes in, and part of it must come out as it was: XLA
    aborts on such a kernel if it finds an argument unused.
    """
    if not jax.__version__.startswith("0.10."):
        return update(workspace)
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(update, xla_cpu_small_call="true", inlineable="false")(workspace)
