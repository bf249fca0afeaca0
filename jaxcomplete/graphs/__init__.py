"""Graphs with named nodes, and matrices that carry those names."""
