"""Batches that are spread over devices.

`sharded` splits a caller's batch. The helpers at the end let our own code work on a batch that is
already spread: by its type, on a mesh's explicit axes, or inside `shard_map`.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, wraps
from itertools import combinations, compress, islice
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcomplete.runtime.code_cache import bounded_jit, fingerprint
from jaxcomplete.runtime.host import is_on_host
from jaxcomplete.runtime.internals import all_equations, is_traced, pe, trace

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: How many sets of arrays are tried as the batch: all, for up to six arrays of one length.
_MOST_TRIALS = 64


@dataclass(frozen=True)
class _Call:
    """A function of a call's numbers and arrays alone. Equal calls share compiled code."""

    function: Callable[..., Any] = field(compare=False)
    tree: Any
    #: The other leaves, each with its type, as 1 == True; None in the place of a number.
    constants: tuple[tuple[type, Hashable] | None, ...]
    #: For each number or array, the length of its first axis, if that could be the batch's; or 0.
    lengths: tuple[int, ...]
    mesh: Any
    #: The call's jaxpr with its result's shapes, and the fingerprint that stands for them.
    traced: Any = field(default=None, compare=False)
    key: Hashable = None

    def __call__(self, *arrays: Array) -> Any:
        supply = iter(arrays)
        leaves = [next(supply) if each is None else each[1] for each in self.constants]
        args, kwargs = jax.tree.unflatten(self.tree, leaves)
        return self.function(*args, **kwargs)


def sharded(
    function: Callable[Arguments, Result], mesh: Mesh | None = None
) -> Callable[Arguments, Result]:
    """Compile a function, with the first axis of its batch split over devices.

    The batch may have any length. Tracing the function at another length shows which arrays hold
    it, and the others go whole to every device. If that leaves a doubt, the call is refused.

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
        lengths = tuple(compress(_batch_lengths((args, kwargs)), numeric))
        if not any(lengths) or jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **kwargs)
        pairs = zip(leaves, numeric, strict=True)
        constants = tuple(None if flag else (type(leaf), leaf) for leaf, flag in pairs)
        call = _Call(function, tree, constants, lengths, _choose_mesh(mesh, arrays))
        traced = trace(call, *map(_type_of, arrays))
        placed = map(partial(_distributed, call.mesh), arrays, lengths)
        return _run(replace(call, traced=traced, key=fingerprint([function, traced[0]])), *placed)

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


def _batch_lengths(tree: Any) -> list[int]:
    """For each leaf, the length of a first axis that could be split, or 0."""
    lengths: list[int] = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: _member_rank(node) > 0):
        shapes: list[Any] = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(node)]
        rank = max([_member_rank(node) + 1, *map(len, shapes)]) if _member_rank(node) else 1
        lengths += [shape[0] if len(shape) >= rank and shape[0] > 1 else 0 for shape in shapes]
    return lengths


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
    return isinstance(array, Array) and not is_traced(array)


def _distributed(mesh: Any, array: Any, length: int) -> Any:
    """Move to the mesh an array that is committed to other devices, which `jit` would refuse."""
    is_committed = isinstance(mesh, Mesh) and _is_concrete(array) and array.committed
    if not is_committed or array.sharding.device_set == set(mesh.devices.flat):
        return array
    even = length and length % mesh.size == 0
    spec = PartitionSpec(mesh.axis_names) if even else PartitionSpec()
    return jax.device_put(array, NamedSharding(mesh, spec))


def _type_of(array: Any, length: int = 0) -> jax.ShapeDtypeStruct:
    like = jax.typeof(array)
    shape = (length, *like.shape[1:]) if length else like.shape
    return jax.ShapeDtypeStruct(shape, like.dtype, weak_type=like.weak_type)


@bounded_jit()
def _run(call: _Call, *arrays: Array) -> Any:
    mesh, (traced, whole_result) = call.mesh, call.traced
    found = _find_batch(call, arrays, whole_result, _noise_shapes(traced.jaxpr))
    if found is None:
        return call(*arrays)
    (batch, split, batched), (likes, tree) = found, jax.tree.flatten(whole_result)
    divided, whole, spare = PartitionSpec(mesh.axis_names), PartitionSpec(), -batch % mesh.size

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

    def on_device(*shares: Array) -> list[Array]:
        results = zip(jax.tree.leaves(call(*shares)), likes, batched, strict=True)
        share = (batch + spare) // mesh.size  # If it is 1, the function may have squeezed it away.
        return [x.reshape(share, *like.shape[1:]) if flag else x for x, like, flag in results]

    # Unchecked, so that loops in the function need not declare which of their carries vary.
    parts = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=tuple(divided if n in split else whole for n in range(len(arrays))),
        out_specs=[divided if flag else whole for flag in batched],
        check_vma=False,
    )(*(divide(array) if n in split else place(array, whole) for n, array in enumerate(arrays)))
    if spare:
        parts = [place(x, whole)[:batch] if on else x for x, on in zip(parts, batched, strict=True)]
    return jax.tree.unflatten(tree, parts)


def _find_batch(
    call: _Call, arrays: Sequence[Array], result: Any, noise: set[Any]
) -> tuple[int, set[int], list[bool]] | None:
    """The batch's length, the arrays that hold it, and whether each result does.

    Those arrays can take another length together, which the results then follow. It is None if no
    array can: there is then no batch.
    """
    fault, found, likes = None, None, jax.tree.leaves_with_path(result)
    for batch in dict.fromkeys(filter(None, call.lengths)):
        share = -(-batch // call.mesh.size)
        other = share if 1 < share < batch else batch + 1
        alike = [n for n, length in enumerate(call.lengths) if length == batch]
        sets = (set(each) for k in range(len(alike), 0, -1) for each in combinations(alike, k))
        for split in islice(sets, _MOST_TRIALS):
            if found and not split < found[1]:
                continue
            try:
                types = (_type_of(array, other * (n in split)) for n, array in enumerate(arrays))
                traced, resized = trace(call, *types)
                pairs = list(zip(likes, jax.tree.leaves(resized), strict=True))
            except Exception:  # The function ran at the given lengths, so these do not fit it.
                continue
            batched = [new.shape != old.shape for (_, old), new in pairs]
            if strays := _strays(traced.jaxpr, split, pairs, batch, other):
                fault = fault or strays[0]
            elif found and (doubtful := _inputs_of(traced.jaxpr, batched) & (found[1] - split)):
                raise ValueError(
                    "a sharded function cannot tell whether its argument of shape "
                    f"{arrays[min(doubtful)].shape} holds the batch; if it does, map over it with "
                    "jax.vmap, and if not, close over it"
                )
            elif batched == found[2] if found else any(batched):
                found, shares_key = (batch, split, batched), _noise_shapes(traced.jaxpr) != noise
        if found and shares_key:
            raise ValueError(
                "a sharded function draws for the whole batch from one key, which every device "
                "would repeat; give each member its own key, from jax.random.split, and map over "
                "them with jax.vmap"
            )
        if found:
            return found
    if fault:
        raise ValueError(
            f"a sharded function must keep the batch axis first in its results, and there alone, "
            f"but {fault}; reduce over the batch outside the function"
        )
    return None


def _strays(jaxpr: Any, split: set[int], pairs: list[Any], batch: int, other: int) -> list[str]:
    """The results that neither follow the batch in their first axis alone, nor ignore it."""
    return [
        f"result{jax.tree_util.keystr(path)} has shape {old.shape}"
        for n, ((path, old), new) in enumerate(pairs)
        if (old.shape, new.shape) != ((batch, *old.shape[1:]), (other, *old.shape[1:]))
        and (new.shape != old.shape or split & _inputs_of(jaxpr, np.arange(len(pairs)) == n))
    ]


def _noise_shapes(jaxpr: Any) -> set[Any]:
    """The shapes that are drawn, or split off, from one key each."""
    draws = ("random_bits", "random_split")
    return {each.params["shape"] for each in all_equations(jaxpr) if each.primitive.name in draws}


def _inputs_of(jaxpr: Any, results: Any) -> set[int]:
    """The positions of the arguments whose values those results read."""
    return set(np.flatnonzero(pe.dce_jaxpr(jaxpr, list(results))[1]).tolist())


def batch_sharding(types: Sequence[Any], rank: int) -> Any:
    """The sharding of a batch, from the types of arrays that begin with its `rank` axes."""
    specs = zip(*(tuple(each.sharding.spec)[:rank] for each in types), strict=True)
    spec = PartitionSpec(*(next(filter(None, axes), None) for axes in specs))
    like = next((each for each in types if not each.sharding.mesh.empty), types[0])
    return like.sharding.update(spec=spec)


def on_each_device(function: Callable[..., Any], *inputs: Any, rank: int | None = None) -> Any:
    """Apply a function of batches; on explicit axes, each device works through its own share.

    Indexing and loops would otherwise have to state the sharding of every result. The inputs are
    arrays `(..., size)`, or else pytrees whose arrays all begin with `rank` batch axes.
    """
    if is_on_host():
        return function(*inputs)
    aligned = inputs if rank is not None else tuple(with_equal_ranks(inputs))
    rank = aligned[0].ndim - 1 if rank is None else rank
    sharding = batch_sharding([jax.typeof(leaf) for leaf in jax.tree.leaves(aligned)], rank)
    if not any(sharding.spec):
        return function(*inputs)

    def spec_of(leaf: Array) -> PartitionSpec:
        sizes_and_axes = zip(leaf.shape, sharding.spec, strict=False)
        return PartitionSpec(*(None if size == 1 else axis for size, axis in sizes_and_axes))

    specs = jax.tree.map(spec_of, aligned)
    placed = jax.reshard(aligned, jax.tree.map(lambda spec: sharding.update(spec=spec), specs))
    return jax.shard_map(
        function, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )(*placed)


def with_equal_ranks(arrays: Sequence[Array]) -> list[Array]:
    rank = max(array.ndim for array in arrays)
    return [lax.expand_dims(array, range(rank - array.ndim)) for array in arrays]


def varying_axes(types: Iterable[Any]) -> frozenset[Any]:
    """Inside `shard_map`, the mesh axes over which an array of any of these types differs."""
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def as_varying(array: Array, axes: frozenset[Any]) -> Array:
    """The same values, with a type that says that they may differ over those axes."""
    missing = tuple(axes - varying_axes([jax.typeof(array)]))
    return lax.pcast(array, missing, to="varying") if missing else array
