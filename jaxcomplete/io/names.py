"""Names as files hold them: cleaned on the way in, and kept as text on the way out."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

from jaxcomplete.graphs import list_names
from jaxcomplete.io import limits

_PADDING = " \t\r\n\0\xa0\u200b\u2060\u3000\ufeff"
# Control characters, line separators, bidirectional overrides, and what XML cannot hold.
_UNSAFE = "\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff"
_CODE = "x([0-9A-Fa-f]{4})"
_TO_ESCAPE = re.compile(f"[{_UNSAFE}]|_(?={_CODE})|^[\\s{_PADDING}]|[\\s{_PADDING}]\\Z")
_ESCAPED = re.compile(f"_{_CODE}_")
_TO_SHOW = re.compile(f"[{_UNSAFE}]")
# What a spreadsheet would run as a formula, or a reader skip as a comment.
_NOT_TEXT = re.compile("'*[-=+@#＝＋－＠]")
# Signs that text is no name: markup, a label with its colon, a value, a bullet, a list or a note.
_ODD = re.compile(r"[{}|=\\]|\[\D|->|<-|:( |$)|(^|[\s:(])-?\d*\.\d+\b|^\W+( |$)| [&+] |# |^Note\. ")


def clean(text: str) -> str:
    """A name without padding, and with its accents composed."""
    name = text.strip().strip(_PADDING)
    if len(name) > limits.NAME_CHARACTERS:
        limits.check(len(name), limits.NAME_CHARACTERS, f"characters in the name {quote(name)}")
    return unicodedata.normalize("NFC", name)


def to_cell(name: Hashable) -> str:
    """A name as a cell of a workbook, with the `_x001B_` escapes that workbooks define."""
    return _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", str(name))


def to_csv_cell(name: Hashable) -> str:
    """As `to_cell`, behind an apostrophe where a spreadsheet would not take it as text."""
    # Where cells are parted by semicolons, a formula could also start after one.
    cell = re.sub(";(?= *[-=+@])", "_x003B_", to_cell(name))
    return f"'{cell}" if _NOT_TEXT.match(cell) else cell


def from_cell(cell: str, *, csv: bool) -> str:
    """The name in a cell: the inverse of `to_csv_cell`, or of `to_cell`."""
    name = clean(cell)
    if csv and name.startswith("'") and _NOT_TEXT.match(name):
        name = name[1:]
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), name) if "_x" in name else name


def loose(name: str) -> str:
    """What is left of a name when case and word separators are ignored. R turns spaces to dots."""
    plain = unicodedata.normalize("NFKC", name[: limits.NAME_CHARACTERS])
    return re.sub(r"[\s._]+", " ", plain.casefold()).strip()


def is_odd(name: str) -> bool:
    """Whether this is more likely a piece of the file's syntax than a name."""
    return bool(_ODD.search(name)) or name.count("(") != name.count(")")


def refuse_punctuation(names: Sequence[Hashable]) -> None:
    """Names that are all mere punctuation are what is left of a format that was not understood."""
    letters = "".join(map(str, names)).replace(" ", "")
    if letters and all(unicodedata.category(letter)[0] == "P" for letter in letters):
        raise ValueError(
            f"the names that were read, {list_names(names)}, are mere punctuation, so the file "
            "seems to be in another format; save it as CSV"
        )


def refuse_twins(names: Iterable[str]) -> None:
    """Refuse two names that may be one, typed in two ways. Symbols such as x and X do differ."""
    seen: dict[str, str] = {}
    for name in names:
        if (twin := seen.setdefault(loose(name), name)) != name and len(name) > 2:
            raise ValueError(f"{twin!r} and {name!r} are spelt alike; make them equal, or unlike")


def printable(text: Hashable) -> str:
    """Text that a terminal or a picture shows as it is, on one line."""
    return _TO_SHOW.sub(lambda match: repr(match[0])[1:-1], str(text))


def quote(text: str, width: int = 60) -> str:
    """A piece of a file for a message."""
    return repr(text if len(text) <= width else f"{text[: width - 3]}...")
