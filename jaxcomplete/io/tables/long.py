"""Reading a long table: one row of two names and a value for each known entry."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxcomplete.graphs import list_names
from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.names import is_odd, loose, warn_of_twins
from jaxcomplete.io.tables.numbers import DASHES, Kind, Numbers, kind
from jaxcomplete.io.tables.row_kinds import could_be_names, is_data, is_row_count, titles_over
from jaxcomplete.io.tables.square import Cells
from jaxcomplete.io.tables.table import Row, Table

_WIDEST, _WIDEST_TITLED = 12, 64
#: Titles of the values. The first of these sets that the header uses decides.
_VALUE_TITLES = (
    {"value", "values", "val", "entry"},
    {"r", "rg", "rho", "cor", "corr", "correlation", "pearson", "pearson r", "spearman"}
    | {"phased r", "unphased r", "cov", "covariance", "precision"},
    {"estimate", "freq", "weight"},
)
_NO_VALUES = re.compile(r"p|p.?(val|adj|unc).*|n|se|r2|r.?sq.*")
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
    by_number = all(column.isdigit() and int(column) for column in columns)
    for n, row in enumerate(table.head):
        titles = titles_over(_whole_titles(table, row), table.head[n + 1 :])
        for spelt in (table.name, loose):
            found = [
                [k for k, cell in enumerate(titles) if spelt(cell) == spelt(c)] for c in columns
            ]
            if not by_number and all(len(places) == 1 for places in found):
                (a,), (b,), (value,) = found
                return LongLayout(row.line + 1, (a, b), value, titles)
    if not by_number:
        widest = max(table.head, key=lambda row: row.kinds.count(Kind.TEXT))
        raise ValueError(
            f"no row has each of the titles {list_names(columns)} once; "
            f"{table.place(widest.line)} has {list_names(widest.cells)}"
        )
    a, b, value = (int(column) - 1 for column in columns)
    start = table.head[-1].start  # A header has no title for row numbers.
    rows = (
        r for r in table.head if kind(r.at(value)) in (Kind.NUMBER, Kind.UNKNOWN) and r.at(start)
    )
    if (first := next(rows, None)) is None:
        raise ValueError(f"column {value + 1} holds no number")
    return LongLayout(first.line, (a, b), value, [])


def long_layout(table: Table) -> LongLayout | None:
    """The layout, where two columns hold names and another holds numbers."""
    rows = [row for row in table.head if not row.is_comment]
    body = [row for row in rows if Kind.NUMBER in row.kinds and len(row.kinds) >= 3]
    if table.separator == " " and len({row.stop for row in body[:2]}) > 1:
        usual = Counter(row.stop for row in body[::-1]).most_common(1)[0][0]
        alike = [row for row in body if row.stop == usual]  # A title or a note may have a number.
        body = alike if 2 * len(alike) >= len(body) else body
    numeric = [row for row in rows if Kind.NUMBER in row.kinds and is_data(row)]
    if not body or len(body) < sum(row not in body for row in numeric):
        return None
    span = range(min(row.start for row in body), max(row.stop for row in body))
    header = _header([row for row in rows if row.line < body[0].line], body)
    titles = titles_over(_whole_titles(table, header), body) if header else []
    title = defaultdict(str, enumerate(map(loose, titles[:_WIDEST_TITLED])))
    tiers = [[n for n in span if title[n] in words] for words in _VALUE_TITLES]
    titled = next(filter(None, tiers), [])
    if len(span) > (_WIDEST_TITLED if titled else _WIDEST):
        return None
    cells = {column: [row.at(column) for row in body] for column in span}
    if (len(span) > 3 or title[span[1]]) and is_row_count(cells[span[0]]) and not title[span[0]]:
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
        listed = [row for row in rows if row.line >= first_line]
        if not _numbers_are_names(listed, body, span, ends, tiers, bool(header)):
            return None
    elif len(pairs) > 1:
        raise ValueError(
            "more than two columns could hold the names; give columns (--columns A,B,VALUE)"
        )
    values = [n for n in titled if n in others] or others
    if len(values) > 1:
        places = " and ".join(table.place(body[0].line, n) for n in values[:2])
        raise ValueError(f"{places} could each hold the values; {_ADVICE}")
    if _NO_VALUES.fullmatch(title[values[0]]):
        raise ValueError(f"the only numbers stand under {titles[values[0]]!r}; {_ADVICE}")
    if (len(others) > 1 and not tiers[0]) or (titled and values[0] not in titled):
        warn(f"took the values from {title[values[0]]!r}; to take others, {_ADVICE}")
    return LongLayout(first_line, ends, values[0], titles, len(others) > 1)


def _numbers_are_names(
    rows: list[Row],
    body: list[Row],
    span: range,
    ends: tuple[int, int],
    tiers: list[list[int]],
    headed: bool,
) -> bool:
    """Whether such a table is long, and not a square with a variable called r or weight."""
    first, a, b = ([row.at(n) for row in body] for n in (span[0], *ends))
    numeric, shared = (
        [row for row in rows if Kind.NUMBER in row.kinds and is_data(row)],
        {*a} & {*b},
    )
    if len(body) < 2 or first[:3] != body[0].cells[span[0] :][: len(body)][:3]:  # not symmetric
        if any(tiers) and all(row.at(n).isdigit() for row in numeric for n in ends):
            return True
        if tiers[0] and shared and len(numeric) != len(span) <= _WIDEST:
            return True
    whole = all(map(_could_be_name, a + b)) and not is_row_count(a, unbroken=True)
    entries = {frozenset(map(row.at, ends)) for row in rows if all(map(row.at, ends))}
    two_by_two = len(entries) == 3 and len(frozenset.union(*entries)) == 2
    named = not headed and could_be_names(body[0].cells[span[0] : span[-1] + 1])
    return len(span) == 3 and bool(whole or shared) and (len(body) > 3 + named or two_by_two)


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


def _whole_titles(table: Table, header: Row) -> list[str]:
    """Between spaces, `p value` would be two titles, and the second that of the values."""
    if table.separator != " ":
        return header.cells
    return re.sub(r"(?i)\b([ptz])\0(?=val)", r"\1 ", "\0".join(header.cells)).split("\0")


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
                table.skip(row)
                continue
            if not all(pair):
                raise ValueError(f"{table.place(row.line)} has a value but lacks a name")
        if _is_closing_remark(table, layout, row):
            continue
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

    if not index:
        raise ValueError("no row has two names and a value")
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


def _is_closing_remark(table: Table, layout: LongLayout, row: Row) -> bool:
    """As the line of a log that says when it ended."""
    is_prose = table.separator == " " and 3 < len(layout.titles) != len(row.cells)
    return is_prose and not any(kind(cell) is Kind.NUMBER and "." in cell for cell in row.cells)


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
