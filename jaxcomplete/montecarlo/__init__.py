"""Coordinates of the feasible set, exact draws, volumes and streaming Monte Carlo."""
