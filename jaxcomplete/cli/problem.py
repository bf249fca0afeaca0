"""The matrix and the graph that a command was given, matched by name and checked."""

import shlex
from argparse import Namespace
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxcomplete.graphs import DAG, Graph, closest_match, counted, list_names
from jaxcomplete.inputs import Entries, Refusal, known_mask, read_pattern, warn
from jaxcomplete.io import GraphFile, build_dag, limits, read_graph, read_matrix


class Problem(NamedTuple):
    #: The DAG, or else the pattern of the known entries; its nodes are in the matrix's order.
    graph: DAG | Graph
    entries: Entries
    #: `(p, p)`: the diagonal and the edges.
    known: np.ndarray
    #: The number of pairs that the file gives, but that lie off the DAG.
    ignored: int = 0

    @property
    def batch(self) -> tuple[int, ...]:
        return self.entries.diagonal.shape[:-1]

    @property
    def unknown_count(self) -> int:
        p = len(self.graph.nodes)
        return p * (p - 1) // 2 - len(self.graph.edges)

    @property
    def unknown_pairs(self) -> list[tuple[Hashable, Hashable]]:
        nodes = self.graph.nodes
        return [(nodes[i], nodes[j]) for i, j in np.argwhere(np.triu(~self.known)).tolist()]


def load_matrix(options: Namespace) -> tuple[tuple[Hashable, ...], np.ndarray]:
    names, values = read_matrix(
        options.matrix, sheet=options.sheet, encoding=options.encoding, decimal=options.decimal
    )
    if not values.size:
        raise ValueError(f"{options.matrix}: the batch holds no matrix")
    values, p = np.asarray(values, float), len(names)
    if options.unit_diagonal:
        values = np.where(np.eye(p, dtype=bool) & np.isnan(values), 1, values)
    return names, values


def load_problem(options: Namespace) -> Problem:
    names, values = load_matrix(options)
    p = len(names)
    graph = pattern_of(names, values) if options.dag is None else dag_for_matrix(options, names)
    # In a batch, triangles that disagree make only their own matrix invalid.
    entries, _ = read_pattern(graph, values)
    _check_entries(graph, entries)
    known = known_mask(graph)
    ignored = ~(np.isnan(values).reshape(-1, p, p).all(0) | known)
    return Problem(graph, entries, known, note_ignored(graph.nodes, ignored))


def load_one_problem(options: Namespace) -> Problem:
    problem = load_problem(options)
    if problem.batch:
        raise ValueError(
            f"{options.command} takes one matrix, but the file holds a batch {problem.batch}"
        )
    return problem


def pattern_of(names: Sequence[Hashable], values: ArrayLike) -> Graph:
    """The graph of the entries that are given, which all matrices of a batch must share."""
    given = ~np.isnan(values).reshape(-1, len(names), len(names))
    above = np.triu(given.any(0), 1)
    for i, j in np.argwhere(above & ~given.all(0))[:1].tolist():
        raise ValueError(
            f"({names[i]!r}, {names[j]!r}) is known in matrix {given[:, i, j].argmax()} and blank "
            f"in matrix {given[:, i, j].argmin()}; a batch needs one pattern, so split it or give "
            "--dag"
        )
    limits.check(int(np.count_nonzero(above)), limits.GRAPH_EDGES, "known entries")
    return Graph([(names[i], names[j]) for i, j in np.argwhere(above).tolist()], names)


def read_graph_file(
    options: Namespace, expected: Sequence[Hashable] = (), directed: bool = True
) -> GraphFile:
    return read_graph(
        options.dag,
        expected,
        directed=directed,
        transpose=options.transpose,
        sheet=options.dag_sheet,
        encoding=options.encoding,
    )


def load_dag(options: Namespace) -> DAG:
    """The DAG of a command that takes no matrix."""
    return build_dag(read_graph_file(options), None)


def dag_for_matrix(options: Namespace, names: Sequence[Hashable]) -> DAG:
    bare = names == tuple(range(len(names)))
    file = read_graph_file(options, range(len(names) + 1) if bare else names)
    if bare:
        names = _names_for_rows(file, len(names))
    dag = build_dag(file, list(names), "in the matrix")
    listed = set(file.nodes)
    linked = {name for edge in dag.edges for name in edge}
    absent = [name for name in names if name not in linked and str(name) not in listed]
    if absent and file.named:
        hint = closest_match(absent[0], file.nodes) if len(absent) == 1 else ""
        warn(
            "in the matrix but not in the graph, and so independent of the rest: "
            f"{list_names(absent)}{hint}"
        )
    return dag


def _names_for_rows(file: GraphFile, p: int) -> Sequence[Hashable]:
    """What the graph calls the rows of a matrix that has no names."""
    for first in (0, 1):
        if set(file.nodes) <= set(map(str, range(first, first + p))):
            if "0" not in file.nodes:
                warn(f"the matrix has no names, so its rows are numbered from {first}")
            return range(first, first + p)
    if file.format == "adjacency" and len(file.nodes) == p:
        warn(f"the matrix has no names, so its rows are taken as {list_names(file.nodes)}")
        return file.nodes
    raise ValueError(
        f"the graph has the nodes {list_names(file.nodes)}, but the matrix has {p} rows and no "
        "names; put the names in its first row, or number the nodes from 0 or from 1"
    )


def _check_entries(graph: DAG | Graph, entries: Entries) -> None:
    """Refuse an entry that no matrix of the batch can use."""
    axes = tuple(range(entries.diagonal.ndim - 1))
    for fault, test in (("blank", np.isnan), ("infinite", np.isinf)):
        nodes, edges = (np.flatnonzero(test(field).all(axes)) for field in entries)
        if len(nodes):
            raise Refusal(
                f"the diagonal is {fault} at {list_names(graph.nodes[n] for n in nodes)}",
                "give each variance, or --unit-diagonal for correlations"
                if fault == "blank"
                else "",
            )
        if len(edges):
            a, b = graph.edges[edges[0]]
            where = f"on the edge {a!r} -> {b!r}" if graph.directed else f"at ({a!r}, {b!r})"
            more = f", and on {len(edges) - 1} more" if len(edges) > 1 else ""
            either = " or not symmetric" if fault == "blank" and axes else ""
            raise ValueError(
                f"the matrix is {fault}{either} {where}{more}; give a value, or drop the edge"
            )


def note_ignored(names: Sequence[Hashable], ignored: np.ndarray) -> int:
    count = int(np.count_nonzero(ignored)) // 2
    if count:
        i, j = divmod(int(ignored.argmax()), len(names))
        warn(
            f"{counted(count, 'known entry', 'known entries')} off the DAG "
            f"{'was' if count == 1 else 'were'} ignored, first at ({names[i]!r}, {names[j]!r})"
        )
    return count


def find_nodes(names: Sequence[Hashable], nodes: Sequence[Hashable], where: str) -> list[int]:
    """The positions of nodes that were named as text."""
    position = {str(node): n for n, node in enumerate(nodes)}
    for name in map(str, names):
        if name not in position:
            raise ValueError(f"{where}: {name!r} is not in the matrix{closest_match(name, nodes)}")
    return [position[str(name)] for name in names]


def command_line(command: str, options: Namespace, with_dag: bool = True) -> str:
    """Another command on the same input, for the user to copy."""
    words = ["jaxcomplete", command, options.matrix]
    flags = ["unit_diagonal", "decimal", "sheet", "encoding"]
    if with_dag:
        flags = ["dag", "space", "transpose", "dag_sheet", *flags]
    for flag in flags:
        value = getattr(options, flag)
        if value and (flag, value) != ("space", "covariance"):
            words.append("--" + flag.replace("_", "-"))
            if value is not True:
                words.append(value)
    return shlex.join(words)


def named_pairs(options: Namespace, nodes: Sequence[Hashable]) -> list[tuple[Hashable, Hashable]]:
    asked = [find_nodes(pair, nodes, "--pair") for pair in options.pair]
    return [(nodes[i], nodes[j]) for i, j in asked]
