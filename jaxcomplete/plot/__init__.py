"""Pictures. This package alone imports matplotlib."""

from jaxcomplete.plot.completion import draw_completion, save
from jaxcomplete.plot.margin import margin_map
from jaxcomplete.plot.repair import draw_repair
from jaxcomplete.plot.stress import draw_stress

__all__ = ["draw_completion", "draw_repair", "draw_stress", "margin_map", "save"]
