"""XLA's `min` and `max` drop NaN from large arrays, so nothing may rely on them to spread it."""

import jax
import numpy as np
import pytest

from jaxcomplete.numerics import linalg, solve_by_gmres


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve", [solve_by_gmres, lambda *system: linalg.conjugate_gradients(*system, 1e-9, 5)]
)
def test_an_iterative_solve_of_a_nan_is_nan(solve):
    sides = np.ones((30001, 12))
    sides[::7, 3] = np.nan
    found = np.asarray(jax.jit(jax.vmap(lambda side: solve(lambda x: 2 * x, side)))(sides))
    assert np.isnan(found[::7]).all() and np.allclose(found[1::7], 0.5)
