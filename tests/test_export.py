"""Everything numerical lowers for accelerators. That needs no device, and says nothing of speed."""

import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcomplete as jc
from jaxcomplete.montecarlo import rounds
from jaxcomplete.montecarlo.experiment import Experiment
from jaxcomplete.runtime import forced
from tests.sampling.graphs import DIAMOND, band, complete
from tests.support import both_spaces, random_dag

#: Large enough to run as a loop over steps, where the diamond is straight-line code.
LARGE = random_dag(np.random.default_rng(0), 20, 0.3)
PLATFORMS, KEY = ("cuda", "tpu"), jax.random.key(0)
TURNED, STAR = jc.DAG([(2, 0), (2, 3), (0, 1), (3, 1)]), jc.Graph([(0, 1), (0, 2), (0, 3)])


def lower(function, *arguments):
    """For both platforms at once, with no host callback and no product at reduced precision."""
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(function), platforms=PLATFORMS)(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == PLATFORMS
    assert not re.search("callback|lapack", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in product for product in products)
    return products


def with_gradient(function):
    def total(edges):
        leaves = jax.tree.leaves(function(edges))
        return sum(leaf.astype(edges.dtype).sum() for leaf in leaves)

    return jax.value_and_grad(total)


def batch(dag, size=3000):
    return jax.ShapeDtypeStruct((size, len(dag.edges)), jnp.float32)


def correlations(dag, edges):
    return jc.Entries(jnp.ones(len(dag.nodes)), edges)


@pytest.mark.full
@both_spaces
@pytest.mark.parametrize("dag", [DIAMOND, LARGE])
def test_completion_and_its_gradient(dag, space):
    def everything(edges):
        result = complete(dag, correlations(dag, edges), space)
        return result, result.matrix(), result.inverse()

    lower(with_gradient(everything), batch(dag))


@pytest.mark.full
@pytest.mark.parametrize("smooth", [0.0, 0.1])
@pytest.mark.parametrize("margin", ["covariance_margin", "precision_margin"])
def test_margins_and_their_gradients(margin, smooth):
    function = getattr(jc, margin)
    lower(with_gradient(lambda r: function(LARGE, correlations(LARGE, r), smooth)), batch(LARGE))


@pytest.mark.full
def test_family_margins_and_their_gradient():
    lower(with_gradient(lambda r: jc.family_margins(LARGE, correlations(LARGE, r))), batch(LARGE))


@pytest.mark.full
@both_spaces
def test_coordinates_and_their_gradients(space):
    lower(with_gradient(lambda free: jc.constrain(LARGE, free, space)), batch(LARGE))
    lower(
        with_gradient(lambda r: jc.unconstrain(LARGE, correlations(LARGE, r), space)), batch(LARGE)
    )


@pytest.mark.slow
def test_a_wide_clique_multiplies_at_full_precision():
    dag = band(40, 40)
    assert lower(with_gradient(lambda free: jc.constrain(dag, free)), batch(dag, 8))


@pytest.mark.slow
def test_a_batch_of_any_size():
    (size,) = jax.export.symbolic_shape("size")

    def logdet(free):
        return jc.complete_covariance(LARGE, jc.constrain(LARGE, free)[0]).logdet

    lower(logdet, batch(LARGE, size))


@pytest.mark.full
def test_sampling_volume_and_a_block_of_monte_carlo():
    lower(lambda key: jc.sample_weighted(key, DIAMOND, 100), jax.random.key(0))
    lower(lambda key: jc.volume(key, DIAMOND, 10**9), jax.random.key(0))
    with jax.enable_x64(False):
        experiment = Experiment(DIAMOND, "covariance", None, None, lambda result: result.logdet)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("batch",))
    lower(rounds._compile(experiment, mesh, 1024, 10), np.zeros((1, 6), np.uint32), None)


@pytest.mark.full
@pytest.mark.parametrize("graph", [band(3, 3), DIAMOND, DIAMOND.skeleton(), band(4, 2).skeleton()])
def test_repair_and_bounds_for_a_batch_of_any_size(graph):
    def job(edges):
        gamma = correlations(graph, edges)
        return jc.nearest(graph, gamma).entries if graph.directed else jc.bounds(graph, gamma)

    edges = np.random.default_rng(1).uniform(-0.9, 0.9, (5, len(graph.edges)))
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"n, {len(graph.edges)}"), float)
    found = jax.export.export(jax.jit(job))(like).call(edges)
    for actual, expected in zip(found, jax.jit(job)(edges), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-6)


def _by_splitting(gamma):
    with forced(repair_methods=("splitting",)):
        return jc.nearest(jc.DAG([(0, 1), (0, 2), (1, 2), (2, 3)]), gamma).value


def _model(result):
    x = jnp.ones(4)
    return (
        result.matrix(),
        result.inverse(),
        result.cholesky(),
        result.log_prob(x),
        result.draw(KEY, 2),
    )


#: The public functions that the tests above leave out. The nodes are in no topological order.
OTHERS = {
    "covariance model": lambda gamma: _model(jc.complete_covariance(TURNED, gamma)),
    "precision model": lambda gamma: _model(jc.complete_precision(TURNED, gamma)),
    "maxdet model": lambda gamma: _model(jc.complete_maxdet(TURNED, gamma)),
    "coefficients": lambda gamma: jc.from_coefficients(TURNED, gamma.edges),
    "closure": lambda gamma: jc.complete_via_closure(TURNED, gamma).logdet,
    "verdicts": lambda gamma: (
        jc.is_partial_pd(TURNED, gamma),
        jc.in_model(TURNED, jc.complete_covariance(TURNED, gamma).matrix()),
    ),
    "retraction": lambda gamma: (jc.retract(TURNED, gamma), jc.violation(TURNED, gamma)),
    "rays": lambda gamma: (jc.edge_range(TURNED, gamma), jc.boundary(TURNED, gamma, gamma)),
    "bounds": lambda gamma: (jc.bounds(TURNED, gamma), jc.variance_bounds(TURNED, gamma, [1] * 4)),
    "completions": lambda gamma: jc.sample_completions(
        KEY, STAR, jc.Entries(gamma.diagonal, gamma.edges[0, :3]), 2
    ),
}
SEARCHES = {
    "nearest, full": lambda gamma: (
        jc.nearest(
            band(3, 3), correlations(band(3, 3), gamma.edges[:, :3]), [True, False, False]
        ).value
    ),
    "nearest, by splitting": _by_splitting,
    "nearest": lambda gamma: jc.nearest(TURNED, gamma, lower=-0.5).value,
    "nearest_failure": lambda gamma: jc.nearest_failure(TURNED, gamma).distance,
    "maximize_margin": lambda gamma: jc.maximize_margin(TURNED, gamma, [True, False] * 2).value,
    "minimize": lambda gamma: (
        jc.minimize(
            lambda r: ((r - gamma.edges[0]) ** 2).sum(),
            partial(correlations, TURNED),
            jnp.zeros(4),
            TURNED,
            optimizer=optax.lbfgs(),
        ).value
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS),
        *(pytest.param(name, marks=pytest.mark.full) for name in SEARCHES),
    ],
)
def test_every_other_function_and_its_gradient_multiply_at_full_precision(name):
    job = (OTHERS | SEARCHES)[name]
    lower(with_gradient(lambda edges: job(correlations(TURNED, edges))), batch(TURNED, 20))


@pytest.mark.slow
def test_a_function_of_entries_and_results_is_serialised(tmp_path):
    dag = jc.DAG([("a", ("b", 1)), (2, ("b", 1))])

    def job(gamma, result):
        named = jc.LabelledMatrix(dag.nodes, result.matrix())
        return jc.complete_precision(dag, gamma), jc.complete_maxdet(dag, gamma), named, dag

    gamma = correlations(dag, jnp.array([0.3, 0.4]))
    arguments = gamma, jc.complete_covariance(dag, gamma)
    path = tmp_path / "exported"
    path.write_bytes(jax.export.export(jax.jit(job))(*arguments).serialize())
    found, expected = (
        jax.export.deserialize(bytearray(path.read_bytes())).call(*arguments),
        job(*arguments),
    )
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-14), found, expected)


def test_the_results_of_iterations_can_be_serialised():
    gamma = correlations(DIAMOND, jnp.zeros(4))
    like = jax.eval_shape(
        lambda: (
            jc.complete_maxdet(DIAMOND, gamma),
            jc.volume(KEY, DIAMOND, 100),
            jc.Solution(DIAMOND, "covariance", gamma, *[0.0] * 8),
        )
    )
    exported = jax.export.export(jax.jit(lambda results: results))(like)
    assert jax.export.deserialize(exported.serialize()).in_tree == exported.in_tree


@pytest.mark.parametrize("function", [jc.complete_covariance, jc.violation, jc.edge_range])
def test_a_batch_past_32_bits_is_refused(function):
    gamma = jc.Entries(
        *(jax.ShapeDtypeStruct(shape, "f4") for shape in ((2**16, 1, 4), (2**15, 4)))
    )
    with pytest.raises(ValueError, match="2,147,483,648 members, and one call takes at most"):
        jax.eval_shape(partial(function, DIAMOND), gamma)


@pytest.mark.slow
def test_an_export_for_a_cpu_runs_in_a_process_without_our_code(tmp_path):
    collider = jc.DAG([(0, 2), (1, 2)])
    margin = jax.jit(
        lambda edges: jc.covariance_margin(collider, jc.Entries(jnp.ones(3, "f4"), edges))
    )
    exported = jax.export.export(margin, platforms=["cpu"])(jnp.zeros(2, "f4"))
    (tmp_path / "margin").write_bytes(exported.serialize())
    code = """if True:
        import sys, jax
        exported = jax.export.deserialize(bytearray(open("margin", "rb").read()))
        assert abs(exported.call(jax.numpy.array([0.3, 0.4], "f4")) - 0.5) < 1e-6
        assert "jaxcomplete" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=100)


TWO_DIAMONDS = jc.DAG([(a + n, b + n) for n in (0, 4) for a, b in TURNED.edges])
GIVEN = {TURNED.edges[2]: 0.1}
EVERY_JOB = (
    OTHERS
    | SEARCHES
    | {
        "parts": lambda gamma: (
            jc.nearest(
                TWO_DIAMONDS, correlations(TWO_DIAMONDS, jnp.tile(gamma.edges, (1, 2)))
            ).value
        ),
        "coordinates": lambda gamma: jc.unconstrain(
            TURNED, jc.constrain(TURNED, gamma.edges[:, :3], given=GIVEN)[0], given=GIVEN
        ),
        "draws": lambda gamma: jc.sample(KEY, TURNED, 2, gamma.edges[0, 0], given=GIVEN),
        "cycle": lambda gamma: jc.sample_completions(KEY, TURNED, gamma.member(0), 2),
        "chains": lambda gamma: jc.sample_completions(KEY, TURNED, gamma.member(0), 2, sweeps=9),
        "probability": lambda gamma: jc.probability(KEY, TURNED, jc.Normal(gamma.edges, 0.1)),
        "box": lambda gamma: jc.box_margin(TURNED, gamma, 0.1),
        "smooth": lambda gamma: jc.covariance_margin(TURNED, gamma, 0.1),
    }
)


@pytest.mark.full
@pytest.mark.parametrize("name", EVERY_JOB)
def test_float32_may_follow_float64_on_one_graph(name):
    """JAX remembers the dtype that it gave a NumPy array, so cached tables must have 32 bits."""
    lowered = []
    for dtype in np.float64, np.float32:
        with jax.enable_x64(dtype == np.float64):
            job = jax.jit(lambda edges: EVERY_JOB[name](correlations(TURNED, edges)))
            lowered.append(job.lower(jax.ShapeDtypeStruct((3, len(TURNED.edges)), dtype)))
    assert "float64" not in {each.dtype.name for each in jax.tree.leaves(lowered[1].out_info)}
