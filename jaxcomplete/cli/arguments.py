"""The command's arguments and its help. Nothing here may import JAX or NumPy."""

import argparse
import math
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from jaxcomplete import __version__

_STATUSES = "exit status: 0 done, 1 not completable, 2 bad input or usage, 3 undecided"
_MATRIX = (
    "CSV, TSV, xlsx, npy or npz, or - for standard input; an unknown entry is blank, NA, NaN, ?, "
    "* or a full stop"
)
_GRAPH = "an edge list, adjacency table, DOT, dagitty, GML, GraphML, Tetrad or bnlearn file"


class _CommandParser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see '{self.prog} --help'")


def parse(arguments: Sequence[str] | None) -> Namespace:
    parser = _CommandParser(
        prog="jaxcomplete",
        description="Fill in a partial covariance, correlation or precision matrix, so that it is\n"
        "positive definite, or find out why that cannot be done.",
        epilog=_epilog("complete risks.csv --dag edges.csv", "complete --help"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxcomplete {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for add in (_complete, _repair, _bounds, _stress, _scenarios, _sample, _simulate, _graph):
        add(commands)
    options = parser.parse_args(arguments)
    _check(options, commands.choices[options.command])
    return options


def _check(options: Namespace, parser: ArgumentParser) -> None:
    if "graph" in options:
        count = (options.graph is not None) + (options.dag is not None)
        options.dag = options.graph or options.dag
        if count > 1 or not (count or getattr(options, "matrix", None)):
            parser.error(
                "expected one graph file" + (", or --given" if "matrix" in options else "")
            )
        asks_for_chains = any(
            getattr(options, x, None) is not None for x in ("lower", "upper", "sweeps")
        )
        if asks_for_chains and options.dag is not None:
            parser.error("--lower, --upper and --sweeps need --given, and no graph")
        if getattr(options, "matrix", None) is None:
            return
        if options.space == "precision":
            parser.error("--given holds covariances or correlations, so it takes no --space")
        if options.dag is None:
            options.sheet, options.dag_sheet = options.dag_sheet, None
    needs_dag = {
        "--space precision": options.space == "precision",
        "--weighted": getattr(options, "weighted", False),
        "--transpose": options.transpose,
        "--dag-sheet": options.dag_sheet,
    }
    for flag, given in needs_dag.items():
        if given and options.dag is None:
            parser.error(f"{flag} needs --dag")
    has_limits = any(getattr(options, name, None) is not None for name in ("lower", "upper"))
    takes_no_dag = {
        "--norm 1": getattr(options, "norm", 2) == 1,
        "complete with limits": has_limits and options.command == "complete",
        "--edges with limits": has_limits and getattr(options, "edges", False),
    }
    for flag, given in takes_no_dag.items():
        if given and options.dag is not None:
            parser.error(f"{flag} takes no --dag")
    if options.command == "bounds" and options.weights and (options.pair or options.edges):
        parser.error("--weights takes neither --pair nor --edges")
    if options.command == "bounds" and options.space == "precision" and not options.edges:
        parser.error("--space precision needs --edges")
    if getattr(options, "weights_column", None) is not None and options.weights is None:
        parser.error("--weights-column needs --weights")
    if input_files(options).count("-") > 1:
        parser.error("only one file can come from standard input")


def input_files(options: Namespace) -> list[str]:
    names = ("matrix", "dag", "fixed", "weights", "lower", "upper")
    return [path for name in names if isinstance(path := getattr(options, name, None), str)]


def _complete(commands: Any) -> None:
    parser = _command(
        commands,
        "complete",
        "fill in the unknown entries",
        "With --dag, find the one completion in the DAG's Gaussian model; entries off the DAG are "
        "ignored. Without it, the blanks are the unknowns, and the completion is the one of "
        "greatest determinant.",
        "complete risks.csv",
        "complete risks.csv --dag edges.csv -o completed.xlsx --plot completed.png",
    )
    _add_matrix(parser)
    parser.add_argument(
        "--max-steps",
        type=_count(1, 10**6),
        metavar="N",
        help="the most Newton steps, for a pattern that is not chordal",
    )
    _add_limits(parser, "blank")
    _add_semidefinite(parser)
    _add_output(parser, "the completed matrix", plot="the matrix and the graph")
    _add_reading(parser, matrix=True)


def _repair(commands: Any) -> None:
    parser = _command(
        commands,
        "repair",
        "change the known entries as little as possible, then complete",
        "Find the nearest matrix that can be completed, and complete it. The diagonal stays. On a "
        "matrix with no blanks and a unit diagonal, this is the nearest correlation matrix.",
        "repair risks.csv",
        "repair risks.csv --dag edges.csv --fixed keep.csv -o repaired.csv",
    )
    _add_matrix(parser)
    parser.add_argument("--fixed", metavar="FILE", help="a matrix with 1 at each entry to keep")
    parser.add_argument(
        "--weights", metavar="FILE", help="a matrix of what it costs to change each entry (else 1)"
    )
    parser.add_argument(
        "--weights-column",
        metavar="NAME",
        help="the column of a long table that holds the weights (default: the one titled weight)",
    )
    parser.add_argument(
        "--floor",
        type=_real(0, 1, closed=True),
        metavar="X",
        help="the least margin allowed, at a unit diagonal; 0 allows a singular result (default: "
        "just enough for NumPy and SciPy to accept it)",
    )
    _add_limits(parser, "entry")
    parser.add_argument(
        "--norm",
        type=int,
        choices=(1, 2),
        default=2,
        help="2 spreads the change over many entries, and 1 changes few (default: 2)",
    )
    grid = parser.add_mutually_exclusive_group()
    grid.add_argument(
        "--digits",
        type=_count(0, 15),
        metavar="N",
        help="give every entry N decimals, and keep the matrix valid",
    )
    grid.add_argument(
        "--step", type=_real(0, math.inf), metavar="X", help="likewise for multiples of X, as 0.05"
    )
    parser.add_argument(
        "--report", metavar="FILE", help="write a summary, both matrices and the changes as .xlsx"
    )
    _add_output(parser, "the repaired matrix", plot="the matrix and its changes")
    _add_reading(parser, matrix=True)


def _bounds(commands: Any) -> None:
    parser = _command(
        commands,
        "bounds",
        "find the range of each unknown entry",
        "Find the range of each unknown entry over all positive definite completions; with --dag, "
        "every entry off the DAG is unknown. With --edges, find instead how far each known entry "
        "can move while the others are held. With --weights, find the range of a weighted sum's "
        "variance, and the matrices at its ends.",
        "bounds risks.csv --pair Growth Rates",
        "bounds risks.csv --dag edges.csv --edges",
    )
    _add_matrix(parser)
    parser.add_argument(
        "--pair", nargs=2, action="append", metavar=("A", "B"), help="only this entry; may repeat"
    )
    parser.add_argument("--edges", action="store_true", help="the range of each known entry")
    parser.add_argument("--weights", metavar="FILE", help="two columns: a name and its weight")
    _add_limits(parser, "blank")
    _add_output(parser, "the ranges")
    _add_reading(parser, matrix=True)


def _stress(commands: Any) -> None:
    parser = _command(
        commands,
        "stress",
        "find how noise on the known entries could make the matrix fail",
        "Add independent normal noise to each known entry off the diagonal. Find the chance that "
        "the matrix then has no completion, however small, the pairs that drive it, the nearest "
        "failure, and the 5, 50 and 95 per cent points of each filled entry. Without --dag, the "
        "pattern must be full or chordal.",
        "stress risks.csv --dag edges.csv --noise 0.05 --plot stress.png",
    )
    _add_matrix(parser)
    noise = parser.add_mutually_exclusive_group(required=True)
    noise.add_argument(
        "--noise",
        type=_real(0, math.inf, closed=True),
        metavar="SD",
        help="the noise's standard deviation, on the scale of correlations",
    )
    noise.add_argument(
        "--cases",
        type=_count(4, 10**15),
        metavar="N",
        help="the correlations were estimated from N cases: noise of 1/sqrt(N - 3) on Fisher's z",
    )
    parser.add_argument(
        "--pair",
        nargs=2,
        action="append",
        metavar=("A", "B"),
        help="only this filled entry; may repeat",
    )
    _add_draws(parser, 10**6)
    _add_output(parser, "the drivers and the filled entries", plot="both")
    _add_reading(parser, matrix=True)


def _scenarios(commands: Any) -> None:
    parser = _command(
        commands,
        "scenarios",
        "draw correlated normal data",
        "Complete the matrix, and draw normal data with mean zero and that covariance or "
        "precision. Each scenario is a row and each variable a column. They are written as they "
        "are drawn.",
        "scenarios risks.csv -n 1e5 --seed 7 -o scenarios.csv",
    )
    _add_matrix(parser)
    _add_draws(parser, 10)
    _add_semidefinite(parser)
    _add_output(parser, "the scenarios")
    _add_reading(parser, matrix=True)


def _sample(commands: Any) -> None:
    parser = _command(
        commands,
        "sample",
        "draw random correlations that a DAG can complete",
        "Draw exact, independent sets of edge correlations that the DAG can complete, with density "
        "proportional to det^(eta - 1). Each draw is a row and each edge a column; an npz file "
        "holds the completed matrices too. With --given, draw completions of a partial matrix "
        "instead; with a graph as well, hold the edges that the matrix knows.",
        "sample edges.csv -n 1000 --seed 7 -o draws.npz",
        "sample --given risks.csv -n 1000 -o draws.npz",
    )
    _add_graph(parser)
    parser.add_argument("--given", dest="matrix", metavar="MATRIX", help="the entries to hold")
    parser.set_defaults(sheet=None)
    _add_draws(parser, 10)
    _add_space(parser)
    parser.add_argument(
        "--eta",
        type=_real(0, math.inf),
        default=1.0,
        metavar="X",
        help="1 is uniform, and more favours weak correlations (default: 1)",
    )
    parser.add_argument(
        "--weighted", action="store_true", help="keep every proposal, with its log weight"
    )
    _add_limits(parser, "blank")
    parser.add_argument(
        "--sweeps",
        type=_count(1, 2**31 - 1),
        metavar="N",
        help="draw completions by Markov chains of N sweeps, which serve any pattern and limits",
    )
    _add_output(parser, "the draws")
    _add_matrix_reading(_add_reading(parser, matrix=False))


def _simulate(commands: Any) -> None:
    parser = _command(
        commands,
        "simulate",
        "estimate how many correlation matrices a DAG can complete",
        "Draw each edge uniformly from (-1, 1), on all cores, and count the draws that complete "
        "and the nodes at which the others fail. Also estimate the volume of the completable set "
        "by importance sampling, which works where no plain draw ever completes.",
        "simulate edges.csv -n 1e9 --seed 7 --checkpoint run.json",
    )
    _add_graph(parser)
    _add_draws(parser, 10**6)
    _add_space(parser)
    parser.add_argument(
        "--volume-draws",
        type=_count(0, 2**62),
        default=10**5,
        metavar="N",
        help="draws for the volume, or 0 to leave it out (default: 100,000)",
    )
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here, and resume from it if it exists"
    )
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )
    _add_output(parser, "the failures at each node")
    _add_reading(parser, matrix=False)


def _graph(commands: Any) -> None:
    parser = _command(
        commands,
        "graph",
        "say whether a graph is perfect or chordal",
        "For a DAG: whether it is perfect, its immoralities, and its perfect closure. For an "
        "undirected graph or the pattern of a partial matrix: whether it is chordal, with a "
        "perfect orientation or a cycle that has no chord.",
        "graph edges.csv -o closure.csv",
        "graph --pattern risks.csv",
    )
    _add_graph(parser)
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--undirected", action="store_true", help="ignore the edges' directions")
    kind.add_argument(
        "--pattern", action="store_true", help="the file is a matrix; its known entries are edges"
    )
    _add_output(parser, "the edges of the perfect closure or orientation")
    _add_reading(parser, matrix=False)


def _command(commands: Any, name: str, summary: str, description: str, *examples: str) -> Any:
    return commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(description, 79, break_on_hyphens=False),
        epilog=_epilog(*examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # A new flag must not break a script.
    )


def _epilog(*examples: str) -> str:
    lines = "".join(f"  jaxcomplete {example}\n" for example in examples)
    title = "examples" if len(examples) > 1 else "example"
    return f"{title}:\n{lines}\n{_STATUSES}"


def _add_matrix(parser: ArgumentParser) -> None:
    parser.add_argument("matrix", metavar="MATRIX", help=_MATRIX)
    parser.add_argument("--dag", metavar="FILE", help=_GRAPH)
    _add_space(parser)


def _add_graph(parser: ArgumentParser) -> None:
    parser.add_argument("graph", metavar="GRAPH", nargs="?", help=_GRAPH)
    parser.add_argument("--dag", metavar="FILE", help="another way to give GRAPH")


def _add_space(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--space",
        choices=("covariance", "precision"),
        default="covariance",
        help="what the entries are (default: covariance)",
    )


def _add_limits(parser: ArgumentParser, what: str) -> None:
    for flag, end in (("--lower", "least"), ("--upper", "greatest")):
        text = f"the {end} correlation for each {what}: a number, or a file that holds a matrix"
        parser.add_argument(flag, type=_number_or_path, metavar="X", help=text)


def _number_or_path(text: str) -> float | str:
    try:
        return text if math.isnan(float(text)) else float(text)
    except ValueError:
        return text


def _add_semidefinite(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--semidefinite", action="store_true", help="accept a matrix that is valid but singular"
    )


def _add_draws(parser: ArgumentParser, default: int) -> None:
    parser.add_argument(
        "-n",
        "--draws",
        type=_count(1, 2**62),
        default=default,
        metavar="N",
        help=f"the number of draws, such as 500 or 1e6 (default: {default:,})",
    )
    parser.add_argument(
        "--seed",
        type=_count(0, 2**63 - 1),
        default=0,
        metavar="N",
        help="the same seed gives the same draws (default: 0)",
    )


def _add_output(parser: ArgumentParser, what: str, plot: str = "") -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o", "--output", metavar="FILE", help=f"write {what} as .csv, .tsv, .xlsx or .npz"
    )
    group.add_argument("--json", action="store_true", help="print the result as one JSON object")
    group.add_argument(
        "--no-cache", action="store_true", help="neither keep nor reuse compiled code"
    )
    if plot:
        group.add_argument("--plot", metavar="FILE", help=f"draw {plot} as .png, .svg or .pdf")


def _add_reading(parser: ArgumentParser, matrix: bool) -> Any:
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--transpose",
        action="store_true",
        help="in an adjacency table, edges go from column to row, as in lingam's and in pcalg's "
        "amat.cpdag (default: from row to column)",
    )
    if matrix:
        _add_matrix_reading(group)
        group.add_argument(
            "--sheet", metavar="NAME", help="the workbook's sheet that holds the matrix"
        )
    group.add_argument(
        "--dag-sheet" if matrix else "--sheet",
        dest="dag_sheet",
        metavar="NAME",
        help="the workbook's sheet that holds the graph",
    )
    group.add_argument(
        "--encoding", metavar="NAME", help="the code page of text that is not Unicode, as in cp1251"
    )
    return group


def _add_matrix_reading(group: Any) -> None:
    group.add_argument(
        "--unit-diagonal", action="store_true", help="read a blank or missing diagonal as 1"
    )
    group.add_argument(
        "--no-diagonal",
        action="store_true",
        default=None,
        help="the table has no diagonal, or reliabilities there; it is 1",
    )
    group.add_argument(
        "--has-diagonal",
        action="store_false",
        default=None,
        dest="no_diagonal",
        help="the table's diagonal is the matrix's own",
    )
    group.add_argument(
        "--columns",
        metavar="A,B,VALUE",
        help="the columns of a long table, by title or by number from 1",
    )
    group.add_argument("--symmetrize", action="store_true", help="average triangles that disagree")
    group.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, . or , where a number such as 1,234 leaves it open",
    )


def _count(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            number = Decimal(text)
            if least <= number <= most and number == number.to_integral_value():
                return int(number)
        except InvalidOperation:
            pass
        raise argparse.ArgumentTypeError(
            f"expected a whole number from {least} to {most:,}, got {text!r}"
        )

    return convert


def _real(above: float, below: float, closed: bool = False) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if above < float(text) < below or (closed and float(text) == above):
                return float(text)
        except ValueError:
            pass
        limit = f" and below {below}" if math.isfinite(below) else ""
        least = f"of at least {above}" if closed else f"above {above}"
        raise argparse.ArgumentTypeError(f"expected a number {least}{limit}, got {text!r}")

    return convert
