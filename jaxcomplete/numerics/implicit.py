"""The derivative of a root, from the equation that defines it and not from the steps that found it.

If F(x, θ) = 0, then a change dθ moves the root by the dx that solves F_x dx = −F_θ dθ.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomplete.compiler import with_rule


def solve_apart(product: Callable[[Array], Array], side: Array, root: Array, *_: Array) -> Array:
    """For equations of which each holds one unknown, so that F_x is diagonal."""
    return side / product(jnp.ones_like(root))


@dataclass(frozen=True)
class Equation:
    """`residual(*settings, x, θ, *constants) = 0`, for one member. Every array is a vector.

    `solve(product, side, x, θ, *constants)` finds a dx with `product(dx) = side`. It must be linear
    in `side`, so that reverse mode follows.
    """

    residual: Callable[..., Array]
    settings: tuple[Hashable, ...]
    solve: Callable[..., Array] = solve_apart

    def __call__(self, change: Array, *arrays: Array) -> Array:
        """The root's tangent, over any batch shape."""
        others = "".join(f",(c{n})" for n in range(len(arrays) - 2))
        return jnp.vectorize(self._tangent, signature=f"(n),(x),(n){others}->(x)")(change, *arrays)

    def _tangent(self, change: Array, root: Array, parameters: Array, *constants: Array) -> Array:
        def residual(root: Array, parameters: Array) -> Array:
            return self.residual(*self.settings, root, parameters, *constants)

        def product(along: Array) -> Array:
            return jax.jvp(lambda root: residual(root, parameters), (root,), (along,))[1]

        moved = jax.jvp(lambda parameters: residual(root, parameters), (parameters,), (change,))[1]
        return self.solve(product, -moved, root, parameters, *constants)


def as_root(equation: Equation, root: Array, parameters: Array, *constants: Array) -> Array:
    """`root`, which is known to solve the equation, with derivatives of every order."""
    return with_rule(equation, root, parameters, *constants)
