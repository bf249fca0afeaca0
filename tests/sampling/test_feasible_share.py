import math

import numpy as np
import pytest

import jaxcomplete as jc
from experiments import feasible_share


@pytest.mark.full
def test_the_four_cycle_table():
    n, expected = 10**6, np.array([0.9252, 0.8807, 0.735993, math.pi**2 / 16, math.pi**3 / 64])
    found = np.array(list(feasible_share.four_cycle_table(n).values()))
    assert (abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / n)).all()


def test_the_figure_is_drawn_from_shares(tmp_path):
    pytest.importorskip("matplotlib")
    disc = feasible_share.share(jc.DAG([(0, 2), (1, 2)]), 1)
    assert disc == pytest.approx((math.log10(math.pi / 4), 0))
    series, path = {"collider": {3: disc}}, tmp_path / "share.png"
    feasible_share.draw(series, series, {"one": (3, disc)}, path)
    assert path.read_bytes().startswith(b"\x89PNG")
