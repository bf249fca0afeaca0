"""Matrices and graphs, from and to users' files and DataFrames."""

from jaxcomplete.io import limits
from jaxcomplete.io.extras import require
from jaxcomplete.io.frames import HasEntries, to_frame, to_series
from jaxcomplete.io.graph_files import GraphFile, build_dag, read_dag, read_graph
from jaxcomplete.io.graph_formats.adjacency import MatrixNotGraph
from jaxcomplete.io.graph_formats.drawing import UndirectedEdge
from jaxcomplete.io.matrix_files import (
    read_matrix,
    read_setting,
    read_weights,
    symmetric_or_refused,
)
from jaxcomplete.io.names import printable
from jaxcomplete.io.source import READINGS, PathOrFile
from jaxcomplete.io.tables.long import Purpose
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

__all__ = [
    "CHANGED",
    "FILLED",
    "FIXED",
    "READINGS",
    "GraphFile",
    "HasEntries",
    "MatrixNotGraph",
    "PathOrFile",
    "Purpose",
    "Sheet",
    "Stream",
    "UndirectedEdge",
    "build_dag",
    "check_size",
    "check_workbook_size",
    "csv_lines",
    "limits",
    "matrix_sheet",
    "output_format",
    "printable",
    "read_dag",
    "read_graph",
    "read_matrix",
    "read_setting",
    "read_weights",
    "require",
    "symmetric_or_refused",
    "to_frame",
    "to_series",
    "write_file",
    "write_sheets",
]
