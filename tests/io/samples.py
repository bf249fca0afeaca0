"""A partial matrix and a DAG, written in the many ways in which people save them."""

import csv
import io
import itertools

import numpy as np

NAME_SETS = {
    "words": ["Growth", "Rates", "Equity", "Lapses", "Costs", "Credit", "Oil"],
    "spaces": ["Risk 1", "Risk 2", "Long rate", "Risk 4", "Real estate", "Risk 6", "FX rate"],
    "accents": ["Größe", "Âge", "Coût", "Poids", "Señal", "Durée", "Été"],
    "traps": ["NA", "007", "x", "1e3", "null", "nan", "TRUE"],
    "serial": ["1", "2", "3", "4", "5", "6", "7"],
    "codes": ["007", "010", "042", "100", "003", "250", "011"],
    "punctuation": ["a,b", "c;d", 'e "f"', "g|h", "it's", "50%", "(x)"],
}


def pick(rng, options):
    return options[rng.integers(len(options))]


def partial_matrix(rng, p):
    """Symmetric, with a full diagonal, and with zeros, negative and unknown entries."""
    values = np.round(rng.uniform(-0.9, 0.9, (p, p)), rng.integers(1, 4))
    values[rng.random((p, p)) < 0.1] = 0
    values[rng.random((p, p)) < 0.3] = np.nan
    values = np.where(np.tri(p, dtype=bool), values, values.T) + 0.0
    np.fill_diagonal(values, 1 if rng.random() < 0.7 else np.round(rng.uniform(1, 30, p), 1))
    return values


def cells(values, unknown="", number="{:g}".format):
    return [[unknown if np.isnan(x) else number(x) for x in row] for row in values]


def labelled(names, rows, corner=""):
    return [[corner, *names], *([name, *row] for name, row in zip(names, rows, strict=True))]


def long_table(names, rows, header=("a", "b", "value")):
    pairs = itertools.combinations_with_replacement(range(len(names)), 2)
    return [*([header] if header else []), *([names[i], names[j], rows[i][j]] for i, j in pairs)]


def delimited(rows, separator=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **{"lineterminator": "\n", **options}).writerows(rows)
    return text.getvalue()


def stream(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def workbook(**sheets):
    """The bytes of a workbook with these rows on each sheet."""
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()
