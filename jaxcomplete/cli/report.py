"""What a command found, or why it found nothing, and its way to a terminal, a pipe or a file."""

import json
import math
import os
import shutil
import sys
import textwrap
import unicodedata
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from colorama import Fore, Style, just_fix_windows_console

from jaxcomplete.cli.arguments import Exit, input_files
from jaxcomplete.cli.task import Task
from jaxcomplete.graphs import DAG, counted
from jaxcomplete.inputs import Refusal, Status
from jaxcomplete.io import (
    CHANGED,
    FILLED,
    Sheet,
    Stream,
    csv_lines,
    output_format,
    printable,
    require,
    write_file,
    write_sheets,
)
from jaxcomplete.patterns import TooLargeForNewton
from jaxcomplete.plain import Answer, NotCompletable, member

JSON_VERSION = 1
_NO_LIMIT = "a chordal pattern, or a DAG with --dag, has no such limit"
FAILING = 3
#: The sign after a marked number, its colour, and its meaning.
_MARKS = {
    FILLED: ("*", Fore.CYAN, "filled"),
    CHANGED: ("~", Style.BRIGHT + Fore.YELLOW, "changed"),
    FAILING: ("!", Style.BRIGHT + Fore.RED, "in the failing block"),
}
#: A larger matrix shows only its corner, and a longer table only its start.
_WHOLE_MATRIX, _CORNER, _ROWS = 60, 20, 50
_NAME_WIDTH = 24
_THE_REST = "-o FILE, --json or a pipe gives them all"


@dataclass
class Report:
    #: Lines that say what was found, and what to do next. Those that are indented are commands.
    verdict: list[str]
    #: For `--json`.
    facts: dict[str, Any]
    #: The lines for a terminal.
    show: Callable[["Screen"], Iterable[str]] = lambda screen: ()
    #: For `-o` and for a pipe. Where there is no answer, nothing is written.
    sheet: Sheet | None = None
    #: What an npz file holds in place of the sheet.
    arrays: Mapping[str, Any] = field(default_factory=dict)
    status: Exit = Exit.DONE
    #: Whether a pipe gets the lines of `show`, and not the sheet.
    prose: bool = False
    #: By title: the further sheets of a workbook for `-o`, and those of `--report`.
    more_sheets: Mapping[str, Sheet] = field(default_factory=dict)
    workbook: Mapping[str, Sheet] = field(default_factory=dict)


def refusal(*lines: str, status: Exit = Exit.NOT_COMPLETABLE) -> Report:
    return Report(list(lines), {"feasible": False}, status=status)


def failure(answer: Answer, task: Task) -> Report:
    """For a command that has nothing to show without a completion."""
    return refusal(*failure_lines(answer, task), status=exit_for(answer.worst_status))


@contextmanager
def advising(kind: type[Refusal], advice: str) -> Iterator[None]:
    """Replace the advice of such a refusal, which is for a caller in Python."""
    try:
        yield
    except kind as error:
        raise Refusal(error.cause, advice) from None


def exit_for(status: Status) -> Exit:
    exits = {
        Status.OK: Exit.DONE,
        Status.INVALID_INPUT: Exit.BAD_INPUT,
        Status.UNDECIDED: Exit.UNDECIDED,
    }
    return exits.get(status, Exit.NOT_COMPLETABLE)


def verdicts(answer: Answer) -> dict[str, Any]:
    """For JSON and npz."""
    names = np.array([status.name for status in Status])
    return {"feasible": answer.feasible, "status": names[answer.status]}


def tally(answer: Answer) -> str:
    return f"{answer.feasible.sum():,} of {counted(answer.status.size, 'matrix', 'matrices')}"


def failure_lines(answer: Answer, task: Task) -> list[str]:
    """Why the matrix whose failure matters most has no completion, and what to do next."""
    if answer.feasible.all():
        return []
    index, problem = answer.first_failure(), answer.problem
    cause, _, block = answer.explain(index)
    lines = [member(index) + cause]
    if answer.singular[index] and not task.semidefinite:
        command = task.command_line("scenarios" if task.command == "scenarios" else "complete")
        return [*lines, "To accept a singular matrix, run", f"{command} --semidefinite"]
    if answer.status[index] == Status.UNDECIDED and not answer.singular[index]:
        steps = "Raise --max-steps or shrink" if task.command == "complete" else "Shrink"
        lines[0] += f" {steps} the known correlations slightly."
    if not answer.is_repairable(index):
        return lines
    lines += ["To change the known entries as little as possible, run", task.command_line("repair")]
    if problem.limits is not None:
        lines += ["In a repair, a number for a limit binds the known entries too."]
    elif problem.over is None:
        lines += ["With --norm 1 it changes few of them, and so may show which are to blame."]
    elif isinstance(problem.over, DAG) and not problem.known[np.ix_(block, block)].all():
        without_dag = task.command_line("complete", with_dag=False)
        lines += ["Or add that edge, or leave it free:", without_dag]
    return lines


def carry_out(run: Callable[[Task], Report], options: Namespace) -> Exit:
    """Warnings are held back until there is an answer, so that a refusal prints only one line."""
    with warnings.catch_warnings(record=True) as notes, Task(options) as task:
        _check_outputs(task)
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        warnings.filterwarnings("ignore", ".* encountered in ", RuntimeWarning)  # NumPy, on NaN
        try:
            with advising(TooLargeForNewton, _NO_LIMIT):
                report = run(task)
        except NotCompletable as error:
            report = refusal(str(error), status=exit_for(error.status))
        task.progress_line.close()
        # This may still draw scenarios.
        _deliver(report, list(dict.fromkeys(str(note.message) for note in notes)), task)
    return report.status


def _check_outputs(task: Task) -> None:
    """Refuse, before any work, a file that could not be written or must not be."""
    if task.plot is not None:
        if Path(task.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(
                f"cannot draw {task.plot}: expected a name ending in .png, .svg or .pdf"
            )
        require("matplotlib", "plot", "--plot")
    if task.report is not None and Path(task.report).suffix.lower() != ".xlsx":
        raise ValueError(f"cannot write {task.report}: a report's name must end in .xlsx")
    for path in filter(None, (task.output, task.report)):
        output_format(path)
    taken, paths = input_files(task), (task.checkpoint, task.output, task.plot, task.report)
    for path in (path for path in paths if path is not None):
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


def _deliver(report: Report, notes: list[str], task: Task) -> None:
    verdict = list(report.verdict)
    if task.output and report.sheet:
        write_file(task.output, report.sheet, report.arrays, report.more_sheets)
    if report.workbook:
        write_sheets(task.report, report.workbook)
    for path, content in (task.output, report.sheet), (task.report, report.workbook):
        if path:
            verdict.append(f"Wrote {path}." if content else f"Nothing was written to {path}.")
    if task.plot and "nodes" in report.facts:  # not a bare refusal
        verdict.append(f"Drew {task.plot}.")

    if task.json:
        words = {"verdict": "\n".join(report.verdict), "read": task.readings, "notes": notes}
        sys.stdout.writelines(_json({"version": JSON_VERSION, **report.facts, **words}))
        print()
    elif not task.wants_csv and (sys.stdout.isatty() or report.prose):
        lines = [f"{line}\n" for line in report.show(Screen(sys.stdout))]
        sys.stdout.writelines([*lines, "\n"] if lines and sys.stdout.isatty() else lines)
    elif task.output is None and report.sheet:
        sys.stdout.writelines(csv_lines(report.sheet))
    sys.stdout.flush()

    task.say_what_was_read()
    for line in (*(f"Note: {' '.join(note.splitlines())}" for note in notes), *verdict):
        print(Screen(sys.stderr).wrap(printable(line)), file=sys.stderr)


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
        text = json.dumps(value, default=lambda array: array.tolist())
        is_strict = "NaN" not in text and "Infinity" not in text
        yield text if is_strict else json.dumps(json.loads(text, parse_constant=lambda _: None))


class Screen:
    """Matrices, tables and prose as lines of text, fitted to a terminal if they go to one."""

    def __init__(self, stream: TextIO) -> None:
        #: None where the text goes to a pipe or a file.
        self.width = max(shutil.get_terminal_size().columns, 40) if stream.isatty() else None
        is_plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
        self.has_colour = stream.isatty() and not is_plain
        if self.has_colour:
            just_fix_windows_console()

    def paint(self, text: str, style: str = Style.BRIGHT) -> str:
        return f"{style}{text}{Style.RESET_ALL}" if self.has_colour and style else text

    def wrap(self, line: str) -> str:
        """Break prose between words. An indented line is a command to copy, and stays whole."""
        if self.width is None or line.startswith(" "):
            return line
        width = min(self.width, 100)
        return textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False)

    def matrix(
        self, names: Sequence[Hashable], values: np.ndarray, marks: np.ndarray
    ) -> Iterator[str]:
        """With its marks. One that is too wide is shown as its lower triangle, in blocks."""
        p = len(names)
        shown = p if p <= _WHOLE_MATRIX else _CORNER
        values, marks = values[:shown, :shown], marks[:shown, :shown]
        digits = _number_format(values)
        labels = [_label(name) for name in names[:shown]]
        cells = [[digits(value) for value in row] for row in values.tolist()]
        margin = max(map(_width, labels))
        least = max(len(cell) for row in cells for cell in row)
        widths = [max(least, _width(label)) + 1 for label in labels]
        blocks = _blocks([width + 1 for width in widths], (self.width or 100) - margin)
        for block in blocks if shown == p else blocks[:1]:
            if block.start:
                yield ""
            header = "".join(_right(labels[j], widths[j]) + " " for j in block)
            yield " " * margin + self.paint(header.rstrip())
            for i in range(block.start, shown):
                line = self.paint(_left(labels[i], margin))
                for j in block:
                    if j <= i or len(blocks) == 1:
                        sign, colour, _ = _MARKS.get(marks[i, j], (" ", "", ""))
                        line += self.paint(_right(cells[i][j], widths[j]) + sign, colour)
                yield line.rstrip()
        legend = [
            f"{self.paint(sign, colour)} {meaning}"
            for mark, (sign, colour, meaning) in _MARKS.items()
            if (marks == mark).any()
        ]
        if legend:
            yield "   ".join(legend)
        if shown < p:
            yield f"These are the first of {p:,} variables; {_THE_REST}."

    def table(
        self, sheet: Sheet, most: int = _ROWS, rest: str = _THE_REST, digits: str = ".6g"
    ) -> Iterator[str]:
        """The first rows, and the columns that fit; `rest` says how to get the others."""
        count, label_count = len(sheet.numbers), len(sheet.header) - sheet.numbers.shape[1]

        def text(number: float) -> str:
            is_count = 1e5 <= number < 2**53 and number.is_integer()
            return "?" if math.isnan(number) else format(number, ".0f" if is_count else digits)

        rows = [[_label(title, 2 * _NAME_WIDTH) for title in sheet.header]]
        for labels, numbers in islice(sheet.rows(), most):
            rows.append([*map(_label, labels), *map(text, numbers.tolist())])
        widths = [max(map(_width, column)) + 2 for column in zip(*rows, strict=True)]
        columns = _blocks(widths, self.width or sum(widths))[0]
        for n, row in enumerate(rows):
            line = "".join(
                (_left if j < label_count else _right)(row[j], widths[j]) for j in columns
            )
            yield line.rstrip() if n else self.paint(line.rstrip())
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
