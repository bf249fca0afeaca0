"""Adjacency tables."""

import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from jaxcomplete.inputs import Refusal
from jaxcomplete.io import limits
from jaxcomplete.io.graph_formats.drawing import HEADS, TAILS, Drawing, find_ends, role
from jaxcomplete.io.names import quote
from jaxcomplete.io.tables.numbers import Kind, is_number, is_text, is_unknown
from jaxcomplete.io.tables.square_layout import Layout, labelled_layout, unlabelled_layout
from jaxcomplete.io.tables.table import Table, data_rows, extent, is_row_count

_ZERO = re.compile(r"-?0*[.,]?0*(e[-+]?0+)?|false", re.IGNORECASE)


def is_zero(cell: str) -> bool:
    """Whether a cell is blank, zero or false."""
    return bool(_ZERO.fullmatch(cell[:40]))


class MatrixNotGraph(Refusal):
    """What was given as an adjacency table has a full diagonal."""


def labelled_adjacency(table: Table) -> Layout | None:
    """The layout of a table with the same names along both sides and no names inside."""
    if not (layout := labelled_layout(table)) or not (header := layout.header):
        return None
    body = table.below(header.line)
    cells = [row.at(column) for row in body for column in list(layout.columns)[:64]]
    numeric = sum(map(is_number, cells)) > sum(map(is_text, cells))
    labels = [row.at(layout.labels or 0) for row in body]
    # A short edge list can pass for labelled, if a name in its first row recurs in its first
    # column. So ask for distinct row names, and about as many columns as rows.
    square = len(layout.columns) >= len(set(labels)) - 2 and len(set(labels)) == len(labels)
    square = square and max(row.stop - row.start for row in (header, *body)) > 2
    several = len(layout.columns) > 1
    no_corner = not header.at(layout.labels or 0) and (several or len(table.head) < 3)
    return layout if no_corner or (numeric and square and several) else None


def unlabelled_adjacency(table: Table) -> Layout | None:
    """The layout of a table of numbers that is not an edge list with numbers for names."""
    if not (rows := data_rows(table.head)):
        return None
    span = extent(rows)
    # The first row need not have a name: it may be a year as a title, or the columns' numbers.
    named = all(is_text(row.at(span[0])) for row in (rows[1:] if len(rows) > 2 else rows))
    span = span[1:] if named else span
    if any(is_text(row.at(n)) for row in rows for n in span[:2]):
        return None
    zero = np.array([[is_zero(row.at(n)) for n in span[:3]] for row in rows])
    if zero.shape == (2, 2):  # A row `0,0` is no edge, as it would be a loop at node 0.
        square = bool(zero.all(1).any())
    elif named and len(span) == 3 and any(row.at(span[0]) == "0" for row in rows):
        square = True  # An edge list whose parents are words has no child called 0.
    elif (len(span) == 3 and 2 <= len(rows) <= 4) or (named and zero.shape == (3, 2)):
        # The diagonal's offset skips an extra first row or column.
        square = bool(zero.diagonal(len(span) - len(rows)).all())
    else:
        square = len(span) > 3
    return unlabelled_layout(table) if square or is_hollow(table) else None


def is_hollow(table: Table) -> bool:
    """Whether the numbers form a square with nothing on its diagonal, and are no edge list."""
    rows = data_rows(table.head)
    if len(rows) < 2 or any(Kind.TEXT in row.kinds for row in rows):
        return False
    span = extent(rows)
    titled = len(rows) < 3 and any(len(r.kinds) == len(span) for r in table.above(rows[0].line))
    if len(span) > len(rows) and not titled and is_row_count([row.at(span[0]) for row in rows]):
        span = span[1:]
    # `table.head` holds only the first rows, so sizes are compared only up to 32.
    if min(len(span), 32) != min(len(rows), 32):
        return False
    # An edge list that starts with 0,1 and 2,0 has zeros on its diagonal too. But in a DAG's
    # adjacency table, the entries (0, 1) and (1, 0) are never both nonzero.
    pair = rows[0].at(span[1]), rows[1].at(span[0])
    is_list = len(rows) < 4 and all(re.fullmatch(r"[1-9]\d*", cell) for cell in pair)
    diagonal = (row.at(column) for row, column in zip(rows, span, strict=False))
    return not is_list and all(is_zero(cell) or is_unknown(cell) for cell in diagonal)


def has_children_as_rows(table: Table, layout: Layout) -> bool:
    """Whether the rows are marked as children: by `to\\from` in the corner, or by axis titles."""
    header = layout.header or next(reversed(table.above(layout.first_line)), None)
    if header is None or (labels := layout.labels) is None:
        return False
    corner = re.split(r" ?[\\/] ?", header.at(labels))
    above, below = (
        [row.at(row.start) for row in rows if len(row.kinds) == 1]
        for rows in (table.above(header.line)[-1:], table.below(header.line)[:1])
    )
    # A word such as outcome, in the corner or alone on a row, is no axis title if it names a node.
    titles = [title for title in (*below, *corner, *above) if title not in layout.columns.values()]
    titles = corner if len(corner) > 1 else titles
    axes = [role(title) for title in titles if role(title) in TAILS + HEADS]
    if len(axes) == 1 and axes[0] in HEADS and len(corner) == 1 and axes[0] == role(corner[0]):
        advice = "write from\\to in the corner if they are, and to\\from if not"
        raise ValueError(f"beside {quote(corner[0])}, the rows may not be the parents; {advice}")
    return find_ends(axes) == (1, 0)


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
        rule = "an adjacency table has zeros on its diagonal"
        cause = f"{place(i, i)}: {nodes[i]!r} has an edge to itself; {rule}"
        if present.diagonal().all():
            raise MatrixNotGraph(cause, "is this the matrix?")
        raise ValueError(cause)
    if np.count_nonzero(values == 0) > np.count_nonzero(values.diagonal() == 0):
        for i, j in np.argwhere(np.triu(np.isnan(values) & np.isnan(values.T), 1))[:1].tolist():
            cause = "among zeros, a pair of blanks or NaN marks a hidden common cause"
            drawing.add_edge(nodes[i], "<->", nodes[j], f"{place(i, j)}: {cause}")
    limits.check(int(np.count_nonzero(present)), 2 * limits.GRAPH_EDGES, "edges")
    rows, columns = np.nonzero(present)
    forth, back = values[rows, columns], values[columns, rows]
    # causal-learn marks both ends of every edge: −1 for a tail, 1 for an arrowhead, 2 for a circle.
    end_marks = -1 in forth and np.isin([forth, back], (-1, 1, 2)).all()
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
