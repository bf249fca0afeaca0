"""Opening a file, standard input or a stream, and decoding its text or refusing its format."""

import codecs
import io
import logging
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import IO, Any

from jaxcomplete.inputs import Refusal, warn
from jaxcomplete.io import limits
from jaxcomplete.io.names import printable

BINARY = {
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
    r"<gexf\b": f"a GEXF network; {_AS_EDGES}",
    r"^\*[Vv]ertices\b": f"a Pajek network; {_AS_EDGES}",
    r"\A1 .*\n(\d+ [^\d\s].*\n)+#\n\d+ \d": f"in Trivial Graph Format; {_AS_EDGES}",
    r"^(.*<- ?['\"])? *[\w.]+ *(=~|~~?) *[\w.*]+( *\+ *[\w.*]+)* *['\";]? *(#.*)?$"
    r"|lhs\W+op\W+rhs": f"a lavaan model; {_AS_EDGES}",
}


def refuse_foreign(start: str, formats: dict[str, str] = TABLES) -> None:
    for signs, description in formats.items():
        if re.search(signs, start, re.MULTILINE):
            raise ValueError(f"the file is {description}")


#: Tells, in one line, how each file was understood.
READINGS = logging.getLogger("jaxcomplete.io")
PathOrFile = str | os.PathLike[str] | IO[str] | IO[bytes]

_CHUNK = limits.MIB
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Bytes that are not UTF-8 decode to lone surrogates. This maps the surrogates that Western text
# gives to their Windows-1252 characters.
_WESTERN = {
    0xDC00 + character.encode("cp1252")[0]: character
    for character in "€…‰Š‘’“”•–—™šŒœŽžŸ" + "".join(map(chr, range(0xA0, 0x100)))
}
_STRAY = re.compile("[\udc80-\udcff]")
# Non-Latin text gives long runs of surrogates, or short runs with no Latin letter beside them.
_OTHER_SCRIPT = re.compile(
    "[\udca1-\udcff]{4}|(?<![A-Za-z\udc80-\udcff])[\udca1-\udcff]{2,3}+(?![A-Za-z])"
)


class Source:
    """A seekable file of known size, whose text can be read any number of times."""

    def __init__(self, file: IO[bytes], name: str, encoding: str | None) -> None:
        self.file, self.name, self._given_encoding = file, name, encoding
        self.size = file.seek(0, os.SEEK_END)
        limits.check_bytes(self.size, limits.FILE_BYTES, "the file")
        file.seek(0)
        self.start = file.read(4096)
        self._warned = False
        for magic, description in BINARY.items():
            if self.start.startswith(magic):
                raise ValueError(f"the file is {description}")

    @property
    def is_zip(self) -> bool:
        return self.start.startswith((b"PK\x03\x04", b"PK\x05\x06"))

    @property
    def is_array(self) -> bool:
        return self.is_zip or self.start.startswith(b"\x93NUMPY")

    @cached_property
    def line_ends(self) -> int:
        return self.count(b"\n") or self.count(b"\r")

    @cached_property
    def _encoding(self) -> str:
        """The encoding from a byte-order mark, else from the caller or the content, else UTF-8."""
        for mark, encoding in _MARKS:
            if self.start.startswith(mark):
                return encoding
        declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", self.start)
        if self._given_encoding is None and b"\0" in self.start:
            for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
                high, low = self.start[offset::2], self.start[1 - offset :: 2]
                if high.count(0) > len(high) / 2 > 10 * low.count(0):
                    return encoding
        name = self._given_encoding or (declared[1].decode() if declared else "utf-8")
        try:
            "".encode(name)
        except LookupError:
            raise ValueError(f"the encoding {name!r} is unknown") from None
        name = codecs.lookup(name).name
        # If the XML declaration could be read as ASCII, the file is not UTF-16, whatever it says.
        return "utf-8" if name == "utf-16" and not self._given_encoding else name

    def lines(self) -> Iterator[str]:
        """Each line, ended by a newline whatever the file uses. Only one pass may run at a time."""
        self.file.seek(0)
        errors = "surrogateescape" if self._encoding == "utf-8" else "strict"
        reader, number = io.TextIOWrapper(self.file, self._encoding, errors), 0
        try:
            while line := reader.readline(limits.LINE_CHARACTERS):
                number += 1
                if not line.isascii():
                    line = self._decode_strays(line, number).lstrip("\ufeff")
                # A code fence comes along when text is copied from a Markdown page.
                yield "\n" if line.startswith("```") and re.fullmatch(r"`+\w*\s*", line) else line
        except UnicodeError as error:
            raise ValueError(f"the file is not valid {self._encoding}: {error}") from None
        finally:
            if not reader.closed:  # The reader would close our file when it is garbage-collected.
                reader.detach()

    def text(self) -> str:
        whole = io.StringIO()
        whole.writelines(self.lines())
        return whole.getvalue()

    def count(self, sign: bytes) -> int:
        """How often these bytes occur in the file."""
        self.file.seek(0)
        count, tail = 0, b""
        while chunk := self.file.read(_CHUNK):
            count += (tail + chunk).count(sign)
            tail = chunk[len(chunk) - len(sign) + 1 :]
        return count

    def _decode_strays(self, line: str, number: int) -> str:
        if not _STRAY.search(line):
            return line
        western = line.translate(_WESTERN)
        if self._given_encoding or _STRAY.search(western) or _OTHER_SCRIPT.search(line):
            raise ValueError(
                f"line {number} is not UTF-8 text, and its code page cannot be told; save the file "
                "as UTF-8, or give its encoding (such as --encoding cp1251, gbk or cp932)"
            )
        if not self._warned:
            self._warned = True
            warn(
                f"{self.name}: line {number} is not UTF-8 and was read as Windows-1252; "
                "if names look wrong, give the file's encoding (--encoding)"
            )
        return western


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
            ours = isinstance(path, str | os.PathLike) and path != "-"
            if not (ours and stat.S_ISREG(os.fstat(stream.fileno()).st_mode)):
                if isinstance(stream.read(0), str):
                    encoding = "utf-8"
                copy = stack.enter_context(tempfile.SpooledTemporaryFile(16 * limits.MIB))
                while chunk := stream.read(_CHUNK):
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
