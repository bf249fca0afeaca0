"""Settings for the whole suite, doctests included."""

import gc
import os
import signal
import tempfile

import jax
import pytest

# Tests run in parallel, and BLAS threads that spin while they wait would starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# No test may touch the user's own folder of compiled code.
os.environ["JAXCOMPLETE_CACHE"] = "off"
# The suite is mostly compilation, which XLA's older code generator halves while it still exists,
# and no optimisation shortens further. Set XLA_FLAGS, even to nothing, to test with the defaults.
if jax.__version__.startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    os.environ.setdefault("XLA_FLAGS", flags)

# A background job ignores Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Tracing makes millions of objects, and a worker keeps many, so it collects them less often.
gc.set_threshold(200_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
# The workers of one run share what they compile, in a folder that ends with the run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxcomplete-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"] or None)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="session")
def _names_for_examples(doctest_namespace):
    """What the examples in docstrings take as imported."""
    import jaxcomplete

    doctest_namespace.update(jc=jaxcomplete, jax=jax, jnp=jax.numpy)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")
    parser.addoption("--as-accelerator", action="store_true", help="run a GPU's code on the CPU")


@pytest.fixture(autouse=True, scope="session")
def _backend(request):
    if not request.config.getoption("--as-accelerator"):
        yield
        return
    from jaxcomplete.runtime import forced
    from tests.support import accelerator

    with forced(backend=accelerator()):
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refuse_skip((yield), collector.config)


def _refuse_skip(report, config):
    if report.skipped and config.getoption("--no-skips") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {report.longrepr}"
    return report
