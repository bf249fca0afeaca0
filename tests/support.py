"""Inputs and tolerances that many tests share."""

import json
import os
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomplete as jc
from jaxcomplete.compiler import ACCELERATOR

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("JAXCOMPLETE_DATA", ROOT.parent / "shared" / "data"))
#: Small inputs that once went wrong. A model wrote them.
CASES = ROOT / "tests" / "cases"
TOLERANCE = {np.float32: 1e-4, np.float64: 1e-10}

both_dtypes = pytest.mark.parametrize("dtype", list(TOLERANCE))
#: For a slow test whose second case can wait for `.ci/full`.
later = partial(pytest.param, marks=pytest.mark.full)
both_spaces = pytest.mark.parametrize("space", ["covariance", "precision"])


def data_file(name):
    if not (DATA / name).exists():
        if DATA.is_dir():
            pytest.fail(f"the published data is present, but lacks {name}")
        pytest.skip("the published data is absent; point JAXCOMPLETE_DATA at its folder")
    return DATA / name


def network(name):
    """A published network's DAG, and the whole of its description."""
    description = json.loads(data_file(f"networks/{name}.json").read_text())
    return jc.DAG(description["edges"], description["nodes"]), description


def accelerator(unrolled=100):
    """A GPU's backend, to be forced. A CPU compiles less straight-line code in good time."""
    return replace(ACCELERATOR, unrolled=unrolled, unrolled_derivative=unrolled)


@contextmanager
def compilations():
    """Yield a list that gains an item whenever JAX lowers a function, cached on disk or not."""
    found = []

    def listen(event, _, fun_name=None, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            found.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def matrix(text):
    """Rows parted by semicolons, with ? for an unknown entry."""
    return np.array([row.replace("?", "nan").split() for row in text.split(";")], float)


def random_dag(rng, p, density):
    """A DAG on 0..p-1 whose node order and edge order say nothing of its topological order."""
    order = rng.permutation(p).tolist()
    edges = [(order[i], order[j]) for j in range(p) for i in range(j) if rng.random() < density]
    return jc.DAG([edges[n] for n in rng.permutation(len(edges))], range(p))


def complete(dag, gamma, space):
    return {"covariance": jc.complete_covariance, "precision": jc.complete_precision}[space](
        dag, gamma
    )


def margin(dag, gamma, space, smooth=0.0):
    function = {"covariance": jc.covariance_margin, "precision": jc.precision_margin}[space]
    return function(dag, gamma, smooth)


def unit(dag, edges):
    """Partial correlation matrices, in the dtype of the edges."""
    edges = jnp.asarray(edges)
    return jc.Entries(jnp.ones(len(dag.nodes), edges.dtype), edges)


def rescaled(dag, entries, scales):
    """The same partial matrices after each variable is multiplied by its scale."""
    tails, heads = dag.edge_index.T
    diagonal, edges = map(np.asarray, entries)
    return jc.Entries(diagonal * scales**2, edges * scales[..., tails] * scales[..., heads])


def assert_close(actual, expected, tolerance=1e-10):
    """Relative to the largest expected value, since entries that should be zero have no scale."""
    expected = np.asarray(expected, float)
    assert np.shape(actual) == expected.shape
    scale = np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)
