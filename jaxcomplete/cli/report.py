"""What a command found, or why it found nothing, and its way to a terminal, a pipe or a file."""

import json
import math
import os
import shutil
import sys
import textwrap
import unicodedata
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from jaxcomplete.cli.arguments import input_files
from jaxcomplete.cli.exits import Exit
from jaxcomplete.cli.problem import command_line
from jaxcomplete.graphs import DAG, counted, list_names
from jaxcomplete.inputs import Status
from jaxcomplete.io import (
    CHANGED,
    FILLED,
    Sheet,
    Stream,
    check_size,
    csv_lines,
    matrix_sheet,
    output_format,
    printable,
    require,
    write_file,
    write_sheets,
)
from jaxcomplete.plain import Outcome, Problem, member

FAILING = 3
#: The sign after a marked number, its colour, and its meaning.
_MARKS = {
    FILLED: ("*", "36", "filled"),
    CHANGED: ("~", "1;33", "changed"),
    FAILING: ("!", "1;31", "in the failing block"),
}
#: A larger matrix shows only its corner, and a longer table only its start.
_WHOLE_MATRIX, _CORNER, _ROWS = 60, 20, 50
_NAME_WIDTH = 24
_VIRTUAL_TERMINAL = 0x4
_THE_REST = "-o FILE, --json or a pipe gives them all"


class Screen(NamedTuple):
    #: None where the text goes to a pipe or a file.
    width: int | None
    colour: bool

    @classmethod
    def of(cls, stream: TextIO) -> "Screen":
        if not stream.isatty():
            return cls(None, False)
        plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
        return cls(max(shutil.get_terminal_size().columns, 40), not plain and _takes_colour(stream))

    def paint(self, text: str, code: str) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if self.colour and code else text


def _takes_colour(stream: TextIO) -> bool:
    """A Windows console prints the codes as text, unless it can be told to obey them."""
    if sys.platform != "win32":
        return True
    try:
        import ctypes
        import msvcrt

        console, mode = ctypes.windll.kernel32, ctypes.c_ulong()
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
        found = console.GetConsoleMode(handle, ctypes.byref(mode))
        return bool(found and console.SetConsoleMode(handle, mode.value | _VIRTUAL_TERMINAL))
    except (AttributeError, ImportError, OSError):
        return False


def wrap(line: str, screen: Screen) -> str:
    """Break prose between words. An indented line is a command to copy, and stays whole."""
    if screen.width is None or line.startswith(" "):
        return line
    width = min(screen.width, 100)
    return textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False)


def matrix_lines(
    screen: Screen, names: Sequence[Hashable], values: np.ndarray, marks: np.ndarray
) -> Iterator[str]:
    """The matrix with its marks. One that is too wide is shown as its lower triangle, in blocks."""
    p = len(names)
    shown = p if p <= _WHOLE_MATRIX else _CORNER
    values, marks = values[:shown, :shown], marks[:shown, :shown]
    digits = _number_format(values)
    labels = [_label(name) for name in names[:shown]]
    cells = [[digits(value) for value in row] for row in values.tolist()]
    margin = max(map(_width, labels))
    least = max(len(cell) for row in cells for cell in row)
    widths = [max(least, _width(label)) + 1 for label in labels]
    blocks = _blocks([width + 1 for width in widths], (screen.width or 100) - margin)
    for block in blocks if shown == p else blocks[:1]:
        if block.start:
            yield ""
        header = "".join(_right(labels[j], widths[j]) + " " for j in block)
        yield " " * margin + screen.paint(header.rstrip(), "1")
        for i in range(block.start, shown):
            line = screen.paint(_left(labels[i], margin), "1")
            for j in block:
                if j <= i or len(blocks) == 1:
                    sign, colour, _ = _MARKS.get(marks[i, j], (" ", "", ""))
                    line += screen.paint(_right(cells[i][j], widths[j]) + sign, colour)
            yield line.rstrip()
    legend = [
        f"{screen.paint(sign, colour)} {meaning}"
        for mark, (sign, colour, meaning) in _MARKS.items()
        if (marks == mark).any()
    ]
    if legend:
        yield "   ".join(legend)
    if shown < p:
        yield f"These are the first of {p:,} variables; {_THE_REST}."


def sheet_lines(
    screen: Screen, sheet: Sheet, most: int = _ROWS, rest: str = _THE_REST, digits: str = ".6g"
) -> Iterator[str]:
    """The first rows of a sheet, and the columns that fit; `rest` says how to get the others."""
    count, label_count = len(sheet.numbers), len(sheet.header) - sheet.numbers.shape[1]

    def text(number: float) -> str:
        is_count = 1e5 <= number < 2**53 and number.is_integer()
        return "?" if math.isnan(number) else format(number, ".0f" if is_count else digits)

    rows = [[_label(title, 2 * _NAME_WIDTH) for title in sheet.header]]
    for labels, numbers in islice(sheet.rows(), most):
        rows.append([*map(_label, labels), *map(text, numbers.tolist())])
    widths = [max(map(_width, column)) + 2 for column in zip(*rows, strict=True)]
    columns = _blocks(widths, screen.width or sum(widths))[0]
    for n, row in enumerate(rows):
        line = "".join((_left if j < label_count else _right)(row[j], widths[j]) for j in columns)
        yield screen.paint(line.rstrip(), "" if n else "1")
    parts = [f"{most} of {count:,} rows"] if count > most else []
    if len(columns) < len(widths):
        parts.append(f"{len(columns)} of {len(widths):,} columns")
    if parts:
        yield f"These are {' and '.join(parts)}; {rest}."


def _number_format(values: np.ndarray) -> Callable[[float], str]:
    """The same decimals throughout, unless the variables have very different units."""
    sizes = np.abs(values[np.isfinite(values)])
    largest, least = sizes.max(initial=0), np.abs(values.diagonal()).min()
    spec = ".4g"
    if least >= 1e-3 and largest < min(1e6, 1e3 * least):
        spec = f"z.{3 if 0.1 <= least < 1 else max(3 - math.floor(math.log10(least)), 0)}f"
    return lambda value: "?" if math.isnan(value) else format(value, spec)


def _blocks(widths: list[int], room: int) -> list[range]:
    """Runs of columns that each fit in the room."""
    starts, used = [0], 0
    for n, width in enumerate(widths):
        if used and used + width > room:
            starts.append(n)
            used = 0
        used += width
    return list(map(range, starts, [*starts[1:], len(widths)]))


def _label(name: Hashable, room: int = _NAME_WIDTH) -> str:
    """A name cut to fit. It keeps both ends, since names often differ only in their endings."""
    text = printable(name)
    return text if len(text) <= room else f"{text[: room - 11]}...{text[-8:]}"


def _width(text: str) -> int:
    """The columns that a terminal gives to a text."""
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in visible)


def _left(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _right(text: str, width: int) -> str:
    return " " * (width - _width(text)) + text


JSON_VERSION = 1
_PICTURES = (".png", ".svg", ".pdf")


@dataclass
class Report:
    status: Exit
    #: Lines that say what was found, and what to do next. Those that are indented are commands.
    verdict: list[str]
    #: For `--json`.
    facts: Mapping[str, Any]
    #: The lines for a terminal.
    show: Callable[[Screen], Iterable[str]] = lambda screen: ()
    #: For `-o` and for a pipe. Where there is no answer, nothing is written.
    sheet: Sheet | None = None
    #: What an npz file holds in place of the sheet.
    arrays: Mapping[str, Any] = field(default_factory=dict)
    #: Whether a pipe gets the lines of `show`, and not the sheet.
    prose: bool = False
    #: By title: the further sheets of a workbook for `-o`, and those of `--report`.
    more_sheets: Mapping[str, Sheet] = field(default_factory=dict)
    workbook: Mapping[str, Sheet] = field(default_factory=dict)


def no_completion(*lines: str) -> Report:
    return Report(Exit.NOT_COMPLETABLE, list(lines), {"feasible": False})


def exit_for(statuses: Any) -> Exit:
    """The exit status for a batch: invalid input first, then failure, then doubt."""
    found = set(np.unique(statuses).tolist())
    if Status.INVALID_INPUT in found:
        return Exit.BAD_INPUT
    if found & {Status.NOT_POSITIVE, Status.SINGULAR}:
        return Exit.NOT_COMPLETABLE
    return Exit.UNDECIDED if Status.UNDECIDED in found else Exit.DONE


def status_names(statuses: Any) -> np.ndarray:
    return np.array([status.name for status in Status])[np.asarray(statuses)]


def check_outputs(options: Namespace) -> None:
    """Refuse, before any work, a file that could not be written or must not be."""
    if options.output == "-":
        options.output, options.csv = None, True
    plot, checkpoint = getattr(options, "plot", None), getattr(options, "checkpoint", None)
    if options.output is not None:
        output_format(options.output)
    if plot is not None:
        if Path(plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"cannot draw {plot}: expected a name that ends in .png, .svg or .pdf")
        require("matplotlib", "plot", "--plot")
    if (workbook := getattr(options, "report", None)) is not None:
        if Path(workbook).suffix.lower() != ".xlsx":
            raise ValueError(f"cannot write {workbook}: a report's name must end in .xlsx")
        output_format(workbook)
    taken = input_files(options)
    for path in (path for path in (checkpoint, options.output, plot, workbook) if path is not None):
        if os.path.isdir(path or "."):
            raise ValueError(f"cannot write {path!r}: expected the name of a file, not a folder")
        if not Path(path).parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {Path(path).parent}")
        if any(_same_file(path, other) for other in taken):
            raise ValueError(f"cannot write {path}: the command needs that file; name another")
        taken.append(path)


def _same_file(a: str, b: str) -> bool:
    if os.path.exists(a) and os.path.exists(b):
        return os.path.isfile(a) and os.path.samefile(a, b)
    return os.path.realpath(a) == os.path.realpath(b)


def deliver(report: Report, notes: list[str], options: Namespace) -> None:
    verdict = list(report.verdict)
    if options.output is not None and report.sheet is not None:
        write_file(options.output, report.sheet, report.arrays, report.more_sheets)
        verdict.append(f"Wrote {options.output}.")
    elif options.output is not None:
        verdict.append(f"Nothing was written to {options.output}.")
    if report.workbook:
        write_sheets(options.report, report.workbook)
    if path := getattr(options, "report", None):
        verdict.append(f"Wrote {path}." if report.workbook else f"Nothing was written to {path}.")
    if (path := getattr(options, "plot", None)) and "nodes" in report.facts:  # not a bare refusal
        verdict.append(f"Drew {path}.")

    if options.json:
        words = {
            "verdict": "\n".join(report.verdict),
            "read": options.work.readings,
            "notes": notes,
        }
        sys.stdout.writelines(_json({"version": JSON_VERSION, **report.facts, **words}))
        print()
    elif "csv" not in options and (sys.stdout.isatty() or report.prose):
        lines = [f"{line}\n" for line in report.show(Screen.of(sys.stdout))]
        sys.stdout.writelines(lines)
        if lines and sys.stdout.isatty():
            print()
    elif options.output is None and report.sheet is not None:
        sys.stdout.writelines(csv_lines(report.sheet))
    sys.stdout.flush()

    options.work.say_what_was_read()
    screen = Screen.of(sys.stderr)
    for line in (*(f"Note: {' '.join(note.splitlines())}" for note in notes), *verdict):
        print(wrap(printable(line), screen), file=sys.stderr)


def _json(value: Any) -> Iterator[str]:
    """Strict JSON, a row at a time, with null for a number that is not finite."""
    if isinstance(value, Mapping):
        yield "{"
        for n, (key, item) in enumerate(value.items()):
            yield f"{', ' if n else ''}{json.dumps(key)}: "
            yield from _json(item)
        yield "}"
    elif isinstance(value, np.ndarray | Stream) and len(value.shape) > 1:
        yield "["
        for n, row in enumerate(value):
            yield ", " if n else ""
            yield from _json(row)
        yield "]"
    else:
        yield json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            value = np.where(np.isfinite(value), value.astype(object), np.array(None))
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def failure_lines(outcome: Outcome, options: Namespace) -> list[str]:
    """Why the first failing matrix has no completion, and what to do next."""
    index = outcome.first_failure()
    lines, node = [member(index) + outcome.explanation(index).cause], outcome.failed_node[index]
    if outcome.singular[index] and not getattr(options, "semidefinite", False):
        command = command_line(
            "scenarios" if options.command == "scenarios" else "complete", options
        )
        return [*lines, "To accept a singular matrix, run", f"  {command} --semidefinite"]
    if outcome.status[index] == Status.UNDECIDED and not outcome.singular[index]:
        lines[0] += " Raise --max-steps or shrink the known correlations slightly."
    if not outcome.is_repairable(index):
        return lines
    lines += ["To change the known entries as little as possible, run"]
    lines += [f"  {command_line('repair', options)}"]
    if outcome.problem.limits is not None:
        lines += ["In a repair, a number for a limit binds the known entries too."]
    elif outcome.problem.over is None:
        lines += ["With --norm 1 it changes few of them, and so shows which are to blame."]
    if isinstance(dag := outcome.problem.over, DAG) and outcome.space == "covariance":
        parents = dag.parent_index[node]
        unjoined = np.argwhere(~outcome.problem.known[np.ix_(parents, parents)])
        if len(unjoined):
            a, b = (outcome.problem.names[parents[n]] for n in unjoined[0])
            lines += [
                f"No edge joins the parents {a!r} and {b!r}, so the DAG fixes their "
                "covariance. Add that edge, or leave it free:",
                f"  {command_line('complete', options, with_dag=False)}",
            ]
    return lines


def failure_report(outcome: Outcome, options: Namespace) -> Report:
    """For a command that has nothing to show without a completion."""
    return Report(exit_for(outcome.status), failure_lines(outcome, options), {"feasible": False})


def figures_line(outcome: Outcome) -> str:
    """For one completed matrix, how far it is from failing."""
    if outcome.semidefinite:
        return "The margin is 0, and no eigenvalue is below -1e-9 at a unit diagonal."
    names = [outcome.problem.names[node] for node in outcome.family]
    line = f"The margin is {outcome.margin:.6g} and the log determinant {outcome.logdet:.6g}."
    if len(names) == 1:
        return line
    kin = "parents" if outcome.space == "covariance" else "children"
    return (
        f"{line} Nearest to failing is {names[0]!r}, with its "
        f"{kin if outcome.method == 'dag' else 'neighbours'} {list_names(names[1:])}."
    )


def filled_marks(outcome: Outcome) -> np.ndarray:
    """`FILLED` at each entry that was unknown."""
    marks = np.where(outcome.problem.known, np.int8(0), np.int8(FILLED))
    return np.broadcast_to(marks, outcome.matrix.shape)


def tally(feasible: np.ndarray, verb: str) -> str:
    return f"{verb} {feasible.sum():,} of {counted(feasible.size, 'matrix', 'matrices')}"


def check_matrix_output(problem: Problem, options: Namespace) -> None:
    """Refuse, before any work, a result that could not be written or drawn."""
    check_size(options.output, problem.diagonal.size, len(problem.names))
    if options.plot and problem.batch:
        raise ValueError(f"--plot draws one matrix, but the file holds a batch {problem.batch}")


def matrix_report(
    outcome: Outcome,
    marks: np.ndarray,
    verdict: list[str],
    options: Namespace,
    status: np.ndarray,
    more: Mapping[str, Any],
) -> Report:
    """The report of `complete` and of `repair`, with any picture but a repair's."""
    problem, names, matrix = outcome.problem, outcome.problem.names, outcome.matrix
    feasible = status == Status.OK
    figures = {
        "feasible": feasible,
        "status": status_names(status),
        "margin": outcome.margin,
        "logdet": outcome.logdet,
        "singular": outcome.singular,
    }
    facts = {
        **figures,
        "failed_node": np.array([*names, None], object)[outcome.failed_node[..., None]][..., 0],
        "method": outcome.method,
        "space": outcome.space,
        "filled": problem.unknown_count,
        "ignored": problem.ignored,
        **more,
        "nodes": names,
        "matrix": matrix,
    }
    if options.plot and (options.command == "complete" or not feasible):
        _draw(outcome, marks, Status(int(status)), options.plot)
    report = Report(exit_for(status), verdict, facts, _table(outcome, marks, status))
    if feasible.any():
        if not feasible.all():  # An indefinite completion must not pass for an answer.
            matrix = np.where(feasible[..., None, None] | problem.known, matrix, np.nan)
        report.sheet = matrix_sheet(names, matrix, marks)
        report.arrays = {"values": matrix, "names": names, "known": problem.known, **figures}
    return report


def _table(
    outcome: Outcome, marks: np.ndarray, status: np.ndarray
) -> Callable[[Screen], Iterable[str]]:
    if outcome.problem.batch:
        labels = list(enumerate(status_names(status).ravel().tolist()))
        numbers = np.stack([outcome.margin.ravel(), outcome.logdet.ravel()], axis=1)
        sheet = Sheet(["matrix", "status", "margin", "logdet"], labels, numbers)
        return lambda screen: sheet_lines(screen, sheet)
    marks = np.where(np.isnan(outcome.matrix), np.int8(0), marks)
    if not outcome.feasible:
        block = np.ix_(*[outcome.blamed()] * 2)
        marks[block] = np.where(marks[block] == FILLED, FILLED, FAILING)
    return lambda screen: matrix_lines(screen, outcome.problem.names, outcome.matrix, marks)


def _draw(outcome: Outcome, marks: np.ndarray, status: Status, path: str) -> None:
    from jaxcomplete.plot import draw_completion, save

    problem, p = outcome.problem, len(outcome.problem.names)
    # Most of a dense pattern's graph could not be read, and it is slow to build.
    is_dense = problem.over is None and p * (p - 1) // 2 - problem.unknown_count > max(4 * p, 15)
    figure = draw_completion(
        problem.names,
        None if is_dense else problem.graph,
        outcome.matrix,
        filled=marks == FILLED,
        family=outcome.blamed(),
        status=status,
        space=outcome.space,
    )
    save(figure, path)
