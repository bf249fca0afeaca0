"""The command's pictures: a completed matrix beside its graph, a repair, and a stress test."""

import math
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, PatchCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.ticker import MaxNLocator

from jaxcomplete.atomic import atomic_write
from jaxcomplete.graphs import Pattern, counted
from jaxcomplete.inputs import Status, warn
from jaxcomplete.io import printable

_COLOURS = ScalarMappable(Normalize(-1, 1), colormaps["RdBu"].with_extremes(bad="white"))
_BLANK, _UP, _DOWN = "#c8c8c8", "#2166ac", "#b2182b"
_INK, _FAINT, _WEAK, _FAILING = "#222222", "#9a9a9a", "#d97c00", "#c2185b"
#: The most variables whose cells get numbers, names and discs; and the most cells drawn.
_WITH_NUMBERS, _WITH_NAMES, _WITH_DISCS, _PIXELS = 14, 60, 120, 600
#: The side of a panel and the sizes of the nodes' names, in points.
_PANEL, _SMALLEST_FONT, _LARGEST_FONT = 340, 6.0, 10.0
_MOST_NODES, _NAME_LENGTH = 40, 16
#: A graph can be read with so many edges for each node, or so many in all.
_EDGES_EACH, _FEW_EDGES = 2.5, 15
#: With more cells than this across, a lone change could not be seen; and the most bars drawn.
_MOST_CELLS, _MOST_ROWS = 100, 20

_Places = dict[int, tuple[float, float]]
_Pairs = Sequence[tuple[Hashable, Hashable]]


def draw_completion(
    names: Sequence[Hashable],
    graph: Pattern | None,
    matrix: np.ndarray,
    *,
    filled: np.ndarray,
    family: Sequence[int],
    status: Status,
    space: str,
) -> Figure:
    """`family` holds the positions of the nodes that fail or come nearest, the culprit first.

    The graph is None, or is left out, where it has too many edges to be read.
    """
    part = _readable_part(graph, family) if graph else None
    figure, is_ok = _figure(11 if part else 7), status is Status.OK
    left, *right = figure.subplots(1, 2 if part else 1, squeeze=False)[0]
    _draw_matrix(left, names, matrix, filled)
    verdict = {Status.OK: "completed", Status.UNDECIDED: "undecided"}.get(status, "not completable")
    kind = "correlation" if space == "covariance" and (matrix.diagonal() == 1).all() else space
    left.set_title(f"{kind.capitalize()} matrix: {verdict}", fontsize=12)
    title = "No one block is at fault" if status is not Status.UNDECIDED else "The known entries"
    if family:
        title, culprit = "Weakest" if is_ok else "Failing", _short(names[family[0]])
        if graph and graph.directed and _is_family(graph, family, space):
            title += f" family: {culprit}"
        else:
            title += f" neighbourhood: {culprit}" if is_ok else " block"
    if family and not is_ok:
        _outline_block(left, family)
        listed = ", ".join(_short(names[n]) for n in sorted(family)[:6]) + ", …" * (len(family) > 6)
        title += "" if part else f": {listed}"
    accent = _WEAK if is_ok else _FAILING
    if not part:
        figure.suptitle(title, fontsize=10, color=accent, parse_math=False)
        return figure
    _draw_graph(right[0], part, family, accent)
    if len(part) < len(names):
        title += f" ({len(part)} of {len(names):,} nodes drawn)"
    right[0].set_title(title, fontsize=12, color=accent, parse_math=False)
    return figure


def _is_family(dag: Pattern, nodes: Sequence[int], space: str) -> bool:
    others, owners = dag.edge_index.T if space == "covariance" else dag.edge_index.T[::-1]
    return set(others[owners == nodes[0]].tolist()) == set(nodes[1:])


def _figure(width: float) -> Figure:
    return Figure((width, 5.7), layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.1))


def _outline_block(axes: Axes, nodes: Sequence[int]) -> None:
    """Frame each run of the block's cells. In a large matrix, a frame is wider than its cells."""
    ordered = np.sort(nodes)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    pad = max(0.5, abs(np.ptp(axes.get_xlim())) / 120)
    frames = [
        Rectangle((a[0] - pad, b[0] - pad), len(a) - 1 + 2 * pad, len(b) - 1 + 2 * pad)
        for a in runs[:_MOST_NODES]
        for b in runs[:_MOST_NODES]
    ]
    style: Any = {"fc": "none", "ec": _FAILING, "lw": 2 if len(runs) < 8 else 1}
    axes.add_collection(PatchCollection(frames, zorder=5, clip_on=False, **style), autolim=False)


def save(figure: Figure, path: str) -> None:
    format = Path(path).suffix[1:].lower()
    # Text stays text in an SVG, where the viewer's fonts cover every script.
    with warnings.catch_warnings(record=True) as caught, rc_context({"svg.fonttype": "none"}):
        warnings.simplefilter("always")
        with atomic_write(path) as file:
            figure.savefig(file, format=format, dpi=110)
    if format != "svg" and any("missing from" in str(warning.message) for warning in caught):
        warn("the picture's font lacks letters of some names; an .svg picture shows them")


def _short(name: Hashable) -> str:
    text = printable(name)
    return text if len(text) <= _NAME_LENGTH else f"{text[: _NAME_LENGTH - 6]}…{text[-5:]}"


def _draw_matrix(axes: Axes, names: Sequence[Hashable], matrix: np.ndarray, filled: Any) -> None:
    """Known entries are squares and filled ones discs, coloured as correlations."""
    p = len(names)
    scaled = _in_units(matrix, matrix)
    filled = filled & ~np.isnan(matrix)
    colours = _COLOURS.cmap.with_extremes(bad=_BLANK if np.isnan(matrix).any() else "white")
    if p <= _WITH_DISCS:
        axes.imshow(np.where(filled, np.nan, scaled), colours, vmin=-1, vmax=1)
        _mark_cells(axes, scaled, filled)
    else:
        scaled[np.triu(filled)] = np.nan
        extent = (-0.5, p - 0.5, p - 0.5, -0.5)
        axes.imshow(_strongest(scaled, _PIXELS), colours, vmin=-1, vmax=1, extent=extent)
        if filled.any():
            axes.set_xlabel("above the diagonal, known entries only; below it, filled ones too")
    if np.isnan(matrix).any():
        axes.set_xlabel("grey cells are blank")
    if p <= _WITH_NUMBERS:
        plain = np.all((matrix.diagonal() >= 0.1) & (matrix.diagonal() < 100))
        _write_numbers(axes, matrix, scaled, "z.2f" if plain else "z.3g")
    _label_axes(axes, names, _COLOURS, matrix)


def _in_units(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Scaled as the matrix would be for a unit diagonal."""
    unit = np.sqrt(np.abs(matrix.diagonal()), dtype=float)
    unit[~(unit > 0)] = 1
    return values / unit[:, None] / unit


def _label_axes(
    axes: Axes, names: Sequence[Hashable], colours: ScalarMappable, matrix: Any
) -> None:
    """The variables' names where they fit, and a colour bar."""
    if (p := len(names)) <= _WITH_NAMES:
        style: Any = {"fontsize": min(9, 0.8 * _PANEL / p), "parse_math": False}
        slant: Any = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        labels = list(map(_short, names))
        axes.set_xticks(range(p), labels, **style, **(slant if p <= 20 else {"rotation": 90}))
        axes.set_yticks(range(p), labels, **style)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    bar = axes.figure.colorbar(colours, ax=axes, shrink=0.6, pad=0.02, ticks=MaxNLocator(4))
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.spines[:].set_visible(False)
    if not np.allclose(matrix.diagonal(), 1):
        bar.set_label("scaled to a unit diagonal", fontsize=8)


def _mark_cells(axes: Axes, scaled: np.ndarray, filled: np.ndarray) -> None:
    line = min(0.6, 12 / len(scaled))
    discs = EllipseCollection(
        0.88,
        0.88,
        0,
        units="xy",
        offsets=np.argwhere(filled)[:, ::-1],
        offset_transform=axes.transData,
        facecolors=_COLOURS.to_rgba(scaled[filled]),
        edgecolors=_FAINT,
        linewidths=line,
    )
    axes.add_collection(discs, autolim=False)
    handles = [
        Line2D([], [], ls="", label=label, marker=shape, ms=10, mec=edge, mfc="#c4dcea")
        for label, shape, edge in (("known", "s", "none"), ("filled", "o", _FAINT))
    ]
    if filled.any():
        axes.figure.legend(handles=handles, loc="outside lower left", ncols=2, frameon=False)


def _write_numbers(axes: Axes, matrix: np.ndarray, scaled: np.ndarray, form: str) -> None:
    """A cell whose `scaled` value is 0 while its own is NaN stays empty."""
    texts = [["?" if math.isnan(x) else format(x, form) for x in row] for row in matrix.tolist()]
    longest = max(len(text) for row in texts for text in row)
    size = min(10, 1.15 * _PANEL / len(matrix) / longest)
    for i, j in np.argwhere(~(np.isnan(matrix) & (scaled == 0))).tolist():
        colour = "white" if abs(scaled[i, j]) > 0.62 else _INK
        text = texts[i][j].replace("-", "−")
        axes.text(j, i, text, ha="center", va="center", fontsize=size, color=colour)


def _strongest(scaled: np.ndarray, most: int) -> np.ndarray:
    """The entry of greatest size in each tile, so that a sparse pattern stays visible."""
    starts = np.arange(0, len(scaled), math.ceil(len(scaled) / most))
    low, high = (f.reduceat(f.reduceat(scaled, starts), starts, 1) for f in (np.fmin, np.fmax))
    return np.where(-low > high, low, high)


def _readable_part(graph: Pattern, family: Sequence[int]) -> nx.Graph | None:
    """As many nodes around the family as can be read; None if even the family cannot.

    Each node has its `name` and its `place` in the unit square, and the graph has a `font` size.
    """
    whole = graph._unnamed.to_networkx()
    layers = nx.bfs_layers(whole.to_undirected(as_view=True), list(family) or [0])
    nearest = list(dict.fromkeys([*family, *(n for layer in layers for n in layer), *whole]))
    names = {node: _short(graph.nodes[node]) for node in nearest[:_MOST_NODES]}
    for count in range(len(names), max(min(len(family), _MOST_NODES // 2), 1) - 1, -1):
        part = whole.subgraph(nearest[:count]).copy()
        width = 0.62 * max(len(names[node]) for node in part) + 1  # in font sizes
        places, font = (_in_layers if graph.directed else _in_a_ring)(part, width)
        if font >= _SMALLEST_FONT and len(part.edges) <= max(_EDGES_EACH * count, _FEW_EDGES):
            part.graph["font"] = min(font, _LARGEST_FONT)
            part.add_nodes_from((n, {"name": names[n], "place": places[n]}) for n in places)
            return part
    return None


def _draw_graph(axes: Axes, part: nx.Graph, family: Sequence[int], accent: str) -> None:
    places, font = dict(part.nodes(data="place")), part.graph["font"]
    axes.set(xlim=(0, 1), ylim=(1, 0))
    axes.set_axis_off()
    boxes = {}
    for node, name in part.nodes(data="name"):
        own = bool(family) and node == family[0] and part.is_directed()
        box = {"boxstyle": "round,pad=0.3", "fc": accent if own else "white"}
        outline = {"ec": accent, "lw": 1.6} if node in family else {"ec": _FAINT, "lw": 0.8}
        style: Any = {"fontsize": font, "ha": "center", "va": "center", "parse_math": False}
        style["bbox"] = box | outline
        x, y = places[node]
        axes.text(x, y, name, color="white" if own else _INK, zorder=4, **style)
        # An arrow can stop only at a box that was drawn before it, yet must pass under the names.
        # So it stops at an invisible copy of the box, which is drawn first.
        boxes[node] = axes.text(x, y, name, alpha=0, zorder=1, **style).get_bbox_patch()
    for a, b in part.edges:
        inside = a in family and b in family
        arrow = FancyArrowPatch(
            places[a],
            places[b],
            patchA=boxes[a],
            patchB=boxes[b],
            arrowstyle="-|>" if part.is_directed() else "-",
            connectionstyle=f"arc3,rad={0.25 * _is_blocked(places, a, b)}",
            mutation_scale=1.3 * font,
            color=accent if inside else _FAINT,
            lw=1.8 if inside else 0.9,
            zorder=2 + inside,
        )
        axes.add_artist(arrow)


def _in_layers(dag: Any, width: float) -> tuple[_Places, float]:
    """Places and a font size. Generations run down or across, whichever leaves names more room."""
    level = {n: depth for depth, layer in enumerate(nx.topological_generations(dag)) for n in layer}
    for node in dag:  # A root stands just above its first child.
        if not dag.in_degree(node) and dag.out_degree(node):
            level[node] = min(level[child] for child in dag.successors(node)) - 1
    layers = [sorted(n for n in dag if level[n] == depth) for depth in sorted(set(level.values()))]
    across = {n: (k + 0.5) / len(layer) for layer in layers for k, n in enumerate(layer)}
    for layer in [*layers, *layers[::-1]] * 4:  # The barycentre method, for fewer crossings.
        layer.sort(key=lambda n: np.mean([across[m] for m in nx.all_neighbors(dag, n)] or [1]))
        across.update((n, (k + 0.5) / len(layer)) for k, n in enumerate(layer))
    along = {n: (depth + 0.5) / len(layers) for depth, layer in enumerate(layers) for n in layer}
    beside, below = _PANEL / max(map(len, layers)), _PANEL / len(layers)
    down, sideways = min(beside / width, below / 4), min(below / (width + 1.5), beside / 2)
    if down >= min(sideways, _LARGEST_FONT):
        return {n: (across[n], along[n]) for n in dag}, down
    return {n: (along[n], across[n]) for n in dag}, sideways


def _in_a_ring(graph: Any, width: float) -> tuple[_Places, float]:
    """A walk orders the ring, so that most edges join neighbours on it."""
    places = nx.circular_layout(list(nx.dfs_preorder_nodes(graph)), scale=0.4, center=(0.5, 0.5))
    return places, 0.4 * _PANEL * math.tau / len(graph) / (width + 0.5)


def _is_blocked(places: _Places, a: int, b: int) -> bool:
    """Whether a straight edge would run through another node."""
    start, end = complex(*places[a]), complex(*places[b])
    others = (complex(*place) for node, place in places.items() if node not in (a, b))
    relative = ((other - start) / (end - start) for other in others)
    return any(0 < z.real < 1 and abs(z.imag * (end - start)) < 0.04 for z in relative)


def draw_repair(
    names: Sequence[Hashable],
    matrix: np.ndarray,
    changes: np.ndarray,
    filled: np.ndarray,
    fixed: np.ndarray,
) -> Figure:
    """`changes` is 0 where nothing changed. Its colours span the largest change, and no more."""
    figure, p = _figure(11), len(names)
    left, right = figure.subplots(1, 2)
    _draw_matrix(left, names, matrix, filled)
    left.set_title("Repaired matrix", fontsize=12)

    scaled = _in_units(changes, matrix)
    largest, extent = np.abs(scaled).max() or 1, (-0.5, p - 0.5, p - 0.5, -0.5)
    colours = ScalarMappable(Normalize(-largest, largest), colormaps["PuOr_r"])
    cells = _strongest(scaled, _MOST_CELLS)
    right.imshow(cells, colours.cmap, colours.norm, extent=extent, interpolation="nearest")
    if fixed.any():
        places = (np.argwhere(_strongest(fixed * 1.0, _MOST_CELLS)) + 0.5) * p / len(cells) - 0.5
        size = np.clip(160 / len(cells), 3, 7)
        right.plot(*places.T[::-1], "x", color="#555555", ms=size, mew=size / 6, label="fixed")
        figure.legend(loc="outside lower right", frameon=False, markerscale=7 / size)
    if p <= _WITH_NUMBERS:
        form = "+z.2f" if 0.05 < np.abs(changes).max() < 10 else "+.2g"
        _write_numbers(right, np.where(changes != 0, changes, np.nan), scaled / largest, form)
    _label_axes(right, names, colours, matrix)
    title = f"Changes: {counted(int(np.count_nonzero(changes)) // 2, 'entry', 'entries')}"
    if changes.any():
        at = np.unravel_index(np.abs(changes).argmax(), changes.shape)
        title += f"\nmost at {' with '.join(_short(names[n]) for n in at)}, by {changes[at]:+.3g}"
    right.set_title(title, fontsize=11, parse_math=False)
    return figure


def draw_stress(
    title: str, drivers: _Pairs, shifts: np.ndarray, filled: _Pairs, points: np.ndarray
) -> Figure:
    """The strongest drivers, which come first, and the filled entries with the widest ranges."""
    figure = _figure(11 if filled else 6.5)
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
    labels = [" with ".join(map(_short, pair)) for pair in pairs]
    axes.set_yticks(range(len(pairs)), labels, fontsize=9, parse_math=False)
    axes.invert_yaxis()
    axes.set_title(title if len(pairs) == total else f"{title} ({len(pairs)} of {total:,})")
