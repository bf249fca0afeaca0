"""The ranges of unknown entries, and of an aggregate, over all completions."""

from jaxcomplete.patterns.bounds.ranges import (
    Group,
    TooManyPairs,
    bounds,
    closed_ranges,
    variance_bounds,
)

__all__ = ["Group", "TooManyPairs", "bounds", "closed_ranges", "variance_bounds"]
