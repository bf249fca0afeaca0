"""Matrices and graphs, from and to users' files and DataFrames."""
