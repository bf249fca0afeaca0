"""The command says how it understood each file, and its flags settle what is in doubt."""

import pytest

PAIRS = "x,y,ra,rb\na,c,.9,.3\nb,c,.9,.4"


def test_one_line_tells_how_each_file_was_read(run):
    line = "complete m.csv --dag g.csv --columns x,y,rb --unit-diagonal --json"
    done = run(line, m=PAIRS, g="child,parents\nc,a\nc,b")
    assert done.json["read"] == done.err.splitlines()[:2]
    matrix, graph = done.json["read"]
    assert "m.csv as a long table" in matrix and "values in 'rb': 3 variables" in matrix
    assert "g.csv as an edge list: 3 nodes and 2 edges, such as 'a' -> 'c'" in graph
    assert done.json["matrix"][0] == [1, 0.3, 0] and done.json["notes"] == []


@pytest.mark.parametrize(
    "command", ["complete", "repair", "bounds", "stress --noise 0.1", "scenarios"]
)
def test_a_refusal_names_the_flag_that_settles_it(run, command):
    assert run(f"{command} m.csv", m=PAIRS).is_refusal("--columns")
    assert run(f"{command} m.csv", m="1,.5\n.4,1").is_refusal("--symmetrize")
    assert run(f"{command} m.csv", m=",a,b\na,--\nb,.5,--").is_refusal("--unit-diagonal")


def test_symmetrize_notes_the_gap(run):
    done = run("complete m.csv --symmetrize", m="1,.5\n.4,1")
    assert done.matrix.values[0, 1] == 0.45 and "largest gap was 0.1" in done.err


def test_a_bare_triangle_gets_a_note_and_a_mask_keeps_its_zero_diagonal(run):
    assert "--no-diagonal" in run("complete m.csv", m=".5\n.3,.4").err
    assert run("complete m.csv --no-diagonal").matrix.values[2].tolist() == [0.3, 0.4, 1]
    done = run("repair m.csv --fixed f.csv", m="1\n.9,1\n-.9,.9,1", f="0\n1,0\n0,0,0")
    assert done.matrix.values[1, 0] == 0.9 and done.matrix.values[2, 1] < 0.9
