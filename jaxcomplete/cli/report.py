"""What a command found, and its way to the terminal, a pipe or a file."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxcomplete.cli.arguments import input_files
from jaxcomplete.cli.exits import Exit
from jaxcomplete.cli.terminal import Screen, wrap
from jaxcomplete.inputs import Status
from jaxcomplete.io import (
    Sheet,
    Stream,
    csv_lines,
    output_format,
    printable,
    require,
    write_file,
    write_sheets,
)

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
