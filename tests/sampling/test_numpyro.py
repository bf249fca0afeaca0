import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import LKJ, Normal, biject_to
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import jaxcomplete as jc
from jaxcomplete.numpyro import DAGCorrelation
from tests.sampling.graphs import COLLIDER, KEY, band

pytestmark = pytest.mark.slow
SIX, ZEROS = band(6, 6), dict.fromkeys([(0, 2), (1, 4), (2, 5), (3, 5), (0, 4)], 0.0)


def model():
    numpyro.sample("r", DAGCorrelation(SIX, 2.0, ZEROS))


def test_nuts_and_predictive_have_the_moments_of_the_exact_sampler():
    free = [SIX.edges.index(edge) for edge in DAGCorrelation(SIX, 2.0, ZEROS).free_edges]
    exact = np.asarray(jc.sample(KEY, SIX, 50_000, 2.0, given=ZEROS).edges)[:, free]
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2500, progress_bar=False)
    mcmc.run(KEY, extra_fields=["diverging"])
    assert not mcmc.get_extra_fields()["diverging"].any()
    predicted = Predictive(model, num_samples=4000, parallel=True)(KEY)["r"]
    for draws in (mcmc.get_samples()["r"], predicted):
        assert_allclose(draws.mean(0), 0, atol=0.03)
        assert_allclose((draws**2).mean(0), (exact**2).mean(0), atol=0.02)


def test_svi_finds_the_correlations():
    truth = np.array([0.6, -0.3])

    def observed():
        numpyro.sample("y", Normal(numpyro.sample("r", DAGCorrelation(COLLIDER)), 0.02), obs=truth)

    guide = AutoNormal(observed)
    svi = SVI(observed, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
    assert_allclose(
        guide.median(svi.run(KEY, 1500, progress_bar=False).params)["r"], truth, atol=0.03
    )


def test_the_density_is_normalised_where_nothing_is_rejected():
    dag = band(4, 4)
    prior = DAGCorrelation(dag, 2.5)
    edges = prior.sample(KEY, (3, 2))
    matrices = jc.complete_covariance(dag, prior.entries(edges)).matrix()
    with jax.numpy_rank_promotion("allow"):
        assert_allclose(prior.log_prob(edges), LKJ(4, 2.5).log_prob(matrices), rtol=1e-9)
    held = DAGCorrelation(band(3, 3), 1.7, {(0, 1): 0.7, (1, 2): 0.7}, validate_args=False)
    grid = np.linspace(-1, 1, 4001)
    density = jax.jit(lambda held: held.log_prob(grid[:, None]))(held)
    assert_allclose(np.trapezoid(np.exp(density), grid), 1, rtol=1e-4)


def test_every_default_start_has_a_density_in_float32():
    with jax.enable_x64(False):
        prior = DAGCorrelation(band(10, 10))
        starts, onto = (
            jax.random.uniform(KEY, (2000, 45), minval=-2, maxval=2),
            biject_to(prior.support),
        )
        assert np.isfinite(prior.log_prob(onto(starts))).all()
        assert_allclose(onto.inv(onto(starts) + 0), starts, atol=0.02)
    with pytest.raises(ValueError, match="admit no completion"):
        DAGCorrelation(COLLIDER, given=dict.fromkeys(COLLIDER.edges, 0.8))


@pytest.mark.slow
def test_a_chordal_pattern_on_a_complete_dag_has_no_holes_and_others_warn():
    given = {("a", "c"): 0.9, ("b", "c"): 0.9}
    prior = DAGCorrelation(jc.DAG([("a", "b"), *given]), given=given)
    assert prior.support(prior.support.feasible_like(jnp.zeros(1)))
    assert jnp.exp(prior.log_prob(jnp.array([0.8]))) == pytest.approx(1 / 0.38)
    with pytest.warns(UserWarning, match="NUTS may diverge"):
        DAGCorrelation(jc.DAG([("a", "b"), ("c", "d"), *given]), given=given)
