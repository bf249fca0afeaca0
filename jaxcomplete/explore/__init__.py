"""Searches of the feasible region: its best points, and its boundary."""
