"""Rows of text cells, streamed from delimited text or a sheet, and what kind of row each is."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby, islice, pairwise

from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.names import from_cell, loose
from jaxcomplete.io.source import Source, refuse_foreign
from jaxcomplete.io.tables.numbers import Kind, is_number, is_text, is_value, kind

#: In order of preference. A space is the last resort, as spaces also stand in names and pad cells.
_SEPARATORS = "\t;,|"
_QUOTED = re.compile(r'"[^"]*"|\{[^{}]*\}')
#: The commas in a name such as OMEGA(1,1) part no cells.
_INDICES = re.compile(r"(?<=[A-Za-z])\(\d+(,\d+)+\)")
_SAMPLED_CHARACTERS = 4096


def find_separator(sample: list[str], names: Collection[str]) -> str:
    """Of the separators that split many lines, the one that uncovers most values and `names`."""
    lines = [line for line in sample if not line.startswith("#")] or sample
    lines = [line[:_SAMPLED_CHARACTERS].rstrip("\n") for line in lines]
    alone = any(re.search("[\t;|]", line) for line in lines)
    lines = [_with_decimal_points(_INDICES.sub("", line), alone) for line in lines]
    bare = [_QUOTED.sub("x", line).strip(" ") for line in lines]
    spaced = [line for line in bare if " " in line and line not in names]
    rows = {separator: [_cells(line, separator) for line in lines] for separator in _SEPARATORS}

    def is_likely(separator: str) -> bool:
        split = [row for row, line in zip(rows[separator], bare, strict=True) if separator in line]
        unsplit = sum(separator not in line for line in spaced)
        return 2 * len(split) > unsplit or any(all(map(is_value, row)) for row in split)

    likely = list(filter(is_likely, _SEPARATORS))
    if not likely:
        return " " if spaced else ","
    best = max(likely, key=lambda separator: _merit(lines, separator, rows[separator], names))
    # Columns that are lined up by eye have tabs or bars in some places and spaces in others.
    return " " if best in "\t|" and any(map(_has_several_values, rows[best])) else best


def _with_decimal_points(line: str, alone: bool) -> str:
    """Change commas to points if each is inside a number, so that none counts as a separator.

    The line `0,5` could be two cells, so it is changed only if `alone` lets a number fill a line.
    """
    pieces = re.split(r"[ \t;|]+", line.strip(" "))
    decimal = all(is_value(piece) and piece[0] != "," for piece in pieces if "," in piece)
    return line.replace(",", ".") if decimal and (alone or len(pieces) > 1) else line


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _merit(
    lines: list[str], separator: str, rows: list[list[str]], names: Collection[str]
) -> tuple[int, int]:
    """A separator's score: the characters in values and names, then the rows of usual length."""
    split = [row for row in rows if len(row) > 1]
    sense = sum(len(cell) for row in split for cell in row if cell in names or is_value(cell))
    for line in lines:  # A quoted cell scores too, if separators bound it exactly.
        pieces = _QUOTED.sub("\0", line).split(separator)
        sense += sum(set(piece.strip()) == {"\0"} for piece in pieces if len(pieces) > 1)
    return sense, max(Counter(map(len, split)).values(), default=0)


def _has_several_values(row: list[str]) -> bool:
    crowded = (cell.split() for cell in row if " " in cell and not is_value(cell))
    return any(all(map(is_value, pieces)) for pieces in crowded)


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


_STATISTIC = re.compile(
    r"m|means?|median|s ?ds?|(std|stdev|standard dev|cronbach|reliabilit)\S*( \S+)?|variance|vif|n"
    r"|obs|min|max|range|skew(ness)?|kurtosis|alpha|α|ω|ave|cr|se|p(.?(val(ue)?|adj|unc))?"
)


def could_be_names(cells: list[str]) -> bool:
    """Distinct words and whole numbers, or rising numbers such as the maturities 0.5, 1, 2."""
    if len(set(cells)) < len(cells) or not all(cells):
        return False
    if all(cell.isdigit() or not is_number(cell) for cell in cells):
        return True
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return all(0 <= a < b for a, b in pairwise(numbers)) and numbers[-1] >= 1


def is_data(row: Row) -> bool:
    """Whether a row holds values, as opposed to a title, a header or a remark."""
    first, *rest = kinds = row.kinds
    if row.is_comment:
        return False
    if Kind.TEXT not in kinds or set(rest) == {Kind.UNKNOWN}:
        return True
    return (
        Kind.NUMBER in kinds
        and 2 * rest.count(Kind.TEXT) <= len(rest)
        and (first is not Kind.TEXT or Kind.NUMBER in rest)
    )


def is_entry(table: Table, row: Row) -> bool:
    """Whether what could be a header, such as `a,b,1,2`, is a row of a long table or edge list."""

    def words(other: Row) -> dict[int, str]:
        return {n: cell for n, cell in enumerate(other.cells[:16]) if is_text(cell)}

    own = words(row)
    if len(own) < 2 or Kind.NUMBER not in row.kinds:
        return False
    names, alike = {*own.values()}, (o for o in map(words, table.head) if o.keys() == own.keys())
    return len(names) == 1 or any(o != own and names.intersection(o.values()) for o in alike)


def is_date(row: Row) -> bool:
    """Whether a row of one number could be a title, such as a year."""
    return len(row.kinds) == 1 and bool(re.fullmatch(r"[1-9]\d+", row.at(row.start)))


def data_rows(head: list[Row]) -> list[Row]:
    """The longest run of rows that hold values."""
    runs = groupby((row for row in head if not row.is_comment), is_data)
    return max((list(run) for data, run in runs if data), key=len, default=[])


def is_statistic(title: str) -> bool:
    """Whether this names what tables print beside correlations, such as a mean or a p-value."""
    return bool(_STATISTIC.fullmatch(loose(title)))


def is_summary(title: str, cells: list[str], titles: Iterable[str]) -> bool:
    """Whether a row or column holds statistics.

    A one-letter title such as M or N may name a variable, so it counts only if most values are too
    large for correlations, or if it is M and there is an SD.
    """
    if not is_statistic(title) or len(title.encode()) > 1:
        return is_statistic(title)
    large = [bool(re.match(r"-?([2-9]|1\d|1[.,]0*[1-9])", cell)) for cell in cells if cell]
    return 2 * sum(large) > len(large) or (title in "Mm" and "sd" in map(loose, titles))


def is_summary_row(table: Table, row: Row, labels: int) -> bool:
    return is_summary(row.at(labels), row.cells[labels + 1 :], (r.at(labels) for r in table.head))


def is_row_count(cells: list[str], unbroken: bool = False) -> bool:
    """Whether these could be row numbers; if `unbroken`, all of them from 0 or from 1."""
    cells = [cell.strip("[,]:.") for cell in cells]
    if unbroken:
        return any(cells == list(map(str, range(n, n + len(cells)))) for n in (0, 1))
    return all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)


def titles_over(header: list[str], body: list[Row]) -> list[str]:
    """The title of each column. R and pandas give row numbers none, not even a blank one."""
    longer = [row for row in body if len(row.cells) == len(header) + 1]
    most = 2 * len(longer) > sum(len(row.kinds) > 1 for row in body)
    filled = most and any(row.cells[-1] for row in longer)
    return ["", *header] if filled and is_row_count([row.at(0) for row in longer]) else header


def extent(rows: list[Row]) -> range:
    """The columns that are in use."""
    return range(min(row.start for row in rows), max(row.stop for row in rows))
