"""Limits, few changes, extremes and grids, against known values and cvxpy."""

import numpy as np
import pandas as pd
import pytest

import jaxcomplete as jc
from jaxcomplete.convex import raise_determinant_within
from jaxcomplete.inputs import Limits
from jaxcomplete.runtime import on_host
from tests.convex.problems import assert_valid, correlations, least_cost, random_case, symmetric
from tests.support import CASES, assert_close, compilations, later, matrix

CHAIN = pd.DataFrame(
    matrix("1 .7 ? ?; .7 1 -.6 ?; ? -.6 1 .5; ? ? .5 1"), list("abcd"), list("abcd")
)
TIGHT = pd.DataFrame(matrix("1 .9 ? ?; .9 1 .9 ?; ? .9 1 .1; ? ? .1 1"), list("abcd"), list("abcd"))
SEEDS = [*range(6), *map(later, range(6, 90))]


def one_pair(a, b, value):
    return pd.DataFrame([[np.nan, value], [np.nan, np.nan]], [a, b], [a, b])


def test_known_values_compile_nothing():
    with compilations() as compiled:
        capped = jc.repair(
            jc.read_matrix(CASES / "capped.csv"), lower=-0.8, upper=0.8, full_output=True
        )
        expected = [0.767203, -0.726842, 0.152798, -0.8, -0.433884, 0.493629]
        assert_close(capped.matrix[np.triu_indices(4, 1)], expected, 1e-6)
        assert capped.distance == pytest.approx(0.068172, abs=1e-6) and capped.matrix.min() >= -0.8

        ends = {"lower": matrix("? .6 .8 ?; ? ? ? .5; ? ? ? -.8; ? ? ? ?")}
        ends["upper"] = matrix("? .9 .9 ?; ? ? ? .7; ? ? ? -.4; ? ? ? ?")
        found = jc.extremes(np.where(np.eye(4), 1, np.nan), pair=(0, 3), **ends)
        assert_close(found[:2], [-0.392820, 0.229909], 2e-6)

        whole = jc.complete(CHAIN, lower=0)
        assert whole.loc["a", "c"] == whole.loc["b", "d"] == 0
        assert whole.loc["a", "d"] == pytest.approx(0.328125, abs=1e-10)
        by_name = {"d": 4, "c": 3, "b": 2, "a": 1}
        assert_close(jc.extremes(CHAIN, by_name, lower=0)[:2], [37.6, 52.246698], 1e-8)
        assert_close(jc.extremes(CHAIN, [1, 2, 3, 4])[:2], [10.890574, 52.246698], 1e-8)
        found = jc.extremes(matrix("1 .8 .7; .8 1 .6; .7 .6 1"), pair=(0, 1))
        assert_close(found[:2], [-0.151314, 0.991314], 1e-6)

        flipped = 0.6 + 0.4 * np.eye(8)
        flipped[0, 1] = flipped[1, 0] = -0.6
        assert jc.repair(flipped, norm=1, full_output=True).changes == [
            (0, 1, -0.6, pytest.approx(0.08, abs=1e-7))
        ]
    assert not compiled


@pytest.mark.parametrize("seed", range(3))
def test_three_wrong_signs_are_the_largest_of_few_changes(seed):
    rng = np.random.default_rng(seed)
    gamma = correlations(np.hstack([np.ones((40, 1)), rng.normal(0, 0.058, (40, 200))]))
    for pair in (wrong := [(0, 5), (7, 20), (30, 31)]):
        gamma[pair] = gamma[pair[::-1]] = -gamma[pair]
    with pytest.raises(jc.NotCompletable, match="norm=1"):
        jc.complete(gamma)
    found = jc.repair(gamma, norm=1, full_output=True)
    assert sorted(change[:2] for change in found.changes[:3]) == wrong
    assert np.count_nonzero(found.matrix != gamma) < 60 and found.converged
    assert_close(found.cost, np.abs(found.matrix - gamma).sum())


def limits_around(valid, rng):
    spreads, widths = np.sqrt(valid.diagonal()), [0.02, 0.1, 0.4, np.nan, np.nan]
    centre = valid / np.outer(spreads, spreads)
    return {
        name: np.clip(centre + sign * symmetric(rng.choice(widths, valid.shape)), -1, 1)
        for name, sign in (("lower", -1), ("upper", 1))
    }


def assert_within(found, lower, upper):
    spreads = np.sqrt(found.diagonal())
    scaled, off = found / np.outer(spreads, spreads), ~np.eye(len(found), dtype=bool)
    assert not (off & ((scaled < lower) | (scaled > upper))).any()


@pytest.mark.slow
@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_repair_within_limits_matches_cvxpy(seed, norm):
    case, rng = random_case(seed, 5 + seed % 13), np.random.default_rng(seed)
    settings = {"fixed": case.fixed, "weights": case.weights, "floor": case.floor}
    only_fixed = np.where(case.fixed | np.eye(len(case.gamma), dtype=bool), case.gamma, np.nan)
    ends = limits_around(jc.complete(only_fixed, semidefinite=True), rng) if seed % 5 else {}
    found = jc.repair(case.gamma, norm=norm, full_output=True, **settings, **ends)
    assert_valid(found.matrix, 0 if np.isnan(case.gamma).any() else case.floor)
    # A fixed entry stays as given, even where that is one rounding beyond a limit of ±1.
    free = {name: np.where(case.fixed, np.nan, end) for name, end in ends.items()}
    assert_within(found.matrix, **free or {"lower": -2, "upper": 2})
    assert np.array_equal(found.matrix[case.fixed], case.gamma[case.fixed])
    least = least_cost(
        case.gamma, face=case.face, scale=found.cost or 1, norm=norm, **settings, **ends
    )
    assert found.bound <= least * (1 + 1e-4) + 1e-7
    assert found.cost <= least * (1 + (1e-5 if case.is_mild else 1e-2)) + 1e-7


@pytest.mark.parametrize("seed", SEEDS)
def test_the_greatest_determinant_and_the_extremes_match_cvxpy(seed):
    import cvxpy as cp

    rng, p = np.random.default_rng(seed), 4 + seed % 9 + 26 * (seed % 30 == 29)
    valid, spreads = correlations(rng.normal(size=(p, p + 2))), 10 ** rng.uniform(-3, 3, p)
    known = symmetric(rng.random((p, p)) < rng.choice([0, 0.3, 0.6])) | np.eye(p, dtype=bool)
    units, ends, w = np.outer(spreads, spreads), limits_around(valid, rng), rng.normal(size=p)
    gamma, unknown = np.where(known, valid * units, np.nan), cp.Variable((p, p), PSD=True)
    rules = [unknown[np.triu(known)] == valid[np.triu(known)]]
    rules += [unknown >= np.nan_to_num(ends["lower"], nan=-2) - np.eye(p)]
    rules += [unknown <= np.nan_to_num(ends["upper"], nan=2) + np.eye(p)]

    def best(goal):
        return cp.Problem(cp.Maximize(goal), rules).solve("CLARABEL")

    whole, found = jc.complete(gamma, **ends), jc.extremes(gamma, w / spreads, **ends)
    assert np.linalg.slogdet(whole / units)[1] == pytest.approx(best(cp.log_det(unknown)), abs=1e-5)
    assert_close(found[:2], [-best(-w @ unknown @ w), best(w @ unknown @ w)], 1e-5)
    assert_close([(w / spreads) @ each @ (w / spreads) for each in found[2:]], found[:2])
    for each in whole, *found[2:]:
        assert_valid(each)
        assert_within(each, **ends)
        assert np.array_equal(each[known], gamma[known])


def test_extremes_of_singular_entries_and_of_a_batch():
    twins = matrix("1 1 ? ?; 1 1 .5 ?; ? .5 1 .5; ? ? .5 1")
    found = jc.extremes(np.stack([twins, CHAIN]), pair=(0, 3))
    assert_close([found.low[0], found.high[0]], [-0.5, 1], 1e-4)
    assert (
        found.at_low.shape == (2, 4, 4) and found.low[1] == jc.extremes(CHAIN, pair=("a", "d")).low
    )


@pytest.mark.parametrize("grid", [{"step": 0.05}, {"digits": 1}, {"step": 1 / 8}])
def test_a_grid_keeps_limits_and_groups(grid):
    names, rng = list("abcdefgh"), np.random.default_rng(0)
    values = symmetric(rng.uniform(-0.9, 0.9, (8, 8))) + np.eye(8)
    values[[0, 1, 6, 7], [1, 0, 7, 6]] = 0.3 if "digits" in grid else 0.333
    gamma, groups = pd.DataFrame(values, names, names), [["a", "b"], ("g", "h")]
    found = jc.repair(gamma, fixed=groups, lower=-0.26, upper=0.57, **grid).to_numpy()
    assert_valid(found, 1e-9)
    assert_within(found, -0.26, 0.57)
    assert found[0, 1] == found[6, 7] == values[0, 1]
    free, step = found[found != values], grid.get("step", 0.1)
    assert np.array_equal(free, np.round(np.round(free / step) * step, 3))
    with pytest.raises(
        jc.NotCompletable, match=r"no value lies within the limits of the pair \('a', 'b'\)"
    ):
        jc.repair(gamma, lower=0.31, upper=0.32, **grid)


@pytest.mark.full
def test_over_a_dag_the_limits_bind_the_edges():
    gamma, dag = matrix("1 ? .9; ? 1 .9; .9 .9 1"), [(0, 2), (1, 2)]
    found = jc.repair(gamma, dag, lower=matrix("? .5 .8; ? ? ?; ? ? ?"))
    assert found[0, 2] >= 0.8
    assert_close(found[2], [0.8, 0.6, 1], 1e-6)


@pytest.mark.parametrize("job", [jc.complete, jc.repair, jc.extremes])
def test_bad_limits_are_refused_with_their_names(job):
    more = {jc.repair: {"fixed": [list("abc")]}, jc.extremes: {"weights": [1] * 4}}.get(job, {})
    with pytest.raises(jc.NotCompletable) as refusal:
        job(TIGHT, upper=one_pair("a", "c", 0.5), **more)
    assert [f"'{name}'" in str(refusal.value) for name in "abcd"] == [True, True, True, False]
    with pytest.raises(jc.NotCompletable, match=r"\('a', 'b'\) is a correlation of 0.9, outside"):
        job(TIGHT, upper=one_pair("a", "b", 0.5), **more)
    with pytest.raises(ValueError, match=r"limits of \('b', 'd'\) cross"):
        job(TIGHT, lower=one_pair("d", "b", 0.95), upper=0.9, **more)
    with pytest.raises(ValueError, match=r"upper limit of \('a', 'd'\) is 80"):
        job(TIGHT, upper=one_pair("a", "d", 80), **more)


def test_settings_that_do_not_go_together_are_refused():
    for job, settings in (
        (jc.complete, {"dag": [("a", "b")], "lower": 0}),
        (jc.repair, {"dag": [("a", "b")], "norm": 1}),
        (jc.repair, {"step": 0.1, "digits": 1}),
        (jc.extremes, {}),
    ):
        with pytest.raises(ValueError, match=r"DAG|digits|either"):
            job(CHAIN, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("room", [1e-3, 1e-7, -1e-3])
def test_limits_that_leave_little_room_are_decided(room):
    """No blank may move the way that would raise the least eigenvalue, which is `room`."""
    rng, p = np.random.default_rng(0), 24
    valid = correlations(
        np.abs(rng.normal(size=(p, 6))) * np.where(np.arange(p) % 2, 1, -1)[:, None]
    )
    null = np.linalg.eigh(valid)[1][:, 0]
    valid, blank = (1 - room) * valid + room * np.eye(p), symmetric(rng.random((p, p)) < 0.5)
    helps = np.outer(null, null) > 0
    ends = {
        "lower": np.where(blank & ~helps, valid, np.nan),
        "upper": np.where(blank & helps, valid, np.nan),
    }
    gamma = np.where(blank, np.nan, valid)
    if room < 0:
        with pytest.raises(jc.NotCompletable, match="No positive definite"):
            jc.complete(gamma, **ends)
        return
    whole = jc.complete(gamma, **ends)
    assert_within(whole, **ends)
    assert np.linalg.eigvalsh(whole)[0] > 0


@pytest.mark.parametrize("room", [1e-1, 1e-3, 1e-6, 1e-9])
def test_from_a_nearly_singular_start_the_determinant_meets_its_optimality_conditions(room):
    rng, p = np.random.default_rng(1), 12
    start = (1 - room) * correlations(rng.normal(size=(p, p // 2))) + room * np.eye(p)
    blank = symmetric(rng.random((p, p)) < 0.7)
    limits = Limits.of(*limits_around(start, rng).values()).only(blank)
    with on_host():
        found, is_final = raise_determinant_within(start, blank, limits)
    assert is_final and not limits.miss(found).any()
    assert np.array_equal(found[~blank], start[~blank])
    # The inverse is the gradient, which may point only out through a limit that is met.
    gradient = np.linalg.inv(found) / np.abs(np.linalg.inv(found)).max()
    assert gradient[blank & (found < limits.upper)].max() < 1e-8
    assert gradient[blank & (found > limits.lower)].min() > -1e-8


def test_equal_limits_set_an_entry():
    gamma, ends = matrix("1 .7 ?; .7 1 .7; ? .7 1"), matrix("? ? .3; ? ? ?; ? ? ?")
    for job in jc.complete, jc.repair, lambda x, **ends: jc.extremes(x, [1, 1, 1], **ends).at_high:
        assert job(gamma, lower=ends, upper=ends)[0].tolist() == [1, 0.7, 0.3]
    assert_close(jc.repair(gamma, lower=1, floor=0), np.ones((3, 3)))


@pytest.mark.parametrize("grid", [{"step": 0.05}, {"step": 0.25}, {"digits": 1}])
def test_a_singular_optimum_on_the_grid_is_left_by_a_step(grid):
    found = jc.repair(matrix("1 .9 .9; .9 1 -.9; .9 -.9 1"), **grid)
    assert_valid(found, 1e-9)
    assert np.abs(found[np.triu_indices(3, 1)]).min() >= 0.5 - grid.get("step", 0.1) - 1e-12


@pytest.mark.parametrize(("p", "share"), [(71, 1e-6), later(73, 1e-5)])
def test_extremes_on_both_sides_of_2500_blanks_obey_the_triangle_inequality(p, share):
    given = np.where(np.eye(p), 1, np.nan)
    given[0, 1] = given[1, 0] = 0.5
    weights = np.append(np.linspace(1, 2, p - 1), 2 * p)
    others = np.sqrt(weights[:2] @ given[:2, :2] @ weights[:2]) + weights[2:-1].sum()
    found, most = jc.extremes(given, weights), np.outer(weights, weights)[np.isnan(given)].sum()
    expected = (2 * p - others) ** 2, (2 * p + others) ** 2
    np.testing.assert_allclose([found.low, found.high], expected, rtol=0, atol=share * most)


def cycle(p, angle):
    gap = np.abs(np.subtract.outer(range(p), range(p)))
    return np.select([gap == 0, np.minimum(gap, p - gap) == 1], [1, np.cos(angle)], np.nan)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "angle", "twins", "lower"),
    [
        later(200, 0.006, 0, None),
        (40, 1e-4, 0, None),
        (60, 0.02, 0, 0),
        (60, 0.02, 1, None),
    ],
)
def test_the_extremes_of_a_cycle_add_up_its_angles(p, angle, twins, lower):
    gamma = cycle(p, angle)
    gamma[3, 4] = gamma[4, 3] = 1 if twins else gamma[3, 4]
    found = jc.extremes(gamma, pair=(0, p // 2), lower=lower)
    assert found[:2] == pytest.approx([np.cos((p // 2 - twins) * angle), 1], abs=1e-6)
    for each in found[2:]:
        assert_valid(each)
        assert np.array_equal(each[gamma > 0], gamma[gamma > 0])


@pytest.mark.parametrize(("p", "seed"), [(20, 9), later(50, 3), later(50, 5)])
def test_the_extremes_of_a_cycle_with_several_correlations_of_one(p, seed):
    rng, gamma, nodes = np.random.default_rng(seed), cycle(p, 0), np.arange(p)
    angles = rng.uniform(0.005, 0.05, p)
    angles[rng.choice(p, rng.integers(1, 4), replace=False)] = 0
    gamma[nodes, (nodes + 1) % p] = gamma[(nodes + 1) % p, nodes] = np.cos(angles)
    least = np.cos(angles.reshape(2, -1).sum(1).min())
    assert jc.extremes(gamma, pair=(0, p // 2))[:2] == pytest.approx([least, 1], abs=2e-6)


@pytest.mark.parametrize(("p", "angle"), [(20, 0.03), later(50, 0.06)])
def test_the_extremes_of_a_cycle_with_a_singular_triangle(p, angle):
    """Variable 0 is the mean direction of its two neighbours, so its range follows from theirs."""
    gamma = cycle(p, angle)
    gamma[1, -1] = gamma[-1, 1] = np.cos(2 * angle)
    least = np.cos((p // 2 - 1) * angle) / np.cos(angle)
    assert jc.extremes(gamma, pair=(0, p // 2))[:2] == pytest.approx([least, 1], abs=1.5e-6)


def test_extremes_leave_out_the_variables_that_do_not_matter():
    chain = cycle(400, 0.01)
    chain[0, -1] = chain[-1, 0] = np.nan
    found = jc.extremes(chain, pair=(100, 120))
    assert found[:2] == pytest.approx([np.cos(0.2), 1], abs=1e-6)
    assert_valid(found.at_low)


def test_an_end_that_is_not_proved_is_refused(monkeypatch):
    monkeypatch.setattr("jaxcomplete.convex.interior_point._MOST_STEPS", 2)
    monkeypatch.setattr("jaxcomplete.convex.certified._STEPS_BEFORE_PATH", 3)
    with pytest.raises(jc.NotCompletable, match="proved only to") as refusal:
        jc.extremes(cycle(40, 0.02), pair=(0, 20))
    assert refusal.value.status == jc.Status.UNDECIDED
