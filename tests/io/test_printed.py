"""Text that was pasted from a console or typed in one line."""

from io import StringIO

import pytest

import jaxcomplete as jc


@pytest.mark.parametrize(
    "text",
    [
        "a -> c, b -> c",
        "a->c,\nb -> c\n",
        "[('a', 'c'), ('b', 'c')]\n",
        'edges = [\n    ("a", "c"),\n    ("b", "c"),\n]\n',
        "OutEdgeView([('a', 'c'), ('b', 'c')])",
        '     from to \n[1,] "a"  "c"\n[2,] "b"  "c"\n',
    ],
)
def test_printed_graphs(text):
    assert jc.read_dag(StringIO(text)) == jc.DAG([("a", "c"), ("b", "c")])


def test_arrows_in_the_names_of_a_table_stay_names():
    assert jc.read_dag(StringIO("from,to\nx->y,y->z\n")).edges == (("x->y", "y->z"),)


def test_a_list_with_more_than_pairs_is_refused():
    with pytest.raises(ValueError, match="expected pairs"):
        jc.read_dag(StringIO("[('a', 'c'), ('b', 'c', 0.5)]"))


def test_a_point_groups_thousands_only_beside_large_numbers_with_decimal_commas():
    values = jc.read_matrix(StringIO(";a;b\na;1.200;300,25\nb;300,25;950,75\n")).values
    assert values.tolist() == [[1200, 300.25], [300.25, 950.75]]
    with pytest.raises(ValueError, match="ambiguous"):
        jc.read_matrix(StringIO(";a;b\na;1.000;0,25\nb;0,25;1\n"))


def test_a_decimal_comma_far_down_puts_points_in_doubt():
    diagonal = "".join(f"v{n};v{n};1\n" for n in range(60))
    with pytest.raises(ValueError, match=r"line 62.*'1.234' is ambiguous"):
        jc.read_matrix(StringIO(diagonal + "v0;v1;300,25\nv1;v2;1.234"))
