"""Finding and reading a long table: one row of two names and a value for each entry."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain, combinations, product
from typing import NamedTuple

import numpy as np

from jaxcomplete.graphs import list_names
from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.cells import (
    Kind,
    Numbers,
    is_number,
    is_odd,
    is_text,
    is_value,
    loose,
    quote,
    refuse_twins,
    starts_as_number,
)
from jaxcomplete.io.square import Cells
from jaxcomplete.io.table import (
    Row,
    Table,
    could_be_names,
    extent,
    has_no_fraction,
    is_data,
    is_row_count,
    titles_over,
)

#: The most columns, without a title from the list below and with one.
_WIDEST, _WIDEST_TITLED = 12, 64
#: Titles of the column of values, in tiers. The first tier that the header matches decides.
_VALUE_TITLES = (
    "values?|val|entry",
    "((un)?phased |pearson )?r|rg|rho|corr?|correlation|pearson|spearman|cov(ariance)?|precision",
    "estimate|freq|weight",
)
_NO_VALUES = (
    r"(.* )?(p|p.?(val|adj|unc).*|pr\(.*|sig|fdr|n|df|statistic|se|std.?err.*|r2|r.?sq.*)( .*)?"
)
_ADVICE = "title one column 'value', or give columns (--columns A,B,VALUE)"


class LongLayout(NamedTuple):
    first_line: int
    ends: tuple[int, int]
    value: int
    titles: list[str]


class Purpose(NamedTuple):
    """What a file is read for, if it is not the matrix itself."""

    name: str
    #: The titles that mark its values in a long table, the usual one first, as a pattern.
    titles: str
    #: The option that names another column, if there is one, and the column that it named.
    flag: str = ""
    column: str | None = None

    @property
    def advice(self) -> str:
        title = f"title the column of {self.name} {self.titles.partition('|')[0]!r}"
        return title + (f", or name it with {self.flag}" if self.flag else "")


def with_title_for_values(table: Table) -> Table:
    """The table, with the title 0 that pandas gives a stacked frame's values changed to `value`."""
    first, *body = [r for r in table.head if len(r.kinds) > 2 and not r.is_comment] or table.head
    *titles, last = first.cells[: first.stop]
    if first.kinds != [Kind.TEXT, Kind.TEXT, Kind.NUMBER] or last != "0" or not body:
        return table
    rest, words = first.line + 1, set(filter(None, titles))
    if "level_1" in words:
        header = Row(first.line, [*titles, "value", *first.cells[first.stop :]])
        return Table(lambda: chain([header], table.rows_from(rest)), table.separator, table.sheet)
    if Kind.TEXT in body[0].kinds and all(words.isdisjoint(r.cells) for r in table.rows_from(rest)):
        advice = "if it is a header, change its 0 to 'value', and if not, to 0.0"
        if any(len({*row.cells[first.start : len(titles)]}) == 1 for row in body):  # a diagonal
            raise ValueError(f"{table.place(first.line)} could be an entry; {advice}")
        table.assume(first, f"was read as an entry; {advice}")
    return table


def chosen_layout(table: Table, columns: Sequence[str]) -> LongLayout:
    """The layout with these three columns, by title or else by number from 1."""
    if all(column.isdigit() and int(column) for column in columns):
        a, b, value = (int(column) - 1 for column in columns)
        # Skip a header of numbers, such as pandas' `,0,1,2`, which its blank first cell gives away.
        for row in table.head:
            if is_value(row.at(value)) and row.at(table.head[-1].start):
                titles = [""] * len(row.cells) if table.spaced else []
                return LongLayout(row.line, (a, b), value, titles)
        raise ValueError(f"column {value + 1} holds no number")
    for row, spelt in product(table.head, (table.name, loose)):
        titles = titles_over(row.cells, table.below(row.line))
        spellings = list(map(spelt, titles))
        if all(spellings.count(spelt(column)) == 1 for column in columns):
            a, b, value = (spellings.index(spelt(column)) for column in columns)
            return LongLayout(row.line + 1, (a, b), value, titles)
    widest = max(table.head, key=lambda row: row.kinds.count(Kind.TEXT))
    found = f"{table.place(widest.line)} has {list_names(widest.cells)}"
    raise ValueError(f"no row has each of the titles {list_names(columns)} once; {found}")


def long_layout(table: Table, purpose: Purpose | None = None) -> LongLayout | None:
    """The layout, where two columns hold names and another holds numbers."""
    rows = [row for row in table.head if not row.is_comment]
    if not (body := _entries(rows, table.spaced)):
        return None
    span, header = extent(body), _header(table.above(body[0].line), body)
    titles = titles_over(header.cells, body) if header else []
    is_cut = table.spaced and re.search(r"(?i)\b[ptz] val", " ".join(titles))
    if is_cut and titles[0] and is_row_count([row.at(0) for row in body]):
        raise ValueError("a title such as 'p value' is split at its space; write it as p.value")
    title = defaultdict(str, enumerate(map(loose, titles[:_WIDEST_TITLED])))
    patterns = (rf"({words})( ?[(\[].*)?" for words in _VALUE_TITLES)
    tiers = [[n for n in span if re.fullmatch(words, title[n])] for words in patterns]
    own = _columns_for(purpose, title, span) if purpose else []
    tiers[0], advice = own or tiers[0], purpose.advice if purpose else _ADVICE
    titled = next(filter(None, tiers), [])
    if len(span) > (_WIDEST_TITLED if titled else _WIDEST):
        return None
    cells = {column: [row.at(column) for row in body] for column in span}
    if (len(span) > 3 or title[span[1]]) and is_row_count(cells[span[0]]) and not title[span[0]]:
        span = span[1:]
    pairs = _name_pairs({n: cells[n] for n in span if n not in titled[:1] and all(cells[n])}, title)
    # A titled column of cells such as `.5 (.1)` counts too, so that reading it names the bad cell.
    numeric = [
        n for n in span if any(map(starts_as_number if n in titled else is_number, cells[n]))
    ]
    if not pairs or not (others := [n for n in numeric if n not in pairs[0]]):
        return None
    ends, values = pairs[0], [n for n in titled if n in others] or others
    value, first_line = values[0], header.line + 1 if header else _first_line(rows, body[0], ends)
    layout = LongLayout(first_line, ends, value, titles)
    if not all(2 * sum(map(is_text, cells[n])) > len(body) for n in ends):
        if not _numbers_are_names(layout, rows, body, span, tiers):
            return None
    elif len(pairs) > 1:
        raise ValueError("several columns could hold the names; give columns (--columns A,B,VALUE)")
    if len(values) > 1:
        places = " and ".join(table.place(body[0].line, n) for n in values[:2])
        raise ValueError(f"{places} could each hold the values; {advice}")
    if purpose and purpose.column and value not in own:
        found = f"there are {list_names(titles)}"
        raise ValueError(f"no column {purpose.column!r} holds numbers; {found}")
    if purpose and value not in tiers[0] and (len(others) > 1 or value in tiers[1]):
        raise ValueError(f"no column is known to hold the {purpose.name}; {advice}")
    is_meant = value in titled or (purpose and all(map(str.isdigit, cells[value])))
    if not is_meant and re.fullmatch(_NO_VALUES, title[value]):  # Counts may be weights.
        raise ValueError(f"the only numbers stand under {titles[value]!r}; {advice}")
    if (len(others) > 1 and not tiers[0]) or (titled and value not in titled):
        warn(f"took the values from {title[value]!r}; to take others, {advice}")
    return layout


def _columns_for(purpose: Purpose, title: dict[int, str], span: range) -> list[int]:
    """The column that was named, by title or else by number from 1, or those that are titled."""
    if purpose.column is None:
        return [n for n in span if re.fullmatch(purpose.titles, title[n])]
    named = [n for n in span if title[n] == loose(purpose.column)]
    return named or [n for n in span if str(n + 1) == purpose.column]


def _entries(rows: list[Row], spaced: bool) -> list[Row]:
    """The rows that could hold two names and a number, if most rows of numbers could."""
    body = [row for row in rows if Kind.NUMBER in row.kinds and len(row.kinds) >= 3]
    # A caption with a number in it can pass for an entry, so keep only rows of the usual width.
    if spaced and len({row.stop for row in body[:2]}) > 1:
        usual, count = Counter(row.stop for row in body[::-1]).most_common(1)[0]
        body = [row for row in body if row.stop == usual or 2 * count < len(body)]
    others = [row for row in rows if Kind.NUMBER in row.kinds and is_data(row) and row not in body]
    return body if len(body) >= len(others) else []


def _header(above: list[Row], body: list[Row]) -> Row | None:
    """The last row of words above the numbers that is not an entry with a mistyped value."""
    names = {cell for row in body for cell in row.cells if is_text(cell)}
    header = None
    for row in above:
        words = list(filter(None, row.cells))
        is_entry = len(set(words)) < len(words) or (header and names.intersection(words))
        # PLINK starts its header with #, so that it looks like a comment.
        is_comment = row.is_comment and (header or not row.stop == body[0].stop > 3)
        if len(words) >= 3 and set(row.kinds) == {Kind.TEXT} and not (is_entry or is_comment):
            header = row
    return header


def _name_pairs(cells: dict[int, list[str]], title: dict[int, str]) -> list[tuple[int, int]]:
    """The pairs of columns that look most like names. `likeness` ranks the signs of that."""
    worded = {n: any(map(is_text, column)) for n, column in cells.items()}

    def likeness(a: int, b: int) -> tuple[int, ...]:
        shared = set(cells[a]) & set(cells[b])
        # Titles such as x and y, var1 and var2, or SNP_A and SNP_B.
        twins = bool(title[a]) and title[a][:-1] == title[b][:-1]
        twins = twins or (title[a], title[b][:3]) in (("from", "to"), ("row", "col"))
        same_words = any(map(is_text, shared))
        both = worded[a] and worded[b]
        words = 2 if both else any(worded[n] and len({*cells[n]}) > 1 for n in (a, b))
        fit = has_no_fraction(cells[a] + cells[b])
        nearness = a - b
        return same_words, words, twins and fit, bool(shared), fit, twins, nearness

    scores = {pair: likeness(*pair) for pair in combinations(cells, 2)}
    best = max(scores.values(), default=())
    return [pair for pair, score in scores.items() if score == best]


def _numbers_are_names(
    layout: LongLayout, rows: list[Row], body: list[Row], span: range, tiers: list[list[int]]
) -> bool:
    """Whether a table with numbers in its two columns of names is a long table.

    It may instead be a square matrix, with a variable called r or weight.
    """
    rows, ends = [row for row in rows if row.line >= layout.first_line], layout.ends
    counted = len(span) == len(body) + 1 > 3 and is_row_count([r.at(span[0]) for r in body], True)
    a, b = ([row.at(n) for row in body] for n in ends)
    numeric, shared = [r for r in rows if Kind.NUMBER in r.kinds and is_data(r)], {*a} & {*b}
    pairs = combinations(zip(numeric[:4], span[counted:], strict=False), 2)
    slips = sum(row.at(j) != other.at(i) for (row, i), (other, j) in pairs)
    # A title for the values decides, unless the rows form a square, symmetric but for one slip.
    if slips > 1 or min(len(numeric), 32) != min(len(span) - counted, 32):
        worded = any(map(is_text, a)) and any(map(is_text, b))
        named = all(row.at(n).isdigit() or is_text(row.at(n)) for row in numeric for n in ends)
        has_diagonal = len({x for x, y in zip(a, b, strict=True) if x == y}) > 1
        if any(tiers) and (worded or named or has_diagonal):
            return True
        if tiers[0] and shared and len(numeric) != len(span) <= _WIDEST:
            return True
    # Otherwise only three columns are a long table: with more rows than a square has, or with a
    # word that is in both columns of names.
    whole = has_no_fraction(a + b) and not is_row_count(a, unbroken=True)
    headed = not layout.titles and could_be_names(body[0].cells[span[0] : span[-1] + 1])
    is_no_square = len(body) > 3 + headed or any(map(is_text, shared))
    return len(span) == 3 and bool(whole or shared) and is_no_square


def _first_line(rows: list[Row], first: Row, ends: tuple[int, int]) -> int:
    """The line of the first entry. If unknown or mistyped, it comes before the first number."""
    names = {row.at(n) for row in rows if row.line >= first.line for n in ends}
    return next(row.line for row in rows if row is first or all(row.at(n) in names for n in ends))


def read_long(
    table: Table, layout: LongLayout, decimal: str | None, is_setting: bool = False
) -> Cells:
    """In a setting, such as a lower limit, a variable may have no value at all."""
    sample = (row.at(layout.value) for row in table.below(layout.first_line - 1))
    numbers = Numbers(sample, table.separator, decimal)
    index: dict[str, int] = {}
    hashed: dict[str, int] = {}
    index_of_cell: dict[str, int] = {}
    positions, lines, entries = array("i"), array("i"), array("d")
    for row in table.rows_from(layout.first_line):
        pair, cell = [row.at(column) for column in layout.ends], row.at(layout.value)
        if _is_remark(table, layout, row) and not is_number(cell):
            table.skip(row)
            continue
        if not all(pair):
            raise ValueError(f"{table.place(row.line)} has a value but lacks a name")
        if pair[0][0] == "#":
            hashed.setdefault(table.name(pair[0]), row.line)
        _check_width(table, layout, row)
        for end in pair:
            if end not in index_of_cell:
                index_of_cell[end] = index.setdefault(table.name(end), len(index))
                limits.check(len(index), limits.MATRIX_NODES, "variables")
            positions.append(index_of_cell[end])
        entries.append(table.number(numbers, row, layout.value))
        lines.append(row.line)

    if not index:
        raise ValueError("no row has two names and a value")
    names, given = tuple(index), np.asarray(entries)
    first, second = np.asarray(positions).reshape(-1, 2).T
    for name in (name for name in hashed if index[name] not in second):
        advice = "delete it, or if # belongs to the name, put an apostrophe before it"
        raise ValueError(f"{table.place(hashed[name])} may be a comment or an entry; {advice}")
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
    # Report only the most doubtful name. Refuse it if it both looks odd and has no value.
    lacks_value = ~np.isin(range(len(names)), [first[known], second[known]])
    odd = list(map(is_odd, names))
    n = max(range(len(names)), key=lambda k: (odd[k], lacks_value[k]))
    if odd[n] or (lacks_value[n] and not is_setting):
        line = lines[np.argmax((first == n) | (second == n))]
        fault = "does not look like a name" if odd[n] else "has no value on any row"
        doubt = f"{table.place(line)}: {quote(names[n])} {fault}"
        if odd[n] and lacks_value[n]:
            raise ValueError(f"{doubt}; expected two names and a value")
        warn(doubt)
    if np.isnan(values.diagonal()).any():
        refuse_twins(names)
    a, b, value = (
        repr(layout.titles[n]) if any(layout.titles[n : n + 1]) else f"column {n + 1}"
        for n in (*layout.ends, layout.value)
    )
    form = f"a long table with names in {a} and {b}, and values in {value}"
    return Cells(names, values, place, form, is_long=True)


def _check_width(table: Table, layout: LongLayout, row: Row) -> None:
    """Refuse a row whose cells may not stand under their titles."""
    size, width, column = len(row.cells), len(layout.titles), layout.value + 1
    if table.separator == "," and size == column + 1 and column not in layout.ends:
        split = row.at(column).isdigit() and row.at(layout.value)[-1:].isdigit()
        if split and not any(layout.titles[column:]):  # In `a,b,0,5` a comma has cut the value.
            advice = "a decimal comma needs semicolons between cells"
            raise ValueError(f"{table.place(row.line)} has a cell too many; {advice}")
    misfits = size != width if table.spaced else size > width and is_number(row.cells[-1])
    # A short row has lost no value if that follows the names, and cannot have slid from further on.
    if misfits and size < width and layout.value == max(layout.ends) + 1:
        is_pair = len(set(map(row.at, layout.ends))) > 1
        misfits = is_pair and any(
            is_number(r.at(column)) for r in table.head if len(r.cells) == width
        )
    if misfits and width and Kind.NUMBER in row.kinds:
        advice = "write a blank as NA, or give columns by their numbers (--columns 1,2,3)"
        raise ValueError(f"{table.place(row.line)} has {size} cells under {width} titles; {advice}")


def _is_remark(table: Table, layout: LongLayout, row: Row) -> bool:
    """A comment, or prose such as the line of a log that says when it ended."""
    is_prose = table.spaced and 3 < len(layout.titles) != len(row.cells) and not is_data(row)
    is_prose = is_prose and not any(is_number(cell) and "." in cell for cell in row.cells)
    return is_prose or row.is_comment or not all(map(row.at, layout.ends))
