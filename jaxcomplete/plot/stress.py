"""What noise does to a matrix: the picture of `jaxcomplete stress --plot`."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcomplete.plot.completion import short_name

_MOST_ROWS = 20
_UP, _DOWN = "#2166ac", "#b2182b"

_Pairs = Sequence[tuple[Hashable, Hashable]]


def draw_stress(
    title: str, drivers: _Pairs, shifts: np.ndarray, filled: _Pairs, points: np.ndarray
) -> Figure:
    """The strongest drivers, which come first, and the filled entries with the widest ranges."""
    figure = Figure((11 if filled else 6.5, 5.5), layout="constrained")
    figure.suptitle(title, fontsize=12)
    left, *right = figure.subplots(1, 2 if filled else 1, squeeze=False)[0]
    shown = np.nan_to_num(shifts[:_MOST_ROWS])
    left.barh(range(len(shown)), shown, color=[_UP if shift > 0 else _DOWN for shift in shown])
    left.axvline(0, color="black", linewidth=0.8)
    left.set_xlabel("mean noise over the failures, in standard deviations")
    _label_rows(left, "Drivers", drivers[:_MOST_ROWS], len(drivers))
    for axes in right:
        widest = np.argsort(points[:, 0] - points[:, 2], kind="stable")[:_MOST_ROWS]
        low, middle, high = points[widest].T
        axes.hlines(range(len(widest)), low, high, color=_UP)
        axes.plot(middle, range(len(widest)), "o", color=_UP)
        axes.set_xlabel("5%, 50% and 95% points, where it completes")
        _label_rows(axes, "Filled entries", [filled[n] for n in widest], len(filled))
    return figure


def _label_rows(axes: Axes, title: str, pairs: _Pairs, total: int) -> None:
    labels = [" with ".join(map(short_name, pair)) for pair in pairs]
    axes.set_yticks(range(len(pairs)), labels, fontsize=9, parse_math=False)
    axes.invert_yaxis()
    axes.set_title(title if len(pairs) == total else f"{title} ({len(pairs)} of {total:,})")
