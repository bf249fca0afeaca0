"""Telling rows of values from titles, headers and remarks."""

from itertools import groupby, pairwise

from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.table import Row


def could_be_names(cells: list[str]) -> bool:
    """Distinct words and whole numbers, or rising numbers such as the maturities 0.5, 1, 2."""
    if len(set(cells)) < len(cells) or not all(cells):
        return False
    if all(cell.isdigit() or kind(cell) is not Kind.NUMBER for cell in cells):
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
    if Kind.TEXT not in kinds:
        return True
    return (
        Kind.NUMBER in kinds
        and 2 * rest.count(Kind.TEXT) <= len(rest)
        and (first is not Kind.TEXT or Kind.NUMBER in rest)
    )


def data_rows(head: list[Row]) -> list[Row]:
    """The longest run of rows that hold values."""
    runs = groupby((row for row in head if not row.is_comment), is_data)
    return max((list(run) for data, run in runs if data), key=len, default=[])
