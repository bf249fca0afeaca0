"""Parts of a problem that do not interact, and results that must suit float32."""

from _thread import interrupt_main
from threading import Timer

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcomplete as jc
from jaxcomplete.plain import dense_repair
from tests.convex.problems import least_cost, symmetric
from tests.support import assert_close, matrix

DIAMOND, VALUES = np.array([(0, 1), (0, 2), (1, 3), (2, 3)]), np.array([-0.45, -0.45, 0.8, 0.8])


def on_edges(p, edges, values, elsewhere=np.nan):
    gamma, (i, j) = np.where(np.eye(p), 1, elsewhere), np.transpose(edges)
    gamma[i, j] = gamma[j, i] = values
    return gamma


def grid(n):
    nodes = np.arange(n * n).reshape(n, n)
    across, down = (np.stack([x[:, :-1].ravel(), x[:, 1:].ravel()], 1) for x in (nodes, nodes.T))
    return np.concatenate([across, down])


@pytest.fixture
def searched(monkeypatch):
    """The number of variables in each dense search."""
    sizes, repair = [], dense_repair.repair_at_once
    monkeypatch.setattr(
        dense_repair, "repair_at_once", lambda x: sizes.append(len(x.names)) or repair(x)
    )
    return sizes


@pytest.mark.full
@pytest.mark.parametrize("shift", [4, 3])  # apart, and joined at one node
def test_two_diamonds_are_repaired_as_one_is(shift):
    edges, p = np.concatenate([DIAMOND, DIAMOND + shift]), 4 + shift
    gamma, fixed = on_edges(p, edges, np.tile(VALUES, 2)), on_edges(p, edges, [0, 0, 1, 1] * 2, 0)
    found = jc.repair(gamma, edges.tolist(), fixed=fixed, lower=-0.5, full_output=True)
    assert found.distance == pytest.approx(2**0.5 * 1.958301, abs=1e-5) and found.converged
    with pytest.raises(jc.NotCompletable, match=f"among.* {shift + 3} "):
        upper = on_edges(p, edges[4:6], 0.5)
        jc.repair(gamma, edges.tolist(), fixed=fixed, lower=-0.5, upper=upper)


@pytest.mark.full
@pytest.mark.parametrize("space", ["covariance", "precision"])
def test_a_search_of_parts_equals_the_searches_in_any_order_and_under_transformations(space):
    rng, cycle = np.random.default_rng(0), [(0, 1), (0, 2), (1, 3), (2, 4), (3, 4)]
    parts = [DIAMOND, DIAMOND, np.array(cycle), np.array([(0, 2), (1, 2)])]
    values = [rng.uniform(-1, 1, (6, len(part))) * 1.2 for part in parts]
    alone = [
        jc.nearest(jc.DAG(part), jc.Entries(jnp.ones(part.max() + 1), x), space=space)
        for part, x in zip(parts, values, strict=True)
    ]
    edges = np.concatenate([part + 5 * n for n, part in enumerate(parts)])
    order = rng.permutation(len(edges))
    dag, given = jc.DAG(edges[order], rng.permutation(20).tolist()), np.hstack(values)[:, order]

    def total(x):
        found = jc.nearest(dag, jc.Entries(jnp.ones(20), x), space=space)
        return jnp.where(found.feasible, found.value**2, 0).sum(), found

    given[5, 0] = np.nan
    slopes, found = jax.jit(jax.grad(total, has_aux=True))(given)
    expected = np.hstack([each.entries.edges for each in alone])[:5, order]
    assert found.status.tolist() == [0] * 5 + [jc.Status.INVALID_INPUT]
    assert_close(found.entries.edges[:5], expected, 1e-4)
    np.testing.assert_array_equal(found.entries.edges[5], given[5])
    assert_close(slopes[:5], 4 * (given[:5] - expected), 1e-3)


@pytest.mark.full
def test_the_greatest_margin_of_two_diamonds_is_that_of_one():
    margins = [
        jc.maximize_margin(
            jc.DAG(np.concatenate([DIAMOND + 4 * n for n in range(k)])),
            jc.Entries(jnp.ones(4 * k), np.tile(VALUES, k)),
            [True, True, False, False] * k,
            lower=-0.5,
        ).value
        for k in (1, 2)
    ]
    assert margins[0] > 0 and margins[1] == pytest.approx(margins[0])


@pytest.mark.full
def test_a_long_dag_is_searched_only_where_it_fails(monkeypatch):
    sizes, edges = [], [(0, 2), *((n, n + 1) for n in range(1, 599))]
    nearest = jc.nearest
    record = lambda dag, *x, **y: sizes.append(len(dag.edges)) or nearest(dag, *x, **y)  # noqa: E731
    monkeypatch.setattr("jaxcomplete.explore.nearest", record)
    found = jc.repair(on_edges(600, edges, 0.8), edges, full_output=True)
    assert found.distance == pytest.approx(2 * (0.8 - 0.5**0.5), abs=1e-5)
    assert set(sizes) == {2} and len(found.changes) == 2


@pytest.mark.slow
@pytest.mark.parametrize("n", [14, pytest.param(22, marks=pytest.mark.full)])
def test_a_grid_is_searched_only_beside_its_faulty_cycle(n, searched):
    edges = grid(n)
    gamma = on_edges(n * n, edges, [-0.9] + [0.9] * (len(edges) - 1))
    found = jc.repair(gamma, full_output=True)
    assert found.distance == pytest.approx(0.545585, abs=1e-6) and found.converged
    assert max(searched) < 12 and sum(abs(a - b) > 1e-8 for *_, a, b in found.changes) == 4
    inverse = np.linalg.inv(found.matrix)
    assert np.abs(inverse[np.isnan(gamma)]).max() < 1e-7 * inverse.max()


@pytest.mark.parametrize("settings", [{"floor": 0}, {"floor": 0.05}, {"lower": -0.8}])
@pytest.mark.parametrize("is_hidden", [False, True])
@pytest.mark.full
def test_a_sparse_repair_matches_the_search_of_the_whole(settings, is_hidden, monkeypatch):
    edges, rng = grid(9), np.random.default_rng(0)
    gamma = on_edges(81, edges, rng.uniform(0.1, 0.4, len(edges)))
    for corner in 0, 60:
        block = np.ix_(*[corner + np.array([0, 1, 10, 9])] * 2)
        gamma[block] = matrix("1 .95 ? -.9; .95 1 .8 ?; ? .8 1 .9; -.9 ? .9 1")
    if is_hidden:  # Every cycle of this clique is valid.
        gamma[np.ix_(*[[7, 8, 16, 17]] * 2)] = 1.4 * np.eye(4) - 0.4
    found = jc.repair(gamma, full_output=True, **settings)
    monkeypatch.setattr(dense_repair, "_near_faults", lambda *_: None)
    whole = jc.repair(gamma, full_output=True, **settings)
    assert found.cost == pytest.approx(whole.cost, rel=1e-5) and found.converged
    assert found.bound <= whole.cost and np.linalg.eigvalsh(found.matrix)[0] > -1e-9


@pytest.mark.parametrize("between", [0, np.nan])
def test_blocks_are_repaired_one_by_one_in_any_order_and_units(between, searched):
    rng, gamma = np.random.default_rng(0), np.full((18, 18), float(between))
    places = rng.permutation(18).reshape(3, 6)
    blocks = [symmetric(rng.uniform(-x, x, (6, 6))) + np.eye(6) for x in (0.9, 0.9, 0.1)]
    for nodes, block, unit in zip(places, blocks, [1e-8, 1e8, 1], strict=True):
        gamma[np.ix_(nodes, nodes)] = block * unit
    found = jc.repair(gamma, floor=0.01)
    assert searched == [6, 6]
    for nodes, block, unit in zip(places, blocks, [1e-8, 1e8, 1], strict=True):
        distance = np.linalg.norm(found[np.ix_(nodes, nodes)] / unit - block)
        settings = {"fixed": block > 1, "weights": np.ones((6, 6)), "floor": 0.01}
        assert distance == pytest.approx(least_cost(block, **settings), abs=1e-4)


@pytest.mark.parametrize(
    ("p", "width", "count", "over_dag"),
    [
        (2, 2, 20, False),
        (8, 8, 20, False),
        (12, 3, 2, False),
        pytest.param(200, 200, 1, False, marks=pytest.mark.slow),
        pytest.param(12, 3, 20, True, marks=pytest.mark.full),
        pytest.param(1000, 1000, 1, False, marks=pytest.mark.full),
    ],
)
def test_a_default_repair_of_float32_can_be_factored_in_float32(p, width, count, over_dag):
    rng, gap = np.random.default_rng(p), np.abs(np.subtract.outer(range(p), range(p)))
    upper, known = (
        np.triu(rng.uniform(-1.2, 1.2, (count, p, p)), 1),
        np.minimum(gap, p - gap) < width,
    )
    spreads = 10 ** rng.uniform(-0.5, 0.5, p) if p < 10 else np.ones(p)
    gamma = np.where(known, upper + upper.mT + np.eye(p), np.nan) * np.outer(spreads, spreads)
    gamma, dag = gamma.astype(np.float32), np.argwhere(np.triu(known, 1)) if over_dag else None
    found = [*jc.repair(gamma, dag), jc.repair(pd.DataFrame(gamma[0]), dag)]
    found += [jc.repair(list(gamma[0]), dag, digits=7)] * (p < 10)
    assert np.isfinite(jnp.linalg.cholesky(np.array(found, np.float32))).all()
    moves = [
        np.nansum((x - gamma[0]) ** 2) for x in (found[0], jc.repair(gamma[0] * np.ones(1), dag))
    ]
    assert moves[0] == pytest.approx(moves[1], rel=1e-3, abs=1e-9)


@pytest.mark.full
def test_ctrl_c_ends_the_wait_for_a_compiled_repair(monkeypatch):
    edges, sent, nearest = grid(5).tolist(), [], jc.nearest
    values = np.random.default_rng(0).uniform(-1, 1, (600, len(edges)))
    gamma = np.stack([on_edges(25, edges, each) for each in values])

    def interrupted(*arguments, **limits):
        solution = nearest(*arguments, **limits)
        Timer(0.2, lambda: sent.append(solution) or interrupt_main()).start()
        return solution

    monkeypatch.setattr("jaxcomplete.explore.nearest", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jc.repair(gamma, edges)
    assert not sent[0].value.is_ready()
    jax.block_until_ready(sent)


@pytest.mark.parametrize(("p", "share"), [(30, 0.3), (110, 0.25)])
def test_only_the_entries_of_a_few_faults_change(p, share):
    """Each triangle of 0.9, 0.9 and −0.9 becomes one of ±0.5, whatever surrounds it."""
    rng, faults = np.random.default_rng(p), [(0, 1), (0, 2), (1, 2), (3, 4), (3, 5), (4, 5)]
    edges = np.argwhere(np.triu(rng.random((p, p)) < share, 1))
    edges = edges[(edges[:, 0] > 5) | (edges[:, 1] % 6 == edges[:, 0])]
    values = [*rng.uniform(-0.1, 0.1, len(edges)), *[0.9, 0.9, -0.9] * 2]
    gamma = on_edges(p, [*edges, *faults], values)
    found = jc.repair(gamma, floor=1e-6, full_output=True)
    assert found.converged and sorted(change[:2] for change in found.changes) == faults
    np.testing.assert_allclose([abs(change[3]) for change in found.changes], 0.5, 1e-5)
    precision = np.linalg.inv(found.matrix)
    spreads = np.sqrt(precision.diagonal())
    assert np.abs(precision / np.outer(spreads, spreads))[np.isnan(gamma)].max() < 1e-6


def test_a_repair_that_costs_nothing_has_converged():
    gamma, weights = (
        on_edges(3, [(0, 1), (1, 2), (0, 2)], x) for x in ([0.9, 0.9, -0.9], [1, 1, 0])
    )
    found = jc.repair(gamma, weights=weights, full_output=True)
    assert found.cost == 0 and found.converged and found.matrix[0, 2] >= 0.62


def test_a_code_for_a_missing_value_hides_no_small_change():
    """It pulls its entry to 1 − floor, so that two rows agree, and each takes their mean."""
    gamma = on_edges(3, [(0, 1), (1, 2), (0, 2)], [0.504, 0.5, 1e4])
    found = jc.repair(gamma, floor=0.01, lower=-0.999)
    assert_close(found[[0, 1, 0], [1, 2, 2]], [0.502, 0.502, 0.99], 1e-5)
