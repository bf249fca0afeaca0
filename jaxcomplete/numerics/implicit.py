"""The derivative of a root, from the equation that defines it and not from the steps that found it.

If F(x, θ) = 0, then a change dθ moves the root by the dx that solves F_x dx = −F_θ dθ.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import LibraryCall, map_lanes, with_rule
from jaxcomplete.numerics.linalg import infinity_norm


def solve_apart(product: Callable[[Array], Array], side: Array, root: Array, *_: Array) -> Array:
    """For equations of which each holds one unknown, so that F_x is diagonal."""
    return side / product(jnp.ones_like(root))


def solve_by_gmres(product: Callable[[Array], Array], side: Array, *_: Array) -> Array:
    """For any square F_x. The equation must be solved `in_turn`."""

    def solve(product: Callable[[Array], Array], side: Array) -> Array:
        tolerance, size = float(jnp.finfo(side.dtype).eps) ** 0.6, infinity_norm(side)
        unit = side / jnp.where(size > 0, size, 1)
        settings: Any = {"restart": 40, "maxiter": 20, "solve_method": "incremental"}
        return size * jax.scipy.sparse.linalg.gmres(product, unit, tol=tolerance, **settings)[0]

    return lax.custom_linear_solve(product, side, solve, solve)


@dataclass(frozen=True)
class Equation:
    """`residual(*settings, x, θ, *constants) = 0`, for one member. Every array is a vector.

    `solve(product, side, x, θ, *constants)` finds a dx with `product(dx) = side`. It must be linear
    in `side`, so that reverse mode follows.
    """

    residual: Callable[..., Array]
    settings: tuple[Hashable, ...]
    solve: Callable[..., Array] = solve_apart
    #: Whether `solve` calls LAPACK, and so takes one member at a time. All arrays are then floats.
    in_turn: bool = False

    def __call__(self, change: Array, *arrays: Array) -> Array:
        """The root's tangent, over any batch shape."""
        if self.in_turn:
            sizes = tuple(array.shape[-1] for array in (change, *arrays))
            return map_lanes(LibraryCall(_tangents, (self,), sizes, sizes[1:2]), change, *arrays)[0]
        others = "".join(f",(c{n})" for n in range(len(arrays) - 2))
        return jnp.vectorize(self._tangent, signature=f"(n),(x),(n){others}->(x)")(change, *arrays)

    def _tangent(self, change: Array, root: Array, parameters: Array, *constants: Array) -> Array:
        def residual(root: Array, parameters: Array) -> Array:
            return self.residual(*self.settings, root, parameters, *constants)

        product = jax.linearize(lambda root: residual(root, parameters), root)[1]
        moved = jax.jvp(lambda parameters: residual(root, parameters), (parameters,), (change,))[1]
        return self.solve(product, -moved, root, parameters, *constants)


def _tangents(equation: Equation, *vectors: Array) -> list[Array]:
    return [equation._tangent(*vectors)]


def as_root(equation: Equation, root: Array, parameters: Array, *constants: Array) -> Array:
    """`root`, which is known to solve the equation, with derivatives of every order."""
    return with_rule(equation, root, parameters, *constants)
