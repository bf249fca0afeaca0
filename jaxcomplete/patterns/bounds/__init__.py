"""The ranges of unknown entries, and of an aggregate, over all completions."""

from jaxcomplete.patterns.bounds.ranges import TooManyPairs, bounds, variance_bounds
from jaxcomplete.patterns.bounds.separators import Group, closed_ranges

__all__ = ["Group", "TooManyPairs", "bounds", "closed_ranges", "variance_bounds"]
