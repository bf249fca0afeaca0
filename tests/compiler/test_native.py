"""The CPU's machine code, against the other runners and NumPy, and under stress."""

import ctypes
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import erfinv

import jaxcomplete as jc
from experiments.networks import generated
from jaxcomplete.compiler import LEAST, ONE, Builder, Function, Kernel, map_lanes
from jaxcomplete.compiler.chunks import run_in_chunks
from jaxcomplete.compiler.native import handler, xla_ffi
from jaxcomplete.runtime import forced, on_host, pruned, xp
from tests.support import ROOT, accelerator, assert_close, both_dtypes, later, unit

ROOT_OF = Function("root", lambda x: xp.sqrt(xp.abs(x)))
CHOICE = Function("choice", lambda a, b: xp.where(xp.isfinite(a) & (a > b), xp.sign(a), b))
DAG = generated(12, 20, 4)


def random_program(rng, sizes, zero_absorbs):
    """Its sums are of positive terms, so that rounding stays relative."""
    builder = Builder(*sizes)
    slots = [0, ONE, *(slot for each in builder.inputs for slot in each)]
    for _ in range(rng.integers(1, 60)):
        a, b, *more = rng.choice(slots, 22).tolist()
        count, constants = rng.integers(1, 11), [[1], [0.5, 1, 0.25]][rng.integers(2)]
        terms = [(rng.choice(constants), *more[2 * n : 2 * n + 2]) for n in range(count)]
        total = builder.sum([(1, a, ONE)] * rng.integers(2) + terms)
        negative = builder.sum((-c, *pair) for c, *pair in terms)
        options = builder.apply(ROOT_OF, negative), builder.apply(ROOT_OF, builder.divide(total, b))
        slots.append(
            rng.choice([*options, builder.apply(CHOICE, a, 0), builder.fold(LEAST, [a, b])])
        )
    outputs = (rng.choice(slots, size).tolist() for size in rng.choice([0, 1, 2, 3, 7, 19], 3))
    return builder.program(*outputs, slots[-1:], zero_absorbs=zero_absorbs)


def jitted(kernel):
    return jax.jit(lambda *arrays: map_lanes(kernel, *arrays))


@pytest.mark.parametrize("seed", [*range(3), *map(later, range(3, 90))])
def test_random_programs_agree_with_the_other_runners(seed, force):
    rng, dtype = np.random.default_rng(seed), [np.float32, np.float64][seed % 2]
    force(vector_bytes=[16, 32, 64][seed % 3])
    sizes, zero_absorbs = [rng.integers(1, 20), *rng.choice([0, 1, 2, 5, 17], 2)], seed % 4 > 1
    program, batch = random_program(rng, sizes, zero_absorbs), rng.choice([1, 3, 8, 23], 2)
    shapes = [(*np.where(rng.random(2) < 0.7, batch, 1), size) for size in sizes]
    arrays = [rng.uniform(0.5, 1.5, shape).astype(dtype) for shape in shapes]
    for array in arrays:
        odd = rng.random(array.shape) < 0.03
        array[odd] = rng.choice([np.nan, np.inf, 0, np.finfo(dtype).tiny / 4], odd.sum())
    # XLA takes a subnormal number for zero wherever it computes, and NumPy does not.
    tiny = np.finfo(dtype).tiny
    others = [jax.jit(partial(run_in_chunks, program, accelerator(0)))(*arrays)]
    if not zero_absorbs:
        with on_host():
            others.append(map_lanes(program, *(np.where(x < tiny, 0, x) for x in arrays)))
    for expected in others:
        for ours, theirs in zip(jitted(program)(*arrays), expected, strict=True):
            assert ours.dtype == dtype and ours.shape == theirs.shape
            np.testing.assert_allclose(ours, theirs, 300 * np.finfo(dtype).eps, tiny)


@both_dtypes
def test_the_logarithm_and_rounding_to_a_power_of_two(dtype):
    info, builder = np.finfo(dtype), Builder(1)
    power = partial(lax.reduce_precision, exponent_bits=info.nexp, mantissa_bits=0)
    functions = Function("log", jnp.log), Function("power", power)
    program = builder.program(builder.apply(each, 2) for each in functions)
    rng = np.random.default_rng(0)
    spread = 2 ** rng.uniform(info.minexp, info.maxexp - 1, 2000)
    special = [0, -1, 1, 1.5, 3, info.tiny, info.max, np.inf, -np.inf, np.nan]
    x = np.concatenate([spread, 1 + rng.normal(size=500) * 1e-3, special]).astype(dtype)
    logs, powers = map_lanes(program, x[:, None])[0].T
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(logs, np.log(x.astype(np.longdouble)), 2 * info.eps)
    # On JAX 0.10, XLA itself rounds NaN to infinity.
    np.testing.assert_array_equal(powers, np.where(np.isnan(x), np.nan, power(x)))


ELEMENTARY = {
    jnp.exp: np.exp,
    jnp.expm1: np.expm1,
    jnp.log1p: np.log1p,
    jnp.tanh: np.tanh,
    lax.erf_inv: lambda x: erfinv(x.astype(float)),
}


@both_dtypes
def test_elementary_functions_are_right_to_a_few_units_in_the_last_place(dtype):
    info, builder, rng = np.finfo(dtype), Builder(1), np.random.default_rng(0)
    program = builder.program(builder.apply(Function("f", each), 2) for each in ELEMENTARY)
    sizes = 2 ** rng.uniform(-info.nmant, 10, 3000)
    x = np.concatenate([sizes, 1 - sizes, [0, 1, 1 - info.epsneg, info.max, np.inf, np.nan]])
    x = np.concatenate([x, -x]).astype(dtype)
    for found, exact in zip(map_lanes(program, x[:, None])[0].T, ELEMENTARY.values(), strict=True):
        with np.errstate(all="ignore"):
            expected = exact(x.astype(np.longdouble)).astype(dtype)
        np.testing.assert_allclose(found, expected, 6 * info.eps, 4 * info.tiny)


def _euclid(program, run, pair):
    def step(state):
        (a, b), count = state
        return (b, run(program, jnp.stack([a, b]))[0][0]), count + 1

    start = (pair[0], pair[1]), jnp.zeros(pair.shape[1], jnp.int32)
    (a, _), count = lax.while_loop(lambda state: (state[0][1] > 0).any(), step, start)
    return [jnp.stack([a, count.astype(a.dtype), pair[0]])]


def test_each_lane_of_a_kernel_stops_by_itself():
    builder = Builder(2)
    program = builder.program([builder.apply(Function("gap", lambda a, b: abs(a - b)), 2, 3)])
    pairs = np.random.default_rng(0).integers(0, 30, (70, 2))
    (found,) = map_lanes(Kernel(_euclid, (program,), 0, (3,)), pairs.astype(float))
    for (a, b), row in zip(pairs.tolist(), np.array(found), strict=True):
        first, count = a, 0
        while b:
            a, b, count = b, abs(a - b), count + 1
        assert row.tolist() == [a, count, first]


def everything(edges):
    def last(edges):
        return jc.complete_covariance(DAG, unit(DAG, edges)).pivots[-1]

    margin = jc.covariance_margin(DAG, unit(DAG, edges))
    return jnp.column_stack([margin, *jax.vmap(jax.value_and_grad(last))(edges)])


@pytest.mark.slow
def test_a_matrix_has_the_same_bits_anywhere_and_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    edges = rng.uniform(-0.6, 0.6, (37, 20))
    edges[0, 0], edges[1], edges[2] = np.nan, 1e-160, 5e-320
    expected, places = np.array(jax.jit(everything)(edges)), rng.integers(37, size=30_001)
    for threads in 1, 7:
        with forced(threads=threads):
            found = jax.jit(lambda edges: everything(edges))(edges[places])
        np.testing.assert_array_equal(found, expected[places])


def test_a_subnormal_number_is_flushed_whatever_its_neighbour():
    pair, edges = jc.DAG([(0, 1)]), np.full((2, 1), 1e-40, np.float32)
    for other in 1, 2:
        gamma = jc.Entries(np.array([[1, 1], [other, 1]], np.float32), edges)
        assert not np.array(jc.complete_covariance(pair, gamma).coefficients).view(np.int32).any()


def test_a_kernel_that_needs_true_integers_is_refused():
    builder = Builder(1)
    kernel = Kernel(lambda _, run, x: [x.astype(int) + 0.0], (builder.program([2]),), 0, (1,))
    with pytest.raises(NotImplementedError, match="integers"):
        map_lanes(kernel, jnp.full((3, 1), 2.7))


def test_debug_nans_raises_its_own_error():
    pair = jc.DAG([(0, 1)])
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jc.complete_covariance(pair, unit(pair, [1.3]))


@pytest.mark.slow
def test_a_kernel_with_a_loop_under_an_explicit_mesh():
    fork = jc.DAG([(0, 1), (0, 2)])
    with jax.set_mesh(jax.make_mesh((2,), ("batch",), devices=jax.devices("cpu"))):
        low, high = jc.edge_range(fork, unit(fork, [0.6, 0.0]), "precision")
    assert_close(np.array([low, high]), [[-1, -0.8], [1, 0.8]])


def test_calls_from_many_threads_and_side_by_side_in_one_function():
    edges = np.random.default_rng(0).uniform(-0.4, 0.4, (4, 5000, 20))

    def margins(edges):
        return jnp.stack([jc.covariance_margin(DAG, unit(DAG, each)) for each in edges])

    expected, function = jc.covariance_margin(DAG, unit(DAG, edges)), jax.jit(margins)
    with ThreadPoolExecutor(6) as pool:
        for found in pool.map(lambda _: np.array(function(edges)), range(30)):
            np.testing.assert_array_equal(found, expected)


def test_a_pruned_loop_computes_only_the_outputs_that_it_reads():
    def body(edges):
        return edges * jc.complete_covariance(DAG, unit(DAG, edges)).pivots[:, :1]

    loop = jax.jit(lambda x: lax.while_loop(lambda x: x.sum() > 1, partial(pruned, body), x))
    text = loop.trace(jnp.zeros((9, 20))).lower(lowering_platforms=("cpu",)).as_text()
    (results,) = re.findall(r"custom_call @jaxcomplete.* -> \((.*)\)", text)
    assert re.findall(r"<(\w+)xf64>", results) == ["9x12"]


def test_an_unknown_digest_is_an_error(monkeypatch):
    builder = Builder(1)
    program = builder.program([builder.apply(Function("new", lambda x: x * 0.123 + 7), 2)])
    target = handler.register([])
    monkeypatch.setattr(handler, "register", lambda texts: target)
    with pytest.raises(Exception, match="lacks jaxcomplete's code"):
        jax.block_until_ready(jitted(program)(jnp.ones((3, 1))))


def test_our_structures_match_the_header():
    text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    text = re.sub(r"//.*", "", text).replace("_XLA_FFI_API_STRUCT_FIELD(", "void* (")
    enums = re.findall(r"typedef enum \{[^}]*\} (\w+);", text)
    bodies = dict(re.findall(r"struct XLA_FFI_(\w+) \{([^}]*)\}", text))
    bodies.setdefault("Extension_Base", bodies.get("InternalExtension"))

    def declared(name):
        members = [each.split() for each in bodies[name].split(";")[:-1]]
        fields = [(words[-1].strip("()"), type_of(" ".join(words[:-1]))) for words in members]
        return type(name, (ctypes.Structure,), {"_fields_": fields})

    def type_of(words):
        if "*" in words or words in ("size_t", "int64_t"):
            return ctypes.c_int64
        is_small = words in (*enums, "int", "XLA_FFI_Handler_Traits")
        return (
            ctypes.c_int32
            if is_small
            else ctypes.c_int64
            if "TypeId" in words
            else declared(words[8:])
        )

    ours = [*vars(xla_ffi).values(), *xla_ffi.ARGUMENTS.values()]
    ours = [each for each in ours if hasattr(each, "_fields_")]
    assert len(ours) == 16
    for structure in ours:
        theirs = declared(structure.__name__)
        for (name, _), (their_name, _) in zip(structure._fields_, theirs._fields_, strict=False):
            a, b = getattr(structure, name), getattr(theirs, their_name)
            assert (a.offset, a.size) == (b.offset, b.size), (structure, name)
            renamed = name in ("Error_GetMessage", "ExecutionContext_Get")
            assert renamed or their_name.removeprefix("XLA_FFI_") == name
    assert re.search(rf"API_MAJOR {xla_ffi.VERSION[0]}\b", text)
    for name in "NOT_FOUND", "RESOURCE_EXHAUSTED":
        assert f"Error_Code_{name} = {getattr(xla_ffi, name)}," in text


START = """
import os, signal, sys, threading
import jax, jax.numpy as jnp, numpy as np
import jaxcomplete as jc
dag = jc.DAG([(0, 1), (0, 2), (1, 3), (2, 3)])
assert "llvmlite" not in sys.modules
margin = jax.jit(lambda edges: jc.covariance_margin(dag, jc.Entries(jnp.ones(4), edges)))
edges = jnp.tile(jnp.array([0, 0, 0.3, 0.4]), (300_000, 1))
assert np.allclose(margin(edges), 0.5)
"""
ENDINGS = {
    "an exit with work in flight": "results = [margin(edges) for _ in range(20)]",
    "Ctrl-C": """
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
try:
    while True:
        margin(edges).block_until_ready()
except KeyboardInterrupt:
    assert np.allclose(margin(edges), 0.5)
""",
}


def python(code, **environment):
    environment = {**os.environ, **environment}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, timeout=100
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.full
def test_a_second_process_on_one_core_runs_what_the_first_left_in_the_cache(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    python(START + ENDINGS["an exit with work in flight"], **cache)
    stored = set(tmp_path.iterdir())
    one_core = "import os\nif hasattr(os, 'sched_setaffinity'):\n"
    one_core += "    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    python(one_core + START + ENDINGS["Ctrl-C"], **cache)
    assert stored and set(tmp_path.iterdir()) == stored


@pytest.mark.full
def test_an_export_for_a_cpu_calls_none_of_our_code():
    edges = np.random.default_rng(0).uniform(-0.4, 0.4, (5, 20))
    exported = jax.export.export(jax.jit(everything))(edges)
    assert "jaxcomplete" not in "".join(re.findall(r"custom_call @\w+", exported.mlir_module()))
    assert_close(exported.call(edges), everything(edges))


@pytest.mark.parametrize("count", [pytest.param(30, marks=pytest.mark.slow), later(1000)])
def test_new_graphs_bring_no_new_code(count):
    def work(seeds):
        for seed in seeds:
            dag = generated(10, 15, 4, seed)
            assert jc.complete_covariance(dag, unit(dag, np.full((3, 15), 0.1))).feasible.all()
        return len(handler._digests)

    known = work(range(10))
    assert work(range(10, count)) <= known + 20
