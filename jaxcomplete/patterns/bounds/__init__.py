"""The ranges of unknown entries, and of an aggregate, over all completions."""

from jaxcomplete.patterns.bounds.entry_bounds import TooManyPairs, bounds
from jaxcomplete.patterns.bounds.separators import Group, closed_ranges
from jaxcomplete.patterns.bounds.variance_range import variance_bounds

__all__ = ["Group", "TooManyPairs", "bounds", "closed_ranges", "variance_bounds"]
