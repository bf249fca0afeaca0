"""The names of nodes in messages."""

import difflib
import sys
import warnings
from collections.abc import Hashable, Iterable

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
