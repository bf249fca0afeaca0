"""Reading files: how the cost grows with the number of cells, and how it compares with pandas."""

import io
from collections.abc import Callable
from functools import partial

import networkx as nx
import numpy as np

import jaxcomplete as jc
from experiments.benchmark.timing import Row, seconds


def _frame(cells: int):
    import pandas as pd

    p = round(cells**0.5)
    values = np.random.default_rng(0).uniform(-0.5, 0.5, (p, p))
    names = [f"v{n}" for n in range(p)]
    return pd.DataFrame(values + values.T, names, names)


def _square(cells: int) -> bytes:
    return _frame(cells).to_csv().encode()


def _decimal_commas(cells: int) -> bytes:
    return _frame(cells).to_csv(sep=";", decimal=",").encode("utf-16")


def _long(cells: int) -> bytes:
    return _frame(cells // 3).stack().to_csv(header=False).encode()


def _workbook(cells: int) -> bytes:
    file = io.BytesIO()
    _frame(cells).to_excel(file)
    return file.getvalue()


def _edges(count: int) -> list[tuple[str, str]]:
    return [(f"v{n // 2}", f"v{n // 2 + 1 + n % 2}") for n in range(count)]


def _edge_list(count: int) -> bytes:
    return "".join(f"{a},{b}\n" for a, b in [("from", "to"), *_edges(count)]).encode()


def _dot(count: int) -> bytes:
    return ("digraph {" + "".join(f'"{a}" -> "{b}";\n' for a, b in _edges(count)) + "}").encode()


def _graphml(count: int) -> bytes:
    return "\n".join(nx.generate_graphml(nx.DiGraph(_edges(count)))).encode()


def _reading(read: Callable[..., object], content: bytes) -> None:
    read(io.BytesIO(content))


def run(quick: bool) -> list[Row]:
    import pandas as pd

    scale, rows = 10 if quick else 1, []
    for name, read, write, size in (
        ("a square CSV", jc.read_matrix, _square, 200_000),
        ("UTF-16 with decimal commas", jc.read_matrix, _decimal_commas, 50_000),
        ("a long table", jc.read_matrix, _long, 30_000),
        ("a workbook", jc.read_matrix, _workbook, 20_000),
        ("an edge list", jc.read_dag, _edge_list, 4_000),
        ("DOT", jc.read_dag, _dot, 4_000),
        ("GraphML", jc.read_dag, _graphml, 2_000),
    ):
        calls = (partial(_reading, read, write(n * size // scale)) for n in (1, 10))
        small, large = seconds(*calls, repeats=2)
        detail = f"{small:.3f} s, then {large:.3f} s"
        job = f"Reading {name}, ten times as large"
        rows.append(Row(job, large / small, "times the cost", at_most=15, detail=detail))

    content = _square(1_000_000 // scale)
    with_pandas = partial(pd.read_csv, index_col=0)
    ours, theirs = jc.read_matrix(io.BytesIO(content)), with_pandas(io.BytesIO(content))
    np.testing.assert_allclose(ours.values, theirs, atol=1e-14)
    calls = (partial(_reading, read, content) for read in (jc.read_matrix, with_pandas))
    own, peer = seconds(*calls, repeats=2)
    detail = f"{len(ours.names):,} variables: {own:.3f} s against {peer:.3f} s"
    return [*rows, Row("Reading a full CSV", own / peer, "times pandas' time", detail=detail)]
