"""Splits the batch axis over devices, by `shard_map`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial, wraps
from itertools import compress
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval as pe
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcomplete.compiler import bounded_jit, cache_key_for, trace

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Constant(NamedTuple):
    #: Part of the cache key, because 1 == True.
    kind: type
    value: Hashable


class _Call(NamedTuple):
    """What is static in a call."""

    tree: Any
    #: The leaves that are not numbers, with None in the place of those that are.
    constants: tuple[_Constant | None, ...]
    #: For each number or array, whether it is split; the others go to every device.
    split: tuple[bool, ...]
    batch: int
    mesh: Any


@dataclass(frozen=True)
class _Keyed:
    function: Callable[..., Any] = field(compare=False)
    key: Hashable


def sharded(
    function: Callable[Arguments, Result], mesh: Mesh | None = None
) -> Callable[Arguments, Result]:
    """Compile a function, with the first axis of its arrays split over devices.

    The batch may have any length. Scalars, graphs, axes of length one and the unbatched field of an
    `Entries` go to every device; close over any other array that has no batch axis.

    Args:
        function: it must treat the members of the batch independently, and keep the batch axis
            first in its results.
        mesh: the devices; by default the mesh in use, or else all devices of all hosts.

    Returns:
        A function with the same arguments and results.

    >>> gamma = jc.Entries(jnp.ones(2), jnp.array([[0.5], [1.5], [-0.9]]))
    >>> print(jc.sharded(jc.complete_covariance)(jc.DAG([("a", "b")]), gamma).feasible)
    [ True False  True]
    """
    if not callable(function):
        raise TypeError(f"expected a function to shard, got {type(function).__name__}")
    check_mesh(mesh)

    @wraps(function, updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs))
        numeric = [isinstance(leaf, Array | np.ndarray | np.number | float) for leaf in leaves]
        arrays = list(compress(leaves, numeric))
        lengths = list(compress(_batch_lengths((args, kwargs)), numeric))
        batch = _common_length(lengths)
        if batch < 2 or jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **kwargs)
        constants = tuple(
            None if flag else _Constant(type(leaf), leaf)
            for leaf, flag in zip(leaves, numeric, strict=True)
        )
        split = tuple(length == batch for length in lengths)
        call = _Call(tree, constants, split, batch, _choose_mesh(mesh, arrays))
        types = tuple(map(partial(_share_type, call), arrays, split))
        apply = partial(_apply, function, call)
        with cache_key_for((function,), (call, types), lambda: trace(apply, *types)[0]) as key:
            return _run(
                _Keyed(function, key), call, *map(partial(_distributed, call), arrays, split)
            )

    return wrapper


@contextmanager
def float64_on_cpu() -> Iterator[None]:
    """For work on one matrix. An accelerator gains nothing there, and a TPU has no true float64."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield


def check_mesh(mesh: object) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")


@lru_cache(8)
def device_mesh(devices: tuple[Any, ...]) -> Mesh:
    """A mesh whose one axis is the batch."""
    return Mesh(np.array(devices), ("batch",))


def _member_rank(node: Any) -> int:
    """How many last axes of a pytree's arrays belong to one member, if its class says so."""
    return getattr(type(node), "_member_rank", 0)


def _batch_lengths(tree: Any) -> list[int | None]:
    """For each leaf, the length of the batch's first axis in it, if it has that axis."""
    lengths: list[int | None] = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: _member_rank(node) > 0):
        shapes: list[Any] = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(node)]
        rank = max([_member_rank(node) + 1, *map(len, shapes)]) if _member_rank(node) else 1
        lengths += [shape[0] if len(shape) >= rank else None for shape in shapes]
    return lengths


def _common_length(lengths: Sequence[int | None]) -> int:
    found = sorted({length for length in lengths if length is not None} - {1})
    if len(found) > 1:
        raise ValueError(
            f"a sharded function splits the first axis of its arrays, but these have the lengths "
            f"{found}; close over an array that has no batch axis"
        )
    return found[0] if found else 1


def _choose_mesh(given: Mesh | None, arrays: Sequence[Any]) -> Any:
    """The mesh to run on.

    Explicit axes forbid indexing, so they are kept only if the mesh in use or the arrays have them.
    """
    in_types = (jax.typeof(array).sharding.mesh for array in arrays if isinstance(array, Array))
    current = jax.sharding.get_abstract_mesh()
    if not current.empty:
        return given or current
    explicit = next((mesh for mesh in in_types if mesh.explicit_axes), None)
    if explicit is not None:
        placed = (array.sharding for array in arrays if _is_concrete(array))
        meshes = (each.mesh for each in placed if isinstance(each, NamedSharding))
        return given or next((mesh for mesh in meshes if mesh.explicit_axes), explicit)
    if given is None:
        return device_mesh(tuple(jax.devices()))
    return Mesh(given.devices, given.axis_names, (AxisType.Auto,) * len(given.axis_names))


def _is_concrete(array: Any) -> bool:
    return isinstance(array, Array) and not isinstance(array, jax.core.Tracer)


def _distributed(call: _Call, array: Any, split: bool) -> Any:
    """The array in a form that reaches the mesh cheaply, wherever it is committed."""
    if not (isinstance(call.mesh, Mesh) and _is_concrete(array)):
        return array
    held, wanted = array.sharding.device_set, set(call.mesh.devices.flat)
    if held == wanted:
        return array
    on_one_cpu = len(held) == 1 and all(device.platform == "cpu" for device in held | wanted)
    if on_one_cpu and split and jnp.issubdtype(array.dtype, jnp.number) and not array.weak_type:
        # CPU devices share memory: they take views of a NumPy array, but copy each other's.
        return np.asarray(array)
    if not array.committed:
        return array
    even = split and call.batch % call.mesh.size == 0
    spec = PartitionSpec(call.mesh.axis_names if even else None) if array.ndim else PartitionSpec()
    return jax.device_put(array, NamedSharding(call.mesh, spec))


def _share_type(call: _Call, array: Any, split: bool) -> jax.ShapeDtypeStruct:
    like = jax.typeof(array)
    shape = (-(-call.batch // call.mesh.size), *like.shape[1:]) if split else like.shape
    return jax.ShapeDtypeStruct(shape, like.dtype, weak_type=like.weak_type)


def _apply(function: Callable[..., Any], call: _Call, *shares: Array) -> Any:
    supply = iter(shares)
    leaves = [next(supply) if each is None else each.value for each in call.constants]
    args, kwargs = jax.tree.unflatten(call.tree, leaves)
    return function(*args, **kwargs)


@bounded_jit("call")
def _run(keyed: _Keyed, call: _Call, *arrays: Array) -> Any:
    mesh, spare = call.mesh, -call.batch % call.mesh.size
    divided, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    layout: list[Any] = []
    apply = partial(_apply, keyed.function, call)

    def place(array: Array, spec: PartitionSpec) -> Array:
        if not mesh.explicit_axes:
            return array
        explicit = PartitionSpec(mesh.explicit_axes) if spec else spec
        return jax.reshard(array, NamedSharding(mesh, explicit))

    def divide(array: Array) -> Array:
        if spare:  # Pad with copies of the last member, which the function is sure to accept.
            array = place(array, whole)
            array = jnp.concatenate([array, jnp.repeat(array[-1:], spare, 0)])
        return place(array, divided)

    def on_device(*shares: Array) -> tuple[list[Array], list[Array]]:
        result = apply(*shares)
        leaves, tree = jax.tree.flatten(result)
        share = (call.batch + spare) // mesh.size
        batched = [length == share for length in _batch_lengths(result)]
        unbatched = [not flag for flag in batched]
        if any(unbatched):
            _check_independent(apply, shares, call.split, result, unbatched)
        layout[:] = tree, batched
        return list(compress(leaves, batched)), list(compress(leaves, unbatched))

    pairs = list(zip(arrays, call.split, strict=True))
    # Unchecked, so that loops in the function need not declare which of their carries vary.
    parts, shared = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=tuple(divided if split else whole for split in call.split),
        out_specs=(divided, whole),
        check_vma=False,
    )(*(divide(array) if split else place(array, whole) for array, split in pairs))
    if spare:
        parts = [place(part, whole)[: call.batch] for part in parts]
    tree, batched = layout
    supplies = {True: iter(parts), False: iter(shared)}
    return jax.tree.unflatten(tree, [next(supplies[flag]) for flag in batched])


def _check_independent(
    apply: Callable[..., Any],
    shares: Sequence[Array],
    split: Sequence[bool],
    result: Any,
    unbatched: list[bool],
) -> None:
    """A result without the batch axis must be the same on every device."""
    jaxpr = jax.make_jaxpr(apply)(*shares).jaxpr
    for position, (path, leaf) in enumerate(jax.tree.leaves_with_path(result)):
        wanted = [n == position for n in range(len(unbatched))]
        if unbatched[position] and any(compress(pe.dce_jaxpr(jaxpr, wanted)[1], split)):
            raise ValueError(
                f"a sharded function must keep the batch axis first in its results, but "
                f"result{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)} on each device; "
                "reduce over the batch outside the function"
            )
