"""The benchmark runs without the published data, and its contenders agree."""

import os
import subprocess
import sys

import numpy as np
import pytest

from experiments.benchmark import jobs, report
from experiments.benchmark.timing import Row
from experiments.gpu_counts import compiler
from tests.support import ROOT


@pytest.mark.full
def test_a_quick_run_writes_a_table_and_a_plot(tmp_path):
    pytest.importorskip("numba")
    command = [sys.executable, "-m", "experiments.benchmark", "--quick", "--output", tmp_path]
    absent = {**os.environ, "JAXCOMPLETE_DATA": str(tmp_path / "absent")}
    subprocess.run(
        [*command, "--only", "networks", "cliques", "device", "model"],
        cwd=ROOT,
        env=absent,
        check=True,
    )
    table = (tmp_path / "benchmark.md").read_text(encoding="utf-8")
    assert all(
        word in table for word in ("like SACHS", "`vector_loop`", "chompack", "cvxpy", "float32")
    )
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("theirs", [[1, 2.001], [np.nan, np.nan]])
def test_answers_that_differ_or_are_missing_stop_the_run(theirs):
    with pytest.raises(SystemExit, match="disagree"):
        jobs.check_agreement("a peer", [1, 2], theirs)


def test_a_missed_target_is_marked():
    lines = report.table([Row("a", 3, "times", at_most=2), Row("b", 3, "times", 2)]).splitlines()
    assert ["missed" in line for line in lines[2:]] == [True, False]


def test_kernels_and_open_loops_are_counted():
    hlo = """%leaf (p: f32[]) -> f32[] {
  %a = f32[] fusion(%p), calls=%x
}
%open (p: f32[]) -> f32[] {
  %a = f32[] while(%p), condition=%c, body=%leaf
}
ENTRY %main (p: f32[]) -> f32[] {
  %k = f64[10,3]{1,0} constant({...})
  %a = f32[] while(%p), condition=%c, body=%leaf, backend_config={"known_trip_count":{"n":"7"}}
  %b = f32[] while(%a), condition=%c, body=%open
  %c = f32[] conditional(%b, %a, %a), branch_computations={%leaf, %open}
}
"""
    assert compiler.launches(hlo) == (9, 3, 1) and compiler.constant_bytes(hlo) == 240
