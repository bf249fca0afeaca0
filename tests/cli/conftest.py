"""Running the command in this process, where compiled code is shared between tests."""

import io
import json
import shutil
import sys
from typing import NamedTuple

import pytest

import jaxcomplete as jc
from jaxcomplete.cli import main
from tests.support import ROOT


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    @property
    def matrix(self):
        return jc.read_matrix(io.StringIO(self.out))

    def is_refusal(self, *words, begun=False):
        """One line, unless the command had already accepted its input and said so."""
        lines = self.err.splitlines()[begun:]
        assert (self.status, self.out, len(lines)) == (2, "", 1), self
        return all(word in self.err for word in words)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder with the example's files, and with any given as keywords."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setenv("JAXCOMPLETE_TRACEBACK", "1")
    shutil.copy(ROOT / "experiments/inputs/risks.csv", "risks.csv")
    shutil.copy(ROOT / "experiments/inputs/risks_edges.csv", "edges.csv")

    def run(line, *more, terminal=False, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text, "utf-8")
        with monkeypatch.context() as patch:
            patch.setattr(sys.stdout, "isatty", lambda: terminal)
            status = main([*line.split(), *map(str, more)])
        return Run(status, *capsys.readouterr())

    return run
