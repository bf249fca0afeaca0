"""Cached code and checkpoints tell apart two functions that compute different things."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomplete as jc
from jaxcomplete.runtime import digest, fingerprint, forced, trace
from tests.support import assert_close, compilations, unit

KEY, EDGES = jax.random.key(0), np.array([0.5, 0.4])
COLLIDER, CHAIN = (
    jc.DAG(edges, "abc") for edges in ([("a", "c"), ("b", "c")], [("a", "c"), ("c", "b")])
)


def digest_of(function, *arguments):
    return digest(function, *arguments), fingerprint(trace(function, *arguments)[0])


OUR_KERNELS = {
    "a program": lambda dag: jc.complete_covariance(dag, unit(dag, EDGES)).pivots,
    "a kernel that runs programs": lambda dag: jc.covariance_margin(dag, unit(dag, EDGES)),
}


@pytest.mark.parametrize("name", OUR_KERNELS)
def test_a_digest_reads_our_own_kernels(name):
    first, again, other = (
        digest_of(lambda dag=dag: OUR_KERNELS[name](dag))
        for dag in (COLLIDER, jc.DAG([("x", "z"), ("y", "z")], "xyz"), CHAIN)
    )
    assert first == again and first[0] != other[0] and first[1] != other[1]


def test_a_digest_does_not_depend_on_the_processor():
    def pivots():
        return OUR_KERNELS["a program"](COLLIDER)

    with forced(vector_bytes=16, threads=7):
        jax.jit(pivots)()
        elsewhere = digest(pivots)
    assert digest(pivots) == elsewhere


@pytest.mark.slow
def test_a_statistic_over_a_replaced_dag_has_its_own_mean_and_checkpoint(tmp_path):
    def statistic(completion):
        return jc.complete_covariance(outside, unit(outside, EDGES)).logdet

    outside, path = COLLIDER, tmp_path / "run.json"
    first = jc.monte_carlo(KEY, COLLIDER, 100, statistic=statistic, checkpoint=path)
    outside = CHAIN
    second = jc.monte_carlo(KEY, COLLIDER, 100, statistic=statistic)
    assert_close([first.mean, second.mean], np.log([1 - 0.25 - 0.16, 0.75 * 0.84]))
    with pytest.raises(ValueError, match="another statistic"):
        jc.monte_carlo(KEY, COLLIDER, 200, statistic=statistic, checkpoint=path)


def calling_back(function):
    like = jax.ShapeDtypeStruct((), np.float64)
    return lambda each: jax.pure_callback(function, like, each.logdet, vmap_method="expand_dims")


def test_a_callback_is_known_by_its_values(tmp_path):
    def run(factor, n):
        statistic = calling_back(lambda logdet: logdet * factor)
        return jc.monte_carlo(KEY, COLLIDER, n, statistic=statistic, checkpoint=tmp_path / "run")

    assert (run(2.0, 100).n, run(2.0, 200).n) == (100, 200)
    with pytest.raises(ValueError, match="values differ"):
        run(3.0, 300)


def test_a_sharded_function_follows_the_variables_that_it_reads():
    held, edges = types.SimpleNamespace(), np.tile(EDGES, (4, 1))

    def logdet(edges):
        return jc.complete_covariance(held.dag, unit(held.dag, edges)).logdet

    for dag, expected in [(COLLIDER, 0.59), (CHAIN, 0.63), (COLLIDER, 0.59)]:
        held.dag = dag
        assert_close(jc.sharded(logdet)(edges), np.full(4, np.log(expected)))
    with compilations() as compiled:
        jc.sharded(logdet)(edges)
    assert compiled == []


@pytest.mark.slow
def test_minimize_follows_a_target_that_is_changed_in_place():
    target, pair = np.array([0.3]), jc.DAG([("a", "b")])

    def objective(r):
        return ((r - target) ** 2).sum()

    def build(r):
        return unit(pair, r)

    assert_close(jc.minimize(objective, build, jnp.zeros(1), pair).params, [0.3], 1e-5)
    target[0] = -0.5
    assert_close(jc.minimize(objective, build, jnp.zeros(1), pair).params, [-0.5], 1e-5)
