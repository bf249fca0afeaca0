"""Reading a DAG: telling a file's format, reading an adjacency table, and matching the names."""

import re
from collections.abc import Hashable, Iterable
from functools import partial
from itertools import chain

import numpy as np

from jaxcomplete.graphs import DAG, closest_match, counted, list_names
from jaxcomplete.inputs import Refusal, warn
from jaxcomplete.io import limits
from jaxcomplete.io.cells import (
    Kind,
    clean,
    is_number,
    is_odd,
    is_text,
    is_unknown,
    quote,
    refuse_punctuation,
    refuse_twins,
)
from jaxcomplete.io.edges import (
    HEADS,
    TAILS,
    GraphFile,
    find_ends,
    is_zero,
    read_edge_list,
    role,
    titled_columns,
)
from jaxcomplete.io.notations import read_notation
from jaxcomplete.io.source import (
    GRAPHS,
    READINGS,
    PathOrFile,
    Source,
    open_source,
    read_arrays,
    refuse_foreign,
)
from jaxcomplete.io.square import Cells, read_square
from jaxcomplete.io.square_layout import Layout, labelled_layout, refuse_typo, unlabelled_layout
from jaxcomplete.io.table import Table, data_rows, extent, is_row_count, sheet_table, text_table


class MatrixNotGraph(Refusal):
    """What was given as an adjacency table has a full diagonal."""


def read_dag(
    path: PathOrFile,
    nodes: Iterable[Hashable] | None = None,
    *,
    transpose: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
) -> DAG:
    """Read an edge list, adjacency table, DOT, dagitty, GML, GraphML, Tetrad or bnlearn file.

    An undirected or bidirected edge is refused by name.

    Args:
        path: a path, `-` for standard input, or an open file.
        nodes: sets the order and adds isolated nodes; a name in the file that is not among them is
            refused. Without it, names are strings in the file's order.
        transpose: whether entry (i, j) of an adjacency table is the edge j → i, as in lingam's
            tables and pcalg's `amat.cpdag`, and not i → j.
        sheet: the name of a workbook's sheet; by default, the one that fits.
        encoding: the code page of text that is not Unicode.

    Returns:
        A `DAG`.

    >>> import io
    >>> jc.read_dag(io.StringIO("[a][b][c|a:b]"), nodes=["c", "b", "a", "d"])
    DAG([('a', 'c'), ('b', 'c')], nodes=['c', 'b', 'a', 'd'])
    """
    order = None if nodes is None else list(nodes)
    graph = read_graph(path, order or (), transpose=transpose, sheet=sheet, encoding=encoding)
    return build_dag(graph, order)


def read_graph(
    path: PathOrFile,
    expected: Iterable[Hashable] = (),
    *,
    directed: bool = True,
    transpose: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
) -> GraphFile:
    """The nodes and edges in a file. The `expected` names help to tell headers and labels."""
    wanted = {str(name) for name in expected}
    with open_source(path, encoding) as source:
        graph = GraphFile(source.name)
        if table := sheet_table(source, sheet, _sheet_rank):
            _read_table(graph, table, wanted, transpose)
        elif source.is_array:
            read_adjacency(graph, Cells(*read_arrays(source)), transpose)
        elif not read_notation(graph, text := source.text, source.size):
            most = limits.GRAPH_EDGES + limits.GRAPH_NODES
            limits.check(text.count("\n"), most, "lines for a graph")
            refuse_foreign(text[:2000], GRAPHS)
            # pcalg prints its table's type, and in a cpdag table entry (i, j) is the edge j → i.
            is_pcalg = bool(re.search(r"'amat' .* of type .cpdag", text[:1000]))
            _read_table(graph, text_table(source, wanted), wanted, transpose or is_pcalg)
        graph.use_labels(wanted)
        if not wanted:
            if graph.format in ("arrows", "an edge list"):
                _check_names(source, graph)
            refuse_punctuation(list(graph.nodes))
        if transpose and graph.format != "adjacency":
            raise ValueError(
                f"only an adjacency table can be transposed, and this is {graph.format}"
            )
        if directed:
            graph.check_directed()
    form = "an adjacency table" if graph.format == "adjacency" else graph.format
    link = "->" if directed else "--"
    example = "".join(f", such as {a!r} {link} {b!r}" for a, b in graph.edges[:1])
    sizes = f"{counted(len(graph.nodes), 'node')} and {counted(len(graph.edges), 'edge')}"
    READINGS.info(f"Read {source.name} as {form}: {sizes}{example}.")
    return graph


def _check_names(source: Source, graph: GraphFile) -> None:
    """Doubt an unquoted name that looks like syntax; refuse NA, and among arrows a label too.

    Almost any text parses as arrows or as an edge list, so odd names are the sign of a misreading.
    """
    refuse_twins(graph.nodes)
    doubtful = [name for name in graph.nodes if is_odd(name) or is_unknown(name)]
    if doubtful and not source.is_zip:
        quoted = {clean(name.lstrip("'")) for name in re.findall(r'"([^"]*)"', source.text)}
        doubtful = [name for name in doubtful if name not in quoted]
        for name in filter(is_unknown, doubtful):
            raise ValueError(f"{quote(name)} marks a missing end; if it is a name, quote it")
    for name in doubtful[:1]:
        doubt = f"{quote(name)} does not look like a name; if it is one, quote it"
        if graph.format == "arrows":
            raise ValueError(doubt)
        warn(doubt)


def _sheet_rank(table: Table) -> int:
    """How much a sheet looks like a graph. The workbook may hold the matrix as well."""
    if layout := _labelled_adjacency(table):
        row = table.below(layout.first_line - 1)[0]
        own = [n for n, name in layout.columns.items() if name == table.name(row.at(row.start))]
        return 2 * all(is_zero(row.at(column)) for column in own)
    return 2 if titled_columns(table, set()) else int(len(table.head[-1].kinds) > 1)


def _read_table(graph: GraphFile, table: Table, wanted: set[str], transpose: bool) -> None:
    layout = _labelled_adjacency(table)
    # Over a square with an empty diagonal, titles such as from and to are the names of nodes.
    columns = None if _is_hollow(table) else titled_columns(table, wanted)
    if columns and layout and columns.first_line >= layout.first_line:
        columns = None
    if not columns:
        refuse_typo(table, partial(_could_be_adjacency, wanted))
    if not columns and (layout := layout or _unlabelled_adjacency(table)):
        cells = read_square(table, layout, None, truth=True)
        read_adjacency(graph, cells, transpose or _has_children_as_rows(table, layout))
    else:
        read_edge_list(graph, table, columns, wanted)


def _labelled_adjacency(table: Table) -> Layout | None:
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


def _unlabelled_adjacency(table: Table) -> Layout | None:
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
    return unlabelled_layout(table) if square or _is_hollow(table) else None


def _is_hollow(table: Table) -> bool:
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


def _could_be_adjacency(wanted: set[str], cells: list[list[str]]) -> bool:
    """Whether a square is full, has zeros on its diagonal, and names no node that is wanted."""
    diagonal = (row[n] for n, row in enumerate(cells) if not is_text(row[n]))
    is_full, words = all(chain(*cells)), filter(is_text, chain(*cells))
    return is_full and all(map(is_zero, diagonal)) and wanted.isdisjoint(words)


def _has_children_as_rows(table: Table, layout: Layout) -> bool:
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


def read_adjacency(graph: GraphFile, cells: Cells, transpose: bool) -> None:
    """An entry (i, j) that is neither zero nor blank is an edge i → j; with `transpose`, j → i."""
    names, values, place, *_ = cells
    if values.ndim != 2:
        raise ValueError(f"expected one adjacency matrix, got shape {values.shape}")
    graph.format, graph.named = "adjacency", names is not None
    nodes = [str(name) for name in names or range(len(values))]
    for node in nodes:
        graph.add_node(node)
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
            graph.add_edge(nodes[i], "<->", nodes[j], f"{place(i, j)}: {cause}")
    limits.check(int(np.count_nonzero(present)), 2 * limits.GRAPH_EDGES, "edges")
    rows, columns = np.nonzero(present)
    forth, back = values[rows, columns], values[columns, rows]
    # causal-learn marks both ends of every edge: −1 for a tail, 1 for an arrowhead, 2 for a circle.
    end_marks = -1 in forth and np.isin([forth, back], (-1, 1, 2)).all()
    graph.valued = not end_marks and bool((forth != 1).any())
    for i, j, here, there in zip(rows.tolist(), columns.tolist(), forth, back, strict=True):
        if present[j, i] and i > j:
            continue
        if end_marks:
            mark = {-1: "-", 1: "<", 2: "o"}[here] + "-" + {-1: "-", 1: ">", 2: "o"}[there]
        else:
            mark = "--" if present[j, i] else "<-" if transpose else "->"
        graph.add_edge(nodes[i], mark, nodes[j], place(i, j) if present[j, i] else "")


def build_dag(
    graph: GraphFile, nodes: list[Hashable] | None, among: str = "among the nodes"
) -> DAG:
    """The DAG over `nodes`, which the file's names match as text: the node 7 is written `7`."""
    try:
        if nodes is None:
            if not graph.nodes:
                raise ValueError("the graph has no nodes")
            return DAG(graph.edges, graph.nodes)
        node = {clean(str(name)): name for name in nodes} | {str(name): name for name in nodes}
        if not graph.named and list(graph.nodes) != list(node):
            if len(graph.nodes) != len(nodes) or set(graph.nodes) == set(node):
                doubt = f"it is unclear which of {list_names(nodes)} each row stands for"
                raise ValueError(f"{doubt}; put the names in the table's first row")
            warn(f"{graph.name} has no names, so its rows are taken as {list_names(nodes)}")
            node = dict(zip(graph.nodes, nodes, strict=True))
        if unknown := [name for name in graph.nodes if name not in node]:
            spare = [name for name in nodes if str(name) not in graph.nodes]
            hints = [f"{name!r}{closest_match(name, spare or nodes)}" for name in unknown[:3]]
            more = f" and {len(unknown) - 3} more" if len(unknown) > 3 else ""
            rest = f"; not in the graph: {list_names(spare)}" if spare else ""
            raise ValueError(f"in the graph but not {among}: {', '.join(hints)}{more}{rest}")
        return DAG([(node[a], node[b]) for a, b in graph.edges], nodes)
    except ValueError as error:
        raise ValueError(f"{graph.name}: {error}") from None
