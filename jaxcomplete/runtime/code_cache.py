"""Which compiled code is kept, and when it may be used again.

One jitted function would keep every graph's code, and on a CPU each kernel holds memory maps, of
which a process may have only so many. With `bounded_jit` each graph has a function of its own, and
JAX frees the code when that function is dropped. No cache of the caller's is touched.

JAX knows a function by its identity, so its code goes stale when a variable that the function reads
is changed. A caller's function is therefore also known by the `fingerprint` of a fresh trace.
"""

import gc
import hashlib
import inspect
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from functools import partial, wraps
from threading import Lock
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomplete.runtime.host import is_on_host
from jaxcomplete.runtime.internals import is_traced
from jaxcomplete.runtime.switch import cache_key, setting

_MOST_FUNCTIONS = 128
#: Linux allows a process 65,530 memory maps. Past `_MOST_MAPS`, the older half of the functions is
#: dropped, unless no more than `_FEWEST_FUNCTIONS` are left.
_MOST_MAPS, _FEWEST_FUNCTIONS = 24_000, 8
_functions: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
_lock = Lock()
Result = TypeVar("Result")
#: The parameters that have no effect on a primitive's value: labels, derivative rules, and sources
#: of a jaxpr that is a parameter too.
_IDLE = {
    "jit": {"name"},
    "with_rule": {"rule"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "debug_callback": {"callback"},
    "reduce": {"computation"},
    "remat2": {"policy"},
}
#: JAX keeps the jaxprs of jitted functions, so each is read only once.
_fingerprints: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


def bounded_jit(
    *static: str, by_first: bool = True
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """A `jax.jit` decorator. The arguments named are static, and by default also the first."""

    def decorate(function: Any) -> Any:
        parameters = list(inspect.signature(function).parameters)
        names = [
            name for name in parameters if name in static or (by_first and name == parameters[0])
        ]

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if is_on_host():
                return function(*args, **kwargs)
            given = dict(zip(parameters, args, strict=False)) | kwargs
            key = (function, cache_key(), *(given[name] for name in names))
            with _lock:
                if key not in _functions:
                    _make_room()
                    own = wraps(function)(partial(function))
                    _functions[key] = jax.jit(own, static_argnames=names)
                _functions.move_to_end(key)
                jitted = _functions[key]
            return jitted(*args, **kwargs)

        return call

    return decorate


def _make_room() -> None:
    while len(_functions) >= setting("functions_kept", _MOST_FUNCTIONS):
        _functions.popitem(last=False)
    if len(_functions) > _FEWEST_FUNCTIONS and _memory_maps() > _MOST_MAPS:
        for _ in range(len(_functions) // 2):
            _functions.popitem(last=False)
        gc.collect()


def _memory_maps() -> int:
    try:
        with open("/proc/self/maps", "rb") as maps:
            return maps.read().count(b"\n")
    except OSError:  # not Linux
        return 0


def fingerprint(item: Any) -> Hashable:
    """Equal, within a process, for jaxprs of the same operations and constants.

    Any other object stands for itself. If it cannot be hashed, its fingerprint equals no other.
    """
    if hasattr(type(item), "eqns"):
        if item not in _fingerprints:
            parts = (
                fingerprint(getattr(item, "consts", ())),
                *_equations(getattr(item, "jaxpr", item)),
            )
            _fingerprints[item] = frozenset([parts])  # A set keeps its hash, and a tuple does not.
        return _fingerprints[item]
    if isinstance(item, tuple | list):
        return tuple(map(fingerprint, item))
    if isinstance(item, jax.Array | np.ndarray | np.generic) or hasattr(type(item), "val"):
        if is_traced(item) or not getattr(item, "is_fully_addressable", True):
            return object()
        is_key = jnp.issubdtype(item.dtype, jax.dtypes.prng_key)
        data = np.asarray(jax.random.key_data(item) if is_key else item).tobytes()
        return item.dtype, item.shape, hashlib.sha256(data).digest()
    try:
        hash(item)
    except TypeError:
        return object()
    return repr(item) if isinstance(item, float) else item  # −0.0 is not 0.0, and NaN is NaN.


def _equations(jaxpr: Any) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def variables(*atoms: Any) -> Iterator[Hashable]:
        for atom in atoms:
            yield atom.aval
            is_literal = hasattr(atom, "val")
            yield fingerprint([atom.val]) if is_literal else numbers.setdefault(atom, len(numbers))

    yield from variables(*jaxpr.constvars, *jaxpr.invars)
    for equation in jaxpr.eqns:
        idle = _IDLE.get(equation.primitive.name, ())
        yield equation.primitive
        yield fingerprint([pair for pair in equation.params.items() if pair[0] not in idle])
        yield from variables(*equation.invars, *equation.outvars)
    yield from variables(*jaxpr.outvars)
