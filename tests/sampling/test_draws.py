import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcomplete as jc
from tests.sampling.graphs import CHAIN, COLLIDER, DIAMOND, KEY, KITE, band, complete
from tests.support import both_dtypes, both_spaces, later

N = 20_000


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


def by_rejection(dag, space, eta):
    """Edges and logdet of draws from the cube, kept with probability det^(eta - 1)."""
    rng = np.random.default_rng(0)
    edges = rng.uniform(-1, 1, (400_000, len(dag.edges)))
    logdet = np.asarray(complete(dag, jc.Entries(np.ones(len(dag.nodes)), edges), space).logdet)
    kept = np.log(rng.random(len(edges))) < (eta - 1) * logdet  # false where logdet is NaN
    return edges[kept], logdet[kept]


@pytest.mark.parametrize(("dag", "moment"), [(COLLIDER, 1 / 4), later(CHAIN, 1 / 3)])
def test_the_disc_and_the_square(dag, moment):
    gamma = jc.sample(KEY, dag, N)
    assert gamma.edges.shape == (N, 2)
    assert np.array_equal(gamma.diagonal, np.ones((N, 3)))
    for edge in np.asarray(gamma.edges).T:
        assert_mean(edge**2, moment)


@pytest.mark.slow
@pytest.mark.parametrize("space", ["covariance", later("precision")])
@pytest.mark.parametrize("eta", [1.0, 2.0])
def test_draws_match_rejection_from_the_cube(space, eta):
    gamma = jc.sample(KEY, KITE, N, eta, space)
    edges, logdet = by_rejection(KITE, space, eta)
    ours, logdets = np.asarray(gamma.edges), complete(KITE, gamma, space).logdet
    # The cycles' products see the joint law, where the margins are blind to signs.
    pairs = [(logdets, logdet), (ours[:, :4].prod(1), edges[:, :4].prod(1))]
    for drawn, expected in [*pairs, *zip(ours.T, edges.T, strict=True)]:
        assert stats.ks_2samp(drawn, expected).pvalue > 1e-3
    assert len(np.unique(ours[:, 0])) == N
    assert abs(np.corrcoef(logdets[1:], logdets[:-1])[0, 1]) < 4 / np.sqrt(N)


def test_weights_correct_the_proposals():
    gamma, log_weights = jc.sample_weighted(KEY, KITE, N)
    squares, expected = np.asarray(gamma.edges[:, 0]) ** 2, by_rejection(KITE, "covariance", 1)[0]
    assert (log_weights <= 0).all()
    assert abs(squares.mean() - (expected[:, 0] ** 2).mean()) > 0.03
    weighted = np.average(squares, weights=np.exp(log_weights))
    assert_allclose(weighted, (expected[:, 0] ** 2).mean(), atol=0.008)


@pytest.mark.full
def test_a_band_needs_no_rejection_and_keeps_its_law():
    dag = band(5, 2)
    gamma, log_weights = jc.sample_weighted(KEY, dag, N, 2.0)
    assert not log_weights.any()
    for drawn, expected in zip(gamma.edges.T, by_rejection(dag, "covariance", 2)[0].T, strict=True):
        assert stats.ks_2samp(drawn, expected).pvalue > 1e-3


@pytest.mark.full
@both_spaces
@pytest.mark.parametrize("eta", [0.1, 1.0, 4.0])
def test_a_complete_dag_gives_lkj(space, eta):
    law = stats.beta(eta + 1.5, eta + 1.5)
    for edge in np.asarray(jc.sample(KEY, band(5, 5), N, eta, space).edges).T:
        assert stats.kstest((edge + 1) / 2, law.cdf).pvalue > 1e-4


@pytest.mark.full
@both_spaces
@both_dtypes
def test_draws_that_crowd_the_boundary_are_feasible_in_their_dtype(space, dtype):
    with jax.numpy_dtype_promotion("strict"):
        exact = jc.sample(KEY, KITE, N, 0.1, space, dtype=dtype)
        extreme, log_weights = jc.sample_weighted(KEY, KITE, N, 1e-3, space, dtype=dtype)
    assert np.isfinite(log_weights).all()
    for gamma in (exact, extreme):
        assert gamma.edges.dtype == gamma.diagonal.dtype == dtype
        assert complete(KITE, gamma, space).feasible.all()


@pytest.mark.slow
def test_moving_draws_inside_keeps_their_law():
    with jax.enable_x64(False):
        edges = np.asarray(jc.sample(KEY, CHAIN, N, 0.1).edges)
    assert edges.dtype == np.float32
    assert (abs(edges) < 1).all()
    assert_mean(edges[:, 0] ** 2, 1 / 1.2)
    assert_mean(1 - edges[:, 1] ** 2 < 1e-4, stats.beta(0.1, 0.5).cdf(1e-4))


@pytest.mark.full
def test_draws_depend_neither_on_n_nor_on_the_chunks(force):
    expected = jc.sample(KEY, KITE, N).edges[:300]
    force(proposals_at_once=64)
    assert_allclose(jc.sample(KEY, KITE, 300).edges, expected, atol=1e-13)


@pytest.mark.full
def test_low_acceptance_is_reported_before_the_work(force):
    force(proposals_at_once=4096)  # An accelerator would have all N from its first proposals.
    crowded = jc.DAG(
        [(a, b) for a in (0, 1) for b in range(2, 16)]
        + [(a, b) for a in range(2, 16) for b in range(16, 28)]
    )
    with pytest.raises(ValueError, match=r"acceptance is too low.*sample_weighted"):
        jc.sample(KEY, crowded, 1000)
    with pytest.raises(
        ValueError, match=r"about 0\.\d+ of the .* limit is 21,000; raise max_proposals"
    ):
        jc.sample(KEY, KITE, N, max_proposals=21_000)


@pytest.mark.slow
def test_transformations():
    def moment(key, eta):
        gamma, log_weights = jc.sample_weighted(key, CHAIN, 5000, eta)
        return jax.nn.softmax(log_weights) @ gamma.edges[:, 0] ** 2

    both = jax.jit(jax.vmap(jax.value_and_grad(moment, 1), (0, None)))
    values, slopes = both(jax.random.split(KEY, 8), 1.0)
    assert_allclose([values.mean(), slopes.mean()], [1 / 3, -2 / 9], atol=0.006)  # 1 / (2η + 1)
    traced = jax.jit(lambda key: jc.sample(key, KITE, 5).edges)(KEY)
    assert_allclose(traced, jc.sample(KEY, KITE, N).edges[:5], atol=1e-13)
    with pytest.raises(TypeError, match="use sample_weighted"):
        jax.grad(lambda eta: jc.sample(KEY, KITE, 5, eta).edges.sum())(1.0)


def test_a_graph_without_edges():
    assert jc.sample(KEY, jc.DAG([], nodes="ab"), 3).edges.shape == (3, 0)


@pytest.mark.parametrize("function", [jc.sample, jc.sample_weighted])
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        *(({"n": n}, ValueError, "n must be a whole") for n in (0, -1, 2.5, np.nan, np.inf, 2**40)),
        *(({"n": n}, TypeError, "n must be a whole") for n in ("5", True, None, jnp.ones(2))),
        *(({"eta": eta}, ValueError, "eta must be") for eta in (0, -1, np.nan, np.inf, [1, 2])),
        ({"eta": 1e60, "dtype": "float32"}, ValueError, "range of float32"),
        ({"eta": "1"}, TypeError, "eta must be a real"),
        ({"space": "both"}, ValueError, "space must be"),
        ({"dtype": int}, ValueError, "dtype must be float32 or float64"),
    ],
)
def test_bad_input(function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(KEY, DIAMOND, **{"n": 5, **arguments})


def test_float64_needs_the_setting():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jc.sample(KEY, DIAMOND, 5, dtype="float64")
