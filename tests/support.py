"""Inputs and tolerances that many tests share."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import jaxcomplete as jc

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("JAXCOMPLETE_DATA", ROOT.parent / "shared" / "data"))
TOLERANCE = {np.float32: 1e-4, np.float64: 1e-10}

both_dtypes = pytest.mark.parametrize("dtype", list(TOLERANCE))
both_spaces = pytest.mark.parametrize("space", ["covariance", "precision"])


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"published data file {name} is absent; point JAXCOMPLETE_DATA at its folder")
    return DATA / name


def network(name):
    """A published network's DAG, and the whole of its description."""
    description = json.loads(data_file(f"networks/{name}.json").read_text())
    return jc.DAG(description["edges"], description["nodes"]), description


def matrix(text):
    """Rows parted by semicolons, with ? for an unknown entry."""
    return np.array([row.replace("?", "nan").split() for row in text.split(";")], float)


def random_dag(rng, p, density):
    """A DAG on 0..p-1 whose node order and edge order say nothing of its topological order."""
    order = rng.permutation(p).tolist()
    edges = [(order[i], order[j]) for j in range(p) for i in range(j) if rng.random() < density]
    return jc.DAG([edges[n] for n in rng.permutation(len(edges))], range(p))
