"""Eigenvalues of small symmetric blocks by the cyclic Jacobi method. One sweep is a program.

Rotations keep the relative accuracy of small eigenvalues in any units (Demmel and Veselić, 1992).
A row with an infinite diagonal entry and zeros beside it stays as it is.
"""

from functools import lru_cache
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.compiler import GREATEST, ONE, ZERO, Builder, Function, Program, Run, Slot
from jaxcomplete.engine import pair
from jaxcomplete.inputs import GRAPHS_CACHED
from jaxcomplete.numerics import loops

#: Convergence is quadratic, and takes about eight sweeps on the widest blocks.
_MOST_SWEEPS = 14


def _tangent(pivot: Array, first: Array, second: Array) -> Array:
    """The tangent of the least rotation that clears `pivot`, between two diagonal entries."""
    cotangent = (first - second) / (2 * pivot)  # of twice the angle
    root = jnp.sqrt(1 + cotangent**2)
    return jnp.where(pivot == 0, 0, 1 / (cotangent + jnp.where(cotangent < 0, -root, root)))


def _coupling(entry: Array, first: Array, second: Array, floor: Array) -> Array:
    """The squared correlation of two rows; 0 for NaN, which no sweep would mend."""
    return jnp.fmax(entry / (jnp.abs(first) + floor) * (entry / (jnp.abs(second) + floor)), 0)


_TANGENT, _COUPLING = Function("tangent", _tangent), Function("coupling", _coupling)
_COSINE = Function("cosine", lambda tangent: 1 / jnp.sqrt(1 + tangent**2))


@lru_cache(GRAPHS_CACHED)
def sweep_program(widths: tuple[int, ...], with_vectors: bool) -> Program:
    """From a state and a floor, the next state and the greatest coupling that is left.

    The state is the diagonals of all blocks, their upper triangles, and any vectors by rows.
    """
    pairs = [(n, i, j) for n, width in enumerate(widths) for i, j in combinations(range(width), 2)]
    own = [(n, i, i) for n, width in enumerate(widths) for i in range(width)]
    components = [(n, i, j) for n, i, _ in own for j in range(widths[n])] if with_vectors else []
    builder = Builder(len(own) + len(pairs) + len(components), 1)
    state, (floor,) = builder.inputs
    entries = dict(zip([*own, *pairs], state, strict=False))
    vectors = dict(zip(components, state[len(entries) :], strict=True))
    for n, i, j in pairs:
        others = [k for k in range(widths[n]) if k not in (i, j)]
        beside = [((n, *pair(i, k)), (n, *pair(j, k))) for k in others]
        pivot, entries[n, i, j] = entries[n, i, j], ZERO
        tan = builder.apply(_TANGENT, pivot, entries[n, i, i], entries[n, j, j])
        entries[n, i, i] = builder.sum([(1, entries[n, i, i], ONE), (1, tan, pivot)])
        entries[n, j, j] = builder.subtract(entries[n, j, j], [(tan, pivot)])
        _rotate(builder, tan, entries, beside)
        if with_vectors:
            _rotate(builder, tan, vectors, [((n, i, k), (n, j, k)) for k in range(widths[n])])
    couplings = [
        builder.apply(_COUPLING, entries[n, i, j], entries[n, i, i], entries[n, j, j], floor)
        for n, i, j in pairs
        if entries[n, i, j]
    ]
    after = [*entries.values(), *vectors.values()]
    return builder.program(after, [builder.fold(GREATEST, couplings)])


def _rotate(builder: Builder, tan: Slot, slots: dict[Any, Slot], places: list[Any]) -> None:
    cos = builder.apply(_COSINE, tan)
    sin = builder.multiply(tan, cos)
    for first, second in places:
        a, b = slots[first], slots[second]
        slots[first] = builder.dot([(cos, a), (sin, b)])
        slots[second] = builder.sum([(1, cos, b), (-1, sin, a)])


def diagonalise(
    run: Run, program: Program, state: Array, floor: Array, with_vectors: bool
) -> Array:
    """Repeat a `sweep_program` until the state `(size, lanes)` converges.

    Eigenvalues smaller than the floor are accurate only relative to the floor. Without vectors,
    only a smooth function's sum over the eigenvalues must be right to rounding, which saves a
    sweep.
    """
    tolerance = float(jnp.finfo(state.dtype).eps) ** (2 if with_vectors else 1)

    def sweep(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        state, coupling = run(program, loop[0], floor)
        return state, (coupling > tolerance).any()

    return loops.at_most(_MOST_SWEEPS, lambda loop: loop[1], sweep, (state, np.True_))[0]
