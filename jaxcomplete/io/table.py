"""Rows of text cells, streamed from delimited text or from a sheet."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

from jaxcomplete.io import limits
from jaxcomplete.io.names import from_cell
from jaxcomplete.io.numbers import Kind, kind
from jaxcomplete.io.source import Source

#: Rows from which a table's layout is told.
HEAD_ROWS = 48
#: Cells of a row from which its kind is told.
SAMPLE_CELLS = 256

_SEPARATORS = "\t;,| "
_WIDEST = 2**14
_QUOTED = re.compile(r'"[^"]*"|\{[^{}]*\}')


class Row(NamedTuple):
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

    @property
    def kinds(self) -> list[Kind]:
        """The kinds of the first cells that are not blank."""
        return list(map(kind, islice(filter(None, self.cells), SAMPLE_CELLS)))

    @property
    def is_comment(self) -> bool:
        return self.cells[self.start].startswith("#") and self.kinds[0] is Kind.TEXT


class Table:
    """The rows that are not empty, with their cells stripped. Each iteration reads them anew."""

    def __init__(
        self, rows: Callable[[], Iterable[Row]], separator: str = "", sheet: str | None = None
    ) -> None:
        self._rows, self.separator, self.sheet = rows, separator, sheet

    def __iter__(self) -> Iterator[Row]:
        for line, cells in self._rows():
            if len(cells) > _WIDEST:
                limits.check(len(cells), limits.MATRIX_NODES, "columns")
            if any(cells) and any(cells := list(map(str.strip, cells))):
                yield Row(line, cells)

    @cached_property
    def head(self) -> list[Row]:
        return list(islice(self, HEAD_ROWS))

    def rows_from(self, line: int) -> Iterator[Row]:
        return (row for row in self if row.line >= line)

    def name(self, cell: str) -> str:
        return from_cell(cell, csv=self.sheet is None)

    def place(self, line: int, column: int | None = None) -> str:
        """Where a row or a cell is, as an editor or a spreadsheet shows it."""
        if self.sheet is None:
            return f"line {line}" if column is None else f"line {line}, column {column + 1}"
        from openpyxl.utils import get_column_letter

        cell = f"row {line}" if column is None else f"cell {get_column_letter(column + 1)}{line}"
        return f"{cell} of sheet {self.sheet!r}"


def text_table(source: Source, *, numeric: bool) -> Table:
    """Delimited text as a table; `numeric` says that most cells should be numbers."""
    sample = list(islice(filter(str.strip, _lines(source)), HEAD_ROWS))
    if not sample:
        raise ValueError("the file is empty")
    if "".join(sample).count("\0") > len(sample) * 64 or any(map(_is_binary, sample)):
        raise ValueError("the file is neither text nor in a format that can be read")
    declared = re.fullmatch(r'"?sep=(.)"?\n?', sample[0])
    separator = declared[1] if declared and declared[1] != '"' else _separator(sample, numeric)

    def rows() -> Iterator[Row]:
        every = _split(_lines(source), separator)
        return islice(every, 1, None) if declared else every

    return Table(rows, separator)


def _is_binary(line: str) -> bool:
    return len(re.findall("[\x01-\x06\x0e-\x19]", line[:1000])) > max(8, len(line[:1000]) / 2)


def _lines(source: Source) -> Iterator[str]:
    for line in source.lines():
        limits.check(len(line) + 1, limits.LINE_CHARACTERS, "characters on a line")
        yield line


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif separator == "|":  # The rule under the header of a Markdown table holds no cells.
        lines = ("\n" if re.fullmatch(r"[-|:+\s]*", line) else line for line in lines)
    # The reader gives up an open quote without a word, but then the last line is swallowed.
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


def _separator(sample: list[str], numeric: bool) -> str:
    """Of the separators that split many lines, the one that uncovers most digits, or the first."""
    lines = [line for line in sample if not line.startswith("#")] or sample
    lines = [line[:4096].rstrip("\n") for line in lines]
    bare = [_QUOTED.sub("x", line).strip(" ") for line in lines]
    splits = {separator: sum(separator in line for line in bare) for separator in _SEPARATORS}
    splits[" "] += sum("\t" in line and " " not in line for line in bare) * bool(splits[" "])
    if not any(splits.values()):
        return ","
    likely = [separator for separator, count in splits.items() if 2 * count > max(splits.values())]
    if not numeric:
        return likely[0]
    digits = {separator: _digits(lines, separator) for separator in splits if splits[separator]}
    # Spaces also stand around other separators and in names such as "Risk 1": they must win well.
    digits[" "] = digits.get(" ", 0) * 2 // 3
    return max(digits, key=digits.__getitem__) if any(digits.values()) else likely[0]


def _digits(lines: list[str], separator: str) -> int:
    count = 0
    for line in lines:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        if len(cells) > 1:
            stripped = (cell.strip() for cell in cells)
            count += sum(
                len(cell) for cell in stripped if kind(cell) in (Kind.NUMBER, Kind.UNKNOWN)
            )
    return count
