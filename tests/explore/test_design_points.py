import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomplete as jc
from experiments.networks import band
from tests import reference
from tests.support import (
    assert_close,
    both_spaces,
    complete,
    later,
    margin,
    random_dag,
    rescaled,
    unit,
)

COLLIDER = jc.DAG([("a", "c"), ("b", "c")])
DIAMOND = jc.DAG([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
EDGES = np.array([0.6, 0.5, 0.8, 0.7])
both_norms = pytest.mark.parametrize("norm", [2, math.inf])


@pytest.mark.parametrize(
    ("dag", "edges", "norm", "distance"),
    [
        (DIAMOND, EDGES, 2, 0.071117),
        pytest.param(DIAMOND, EDGES, math.inf, 0.040224, marks=pytest.mark.slow),
        later(COLLIDER, [0.3, 0.4], math.inf, 0.355337),
        later(band(5, 5), np.zeros(10), 2, (5 / 8) ** 0.5),
        later(band(5, 5), np.zeros(10), math.inf, 1 / 4),
    ],
)
def test_known_distances_end_on_the_boundary(dag, edges, norm, distance):
    found = jc.nearest_failure(dag, unit(dag, edges), norm=norm)
    assert found.distance == pytest.approx(distance, abs=1e-6)
    assert_close(np.linalg.norm(found.entries.edges - np.array(edges), norm), found.distance)
    literal = reference.complete(
        dag, reference.dense(dag, *map(np.asarray, found.entries)), "covariance"
    )
    assert abs(literal.pivots[found.node]) < 1e-12


@pytest.mark.full
def test_each_member_has_its_own_outcome_in_any_units():
    edges = np.array([EDGES, [0.6, 0.5, 0.9, 0.9], [np.nan, 0, 0, 0], EDGES, EDGES, EDGES])
    scales, spreads = np.ones((6, 4)), np.array([1e-6, 3, 1e5, 7])
    scales[3], scales[4, :3], scales[5] = 0, 0, 1e-3
    gamma = rescaled(DIAMOND, unit(DIAMOND, edges), spreads[None])
    with pytest.warns(UserWarning, match="NaN where"):
        found = jc.nearest_failure(
            DIAMOND, gamma, rescaled(DIAMOND, unit(DIAMOND, scales), spreads[None]).edges
        )
    room = jc.edge_range(DIAMOND, unit(DIAMOND, EDGES))[1][3] - 0.7
    np.testing.assert_allclose(found.distance, [0.071117, 0, np.nan, np.inf, room, 71.117], 1e-5)
    d = DIAMOND.index["d"]
    assert found.node.tolist() == [d, d, -1, -1, d, d]
    np.testing.assert_array_equal(found.entries.edges[1:4], gamma.edges[1:4])
    np.testing.assert_array_equal(found.entries.edges[4, :3], gamma.edges[4, :3])


def test_bad_settings_raise_or_are_nan_under_a_trace():
    gamma = unit(COLLIDER, [0.3, 0.4])
    with pytest.raises(ValueError, match=r"scale must .* -1.0 for the edge 'b' -> 'c'"):
        jc.nearest_failure(COLLIDER, gamma, [1, -1])
    with pytest.raises(ValueError, match="norm must be 2 or"):
        jc.nearest_failure(COLLIDER, gamma, norm=1)
    distance = jax.jit(lambda scale: jc.nearest_failure(COLLIDER, gamma, scale).distance)
    assert np.isnan(distance(-1.0)) and distance(0.5) == pytest.approx(1)
    assert jc.nearest_failure(jc.DAG([], "ab"), np.eye(2)).distance == np.inf


@pytest.mark.full
@pytest.mark.parametrize(("space", "norm"), [("covariance", 2), ("precision", math.inf)])
def test_derivatives_match_finite_differences(space, norm):
    def found(numbers):
        diagonal, edges, scale = numbers.reshape(3, 4)
        result = jc.nearest_failure(DIAMOND, jc.Entries(diagonal, edges), scale, norm, space)
        return jnp.append(result.distance, result.entries.edges)

    at, steps = np.r_[1.1, 0.9, 1.3, 1, 0.7 * EDGES, 1, 2, 0.5, 1.5], 1e-4 * np.eye(12)
    ends = jax.vmap(found)(np.concatenate([at + steps, at - steps]))
    slopes = (ends[:12] - ends[12:]).T / 2e-4
    assert_close(jax.jacrev(found)(at), slopes, 1e-2)
    assert_close(jax.jacfwd(lambda x: found(x)[0])(at), slopes[0], 1e-6)


def by_independent_starts(dag, edges, space, norm, rng, starts=200, rounds=60):
    """Each start climbs by itself: it keeps the best of some random turns of its ray."""
    directions, sizes = rng.normal(size=(starts, len(edges))), np.full(starts, 1.0)
    best, own = np.full(starts, np.inf), np.arange(starts)
    for _ in range(rounds):
        trials = directions + sizes[:, None] * rng.normal(size=(12, *directions.shape))
        trials = trials if norm == 2 else np.clip(trials * 1.05, -1, 1)
        trials /= np.linalg.norm(trials, norm, -1, keepdims=True)
        along = jc.Entries(np.zeros(len(dag.nodes)), trials)
        reach = np.asarray(jc.boundary(dag, unit(dag, edges), along, space))
        gains = reach.min(0) < best
        directions[gains], best = (
            trials[reach.argmin(0), own][gains],
            np.minimum(best, reach.min(0)),
        )
        sizes *= np.where(gains, 0.95, 0.7)
    return best.min()


@both_spaces
@both_norms
@pytest.mark.parametrize("seed", list(map(later, range(5))))
def test_no_independent_start_finds_a_nearer_failure(seed, space, norm):
    rng = np.random.default_rng(seed)
    dag = random_dag(rng, 5 + seed % 3, [0.5, 0.7, 1, 0.6, 0.4][seed])
    edges = np.array(jc.sample(jax.random.key(seed), dag, 5, 2.0, space).edges)
    edges *= (rng.random(edges.shape) < [[1], [1], [0.6], [0.3], [0]]) * 0.6
    assert complete(dag, unit(dag, edges), space).feasible.all()
    found = jc.nearest_failure(dag, unit(dag, edges), norm=norm, space=space)
    assert np.abs(margin(dag, found.entries, space)).max() < 1e-9
    rivals = [by_independent_starts(dag, each, space, norm, rng) for each in edges]
    assert (found.distance <= 1.001 * np.array(rivals)).all(), (found.distance, rivals)
