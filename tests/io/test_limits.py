"""Past a limit a file is refused before it is unpacked or parsed, and 5,000 nodes are within."""

import io
import re
import tracemalloc
import zipfile

import numpy as np
import pytest

import jaxcomplete as jc
from jaxcomplete.io import limits
from jaxcomplete.io.write import check_size
from tests.io.samples import saved, stream, workbook
from tests.support import ROOT

DEEP = 100_000


def npy_header(shape):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue()


def workbook_with(part, chunks):
    original, file = zipfile.ZipFile(stream(workbook(one=[[1]]))), io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in set(original.namelist()) - {part}:
            archive.writestr(name, original.read(name))
        with archive.open(part, "w") as member:
            for chunk in chunks:
                member.write(chunk)
    return file.getvalue()


def sheet(rows):
    namespace = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    text = f'<worksheet xmlns="{namespace}"><sheetData>{rows}</sheetData></worksheet>'
    return workbook_with("xl/worksheets/sheet1.xml", [text.encode()])


def fan(size):
    tails, heads = (" ".join(f"{side}{n}" for n in range(size)) for side in "ab")
    return f"digraph {{ {{{tails}}} -> {{{heads}}} }}"


MATRICES = {
    "columns": lambda: "1," * 20_000,
    "variables": lambda: "".join(f"v{n},v{n},1\n" for n in range(10_001)),
    "characters in the name": lambda: f",{'a' * 3000}\n{'a' * 3000},1",
    "characters on a line": lambda: "1" * (5 * limits.MIB),
    "entries": lambda: npy_header((10**9, 5, 5)),
    "200 times the size": lambda: workbook_with("xl/worksheets/sheet1.xml", [bytes(2**20)] * 40),
    "text, unpacked": lambda: workbook_with("xl/sharedStrings.xml", [bytes(2**20)] * 40),
}
GRAPHS = [
    ("nesting", lambda: "digraph " + "{" * DEEP),
    ("nesting", lambda: "graph [ " + "a [ " * DEEP),
    ("nesting", lambda: "<graphml>" + "<a>" * DEEP),
    ("nesting", lambda: '{"a":' * DEEP),
    ("edges", lambda: fan(2000)),
    ("edges", lambda: "digraph {" + "a->b\n" * 2_000_001),
    ("lines", lambda: "a,b\n" * 2_200_000),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("read", "cause", "content"),
    [(jc.read_matrix, *case) for case in MATRICES.items()]
    + [(jc.read_dag, *case) for case in GRAPHS],
)
def test_refused_in_little_memory(read, cause, content):
    file = stream(content())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is") as refusal:
            read(file)
        assert tracemalloc.get_traced_memory()[1] < 40 * limits.MIB
    finally:
        tracemalloc.stop()
    assert cause in str(refusal.value)


def test_file_too_large_is_not_read(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 1,024 MiB"):
        jc.read_matrix(tmp_path / "huge.csv")


@pytest.mark.full
def test_row_past_the_end_of_a_sheet():
    with pytest.raises(ValueError, match="too many rows in the sheet"):
        jc.read_matrix(stream(sheet('<row r="2000000000"><c><v>1</v></c></row>')))


def test_workbook_with_entities():
    text = b'<!DOCTYPE x [<!ENTITY a "aa">]><sst>&a;</sst>'
    with pytest.raises(ValueError, match="entities"):
        jc.read_matrix(stream(workbook_with("xl/sharedStrings.xml", [text])))


def test_array_shorter_than_its_header_says():
    with pytest.raises(ValueError, match="damaged"):
        jc.read_matrix(stream(saved(np.save, np.eye(9))[:-8]))


@pytest.mark.full
def test_five_thousand_nodes():
    p = 5000
    names = [f"v{n}" for n in range(p)]
    rows = (f"{name},{',' * (n - 1)}{'.5,' * (n > 0)}1\n" for n, name in enumerate(names))
    read = jc.read_matrix(stream("".join([f",{','.join(names)}\n", *rows])))
    assert read.names == tuple(names)
    assert np.nansum(read.values) == 2 * p - 1 and (read.values.diagonal(1) == 0.5).all()
    dag = jc.read_dag(stream(f"digraph {{ {' -> '.join(names)} }}"), names)
    assert len(dag.edges) == p - 1
    check_size("out.xlsx", p, p)


def test_dense_output():
    with pytest.raises(ValueError, match=r"limit is 25,000,000; write CSV or npz"):
        check_size("out.xlsx", 5001, 5001)
    with pytest.raises(ValueError, match="limit is 100,000,000"):
        check_size(None, 10_001, 10_001)


def test_the_manual_states_each_limit():
    page = (ROOT / "docs/files.md").read_text("utf-8")
    for name, limit in vars(limits).items():
        if name.isupper() and name != "MIB":
            in_bytes = name.endswith("BYTES")
            text = f"{limit // limits.MIB:,} MiB" if in_bytes else f"{limit:,}"
            assert re.search(rf"(?<![\d,]){text}(?!,?\d)", page), name
