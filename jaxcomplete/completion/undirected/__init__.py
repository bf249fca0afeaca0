"""Completion of any undirected pattern: greatest determinant, bounds and orientations."""
