"""What surrounds a command's computation: word of what it read, progress, and cached code."""

import logging
import math
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from jaxcomplete.cli.code_folder import cached_code
from jaxcomplete.io import READINGS, printable
from jaxcomplete.numerics import PROGRESS, float64_on_cpu
from jaxcomplete.plain import MOST_ON_HOST, Problem

#: Progress shows after so many seconds, and then changes this often.
_QUIET, _INTERVAL = 1.0, 0.2


class Work(ExitStack):
    """It holds what the readers say of each file, so that a refusal of the input is one line."""

    def __init__(self) -> None:
        super().__init__()
        self.readings, self._said = list[str](), 0
        self.clear_progress: Callable[[], None] = lambda: None
        self.enter_context(
            _listening(READINGS, lambda record: self.readings.append(record.getMessage()))
        )

    def say_what_was_read(self) -> None:
        sys.stderr.writelines(f"{printable(line)}\n" for line in self.readings[self._said :])
        sys.stderr.flush()
        self._said = len(self.readings)


def begin_work(problem: Problem | None, options: Namespace, compiles: bool = True) -> None:
    """Call this once the input is accepted. Work on a given matrix stays on the CPU."""
    work: Work = options.work
    work.say_what_was_read()
    if sys.stderr.isatty():
        work.clear_progress = work.enter_context(_progress_line())
    if compiles or (problem is not None and math.prod(problem.batch) > MOST_ON_HOST):
        if not options.no_cache:
            work.enter_context(cached_code())
        if problem is not None:
            work.enter_context(float64_on_cpu())


@contextmanager
def _listening(
    logger: logging.Logger, hear: Callable[[logging.LogRecord], object]
) -> Iterator[None]:
    def keep(record: logging.LogRecord) -> bool:
        hear(record)
        return False

    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)


@contextmanager
def _progress_line() -> Iterator[Callable[[], None]]:
    """One line that is written over. It yields the function that clears it."""
    start, due, width, parts = time.monotonic(), _QUIET, 0, dict[int, str]()

    def write(text: str) -> None:
        nonlocal width
        if text or width:
            print(f"\r{text:<{width}}\r", end="", file=sys.stderr, flush=True)
        width = len(text)

    def show(record: logging.LogRecord) -> None:
        nonlocal due
        parts[record.levelno], elapsed = record.getMessage(), time.monotonic() - start
        if elapsed >= due:
            due = elapsed + _INTERVAL
            write(f"{elapsed:.0f} s: " + "; ".join(parts[level] for level in sorted(parts)[::-1]))

    try:
        with _listening(PROGRESS, show):
            yield lambda: write("")
    finally:
        write("")
