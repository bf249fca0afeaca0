"""Pictures. This package alone imports matplotlib."""

from jaxcomplete.plot.completion import draw_completion, save
from jaxcomplete.plot.margin import margin_map

__all__ = ["draw_completion", "margin_map", "save"]
