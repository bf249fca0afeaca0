"""Real processes: other numbers of devices, a kill, and two hosts on the loopback interface."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import jax
import pytest

from tests.montecarlo.runs import run
from tests.support import ROOT

N = 50_001
PATIENCE = 180


@contextmanager
def child(function, *arguments):
    command = [sys.executable, "-m", "tests.montecarlo.runs", function, json.dumps(arguments)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def answer(process):
    output, _ = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])


@pytest.mark.full
def test_one_two_and_eight_devices_agree_to_the_last_bit():
    assert jax.device_count() == 2
    with child("on_meshes", N) as process:
        assert answer(process) == [run(N)] * 2


@pytest.mark.full
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path, deadline = tmp_path / "run.json", time.monotonic() + PATIENCE
    with child("until_killed", str(path)) as process:
        while not (path.exists() and json.loads(path.read_text())["draws"] > N):
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
    assert process.returncode != 0
    n = json.loads(path.read_text())["draws"] + N
    assert run(n, checkpoint=path) == run(n)


@pytest.mark.full
def test_two_hosts_agree_with_one_and_fail_together(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # The second host's path is never touched, as if it had a disk of its own.
    with (
        child("as_host", N, port, 0, str(tmp_path / "first.json")) as first,
        child("as_host", N, port, 1, str(tmp_path / "second.json")) as second,
    ):
        for found in (answer(first), answer(second)):
            assert found["devices"] == 4
            assert found["resumed"] == run(N)
            assert found["disagreeing"].endswith("they differ in: key")
            assert "another key" in found["foreign"]
            assert "below" in found["unwritable"]
            assert found["sharded"] == [x * x for x in range(7)]
    assert [path.name for path in tmp_path.iterdir()] == ["first.json"]
