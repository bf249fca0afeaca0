"""One run of a command: its flags, the files that they name, its progress and its compiled code."""

import hashlib
import logging
import os
import shlex
import stat
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcomplete.atomic import atomic_write
from jaxcomplete.graphs import DAG, LabelledMatrix
from jaxcomplete.io import (
    READINGS,
    GraphFile,
    Purpose,
    build_dag,
    printable,
    read_graph,
    read_matrix,
    read_setting,
)
from jaxcomplete.numerics import PROGRESS
from jaxcomplete.plain import (
    Problem,
    checked,
    find_nodes,
    names_for_rows,
    note_isolated,
    with_limits,
)
from jaxcomplete.runtime import float64_on_cpu, internals

#: The flags that `read_matrix` takes under the same names.
_READING = ("unit_diagonal", "no_diagonal", "columns", "symmetrize", "decimal", "sheet", "encoding")
#: Progress shows after so many seconds.
_QUIET = 1.0
CACHE_BYTES = 64 * 10**6


class Task(Namespace, ExitStack):
    """Each flag is an attribute. What the readers say is held, so that a refusal is one line."""

    def __init__(self, options: Namespace) -> None:
        Namespace.__init__(self, **vars(options))
        ExitStack.__init__(self)
        self.wants_csv = options.output == "-"
        self.output: Any = None if self.wants_csv else options.output
        self.readings, self._said = list[str](), 0
        self.enter_context(
            _listening(READINGS, lambda said: self.readings.append(said.getMessage()))
        )
        self.progress_line = self.enter_context(ExitStack())

    def say_what_was_read(self) -> None:
        for line in self.readings[self._said :]:
            print(printable(line), file=sys.stderr, flush=True)
        self._said = len(self.readings)

    def begin(self, problem: Problem | None = None, compiles: bool = True) -> None:
        """Call this once the input is accepted. Work on a given matrix stays on the CPU."""
        self.say_what_was_read()
        if sys.stderr.isatty():
            self.progress_line.enter_context(_progress_line())
        if compiles or (problem and problem.is_many):
            if not self.no_cache:
                keep_code(self)
            if problem:
                self.enter_context(float64_on_cpu())

    def read_matrix(self) -> Any:
        names, values = read_matrix(self.matrix, **{key: getattr(self, key) for key in _READING})
        if not values.size:
            raise ValueError(f"{self.matrix}: the batch holds no matrix")
        return LabelledMatrix(names, np.asarray(values, float))

    def read_problem(self, single: str = "") -> Problem:
        """The matrix with any DAG. `single` names what takes no batch, if anything does."""
        names, values = self.read_matrix()
        dag = None if self.dag is None else self.read_dag(names)
        if dag and not dag.edges and np.triu(~np.isnan(values), 1).any():
            raise ValueError(f"{self.dag}: there is no edge, so every known pair would be ignored")
        if single and values.ndim > 2:
            batch = values.shape[:-2]
            raise ValueError(f"{single} takes one matrix, but the file holds a batch {batch}")
        problem = Problem(dag.nodes if dag else names, values, dag, self.space)
        return checked(problem, "or --unit-diagonal")

    def read_graph(self, expected: Sequence[Hashable] = (), directed: bool = True) -> GraphFile:
        settings = {"transpose": self.transpose, "sheet": self.dag_sheet, "encoding": self.encoding}
        return read_graph(self.dag, expected, directed=directed, **settings)

    def read_dag(self, names: Sequence[Hashable] | None = None) -> DAG:
        """On a matrix's names, if there is a matrix."""
        if names is None:
            return build_dag(self.read_graph(), None)
        bare = names == tuple(range(len(names)))
        file = self.read_graph(range(len(names) + 1) if bare else names)
        if bare:
            numbers = {str(n): n for n in range(len(names) + 1)}
            nodes = [numbers.get(node, node) for node in file.nodes]
            in_order = file.format == "adjacency"
            names = names_for_rows(nodes, len(names), in_order, "put the names in its first row")
        dag = build_dag(file, list(names), "in the matrix")
        listed = {*file.nodes, *(str(name) for edge in dag.edges for name in edge)}
        note_isolated(
            [name for name in names if file.named and str(name) not in listed], file.nodes
        )
        return dag

    def read_beside(self, path: Any, purpose: Purpose, problem: Problem) -> Any:
        """A file that says something of each of the matrix's entries. Anything else passes."""
        if not isinstance(path, str):
            return path
        matrix = LabelledMatrix(problem.names, problem.values)
        # False and not None: the reader would guess from a mask's zeros that it has no diagonal.
        settings = {"encoding": self.encoding, "decimal": self.decimal}
        table = read_setting(path, purpose, matrix, no_diagonal=bool(self.no_diagonal), **settings)
        if (rows := len(table.names)) < len(problem.names) and table.names == tuple(range(rows)):
            raise ValueError(f"{path}: a table without names must have all the matrix's rows")
        return table

    def within_limits(self, problem: Problem, kept: np.ndarray | None = None) -> Problem:
        """With `--lower` and `--upper`. For a repair, `kept` marks the fixed entries."""
        return with_limits(problem, *self.read_limits(problem), kept)

    def read_limits(self, problem: Problem) -> tuple[Any, Any]:
        ends = []
        for name, titles in ("lower", "lower|low|min|minimum"), ("upper", "upper|high|max|maximum"):
            given = getattr(self, name)
            if isinstance(given, str) and given != "-" and not os.path.exists(given):
                raise ValueError(f"--{name} takes a number or a file, and there is no {given!r}")
            ends.append(self.read_beside(given, Purpose(f"{name} limits", titles), problem))
        return ends[0], ends[1]

    def named_pairs(self, names: Sequence[Hashable]) -> list[tuple[Hashable, Hashable]]:
        asked = [find_nodes(pair, names, "--pair") for pair in self.pair]
        return [(names[i], names[j]) for i, j in asked]

    def command_line(self, command: str, with_dag: bool = True) -> str:
        """Another command on the same input, indented for the user to copy."""
        words = ["jaxcomplete", command, self.matrix]
        for flag in ("dag", "space", "transpose", "dag_sheet") * with_dag + _READING:
            if (value := getattr(self, flag)) and (flag, value) != ("space", "covariance"):
                words += ["--" + flag.replace("_", "-")] + [value] * (value is not True)
        words += ["--has-diagonal"] * (self.no_diagonal is False)
        for flag in ("lower", "upper"):
            if (value := getattr(self, flag)) is not None:
                words.append(f"--{flag}={value}")
        return f"  {shlex.join(words)}"


@contextmanager
def _listening(logger: logging.Logger, hear: Callable[[logging.LogRecord], None]) -> Iterator[None]:
    """As a filter that returns nothing, `hear` keeps the records from any handler."""
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addFilter(hear)  # type: ignore[arg-type]
    try:
        yield
    finally:
        logger.removeFilter(hear)  # type: ignore[arg-type]
        logger.setLevel(level)


@contextmanager
def _progress_line() -> Iterator[None]:
    """One line that is written over, with the last record of each level."""

    @cache
    def line() -> Any:
        from tqdm import tqdm

        tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which Ctrl-C would leave behind.
        settings = {"delay": _QUIET, "mininterval": _QUIET / 5, "miniters": 1, "leave": False}
        return stack.enter_context(tqdm(bar_format="{elapsed_s:.0f} s: {desc}", **settings))

    def show(record: logging.LogRecord) -> None:
        parts[-record.levelno] = record.getMessage()
        line().set_description_str("; ".join(map(parts.__getitem__, sorted(parts))), refresh=False)
        line().update()

    parts = dict[int, str]()
    with ExitStack() as stack, _listening(PROGRESS, show):
        yield


def keep_code(stack: ExitStack) -> None:
    """Keep compiled code for the next run, until the stack closes, unless the folder is unfit.

    Whoever can write to it can run code as the user, so it must be private. JAX reads, writes and
    evicts the entries, but does not check them, so a run ends by listing their checksums.
    """
    with suppress(OSError, RuntimeError):  # The user may have no home.
        if jax.config.values["jax_compilation_cache_dir"] or not (folder := _private_folder()):
            return
        stack.callback(_list_checksums, folder, _remove_damaged(folder))
        stack.callback(internals.reopen_compilation_cache)
        settings = {
            "jax_compilation_cache_dir": str(folder),
            "jax_compilation_cache_max_size": CACHE_BYTES,
            "jax_persistent_cache_min_compile_time_secs": 0.0,
            # A GPU's tuning files would be neither checked nor counted.
            "jax_persistent_cache_enable_xla_caches": "none",
        }
        for name, value in settings.items():
            stack.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        internals.reopen_compilation_cache()
        warnings.filterwarnings("ignore", "Error .* compilation cache|Cache value for key")


def _private_folder() -> Path | None:
    from platformdirs import user_cache_path

    chosen = os.environ.get("JAXCOMPLETE_CACHE")
    if chosen is not None and chosen.lower() in ("", "0", "off"):
        return None
    folder = Path(chosen or user_cache_path("jaxcomplete", False, opinion=False)) / "code"
    for each in (folder.parent, folder):
        each.mkdir(0o700, parents=True, exist_ok=True)
    folder = folder.resolve()
    if sys.platform == "win32":  # Modes say nothing there, but a user's profile is private.
        return folder if folder.is_relative_to(Path.home().resolve()) else None
    # Others could put their own folder in its place, if they may rename one on the way to it.
    modes = (each.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) for each in folder.parents)
    is_own = folder.stat().st_uid == os.getuid() and not folder.stat().st_mode & 0o077
    return folder if is_own and stat.S_IWOTH not in modes else None


def _remove_damaged(folder: Path) -> dict[Path, bytes]:
    """Remove each entry whose checksum is not listed, and give the checksums of the rest."""
    listed = (folder / "checksums").read_bytes().split() if (folder / "checksums").exists() else []
    sound = {x: checksum for x in folder.glob("*-cache") if (checksum := _checksum(x)) in listed}
    for entry in set(folder.glob("*-cache")) - sound.keys():
        for each in folder.glob(entry.name.removesuffix("cache") + "*"):  # with its time of use
            each.unlink(missing_ok=True)
    return sound


def _list_checksums(folder: Path, known: dict[Path, bytes]) -> None:
    with suppress(OSError), atomic_write(folder / "checksums") as file:
        file.write(b"\n".join(known.get(x) or _checksum(x) for x in folder.glob("*-cache")))


def _checksum(entry: Path) -> bytes:
    return hashlib.sha256(entry.name.encode() + entry.read_bytes()).hexdigest().encode()
