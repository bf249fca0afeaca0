import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcomplete as jc
from tests.explore.graphs import COLLIDER
from tests.support import later, unit

#: Objectives on the unit disc, and their least values.
OBJECTIVES = [
    (lambda r: -3 * r[0] - 4 * r[1], -5),
    (lambda r: ((r - 0.3) ** 2).sum(), 0),
    (lambda r: 100 * (r[1] - r[0] ** 2) ** 2 + (1 - r[0]) ** 2, 0.0456748),
    (lambda r: -jnp.log(1 - (r**2).sum()) - r[0], 1 - 2**0.5 - np.log(2 * 2**0.5 - 2)),
    (lambda r: r[0] * r[1], -0.5),
    (lambda r: jnp.abs(r - 2).sum(), 4 - 2**0.5),
]


def on_disc(r):
    return unit(COLLIDER, r)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, later(np.float32)])
def test_minima_from_any_start_at_any_scale(dtype):
    def solve(number, scale, stretch, start):
        def objective(params):
            each = [function for function, _ in OBJECTIVES] + [lambda r: r[0] * jnp.nan]
            own = jax.lax.switch(number, each, params["r"] / stretch)
            return scale * (own + (params["other"][0] - 1) ** 2)

        params = {"r": start * stretch, "other": (jnp.zeros((), dtype),)}
        return jc.minimize(objective, lambda q: on_disc(q["r"] / stretch), params, COLLIDER)

    batched = jax.jit(jax.vmap(solve, (0, None, None, None)))
    for scale, stretch, start in [(1, 1, [0, 0]), (1e-12, 1e6, [3, -2]), (1e12, 1e-6, [0.6, 0.79])]:
        best = batched(np.arange(7), dtype(scale), dtype(stretch), np.array(start, dtype))
        assert best.converged[:-1].all() and best.status[-1] == jc.Status.INVALID_INPUT
        tolerance = 1e-4 if dtype is np.float32 else 1e-7
        least = [value for _, value in OBJECTIVES]
        np.testing.assert_allclose(best.value[:-1] / scale, least, atol=tolerance)
        np.testing.assert_allclose(best.params["r"][0] / stretch, [0.6, 0.8], atol=1e-3)
        assert (np.linalg.norm(best.entries.edges[:-1], axis=1) < 1).all()
    assert "objective is not finite" in best.explain(6)


@pytest.mark.full
def test_a_moving_diagonal_a_floor_and_derivatives_in_precision_space():
    fork = jc.DAG([("c", "a"), ("c", "b")])

    def least_diagonal(edges):
        def build(own):
            return jc.Entries(jnp.array([own, 1, 1]), edges)

        best = jc.minimize(lambda own: own, build, 0.1, fork, floor=0.2, space="precision")
        return best.params, best

    # The pivot of c is own - |edges|², and must be at least 0.2 own.
    edges = jnp.array([[0.6, 0.8], [2.0, -1.0], [jnp.nan, 0]])
    gradients, best = jax.jit(jax.vmap(jax.grad(least_diagonal, has_aux=True)))(edges)
    assert best.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(best.value[:2], [1.25, 6.25], rtol=1e-7)
    np.testing.assert_allclose(gradients[:2], 2.5 * edges[:2], rtol=1e-4)


@pytest.mark.full
def test_an_optimizer_sees_the_pytree_and_convergence_is_not_assumed():
    optimizer = optax.multi_transform(
        {"moving": optax.adam(0.02), "frozen": optax.set_to_zero()}, {"r": "moving", "s": "frozen"}
    )

    def solve(frozen):
        params = {"r": jnp.array([0.9, -0.9]), "s": frozen}
        return jc.minimize(
            lambda q: ((q["r"] - jnp.array([3, 4])) ** 2).sum() + (q["s"] - 1) ** 2,
            lambda q: on_disc(q["r"] + (q["s"] > 5) * (2 - q["r"])),
            params,
            COLLIDER,
            optimizer=optimizer,
        )

    best = jax.vmap(solve)(jnp.array([1.0, 0.0, 9.0]))
    assert best.params["s"].tolist() == [1, 0, 9]
    np.testing.assert_allclose(best.params["r"][:2], [[0.6, 0.8]] * 2, atol=1e-2)
    assert best.feasible.tolist() == [True, True, False]
    assert best.converged.tolist() == [True, False, False]
    assert "not shown to be optimal" in best.explain(1)
    assert best.explain(2).startswith("Impossible from this start")


@pytest.mark.full
def test_many_parameters_and_no_second_compilation():
    target, traces = np.linspace(0, 1, 3000), []

    def objective(x):
        traces.append(x)
        return ((x - target) ** 2).sum()

    def build(x):
        return on_disc(2 * x.reshape(2, -1).mean(1))

    jc.minimize(objective, build, np.zeros(3000), COLLIDER)
    count = len(traces)
    best = jc.minimize(objective, build, np.ones(3000), COLLIDER)
    # One trace shows that the objective is the same; the search would take over a dozen.
    assert best.converged and len(traces) == count + 1
    excess = np.linalg.norm(target.reshape(2, -1).mean(1)) - 0.5
    assert best.value == pytest.approx(1500 * excess**2, rel=1e-3)


@pytest.mark.parametrize(
    ("objective", "build", "params", "message"),
    [
        (lambda r: r, on_disc, np.zeros(2), r"one number, got shape \(2,\)"),
        (jnp.sum, on_disc, np.zeros(3), r"build\(params\).edges must have shape"),
        (jnp.sum, on_disc, np.zeros((4, 2)), "one matrix"),
        (jnp.sum, on_disc, {}, "at least one array"),
    ],
)
def test_bad_arguments_raise(objective, build, params, message):
    with pytest.raises(ValueError, match=message):
        jc.minimize(objective, build, params, COLLIDER)
