"""Kernels that call LAPACK or its like, and their derivatives, which are such kernels too.

On a CPU, a batched LAPACK call hands its work to XLA's thread pool and blocks a thread of that pool
while it waits. Enough such calls side by side block every thread, and never return. A call on one
matrix runs in place, so there a batch is a loop over its matrices.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler.derivatives import Mask


@dataclass(frozen=True)
class LibraryCall:
    """`function(*settings, *vectors)` maps one member's vectors to a sequence of vectors."""

    function: Callable[..., Sequence[Array]]
    settings: tuple[Hashable, ...]
    input_sizes: tuple[int, ...]
    output_sizes: tuple[int, ...]

    def __call__(self, *vectors: Array) -> list[Array]:
        return list(self.function(*self.settings, *vectors))

    def run(self, in_turn: bool, *arrays: Array) -> list[Array]:
        """Over arrays `(..., size)` of one rank. An axis of length one is shared, not copied."""
        if arrays[0].ndim == 1:
            # JAX's own derivative rules for factorisations multiply at the default precision.
            with jax.default_matmul_precision("highest"):
                return self(*arrays)
        mapped = [array.shape[0] != 1 for array in arrays]

        def one(own: list[Array]) -> list[Array]:
            supply = iter(own)
            pairs = zip(arrays, mapped, strict=True)
            return self.run(in_turn, *(next(supply) if flag else each[0] for each, flag in pairs))

        if not any(mapped):
            return [result[None] for result in one([])]
        own = list(compress(arrays, mapped))
        return lax.map(one, own) if in_turn else jax.vmap(one)(own)

    def _derived(
        self,
        function: Callable[..., Sequence[Array]],
        settings: tuple[Hashable, ...],
        inputs: tuple[int, ...],
        outputs: tuple[int, ...],
    ) -> Self:
        return replace(
            self, function=function, settings=settings, input_sizes=inputs, output_sizes=outputs
        )

    def restricted(self, wanted: Mask) -> Self:
        sizes = tuple(compress(self.output_sizes, wanted))
        return self._derived(_some_outputs, (self, wanted), self.input_sizes, sizes)

    def linearized(self, moving: Mask) -> Self:
        """A call from the inputs and the `moving` inputs' tangents to the outputs' tangents."""
        sizes = (*self.input_sizes, *compress(self.input_sizes, moving))
        return self._derived(_tangents, (self, moving), sizes, self.output_sizes)

    def transposed(self, linear: Mask) -> Self:
        """A call from the fixed inputs and the outputs' cotangents to the `linear` inputs'."""
        fixed = compress(self.input_sizes, [not flag for flag in linear])
        sizes = tuple(compress(self.input_sizes, linear))
        return self._derived(_cotangents, (self, linear), (*fixed, *self.output_sizes), sizes)


def _some_outputs(call: LibraryCall, wanted: Mask, *vectors: Array) -> list[Array]:
    return list(compress(call(*vectors), wanted))


def _of_some(call: LibraryCall, chosen: Mask, others: Sequence[Array], *own: Array) -> list[Array]:
    supplies = {True: iter(own), False: iter(others)}
    return call(*(next(supplies[flag]) for flag in chosen))


def _tangents(call: LibraryCall, moving: Mask, *vectors: Array) -> list[Array]:
    inputs, tangents = vectors[: len(moving)], vectors[len(moving) :]
    still = list(compress(inputs, [not flag for flag in moving]))
    function = partial(_of_some, call, moving, still)
    return jax.jvp(function, tuple(compress(inputs, moving)), tangents)[1]


def _cotangents(call: LibraryCall, linear: Mask, *vectors: Array) -> list[Array]:
    fixed, cotangents = vectors[: linear.count(False)], vectors[linear.count(False) :]
    like = cotangents[0]
    zeros = [
        jnp.zeros((size, *like.shape[1:]), like.dtype)
        for size in compress(call.input_sizes, linear)
    ]
    return list(jax.vjp(partial(_of_some, call, linear, fixed), *zeros)[1](list(cotangents)))
