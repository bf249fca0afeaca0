"""Entries, variances, evidence, interventions and missing values, against dense algebra."""

import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import jaxcomplete as jc
from experiments.networks import band
from jaxcomplete.completion import models
from jaxcomplete.runtime import forced
from tests.support import accelerator, compilations, complete, later, random_dag, rescaled, unit

pytestmark = pytest.mark.filterwarnings(r"ignore:\w+\(\) is NaN")
KEY = jax.random.key(0)
FARM = jc.DAG([("rain", "soil"), ("soil", "crop"), ("rain", "crop")])
SCALES = np.array([1, 500, 0.01, 1, 20, 1e-3, 3])
PAIRS = [(a, b) for a in (4, 0, 2) for b in range(7)]
DIRECTED = ["covariance", "precision", "covariance batch", "precision batch"]
KINDS = [*DIRECTED, "chordal", "newton"]


@pytest.fixture(scope="module")
def farm():
    return jc.from_coefficients(FARM, [0.8, 0.5, 0.3], [1, 0.36, 0.5])


def test_evidence_and_intervention_differ(farm):
    seen, fixed = farm.condition({"soil": 2}), farm.condition(do={"soil": 2})
    assert_allclose(seen.mean, [1.6, 2, 1.48])
    assert_allclose(seen.matrix(), [[0.36, 0, 0.108], [0, 0, 0], [0.108, 0, 0.5324]])
    assert_allclose(fixed.mean, [0, 2, 1])
    assert_allclose(fixed.matrix(), [[1, 0, 0.3], [0, 0, 0], [0.3, 0, 0.59]])
    assert_allclose(farm.effects("rain"), [1, 0.8, 0.7])
    x = np.array([np.nan, np.nan, 1])
    assert farm.log_prob(x, ~np.isnan(x)) == pytest.approx(-1.420382, abs=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(seen)).matrix(), seen.matrix())
    with compilations() as compiled:
        farm.effects("soil"), farm.condition({"crop": 1})
    assert not compiled


def test_vectors_are_aligned_by_name(farm):
    sigma, weights = np.asarray(farm.matrix()), np.array([2.0, 0, -1])
    for given in ({"crop": -1, "rain": 2}, pd.Series({"crop": -1.0, "soil": 0, "rain": 2})):
        assert farm.variance(given) == pytest.approx(weights @ sigma @ weights)
    assert_allclose(farm.entry([("crop", "rain"), ("soil", "soil")]), sigma[[2, 1], [0, 1]])
    assert farm.entry([]).shape == (0,)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda model: model.entry([("rain", "Soil")]), "no node 'Soil'.*did you mean 'soil'"),
        (lambda model: model.entry(("rain", "soil")), "item of pairs as a pair.*got 'rain'"),
        (lambda model: model.effects("sun"), "no node 'sun'"),
        (lambda model: model.variance({"sun": 1}), "weights: .* 'sun'"),
        (lambda model: model.variance(pd.Series(1.0, [*FARM.nodes, "sun"])), "'sun'"),
        (lambda model: model.solve(np.ones(4)), r"x must have shape \(..., 3\)"),
        (lambda model: model.condition({"sun": 1}), "given: .* 'sun'"),
        (lambda model: model.condition({"soil": 1}, do={"soil": 2}), "both .* 'soil'"),
        (lambda model: model.condition({"soil": [1, 2]}, do={"rain": [1] * 3}), "'soil'.*'rain'"),
        (lambda model: model.condition({"soil": "wet"}), "'soil'.* must be numbers"),
        (lambda model: model.condition([1, 2]), "given must map names"),
        (lambda model: model.condition(mean=np.ones(2)), "mean must have shape"),
        (lambda model: model.log_prob(np.ones(3), np.arange(3)), "Boolean mask"),
        (lambda model: model.log_prob(np.ones(3), [True]), "observed must have shape"),
        (lambda model: model.log_prob(np.ones((2, 3)), np.ones((4, 3), bool)), "for observed"),
        (lambda model: model.log_prob(pd.Series(1.0, FARM.nodes[::-1]), [1, 0, 0]), "names too"),
    ],
)
def test_bad_input_is_named(farm, ask, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ask(farm)


def test_a_row_with_nan_and_no_mask_is_nan_with_advice(farm):
    with pytest.warns(UserWarning, match="`observed`"):
        assert np.isnan(farm.log_prob([np.nan, 0, 1]))


def test_a_pattern_has_no_causes():
    result = jc.complete_maxdet(FARM.skeleton(), np.eye(3))
    for ask in (lambda: result.effects("rain"), lambda: result.condition(do={"rain": 1})):
        with pytest.raises(ValueError, match=r"no causes.*get a Completion"):
            ask()


def problem(kind, dtype=np.float64, seed=1):
    """A function of the edges, and three members in mixed units, of which the second fails."""
    rng, space = np.random.default_rng(seed), kind.split()[0]
    graph = random_dag(rng, 7, 0.5)
    if kind in ("chordal", "newton"):
        graph = jc.Graph([(n, (n + 1) % 7) for n in range(6 + (kind == "newton"))], range(7))
    edges = rng.uniform(-0.35, 0.35, (3, len(graph.edges))).astype(dtype)
    edges[1, :2] = 1.5, np.nan if seed % 2 else 0
    units = rescaled(
        graph, unit(graph, np.ones(len(graph.edges))), SCALES ** (-1) ** (space == "precision")
    )
    diagonal, products = (each.astype(dtype) for each in units)

    def solve(edges):
        gamma = jc.Entries(diagonal, edges * jax.lax.broadcast_to_rank(products, edges.ndim))
        if isinstance(graph, jc.Graph):
            return jc.complete_maxdet(graph, gamma)
        if space == kind:
            return complete(graph, gamma, space)
        whole = jnp.broadcast_to(np.diag(diagonal), (*edges.shape[:-1], 7, 7))
        whole = whole.at[(..., *graph.edge_index.T)].set(gamma.edges)
        whole = whole.at[(..., *graph.edge_index.T[::-1])].set(gamma.edges)
        return complete(jc.DAGBatch(graph.adjacency()), whole, space)

    return graph, solve, edges


def answers(result, x, mask, has_causes):
    """Everything, in units of `SCALES`. `x` is `(rows, 1, p)`, in those units too."""
    scales = SCALES.astype(x.dtype)
    own = 1 / scales if getattr(result, "space", "") == "precision" else scales
    pairs = np.array(PAIRS).T
    with jax.numpy_rank_promotion("allow"):
        data, weights, vector = x * scales, x[0, 0] / scales, x[0, 0] / own
    do = {3: data[0, 0, 3]} if has_causes else None
    known = result.condition({5: data[..., 5], 1: data[..., 1]}, do=do, mean=data[1, 0])
    found = {
        "entry": (result.entry(PAIRS), own[pairs].prod(0)),
        "matvec": (result.matvec(vector), own),
        "solve": (result.solve(data[0, 0] if own is scales else weights), 1 / own),
        "variance": (result.variance(weights), 1),
        "mean": (known.mean, scales),
        "covariance": (known.matrix(), np.outer(scales, scales)),
        "covariances": (known.entry(PAIRS), scales[pairs].prod(0)),
        "rest": (known.variance(weights), 1),
        "few hidden": (result.log_prob(data, mask), 1),
        "few seen": (result.log_prob(data, ~mask), 1),
    }
    if has_causes:
        found["effects"] = result.effects(2), scales / scales[2]
    with jax.numpy_rank_promotion("allow"):
        return {name: value / units for name, (value, units) in found.items()}


def by_dense_algebra(graph, matrix, is_precision, x, mask):
    """The same for one matrix, which is scaled first."""
    matrix = matrix * np.outer(SCALES, SCALES) ** (1 if is_precision else -1)
    sigma, v, mean = np.linalg.inv(matrix) if is_precision else matrix, x[0], x[1]
    found = {"entry": matrix[tuple(np.array(PAIRS).T)], "variance": v @ sigma @ v}
    found |= {"matvec": matrix @ v, "solve": np.linalg.solve(matrix, v)}
    for name, seen in (("few hidden", mask), ("few seen", ~mask)):
        found[name] = [
            multivariate_normal(cov=sigma[o][:, o]).logpdf(row[o]) - np.log(SCALES[o]).sum()
            if o.any()
            else 0
            for row, o in zip(x, seen, strict=True)
        ]
    if isinstance(graph, jc.DAG):
        residual = np.eye(7)
        for node, parents in enumerate(map(list, graph.parent_index)):
            beta = np.linalg.solve(sigma[parents][:, parents], sigma[parents, node])
            residual[node, parents] = -beta
        found["effects"] = np.linalg.inv(residual)[:, 2]
        noise, intercepts = np.diag(residual @ sigma @ residual.T).copy(), residual @ mean
        residual[3], noise[3], intercepts[3] = np.eye(7)[3], 0, v[3]
        paths = np.linalg.inv(residual)
        sigma, mean = paths * noise @ paths.T, paths @ intercepts
    gain = np.linalg.solve(sigma[np.ix_([5, 1], [5, 1])], sigma[[5, 1]])
    rest = np.broadcast_to(sigma - sigma[:, [5, 1]] @ gain, (len(x), 7, 7))
    found |= {"mean": mean + (x - mean)[:, [5, 1]] @ gain, "covariance": rest}
    return found | {"covariances": rest[(..., *np.array(PAIRS).T)], "rest": rest @ v @ v}


def data_and_mask(dtype=np.float64):
    mask = np.ones((4, 1, 7), bool)
    mask[1, 0, 2] = mask[2, 0, [0, 5, 6]] = mask[3, 0, [1, 4]] = False
    return np.random.default_rng(0).normal(size=mask.shape).astype(dtype), mask


def check_answers(kind, dtype=np.float64, seed=1, transform=jax.jit):
    (graph, solve, edges), (x, mask) = problem(kind, dtype, seed), data_and_mask(dtype)
    with jax.numpy_dtype_promotion("strict"):
        found = transform(lambda r: answers(solve(r), x, mask, kind in DIRECTED))(edges)
    matrices = np.asarray(problem(kind, seed=seed)[1](edges.astype(float)).matrix())
    tolerance = 1e-9 if dtype is np.float64 else 1e-4
    for n in (0, 2):
        expected = by_dense_algebra(graph, matrices[n], "precision" in kind, x[:, 0], mask[:, 0])
        assert expected.keys() == found.keys()
        for name, value in found.items():
            members = np.moveaxis(value, 1 if value.shape[:2] == (4, 3) else 0, 0)
            assert value.dtype == dtype and np.isnan(members[1]).all(), name
            assert_allclose(members[n], expected[name], tolerance, tolerance, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [KINDS[0], *map(later, KINDS[1:])])
def test_answers_agree_with_dense_algebra(kind):
    check_answers(kind)


@pytest.mark.full
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS, 2)))
def test_answers_in_float32_on_other_graphs(seed, kind):
    check_answers(kind, np.float32, seed)


@pytest.mark.full
@pytest.mark.parametrize("path", ["dense", "accelerator", "pieces", "library"])
def test_the_other_paths_give_the_same_answers(path, monkeypatch):
    settings = {"dense": {"program_terms": 0}, "accelerator": {"backend": accelerator()}}
    if path == "pieces":
        monkeypatch.setattr(models, "_PIECE", 150)
    if path == "library":
        monkeypatch.setattr(models, "_MOST_RECORDED", 0)
    with forced(**settings.get(path, {})):
        check_answers("covariance")


@pytest.mark.full
@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_match_differences_and_pass_a_failed_member_by(kind):
    (_, solve, edges), (x, mask) = problem(kind), data_and_mask()

    @jax.jit
    def loss(shift, x):
        result = solve(edges + shift[None])
        found = answers(result, x, mask, kind in DIRECTED)
        found["draws"] = result.condition({0: x[0, 0, 0]}).draw(KEY, 4)[..., 3]
        if "batch" in kind:  # These take every pass, and the rest are slow to compile.
            found = {name: found[name] for name in ("matvec", "solve")}
        members = (jnp.moveaxis(v, int(v.shape[:2] == (4, 3)), 0)[::2] for v in found.values())
        return sum(jnp.sin(each).sum() for each in members)

    check_grads(loss, (jnp.zeros(edges.shape[1]), x), 1, atol=1e-5, rtol=1e-5, eps=1e-6)


@pytest.mark.full
def test_vmap_meshes_second_derivatives_and_a_traced_mask():
    (_, solve, edges), (x, mask) = problem("covariance"), data_and_mask()
    edges, row, seen = edges[::2], x[2, 0] * SCALES, mask[2, 0]

    def ask(edges, seen=seen):
        result = solve(edges)
        known = result.condition({1: 2.0}, do={3: 1.0})
        parts = known.mean[..., 0], known.variance(row), result.entry(PAIRS)[..., 3]
        return jnp.stack([*parts, result.variance(row), result.log_prob(row, seen)], -1)

    expected, mesh = ask(edges), jax.make_mesh((2,), ("batch",), (AxisType.Explicit,))
    assert_allclose(jax.vmap(ask)(edges, np.stack([seen, seen])), expected, 1e-9)
    assert_allclose(jc.sharded(ask)(edges), expected, 1e-9)
    with jax.set_mesh(mesh):
        spread = jax.device_put(edges, NamedSharding(mesh, PartitionSpec("batch")))
        assert_allclose(jax.jit(ask)(spread), expected, 1e-9)
    mapped = jax.vmap(lambda r: solve(r).condition({1: np.arange(3.0)}, do={3: 1.0}))(edges)
    assert_allclose(mapped.variance(row), np.repeat(expected[:, 1:2], 3, 1), 1e-9)
    check_grads(jax.jit(lambda r: jnp.log(ask(r) ** 2).sum()), (edges[0],), 2, ["rev"], eps=1e-6)


@pytest.mark.slow
def test_conditional_draws_have_their_moments_and_exact_values(farm):
    known = farm.condition({"crop": np.array([1.0, -3])}, mean={"rain": 5})
    draws = np.asarray(known.draw(KEY, 50_000))
    assert (draws[..., 2] == [1, -3]).all()
    assert_allclose(draws.mean(0), known.mean, atol=0.02)
    joint = np.cov(draws.reshape(-1, 6).T)
    assert_allclose(joint, np.kron(np.eye(2), known.matrix()[0]), atol=0.02)


@pytest.mark.slow
def test_small_residual_variances_survive_in_float32():
    chain = jc.DAG([("sales", "cost"), ("cost", "tax")])
    with jax.enable_x64(False):
        model = jc.from_coefficients(chain, [0.6, 0.3], [9e6, 0.09, 0.04])
        known = model.condition({"sales": 3000, "tax": 540.5})
        assert known.variance({"cost": 1}) == pytest.approx(1 / (1 / 0.09 + 0.09 / 0.04), 1e-3)
        assert known.mean[1] - 1800 == pytest.approx(0.5 * 0.027 / 0.0481, abs=1e-3)
        assert model.variance({"cost": 1, "sales": -0.6}) == pytest.approx(0.09, 1e-5)
        x = np.float32([[3000, np.nan, 540.5], [np.nan, np.nan, 540.5]])
        found = [model.log_prob(row, ~np.isnan(row)) for row in x]
    parts = [(3000, 9e6), (0.5, 0.0481), (540.5, 0.18**2 * 9e6 + 0.0481)]
    sales, rest, tax = (multivariate_normal(cov=v).logpdf(value) for value, v in parts)
    assert_allclose(found, [sales + rest, tax], atol=2e-3)


@pytest.mark.full
def test_what_rounding_would_spoil_is_nan_and_spoils_no_other_member():
    """y and w both measure x = a + b, with the same tiny noise. So they tell us x and no more."""
    dag = jc.DAG([("a", "x"), ("b", "x"), ("x", "y"), ("x", "w")], "abxyw")
    noise = np.float32([[1, 1, 1, tiny, tiny] for tiny in (1e-7, 1e-18)])
    x, masks = np.float32([1, 2, 3, 3, 3]), [[0, 0, 0, 1, 1], [1, 1, 0, 0, 1]]

    def ask(beta):
        model = jc.from_coefficients(dag, beta, noise)
        known = model.condition({"y": 3, "w": 3})
        densities = [model.log_prob(x, mask) for mask in masks]
        return jnp.stack([known.mean[:, 0], known.variance({"a": 1}), *densities], -1)

    with pytest.warns(UserWarning, match="rounding spoils"):
        found = ask(beta := np.ones(4, np.float32))
    twins = norm.logpdf(3, scale=3**0.5) + norm.logpdf(0, scale=2e-7**0.5)
    assert_allclose(found[0], [1, 2 / 3, twins, norm.logpdf([1, 2, 0]).sum()], 1e-3)
    assert np.isnan(found[1]).all()
    assert np.isfinite(jax.grad(lambda beta: ask(beta)[0].sum())(beta)).all()


@pytest.mark.full
def test_a_case_that_is_not_finite_spoils_no_gradient():
    x = np.array([[np.nan, 2, np.nan], [np.nan, np.nan, 1]])

    def first_case(beta):
        model = jc.from_coefficients(FARM, beta, [1, 0.36, 0.5])
        found = model.condition({"soil": x[:, 1]}).mean[:, 0], model.log_prob(x, [0, 1, 0])
        return jnp.stack(found)[:, 0], jnp.stack(found)[:, 1]

    slopes, others = jax.jacrev(first_case, has_aux=True)(np.array([0.8, 0.5, 0.3]))
    # With v = b² + 0.36, these are the slopes of 2b / v and of −(4 / v + log v) / 2 at b = 0.8.
    assert_allclose(slopes, [[-0.56, 0, 0], [2.4, 0, 0]], atol=1e-12)
    assert np.isnan(others).all()


@pytest.mark.full
def test_evidence_from_polars_and_traced_numbers_keep_float32():
    import polars

    model = jc.from_coefficients(FARM, np.float32([0.8, 0.5, 0.3]), np.float32([1, 0.36, 0.5]))
    known = model.condition(polars.DataFrame({"soil": [2, 1]}))
    assert_allclose(known.mean[:, 0], [1.6, 0.8], 1e-6)
    assert jax.jit(lambda x: model.condition({"soil": x}, mean=x).mean)(2.0).dtype == np.float32


@pytest.mark.full
@pytest.mark.parametrize("seed", range(3))
def test_tiny_residuals_on_random_dags_against_exact_fractions(seed):
    rng = np.random.default_rng(seed)
    dag, given = random_dag(rng, 8, 0.5), rng.permutation(8)[:3].tolist()
    beta, noise = rng.normal(size=len(dag.edges)), 10 ** rng.uniform(-12, 6, 8)
    exact = np.vectorize(Fraction, [object])
    paths, mean = exact(np.eye(8)), exact(np.zeros(8))
    for node in dag.topological_order:
        for (parent, child), coefficient in zip(dag.edges, exact(beta), strict=True):
            paths[node] += (child == node) * coefficient * paths[parent]
    sigma, model = paths * exact(noise) @ paths.T, jc.from_coefficients(dag, beta, noise)
    x, density = np.asarray(model.draw(KEY, 1)[0]), 0
    for node in given:
        gain, gap = sigma[node] / sigma[node, node], Fraction(x[node]) - mean[node]
        density += multivariate_normal(cov=float(sigma[node, node])).logpdf(float(gap))
        mean, sigma = mean + gain * gap, sigma - np.outer(gain, sigma[node])
    known, sigma = model.condition({node: x[node] for node in given}), sigma.astype(float)
    spreads = np.sqrt(sigma.diagonal())
    assert (abs(known.matrix() - sigma) <= 1e-6 * np.outer(spreads, spreads)).all()
    assert (abs(np.asarray(known.mean) - mean.astype(float)) <= 1e-5 * spreads).all()
    assert model.log_prob(x, np.isin(range(8), given)) == pytest.approx(density, abs=1e-5)


@pytest.mark.full
def test_predictions_agree_with_pgmpy():
    from pgmpy.factors.continuous import LinearGaussianCPD
    from pgmpy.models import LinearGaussianBayesianNetwork

    rng = np.random.default_rng(0)
    dag = jc.DAG([(f"n{a}", f"n{b}") for a, b in random_dag(rng, 8, 0.5).edges])
    spreads = rng.uniform(0.3, 3, len(dag.nodes))
    peer, beta = LinearGaussianBayesianNetwork(dag.edges), {e: rng.normal() for e in dag.edges}
    for node, spread in zip(dag.nodes, spreads, strict=True):
        own = {parent: value for (parent, child), value in beta.items() if child == node}
        peer.add_cpds(LinearGaussianCPD(node, [rng.normal(), *own.values()], spread, list(own)))
    mean = pd.Series(peer.to_joint_gaussian()[0], list(nx.topological_sort(peer)))
    cases = pd.DataFrame(rng.normal(size=(5, 3)), columns=["n6", "n1", "n3"])
    names, means, covariance = peer.predict_probability(cases)
    model = jc.from_coefficients(dag, list(beta.values()), spreads**2)
    known, hidden = model.condition(cases, mean=mean), [dag.index[name] for name in names]
    assert_allclose(known.mean[:, np.array(hidden)], means, atol=1e-5)
    assert_allclose(np.asarray(known.matrix())[0][np.ix_(hidden, hidden)], covariance, atol=1e-5)


@pytest.mark.full
def test_a_frame_with_blanks_and_a_graph_with_no_edges():
    data = pd.DataFrame({"b": [1.0, np.nan], "id": ["x", "y"], "a": [np.nan, 2.0]})
    model = jc.from_coefficients(jc.DAG([], "ab"), [], [4.0, 1])
    expected = [multivariate_normal(cov=v).logpdf(x) for x, v in ((1, 1), (2, 4))]
    assert_allclose(model.log_prob(data, data.notna()), expected)
    assert_allclose(model.condition({"a": 1}).matrix(), [[0, 0], [0, 1]])
    assert_allclose(model.condition().variance([1, 1]), 5)


@pytest.mark.full
def test_a_long_band_never_forms_a_matrix():
    p, dag = 3000, band(3000, 2)

    def work(beta):
        model = jc.from_coefficients(dag, beta, jnp.ones(p))
        known, ones = model.condition({5: 1.0, 2000: 2.0}, do={9: 1.0}), jnp.ones(p)
        parts = [model.entry([(0, p - 1)]), model.matvec(ones), model.solve(ones), model.effects(0)]
        parts += [model.variance(ones), known.mean, known.entry([(0, 1)]), known.draw(KEY, 2)]
        parts += [model.log_prob(ones, np.arange(p) > 2), model.log_prob(ones, np.arange(p) < 2)]
        return sum(part.sum() for part in parts)

    compiled = jax.jit(work).lower(jnp.full(len(dag.edges), 0.3)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * p * p


def test_rows_whose_labels_differ_are_not_paired():
    pd = pytest.importorskip("pandas")
    model = jc.from_coefficients(jc.DAG([("a", "b"), ("b", "c")]), [0.5, 0.5])
    x = pd.DataFrame({"a": [1.0, 2.0], "b": [0.0, np.nan], "c": [3.0, 4.0]})
    with pytest.raises(ValueError, match="row labels in given and do differ"):
        model.condition({"a": x.a}, do={"c": x.c[::-1]})
    with pytest.raises(ValueError, match="row labels in x and observed differ"):
        model.log_prob(x, x.notna()[::-1])
    with pytest.raises(TypeError, match="one node"):
        model.effects(["a", "b"])
