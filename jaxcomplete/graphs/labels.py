"""Names: in messages, on matrices, and in the alignment of those with a graph's nodes."""

import difflib
import sys
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

_NAMES_SHOWN = 8


def list_names(names: Iterable[Hashable]) -> str:
    """Quote names for a message, cutting a long list short."""
    names = list(names)
    shown = ", ".join(map(repr, names[:_NAMES_SHOWN]))
    return shown if len(names) <= _NAMES_SHOWN else f"{shown} and {len(names) - _NAMES_SHOWN} more"


def closest_match(name: Hashable, candidates: Iterable[Hashable]) -> str:
    """A hint such as ` (did you mean 'x'?)`, or nothing where no candidate is close."""
    by_text = {str(candidate).casefold(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    return f" (did you mean {by_text[close[0]]!r}?)" if close else ""


def counted(count: int, one: str, many: str = "") -> str:
    """A count with its noun: "1 edge", "2,000 edges"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxcomplete."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class LabelledMatrix(NamedTuple):
    """A matrix, or a batch of them, with a name for each row.

    Attributes:
        names: the p names, for the rows and the columns alike.
        values: `(..., p, p)`, with NaN at an unknown entry.
    """

    names: tuple[Hashable, ...]
    values: np.ndarray | Array


class Frame(Protocol):
    """A table with labelled rows and columns, such as a pandas DataFrame.

    Attributes:
        index: the labels of the rows.
        columns: the labels of the columns.
    """

    @property
    def index(self) -> Iterable[Hashable]: ...

    @property
    def columns(self) -> Iterable[Hashable]: ...


# The names are static, so that a labelled matrix can be an argument of a jitted function.
jax.tree_util.register_pytree_node(
    LabelledMatrix,
    lambda matrix: ((matrix.values,), tuple(matrix.names)),
    lambda names, leaves: LabelledMatrix(names, leaves[0]),
)


def positions(names: Sequence[Hashable], wanted: Sequence[Hashable], have: str, want: str) -> Any:
    """Where each wanted name stands in `names`; `have` and `want` describe the two lists."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"names must be unique, but {list_names(repeated)} repeats in {have}")
    place = {name: n for n, name in enumerate(names)}
    wanted_set = set(wanted)
    if place.keys() != wanted_set:  # a file holds the node 7 as the text '7'
        as_text = {str(name): n for name, n in place.items()}
        if len(as_text) == len(names) == len(wanted) and as_text.keys() == set(map(str, wanted)):
            return np.array([as_text[str(name)] for name in wanted], np.intp)
    missing = [name for name in wanted if name not in place]
    extra = [name for name in names if name not in wanted_set]
    faults = []
    if missing:
        hint = closest_match(missing[0], extra)
        faults.append(f"in {want} but not in {have}: {list_names(missing)}{hint}")
    if extra:
        faults.append(f"in {have} but not in {want}: {list_names(extra)}")
    if faults:
        raise ValueError("the names do not match; " + "; ".join(faults))
    return np.array([place[name] for name in wanted], np.intp)


def split_labels(matrix: Any) -> tuple[tuple[Hashable, ...] | None, Any]:
    """The names of a labelled matrix or DataFrame (None for an array), and its values."""
    if isinstance(matrix, LabelledMatrix):
        return tuple(matrix.names), matrix.values
    if named := _named_columns(matrix):
        columns, rows, values = named
    elif hasattr(matrix, "columns") and hasattr(matrix, "index"):
        columns, rows = list(matrix.columns), list(matrix.index)
        if matrix.index.nlevels > matrix.columns.nlevels and len(rows) > len(columns):
            raise ValueError(
                "the DataFrame stacks several matrices; give a list of frames, one each"
            )
        values, is_numbered = _frame_values(matrix), rows == list(range(len(columns)))
        rows = None if is_numbered and set(rows) != set(columns) else rows
    else:
        return None, matrix
    if rows is None:
        return tuple(columns), values
    return tuple(rows), values[:, positions(columns, rows, "the columns", "the rows")]


def square_values(matrix: Any) -> tuple[tuple[Hashable, ...] | None, np.ndarray]:
    """Any names, and real square matrices on the host, with NaN at a masked entry."""
    names, values = split_labels(matrix)
    values = np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"expected a matrix of real numbers, got dtype {values.dtype}")
    if values.ndim < 2 or values.shape[-1] != values.shape[-2]:
        raise ValueError(f"expected a square matrix (..., p, p), got shape {values.shape}")
    return names, values


def _named_columns(table: Any) -> tuple[list[Any], list[Any] | None, np.ndarray] | None:
    """Of a polars or Arrow table: the columns' names, any column of row names, and the numbers.

    A sparse matrix and a lazy frame are refused, since their numbers are not all there.
    """
    kind = type(table)  # A frame itself answers to the names of its columns.
    if hasattr(kind, "toarray"):
        raise TypeError(
            f"expected a dense matrix, got a sparse {kind.__name__}; call its toarray(), and if "
            "the entries that it leaves out are unknown and not zero, set them to NaN"
        )
    if hasattr(kind, "collect") and hasattr(kind, "collect_schema"):
        raise TypeError(f"expected a table of numbers, got a {kind.__name__}; call its collect()")
    if not (hasattr(table, "schema") and hasattr(table, "columns")) or hasattr(table, "index"):
        return None
    names = list(getattr(table, "column_names", table.columns))
    if names == [f"column_{n}" for n in range(len(names))]:
        return None  # polars' own numbering
    positions(names, names, "the columns", "the columns")
    columns = {name: np.asarray(table[name]) for name in names}
    text = [name for name, column in columns.items() if all(isinstance(x, str) for x in column)]
    rows = columns.pop(text[0]).tolist() if text else None
    try:
        numbers = [x.astype(float) if x.dtype.kind in "OU" else x for x in columns.values()]
    except (TypeError, ValueError) as error:
        raise TypeError(f"the table must hold real numbers or nulls: {error}") from None
    return list(columns), rows, np.stack(numbers, -1)


def _frame_values(frame: Any) -> np.ndarray:
    values = frame.to_numpy()
    if values.dtype != object:
        return values
    try:  # nullable and mixed columns
        return np.where(frame.isna().to_numpy(), np.nan, values).astype(float)
    except (TypeError, ValueError) as error:
        from pandas import to_numeric

        unread = frame.apply(to_numeric, errors="coerce").isna() & frame.notna()
        places = (f", at {frame.index[i]!r}, {frame.columns[j]!r}" for i, j in np.argwhere(unread))
        advice = "; if a column holds the names, make it the index (index_col=0)"
        detail = f"{error}{next(places, '')}{advice if unread.all().any() else ''}"
        raise TypeError(f"the DataFrame must hold real numbers or NaN: {detail}") from None


def align(matrix: Any, nodes: Sequence[Hashable]) -> Any:
    """The values of a matrix in the order of `nodes`, by name where it carries names."""
    names, values = split_labels(matrix)
    if names is None:
        if isinstance(values, list | tuple) and any(map(holds_names, values)):
            return [align(member, nodes) for member in values]
        return values
    if np.shape(values)[-2:] != (len(names), len(names)):
        raise ValueError(
            f"a matrix with {len(names)} names must have shape (..., {len(names)}, {len(names)}), "
            f"got {np.shape(values)}"
        )
    if names == tuple(nodes):
        return values
    order = positions(names, nodes, "the matrix", "the graph")
    values = values if isinstance(values, jax.Array) else np.asarray(values)
    return values[..., order[:, None], order[None, :]]


def holds_names(item: Any) -> bool:
    """Whether a member of a batch, or the first in a nested one, is a matrix with names."""
    while type(item) in (list, tuple) and item:
        item = item[0]
    return isinstance(item, LabelledMatrix) or hasattr(item, "columns")


def align_last_axis(values: Any, wanted: Sequence[Hashable], what: str) -> Any:
    """A Series, or a DataFrame with one row to a member, in the order of its wanted labels."""
    if named := _named_columns(values):
        return named[2][..., positions(named[0], wanted, what, "the graph")]
    if not hasattr(values, "axes"):
        return values
    labels = list(values.axes[-1])
    if labels == list(range(len(labels))) and set(labels) != set(wanted):
        return _frame_values(values)  # pandas' own numbering
    return _frame_values(values)[..., positions(labels, wanted, what, "the graph")]
