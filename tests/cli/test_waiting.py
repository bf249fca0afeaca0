"""What spares the user a wait: no compilation, kept code, progress, and Ctrl-C."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from experiments.dense_problems import ragged_correlations
from jaxcomplete.cli import code_folder, work
from jaxcomplete.compiler import forced
from tests.support import ROOT, compilations

TRIANGLE = ",a,b,c,d\na,1,.9,.9\nb,,1,-.9\nc,,,1,.1\nd,,,,1\n"
EDGES = "bounds risks.csv --dag edges.csv --edges"


@pytest.mark.parametrize(
    "line",
    [
        "complete risks.csv",
        "complete risks.csv --dag edges.csv --json",
        "complete risks.csv --dag edges.csv --space precision --json",
        "complete m.csv --semidefinite",
        "repair m.csv --json",
        "repair m.csv --floor 0 --digits 2",
    ],
)
def test_one_matrix_compiles_nothing(run, line):
    with forced(), compilations() as compiled:
        assert run(line, m=TRIANGLE).status in (0, 1)
    assert not compiled


def test_progress_shows_on_a_terminal_alone(run, monkeypatch):
    monkeypatch.setattr(work, "_QUIET", 0)
    assert "\r" not in run("repair m.csv", m=TRIANGLE).err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    said = run("repair m.csv").err
    assert said.index("Read m.csv") < said.index("\r0 s: Newton") < said.index(" \rRepaired")


@pytest.mark.slow
def test_ctrl_c_ends_a_repair_that_has_said_what_it_read(tmp_path):
    np.save(tmp_path / "m.npy", ragged_correlations(900))
    command = [sys.executable, "-m", "jaxcomplete", "repair", tmp_path / "m.npy", "-o"]
    with subprocess.Popen([*command, tmp_path / "o.csv"], cwd=ROOT, stderr=subprocess.PIPE) as job:
        assert b"900 variables" in job.stderr.readline()
        job.send_signal(signal.SIGINT)
        assert (job.stderr.read(), job.wait()) == (b"jaxcomplete: interrupted\n", 130)
    assert not (tmp_path / "o.csv").exists()


@pytest.mark.slow
def test_kept_code_is_private_bounded_and_changes_no_answer(run, tmp_path, monkeypatch):
    def answer(*flags):
        settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-m", "jaxcomplete", *EDGES.split(), *flags]
        done = subprocess.run(command, capture_output=True, env=settings | {"PYTHONPATH": ROOT})
        return done.returncode, done.stdout, done.stderr

    monkeypatch.setenv("JAXCOMPLETE_CACHE", str(tmp_path / "kept"))
    folder, plain = tmp_path / "kept" / "code", answer("--no-cache")
    assert plain[0] == 0 and not folder.exists()
    assert answer() == plain and folder.stat().st_mode & 0o777 == 0o700
    entries = {each: each.stat().st_mtime_ns for each in folder.glob("*-cache")}
    assert entries and answer() == plain
    assert entries == {each: each.stat().st_mtime_ns for each in folder.glob("*-cache")}
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[::-1])
    assert answer() == plain
    monkeypatch.setattr(code_folder, "MOST_BYTES", 0)
    code_folder.seal(folder)
    assert not list(folder.iterdir())


def test_a_folder_that_is_open_to_others_or_unwritable_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOMPLETE_CACHE", str(tmp_path))
    assert code_folder.checked_folder() == tmp_path / "code"
    (tmp_path / "code").chmod(0o777)
    assert code_folder.checked_folder() is None
    (tmp_path / "file").touch()
    for unusable in (str(tmp_path / "file"), "off"):
        monkeypatch.setenv("JAXCOMPLETE_CACHE", unusable)
        assert code_folder.checked_folder() is None
