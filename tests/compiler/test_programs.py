"""Random programs on every path of the engine, against plain evaluation and JAX's derivatives."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcomplete.compiler.chunks import ACCELERATOR, CPU, chunk_size, run_in_chunks
from jaxcomplete.compiler.primitive import map_lanes
from jaxcomplete.compiler.program import ONE, Builder, Function, ProgramTooLarge
from tests.support import assert_close, later


def _squash(x, xp=jnp):
    return x / xp.sqrt(1 + x * x)


def _squash_tangent(builder, result, at, along):
    slope = Function("slope", lambda x: 1 / jnp.sqrt(1 + x * x) ** 3)
    return builder.multiply(builder.apply(slope, *at), *along)


SQUASH = Function("squash", _squash, _squash_tangent)


def random_formula(seed, length, x, y, add, divide, squash):
    """The same arithmetic on slots or on numbers. `add` takes (constant, a, b), with None for 1."""
    rng, values = np.random.default_rng(seed), [*x, *y]
    for _ in range(length):
        picks = [values[n] for n in rng.integers(len(values), size=24)]
        count = rng.integers(1, 12)
        terms = [(0.25, a, b) for a, b in zip(picks[:count], picks[12:], strict=False)]
        total = add([(-1, picks[-1], None)] * rng.integers(2) + terms)
        values.append(squash(divide(total, add([(2, None, None), (1, picks[0], picks[0])]))))
    return values[-3:], [values[0], values[-1], values[len(values) // 2]]


def recorded(seed, length):
    builder = Builder(3, 2)

    def add(terms):
        return builder.sum((c, a or ONE, b or ONE) for c, a, b in terms)

    squash = partial(builder.apply, SQUASH)
    return builder.program(
        *random_formula(seed, length, *builder.inputs, add, builder.divide, squash)
    )


def plain(seed, length, x, y, xp=np):
    def add(terms):
        return sum(c * (1 if a is None else a) * (1 if b is None else b) for c, a, b in terms)

    columns = xp.broadcast_arrays(*xp.moveaxis(x, -1, 0), *xp.moveaxis(y, -1, 0))
    outputs = random_formula(
        seed, length, columns[:3], columns[3:], add, xp.divide, partial(_squash, xp=xp)
    )
    return [xp.stack(output, -1) for output in outputs]


WAVEFRONTS = replace(ACCELERATOR, unrolled=0, chunk_bytes=1, least_lanes=16)
SMALL_CHUNKS = replace(CPU, chunk_bytes=1, least_lanes=16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "length", "x_batch", "y_batch"),
    [
        later(SMALL_CHUNKS, 200, (37,), (37,)),
        (SMALL_CHUNKS, 40, (1, 1), (5, 7)),
        later(SMALL_CHUNKS, 40, (5, 1), (1, 7)),
        (SMALL_CHUNKS, 3, (5, 1), (1, 7)),
        (ACCELERATOR, 10, (37,), (1,)),
        later(ACCELERATOR, 400, (37,), (1,)),
        later(WAVEFRONTS, 3, (37,), (1,)),
        (WAVEFRONTS, 40, (5, 1), (1, 7)),
    ],
)
def test_chunks_and_paths_change_no_value(backend, length, x_batch, y_batch):
    rng = np.random.default_rng(length)
    x, y = rng.normal(size=(*x_batch, 3)), rng.normal(size=(*y_batch, 2))
    found = jax.jit(partial(run_in_chunks, recorded(1, length), backend))(x, y)
    for actual, expected in zip(found, plain(1, length, x, y), strict=True):
        assert_close(actual, expected)


def test_no_chunk_is_nearly_all_overlap():
    for count in range(1_000_000, 1_000_100):
        assert count <= 2 * chunk_size(count, 600_000) < count + 64


def test_derivative_programs_match_jax_on_the_plain_formula():
    rng = np.random.default_rng(8)
    x, y = rng.normal(size=(4, 3)), rng.normal(size=(1, 2))

    def slopes(function):
        return jax.jit(jax.grad(lambda *xy: (function(*xy)[0] ** 2).sum(), (0, 1)))(x, y)

    found, expected = (
        slopes(partial(map_lanes, recorded(2, 12))),
        slopes(partial(plain, 2, 12, xp=jnp)),
    )
    for actual, wanted in zip(found, expected, strict=True):
        assert_close(actual, wanted)


def test_a_batch_of_symbolic_size_can_be_exported():
    (size,) = jax.export.symbolic_shape("n")
    types = [jax.ShapeDtypeStruct((size, width), float) for width in (3, 2)]
    exported = jax.export.export(jax.jit(partial(map_lanes, recorded(3, 20))))(*types)
    x, y = np.split(np.random.default_rng(9).normal(size=(5, 5)), [3], 1)
    assert_close(exported.call(x, y)[0], plain(3, 20, x, y)[0])


def test_recording_stops_at_the_budget():
    builder = Builder(2, budget=1)
    with pytest.raises(ProgramTooLarge):
        builder.divide(*builder.inputs[0])


def test_a_constant_that_float32_would_round_is_refused():
    builder = Builder(1)
    with pytest.raises(ValueError, match="exact in float32"):
        builder.program([builder.sum([(0.1, builder.inputs[0][0], ONE)])])
