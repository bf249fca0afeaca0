"""Saves the figures of the studies and the benchmark."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxcomplete.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_png(figure: "Figure", path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=90)
