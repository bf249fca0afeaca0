import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcomplete as jc
from jaxcomplete.plot import margin_map
from tests.support import unit

DAG = jc.DAG([("$a_$", "c"), ("b", "c")])
X, Y = DAG.edges


def draw(edges=(0.3, 0.4), x=X, y=Y, **settings):
    settings = {"axes": Figure().subplots(), "resolution": 51, **settings}
    return margin_map(DAG, unit(DAG, np.array(edges)), x, y, **settings)


@pytest.mark.slow
def test_a_collider_has_a_circle_and_arrows_to_its_centre():
    axes = draw(y=Y[::-1])
    mesh, contour, arrows = axes.collections
    grid = np.linspace(-1.1, 1.1, 51)
    np.testing.assert_allclose(mesh.get_array(), 1 - np.hypot(*np.meshgrid(grid, grid)), atol=1e-9)
    np.testing.assert_allclose(np.hypot(*contour.get_paths()[0].vertices.T), 1, atol=1e-3)
    radii = np.hypot(arrows.X, arrows.Y)
    inward = -(arrows.U * arrows.X + arrows.V * arrows.Y)
    np.testing.assert_allclose(inward[radii > 0.01], radii[radii > 0.01])
    assert axes.lines[0].get_xydata().tolist() == [[0.3, 0.4]]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$a_$ → c", "b → c")
    axes.figure.savefig(io.BytesIO())


@pytest.mark.slow
@pytest.mark.parametrize(("ylim", "sign"), [((2, 3), 1), ((0.01, 0.1), -1)])
def test_a_diagonal_entry_and_a_window_without_boundary(ylim, sign):
    axes = draw(y=("c", "c"), xlim=(-0.5, 0.5), ylim=ylim)
    mesh, _ = axes.collections
    assert (sign * mesh.get_array() > 0).all() and axes.get_ylim() == ylim


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": ("$a_$", "b")}, "x must be the two ends of an edge"),
        ({"y": X}, "two different entries"),
        ({"edges": np.zeros((2, 2))}, "one matrix"),
        ({"edges": (0, np.nan)}, "b → c is not"),
        ({"xlim": (1, 0)}, "the lower first"),
        ({"resolution": 1}, "at least 2"),
    ],
)
def test_bad_arguments_raise(arguments, message):
    with pytest.raises(ValueError, match=message):
        draw(**arguments)


def test_a_saved_picture_holds_its_labels(tmp_path):
    dag = jc.DAG([("interest rates", "bonds"), ("credit", "bonds")])
    figure = margin_map(dag, jc.Entries([1, 1, 1], [0.3, 0.4]), *dag.edges, resolution=11).figure
    figure.savefig(tmp_path / "margin.png")
    left, bottom, right, top = figure.get_tightbbox().extents
    assert (
        min(left, bottom) >= 0 and right <= figure.get_figwidth() and top <= figure.get_figheight()
    )


def test_a_cross_marks_the_nearest_failure():
    from matplotlib.figure import Figure

    dag, gamma = jc.DAG([("a", "c"), ("b", "c")]), jc.Entries(np.ones(3), np.array([0.3, 0.4]))
    axes = margin_map(dag, gamma, ("b", "c"), ("a", "c"), resolution=21, axes=Figure().subplots())
    np.testing.assert_allclose(axes.lines[-1].get_xydata(), [[0.8, 0.6]], 1e-7)


def test_a_box_is_drawn_around_the_matrix():
    outline = draw(x=Y, y=X, radius=[0.1, 0.2]).lines[1].get_xydata()
    np.testing.assert_allclose([outline.min(0), outline.max(0)], [[0.2, 0.2], [0.6, 0.4]])
    with pytest.raises(ValueError, match="radius must be finite"):
        draw(radius=-1)
    with pytest.raises(ValueError, match="one box"):
        draw(radius=np.zeros((3, 2)))
