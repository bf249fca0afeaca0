"""A proof survives every attack, and a witness is inside its box and fails."""

import logging
from fractions import Fraction
from itertools import product

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxcomplete as jc
from experiments.networks import band
from jaxcomplete.numerics import PROGRESS
from jaxcomplete.proofs import Prover, prover
from tests.proofs.exact import (
    BRIDGE,
    COLLIDER,
    check_witness,
    corner,
    margin_exceeds,
    margins,
    random_centre,
    rational,
)
from tests.support import complete, later, random_dag, rescaled, unit

SLOW, EPS = pytest.mark.slow, np.finfo(float).eps
GAMMA = jc.Entries(np.ones(3), np.array([0.3, 0.4]))
ARCH = jc.Entries(np.ones(5), np.array([0.2, 0.5, 0.5, 0, 0, 0.7914, 0.7914]))


@pytest.mark.parametrize(
    ("dag", "edges", "limit"),
    [
        (COLLIDER, GAMMA.edges, 0.355337),
        later(jc.DAG(map(tuple, ["ab", "ac", "bd", "cd"])), [0.6, 0.5, 0.8, 0.7], 0.040224),
        (band(4, 4), np.zeros(6), 1 / 3),
        later(band(12, 12), np.zeros(66), 1 / 11),
        later(band(20, 20), np.zeros(190), 1 / 19),
    ],
)
def test_known_safe_radii(dag, edges, limit):
    gamma = jc.Entries(np.ones(len(dag.nodes)), np.array(edges))
    low, high, witness = jc.safe_radius(dag, gamma, tolerance=1e-7)
    assert high * (1 - 1e-7) <= low < high == pytest.approx(limit, abs=6e-7)
    check_witness(dag, gamma, high, witness, "covariance")


def test_a_box_may_fail_although_its_corners_and_centre_complete():
    radius = np.array([0.4, 0, 0, 0, 0, 0, 0])
    assert all(margin_exceeds(BRIDGE, *corner(ARCH, radius, n), "covariance") for n in (-1, 0, 1))
    found = jc.certify(BRIDGE, ARCH, radius)
    assert found.status == jc.Status.NOT_POSITIVE and not found.proved and not found
    assert BRIDGE.nodes[found.node] == "y" and "'y'" in found.explain()
    check_witness(BRIDGE, ARCH, rational(radius), found.witness, "covariance")


@pytest.mark.parametrize(
    ("space", "seed"),
    [
        pytest.param("covariance", None, marks=SLOW),
        later("precision", None),
        later("covariance", 1),
        later("precision", 1),
    ],
)
def test_splitting_alone_proves_no_box_with_a_witness(space, seed, monkeypatch):
    """The search for a witness comes first, and would hide a bound that is too high."""
    rng, pieces = np.random.default_rng(seed or 3), 0
    dag = BRIDGE if seed is None else random_dag(rng, 7, 0.55)
    for gap in 0.9, 0.6, 0.3, 1e-3:
        gamma, scale = random_centre(rng, dag, space, gap), rng.uniform(0, 1, len(dag.edges))
        high = jc.safe_radius(dag, gamma, scale, space=space, tolerance=1e-5, max_boxes=1).high
        with monkeypatch.context() as patch:
            patch.setattr(Prover, "_deepest", lambda *_: None)
            inside, outside = (
                jc.certify(dag, gamma, share * high * scale, space=space, max_boxes=2000)
                for share in (0.99, 1)
            )
        assert not outside.proved
        pieces += inside.proved * (inside.boxes - 1)
    assert pieces


@pytest.mark.parametrize("space", ["covariance", later("precision")])
def test_the_witness_of_a_huge_box_stops_at_a_correlation_of_one(space):
    rng = np.random.default_rng(0)
    for _ in range(20):
        units = 10 ** rng.uniform(-5, 5, 5)
        gamma = rescaled(BRIDGE, random_centre(rng, BRIDGE, space), units)
        deviations = units[BRIDGE.edge_index].prod(1)
        radius = rng.permutation([9, 0, 0, 0, *rng.choice([0, 0.1, 9], 3)]) * deviations
        witness = jc.certify(BRIDGE, gamma, radius, space=space).witness
        check_witness(BRIDGE, gamma, rational(radius), witness, space)
        assert abs(witness.edges / deviations).max() < 1 + 2e-9


def test_the_budget_progress_and_ctrl_c(caplog, monkeypatch):
    gamma = jc.Entries(ARCH.diagonal, ARCH.edges * 0.7)
    radius = 0.98 * jc.safe_radius(BRIDGE, gamma).low
    found = jc.certify(BRIDGE, gamma, radius)
    assert (found.status, found.node, found.witness) == (jc.Status.OK, -1, None)
    assert found.proved and found.boxes > 4 and found.explain().startswith("Proved")
    for most in 1, 4:
        short = jc.certify(BRIDGE, gamma, radius, max_boxes=most)
        assert (short.status, short.boxes, short.witness) == (jc.Status.UNDECIDED, most, None)
        assert not short.proved and "Undecided at 'y': the budget" in short.explain()
    with monkeypatch.context() as patch:
        patch.setattr(prover, "_MOST_WAITING_VALUES", 0)
        assert jc.certify(BRIDGE, gamma, radius).stopped_by == "memory"

    def interrupt(record):
        raise KeyboardInterrupt

    PROGRESS.addFilter(interrupt)
    try:
        with caplog.at_level(logging.DEBUG, PROGRESS.name), pytest.raises(KeyboardInterrupt):
            jc.certify(BRIDGE, gamma, radius)
    finally:
        PROGRESS.removeFilter(interrupt)


@pytest.mark.parametrize(
    ("space", "seed"),
    [
        pytest.param("covariance", None, marks=SLOW),
        pytest.param("precision", None, marks=SLOW),
        *(later(*each) for each in product(["covariance", "precision"], range(1, 4))),
    ],
)
def test_proofs_survive_attack(space, seed):
    rng = np.random.default_rng(seed or 0)
    dag = BRIDGE if seed is None else random_dag(rng, 7, 0.55)
    count = len(dag.edges)
    for gap, spread in (0.6, 0), (0.3, 60), (1e-3, 8), (1e-9, 0):
        plain, units = (
            random_centre(rng, dag, space, gap),
            10 ** rng.uniform(-spread, spread, len(dag.nodes)),
        )
        shape = rng.choice([0, 0.3, 1, 1], count)
        gamma, scale = rescaled(dag, plain, units), shape * units[dag.edge_index].prod(1)
        low, high, witness = jc.safe_radius(dag, gamma, scale, space=space)
        assert 0.99 * high <= low < high
        check_witness(dag, gamma, Fraction(high) * rational(scale), witness, space)
        assert not complete(dag, witness, space).feasible

        shares = np.clip(rng.normal(size=(4000, count)) * rng.choice([0.7, 1e9], (4000, 1)), -1, 1)
        attack = complete(dag, unit(dag, plain.edges + low * shape * shares), space)
        assert attack.feasible.all()
        for worst in shares[np.argsort(attack.pivots.min(1))[:2]]:
            assert margin_exceeds(dag, *corner(gamma, low * scale, worst), space)
        if seed is not None:
            assert jc.nearest_failure(dag, plain, shape, np.inf, space).distance > low


@pytest.mark.parametrize("space", [pytest.param("covariance", marks=SLOW), later("precision")])
def test_radii_within_rounding_of_the_limit(space):
    """The limit in one direction is found in exact arithmetic, to the last bit."""
    rng, statuses = np.random.default_rng(5), []
    for gap in 0.5, 0.05, 1e-6:
        gamma = random_centre(rng, BRIDGE, space, gap)
        inside, limit, witness = jc.safe_radius(BRIDGE, gamma, space=space, tolerance=1e-6)
        shares = np.round((witness.edges - gamma.edges) / limit, 3)
        inside, limit = inside * 0.99, limit * 1.01
        while inside < (middle := (inside + limit) / 2) < limit:
            holds = margin_exceeds(BRIDGE, *corner(gamma, middle, shares), space)
            inside, limit = (middle, limit) if holds else (inside, middle)
        for radius in [limit, *(limit + EPS * np.array([-1e6, -30, -1, 1, 30, 1e6]))]:
            found = jc.certify(BRIDGE, gamma, radius, space=space, max_boxes=3000)
            statuses.append(found.status)
            assert not (found.proved and radius >= limit)
            if found.witness is not None:
                check_witness(BRIDGE, gamma, radius, found.witness, space)
    assert set(statuses) == {jc.Status.OK, jc.Status.NOT_POSITIVE, jc.Status.UNDECIDED}


@pytest.mark.full
@pytest.mark.parametrize("p", [8, 12])
def test_a_perfect_dag_needs_no_splitting(p):
    dag, rng = band(p + 3, p - 1), np.random.default_rng(p)
    gamma, scale = random_centre(rng, dag, "covariance"), rng.uniform(0, 1, len(dag.edges))
    low, high, witness = jc.safe_radius(dag, gamma, scale, tolerance=1e-9, max_boxes=1)
    assert high * (1 - 1e-9) <= low < high
    check_witness(dag, gamma, Fraction(high) * rational(scale), witness, "covariance")


@pytest.mark.full
def test_a_wide_family_is_split():
    dag, rng = jc.DAG([(a, 14) for a in range(14)], range(15)), np.random.default_rng(0)
    gamma = unit(dag, rng.uniform(-0.3, 0.3, 14))
    limit = np.roots([14, 2 * abs(gamma.edges).sum(), (gamma.edges**2).sum() - 1]).max()
    low, high, _ = jc.safe_radius(dag, gamma)
    assert jc.safe_radius(dag, gamma, max_boxes=1).low < 0.99 * high <= low < limit < high


def test_centres_that_fail_and_boxes_that_cannot_move():
    for diagonal, edges in ([1, 1, 1], [0.8, 0.8]), ([1, 1, 1], [1, 0]), ([1, -1, 1], [0, 0]):
        gamma = jc.Entries(np.array(diagonal, float), np.array(edges, float))
        found, (low, high, witness) = (
            jc.certify(COLLIDER, gamma, 0.1),
            jc.safe_radius(COLLIDER, gamma),
        )
        assert found.status == jc.Status.NOT_POSITIVE and low == high == 0
        assert np.array_equal(found.witness.edges, edges) and np.array_equal(witness.edges, edges)
        with pytest.raises(ValueError, match="repair it first"):
            jc.widest_box(COLLIDER, gamma)
    assert jc.safe_radius(COLLIDER, GAMMA, 0) == (np.inf, np.inf, None)
    assert jc.certify(COLLIDER, GAMMA, 0).proved and not jc.widest_box(COLLIDER, GAMMA, 0).any()
    check_witness(COLLIDER, GAMMA, 1e308, jc.certify(COLLIDER, GAMMA, 1e308).witness, "covariance")


@pytest.mark.full
@pytest.mark.parametrize("space", ["covariance", "precision"])
def test_a_graph_without_edges(space):
    dag, gamma = jc.DAG([], "ab"), jc.Entries(np.array([2.0, 3.0]), np.zeros(0))
    assert jc.box_margin(dag, gamma, 0.1, space=space) == pytest.approx(2)
    assert jc.certify(dag, gamma, 0.1, space=space).proved
    assert jc.safe_radius(dag, gamma, space=space).low == np.inf
    assert jc.widest_box(dag, gamma, space=space).shape == (0,)


def test_it_computes_in_float64_whatever_is_set():
    with jax.enable_x64(False):
        low, high, witness = jc.safe_radius(COLLIDER, GAMMA, tolerance=1e-10)
    assert witness.edges.dtype == np.float64 and 0 < high - low < 1e-10


def test_what_one_proof_cannot_take():
    with pytest.raises(ValueError, match=r"not finite at \('b', 'c'\)"):
        jc.certify(COLLIDER, jc.Entries(np.ones(3), np.array([0.1, np.nan])), 0.1)
    with pytest.raises(TypeError, match="box_margin takes batches"):
        jc.certify(COLLIDER, GAMMA, np.zeros((4, 2)))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda radius: jc.certify(COLLIDER, GAMMA, radius))(0.1)
    with pytest.raises(ValueError, match="max_boxes"):
        jc.certify(COLLIDER, GAMMA, 0.1, max_boxes=0)
    with pytest.raises(ValueError, match="tolerance"):
        jc.safe_radius(COLLIDER, GAMMA, tolerance=0)


@SLOW
def test_the_widest_box_of_a_collider():
    radius = jc.widest_box(COLLIDER, GAMMA)
    np.testing.assert_allclose(radius, [0.373091, 0.339559], atol=1e-6)
    assert margin_exceeds(COLLIDER, *corner(GAMMA, radius, 1), "covariance")
    units = np.array([1e-8, 3, 1e5])
    held = jc.widest_box(COLLIDER, rescaled(COLLIDER, GAMMA, units), [0, 2])
    np.testing.assert_allclose(held, [0, (0.91**0.5 - 0.4) * 3e5], 1e-5)


@pytest.mark.full
@pytest.mark.parametrize(
    ("dag", "space"), [(band(5, 2), "covariance"), (BRIDGE, "covariance"), (BRIDGE, "precision")]
)
def test_the_widest_box_against_an_optimiser_of_the_corners(dag, space):
    """Corners that complete are necessary, so their best box is at least as good as any other."""
    rng, signs = np.random.default_rng(0), np.array(list(product([-1, 1], repeat=7)))
    for gap in 0.5, 1e-6:
        gamma, weights = random_centre(rng, dag, space, gap), rng.uniform(0.2, 3, 7)
        radius = jc.widest_box(dag, gamma, weights, space=space)
        assert jc.certify(dag, gamma, radius, space=space).proved
        room = margins(dag, gamma.diagonal, [gamma.edges], space)[0]

        def pivots(x, gamma=gamma, room=room):
            return (
                np.ravel(complete(dag, unit(dag, gamma.edges + np.exp(x) * signs), space).pivots)
                / room
            )

        start = np.log(radius)
        best = minimize(
            lambda x, weights=weights: -weights @ x,
            start,
            bounds=list(zip(start - 3, start + 3, strict=True)),
            constraints={"type": "ineq", "fun": pivots},
        )
        share = np.exp(weights @ (start - best.x) / weights.sum())
        assert 0.9 < share < 1.0001
