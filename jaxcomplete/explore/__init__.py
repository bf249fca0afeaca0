"""Searches of the feasible region: its best points, and its boundary."""

from jaxcomplete.explore.first_failure import NearestFailure, nearest_failure
from jaxcomplete.explore.greatest_margin import maximize_margin
from jaxcomplete.explore.least_change import nearest
from jaxcomplete.explore.least_objective import minimize
from jaxcomplete.explore.parts import blocks_of
from jaxcomplete.explore.ranges import boundary, edge_range
from jaxcomplete.explore.rays.design_points import falling, unit_slopes
from jaxcomplete.explore.retraction import retract, violation
from jaxcomplete.explore.search_inputs import default_floor
from jaxcomplete.explore.solution import Solution

__all__ = [
    "NearestFailure",
    "Solution",
    "blocks_of",
    "boundary",
    "default_floor",
    "edge_range",
    "falling",
    "maximize_margin",
    "minimize",
    "nearest",
    "nearest_failure",
    "retract",
    "unit_slopes",
    "violation",
]
