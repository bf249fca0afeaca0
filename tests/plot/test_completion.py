import tempfile

import numpy as np
import pytest

import jaxcomplete as jc
from jaxcomplete.plot.completion import draw_completion, save
from tests.support import matrix


def draw(graph, values, family, status=jc.Status.OK):
    filled = ~np.eye(len(values), dtype=bool)
    tails, heads = graph.edge_index.T
    filled[tails, heads] = filled[heads, tails] = False
    changed = np.zeros_like(filled)
    figure = draw_completion(
        graph,
        values,
        filled=filled,
        changed=changed,
        family=family,
        status=status,
        space="covariance",
    )
    with tempfile.TemporaryDirectory() as folder:
        save(figure, f"{folder}/picture.png")
    return figure.axes[:2]


def test_filled_cells_are_discs_and_the_family_stands_out():
    dag = jc.DAG([("a", "b"), ("b", "$c^$")])
    left, right = draw(dag, matrix("1 .5 .25; .5 1 .5; .25 .5 1"), [2, 1])
    assert left.collections[0].get_offsets().tolist() == [[2, 0], [0, 2]]
    assert np.argwhere(left.images[0].get_array().mask).tolist() == [[0, 2], [2, 0]]
    assert [text.get_text() for text in left.texts[:3]] == ["1.00", "0.50", "0.25"]
    assert right.get_title() == "Weakest family: $c^$"
    plain, strong = sorted(arrow.get_linewidth() for arrow in right.patches)
    assert plain < strong


def test_failure_with_unfilled_cells_and_a_zero_variance():
    graph = jc.Graph([("a", "b")], "abc")
    left, right = draw(graph, matrix("1 2 ?; 2 1 ?; ? ? 0"), [1, 0], jc.Status.NOT_POSITIVE)
    assert "not completable" in left.get_title() and right.get_title() == "Failing block"
    assert sum(text.get_text() == "?" for text in left.texts) == 4


def test_large_graph_shows_the_nodes_around_the_family():
    p = 700
    chain = jc.DAG([(n, n + 1) for n in range(p - 1)])
    left, right = draw(chain, 0.9 ** abs(np.subtract.outer(range(p), range(p))), [400, 399])
    shown = {int(text.get_text()) for text in right.texts}
    assert {399, 400} < shown <= set(range(380, 421)) and "of 700 nodes" in right.get_title()
    assert left.images[0].get_array().shape == (350, 350)


def test_letters_that_the_font_lacks_are_reported_once():
    with pytest.warns(UserWarning, match="svg") as notes:
        draw(jc.DAG([], ["金利"]), np.eye(1), [0])
    assert len(notes) == 1
