"""The library as users run it: a fresh process, no XLA flag, one device and float32."""

import inspect
import os
import re
import subprocess
import sys

import pytest

import jaxcomplete as jc
from tests import as_users
from tests.support import ROOT, later

LONG = ("many_graphs", "patterns", "searches")


@pytest.mark.slow
@pytest.mark.parametrize("job", [later(job) if job in LONG else job for job in as_users.JOBS])
def test_a_large_batch_with_default_settings(job):
    ours = ("XLA_", "JAX_", "OPENBLAS_")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    command = [sys.executable, "-m", "tests.as_users", job]
    subprocess.run(command, cwd=ROOT, env=plain, check=True, timeout=280)


def test_no_numerical_function_is_left_out():
    functions = {name for name in jc.__all__ if inspect.isfunction(getattr(jc, name))}
    source = inspect.getsource(as_users)
    left_out = {name for name in functions if not re.search(rf"jc\.{name}\b", source)}
    assert left_out == {"read_dag", "read_matrix", "to_frame", "to_series"}
