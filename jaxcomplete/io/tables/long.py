"""Reading a long table: one row of two names and a value for each known entry."""

from array import array

import numpy as np

from jaxcomplete.inputs import warn
from jaxcomplete.io import limits
from jaxcomplete.io.names import is_odd, quote, refuse_twins
from jaxcomplete.io.tables.long_layout import LongLayout
from jaxcomplete.io.tables.numbers import Kind, Numbers, is_number
from jaxcomplete.io.tables.row_kinds import is_data
from jaxcomplete.io.tables.square import Cells
from jaxcomplete.io.tables.table import Row, Table


def read_long(table: Table, layout: LongLayout, decimal: str | None) -> Cells:
    sample = (row.at(layout.value) for row in table.below(layout.first_line - 1))
    numbers = Numbers(sample, table.separator, decimal)
    index: dict[str, int] = {}
    hashed: dict[str, int] = {}
    index_of_cell: dict[str, int] = {}
    positions, lines, entries = array("i"), array("i"), array("d")
    for row in table.rows_from(layout.first_line):
        pair, cell = [row.at(column) for column in layout.ends], row.at(layout.value)
        if (_is_remark(table, layout, row) or not all(pair)) and not is_number(cell):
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
        try:
            entries.append(numbers[cell])
        except ValueError as error:
            raise ValueError(f"{table.place(row.line, layout.value)}: {error}") from None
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
    if odd[n] or lacks_value[n]:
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
    if misfits and width and Kind.NUMBER in row.kinds:
        # If a full row has a number after its value, this row may have lost the value itself.
        full = (other for other in table.below(layout.first_line - 1) if len(other.cells) == width)
        is_pair = len(set(map(row.at, layout.ends))) > 1
        in_doubt = is_pair and any(is_number(other.at(column)) for other in full)
        if in_doubt or (layout.crowded and (size > width or layout.value > max(layout.ends) + 1)):
            advice = "write a blank as NA, and give columns by their numbers (--columns 1,2,3)"
            where = table.place(row.line)
            raise ValueError(f"{where} has {size} cells under {width} titles; {advice}")


def _is_remark(table: Table, layout: LongLayout, row: Row) -> bool:
    """A comment, or prose such as the line of a log that says when it ended."""
    if table.spaced and 3 < len(layout.titles) != len(row.cells) and not is_data(row):
        return row.is_comment or not any(is_number(cell) and "." in cell for cell in row.cells)
    return "#" in "".join(row.cells) and row.is_comment  # The search for # only saves time.
