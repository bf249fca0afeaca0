"""Checks of arguments: the forms that a partial matrix may take, and counts, keys and dtypes."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.graphs import (
    DAG,
    DAGBatch,
    Graph,
    LabelledMatrix,
    Pattern,
    align,
    align_last_axis,
    holds_names,
    is_networkx,
    split_labels,
    warn,
)
from jaxcomplete.inputs.entries import Entries, Gamma, Space, read_pattern
from jaxcomplete.inputs.structure import graph_jit
from jaxcomplete.numerics import namespace
from jaxcomplete.runtime import is_traced, xp

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_WITHOUT_GRAPH = "With no graph, call jaxcomplete.complete(gamma) or jaxcomplete.repair(gamma)"
ONE_DAG = "this function needs one DAG: take one out of the batch, as dags[0], outside jit"
_read_compiled = graph_jit()(read_pattern)


def check_space(space: str) -> None:
    if space not in get_args(Space):
        raise ValueError(f"space must be 'covariance' or 'precision', got {space!r}")


def check_dag(dag: object, space: str = "covariance") -> None:
    check_space(space)
    if not isinstance(dag, DAG):
        raise TypeError(f"expected a jaxcomplete.DAG, got {type(dag).__name__}; {_to_dag(dag)}")


def _to_dag(given: object) -> str:
    """What to call instead."""
    if isinstance(given, DAGBatch):
        return ONE_DAG
    if isinstance(given, Graph):
        return (
            "for a pattern without directions call complete_maxdet(graph, gamma), or orient a "
            "chordal one with graph.perfect_dag()"
        )
    if is_networkx(given):
        return "call DAG.from_networkx(graph)"
    if isinstance(given, str | os.PathLike):
        return "read_dag(path) reads a file"
    if isinstance(given, Entries | LabelledMatrix) or hasattr(given, "shape"):
        return f"the graph comes first, and the matrix second. {_WITHOUT_GRAPH}"
    return "call DAG(edges), with a list of (parent, child) pairs"


def needs_graph(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Tell a caller who gives a function of (graph, gamma) only the matrix what to call."""

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        given = len(args) + len(kwargs.keys() & {"dag", "graph", "gamma"})
        if given == 1 and not isinstance([*args, *kwargs.values()][0], Pattern | DAGBatch):
            raise TypeError(
                f"{function.__name__} needs a graph and then the matrix, as in "
                f"{function.__name__}(DAG(edges), gamma). {_WITHOUT_GRAPH}"
            )
        return function(*args, **kwargs)

    return checked


def as_floats(*values: Any, what: str = "gamma") -> tuple[Array, ...]:
    """Real arrays in their common float dtype, by JAX's rules but at least float32."""
    arrays = [_as_real_array(value, what) for value in values]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays, float)
        dtype = jnp.promote_types(dtype, jnp.float32)
    return tuple(xp.asarray(array, dtype) for array in arrays)


def check_gamma(graph: Pattern | DAGBatch, gamma: Any, what: str = "gamma") -> Entries | Array:
    """Raise on a wrong shape or dtype, align by name, and convert to floats. Computes nothing."""
    p = len(graph.nodes)
    if hasattr(type(gamma), "_as_gamma"):
        gamma = gamma._as_gamma(graph)
    if not isinstance(gamma, Entries):
        (matrix,) = as_floats(align(gamma, graph.nodes), what=what)
        if matrix.shape[-2:] != (p, p):
            raise ValueError(
                f"{what} must be an Entries or have shape (..., {p}, {p}) for a graph of {p} "
                f"nodes, got shape {matrix.shape}"
            )
        return matrix
    assert isinstance(graph, Pattern)
    diagonal, edges = as_floats(
        along(graph.nodes, gamma.diagonal, f"{what}.diagonal", "node"),
        along(graph.edges, gamma.edges, f"{what}.edges", "edge"),
    )
    check_batches(**{f"{what}.diagonal": diagonal.shape[:-1], f"{what}.edges": edges.shape[:-1]})
    return Entries(diagonal, edges)


def check_over_dag(dag: DAG, gamma: Any, space: str = "covariance") -> Entries | Array:
    check_dag(dag, space)
    return check_gamma(dag, gamma)


def check_matrices(dags: DAGBatch, gamma: Gamma, what: str = "gamma") -> Array:
    """As `check_gamma`, for full matrices whose batch shape broadcasts with the graphs'."""
    if isinstance(gamma, Entries):
        raise TypeError(
            f"{what} must be a matrix (..., p, p) here, and not Entries, which follow the edges of "
            "one graph; call to_frame(entries, dag)"
        )
    matrices: Any = check_gamma(dags, gamma, what)
    check_batches(dags=dags.shape, **{what: matrices.shape[:-2]})
    return matrices


def check_data(dags: DAGBatch, matrix: Gamma, what: str) -> Array:
    """As `check_matrices`, but named variables that are not nodes are left out."""

    def on_nodes(matrix: Any) -> Any:
        if type(matrix) in (list, tuple):
            return list(map(on_nodes, matrix)) if any(map(holds_names, matrix)) else matrix
        names, values = split_labels(matrix)
        if not (names and (kept := places_of_nodes(names, dags.nodes))):
            return matrix
        values = values if isinstance(values, Array) else np.asarray(values)
        return LabelledMatrix(tuple(names[n] for n in kept), values[..., kept, :][..., kept])

    return check_matrices(dags, on_nodes(matrix), what)


def places_of_nodes(names: Iterable[Hashable], nodes: Sequence[Hashable]) -> list[int]:
    """Which names are nodes. None are if a node is missing, so that the refusal sees all names."""
    as_text = set(map(str, nodes))  # A file holds the node 7 as the text '7'.
    kept = [n for n, name in enumerate(names) if str(name) in as_text]
    return kept if len(kept) >= len(nodes) else []


def along(
    labels: Sequence[Hashable],
    values: Any,
    what: str,
    unit: str,
    convert: Callable[[Any, str], Any] | None = None,
    or_one: bool = False,
) -> Any:
    """`(..., len(labels))`: a value for each node or edge, by any names; `or_one` for them all.

    `convert(values, what)` makes the array, which by default is real and JAX's.
    """
    if isinstance(values, Mapping):
        raise TypeError(
            f"{what} must be numbers in the order of the graph's {unit}s, not a dict; give "
            f"[values[{unit}] for {unit} in graph.{unit}s], or pandas.Series(values)"
        )
    array = (convert or _as_real_array)(
        align_last_axis(values, labels, what), what.partition(".")[0]
    )
    if or_one and array.shape[-1:] in ((), (1,)):
        return namespace(array).broadcast_to(array, (*array.shape[:-1], len(labels)))
    if array.shape[-1:] != (len(labels),):
        raise ValueError(
            f"{what} must have shape (..., {len(labels)}), one value per {unit}, got shape "
            f"{array.shape}" + f"; K values for all {unit}s have shape (K, 1)" * or_one
        )
    return array


def as_entries(graph: Pattern, gamma: Gamma, what: str = "gamma") -> Entries:
    """Any form of gamma as `Entries`, not broadcast. An edge whose triangles disagree is NaN."""
    checked = check_gamma(graph, gamma, what)
    return checked if isinstance(checked, Entries) else _read_compiled(graph, checked)[0]


def _as_real_array(value: Any, what: str) -> Array:
    if isinstance(value, str | os.PathLike):
        raise TypeError(f"{what} must be numbers, got {value!r}; read_matrix(path) reads a file")
    if isinstance(value, Mapping):
        raise TypeError(
            f"{what} must be a matrix or Entries, not a dict; for correlations by edge, give "
            "Entries(np.ones(p), [values[edge] for edge in graph.edges])"
        )
    if np.ma.isMaskedArray(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    leaves = jax.tree.leaves(value)
    is_double = (isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 for leaf in leaves)
    if not jax.enable_x64.value and any(is_double):
        warn(
            f"{what} is float64 but is cut to float32; to keep its precision, call "
            "jax.config.update('jax_enable_x64', True) or set JAX_ENABLE_X64=1"
        )
    try:
        if not any(isinstance(leaf, Array) for leaf in leaves):
            value = np.asarray(value)
            if value.dtype.kind in "iu" and value.itemsize > 4 and not jax.enable_x64.value:
                value = value.astype(np.float32)  # JAX would first wrap them round to 32 bits
        array = xp.asarray(value)
        jax.typeof(array)  # refuses text and objects, which NumPy would hold
    except (OverflowError, TypeError, ValueError) as error:
        kind = ValueError if isinstance(value, list | tuple) else TypeError
        raise kind(f"{what} must be an array of real numbers, with NaN unknown: {error}") from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"{what} must be real, got the complex dtype {array.dtype}")
    return array


def check_batches(**shapes: tuple[int, ...]) -> None:
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        given = ", ".join(f"{shape} for {name}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes must broadcast, got {given}") from None


def as_count(value: Any, what: str = "n", most: int = 2**63 - 1) -> int:
    """A whole number from 1 to `most`, which may be written as a float such as 1e9."""
    if is_traced(value):
        raise TypeError(f"{what} must be known before tracing; under jax.jit, make it static")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise TypeError(f"{what} must be a whole number, got {value!r}")
    if not 1 <= number <= most or number != int(number):
        raise ValueError(f"{what} must be a whole number from 1 to {most:,}, got {number!r}")
    return int(number)


def as_key(key: Any) -> jax.Array:
    """One JAX key, typed or raw."""
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        found = type(key).__name__ if dtype is None else f"an array of {dtype}"
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {found}")
    if dtype == np.uint32:
        key = jax.random.wrap_key_data(key)
    if key.shape:
        raise ValueError(f"expected one key, got an array of keys with shape {key.shape}")
    return key


def as_dtype(dtype: Any) -> np.dtype:
    """float32 or float64; by default, the wider that JAX allows."""
    if dtype is None or dtype is float:
        return jnp.result_type(float)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}")
    if np.dtype(dtype) == np.float64 and not jax.enable_x64.value:
        raise ValueError(
            "dtype is float64 but JAX has 64-bit types off; call "
            "jax.config.update('jax_enable_x64', True) or set JAX_ENABLE_X64=1"
        )
    return np.dtype(dtype)


def as_numbers(value: Any, what: str, admits: Any = None, rule: str = "") -> Any:
    """A real array of NumPy's, which `admits` must accept; or else a traced one, unchecked.

    `rule` says in words what it accepts.
    """
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind in "cUSO" or isinstance(value, bool):
        kind = "real numbers" if array.ndim else "a real number"
        raise TypeError(f"{what} must be {kind}, got {value!r}")
    if admits and not is_traced(array) and not (fits := admits(array)).all():
        raise ValueError(f"{what} must be {rule}, got {array[~fits][0]:g}")
    return array


def as_number(value: Any, what: str, admits: Any, rule: str) -> Any:
    """As `as_numbers`, for one: a float, unless it is traced."""
    if shape := np.shape(value):
        raise ValueError(f"{what} must be one number, got shape {shape}")
    number = as_numbers(value, what, admits, rule)
    return number if is_traced(number) else float(number)


def as_eta(eta: Any, dtype: np.dtype) -> Any:
    least, most = np.array([np.finfo(dtype).tiny, np.finfo(dtype).max], float)
    rule = f"positive, and within the range of {dtype}"
    eta = as_number(eta, "eta", lambda x: (x >= least) & (x <= most), rule)
    return jnp.asarray(eta, dtype) if is_traced(eta) else dtype.type(eta)
