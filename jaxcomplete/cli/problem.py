"""The matrix and the graph that a command was given, matched by name and checked."""

import os
import shlex
from argparse import Namespace
from collections.abc import Hashable, Sequence

import numpy as np

from jaxcomplete.graphs import DAG, LabelledMatrix
from jaxcomplete.inputs import Refusal
from jaxcomplete.io import GraphFile, Purpose, build_dag, read_graph, read_matrix, read_setting
from jaxcomplete.plain import (
    BlankDiagonal,
    Problem,
    find_nodes,
    names_for_rows,
    note_isolated,
    problem_of,
    with_limits,
)

#: The options that `read_matrix` takes under the same names.
_READING = ("unit_diagonal", "no_diagonal", "columns", "symmetrize", "decimal", "sheet", "encoding")


def load_matrix(options: Namespace) -> LabelledMatrix:
    names, values = read_matrix(options.matrix, **{key: getattr(options, key) for key in _READING})
    if not values.size:
        raise ValueError(f"{options.matrix}: the batch holds no matrix")
    return LabelledMatrix(names, np.asarray(values, float))


def load_problem(options: Namespace) -> Problem:
    return problem_for(load_matrix(options), options)


def problem_for(matrix: LabelledMatrix, options: Namespace) -> Problem:
    names, values = matrix.names, np.asarray(matrix.values)
    dag = None if options.dag is None else dag_for_matrix(options, names)
    if dag is not None and not dag.edges and np.triu(~np.isnan(values), 1).any():
        raise ValueError(f"{options.dag}: there is no edge, so every known pair would be ignored")
    try:
        return problem_of(names, values, dag)
    except BlankDiagonal as refusal:
        advice = "give each variance, or --unit-diagonal for correlations"
        raise Refusal(refusal.cause, advice) from None


def read_beside(
    path: str | None, purpose: Purpose, matrix: LabelledMatrix, options: Namespace
) -> LabelledMatrix | None:
    """A file that says something of each of the matrix's entries."""
    if path is None:
        return None
    # Pass False and not None: a mask often has zeros on its diagonal, and the reader would guess
    # from them that it has no diagonal.
    bare = bool(options.no_diagonal)
    return read_setting(
        path, purpose, matrix, encoding=options.encoding, decimal=options.decimal, no_diagonal=bare
    )


def within_limits(problem: Problem, options: Namespace, kept: np.ndarray | None = None) -> Problem:
    """With `--lower` and `--upper`. For a repair, `kept` marks the fixed entries."""
    matrix, ends = LabelledMatrix(problem.names, problem.values), []
    for name, titles in (("lower", "lower|low|min|minimum"), ("upper", "upper|high|max|maximum")):
        given, purpose = getattr(options, name), Purpose(f"{name} limits", titles)
        if isinstance(given, str) and given != "-" and not os.path.exists(given):
            raise ValueError(
                f"--{name} takes a number, such as 0.5, or a file; there is no {given!r}"
            )
        ends.append(
            given if isinstance(given, float) else read_beside(given, purpose, matrix, options)
        )
    return with_limits(problem, ends[0], ends[1], kept)


def load_one_problem(options: Namespace) -> Problem:
    problem = load_problem(options)
    if problem.batch:
        raise ValueError(
            f"{options.command} takes one matrix, but the file holds a batch {problem.batch}"
        )
    return problem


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
        numbers = {str(n): n for n in range(len(names) + 1)}
        nodes = [numbers.get(node, node) for node in file.nodes]
        in_order = file.format == "adjacency"
        names = names_for_rows(nodes, len(names), in_order, "put the names in its first row")
    dag = build_dag(file, list(names), "in the matrix")
    listed = set(file.nodes)
    linked = {name for edge in dag.edges for name in edge}
    absent = [name for name in names if name not in linked and str(name) not in listed]
    note_isolated(absent if file.named else [], file.nodes)
    return dag


def command_line(command: str, options: Namespace, with_dag: bool = True) -> str:
    """Another command on the same input, for the user to copy."""
    words = ["jaxcomplete", command, options.matrix]
    flags = list(_READING)
    if with_dag:
        flags = ["dag", "space", "transpose", "dag_sheet", *flags]
    for flag in flags:
        value = getattr(options, flag)
        if value and (flag, value) != ("space", "covariance"):
            words.append("--" + flag.replace("_", "-"))
            if value is not True:
                words.append(value)
    words += ["--has-diagonal"] * (options.no_diagonal is False)
    for flag in ("lower", "upper"):
        if (value := getattr(options, flag, None)) is not None:
            words.append(f"--{flag}={value}")
    return shlex.join(words)


def named_pairs(options: Namespace, nodes: Sequence[Hashable]) -> list[tuple[Hashable, Hashable]]:
    asked = [find_nodes(pair, nodes, "--pair") for pair in options.pair]
    return [(nodes[i], nodes[j]) for i, j in asked]
