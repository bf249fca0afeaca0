"""Pictures. This package alone imports matplotlib."""

from jaxcomplete.plot.margin import margin_map

__all__ = ["margin_map"]
