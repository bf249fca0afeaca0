import numpy as np
import pytest

from experiments import paper


@pytest.mark.full
def test_the_paper_is_reproduced_but_for_its_four_errata(capsys):
    assert paper.report(paper.checks()) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[-1] == "46 agree, 4 known errata, 0 mismatches"
    assert "erratum  Example 4.2, acyclic orientations: ours 14, paper 10" in lines
    # The graphs that the theorem is checked on: 1 + 2 + 6 + 31 + 302, by OEIS A003087.
    assert np.bincount([len(dag.nodes) for dag in paper.small_dags()]).tolist()[1:] == [
        *(1, 2, 6, 31, 302)
    ]


@pytest.mark.parametrize(
    "check",
    [
        paper.Check("last digit", 0.24365, 0.2438, decimals=4),
        paper.Check("one entry", [[1, 2], [3, 4]], [[1, 2], [3, 4.0001]]),
        paper.Check("not a number", np.nan, 0),
        paper.Check("shape", [0, 0], 0),
        paper.Check("verdict", False, True),
        paper.Check("the misprint itself", 10, 10, corrected=14),
    ],
    ids=lambda check: check.claim,
)
def test_any_other_mismatch_fails(check, capsys):
    assert paper.report([paper.Check("fine", 1, 1), check]) == 1
    assert f"MISMATCH {check.claim}" in capsys.readouterr().out
