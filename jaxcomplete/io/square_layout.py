"""Finding a square matrix in a table, with names on two sides, on one or on none.

That includes tables as journals print them, and matrices as R, pandas and Stata do.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import count, pairwise, takewhile
from typing import NamedTuple

from jaxcomplete.io import limits
from jaxcomplete.io.cells import (
    Kind,
    Numbers,
    is_number,
    is_text,
    is_value,
    loose,
    starts_as_number,
)
from jaxcomplete.io.table import (
    HEAD_ROWS,
    Row,
    Table,
    could_be_names,
    data_rows,
    extent,
    is_data,
    is_row_count,
)

NO_MATRIX = "expected a matrix, but found no row of numbers"
_STATISTIC = re.compile(
    r"m|means?|median|s ?ds?|(std|stdev|standard dev|cronbach|reliabilit)\S*( \S+)?|variance|vif|n"
    r"|obs|min|max|range|skew(ness)?|kurtosis|alpha|α|ω|ave|cr|se|p(.?(val(ue)?|adj|unc))?"
)
#: More likely a spoilt number than a word: `0.5x`, a letter that looks like a digit, or `#REF!`.
_TYPO = re.compile(r"[-−(]?[OolI]?[.,]?\d\S*|[OolI]|#\S+[!?]")


class Layout(NamedTuple):
    first_line: int
    #: The column of each variable, with its name where there is a header.
    columns: dict[int, str]
    header: Row | None
    #: The column of row names.
    labels: int | None
    #: The titles of other columns, which hold remarks or statistics.
    skipped: Mapping[int, str] = {}
    #: In a journal's table, the line of each variable, with its name.
    rows: Mapping[int, str] = {}
    #: Whether the journal left out the last column, which would hold only the diagonal.
    lacks_column: bool = False


def labelled_layout(table: Table) -> Layout | None:
    """The layout, where most rows bear a name that one row above them lists."""
    found = None
    for header in table.head[:-1]:
        if found and is_data(header):
            break
        # A caption may list the names too, so the last row that fits is the header.
        found = _names_after_values(table, header) or _under_header(table, header) or found
        if Kind.TEXT not in header.kinds and not _is_date(header):
            break  # A row of numbers can be a header, but no row below it can.
    return found


def _under_header(table: Table, header: Row) -> Layout | None:
    """The layout, if this row lists the names in some column below it."""
    body = table.below(header.line)
    first = Counter(row.start for row in body).most_common(1)[0][0]
    if _is_entry(table, header):
        return None
    # Under a header of words, row numbers or groups may stand before the names.
    worded = 2 * header.kinds[1:].count(Kind.TEXT) >= len(header.kinds)
    for labels in range(first, first + (3 if worded else 1)):
        cells = _header_cells(table, header, labels)
        # The first row of a symmetric matrix repeats its first column, but has no blank corner.
        no_corner = all(len(row.cells) > len(header.cells) for row in body) or not header.at(labels)
        # So a row of values is no header, even if its first is mistyped, or a remark ends it.
        is_doubtful = is_data(header) and not (no_corner or _is_corner(header, labels))
        has_word = Kind.TEXT in (header.kinds[1:-1] if is_doubtful else header.kinds)
        could_name = has_word or (no_corner and could_be_names([*cells.values()]))
        if could_name and _lists_the_rows(cells, body, labels, every=labels > first):
            return _with_header(table, header, cells, labels)
    return None


def _is_corner(row: Row, column: int) -> bool:
    """Whether a cell before numbers is more likely a title for names than a mistyped value."""
    cell, names = row.at(column), row.cells[column + 1 : row.stop]
    is_word = cell[0].isalpha() and not _TYPO.fullmatch(cell)
    return is_word and (could_be_names(names) or not any(map(str.isdigit, cell)))


def _is_date(row: Row) -> bool:
    """Whether a row of one number could be a title, such as a year."""
    return len(row.kinds) == 1 and bool(re.fullmatch(r"[1-9]\d+", row.at(row.start)))


def _is_entry(table: Table, row: Row) -> bool:
    """Whether a row belongs to a long table or an edge list, where it may list names by chance."""
    alike = [other for other in table.head if other is not row and other.stop == row.stop]
    for above in (other for other in alike if other.line < row.line and is_data(row)):
        is_twin = len(above.kinds) == len(row.kinds) and not table.spaced
        if is_twin or row.at(row.start) in above.cells:
            return True
    words = {n: cell for n, cell in enumerate(row.cells[:16]) if is_text(cell)}
    worded = [other for other in alike if all(is_text(other.at(n)) for n in words)]
    return len(words) > 1 and Kind.NUMBER in row.kinds and 2 * len(worded) > len(alike)


def _lists_the_rows(cells: dict[int, str], body: list[Row], labels: int, every: bool) -> bool:
    """Whether a header's cells name most rows of numbers, or every one of them."""
    columns = {loose(cell): column for column, cell in cells.items()}
    own = ((row, columns.get(loose(row.at(labels)))) for row in body if row.at(labels))
    matched = {row.at(labels) for row, n in own if n is not None and not is_text(row.at(n))}
    # Rows such as M and SD have no column.
    if len(matched) > 1 and all(map(is_text, cells.values())):
        body = [r for r in body if r.at(labels) in matched or not is_statistic(r.at(labels))]
    count = sum(Kind.NUMBER in row.kinds for row in body)
    return len(matched) >= max(count, 2) if every else 2 * len(matched) > count


def _names_after_values(table: Table, header: Row) -> Layout | None:
    """The layout, where the row names stand in the last column and not in the first."""
    body = [row for row in table.below(header.line) if Kind.NUMBER in row.kinds]
    if len(body) > 1 and Kind.TEXT in header.kinds and body[0].kinds[0] is not Kind.TEXT:
        labels = body[0].stop - 1
        cells = {column: cell for column, cell in enumerate(header.cells[:labels]) if cell}
        names = {row.at(labels) for row in body}
        worded = 2 * sum(map(is_text, names)) > len(body)
        if worded and len(names) == len(body) and names <= set(cells.values()):
            return _with_header(table, header, cells, labels)
    return None


def _header_cells(table: Table, header: Row, labels: int) -> dict[int, str]:
    """The names by column. R and pandas can leave the corner out, which moves them all left."""
    body, corner, width = table.below(header.line), header.at(labels), len(header.cells)
    longer = (row for row in body if len(row.cells) == width + 1 and is_number(row.at(width)))
    is_title = (
        loose(corner) in {loose(row.at(labels)) for row in body}
        or (Kind.NUMBER not in header.kinds and any(map(is_data, longer)))
        or (is_statistic(corner) and (table.spaced or labels > header.start))
    )
    shift = bool(corner) and is_title and corner not in header.cells[labels + 1 :]
    return {n: cell for n, cell in enumerate(header.cells, shift) if cell and n > labels}


def _with_header(table: Table, header: Row, cells: dict[int, str], labels: int) -> Layout:
    """The layout with these titles, less those of columns that hold no variable."""
    body = [row for row in table.below(header.line) if row.at(labels)]
    row_names, all_in_view = {loose(row.at(labels)) for row in body}, len(table.head) < HEAD_ROWS

    def is_no_variable(column: int) -> bool:
        below = [row.at(column) for row in body]
        numbers = sum(map(is_number, below))
        if len(cells) > numbers > 1 and _is_summary(cells[column], below, header.cells):
            # If the table goes on past `table.head`, a column called N may be a variable whose row
            # we have not seen. It is then a statistic only if it stands before the variables.
            return all_in_view or not any(loose(cells[n]) in row_names for n in cells if n < column)
        return not numbers and sum(map(is_text, below)) > (0 if all_in_view else 1)

    limits.check(len(cells), limits.MATRIX_NODES, "variables")
    skipped = {n: c for n, c in cells.items() if loose(c) not in row_names and is_no_variable(n)}
    columns = {n: table.name(cell) for n, cell in cells.items() if n not in skipped}
    return Layout(header.line + 1, columns, header, labels, skipped)


def is_statistic(title: str) -> bool:
    """Whether this names what tables print beside correlations, such as a mean or a p-value."""
    return bool(_STATISTIC.fullmatch(loose(title)))


def _is_summary(title: str, cells: list[str], titles: Iterable[str]) -> bool:
    """Whether a row or column holds statistics.

    A one-letter title such as M or N may name a variable, so it counts only if most values are too
    large for correlations, or if it is M and there is an SD.
    """
    if not is_statistic(title) or len(title.encode()) > 1:
        return is_statistic(title)
    large = [bool(re.match(r"-?([2-9]|1\d|1[.,]0*[1-9])", cell)) for cell in cells if cell]
    return 2 * sum(large) > len(large) or (title in "Mm" and "sd" in map(loose, titles))


def is_summary_row(table: Table, row: Row, labels: int) -> bool:
    return _is_summary(row.at(labels), row.cells[labels + 1 :], (r.at(labels) for r in table.head))


def refuse_typo(table: Table, fits: Callable[[list[list[str]]], bool]) -> None:
    """Refuse the only text in a square of values, if the square `fits` the matrix expected.

    In a small table it would pass for a name, or its row for a header or a note.
    """
    if len(rows := data_rows(table.head, _has_value_or_typo)) < 2:
        return
    named = all(is_text(row.at(extent(rows).start)) for row in rows)
    span = extent(rows)[named:]
    texts = [(row, n) for row in rows for n in span[:HEAD_ROWS] if is_text(row.at(n))]
    if len(span) == len(rows) and len(texts) == 1:
        ((row, n),) = texts
        is_corner = not named and (row, n) == (rows[0], span[0]) and _is_corner(row, n)
        recurs = sum(other.cells.count(row.at(n)) for other in table.head) > 1
        if not (is_corner or recurs) and fits([[other.at(k) for k in span] for other in rows]):
            table.number(Numbers((), table.separator, None), row, n)


def _has_value_or_typo(row: Row) -> bool:
    is_typo = len(row.kinds) <= 2 and bool(_TYPO.fullmatch(row.at(row.stop - 1)))
    return is_typo or set(row.kinds) != {Kind.TEXT}


def unlabelled_layout(table: Table) -> Layout:
    """The layout of a square with names above it, beside it or nowhere."""
    body, height, span = _rows_of_values(table)
    start, width, line = span.start, len(span), body[0].line
    named = 2 * sum(is_text(row.at(start)) for row in body) > len(body)
    header = next(reversed(table.above(line)), None)
    names = [] if named and header and _counts_columns(header, height) else header_names(header)
    if 2 < len(names) <= width < height - 2:
        advice = "for a long table, give columns (--columns A,B,VALUE)"
        raise ValueError(f"expected a square matrix, got {height} rows of {width} cells; {advice}")
    fits = header and (len(names) in (height, height + 1) or not header.at(start))
    if header and named and fits and len(names) > 1 and header.stop > start + 1:
        return _with_header(table, header, _header_cells(table, header, start), start)
    if not named and height > 1 and all(is_text(row.at(span[-1])) for row in body):
        raise ValueError("each row ends in text; if those are names, move them to the first column")
    # A triangle may have values in its first column only, but then has blank cells for the others.
    one_column = width == named + 1 and all(len(r.cells) < start + named + len(body) for r in body)
    if one_column and height > 1 and (named or len(names) != height):
        raise ValueError(f"expected a square matrix, got one column of {height} values")
    labels = start if named else None
    untitled = header and (header.start > start or width == len(header.cells) + 1)
    numbered = is_row_count([row.at(start) for row in body], unbroken=not untitled)
    if numbered and len(names) in (height, height + 1) and width > 1:
        if width == height + 1 or untitled:
            names, start = names[-height:], start + 1
    elif named:
        # Skip the names, and the blank first column of an upper triangle without its diagonal.
        start += 1 + (width > height + 1 and not any(row.at(start + 1) for row in body))
    # One word above a matrix is its title.
    if not named and len(names) in (height, width) and len(names) >= min(height, 2):
        return Layout(line, dict(enumerate(map(table.name, names), start)), header, None)
    limits.check(height, limits.MATRIX_NODES, "variables")
    return Layout(line, dict.fromkeys(range(start, start + height), ""), None, labels)


def _rows_of_values(table: Table) -> tuple[list[Row], int, range]:
    """The rows of values in `table.head`, how many the whole file has, and their columns."""
    body, height = data_rows(table.head), 0
    if not any(Kind.NUMBER in row.kinds for row in body):
        raise ValueError(NO_MATRIX)
    span = extent(body)
    limits.check(len(span) - 1, limits.MATRIX_NODES, "columns")
    for row in table.rows_from(body[0].line):
        height += not row.is_comment if row.line <= body[-1].line else is_data(row)
        limits.check(height - 1, limits.MATRIX_NODES, "rows")
    # With one row too many, the first may be a year as a title, numeric names or column numbers.
    first = body[0].cells[span.start : body[0].stop]
    is_year = _is_date(body[0]) and len(first[-1]) == 4
    named = any(is_text(row.at(span.start)) for row in body[1:])
    is_header = 2 <= len(first) == len(span) and could_be_names(first) and not named
    is_spare = len(body) > 1 and len(span) == height - 1 and (is_year or is_header)
    if is_spare or (named and len(span) == height > 2 and _counts_columns(body[0], height - 1)):
        return body[1:], height - 1, extent(body[1:])
    return body, height, span


def _counts_columns(row: Row, count: int) -> bool:
    cells = header_names(row)
    return len(cells) - count in (0, 1) and is_row_count(cells[-count:], unbroken=True)


def header_names(header: Row | None) -> list[str]:
    names = list(filter(None, header.cells if header else ()))
    if header and header.is_comment:  # as np.savetxt writes a header
        names[0] = names[0].lstrip("# ")
    return list(filter(None, names))


_SERIAL = re.compile(r"[(\[]?(\d{1,4})[.)\]:]*")
_NUMBERED_NAME = re.compile(r"[(\[]?(\d{1,4})(?:[.)\]:]+ |(?:[.)\]:]+| )(?=\d*[^\d\s.,]))(.+)")
#: Matches a row's first value if it is off the diagonal, where a 1, a dash or a reliability stands.
_OFF_DIAGONAL = re.compile(r"[-−–]?0?[.,]\d|0$|\?|NA")


def journal_layout(table: Table) -> tuple[Table, Layout] | None:
    """The table, with each name joined into one cell, and its layout; None for other tables."""
    for header in table.head[:-2]:
        serials = {n: int(m[1]) for n, c in enumerate(header.cells) if (m := _SERIAL.fullmatch(c))}
        numbers = list(serials.values())
        in_order = len(numbers) > 1 and numbers == list(range(numbers[0], numbers[-1] + 1))
        others = {n: cell for n, cell in enumerate(header.cells) if cell and n not in serials}
        if not in_order or numbers[0] > 2 or any(map(is_value, others.values())):
            continue
        if not (any(min(serials) < n < max(serials) for n in others) or _is_entry(table, header)):
            places = {n: number - min(numbers[0], 1) for n, number in serials.items()}
            if table.spaced:
                table, header = _with_whole_names(table, header, list(serials))
                places = {place + 1: place for place in range(max(places.values()) + 1)}
            return (table, layout) if (layout := _under(table, header, places)) else None
    return None


def _with_whole_names(table: Table, header: Row, columns: list[int]) -> tuple[Table, Row]:
    """In a space-separated table, join each name's words, and drop the columns of statistics."""
    before = len(list(takewhile(is_statistic, header.cells[: columns[0]][::-1])))
    after = len(header.cells) - columns[-1] - 1

    def joined(row: Row) -> Row:
        start = takewhile(lambda cell: is_text(cell) or cell.isdigit(), row.cells[1:])
        size = max((n for n, cell in enumerate(start, 2) if is_text(cell)), default=1)
        name, values = " ".join(row.cells[:size]), row.cells[size:]
        return Row(row.line, [name, *values[before : len(values) - after]])

    return Table(lambda: map(joined, table), " "), Row(header.line, [])


def _under(table: Table, header: Row, places: dict[int, int]) -> Layout | None:
    """The layout, given which variable each numbered column stands for."""
    start, size = min(places), max(places.values()) + 1
    titles = {n: cell for n, cell in enumerate(header.cells) if cell and n not in places}
    body = [row for row in table.below(header.line) if row.start < start and has_values(row, start)]
    labels = next((n for n in range(start) if all(_is_name(row.at(n)) for row in body)), None)
    used = {n for row in body for n, cell in enumerate(row.cells) if is_number(cell)}
    if labels is None or not used or not used <= {*range(start), *places, *titles}:
        return None
    rows = _counted_rows(table, header, labels, size)
    rows = rows or _plain_rows(table, header, labels, size, body[0].cells[start:])
    if len(rows) - size not in (0, 1) or not all(rows.values()):
        return None
    # The first variable or the last may have no column, and gets an empty one on the right.
    names, spare = list(map(table.name, rows.values())), count(max(*places, *titles) + 1)
    columns = {column: names[place] for column, place in places.items()}
    columns |= {next(spare): name for n, name in enumerate(names) if n not in places.values()}
    skipped = {n: title for n, title in titles.items() if n > labels}
    return Layout(header.line + 1, columns, header, labels, skipped, rows, len(rows) > size)


def _counted_rows(table: Table, header: Row, labels: int, size: int) -> dict[int, str]:
    """The variable's name on each line, if the rows are numbered as in `1. Age`; else empty."""
    starts = ((r.line, " ".join(r.cells[: labels + 1])) for r in table.rows_from(header.line + 1))
    found = {line: m for line, text in starts if (m := _NUMBERED_NAME.fullmatch(text.strip()))}
    serials, names = [int(m[1]) for m in found.values()], {n: m[2] for n, m in found.items()}
    if {b - a for a, b in pairwise(serials)} != {1}:
        return {}
    if serials[0] > 1 or len(names) - size not in (0, 1):
        raise ValueError(
            f"the rows are numbered {serials[0]} to {serials[-1]}, and the columns up to "
            f"{size}; give every variable one row, even if it holds no value"
        )
    return names


def _plain_rows(
    table: Table, header: Row, labels: int, size: int, top: list[str]
) -> dict[int, str]:
    """The variable's name on each line, where the rows are not numbered.

    Without a diagonal, the first or the last variable's row holds no value, and is listed too.
    """
    rows = [r for r in table.rows_from(header.line + 1) if not is_summary_row(table, r, labels)]
    listed = [n for n, row in enumerate(rows) if has_values(row, labels + 1)] or [0]
    first = next((cell for cell in top if cell not in ("", "0")), "")
    if listed[0] and len(listed) <= size and _OFF_DIAGONAL.match(top[0]):
        listed.insert(0, listed[0] - 1)
    elif len(listed) == size - 1 and _OFF_DIAGONAL.match(first):
        listed.append(listed[-1] + 1)
    return {rows[n].line: rows[n].at(labels) for n in listed if n < len(rows)}


def _is_name(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and not _SERIAL.fullmatch(cell)


def has_values(row: Row, start: int) -> bool:
    first = next(filter(None, row.cells[start:]), "")
    is_note = re.match(r"Notes?\b|[*#]", row.cells[row.start])
    return not is_note and (is_value(first) or starts_as_number(first))


def unwrapped(table: Table) -> Table:
    """The table with its blocks of columns joined, and its titles written out."""
    titles, rows, blocks, start, above = Row(0, []), dict[str, Row](), 0, 0, None
    for row in table if table.spaced else ():
        row.cells = [cell for cell in row.cells if cell != "\\"] or row.cells
        counts_on = row.cells[0].isdigit() and is_row_count(titles.cells + row.cells, unbroken=True)
        if counts_on or not is_data(row):
            above = row
            continue
        if above:
            start, blocks, titles.line = len(titles.cells), blocks + 1, titles.line or above.line
            titles.cells += above.cells
        above, cells = None, rows.setdefault(row.cells[0], Row(row.line, row.cells[:1])).cells
        if len(cells) != start + 1 or len(row.cells) > 64 or not blocks:
            return table
        cells += row.cells[1:]
    if len(titles.cells) != len(rows):
        return table
    pairs = zip(titles.cells, rows, strict=True)
    whole = [name if cut not in rows and _abbreviates(cut, name) else cut for cut, name in pairs]
    if blocks < 2 and whole == titles.cells:
        return table
    return Table(lambda: [Row(titles.line, whole), *rows.values()], " ")


def _abbreviates(title: str, name: str) -> bool:
    """Whether a title shortens a name, as `educat~n` and `edctn` shorten `education`."""
    letters, alike = iter(name), title[:1].isalpha() and title[:1] == name[:1]
    return alike and all(letter in letters for letter in title.replace("~", ""))
