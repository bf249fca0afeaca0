"""`retract` and `violation` against a literal version, and where rounding is hardest on them."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcomplete as jc
from experiments.networks import SIZES, band
from tests import reference
from tests.completion.test_derivatives import check_two_derivatives
from tests.support import (
    CASES,
    assert_close,
    both_dtypes,
    both_spaces,
    complete,
    network,
    random_dag,
    rescaled,
    unit,
)

KNOT = random_dag(np.random.default_rng(2), 8, 0.7)


def literal(dag, edges, space, slack=0.05):
    """Node by node, with the share that is used up read from a whole completion."""
    edges, total, (tails, heads) = edges.copy(), 0, dag.edge_index.T
    covariance = space == "covariance"
    for node in dag.topological_order[:: 1 if covariance else -1]:
        with np.errstate(all="ignore"):
            matrix = reference.dense(dag, np.ones(len(dag.nodes)), edges)
            used = 1 - reference.complete(dag, matrix, space).pivots[node]
        factor = np.sqrt((1 - slack) / max(used, 1 - slack))
        edges[(heads if covariance else tails) == node] *= factor
        total -= np.log(factor)
    return edges, total


def test_worked_values():
    triangle, gamma = band(3, 3), jc.Entries([1, 1, 1], [1.2, 0.9, -0.9])
    assert_close(jc.retract(triangle, gamma).edges, [0.974679, 0.109669, -0.109669], 1e-6)
    assert_close(jc.violation(triangle, gamma), 2.312897, 1e-6)


@both_spaces
def test_any_units_agree_with_the_literal_version_and_room_is_kept(space):
    rng = np.random.default_rng(0)
    edges = rng.uniform(-1, 1, (12, len(KNOT.edges))) * np.geomspace(0.05, 3, 12)[:, None]
    scales = 10.0 ** rng.uniform(-12, 12, (12, 8))
    gamma = rescaled(KNOT, (np.ones(8), edges), scales)
    found, penalty = jc.retract(KNOT, gamma, space=space), jc.violation(KNOT, gamma, space=space)
    expected, totals = zip(*(literal(KNOT, each, space) for each in edges), strict=True)
    assert_close(rescaled(KNOT, found, 1 / scales).edges, expected, 1e-7)
    assert_close(penalty, totals, 1e-7)
    has_room = np.array(totals) == 0
    assert 0 < has_room.sum() < 12 and not penalty[has_room].any()
    np.testing.assert_array_equal(found.edges[has_room], gamma.edges[has_room])


@pytest.mark.full
@both_spaces
def test_two_derivatives_in_the_entries_and_the_slack(space):
    rng = np.random.default_rng(1)

    def both(x):
        arguments = KNOT, jc.Entries(x[1:9], x[9:]), x[0], space
        return jnp.append(jc.retract(*arguments).edges, jc.violation(*arguments))

    edges = rng.uniform(-1.2, 1.2, (3, len(KNOT.edges)))
    points = np.hstack([np.full((3, 1), 0.3), rng.uniform(0.8, 1.2, (3, 8)), edges])
    check_two_derivatives(both, points, rng, 1e-5)


def check_hard_input(dag, space, dtype):
    edges = np.random.default_rng(3).uniform(-1, 1, (64, len(dag.edges))).astype(dtype)
    edges[0], edges[1], edges[2] = 1, 0, 1e20 * edges[2]

    def total(edges):
        return jc.violation(dag, unit(dag, edges), space=space).sum()

    result = complete(dag, jc.retract(dag, unit(dag, edges), space=space), space)
    assert result.feasible.all() and result.pivots.dtype == dtype
    assert result.pivots.min() > 0.0499 and np.sort(result.pivots.min(1))[-2] < 0.06
    assert all(np.isfinite(each).all() for each in jax.value_and_grad(total)(edges))


@pytest.mark.full
@both_spaces
@both_dtypes
@pytest.mark.parametrize("width", [6, 50])
def test_wide_families_end_feasible_with_finite_gradients(width, space, dtype):
    check_hard_input(band(50, width), space, dtype)


@pytest.mark.full
@pytest.mark.parametrize("name", SIZES)
def test_adam_reaches_the_feasible_set_of_a_published_network(name):
    dag, rng = network(name)[0], np.random.default_rng(4)
    check_hard_input(dag, "covariance", np.float32)
    shape, adam = (128, len(dag.edges)), optax.adam(0.02)
    held = jc.constrain(dag, rng.normal(0, 0.4, shape).astype(np.float32))[0].edges
    free = rng.permuted(np.tile(np.arange(shape[1]) % 2 == 0, (128, 1)), axis=1)

    def build(edges):
        return unit(dag, jnp.where(free, edges, held))

    def step(_, state):
        slope = jax.grad(lambda edges: jc.violation(dag, build(edges)).sum())(state[0])
        updates, moments = adam.update(slope, state[1])
        return state[0] + updates, moments

    start = rng.uniform(-1, 1, shape).astype(np.float32)
    steps = 500 if len(dag.nodes) < 200 else 1500
    end, _ = jax.lax.fori_loop(0, steps, step, (start, adam.init(start)))
    assert jc.complete_covariance(dag, build(end)).feasible.mean() >= 0.99


@pytest.mark.slow
def test_a_bad_member_is_nan_alone():
    dag = jc.DAG([(0, 1), (0, 2), (1, 2)], range(4))
    values = np.tile([1, 1, 1, 1, 0.9, 0.9, -0.9], (9, 1))
    bad = [
        (0, 0),
        (2, -1),
        (3, 0),
        (1, np.inf),
        (4, np.inf),
        (5, -np.inf),
        (6, np.nan),
        (3, np.nan),
    ]
    for member, (place, value) in enumerate(bad):
        values[member, place] = value

    def results(values):
        gamma = jc.Entries(values[:, :4], values[:, 4:])
        return jnp.column_stack([jc.retract(dag, gamma).edges, jc.violation(dag, gamma)])

    found, slopes = results(values), jax.grad(lambda values: results(values)[-1].sum())(values)
    assert np.isnan(found[:-1]).all() and np.isfinite(found[-1]).all()
    assert not slopes[:-1].any() and slopes[-1].any() and np.isfinite(slopes).all()


@pytest.mark.parametrize("slack", [0, 1, -0.1, np.nan, [0.1, 0.2]])
@pytest.mark.parametrize("function", [jc.retract, jc.violation])
def test_a_bad_slack_raises(function, slack):
    with pytest.raises(ValueError, match="slack must"):
        function(KNOT, np.eye(8), slack)


@pytest.mark.full
def test_float32_stays_near_the_exact_retraction():
    case = json.loads((CASES / "near_the_boundary.json").read_text())
    dag = jc.DAG(case["edges"], case["nodes"])
    free = np.random.default_rng(0).normal(0, 1.5, (10_000, len(dag.edges))).astype(np.float32)
    edges = jc.constrain(dag, free)[0].edges.at[0].set(np.float32(case["correlations"]))
    found = jc.retract(dag, unit(dag, edges), 1e-4)
    moves = np.abs(found.edges - edges).max(1)
    assert moves[0] < 1e-4 and (moves > 0.1).mean() < 1e-3
    assert jc.complete_covariance(dag, found).pivots.min() >= 5e-5


def test_gradients_keep_the_whole_range_of_float32():
    """With one edge, the violation is log |e| − log(d₀ d₁) / 2 and a constant."""
    dag = jc.DAG([(0, 1)])
    gamma = jc.Entries(np.float32([[1, 1], [1e-30, 1e30]]), np.float32([[-1e25], [2]]))
    slopes = jax.grad(lambda gamma: jc.violation(dag, gamma).sum())(gamma)
    np.testing.assert_allclose(slopes.diagonal, -0.5 / gamma.diagonal, 1e-5)
    np.testing.assert_allclose(slopes.edges, 1 / gamma.edges, 1e-5)
