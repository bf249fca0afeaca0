"""Fixtures that force a path of the library, and check that it was the one taken."""

from unittest import mock

import pytest

from jaxcomplete.engine import full_matrices, plan, recursions


@pytest.fixture
def must_run(monkeypatch):
    """`must_run(module, name)` fails the test unless that function is called before it ends."""
    spies = {}

    def watch(module, name):
        spies[name] = mock.Mock(wraps=getattr(module, name))
        monkeypatch.setattr(module, name, spies[name])

    yield watch
    assert [name for name, spy in spies.items() if not spy.called] == [], "these never ran"


@pytest.fixture
def dense_algebra(monkeypatch, must_run):
    """Every graph is too wide for a program. Use a graph of your own, as compiled code is kept."""
    monkeypatch.setattr(plan.Plan, "budget", 0)
    monkeypatch.setattr(full_matrices, "_MOST_PROGRAM_NODES", 0)
    must_run(recursions, "dense_recursion")
