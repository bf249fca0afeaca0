"""Reading a matrix from any of its formats, or a number for each of some variables."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import combinations, combinations_with_replacement, product

import numpy as np

from jaxcomplete.graphs import LabelledMatrix, counted, list_names
from jaxcomplete.inputs import join_triangles, warn
from jaxcomplete.io import limits
from jaxcomplete.io.cells import (
    AN_INTERVAL,
    Kind,
    Numbers,
    is_interval,
    is_number,
    is_text,
    quote,
    refuse_punctuation,
    starts_as_number,
)
from jaxcomplete.io.long import (
    Purpose,
    chosen_layout,
    long_layout,
    read_long,
    with_title_for_values,
)
from jaxcomplete.io.source import READINGS, PathOrFile, Source, open_source, read_arrays
from jaxcomplete.io.square import Cells, drop_reliabilities, read_square, with_room_for_diagonal
from jaxcomplete.io.square_layout import (
    NO_MATRIX,
    journal_layout,
    labelled_layout,
    refuse_typo,
    unlabelled_layout,
    unwrapped,
)
from jaxcomplete.io.table import SAMPLE_CELLS, Table, data_rows, extent, sheet_table, text_table


def read_matrix(
    path: PathOrFile,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: str | Sequence[str | int] | None = None,
    symmetrize: bool = False,
    unit_diagonal: bool = False,
    no_diagonal: bool | None = None,
) -> LabelledMatrix:
    """Read a partial matrix from CSV, TSV, xlsx, npy or npz.

    The format, the layout and whatever is not given here are told from the content; where they
    cannot be, a `ValueError` names the cause and the cell. What had to be assumed raises a warning.

    Args:
        path: a path, `-` for standard input, or an open file.
        sheet: the name of a workbook's sheet; by default, the one that fits.
        encoding: the code page of text that is not Unicode.
        decimal: the decimal mark, `"."` or `","`.
        columns: those of a long table that hold the two names and the value, by title or by number
            from 1.
        symmetrize: whether to average triangles that disagree, with a warning of the largest gap.
        unit_diagonal: whether a blank or missing diagonal is 1.
        no_diagonal: whether the table lacks its diagonal, or has reliabilities or SDs there, so
            that it is 1; by default, that is told from the content.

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
    chosen = columns.split(",") if isinstance(columns, str) else list(map(str, columns or ()))
    if columns is not None and not len(chosen) == len(set(chosen)) == 3:
        raise ValueError(f"columns must be three, for two names and a value; got {columns!r}")
    with open_source(path, encoding) as source:
        cells = _read(source, decimal, no_diagonal, unit_diagonal, sheet, chosen)
        advice = "give symmetrize (--symmetrize) to average them"
        if cells.values.shape == (3, 3) and not (cells.names and (cells.values[:, :2] % 1).any()):
            advice += ", or columns (--columns 1,2,3) if each row holds two names and a value"
        return _as_matrix(source, cells, unit_diagonal or bool(no_diagonal), symmetrize, advice)


def read_setting(
    path: PathOrFile,
    purpose: Purpose,
    matrix: LabelledMatrix,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    no_diagonal: bool = False,
) -> LabelledMatrix:
    """Read a setting for each entry of `matrix`, such as a weight. Its notes name the file."""
    with warnings.catch_warnings(record=True) as notes, open_source(path, encoding) as source:
        warnings.simplefilter("always")
        cells = _read(source, decimal, no_diagonal, purpose=purpose)
        if purpose.column and not cells.is_long:
            raise ValueError(f"{purpose.flag} was given, but the file holds no long table")
        if cells.is_long and not purpose.column and _repeats(cells, matrix):
            raise ValueError(f"these are the matrix's own values; {purpose.advice}")
        found = _as_matrix(source, cells, no_diagonal, False, "make them equal, or give only one")
    for note in notes:
        words = str(note.message).removeprefix(f"{source.name}: ")
        warn(f"{source.name}, the file of {purpose.name}: {words}", note.category)
    return found


def _repeats(cells: Cells, matrix: LabelledMatrix) -> bool:
    """Whether a table gives the matrix's own entries, other than a mask's zeros and ones."""
    if cells.names != matrix.names or cells.values.shape != matrix.values.shape:
        return False
    given = ~np.isnan(cells.values) & ~np.eye(len(cells.values), dtype=bool)
    values = cells.values[given]
    return not np.isin(values, (0, 1)).all() and np.array_equal(values, matrix.values[given])


def _read(
    source: Source,
    decimal: str | None,
    no_diagonal: bool | None,
    unit_diagonal: bool = False,
    sheet: str | None = None,
    columns: Sequence[str] = (),
    purpose: Purpose | None = None,
) -> Cells:
    """Try each layout in turn: an array, names on both sides, a journal's, long, and the rest."""
    table = sheet_table(source, sheet, _rank)
    if table is None and source.is_array:
        if columns:
            raise ValueError("columns were given, but the file holds an array and no long table")
        return Cells(*read_arrays(source))
    table = table or text_table(source)
    if not any(Kind.NUMBER in row.kinds for row in table.head):
        _refuse_intervals(table)
        raise ValueError(NO_MATRIX)
    table = table if "0" in columns else with_title_for_values(table)
    if columns:
        return read_long(table, chosen_layout(table, columns), decimal)
    table = unwrapped(table)
    layout = labelled_layout(table)
    if not (layout and layout.header) or set(layout.header.kinds) != {Kind.TEXT}:
        refuse_typo(table, partial(_could_be_symmetric, table))
    if layout is None or all(name.strip("().").isdigit() for name in layout.columns.values()):
        table, layout = journal_layout(table) or (table, layout)
    if layout is None and (long := long_layout(table, purpose)):
        return read_long(table, long, decimal, is_setting=bool(purpose))
    try:
        layout = layout or unlabelled_layout(table)
        cells = read_square(table, layout, decimal)
    except ValueError:
        _refuse_intervals(table)  # Rows of them pass for remarks, and so cause other faults.
        raise
    if layout.header and layout.labels is not None:
        drop_reliabilities(cells.values, table, layout, no_diagonal, unit_diagonal)
        return cells
    return with_room_for_diagonal(cells, table, layout, no_diagonal, unit_diagonal)


def _could_be_symmetric(table: Table, cells: list[list[str]]) -> bool:
    """Between spaces, an upper triangle's cells need not stand in their columns."""
    pairs = ((cells[i][j], cells[j][i]) for i, j in combinations(range(len(cells)), 2))
    is_ragged = table.spaced and not cells[-1][-1]
    return is_ragged or all(a == b for a, b in pairs if is_number(a) and is_number(b))


def _as_matrix(
    source: Source, cells: Cells, unit: bool, average: bool, advice: str
) -> LabelledMatrix:
    """Check the names, mirror the triangles, and with `unit`, fill a blank diagonal with ones."""
    names, values, p = cells.names or (), cells.values, cells.values.shape[-1]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"the name {list_names(repeated)} is repeated")
    refuse_punctuation(names)
    if unit:
        diagonal = np.einsum("...ii->...i", values)
        diagonal[np.isnan(diagonal)] = 1
        for other in diagonal[np.abs(diagonal - 1) > 1e-6][:1]:
            warn(f"a unit diagonal was asked for, but {other:g} stands on it, and was kept")
    symmetric_or_refused(names, values, cells.place, average, advice)
    listed = f" ({list_names(names)})" if names else ""
    READINGS.info(f"Read {source.name} as {cells.form}: {counted(p, 'variable')}{listed}.")
    return LabelledMatrix(names or tuple(range(p)), values)


def _rank(table: Table) -> int:
    """How much a sheet looks like a matrix."""
    try:
        if labelled_layout(table) or long_layout(table):
            return 2
    except ValueError:
        return 2
    rows = data_rows(table.head)
    return int(1 < len(rows) <= len(extent(rows)))


def _refuse_intervals(table: Table) -> None:
    for row in table.head:
        for column, cell in enumerate(row.cells[:SAMPLE_CELLS]):
            if is_interval(cell):
                raise ValueError(f"{table.place(row.line, column)}: {quote(cell)} {AN_INTERVAL}")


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
                fault = f"{quote(row.at(1))} is not a number"
                raise ValueError(f"{place}: expected a name and then its weight, but {fault}")
            weight = table.number(numbers, row, 1)
            if name in weights or math.isnan(weight):
                raise ValueError(f"{place}: {quote(name)} needs one weight, and only one")
            weights[name] = weight
        if not weights:
            raise ValueError("expected a name and its weight on each row, but found none")
    READINGS.info(f"Read {source.name} as the weights of {counted(len(weights), 'variable')}.")
    return weights


def _mirror(values: np.ndarray) -> np.ndarray:
    """Give both triangles of `(..., p, p)` each pair's value, in place.

    Pairs that disagree are left as they are, and marked in the Boolean array that is returned.
    """
    p = values.shape[-1]
    batch = values.reshape(-1, p, p)
    conflicts = np.zeros(batch.shape, bool)
    spread = np.sqrt(np.abs(np.diagonal(batch, axis1=1, axis2=2)))
    side = min(p, 256)  # In tiles, so that a large matrix or batch needs no large copies.
    step, bands = 2**20 // side**2, [slice(n, n + side) for n in range(0, p, side)]
    parts = [slice(n, n + step) for n in range(0, len(batch), step)]
    for members, (rows, columns) in product(parts, combinations_with_replacement(bands, 2)):
        above, below = batch[members, rows, columns], batch[members, columns, rows].mT
        with np.errstate(all="ignore"):
            unit = spread[members, rows, None] * spread[members, None, columns]
        joined, differ = join_triangles(above, below, unit)
        if rows == columns:  # both orders of a pair are in this tile, and may round differently
            joined = np.where(np.tri(joined.shape[-1], dtype=bool), joined, joined.mT)
        above[...], below[...] = np.where(differ, above, joined), np.where(differ, below, joined)
        conflicts[members, rows, columns], conflicts[members, columns, rows] = differ, differ.mT
    return conflicts.reshape(values.shape)


def symmetric_or_refused(
    names: Sequence[Hashable] | None,
    values: np.ndarray,
    place: Callable[[int, int], str] = "[{}, {}]".format,
    average: bool = False,
    advice: str = "average the matrix with its transpose",
) -> None:
    """Mirror in place, and refuse one matrix whose triangles disagree, or `average` them.

    A batch is not refused, because an asymmetric member later gets a failing status of its own.
    """
    conflicts = _mirror(values)
    if not conflicts.any() or (values.ndim > 2 and not average):
        return
    names, ours, theirs = names or range(values.shape[-1]), values[conflicts], values.mT[conflicts]
    if average:
        gaps, values[conflicts] = np.abs(ours - theirs), ours / 2 + theirs / 2
        *_, i, j = np.argwhere(conflicts)[gaps.argmax()]
        largest = f"the largest gap was {gaps.max():.6g}, at ({names[i]!r}, {names[j]!r})"
        return warn(f"averaged {counted(len(gaps) // 2, 'pair')} that disagreed; {largest}")
    i, j = divmod(int(conflicts.argmax()), len(conflicts))
    more, zero = len(ours) // 2 - 1, values[i, j] == 0 or values[j, i] == 0
    raise ValueError(
        f"the triangles disagree: ({names[i]!r}, {names[j]!r}) is {values[i, j]:.12g} at "
        f"{place(i, j)} but {values[j, i]:.12g} at {place(j, i)}"
        + (f", and so on for {more} more" if more else "")
        + ("; zero is a value, so leave the unused triangle blank, or " if zero else "; ")
        + advice
    )
