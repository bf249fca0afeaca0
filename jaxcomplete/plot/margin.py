"""The margin over a plane of two known entries."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, TwoSlopeNorm

from jaxcomplete.explore import check_sizes, nearest_failure
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Numbers,
    Space,
    as_entries,
    check_dag,
    check_space,
    entry_slots,
    graph_jit,
)
from jaxcomplete.io import printable
from jaxcomplete.margins import margin_in_space

Entry = tuple[Hashable, Hashable]
Limits = tuple[float, float]

_ARROWS_ACROSS = 17
_INK = "#222222"
#: Without the darkest ends, on which the arrows would be lost.
_COLOURS = ListedColormap(colormaps["RdBu"](np.linspace(0.17, 0.83, 24)))


def margin_map(
    dag: DAG,
    gamma: Gamma,
    x: Entry,
    y: Entry,
    space: Space = "covariance",
    *,
    xlim: Limits | None = None,
    ylim: Limits | None = None,
    resolution: int = 201,
    radius: Numbers | None = None,
    axes: Axes | None = None,
) -> Axes:
    """Draw the margin as two entries of one matrix vary, with its zero contour and its gradient.

    The arrows point straight uphill on the picture, and a dot marks `gamma`. If that can be
    completed, a cross marks the nearest failure that these two entries can cause.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: one partial matrix, as `Entries` or of shape `(p, p)`.
        x: the entry along the horizontal axis: the two ends of an edge, or one node twice for the
            diagonal.
        y: the same for the vertical axis.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        xlim: the least and greatest x; by default, a little more than it could be.
        ylim: the same for y.
        resolution: the number of points along each axis.
        radius: draws the section of this box around gamma: one number, or one for each edge.
        axes: where to draw; by default, pyplot makes a figure.

    Returns:
        The matplotlib `Axes`.

    >>> from matplotlib.figure import Figure
    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> gamma = jc.Entries(jnp.ones(3), jnp.array([0.3, 0.4]))
    >>> margin_map(collider, gamma, ("a", "c"), ("b", "c"), axes=Figure().subplots()).get_xlabel()
    'a → c'
    """
    check_dag(dag)
    check_space(space)
    values = _known_values(dag, gamma)
    places = np.array([_place(dag, x, "x"), _place(dag, y, "y")])
    if places[0] == places[1]:
        raise ValueError(f"x and y must be two different entries, got {x!r} and {y!r}")
    if not isinstance(resolution, int) or resolution < 2:
        raise ValueError(f"resolution must be an integer of at least 2, got {resolution!r}")
    xs, ys = (
        np.linspace(*_limits(dag, values, place, given), resolution, dtype=values.dtype)
        for place, given in zip(places, (xlim, ylim), strict=True)
    )
    radii = check_sizes(dag, 0 if radius is None else radius, "radius", values.dtype, or_one=True)
    if radii.ndim > 1:
        raise ValueError(f"radius must give one box, got shape {radii.shape}")
    rows = _margins(dag, values, places, np.stack(np.meshgrid(xs, ys), -1), space)
    margins, slopes = map(np.asarray, rows)

    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=(5.9, 4.6), layout="compressed")[1]
    _draw_margins(axes, xs, ys, margins, space)
    _draw_slopes(axes, xs, ys, slopes)
    axes.plot(*values[places], "o", color="white", markeredgecolor=_INK, zorder=4)
    if radius is not None:
        across, up = np.pad(radii, (len(dag.nodes), 0))[places]
        outline = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) * [[across], [up]]
        axes.plot(*values[places, None] + outline, "--", color=_INK, linewidth=1.2, zorder=3)
    _draw_nearest_failure(axes, dag, space, values, places, np.meshgrid(xs, ys), margins)
    axes.set(xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]), box_aspect=1)
    axes.set_xlabel(_label(dag, places[0]), parse_math=False)
    axes.set_ylabel(_label(dag, places[1]), parse_math=False)
    return axes


def _known_values(dag: DAG, gamma: Gamma) -> np.ndarray:
    """The diagonal, and then the edges."""
    diagonal, edges = as_entries(dag, gamma)
    if diagonal.ndim > 1 or edges.ndim > 1:
        batch = jnp.broadcast_shapes(diagonal.shape[:-1], edges.shape[:-1])
        raise ValueError(f"margin_map draws one matrix, but gamma is a batch of shape {batch}")
    values = np.concatenate([diagonal, edges])
    if not np.isfinite(values).all():
        culprit = _label(dag, int(np.argmin(np.isfinite(values))))
        raise ValueError(f"the known entries of gamma must be finite, but {culprit} is not")
    return values


def _place(dag: DAG, entry: Entry, name: str) -> int:
    is_pair = isinstance(entry, tuple | list) and len(entry) == 2
    if is_pair and all(end in dag.nodes for end in entry):
        slot = int(entry_slots(dag, dag.index[entry[0]], dag.index[entry[1]]))
        if slot < len(dag.nodes) + len(dag.edges):
            return slot
    raise ValueError(
        f"{name} must be the two ends of an edge of the DAG, or one of its nodes twice, "
        f"got {entry!r}"
    )


def _label(dag: DAG, place: int) -> str:
    if place < len(dag.nodes):
        return f"the diagonal at {printable(dag.nodes[place])}"
    return " → ".join(map(printable, dag.edges[place - len(dag.nodes)]))


def _limits(dag: DAG, values: np.ndarray, place: int, given: Limits | None) -> Limits:
    """An axis's limits. By default they cover the entry's value and all it could be, with room."""
    if given is not None:
        if np.shape(given) != (2,) or not -np.inf < given[0] < given[1] < np.inf:
            raise ValueError(f"limits must be two finite numbers, the lower first, got {given!r}")
        return given
    size = abs(float(values[place]))
    if place < len(dag.nodes):
        return min(0, 1.1 * float(values[place])), 2 * size or 1
    ends = np.abs(values[dag.edge_index[place - len(dag.nodes)]])
    reach = 1.1 * max(float(np.sqrt(ends).prod()), size) or 1
    return -reach, reach


@graph_jit("space")
def _margins(
    dag: DAG, values: Array, places: Array, grid: Array, space: Space
) -> tuple[Array, Array]:
    def at(point: Array) -> Array:
        entries = Entries(*jnp.split(values.at[places].set(point), [len(dag.nodes)]))
        return margin_in_space(dag, entries, space)

    return jax.lax.map(jax.vmap(jax.value_and_grad(at)), grid)


def _draw_margins(
    axes: Axes, xs: np.ndarray, ys: np.ndarray, margins: np.ndarray, space: Space
) -> None:
    # Outside the region the margin has poles, so the colours stop short of its lowest values.
    outside = margins[margins < 0]
    high = max(float(margins.max()), 0)
    low = float(np.quantile(outside, 0.1)) if outside.size else -high
    low, high = low or -1, high or -low or 1
    norm = TwoSlopeNorm(0, low, high)
    mesh = axes.pcolormesh(xs, ys, margins, cmap=_COLOURS, norm=norm, rasterized=True)
    beside = axes.inset_axes((1.04, 0, 0.045, 1))
    bar = axes.figure.colorbar(mesh, cax=beside, extend="min" if outside.size else "neither")
    ticks = [low, low / 2, 0, high / 2, high]
    bar.set_ticks(ticks, labels=[f"{tick:.2g}".replace("-", "−") for tick in ticks])
    bar.set_label(f"{space} margin")
    if margins.min() <= 0 < margins.max():
        axes.contour(xs, ys, margins, [0], colors=_INK, linewidths=1.6)
        bar.ax.axhline(0, color=_INK, linewidth=1.6)


def _draw_nearest_failure(
    axes: Axes, dag: DAG, space: Space, values: Any, places: Any, grid: Any, margins: np.ndarray
) -> None:
    p, start = len(dag.nodes), values[places]
    moves = np.isin(np.arange(p, len(values)), places).astype(values.dtype)
    found = nearest_failure(dag, Entries(*np.split(values, [p])), moves, space=space)
    end, failing = np.concatenate(found.entries)[places], np.stack(grid, -1)[margins <= 0]
    if found.distance == 0 or (places.min() < p and not len(failing)):
        return
    if places.min() < p:  # The search moves only edges, so a variance takes the nearest grid point.
        end = failing[np.linalg.norm(failing - start[None], axis=1).argmin()]
    axes.plot(*np.transpose([start, end]), color=_INK, linewidth=1.2, zorder=3)
    style: Any = {"color": "#c2185b", "markeredgecolor": "white", "markersize": 9, "zorder": 4}
    axes.plot(*end, "X", label=f"nearest failure, at {np.linalg.norm(end - start):.3g}", **style)
    axes.legend(loc="lower left", fontsize=8)


def _draw_slopes(axes: Axes, xs: np.ndarray, ys: np.ndarray, slopes: np.ndarray) -> None:
    picked = np.unique(((np.arange(_ARROWS_ACROSS) + 0.5) * len(xs) / _ARROWS_ACROSS).astype(int))
    spans = np.array([xs[-1] - xs[0], ys[-1] - ys[0]], float)
    uphill = slopes[np.ix_(picked, picked)] * spans
    lengths = np.linalg.norm(uphill, axis=-1, keepdims=True)
    arrows = np.ma.divide(uphill, lengths)  # Where it is flat or undefined, there is none.
    style: Any = {"pivot": "middle", "color": _INK, "alpha": 0.55, "width": 0.004}
    scale = 1.6 * _ARROWS_ACROSS
    axes.quiver(xs[picked], ys[picked], arrows[..., 0], arrows[..., 1], scale=scale, **style)
