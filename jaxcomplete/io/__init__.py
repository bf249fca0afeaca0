"""Matrices and graphs, from and to users' files and DataFrames."""

from jaxcomplete.io import limits
from jaxcomplete.io.extras import require
from jaxcomplete.io.frames import HasEntries, to_frame
from jaxcomplete.io.graph_files import GraphFile, build_dag, read_dag, read_graph
from jaxcomplete.io.graph_formats.adjacency import MatrixNotGraph
from jaxcomplete.io.graph_formats.drawing import UndirectedEdge
from jaxcomplete.io.matrix_files import read_matrix
from jaxcomplete.io.names import printable
from jaxcomplete.io.source import PathOrFile
from jaxcomplete.io.write import (
    CHANGED,
    FILLED,
    Sheet,
    check_size,
    csv_lines,
    matrix_sheet,
    output_format,
    write_file,
)

__all__ = [
    "CHANGED",
    "FILLED",
    "GraphFile",
    "HasEntries",
    "MatrixNotGraph",
    "PathOrFile",
    "Sheet",
    "UndirectedEdge",
    "build_dag",
    "check_size",
    "csv_lines",
    "limits",
    "matrix_sheet",
    "output_format",
    "printable",
    "read_dag",
    "read_graph",
    "read_matrix",
    "require",
    "to_frame",
    "write_file",
]
