"""Repairs without a DAG: those that went wrong in the field, and seeded mixtures of their kinds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import multivariate_normal

import jaxcomplete as jc
from experiments.dense_problems import noisy_correlations, overlapping_blocks, ragged_correlations
from jaxcomplete.convex import certified
from tests.convex.problems import assert_valid, least_cost, random_case, symmetric, twins
from tests.support import CASES, compilations

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Solution may be inaccurate")


@pytest.mark.parametrize("p", [5, 55, 56, 140])
def test_twins_that_are_fixed_meet_in_the_middle(p):
    gamma, pair = twins(p=p)
    found = jc.repair(gamma, fixed=pair, floor=0, full_output=True)
    np.testing.assert_allclose(found.matrix, np.where(gamma < 1, 0.5, 1), atol=1e-6)
    assert found.matrix[0, 1] == 1 and found.converged
    assert 0.2 - 1e-5 < found.bound <= found.cost == approx(0.2, 1e-5)
    assert {change[:2] for change in found.changes[:2]} == {(0, 2), (1, 2)}
    with pytest.raises(jc.NotCompletable, match=r"among 0, 1 .* floor of 0"):
        jc.repair(gamma, fixed=pair)


def test_twins_that_are_nearly_the_same_or_only_heavy():
    gamma, pair = twins(0.999999)
    assert jc.repair(gamma, fixed=pair, full_output=True).distance == approx(0.199, abs=5e-4)
    light, heavy = (
        jc.repair(twins()[0], weights=np.where(pair, weight, 1), floor=0, full_output=True)
        for weight in (1e3, 1e12)
    )
    assert heavy.distance == approx(0.2, 0.01) and heavy.matrix[0, 1] > light.matrix[0, 1]
    usable = jc.repair(twins()[0], weights=np.where(pair, 1e12, 1), full_output=True)
    assert usable.distance == approx(0.2, 0.01)


def test_mixed_units():
    noise, spreads = np.random.default_rng(0).normal(0.5, 0.1, (56, 56)), np.logspace(-2, 2, 56)
    gamma = (symmetric(noise) + np.eye(56)) * np.outer(spreads, spreads)
    assert jc.repair(gamma, floor=1e-9, full_output=True).distance == approx(76.009, abs=1e-3)
    assert jc.repair(gamma, full_output=True).distance == approx(76.009, 1e-3)


def test_a_constant_variable_loses_its_covariances():
    found = jc.repair(jc.read_matrix(CASES / "zero_variance.csv"), floor=0, full_output=True)
    assert found.distance == approx(0.028284, abs=1e-6) == found.bound
    assert [change[2:] for change in found.changes] == [(0.02, 0)]


def test_the_default_floor_suits_scipy_in_the_matrix_s_own_units():
    found = jc.repair(jc.read_matrix(CASES / "mixed_units.csv"), full_output=True)
    assert np.isfinite(multivariate_normal(cov=found.matrix).entropy())
    assert found.distance == approx(0.15599, abs=1e-5)


@pytest.mark.full
def test_a_large_valid_matrix_is_unchanged():
    gamma = 0.9 ** np.abs(np.subtract.outer(*[np.arange(2001)] * 2))
    assert np.array_equal(jc.repair(gamma), gamma) and np.array_equal(jc.complete(gamma), gamma)


@pytest.mark.parametrize("p", [30, 70, pytest.param(300, marks=pytest.mark.full)])
def test_ragged_histories_are_repaired_and_completed_without_compiling(p):
    gamma = ragged_correlations(p)
    with compilations() as compiled:
        found = jc.repair(gamma, floor=1e-4, full_output=True)
    assert not compiled and found.converged and found.cost == approx(found.bound, 1e-5)
    # The greatest determinant is where the inverse is zero at the blanks.
    inverse = np.linalg.inv(found.matrix)
    assert np.abs(inverse[np.isnan(gamma)]).max() < 1e-6 * np.abs(inverse).max()
    assert_valid(found.matrix)


def test_members_with_their_own_blanks_are_each_as_if_alone():
    batch = np.stack([ragged_correlations(12, seed, 0.1) for seed in range(6)]).reshape(
        2, 3, 12, 12
    )
    found = jc.repair(batch, floor=0.01, full_output=True)
    for index in np.ndindex(2, 3):
        alone = jc.repair(batch[index], floor=0.01, full_output=True)
        np.testing.assert_allclose(found.matrix[index], alone.matrix, atol=1e-12)
        assert found.bound[index] == approx(alone.bound)
        assert found.changes[index[0]][index[1]] == alone.changes
    partial = np.where(np.isnan(batch), np.nan, found.matrix)
    np.testing.assert_allclose(jc.complete(partial), found.matrix, atol=1e-6)


def test_a_list_of_frames_gives_a_list():
    frames = [
        pd.DataFrame(ragged_correlations(len(names), 1), [*names], [*names])
        for names in ("abcd", "xyzuvw")
    ]
    for found, frame in zip(jc.repair(frames), frames, strict=True):
        assert found.equals(jc.repair(frame))
    with pytest.raises(jc.NotCompletable, match=r"Matrix 1: .*'q'"):
        jc.complete([jc.repair(frames[0]), pd.DataFrame([[1, 2], [2, 1]], [*"pq"], [*"pq"])])
    assert jc.repair(np.zeros((0, 3, 3))).shape == jc.complete(np.zeros((0, 3, 3))).shape


@pytest.mark.slow
def test_a_batch_that_is_large_enough_to_compile_agrees_with_the_host():
    rng = np.random.default_rng(0)
    batch = np.stack([symmetric(rng.uniform(-1, 1, (6, 6))) + np.eye(6) for _ in range(1100)])
    batch[::2, 0, 1] = batch[::2, 1, 0] = np.nan
    with compilations() as compiled:
        found = jc.repair(batch, floor=0.01, full_output=True)
    few = jc.repair(batch[:20], floor=0.01, full_output=True)
    assert compiled and found.converged.all()
    np.testing.assert_allclose(found.distance[:20], few.distance, 1e-5)


@pytest.mark.parametrize("floor", [0, 0.05])
@pytest.mark.parametrize("p", [20, 30])
def test_a_band_is_repaired_whole_or_in_parts_to_the_same_optimum(p, floor):
    apart = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    gamma = np.where(apart < 3, noisy_correlations(p, noise=0.5), np.nan)
    found = jc.repair(gamma, floor=floor, full_output=True)
    assert found.cost == approx(least_cost(gamma, floor=floor), 1e-5) == found.bound
    assert_valid(found.matrix)


@pytest.mark.slow
def test_overlapping_blocks_get_the_greatest_determinant_after_a_default_repair():
    known = overlapping_blocks(60, 15, 10)
    found = jc.repair(np.where(known, noisy_correlations(60, noise=0.25), np.nan))
    inverse = np.linalg.inv(found)
    assert np.abs(inverse[~known]).max() < 1e-6 * np.abs(inverse).max()


@pytest.mark.parametrize("p", [5, 30, 63, 65, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("pattern", ["ring", "nearly full"])
def test_completing_compiles_nothing_by_any_method(p, pattern):
    apart = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    blank = (apart > 1) & (apart < p - 1) if pattern == "ring" else apart == p - 2
    gamma = np.where(blank, np.nan, noisy_correlations(p, noise=0))
    with compilations() as compiled:
        assert np.abs(np.linalg.inv(jc.complete(gamma))[blank]).max() < 1e-8
        gamma[0, 1] = gamma[1, 0] = 1.1
        with pytest.raises(jc.NotCompletable, match="0, 1"):
            jc.complete(gamma)
    assert not compiled


def seeded(p, seeds, *marks):
    return [pytest.param(p, seed, marks=marks) for seed in seeds]


@pytest.mark.parametrize(
    ("p", "seed"),
    seeded(5, range(6))
    + seeded(12, range(6, 12))
    + seeded(12, range(12, 24), pytest.mark.full)
    + seeded(30, range(24, 30), pytest.mark.full)
    + seeded(56, range(30, 42), pytest.mark.full)
    + seeded(80, range(42, 48), pytest.mark.full),
)
def test_random_repairs_are_valid_and_least(p, seed):
    gamma, fixed, weights, floor, is_mild, face = random_case(seed, p)
    found = jc.repair(gamma, fixed=fixed, weights=weights, floor=floor, full_output=True)
    assert_valid(found.matrix)
    kept = fixed | np.eye(p, dtype=bool)
    assert np.array_equal(found.matrix[kept], gamma[kept])
    squares = np.nansum(weights * (found.matrix - gamma) ** 2)
    assert found.cost == approx(squares**0.5) and found.bound <= found.cost
    least = least_cost(gamma, fixed, weights, floor, face, scale=found.cost or 1)
    assert found.cost == approx(least, 1e-5 if is_mild else 1e-2, abs=1e-7)
    assert found.bound <= least * (1 + (1e-5 if is_mild else 1e-3)) + 1e-7


@pytest.mark.full
def test_wrong_signs_among_blanks_past_the_size_of_the_interior_point_method():
    gamma, fixed = noisy_correlations(130, 1, noise=0), np.zeros((130, 130), bool)
    blank = np.triu(np.random.default_rng(1).random(gamma.shape) < 0.03, 1)
    gamma[blank | blank.T] = np.nan
    for i in range(0, 10, 2):
        fixed[i, i + 1] = fixed[i + 1, i] = True
    gamma[fixed] = -0.95 * np.sign(gamma[fixed])
    found = jc.repair(gamma, fixed=fixed, full_output=True)
    assert found.cost == approx(4.55166, 1e-5) and found.converged  # by SCS


def test_an_early_end_is_valid_and_near_and_says_how_near(monkeypatch):
    gamma, fixed, weights, floor, *_ = random_case(37, 40)
    settings = {"fixed": fixed, "weights": weights, "floor": floor, "full_output": True}
    least = jc.repair(gamma, **settings).cost
    monkeypatch.setattr(certified, "MOST_FREE", 0)
    monkeypatch.setattr(certified, "_STEPS_BEFORE_PATH", 3)
    with warnings.catch_warnings(record=True, action="always") as notes:
        found = jc.repair(gamma, **settings)
    assert_valid(found.matrix)
    shrunken = np.nansum((weights * gamma**2)[~fixed & ~np.eye(40, dtype=bool)]) ** 0.5
    assert found.bound <= least < found.cost < shrunken and not found.converged
    assert f"{found.cost:.6g}" in (said := str(notes[0].message)) and f"{found.bound:.6g}" in said


@pytest.mark.parametrize("p", [4, 200])
def test_fixed_entries_that_admit_no_matrix_are_named(p):
    names, gamma = [f"x{n}" for n in range(p)], np.eye(p)
    cycle = np.roll(np.eye(4), 1, 1) * [[0.9], [0.9], [0.9], [-0.9]]
    gamma[:4, :4] += cycle + cycle.T
    with pytest.raises(jc.NotCompletable, match="Impossible") as refusal:
        jc.repair(pd.DataFrame(gamma, names, names), fixed=gamma != 0)
    assert all(f"'x{n}'" in str(refusal.value) for n in range(4))
