"""Adjacency tables."""

import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from jaxcomplete.inputs import Refusal
from jaxcomplete.io import limits
from jaxcomplete.io.graph_formats.drawing import Drawing
from jaxcomplete.io.tables.labelled_squares import Layout, labelled_layout
from jaxcomplete.io.tables.numbers import Kind, kind
from jaxcomplete.io.tables.row_kinds import data_rows
from jaxcomplete.io.tables.table import Row, Table
from jaxcomplete.io.tables.unlabelled_squares import unlabelled_layout

_ZERO = re.compile(r"-?0*[.,]?0*(e[-+]?0+)?|false", re.IGNORECASE)


def is_zero(cell: str) -> bool:
    """Whether a cell is blank, zero or false."""
    return bool(_ZERO.fullmatch(cell[:40]))


class MatrixNotGraph(Refusal):
    """What was given as an adjacency table has a full diagonal."""


def labelled_adjacency(table: Table) -> Layout | None:
    """The layout of a table with the same names along both sides and no names inside."""
    layout = labelled_layout(table)
    if layout is None:
        return None
    body = [row for row in table.head if row.line >= layout.first_line]
    kinds = [kind(row.at(column)) for row in body for column in list(layout.columns)[:64]]
    numeric = kinds.count(Kind.NUMBER) > kinds.count(Kind.TEXT)
    labels = [row.at(layout.labels or 0) for row in body]
    # In a short edge list, a name can stand both in the first row and in the first column.
    square = len(layout.columns) >= len(set(labels)) - 2 and len(set(labels)) == len(labels)
    square = square and max(row.stop - row.start for row in body) > 2
    no_corner = layout.header is not None and not layout.header.at(layout.labels or 0)
    return layout if no_corner or (numeric and square and len(layout.columns) > 1) else None


def unlabelled_adjacency(table: Table) -> Layout | None:
    """The layout of a table of numbers that is not an edge list with numbers for names."""
    rows = data_rows(table.head)
    if not rows:
        return None
    start = min(row.start for row in rows)
    named = all(kind(row.at(start)) is Kind.TEXT for row in rows)
    start += named
    width = max(row.stop for row in rows) - start
    if any(kind(row.at(start + n)) is Kind.TEXT for row in rows for n in range(min(width, 2))):
        return None
    zero = [[is_zero(row.at(start + n)) for n in range(3)] for row in rows]
    if len(rows) == width == 2:  # Read as an edge list, it would have a loop at node 0.
        square = any(row[0] and row[1] for row in zero)
    elif len(rows) == width == 3:
        square = all(zero[n][n] for n in range(3))
    else:
        square = width > 3 or (width == 3 and len(rows) in (2, 4) and _numbered(rows, start))
    return unlabelled_layout(table) if square else None


def _numbered(rows: Sequence[Row], start: int) -> bool:
    """Whether a table three wide is a small adjacency table with numbered rows or columns."""
    if len(rows) == 4:
        return all(is_zero(row.at(start + n)) for n, row in enumerate(rows[1:]))
    return all(is_zero(row.at(start + n + 1)) for n, row in enumerate(rows))


def read_adjacency(
    names: Sequence[Hashable] | None,
    values: np.ndarray,
    place: Callable[[int, int], str],
    transpose: bool,
) -> Drawing:
    """An entry (i, j) that is neither zero nor blank is an edge i → j; with `transpose`, j → i."""
    if values.ndim != 2:
        raise ValueError(f"expected one adjacency matrix, got shape {values.shape}")
    drawing = Drawing()
    drawing.named = names is not None
    nodes = [str(name) for name in names or range(len(values))]
    for node in nodes:
        drawing.add_node(node)
    present = (values > 0) | (values < 0)
    for i in np.flatnonzero(present.diagonal())[:1].tolist():
        cause = (
            f"{place(i, i)}: {nodes[i]!r} has an edge to itself; an adjacency table has zeros on "
            "its diagonal"
        )
        if present.diagonal().all():
            raise MatrixNotGraph(cause, "is this the matrix?")
        raise ValueError(cause)
    if np.count_nonzero(values == 0) > np.count_nonzero(values.diagonal() == 0):
        for i, j in np.argwhere(np.triu(np.isnan(values) & np.isnan(values.T), 1))[:1].tolist():
            cause = (
                f"{place(i, j)}: among zeros, a pair of blanks or NaN marks a hidden common cause"
            )
            drawing.add_edge(nodes[i], "<->", nodes[j], cause)
    limits.check(int(np.count_nonzero(present)), 2 * limits.GRAPH_EDGES, "edges")
    rows, columns = np.nonzero(present)
    forth, back = values[rows, columns], values[columns, rows]
    # causal-learn marks both ends of every edge: −1 for a tail, 1 for an arrowhead, 2 for a circle.
    end_marks = (
        np.isin(forth, (-1, 1, 2)).all() and present[columns, rows].all() and (forth == -1).any()
    )
    drawing.valued = not end_marks and bool((forth != 1).any())
    for i, j, here, there in zip(rows.tolist(), columns.tolist(), forth, back, strict=True):
        if present[j, i] and i > j:
            continue
        if end_marks:
            mark = {-1: "-", 1: "<", 2: "o"}[here] + "-" + {-1: "-", 1: ">", 2: "o"}[there]
        else:
            mark = "--" if present[j, i] else "<-" if transpose else "->"
        drawing.add_edge(nodes[i], mark, nodes[j], place(i, j) if present[j, i] else "")
    return drawing
