import os
import signal
import threading
import time

import jax
import numpy as np
import pytest

import jaxcomplete as jc
from tests.sampling.graphs import DIAMOND, KEY
from tests.support import unit

RING = jc.Graph([(n, (n + 1) % 12) for n in range(12)])
GAMMA = unit(RING, np.full(12, 0.5))
#: Each is brief if its argument is 1, and compiles nothing more if it is large.
JOBS = {
    "volume": lambda size: jc.volume(KEY, DIAMOND, 1000 * size),
    "chains": lambda size: jc.sample_completions(KEY, RING, GAMMA, 5, sweeps=100 * size),
    "rare failures": lambda size: jc.failure_probability(
        KEY, DIAMOND, unit(DIAMOND, np.full(4, 0.5)), 0.3, 1e4 * size
    ),
    "monte carlo": lambda size: jc.monte_carlo(KEY, DIAMOND, 1000 * size),
}


@pytest.mark.parametrize(
    "job", [pytest.param(job, marks=() if job == "volume" else pytest.mark.full) for job in JOBS]
)
def test_ctrl_c_ends_the_work_within_two_seconds(job):
    JOBS[job](1)
    timer, began = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic()
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            JOBS[job](10**7)
    finally:
        timer.cancel()
    JOBS[job](1)  # This would wait for any work that was left running.
    assert time.monotonic() - began < 2.5


@pytest.mark.full
def test_pauses_leave_the_draws_as_they_are_under_jit():
    def draws(key):
        return jc.sample(key, DIAMOND, 100_000).edges

    np.testing.assert_allclose(draws(KEY), jax.jit(draws)(KEY), atol=1e-12)
