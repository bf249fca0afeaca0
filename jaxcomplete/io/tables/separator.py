"""Telling what parts the cells of a text file."""

import csv
import re
from collections import Counter
from collections.abc import Collection

from jaxcomplete.io.tables.numbers import is_value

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
