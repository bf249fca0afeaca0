"""Eigenvalues of family blocks, accurate in any units.

A library eigensolver errs by ε times the block's norm, which swamps a small eigenvalue when the
variables have very different scales. Everything here works from the inverse of A − σI, with σ just
below the spectrum: its factors are accurate entry by entry, and small eigenvalues become large.
"""
