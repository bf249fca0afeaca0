"""The benchmark runs without the published data, and its contenders agree."""

import os
import subprocess
import sys

import numpy as np
import pytest

from experiments.benchmark import jobs, report
from experiments.benchmark.timing import Row
from tests.support import ROOT


@pytest.mark.slow
def test_a_quick_run_writes_a_table_and_a_plot(tmp_path):
    pytest.importorskip("numba")
    command = [sys.executable, "-m", "experiments.benchmark", "--quick", "--output", tmp_path]
    absent = {**os.environ, "JAXCOMPLETE_DATA": str(tmp_path / "absent")}
    subprocess.run([*command, "--only", "networks", "cliques"], cwd=ROOT, env=absent, check=True)
    table = (tmp_path / "benchmark.md").read_text(encoding="utf-8")
    assert all(word in table for word in ("like SACHS", "`vector_loop`", "chompack", "cvxpy"))
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("theirs", [[1, 2.001], [np.nan, np.nan]])
def test_answers_that_differ_or_are_missing_stop_the_run(theirs):
    with pytest.raises(SystemExit, match="disagree"):
        jobs.check_agreement("a peer", [1, 2], theirs)


def test_a_missed_target_is_marked():
    lines = report.table([Row("a", 3, "times", at_most=2), Row("b", 3, "times", 2)]).splitlines()
    assert ["missed" in line for line in lines[2:]] == [True, False]
