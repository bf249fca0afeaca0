"""Matrices and graphs, from and to users' files and DataFrames. docs/files.md lists the layouts.

A reader accepts those layouts and refuses any other. It works in four steps:

1. `source` opens the file, within the `limits`, and gives its text or its arrays.
2. `table` turns text or a sheet into rows of cells, and `cells` says what each cell holds.
3. The first rows tell the layout: for a matrix in `square_layout` or `long`, and for a graph in
   `graph_files` or `edges`, unless its text is in one of the `notations`.
4. The rows are read into `square.Cells`, or into an `edges.GraphFile`.

Start at `matrix_files` or `graph_files`, which take these steps. `write` and `frames` go out.
"""

from jaxcomplete.io import limits
from jaxcomplete.io.cells import printable
from jaxcomplete.io.edges import GraphFile, UndirectedEdge
from jaxcomplete.io.frames import HasEntries, to_frame, to_series
from jaxcomplete.io.graph_files import MatrixNotGraph, build_dag, read_dag, read_graph
from jaxcomplete.io.long import Purpose
from jaxcomplete.io.matrix_files import (
    read_matrix,
    read_setting,
    read_weights,
    symmetric_or_refused,
)
from jaxcomplete.io.source import READINGS, PathOrFile, require
from jaxcomplete.io.write import (
    CHANGED,
    FILLED,
    FIXED,
    Sheet,
    Stream,
    check_size,
    check_workbook_size,
    csv_lines,
    matrix_sheet,
    output_format,
    write_file,
    write_sheets,
)
