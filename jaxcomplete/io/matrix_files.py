"""Reading a matrix from any of its formats."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable

from jaxcomplete.graphs import LabelledMatrix, list_names
from jaxcomplete.io.npz import read_arrays
from jaxcomplete.io.source import PathOrFile, Source, open_source
from jaxcomplete.io.symmetry import symmetric_or_refused
from jaxcomplete.io.tables.labelled_squares import labelled_layout
from jaxcomplete.io.tables.long import long_layout, read_long
from jaxcomplete.io.tables.numbers import Kind
from jaxcomplete.io.tables.row_kinds import data_rows
from jaxcomplete.io.tables.square import Cells, read_square
from jaxcomplete.io.tables.table import Table, text_table
from jaxcomplete.io.tables.unlabelled_squares import unlabelled_layout
from jaxcomplete.io.tables.workbook import is_workbook, sheet_table


def read_matrix(
    path: PathOrFile,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> LabelledMatrix:
    """Read a partial matrix from CSV, TSV, xlsx, npy or npz.

    The format, the layout and whatever is not given here are told from the content; where they
    cannot be, a `ValueError` names the cause and the cell.

    Args:
        path: a path, `-` for standard input, or an open file.
        sheet: the name of a workbook's sheet; by default, the one that fits.
        encoding: the code page of text that is not Unicode.
        decimal: the decimal mark, `"."` or `","`.

    Returns:
        A `LabelledMatrix` of `names` and `values` `(..., p, p)`, which can be passed as gamma.
        Unknown entries are NaN, and an entry given in one triangle stands in both. A matrix without
        names gets the names 0 to p − 1.

    >>> import io
    >>> names, values = jc.read_matrix(io.StringIO(";a;b;c\\na;1\\nb;0,5;1\\nc;?;−20%;1"))
    >>> names
    ('a', 'b', 'c')
    >>> values
    array([[ 1. ,  0.5,  nan],
           [ 0.5,  1. , -0.2],
           [ nan, -0.2,  1. ]])
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    names: tuple[Hashable, ...] | None
    with open_source(path, encoding) as source:
        table = _table(source, sheet)
        if table is None:
            names, values = read_arrays(source)
            repeated = [name for name, count in Counter(names or ()).items() if count > 1]
            if repeated:
                raise ValueError(f"the name {list_names(repeated)} is repeated")
            symmetric_or_refused(names, values)
        else:
            names, values, place = _read_table(table, decimal)
            symmetric_or_refused(names, values, place)
    return LabelledMatrix(tuple(range(values.shape[-1])) if names is None else names, values)


def _table(source: Source, sheet: str | None) -> Table | None:
    if is_workbook(source):
        return sheet_table(source, sheet, _rank)
    if sheet is not None:
        raise ValueError(f"sheet {sheet!r} was asked for, but the file is not a workbook")
    return None if source.is_zip or source.is_npy else text_table(source)


def _rank(table: Table) -> int:
    """How much a sheet looks like a matrix."""
    try:
        if labelled_layout(table) or long_layout(table):
            return 2
    except ValueError:
        return 2
    rows = data_rows(table.head)
    square = len(rows) > 1 and max(row.stop - row.start for row in rows) >= len(rows)
    return int(square)


def _read_table(table: Table, decimal: str | None) -> Cells:
    if not table.head:
        raise ValueError("the file is empty")
    if not any(Kind.NUMBER in row.kinds for row in table.head):
        raise ValueError("expected a matrix, but found no row of numbers")
    layout = labelled_layout(table)
    if layout is None and (long := long_layout(table)):
        return read_long(table, long, decimal)
    return read_square(table, layout or unlabelled_layout(table), decimal)
