"""Opening a file, standard input or a stream, for its text or its arrays."""

import io
import logging
import math
import os
import re
import sys
import zipfile
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib import import_module
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxcomplete.graphs import list_names
from jaxcomplete.inputs import Refusal, warn
from jaxcomplete.io import limits
from jaxcomplete.io.cells import clean, printable

_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PAR1": "a Parquet file; save it as CSV",
    b"\x89HDF": "an HDF5 file; save it as CSV or npz",
    b"%PDF": "a PDF document; save the table as CSV",
    b"MATLAB 5.0": "a MATLAB file; save it as CSV",
    b"\x80\x04\x95": "a pickle, which is never loaded; save it as CSV or npz",
    b"\x80\x05\x95": "a pickle, which is never loaded; save it as CSV or npz",
}
TABLES = {
    r"^\s*\\begin\{|&.*\\\\\s*$": "a LaTeX table; save the matrix that it was made from as CSV",
    r"Sig\. \([12]-tailed\).*\d|^\W*ROWTYPE_": "SPSS output; save the coefficients alone as CSV",
    r"^\s*(The CORR Procedure|Prob > \|r\|)|^[^\w#]*(Obs\W+)?_TYPE_": (
        "SAS output; save the CORR or COV rows of the OUTP= data set as CSV, without _TYPE_"
    ),
    r"^%%MatrixMarket": "in Matrix Market format; load it with scipy.io.mmread, and save it as CSV",
    r"\A\s*((\w+\s*=\s*)?[\w.]*(rray|matrix|tensor)\(\[|shape: \()": (
        "a printed array or frame; save it as CSV, as np.savetxt and write_csv do"
    ),
    r"\A\s*<(table|html|div|!DOCTYPE)\b": "HTML; save the table as CSV",
    r'\A\s*\[?\s*\{\s*"|\A\s*\[ *\n\s*\[': "JSON; save the matrix as CSV",
    r"^ +\S+ +\S+\n(.*\n)*dtype: float": "a printed Series; save it with to_csv",
    r"\d\]?,? +\.\.\.,? +-?\d|^ *\.{2,3}( +\.{2,3})+ *$|^\W*(ℹ|with) [\d,]+ more |max\.print": (
        "a printed table that was cut short; save the whole of it as CSV"
    ),
}
_AS_EDGES = "save its edges as CSV, under the header from,to"
GRAPHS = {
    r"^\s*(network\b.*\{|probability\s*\(.*\{|<BIF\b)": f"a BIF network; {_AS_EDGES}",
    r"^ +model:$": "a printed network; save its model string alone, as modelstring() gives it",
    r"<gexf\b": f"a GEXF network; {_AS_EDGES}",
    r"^\*[Vv]ertices\b": f"a Pajek network; {_AS_EDGES}",
    r"\A1 .*\n(\d+ [^\d\s].*\n)+#\n\d+ \d": f"in Trivial Graph Format; {_AS_EDGES}",
    r"^(.*<- ?['\"])? *[\w.]+ *(=~|~~?) *[\w.*]+( *\+ *[\w.*]+)* *['\";]? *(#.*)?$"
    r"|lhs\W+op\W+rhs": f"a lavaan model; {_AS_EDGES}",
}


def refuse_foreign(start: str, formats: dict[str, str]) -> None:
    for signs, description in formats.items():
        if re.search(signs, start, re.MULTILINE):
            raise ValueError(f"the file is {description}")


#: Tells, in one line, how each file was understood.
READINGS = logging.getLogger("jaxcomplete.io")
PathOrFile = str | os.PathLike[str] | IO[str] | IO[bytes]

#: Decodes any bytes, so that Beautiful Soup never goes on to guess a code page.
_LAST_RESORT = "latin1"


class Source:
    """A seekable file within the limit of size, and its text."""

    def __init__(self, file: IO[bytes], name: str, encoding: str | None) -> None:
        self.file, self.name, self.encoding = file, name, encoding
        self.size = file.seek(0, os.SEEK_END)
        limits.check_bytes(self.size, limits.FILE_BYTES, "the file")
        file.seek(0)
        start = file.read(16)
        self.is_zip = start.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        self.is_array = self.is_zip or start.startswith(b"\x93NUMPY")
        for magic, description in _BINARY.items():
            if start.startswith(magic):
                raise ValueError(f"the file is {description}")

    @cached_property
    def text(self) -> str:
        """The whole text, with a newline at the end of each line, whatever the file uses."""
        from bs4 import UnicodeDammit

        tried = [self.encoding] if self.encoding else ["utf-8", "windows-1252"]
        try:
            "".encode(tried[0])
        except LookupError:
            raise ValueError(f"the encoding {self.encoding!r} is unknown") from None
        self.file.seek(0)
        decoded = UnicodeDammit(self.file.read() or b"\n", user_encodings=[*tried, _LAST_RESORT])
        text, found = (decoded.unicode_markup or "").strip("\0\ufeff"), decoded.original_encoding
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise ValueError(
                f"line {line} holds a NUL byte, so the file is not text; if it is UTF-16 without a "
                "mark, give its encoding (--encoding utf-16-le or utf-16-be)"
            )
        if found == _LAST_RESORT != tried[0].lower().replace("-", ""):
            raise ValueError(
                f"the file is not text in {' or '.join(tried)}; save it as UTF-8, or give its "
                "encoding (such as --encoding cp1251, gbk or cp932)"
            )
        if found == "windows-1252" and not self.encoding:
            warn(
                f"{self.name} is not UTF-8 and was read as Windows-1252; "
                "if names look wrong, give the file's encoding (--encoding)"
            )
        # Files that were joined keep their byte-order marks, at the starts of lines.
        text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n")
        # A code fence comes along when text is copied from a Markdown page.
        return re.sub(r"(?m)^```+\w* *$", "", text) if "```" in text else text


@contextmanager
def open_source(path: PathOrFile, encoding: str | None = None) -> Iterator[Source]:
    """Open a path, `-` or a stream. A `ValueError` raised inside gains the file's name."""
    with ExitStack() as stack:
        stream: Any
        if isinstance(path, str) and path == "-":
            name, stream = "standard input", getattr(sys.stdin, "buffer", sys.stdin)
            if stream is None:
                raise ValueError("standard input is closed")
        elif isinstance(path, str | os.PathLike):
            name, stream = printable(os.fspath(path)), stack.enter_context(open(path, "rb"))
        elif hasattr(path, "read"):
            name, stream = printable(getattr(path, "name", "the stream")), path
        else:
            raise TypeError(f"expected a path or an open file, got {type(path).__name__}")
        try:
            if stream is path or path == "-" or not stream.seekable():
                encoding = "utf-8" if isinstance(stream.read(0), str) else encoding
                copy = io.BytesIO()
                while chunk := stream.read(limits.MIB):
                    copy.write(chunk.encode() if isinstance(chunk, str) else chunk)
                    limits.check_bytes(copy.tell(), limits.FILE_BYTES, "the input")
                stream = copy
            yield Source(stream, name, encoding)
        except Refusal as refusal:
            raise type(refusal)(f"{name}: {refusal.cause}", refusal.advice) from None
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None


@contextmanager
def damaged(what: str) -> Iterator[None]:
    """Turn errors into a `ValueError`, since parsers raise every kind for a damaged file."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ValueError(f"the {what} is damaged: {reason}") from None


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a library that the core does not install, or say what to install."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}: run `pip install {module}`, "
            f"or install jaxcomplete with its [{extra}] extra"
        ) from error


#: Stored under `version` in the npz files that we write.
NPZ_VERSION = 1

_VALUE_KEYS = ("values", "matrix", "gamma")
_NAME_KEYS = ("names", "nodes", "labels", "columns")


def read_arrays(source: Source) -> tuple[tuple[Hashable, ...] | None, np.ndarray]:
    """Of an npy or npz file: any names, and the values `(..., p, p)`. Nothing is unpickled."""
    if not source.is_zip:
        return None, _matrices(source.file)
    with damaged("archive"):
        archive = zipfile.ZipFile(source.file)
        members = {
            name.removesuffix(".npy"): archive.open(name)
            for name in archive.namelist()[:1000]
            if name.endswith(".npy")
        }
    if not members:
        raise ValueError("the archive is neither a workbook nor an npz file; unpack it first")
    version = _load(members.pop("version")) if "version" in members else np.array(NPZ_VERSION)
    if version.dtype.kind in "iu" and not version.shape and version > NPZ_VERSION:
        raise ValueError(f"the file has version {version}; it needs a newer jaxcomplete")
    shapes = {key: _header(file)[0] for key, file in members.items()}
    square = [key for key, shape in shapes.items() if len(shape) > 1 and shape[-1] == shape[-2]]
    chosen = [key for key in _VALUE_KEYS if key in members][:1] or square or list(members)
    if len(chosen) != 1:
        raise ValueError(f"expected one matrix, or one called 'values', got {list_names(members)}")
    values = _matrices(members[chosen[0]])
    key = next((key for key in _NAME_KEYS if key in members), None)
    return None if key is None else _names(_load(members[key]), key, values.shape[-1]), values


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    with damaged("array"):
        file.seek(0)
        major, _ = npy.read_magic(file)
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = read(file)
    return shape, dtype


def _load(file: IO[bytes]) -> np.ndarray:
    shape, dtype = _header(file)
    limits.check(math.prod(shape), limits.DENSE_ENTRIES, "entries", "split the batch")
    limits.check_bytes(math.prod(shape) * dtype.itemsize, limits.FILE_BYTES, "an array")
    if dtype.hasobject:
        raise ValueError(
            "an array holds pickled objects, which are never loaded; "
            "save numbers as floats, and names as np.array(names, str)"
        )
    with damaged("array"):
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _matrices(file: IO[bytes]) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.kind not in "biufO":
        raise ValueError(f"expected real numbers, got the dtype {dtype}")
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < 1:
        raise ValueError(f"expected square matrices (..., p, p), got shape {shape}")
    limits.check(shape[-1], limits.MATRIX_NODES, "variables")
    single = dtype.kind == "f" and dtype.itemsize <= 4
    return np.asarray(_load(file), np.float32 if single else np.float64, order="C")


def _names(names: np.ndarray, key: str, count: int) -> tuple[Hashable, ...]:
    if names.shape != (count,) or names.dtype.kind not in "USiuf":
        raise ValueError(f"expected {count} names in {key!r}, got {names.dtype}{names.shape}")
    with damaged("list of names"):
        listed = names.tolist()
    if names.dtype.kind == "S":
        listed = [clean(name.decode(errors="replace")) for name in listed]
    for n, name in enumerate(listed):
        if name == "" or name != name:
            raise ValueError(f"name {n} in {key!r} is empty")
    return tuple(listed)
