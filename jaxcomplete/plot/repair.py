"""A repaired matrix beside its changes: the picture of `jaxcomplete repair --plot`."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxcomplete.graphs import counted
from jaxcomplete.plot.completion import (
    WITH_NUMBERS,
    draw_matrix,
    label_axes,
    new_figure,
    short_name,
    strongest,
    write_numbers,
)

#: With more cells than this across, a lone change could not be seen.
_MOST_CELLS = 100


def draw_repair(
    names: Sequence[Hashable],
    matrix: np.ndarray,
    changes: np.ndarray,
    filled: np.ndarray,
    fixed: np.ndarray,
) -> Figure:
    """`changes` is 0 where nothing changed. Its colours span the largest change, and no more."""
    figure, p = new_figure(), len(names)
    left, right = figure.subplots(1, 2)
    draw_matrix(left, names, matrix, filled)
    left.set_title("Repaired matrix", fontsize=12)

    spreads = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    scaled = changes / spreads[:, None] / spreads
    largest, extent = np.abs(scaled).max() or 1, (-0.5, p - 0.5, p - 0.5, -0.5)
    colours = ScalarMappable(Normalize(-largest, largest), colormaps["PuOr_r"])
    cells = strongest(scaled, _MOST_CELLS)
    right.imshow(cells, colours.cmap, colours.norm, extent=extent, interpolation="nearest")
    if fixed.any():
        places = (np.argwhere(strongest(fixed * 1.0, _MOST_CELLS)) + 0.5) * p / len(cells) - 0.5
        size = np.clip(160 / len(cells), 3, 7)
        right.plot(*places.T[::-1], "x", color="#555555", ms=size, mew=size / 6, label="fixed")
        figure.legend(
            handles=right.lines, loc="outside lower right", frameon=False, markerscale=7 / size
        )
    if p <= WITH_NUMBERS:
        shown = np.where(changes != 0, changes, np.nan)
        write_numbers(
            right, shown, scaled / largest, "+z.2f" if 0.05 < np.abs(changes).max() < 10 else "+.2g"
        )
    label_axes(
        right, names, colours, "" if np.allclose(spreads, 1) else "scaled to a unit diagonal"
    )
    count = counted(int(np.count_nonzero(changes)) // 2, "entry", "entries")
    largest_at = np.unravel_index(np.abs(changes).argmax(), changes.shape)
    pair = " with ".join(short_name(names[node]) for node in largest_at)
    title = f"Changes: {count}" + f"\nmost at {pair}, by {changes[largest_at]:+.3g}" * bool(
        changes.any()
    )
    right.set_title(title, fontsize=11, parse_math=False)
    return figure
