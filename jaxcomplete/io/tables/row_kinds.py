"""Telling rows of values from titles, headers and remarks."""

import re
from collections.abc import Iterable
from itertools import groupby, pairwise

from jaxcomplete.io.names import loose
from jaxcomplete.io.tables.numbers import Kind, is_number, is_text
from jaxcomplete.io.tables.table import Row, Table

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
