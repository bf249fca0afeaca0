import jax
import pytest


@pytest.fixture(autouse=True)
def _quick_compilation():
    """Nearly all the time of these tests is compilation. The doctests run the optimised code."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
