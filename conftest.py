"""Settings for the whole suite, doctests included."""

import os

import jax

# Tests run in parallel, and BLAS threads that spin while they wait would starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The suite is mostly compilation, which XLA's older code generator halves while it still exists.
# Set XLA_FLAGS, even to nothing, to test with the default one.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
