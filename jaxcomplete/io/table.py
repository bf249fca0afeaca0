"""Rows of text cells, streamed from delimited text or from a workbook, and the kind of each."""

import csv
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, groupby, islice, pairwise, repeat
from typing import Any

from jaxcomplete.graphs import closest_match, list_names
from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.cells import Kind, Numbers, from_cell, is_number, is_value, kind
from jaxcomplete.io.source import TABLES, Source, damaged, refuse_foreign, require

#: Rows from which a table's layout is told.
HEAD_ROWS = 48
#: Cells of a row from which its kind is told.
SAMPLE_CELLS = 256

_QUOTED = re.compile(r'"[^"]*"|\{[^{}]*\}')
#: The commas in a name such as OMEGA(1,1) part no cells.
_INDICES = re.compile(r"(?<=[A-Za-z])\(\d+(,\d+)+\)")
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
            if len(row.cells) > SHEET_COLUMNS:  # A spreadsheet may pad a row to its own width.
                limits.check(len(row.cells), limits.MATRIX_NODES, "columns")
            if any(cells := list(map(str.strip, row.cells))):
                yield Row(row.line, cells)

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

    def number(self, numbers: Numbers, row: Row, column: int) -> float:
        try:
            return numbers[row.at(column)]
        except ValueError as error:
            raise ValueError(f"{self.place(row.line, column)}: {error}") from None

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
    text = _without_printing(source.text)
    sample = [
        line[:4096].rstrip("\n") for line in islice(filter(str.strip, _lines(text)), HEAD_ROWS)
    ]
    refuse_foreign("".join(f"{line[:1000]}\n" for line in sample), TABLES)
    if declared := re.match(r'"?sep=([^"\n])"?(?=\n)', text):  # Excel's hint
        text = text[declared.end() :]
    plain = [line for line in sample if not (line[0] == "#" or is_note(0, line))]
    separator = declared[1] if declared else _separator(plain or sample, names)
    if not (table := Table(lambda: _split(text, separator), separator)).head:
        raise ValueError("the file is empty")
    return table


def _without_printing(text: str) -> str:
    """Remove NumPy's and R's brackets, and the lines on which Stata gives p-values and counts."""
    start = text[:4096]
    if start.lstrip().startswith("[["):
        return re.sub(r"[\[\]]", "", re.sub(r"\] *,? *\[", "\n", text))
    if re.search(r" \[,1\] |\n *\[1,\] ", start):
        return re.sub(r"\[ *,? *(\d+),?\]", r"\1", text)
    return re.sub(r"(?m)^ +\|[ \d.]*$", "", text) if "--+--" in start else text


def _lines(text: str) -> Iterator[str]:
    for line in re.finditer(r".+\n?|\n", text):
        limits.check(line.end() - line.start(), limits.LINE_CHARACTERS, "characters on a line")
        yield line[0]


def _separator(sample: list[str], names: Collection[str]) -> str:
    """Of the separators that split many lines, the one that uncovers most values and `names`.

    A space is the last resort, as spaces also stand in names and pad cells.
    """
    alone = any(re.search("[\t;|]", line) for line in sample)
    lines = [_with_decimal_points(_INDICES.sub("", line), alone) for line in sample]
    bare = [_QUOTED.sub("\0", line).strip(" ") for line in lines]
    spaced = [line for line in bare if " " in line and line not in names]
    scores = {}
    for separator in "\t;,|":
        split = (line for line, text in zip(lines, bare, strict=True) if separator in text)
        readers = (csv.reader([line], delimiter=separator, skipinitialspace=True) for line in split)
        rows = [list(map(str.strip, next(reader))) for reader in readers]
        unsplit = sum(separator not in line for line in spaced)
        if 2 * len(rows) > unsplit or any(all(map(is_value, row)) for row in rows):
            letters = sum(len(cell) for cell in chain(*rows) if cell in names or is_value(cell))
            quoted = sum(cell.strip() == "\0" for line in bare for cell in line.split(separator))
            if separator in "\t|" and any(map(_holds_several_values, chain(*rows))):
                separator = " "  # Columns that are lined up by eye mix tabs or bars with spaces.
            scores[separator] = letters + quoted, max(Counter(map(len, rows)).values())
    return max(scores, key=scores.__getitem__, default=" " if spaced else ",")


def _holds_several_values(cell: str) -> bool:
    return " " in cell and not is_value(cell) and all(map(is_value, cell.split()))


def _with_decimal_points(line: str, alone: bool) -> str:
    """Change commas to points if each is inside a number, so that none counts as a separator.

    The line `0,5` could be two cells, so it is changed only if `alone` lets a number fill a line.
    """
    pieces = re.split(r"[ \t;|]+", line.strip(" "))
    decimal = all(is_value(piece) and piece[0] != "," for piece in pieces if "," in piece)
    return line.replace(",", ".") if decimal and (alone or len(pieces) > 1) else line


def is_note(position: int, text: str) -> bool:
    """Whether text that stands alone on the row at this position is a caption or a footnote."""
    return bool(_FOOTNOTE.match(text) or (position < 2 and _CAPTION.match(text)))


def _split(text: str, separator: str) -> Iterator[Row]:
    gap = separator.strip() or "\t"  # A spreadsheet pads a note with empty cells.
    lines = (
        "\n" if gap not in (alone := line.rstrip(f"{gap}\n")) and is_note(n, alone) else line
        for n, line in enumerate(_lines(text))
    )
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


def has_no_fraction(cells: list[str]) -> bool:
    return all(cell.isdigit() or not is_number(cell) for cell in cells)


def could_be_names(cells: list[str]) -> bool:
    """Distinct words and whole numbers, or rising numbers such as the maturities 0.5, 1, 2."""
    if len(set(cells)) < len(cells) or not all(cells):
        return False
    if has_no_fraction(cells):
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


def data_rows(head: list[Row], holds_values: Callable[[Row], bool] = is_data) -> list[Row]:
    """The longest run of rows that hold values."""
    runs = groupby((row for row in head if not row.is_comment), holds_values)
    return max((list(run) for data, run in runs if data), key=len, default=[])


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


SHEET_ROWS, SHEET_COLUMNS = 2**20, 2**14
_FORMULA, _ENTITY = rb"<(?:\w+:)?f[ >/]", b"<!ENTITY"
_STRICT = b'="http://purl.oclc.org/ooxml/spreadsheetml'
#: XlsxWriter saves 0 for every formula, and asks the spreadsheet to calculate as it loads.
_UNCALCULATED = rb"fullCalcOnLoad=[\"'](?:1|true)"
_SIGNS = (_FORMULA, _ENTITY, _STRICT, _UNCALCULATED)


def sheet_table(source: Source, sheet: str | None, rank: Callable[[Table], int]) -> Table | None:
    """Of a workbook, the sheet of that name, or else the first visible one of the highest rank."""
    with damaged("archive"):
        archive = zipfile.ZipFile(source.file) if source.is_zip else None
    if archive and {"content.xml", "xl/workbook.bin"}.intersection(archive.namelist()):
        raise ValueError("the file is an OpenDocument or binary workbook; save it as xlsx or CSV")
    if not archive or "[Content_Types].xml" not in archive.namelist():
        if sheet is not None:
            raise ValueError(f"sheet {sheet!r} was asked for, but the file is not a workbook")
        return None
    openpyxl = require("openpyxl", "files", "reading a workbook")
    signs = _inspect(archive, source.size)
    load = partial(openpyxl.load_workbook, source.file, read_only=True, keep_links=False)
    with damaged("workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
        values = load(data_only=True)
        formulas = load() if _FORMULA in signs else None
    tables = {
        page.title: Table(
            partial(_rows, page, formulas and formulas[page.title], _UNCALCULATED in signs),
            sheet=page.title,
        )
        for page in values.worksheets
        if (page.sheet_state == "visible" if sheet is None else page.title == sheet)
    }
    if sheet is not None and not tables:
        hint = f"{closest_match(sheet, values.sheetnames)}; the workbook has"
        raise ValueError(f"there is no sheet {sheet!r}{hint} {list_names(values.sheetnames)}")
    ranks = {title: rank(table) for title, table in tables.items() if table.head}
    if not ranks:
        raise ValueError("the workbook is empty" if sheet is None else f"sheet {sheet!r} is empty")
    first, *others = (title for title in ranks if ranks[title] == max(ranks.values()))
    if others:
        warn(f"{source.name}: read sheet {first!r}; name the sheet to read {list_names(others)}")
    return tables[first]


def _inspect(archive: zipfile.ZipFile, size: int) -> set[bytes]:
    """Refuse a workbook that unpacks past the limits, and say which signs its parts hold."""
    parts = [part for part in archive.infolist() if "/media/" not in part.filename]
    advice = "save the sheet as CSV"
    total = sum(part.file_size for part in parts)
    text = sum(part.file_size for part in parts if "/worksheets/" not in part.filename)
    limits.check_bytes(total, limits.WORKBOOK_BYTES, "the unpacked workbook", advice)
    limits.check_bytes(text, limits.WORKBOOK_SHARED_BYTES, "the workbook's text, unpacked,", advice)
    if total > max(16 * limits.MIB, limits.WORKBOOK_PACKING * size):
        limit = f"{limits.WORKBOOK_PACKING} times the size of the file"
        raise ValueError(f"the unpacked workbook is too large: the limit is {limit}; {advice}")
    found = set[bytes]()
    with damaged("workbook"):
        for part in parts:
            with archive.open(part) as file:
                tail = b""
                while chunk := file.read(limits.MIB):
                    found |= {s for s in _SIGNS if re.search(s, tail + chunk)}
                    tail = chunk[-64:]
    if _STRICT in found:
        raise ValueError("the file is a Strict Open XML workbook; save it as plain xlsx or as CSV")
    if _ENTITY in found:
        raise ValueError("the workbook declares XML entities, which no spreadsheet writes")
    return found


def _rows(values: Any, formulas: Any, uncalculated: bool) -> Iterator[Row]:
    # Some programs record the extent of a sheet wrongly.
    for page in filter(None, (values, formulas)):
        page.reset_dimensions()
    written = formulas.iter_rows(values_only=True) if formulas else repeat(())
    count = 0
    with damaged("workbook"):
        for line, (row, sources) in enumerate(zip(values.iter_rows(), written, strict=False), 1):
            count += len(row)
            if line > SHEET_ROWS or count > limits.DENSE_ENTRIES:
                break
            if not row:
                continue
            cells = ["" if cell.value is None else _text(cell) for cell in row]
            for n, formula in enumerate(sources):
                # A formula that was never calculated must not pass for an unknown entry, or for 0.
                saved = row[n].value
                is_unsaved = saved is None or (uncalculated and saved == 0 and formula != 0)
                if formula is not None and is_unsaved and row[n].data_type == "n":
                    cells[n] = formula if isinstance(formula, str) else "=..."
            filled = list(islice(filter(None, cells), 2))
            if not (len(filled) == 1 and is_note(line - 1, filled[0])):
                yield Row(line, cells)
        else:
            return
    limits.check(line, SHEET_ROWS, "rows in the sheet")
    limits.check(count, limits.DENSE_ENTRIES, "cells in the sheet")


def _text(cell: Any) -> str:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))  # a name such as 007
    return str(cell.value).removesuffix(" 00:00:00") if cell.data_type == "d" else str(cell.value)
