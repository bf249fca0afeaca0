"""Walks along rays to the boundary, behind `boundary` and `edge_range`."""
