"""Whatever a file holds, a reader gives a result or a one-line `ValueError`."""

import io
import random
import zipfile

import numpy as np
import pytest

import jaxcomplete as jc
from tests.io.samples import saved, stream, workbook
from tests.io.test_graph import FILES
from tests.io.test_graph import REFUSED as REFUSED_GRAPHS
from tests.io.test_matrix import ABC, LABELLED, ROWS
from tests.io.test_matrix import REFUSED as REFUSED_MATRICES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PIECES = [bytes([letter]) for letter in b",;\t\n\r \"'[]{}|:<>-#=\\/*.01a\0\xff%()?"]
PIECES += [text.encode() for text in ("->", "NA", "1e999", "−", "²", "\ufeff", "_x000A_", "from")]
BINARY = [workbook(one=ROWS), saved(np.save, ABC), saved(np.savez, values=ABC, names=list("abc"))]
SEEDS = [*LABELLED.values(), *REFUSED_MATRICES, *FILES.values(), *REFUSED_GRAPHS, *BINARY]
SEEDS = [seed.encode() if isinstance(seed, str) else seed for seed in SEEDS]


def mutated(rng, content):
    for _ in range(rng.randint(1, 4)):
        start = rng.randint(0, len(content))
        stop = start + rng.choice([0, 0, 1, 1, 3, 20])
        other = rng.choice(SEEDS)
        at = rng.randint(0, len(other))
        new = [b"", rng.choice(PIECES), rng.choice(PIECES) * 3, other[at : at + 12]]
        content = content[:start] + rng.choice([*new, content[start:stop] * 2]) + content[stop:]
    return content


def mutated_inside(rng, content):
    """Change one part of an archive, so that the damage gets past its checksums."""
    original, file = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    target = rng.choice([n for n in original.namelist() if "theme" not in n and "Props" not in n])
    with zipfile.ZipFile(file, "w") as archive:
        for name in original.namelist():
            part = original.read(name)
            archive.writestr(name, mutated(rng, part) if name == target else part)
    return file.getvalue()


def fuzzed(seed):
    rng = random.Random(seed)
    content = rng.choice(SEEDS)
    inside = content.startswith(b"PK") and rng.random() < 0.7
    return (mutated_inside if inside else mutated)(rng, content)


def read_matrix(file):
    names, values = jc.read_matrix(file)
    assert len(set(names)) == len(names) == values.shape[-1] > 0
    assert np.array_equal(values, values.mT, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [read_matrix, jc.read_dag, lambda file: jc.read_dag(file, "abcd")],
    ids=["matrix", "graph", "graph with nodes"],
)
@pytest.mark.parametrize("count", [400, pytest.param(2000, marks=pytest.mark.full)])
def test_result_or_clear_error(read, count):
    results = 0
    for seed in range(count):
        try:
            read(stream(fuzzed(seed)))
            results += 1
        except ValueError as error:
            assert str(error).startswith("the stream: ") and "\n" not in str(error), seed
    assert 0.025 < results / count < 0.95
