import ctypes
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

import jaxcomplete as jc
from jaxcomplete.cli import complete
from jaxcomplete.cli.arguments import parse
from jaxcomplete.cli.report import Screen
from tests.support import ROOT, later

COMMANDS = ["complete", "repair", "bounds", "sample", "simulate", "graph"]


def python(*arguments, **options):
    environment = {key: value for key, value in os.environ.items() if "JAX" not in key}
    environment |= {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 200, **options}
    return subprocess.run([sys.executable, *arguments], env=environment, **options)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse_and_flags_that_the_manual_lists(run, command):
    status, text, _ = run(f"{command} --help")
    examples = re.findall(r"^  jaxcomplete (.*)", text, re.MULTILINE)
    assert status == 0 and "exit status" in text and "--json" in text
    assert examples and all(parse(shlex.split(line)).command == command for line in examples)
    manual = (ROOT / "docs/command.md").read_text("utf-8")
    assert not [flag for flag in re.findall(r"--[a-z-]+", text) if flag not in manual]


@pytest.mark.slow
@pytest.mark.parametrize("page", [later("command.md"), "risks.md"])
def test_the_commands_of_the_manual_run(run, page):
    shutil.copytree(ROOT / "experiments/inputs", ".", dirs_exist_ok=True)
    lines = re.findall(r"^jaxcomplete (.*)", (ROOT / "docs" / page).read_text("utf-8"), re.M)
    assert lines and [line for line in lines if run(line).status] == []


def test_help_and_version_import_neither_jax_nor_numpy():
    lines = [["--help"], ["--version"], *([command, "-h"] for command in COMMANDS)]
    done = python(
        "-c",
        f"import sys, jaxcomplete.cli as cli; assert not any([cli.main(a) for a in {lines}]);"
        "assert not {'jax', 'numpy'} & set(sys.modules)",
    )
    assert done.returncode == 0 and f"jaxcomplete {jc.__version__}\n" in done.stdout.decode()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", ["COMMAND"]),
        ("compleet risks.csv", ["'compleet'"]),
        ("complete", ["MATRIX", "complete --help"]),
        ("complete risks.csv --space precision", ["needs --dag"]),
        ("complete - --dag -", ["standard input"]),
        ("complete absent.csv", ["absent.csv: No such file"]),
        ("complete .", ["directory"]),
        ("complete risks.csv -o out.xls", [".xlsx"]),
        ("complete risks.csv -o absent/out.csv", ["no folder"]),
        ("complete risks.csv -o ./risks.csv", ["needs that file"]),
        ("complete risks.csv --plot out.jpg", [".png"]),
        ("complete edges.csv --dag risks.csv", ["edges.csv", "expected a matrix"]),
        ("repair risks.csv --floor 1", ["below 1"]),
        ("bounds risks.csv --edges --dag edges.csv --lower 0", ["takes no --dag"]),
        ("sample", ["graph file"]),
        ("sample edges.csv -n 0", ["whole number"]),
        ("sample edges.csv -n 2.5", ["whole number"]),
        ("sample edges.csv -n nan", ["whole number"]),
        ("sample edges.csv --eta nan", ["above 0"]),
        ("simulate edges.csv --checkpoint a.npz -o a.npz", ["needs that file"]),
    ],
)
def test_bad_usage_is_one_line(run, line, words):
    assert run(line).is_refusal(*words)


def test_missing_extra_says_what_to_install(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert run("complete risks.csv --plot p.png").is_refusal("pip install matplotlib")


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt, 130), (MemoryError, 2), (KeyError, 70)]
)
def test_a_crash_never_passes_for_a_verdict(run, monkeypatch, error, status):
    def crash(options):
        raise error

    monkeypatch.delenv("JAXCOMPLETE_TRACEBACK")
    monkeypatch.setattr(complete, "run", crash)
    stopped = run("complete risks.csv")
    assert (stopped.status, stopped.err.count("\n")) == (status, 1)


@pytest.mark.slow
def test_fresh_process_computes_in_float64_and_writes_utf8():
    text = ",é,b\né,1,0.999999999\nb,,1\n"
    done = python("-m", "jaxcomplete", "complete", "-", input=text.encode())
    assert (done.returncode, done.stdout.decode().splitlines()[1]) == (0, "é,1.0,0.999999999")
    assert b"-20.0301" in done.stderr


@pytest.mark.full
def test_fresh_process_simulates_on_every_core():
    done = python("-m", "jaxcomplete", "simulate", "-", "-n", "10", "--json", input=b"a,b")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    assert json.loads(done.stdout)["devices"] == cores


@pytest.mark.slow
def test_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = python("-m", "jaxcomplete", "graph", "-", input=b"a,b", stdout=pipe)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("obeys", [0, 1])
def test_a_windows_console_gets_colours_only_if_it_takes_them(obeys, monkeypatch):
    console = SimpleNamespace(GetConsoleMode=lambda *_: 1, SetConsoleMode=lambda *_: obeys)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=console), raising=False)
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(get_osfhandle=int))
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.delenv("NO_COLOR", raising=False)
    monkeypatch.setenv("TERM", "")
    assert Screen.of(SimpleNamespace(isatty=lambda: True, fileno=lambda: 1)).colour == bool(obeys)
