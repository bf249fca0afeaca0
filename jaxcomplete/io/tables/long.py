"""Reading a long table: one row of two names and a value for each known entry."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxcomplete.graphs import list_names
from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.names import is_odd, loose, warn_of_twins
from jaxcomplete.io.tables.numbers import DASHES, Kind, Numbers, kind
from jaxcomplete.io.tables.row_kinds import could_be_names, is_row_count, is_statistic, titles_over
from jaxcomplete.io.tables.square import Cells
from jaxcomplete.io.tables.table import Row, Table

_WIDEST, _WIDEST_TITLED = 12, 64
#: Titles of the values. The first of these sets that the header uses decides.
_VALUE_TITLES = (
    {"value", "values", "val", "entry"},
    {"r", "rg", "rho", "cor", "corr", "correlation", "pearson", "pearson r", "spearman"}
    | {"cov", "covariance", "precision"},
    {"estimate", "freq", "weight"},
)
_ADVICE = "title one column 'value', or give columns (--columns A,B,VALUE)"


class LongLayout(NamedTuple):
    first_line: int
    ends: tuple[int, int]
    value: int
    titles: list[str]
    #: Whether other columns hold numbers too.
    crowded: bool = True


def chosen_layout(table: Table, columns: Sequence[str]) -> LongLayout:
    """The layout with these three columns, by title or else by number from 1."""
    for n, row in enumerate(table.head):
        titles = titles_over(row.cells, table.head[n + 1 :])
        for spelt in (table.name, loose):
            found = [
                [k for k, cell in enumerate(titles) if spelt(cell) == spelt(c)] for c in columns
            ]
            if set(row.kinds) == {Kind.TEXT} and all(len(places) == 1 for places in found):
                (a,), (b,), (value,) = found
                return LongLayout(row.line + 1, (a, b), value, titles)
    if not all(column.isdigit() and int(column) for column in columns):
        widest = max(table.head, key=lambda row: row.kinds.count(Kind.TEXT))
        raise ValueError(
            f"no row has each of the titles {list_names(columns)} once; "
            f"{table.place(widest.line)} has {list_names(widest.cells)}"
        )
    a, b, value = (int(column) - 1 for column in columns)
    rows = (row for row in table.head if kind(row.at(value)) in (Kind.NUMBER, Kind.UNKNOWN))
    if (first := next(rows, None)) is None:
        raise ValueError(f"column {value + 1} holds no number")
    return LongLayout(first.line, (a, b), value, [])


def long_layout(table: Table) -> LongLayout | None:
    """The layout, where two columns hold names and another holds numbers."""
    rows = [row for row in table.head if not row.is_comment]
    body = [row for row in rows if Kind.NUMBER in row.kinds and len(row.kinds) >= 3]
    if len(body) > 1 and table.separator == " " and body[0].stop != body[1].stop:
        alike = [row for row in body if row.stop == body[-1].stop]  # a title may have a number
        body = alike if 2 * len(alike) >= len(body) else body
    if not body:
        return None
    span = range(min(row.start for row in body), max(row.stop for row in body))
    header = _header([row for row in rows if row.line < body[0].line], body)
    titles = titles_over(header.cells, body) if header else []
    title = defaultdict(str, enumerate(map(loose, titles[:_WIDEST_TITLED])))
    tiers = [[n for n in span if title[n] in words] for words in _VALUE_TITLES]
    titled = next(filter(None, tiers), [])
    if len(span) > (_WIDEST_TITLED if titled else _WIDEST):
        return None
    cells = {column: [row.at(column) for row in body] for column in span}
    if len(span) > 3 and is_row_count(cells[span[0]]) and not title[span[0]]:
        span = span[1:]
    pairs = _name_columns(
        {n: cells[n] for n in span if n not in titled[:1] and all(cells[n])}, title
    )
    ends = pairs[0] if pairs else None
    others = [n for n in span if n not in (ends or ()) and Kind.NUMBER in map(kind, cells[n])]
    if not (ends and others):
        return None
    first_line = header.line + 1 if header else _first_line(rows, body[0], ends)
    if not all(_is_mostly_words(cells[n]) for n in ends):
        whole = all(_could_be_name(cell) for n in ends for cell in cells[n])
        shared = set(cells[ends[0]]) & set(cells[ends[1]])
        # A square matrix may have a variable called r or weight.
        mirrored = len(body) > 1 and cells[span[0]][:3] == body[0].cells[span[0] :][: len(body)][:3]
        if mirrored or not ((titled and whole) or (tiers[0] and shared)):
            # Numbers are names only in three columns that cannot be a square matrix.
            listed = [row for row in rows if row.line >= first_line and all(map(row.at, ends))]
            entries = [frozenset(map(row.at, ends)) for row in listed]
            two_by_two = len(set(entries)) == 3 and len(frozenset.union(*entries)) == 2
            named = not header and could_be_names(body[0].cells[span[0] : span[-1] + 1])
            if (
                len(span) != 3
                or not (whole or shared)
                or (len(body) <= 3 + named and not two_by_two)
            ):
                return None
    elif len(pairs) > 1:
        raise ValueError(
            "more than two columns could hold the names; give columns (--columns A,B,VALUE)"
        )
    values = [n for n in titled if n in others] or others
    if len(values) > 1:
        places = " and ".join(table.place(body[0].line, n) for n in values[:2])
        raise ValueError(f"{places} could each hold the values; {_ADVICE}")
    if is_statistic(title[values[0]]):
        raise ValueError(f"the only numbers stand under {titles[values[0]]!r}; {_ADVICE}")
    if len(others) > 1 and not tiers[0]:
        warn(f"took the values from {titles[values[0]]!r}; to take others, {_ADVICE}")
    return LongLayout(first_line, ends, values[0], titles, len(others) > 1)


def _header(above: list[Row], body: list[Row]) -> Row | None:
    """The last row of words above the numbers that is not an entry with a mistyped value."""
    names = {cell for row in body for cell in row.cells if kind(cell) is Kind.TEXT}
    header = None
    for row in above:
        words = list(filter(None, row.cells))
        is_entry = len(set(words)) < len(words) or (header and names.intersection(words))
        if len(words) >= 3 and set(row.kinds) == {Kind.TEXT} and not is_entry:
            header = row
    return header


def _name_columns(cells: dict[int, list[str]], title: dict[int, str]) -> list[tuple[int, int]]:
    """The pairs of columns that look most like names: words, many of them in both, side by side."""
    worded = {n: Kind.TEXT in map(kind, column) for n, column in cells.items()}
    whole = {n: all(map(_could_be_name, column)) for n, column in cells.items()}

    def likeness(a: int, b: int) -> tuple[int, ...]:
        shared = set(cells[a]) & set(cells[b])
        # Titles such as x and y, var1 and var2, or SNP_A and SNP_B.
        twins = bool(title[a]) and title[a][:-1] == title[b][:-1]
        twins = twins or (title[a], title[b][:3]) in (("from", "to"), ("row", "col"))
        same_words = any(kind(cell) is Kind.TEXT for cell in shared)
        return same_words, worded[a] + worded[b], bool(shared), whole[a] and whole[b], twins, a - b

    scores = {pair: likeness(*pair) for pair in combinations(cells, 2)}
    best = max(scores.values(), default=())
    return [pair for pair, score in scores.items() if score == best]


def _is_mostly_words(cells: list[str]) -> bool:
    kinds = list(map(kind, cells))
    return kinds.count(Kind.TEXT) >= min(2, len(kinds)) and 2 * kinds.count(Kind.NUMBER) < len(
        kinds
    )


def _could_be_name(cell: str) -> bool:
    return cell.isdigit() or (kind(cell) is not Kind.NUMBER and cell not in DASHES)


def _first_line(rows: list[Row], first: Row, ends: tuple[int, int]) -> int:
    """Entries that are unknown or mistyped may come before the first number."""
    names = {row.at(n) for row in rows if row.line >= first.line for n in ends}
    return next(row.line for row in rows if row is first or all(row.at(n) in names for n in ends))


def read_long(table: Table, layout: LongLayout, decimal: str | None) -> Cells:
    sample = (row.at(layout.value) for row in table.head if row.line >= layout.first_line)
    numbers = Numbers(sample, table.separator, decimal)
    index: dict[str, int] = {}
    index_of_cell: dict[str, int] = {}
    positions, lines, entries = array("i"), array("i"), array("d")
    for row in table.rows_from(layout.first_line):
        pair, cell = [row.at(column) for column in layout.ends], row.at(layout.value)
        if not (all(pair) and cell) or pair[0].startswith("#"):
            if kind(cell) is not Kind.NUMBER and (not all(pair) or row.is_comment):
                continue  # a remark
            if not all(pair):
                raise ValueError(f"{table.place(row.line)} has a value but lacks a name")
        _check_width(table, layout, row)
        for end in pair:
            if end not in index_of_cell:
                index_of_cell[end] = index.setdefault(table.name(end), len(index))
                limits.check(len(index), limits.MATRIX_NODES, "variables")
            positions.append(index_of_cell[end])
        try:
            entries.append(numbers[cell])
        except ValueError as error:
            raise ValueError(f"{table.place(row.line, layout.value)}: {error}") from None
        lines.append(row.line)

    names, given = tuple(index), np.asarray(entries)
    first, second = np.asarray(positions).reshape(-1, 2).T
    known = ~np.isnan(given)
    values = np.full((len(names), len(names)), np.nan)
    values[first[known], second[known]] = given[known]

    def place(i: int, j: int) -> str:
        last = np.flatnonzero((first == i) & (second == j) & known)[-1]
        return table.place(lines[last], layout.value)

    for n in np.flatnonzero(known & (values[first, second] != given))[:1]:
        i, j = first[n], second[n]
        raise ValueError(
            f"({names[i]!r}, {names[j]!r}) is given twice: {given[n]:g} at "
            f"{table.place(lines[n], layout.value)} and {values[i, j]:g} at {place(i, j)}"
        )
    for n in np.setdiff1d(range(len(names)), [first[known], second[known]]):
        if is_odd(names[n]):
            line = lines[np.flatnonzero((first == n) | (second == n))[0]]
            raise ValueError(f"{table.place(line)}: expected two names and a value")
    if np.isnan(values.diagonal()).any():
        warn_of_twins(names)
    a, b, value = (
        repr(layout.titles[n]) if any(layout.titles[n : n + 1]) else f"column {n + 1}"
        for n in (*layout.ends, layout.value)
    )
    return Cells(
        names, values, place, f"a long table with names in {a} and {b}, and values in {value}"
    )


def _check_width(table: Table, layout: LongLayout, row: Row) -> None:
    """Refuse a row whose cells may not stand under their titles."""
    width, column = len(layout.titles), layout.value + 1
    if table.separator == "," and len(row.cells) == column + 1 and column not in layout.ends:
        split = row.at(column).isdigit() and row.at(layout.value)[-1:].isdigit()
        if split and not any(layout.titles[column:]):  # In `a,b,0,5` a comma has cut the value.
            raise ValueError(
                f"{table.place(row.line)} has a cell too many; "
                "a decimal comma needs semicolons between cells"
            )
    short = table.separator == " " and len(row.cells) < width
    beyond = len(row.cells) > width and (
        table.separator == " " or kind(row.cells[-1]) is Kind.NUMBER
    )
    if layout.crowded and width and (short or beyond) and Kind.NUMBER in row.kinds:
        raise ValueError(
            f"{table.place(row.line)} has {len(row.cells)} cells under {width} titles; save the "
            "table as CSV, or give columns by their numbers (--columns 1,2,3)"
        )
