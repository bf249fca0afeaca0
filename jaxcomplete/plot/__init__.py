"""Pictures. This package alone imports matplotlib."""

from jaxcomplete.plot.completion import draw_completion, draw_repair, draw_stress, save
from jaxcomplete.plot.margin import margin_map

__all__ = ["draw_completion", "draw_repair", "draw_stress", "margin_map", "save"]
