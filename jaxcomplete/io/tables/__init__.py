"""Tables of cells, as text or in a workbook, and the matrices that they hold."""
