"""`repair`: results that survive their next step."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import jaxcomplete as jc
from tests.support import assert_close, data_file, later, matrix

HELD = matrix("1 1 0.9; 1 1 0.2; 0.9 0.2 1")
FIRST = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]], bool)


def wild(seed, p, pattern, count=4):
    upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (count, p, p)), 1)
    gap = np.abs(np.subtract.outer(range(p), range(p)))
    known = {"full": gap < p, "band": gap < 3, "ring": np.minimum(gap, p - gap) < 3}[pattern]
    return np.where(known, upper + upper.mT + np.eye(p), np.nan)


def edges_of(gamma):
    return np.argwhere(np.triu(~np.isnan(gamma[0]), 1)).tolist()


def is_usable(result):
    return np.linalg.cholesky(result) is not None and multivariate_normal(cov=result).dim > 0


cases = pytest.mark.parametrize(
    ("pattern", "space"),
    [
        ("full", None),
        ("band", None),
        ("ring", None),
        ("ring", "covariance"),
        later("band", "precision"),
    ],
)


@pytest.mark.slow
@cases
def test_scipy_accepts_a_default_repair_and_digits_keep_it_valid_and_close(pattern, space):
    gamma = wild(0, 8, pattern)
    options = {"dag": edges_of(gamma), "space": space} if space else {}
    exact, rounded = jc.repair(gamma, **options), jc.repair(gamma, digits=3, **options)
    assert all(map(is_usable, [*exact, *rounded])) and (rounded == rounded.round(3)).all()
    assert (rounded == rounded.mT).all() and (np.diagonal(rounded, 0, 1, 2) == 1).all()
    distances = [np.nansum((each - gamma) ** 2, (1, 2)) ** 0.5 for each in (exact, rounded)]
    assert (distances[1] < distances[0] + 0.05).all()


@pytest.mark.slow
@cases
def test_a_floor_of_zero_gives_a_semidefinite_repair_that_needs_no_other(pattern, space):
    gamma = wild(1, 8, pattern)
    options = {"dag": edges_of(gamma), "space": space} if space else {}
    result = jc.repair(gamma, floor=0, **options)
    least = np.linalg.eigvalsh(result)[:, 0]
    assert (least >= -1e-9).all() and np.median(least) < 1e-6
    again = jc.repair(np.where(np.isnan(gamma), np.nan, result), floor=0, **options)
    assert (again == result)[~np.isnan(gamma)].all()


@pytest.mark.slow
def test_a_held_correlation_of_one_needs_a_floor_of_zero():
    with pytest.raises(jc.NotCompletable, match="floor of 0"):
        jc.repair(HELD, fixed=FIRST)
    expected = matrix("1 1 0.55; 1 1 0.55; 0.55 0.55 1")
    result = jc.repair(HELD, fixed=FIRST, floor=0)
    assert_close(result, expected, 1e-6)
    assert result[0, 1] == 1 and np.linalg.eigvalsh(result)[0] >= -1e-9
    assert (jc.repair(HELD, fixed=FIRST, floor=0, digits=2) == expected).all()


@pytest.mark.slow
def test_fixed_entries_that_forbid_the_default_floor_get_the_least_one():
    gamma = np.where(FIRST | FIRST.T, 1 - 3e-10, HELD)
    with pytest.warns(UserWarning, match="SciPy may refuse"):
        assert jc.repair(gamma, fixed=FIRST)[0, 1] == 1 - 3e-10


@pytest.mark.slow
def test_fixed_and_weights_are_matched_by_name():
    frame = pd.DataFrame(matrix("1 0.9 0.9; 0.9 1 -0.9; 0.9 -0.9 1"), [*"abc"], [*"abc"])
    keep = pd.DataFrame([[False, True], [True, False]], [*"ca"], [*"ca"])
    weights = pd.DataFrame([[0, 1e6], [1e6, 0]], [*"ab"], [*"ab"])
    result = jc.repair(frame, fixed=keep, weights=weights, floor=0.01, digits=2)
    assert result.loc["a", "c"] == result.loc["a", "b"] == 0.9 and result.loc["b", "c"] == 0.65
    with pytest.raises(ValueError, match="'z' is not in the matrix"):
        jc.repair(frame, fixed=keep.rename({"c": "z"}, axis=0).rename({"c": "z"}, axis=1))


@pytest.mark.slow
def test_a_published_matrix_to_two_digits():
    gamma = jc.read_matrix(data_file("matrices/high02.csv"))
    result = jc.repair(gamma, digits=2)
    assert is_usable(result) and (result == result.round(2)).all()
    assert np.abs(result - jc.repair(gamma)).max() < 0.02


@pytest.mark.slow
def test_digits_that_cannot_be_met_are_refused():
    gamma = matrix("1 0.905 0.9; 0.905 1 -0.9; 0.9 -0.9 1")
    with pytest.raises(jc.NotCompletable, match=r"fixed entry \(0, 1\) is 0.905"):
        jc.repair(gamma, fixed=FIRST, digits=2)
    with pytest.raises(jc.NotCompletable, match="diagonal at 0 rounds to 0"):
        jc.repair(gamma * 1e-3, digits=2)
    # The last entry must lie strictly between 10 and 11.
    narrow, held = matrix("1000 104 104; 104 11 0; 104 0 11"), matrix("0 1 1; 1 0 0; 1 0 0")
    assert 10 < jc.repair(narrow, fixed=held, digits=1)[1, 2] < 11
    with pytest.raises(jc.NotCompletable, match="none with 0 decimals was found"):
        jc.repair(narrow, fixed=held, digits=0)


@pytest.mark.parametrize(
    "options", [{"floor": 1}, {"floor": -0.1}, {"digits": 1.5}, {"digits": -1}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        jc.repair(HELD, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("floor", "digits"), [(0.7, 2), (0.3, 8), (0.01, 8), (0.5, 4)])
def test_digits_under_a_floor_stay_near_the_unrounded_repair(floor, digits):
    gamma = matrix("1 .9 .8; .9 1 -.7; .8 -.7 1")
    result = jc.repair(gamma, floor=floor, digits=digits)
    assert np.linalg.eigvalsh(result)[0] >= floor * (1 - 1e-9)
    assert_close(result, jc.repair(gamma, floor=floor), 2 * 10.0**-digits)


@pytest.mark.slow
def test_what_is_easy_to_miss_is_said():
    with pytest.warns(UserWarning, match="diagonal was rounded too, most at 0, from 1.26 to 1.3"):
        jc.repair(matrix("1.26 .5; .5 2.34"), digits=1)
    with pytest.warns(UserWarning, match="percentages"):
        jc.repair(matrix("1 60; 60 1"))
    with pytest.raises(jc.NotCompletable, match=r"fixed entries.*indefinite.*Free one of them\.$"):
        jc.repair(matrix("1 2; 2 1"), fixed=np.ones((2, 2)))
    with pytest.raises(jc.NotCompletable, match="constant on purpose"):
        jc.repair(matrix("1 0; 0 0"))
    with pytest.raises(ValueError, match=r"disagree.*\[1, 0, 1\]"):
        jc.repair(np.array([HELD, HELD + np.triu(HELD, 1)]))


@pytest.mark.full
def test_over_a_dag_an_indefinite_block_of_fixed_entries_is_given_as_correlations():
    gamma, dag = 4 * matrix("1 .9 .9; .9 1 -.9; .9 -.9 1"), [(0, 1), (0, 2), (1, 2)]
    with pytest.raises(jc.NotCompletable, match=r"eigenvalue -0.8 as correlations. Free.*them.$"):
        jc.repair(gamma, dag, fixed=np.ones((3, 3)))


@pytest.mark.full
def test_over_a_dag_limits_alone_or_a_variance_can_rule_a_repair_out():
    gamma, dag = matrix("1 ? .9; ? 1 .9; .9 .9 1"), [(0, 2), (1, 2)]
    with pytest.raises(jc.NotCompletable, match="limits and fixed entries among 0, 1, 2"):
        jc.repair(gamma, dag, lower=0.8)
    gamma[1, 1] = 0
    with pytest.raises(jc.NotCompletable, match=r"not positive at 1\..*constant on purpose"):
        jc.repair(gamma, dag, lower=0.8)
