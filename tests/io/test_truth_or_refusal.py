"""Seeded random files in every layout that we claim give the truth or a refusal."""

import itertools
import json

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
ROLES = ["outcome", "exposure", "age", "treatment", "mediator", "source", "target"]
ENDS = [("from", "to"), ("parent", "child"), ("parents", "children"), ("exposure", "outcome")]
ENDS += [("treatment", "outcome"), ("predictor", "response"), ("independent", "dependent")]
CAPTIONS = [[]] * 6 + [["Table 1"], ["Table 2. Results (N = 200)"]]
FOOTNOTES = [[]] * 6 + [["Note. N = 200"], ["* p < .05"]]


def correlations(rng):
    names = pick(rng, WORDS)[: rng.integers(2, 8)]
    values = np.tril(np.round(rng.uniform(-0.3, 0.9, (len(names),) * 2), 2), -1)
    if len(names) > 2 and rng.random() < 0.3:
        values[2, 0] = np.nan
    return names, values + values.T + np.eye(len(names))


def text_of(rng, rows, separator):
    if separator == " ":
        lines = ["  ".join(filter(None, row)) for row in rows]
    else:
        lines = [separator.join(row) for row in rows]
    if rng.random() < 0.3:
        lines = [line.rstrip(separator) for line in lines]
    return "\n".join([*pick(rng, CAPTIONS), *lines, *pick(rng, FOOTNOTES)])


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
    style, title = pick(rng, ["", "g"]), pick(rng, ["r", "rg", "cor", "value", "Correlation"])
    columns = {title: [format(values[pair], style) for pair in pairs]}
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "sides"),
    [*((square, sides) for sides in ("both", "numbered", "above", "beside", "none")), (long, "")],
)
@pytest.mark.parametrize("count", [80, pytest.param(400, marks=pytest.mark.full)])
def test_matrices(write, sides, count):
    read = 0
    for seed in range(count):
        text, options, names, values = write(np.random.default_rng(seed), sides)
        try:
            found = jc.read_matrix(stream(text), unit_diagonal=True, **options)
        except ValueError:
            continue
        read += 1
        assert found.names == tuple(names), text
        np.testing.assert_array_equal(found.values, values, text)
    assert read > 0.75 * count


def edge_list(rng, names, edges, _):
    titles = [pick(rng, [str.lower, str.upper, str.title])(word) for word in pick(rng, ENDS)]
    order, separator = rng.permutation(rng.integers(2, 5)), pick(rng, ",;\t ")
    header = [[*titles, "weight", "kind"][n] for n in order]
    rows = [[[*edge, "0.5", "direct"][n] for n in order] for edge in edges]
    if rng.random() < 0.5:
        header, rows = with_row_numbers(rng, header, rows, separator)
    return text_of(rng, [header, *rows], separator)


def adjacency(rng, names, edges, sides):
    separator = pick(rng, ",;\t ")
    marks = [("0", "1"), ("0.0", "-0.4"), ("FALSE", "TRUE"), *[("", "1")] * (separator != " ")]
    zero, one = pick(rng, marks)
    header, rows = names, [[one if (a, b) in edges else zero for b in names] for a in names]
    if sides != "above":
        corners = [[""], ["node"], ["from"], ["parent\\child"], *[[]] * bool(zero)]
        if sides != "beside" and rng.random() < 0.2:
            corners, rows = [["to\\from"], ["child/parent"]], list(zip(*rows, strict=True))
        serials = [str(n) for n, _ in enumerate(names, pick(rng, [0, 1]))]
        header = [*pick(rng, corners), *(serials if sides == "numbered" else names)]
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    elif rng.random() < 0.4:
        header, rows = with_row_numbers(rng, header, rows, separator)
    return text_of(rng, rows if sides == "beside" else [header, *rows], separator)


def notation(rng, names, edges, _):
    parents = {child: [a for a, b in edges if b == child] for child in names}
    families = {child: each for child, each in parents.items() if each}
    links = [{"source": names.index(a), "target": names.index(b)} for a, b in edges]
    return pick(
        rng,
        [
            pick(rng, ["\n", "; ", ", ", " # why\n"]).join(f"{a} -> {b}" for a, b in edges),
            "\n".join(f"{', '.join(each)} -> {child}" for child, each in families.items()),
            "dag { " + "\n".join(f"{b} <- {a}" for a, b in edges) + " }",
            "".join(f"[{b}{'|' * bool(each)}{':'.join(each)}]" for b, each in parents.items()),
            json.dumps({"nodes": names, "arcs": edges}),
            json.dumps({"nodes": [{"id": name} for name in names], "links": links}),
            str(edges),
        ],
    )


@pytest.mark.full
@pytest.mark.parametrize("known_nodes", [False, True])
@pytest.mark.parametrize(
    ("write", "sides"),
    [
        (edge_list, ""),
        (notation, ""),
        *((adjacency, sides) for sides in ("both", "numbered", "above", "beside")),
    ],
)
def test_graphs(write, sides, known_nodes):
    read = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        # Numbers are names only where they cannot be taken for values or positions.
        pools = [*WORDS, NAME_SETS["serial"]] if write is edge_list else [*WORDS, ROLES]
        names = pick(rng, pools)[: rng.integers(2, 8)]
        pairs = random_dag(rng, len(names), 0.5).edges or [(0, 1)]
        edges = [(names[a], names[b]) for a, b in pairs]
        text = write(rng, names, edges, sides)
        try:
            found = jc.read_dag(stream(text), names if known_nodes else None)
        except ValueError:
            continue
        read += 1
        assert set(found.edges) == set(edges) and set(found.nodes) <= set(names), text
    assert read > (270 if write is edge_list else 200)
