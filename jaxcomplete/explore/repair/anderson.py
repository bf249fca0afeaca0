"""Anderson acceleration (type II) of a fixed-point iteration x ← x + residual(x), safeguarded."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcomplete.numerics import finite_or, linalg, matmul

_MEMORY = 6


class History(NamedTuple):
    #: The last plain step's result and residual.
    result: Array
    residual: Array
    #: `(memory, n)`: the differences between successive results, and between residuals.
    results: Array
    residuals: Array
    #: The norm that the next residual must stay below; infinite unless its point is extrapolated.
    bar: Array
    #: Whether the next step starts the memory anew.
    fresh: Array

    def restarted(self, where: Array) -> "History":
        return self._replace(bar=jnp.where(where, jnp.inf, self.bar), fresh=self.fresh | where)


def empty_history(point: Array) -> History:
    none = jnp.zeros((_MEMORY, len(point)), point.dtype)
    no_bar = jnp.asarray(jnp.inf, point.dtype)
    return History(point, jnp.zeros_like(point), none, none, no_bar, jnp.ones((), bool))


def extrapolate(
    history: History, point: Array, residual: Array, plain: Array
) -> tuple[Array, History]:
    """The next point. If the last extrapolation did harm, take the plain step, and restart."""
    size, result = jnp.linalg.norm(residual), point + residual
    harmed, forget = ~(size <= history.bar), history.fresh | plain

    def remembered(differences: Array, latest: Array) -> Array:
        return jnp.where(forget, 0, jnp.concatenate([latest[None], differences[:-1]]))

    results = remembered(history.results, result - history.result)
    residuals = remembered(history.residuals, residual - history.residual)
    # The mixture of the differences that best cancels the residual, by ridge regression.
    gram = matmul(residuals, residuals.T)
    ridge = float(jnp.finfo(gram.dtype).eps) ** 0.6 * (jnp.diagonal(gram) + size**2)
    factor = linalg.cholesky(gram + jnp.diag(ridge))
    mixture = finite_or(linalg.solve_factored(factor, matmul(residuals, residual)), 0)
    point = jnp.where(harmed, history.result, result - matmul(mixture, results))
    bar = jnp.where(harmed | forget, jnp.inf, 2 * size)
    return point, History(result, residual, results, residuals, bar, harmed)
