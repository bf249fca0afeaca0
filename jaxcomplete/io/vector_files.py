"""Reading a number for each of some variables, from a table of two columns."""

import math

from jaxcomplete.graphs import counted
from jaxcomplete.io import limits
from jaxcomplete.io.names import quote
from jaxcomplete.io.source import READINGS, PathOrFile, open_source
from jaxcomplete.io.tables.numbers import Numbers, is_text, starts_as_number
from jaxcomplete.io.tables.table import text_table
from jaxcomplete.io.tables.workbook import sheet_table


def read_weights(
    path: PathOrFile, names: list[str], encoding: str | None, decimal: str | None
) -> dict[str, float]:
    """A name and its weight on each row. The first row may be a header, if it names no variable."""
    with open_source(path, encoding) as source:
        table = sheet_table(source, None, lambda each: int(each.head[0].stop == 2))
        if table is None and source.is_array:
            raise ValueError("expected a table of names and weights, but the file holds an array")
        table, weights = table or text_table(source, names), dict[str, float]()
        rows = (row for row in table if not row.is_comment or table.name(row.at(0)) in names)
        numbers = Numbers((row.at(1) for row in table.head), table.separator, decimal)
        for count, row in enumerate(rows):
            limits.check(count, limits.MATRIX_NODES, "weights")
            name, place = table.name(row.at(0)), table.place(row.line)
            if row.stop != 2:
                raise ValueError(f"{place}: expected two columns, a name and its weight")
            # pandas heads a Series without a name with ",0".
            is_word = is_text(row.at(1)) and not starts_as_number(row.at(1))
            if (is_word or row.cells[:2] == ["", "0"]) and not count and name not in names:
                continue
            if is_word:
                raise ValueError(
                    f"{place}: expected a name and then its weight, but {quote(row.at(1))} is not "
                    "a number"
                )
            (weight,) = numbers.row([row.at(1)], lambda _, place=place: place)  # type: ignore[misc]
            if name in weights or math.isnan(weight):
                raise ValueError(f"{place}: {quote(name)} needs one weight, and only one")
            weights[name] = weight
        if not weights:
            raise ValueError("expected a name and its weight on each row, but found none")
    READINGS.info(f"Read {source.name} as the weights of {counted(len(weights), 'variable')}.")
    return weights
