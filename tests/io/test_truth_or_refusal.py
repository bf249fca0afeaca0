"""Seeded random files in every layout that we claim give the truth or a refusal."""

import itertools

import numpy as np
import pytest

import jaxcomplete as jc
from tests.io.samples import NAME_SETS, pick, stream
from tests.support import random_dag

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WORDS = [
    NAME_SETS["words"],
    NAME_SETS["accents"],
    list("abcdefg"),
    ["x", "y", "r", "n", "p", "M", "weight"],
]
ENDS = [("from", "to"), ("parent", "child"), ("parents", "children"), ("exposure", "outcome")]
ENDS += [("treatment", "outcome"), ("predictor", "response"), ("independent", "dependent")]


def correlations(rng):
    names = pick(rng, WORDS)[: rng.integers(2, 8)]
    values = np.tril(np.round(rng.uniform(-0.3, 0.9, (len(names),) * 2), 2), -1)
    if len(names) > 2 and rng.random() < 0.3:
        values[2, 0] = np.nan
    return names, values + values.T + np.eye(len(names))


def text_of(rng, rows, separator):
    if separator == " ":
        return "\n".join("  ".join(filter(None, row)) for row in rows)
    lines = [separator.join(row) for row in rows]
    return "\n".join([line.rstrip(separator) for line in lines] if rng.random() < 0.3 else lines)


def with_row_numbers(rng, header, rows, separator):
    """As pandas and R write them: under a blank title, or under none."""
    numbers = pick(rng, [range(len(rows)), range(1, len(rows) + 1), range(3, 2 * len(rows) + 3, 2)])
    corner = [""] * (separator != " " and rng.random() < 0.7)
    return [*corner, *header], [[str(n), *row] for n, row in zip(numbers, rows, strict=True)]


def square(rng, sides):
    (names, values), separator = correlations(rng), pick(rng, ",;\t ")
    p, stars = len(names), pick(rng, ["", "", "**"])
    kept = pick(rng, [np.ones((p, p)), np.tri(p), np.tri(p).T]).astype(bool)
    diagonal = pick(
        rng, ["1", "1.00", "—", "--", "NA", *[""] * 3 * (separator != " " or not kept.all())]
    )
    rows = [[f"{x:.2f}{stars}" if x == x else "NA" for x in row] for row in values]
    rows = [
        [(diagonal if i == j else rows[i][j]) * int(kept[i, j]) for j in range(p)] for i in range(p)
    ]
    header, labels = list(names), list(names)
    if sides == "numbered":
        style = pick(rng, ["{}", "({})", "{}."])
        header = [style.format(n + 1) for n in range(p)]
        labels = [f"{n + 1}. " * (style != "{}" or p % 2) + name for n, name in enumerate(names)]
    if sides in ("both", "numbered"):
        if not kept[0, 1] and p > 2 and rng.random() < 0.4:
            header, rows = header[:-1], [row[:-1] for row in rows]
        if rng.random() < 0.4 and "M" not in names:
            header, rows = (
                ["M", "SD", *header],
                [[f"{3 + n}.1", "0.8", *row] for n, row in enumerate(rows)],
            )
    if sides not in ("above", "none"):
        header = [pick(rng, ["", "Variable"]), *header]
        rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
    # Before a ragged upper triangle, row numbers would be its diagonal by a documented convention.
    hidden = sides == "above" and separator == " " and not (diagonal or kept[1, 0])
    if sides in ("both", "above") and not hidden and rng.random() < 0.3:
        header, rows = with_row_numbers(
            rng, ["name", *header[1:]] if sides == "both" else header, rows, separator
        )
    text = text_of(rng, rows if sides in ("beside", "none") else [header, *rows], separator)
    # Nothing in a bare triangle of positive numbers shows that they are not variances.
    options = {"no_diagonal": True} if sides == "none" and not (diagonal or kept.all()) else {}
    return text, options, range(p) if sides == "none" else names, values


def long(rng, _):
    (names, values), separator = correlations(rng), pick(rng, ",;\t ")
    choose = pick(rng, [itertools.combinations, itertools.combinations_with_replacement])
    pairs = list(choose(range(len(names)), 2))
    columns = {
        pick(rng, ["r", "rg", "cor", "value", "Correlation"]): [f"{values[pair]}" for pair in pairs]
    }
    for title in rng.choice(["p", "se", "n", "weight", "method", "z"], rng.integers(4), False):
        cells = {"n": "40", "method": "pearson"}
        columns[str(title)] = [cells.get(title, f"{rng.random():.3f}") for _ in pairs]
    order = list(rng.permutation(list(columns)))
    ends, first = (
        pick(rng, [("x", "y"), ("var1", "var2"), ("trait", "other")]),
        pick(rng, [0, 0, 1]),
    )
    order[first:first] = ends
    columns |= {title: [names[pair[n]] for pair in pairs] for n, title in enumerate(ends)}
    rows = [list(row) for row in zip(*map(columns.get, order), strict=True)]
    if rng.random() < 0.5:
        order, rows = with_row_numbers(rng, order, rows, separator)
    return text_of(rng, [order, *rows], separator), {}, names, values


@pytest.mark.parametrize(
    ("write", "sides"),
    [*((square, sides) for sides in ("both", "numbered", "above", "beside", "none")), (long, "")],
)
def test_matrices(write, sides):
    read = 0
    for seed in range(400):
        text, options, names, values = write(np.random.default_rng(seed), sides)
        try:
            found = jc.read_matrix(stream(text), unit_diagonal=True, **options)
        except ValueError:
            continue
        read += 1
        assert found.names == tuple(names), text
        np.testing.assert_array_equal(found.values, values, text)
    assert read > 300


@pytest.mark.parametrize("known_nodes", [False, True])
def test_edge_lists(known_nodes):
    read = 0
    for seed in range(400):
        rng = np.random.default_rng(seed)
        names = pick(rng, [*WORDS, NAME_SETS["serial"]])[: rng.integers(2, 8)]
        edges = [
            (names[a], names[b]) for a, b in random_dag(rng, len(names), 0.5).edges or [(0, 1)]
        ]
        titles = [pick(rng, [str.lower, str.upper, str.title])(word) for word in pick(rng, ENDS)]
        order, separator = rng.permutation(rng.integers(2, 5)), pick(rng, ",;\t ")
        header = [[*titles, "weight", "kind"][n] for n in order]
        rows = [[[*edge, "0.5", "direct"][n] for n in order] for edge in edges]
        if rng.random() < 0.5:
            header, rows = with_row_numbers(rng, header, rows, separator)
        text = text_of(rng, [header, *rows], separator)
        try:
            found = jc.read_dag(stream(text), names if known_nodes else None)
        except ValueError:
            continue
        read += 1
        assert set(found.edges) == set(edges) and set(found.nodes) <= set(names), text
    assert read > 360
