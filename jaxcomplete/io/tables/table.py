"""Rows of text cells, streamed from delimited text or from a sheet."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.foreign import refuse_foreign
from jaxcomplete.io.names import from_cell
from jaxcomplete.io.source import Source
from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.separator import find_separator

#: Rows from which a table's layout is told.
HEAD_ROWS = 48
#: Cells of a row from which its kind is told.
SAMPLE_CELLS = 256

_WIDEST = 2**14
_NO_BRACKETS = str.maketrans("", "", "[]")
_FRACTION = re.compile(r"(?<!\S)(?:[-−]?\d*[.,]\d+|1)(?!\S)")
#: In a printed table: a rule, or the types of a tibble's columns.
_UNDER_HEADER = re.compile(r"(?!\s*+--?\s*+$)[-|:+=\s]*+|(\s*+<[a-z]{3,4}>)++\s*+")
#: Captions and footnotes are dropped, as their words and numbers could pass for names and values.
_CAPTION = re.compile(r" *+Table \d+([.:] |\s*$)")
_FOOTNOTE = re.compile(r" *+(Notes?[.:] |Source: |[Nn] ?= ?\d+\s*$|\[\d+ rows x |[*†]+ ?p ?[<≤])")
_SHEET_ERROR = re.compile("#[A-Z/0]+[!?]")


@dataclass
class Row:
    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if 0 <= column < len(self.cells) else ""

    @property
    def start(self) -> int:
        """The column of the first cell that is not blank."""
        return self.cells.index(next(filter(None, self.cells)))

    @property
    def stop(self) -> int:
        """The column after the last cell that is not blank."""
        backwards = self.cells[::-1]
        return len(backwards) - backwards.index(next(filter(None, backwards)))

    @cached_property
    def kinds(self) -> list[Kind]:
        """The kinds of the first cells that are not blank."""
        return list(map(kind, islice(filter(None, self.cells), SAMPLE_CELLS)))

    @property
    def is_comment(self) -> bool:
        first = self.cells[self.start]
        return first[0] == "#" and kind(first) is Kind.TEXT and not _SHEET_ERROR.fullmatch(first)


class Table:
    """The rows that are not empty, with their cells stripped. Each iteration reads them anew."""

    def __init__(
        self, rows: Callable[[], Iterable[Row]], separator: str = "", sheet: str | None = None
    ) -> None:
        #: `raw_rows` gives the empty rows too, and keeps the spaces around cells.
        self.raw_rows, self.separator, self.sheet = rows, separator, sheet
        #: Whether spaces part the cells. If so, a blank cannot be seen, and a name may be split.
        self.spaced = separator == " "
        self._assumed: set[str] = set()

    def __iter__(self) -> Iterator[Row]:
        for row in self.raw_rows():
            line, cells = row.line, row.cells
            if len(cells) > _WIDEST:
                limits.check(len(cells), limits.MATRIX_NODES, "columns")
            if any(cells) and any(cells := list(map(str.strip, cells))):
                yield Row(line, cells)

    @cached_property
    def head(self) -> list[Row]:
        return list(islice(self, HEAD_ROWS))

    def rows_from(self, line: int) -> Iterator[Row]:
        return (row for row in self if row.line >= line)

    def above(self, line: int) -> list[Row]:
        return [row for row in self.head if row.line < line]

    def below(self, line: int) -> list[Row]:
        return [row for row in self.head if row.line > line]

    def name(self, cell: str) -> str:
        return from_cell(cell, csv=self.sheet is None)

    def assume(self, row: Row, assumption: str) -> None:
        """Warn of how a row was taken, unless one before it was taken in the same way."""
        if assumption not in self._assumed:
            self._assumed.add(assumption)
            warn(f"{self.place(row.line)} {assumption}")

    def skip(self, row: Row) -> None:
        """Pass over a title or a remark, with a warning if it could have been a row of values."""
        fractions = _FRACTION.findall(" ".join(row.cells[:SAMPLE_CELLS]))
        if len(fractions) > (Kind.TEXT in row.kinds):
            self.assume(row, "has numbers, but is not part of the matrix that was read")

    def place(self, line: int, column: int | None = None) -> str:
        """Where a row or a cell is, as an editor or a spreadsheet shows it."""
        if self.sheet is None:
            return f"line {line}" if column is None else f"line {line}, column {column + 1}"
        from openpyxl.utils import get_column_letter

        cell = f"row {line}" if column is None else f"cell {get_column_letter(column + 1)}{line}"
        return f"{cell} of sheet {self.sheet!r}"


def text_table(source: Source, names: Collection[str] = ()) -> Table:
    """Delimited text as a table; `names` that it may hold help to tell the separator."""
    sample = list(islice(filter(str.strip, _lines(source)), HEAD_ROWS))
    if "".join(sample).count("\0") > len(sample) * 64 or any(map(_is_binary, sample)):
        raise ValueError("the file is neither text nor in a format that can be read")
    refuse_foreign("".join(line[:1000].rstrip("\n") + "\n" for line in sample))
    declared = re.fullmatch(r'"?sep=([^"\n])"?\n?', sample[0] if sample else "")
    plain = [line for line in sample if not (_CAPTION.match(line) or _FOOTNOTE.match(line))]
    separator = declared[1] if declared else find_separator(plain or sample, names)

    def rows() -> Iterator[Row]:
        every = _split(_lines(source), separator)
        return islice(every, 1, None) if declared else every

    if not (table := Table(rows, separator)).head:
        raise ValueError("the file is empty")
    return table


def _is_binary(line: str) -> bool:
    return len(re.findall("[\x01-\x06\x0e-\x19]", line[:1000])) > max(8, len(line[:1000]) / 2)


def _lines(source: Source) -> Iterator[str]:
    # A matrix that was printed by NumPy or by R has brackets, which are no part of its cells.
    by_numpy = source.start.lstrip().startswith(b"[[")
    by_r = b" [,1] " in source.start or re.search(rb"\n *\[1,\] ", source.start)
    by_stata = False
    for line in source.lines():
        limits.check(len(line) + 1, limits.LINE_CHARACTERS, "characters on a line")
        by_stata = by_stata or "--+--" in line[:40]
        # Stata prints p-values and counts on lines of their own, with no name.
        if by_stata and re.fullmatch(r" +\|[\s\d.]*", line):
            yield "\n"
        elif by_numpy:
            yield from re.sub(r"\] *,? *\[", "\n", line).translate(_NO_BRACKETS).splitlines(True)
        else:
            yield re.sub(r"\[ *,? *(\d+),?\]", r"\1", line) if by_r else line


def is_note(position: int, text: str) -> bool:
    """Whether text that stands alone on the row at this position is a caption or a footnote."""
    return bool(_FOOTNOTE.match(text) or (position < 2 and _CAPTION.match(text)))


def _without_notes(lines: Iterable[str], separator: str) -> Iterator[str]:
    gap = separator.strip() or "\t"
    for position, line in enumerate(lines):
        text = line.rstrip(f"{gap}\n")  # A spreadsheet pads a note with empty cells.
        yield "\n" if gap not in text and is_note(position, text) else line


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    lines = _without_notes(lines, separator)
    if separator in " |":
        lines = ("\n" if _UNDER_HEADER.fullmatch(line) else line for line in lines)
    if separator == " ":
        lines = (line.replace("\t", " ").replace(" | ", " ").strip() + "\n" for line in lines)
    # csv.reader accepts an unclosed quote silently. So add a sentinel line, which an unclosed quote
    # swallows into the last cell.
    end = "\ufffe"
    reader = csv.reader(chain(lines, [end]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == [end]:
                return
            if cells and cells[-1].endswith(end):
                raise ValueError(f"line {line} opens a quotation mark that is never closed")
            if cells:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} has an unclosed quote or too long a cell: {error}") from None
