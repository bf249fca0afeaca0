"""What tells one run from another, in a form that later releases can still compare.

A function is known by its values on some fixed inputs, which survive upgrades and other hardware.
While the libraries stay the same, it is known by its traced operations too, which also tell apart
two functions that differ only in rare cases.
"""

import base64
import hashlib
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete import __version__
from jaxcomplete.compiler import bounded_jit
from jaxcomplete.inputs import Entries, as_entries, broadcast_entries, warn
from jaxcomplete.montecarlo.experiment import Experiment, flattened
from jaxcomplete.sampling import Words, keys_from, uniform, words

_PROBES = 32
_UNREADABLE = "calls back into an object whose content cannot be read"


def describe(experiment: Experiment, seed: Words, params: Any, keep: int) -> dict[str, Any]:
    """The run, as JSON."""
    dag = experiment.dag
    graph = json.dumps([[_name(node) for node in dag.nodes], dag.edge_index.tolist()])
    run: dict[str, Any] = {
        "graph": hashlib.sha256(graph.encode()).hexdigest(),
        "key": [int(seed.high), int(seed.low)],
        "space": experiment.space,
        "dtype": experiment.dtype.name,
        "libraries": {
            "jaxcomplete": __version__,
            "jax": jax.__version__,
            "x64": bool(jax.enable_x64.value),
            "backend": jax.default_backend(),
        },
        "draw": None,
        "statistic": None,
    }
    if params is not None or keep:
        run |= {"params": summary_of(params), "keep": keep}
    last = jax.tree.map(lambda leaf: leaf[-1], params)
    for name, digest in experiment.digests.items():
        values = np.asarray(_probe(experiment, name, last), float)
        values = np.where(np.isfinite(values), values, 0)
        summary = np.stack([values.mean(0), np.abs(values).mean(0)])
        if digest.text is None:
            warn(f"{name} {_UNREADABLE}, so this run cannot be resumed from its checkpoint")
        run[name] = {"trace": digest.text, "probe": encode(summary)}
    if run["statistic"]:
        leaves = jax.tree.leaves_with_path(experiment.shapes)
        run["statistic"]["leaves"] = [[path_of(path), list(leaf.shape)] for path, leaf in leaves]
    return run


def difference(stored: dict[str, Any], run: dict[str, Any], has_draws: bool) -> str | None:
    """In words, the first way in which a stored run is not this one."""
    if stored["graph"] != run["graph"]:
        return "another graph (its nodes or edges differ, or their order)"
    for name in ("key", "space", "dtype"):
        if stored[name] != run[name]:
            return f"another {name} ({stored[name]}, not {run[name]})"
    if stored.get("params") != run.get("params"):
        return "other params"
    if stored.get("keep", 0) != run.get("keep", 0):
        return f"another keep ({stored.get('keep', 0):,}, not {run.get('keep', 0):,})"
    for name in ("draw", "statistic"):
        old, new = stored[name], run[name]
        if (old is None) != (new is None):
            return f"another {name} ({'none' if old is None else 'one'} was given then)"
        if old is None:
            continue
        if old.get("leaves") != new.get("leaves"):
            return f"another {name} (its structure or shapes differ)"
        if not _agree(decode(old["probe"]), decode(new["probe"]), run["dtype"]):
            return f"another {name} (its values differ)"
        if old["trace"] is None and has_draws:
            return f"a {name} that {_UNREADABLE}, and so cannot be shown to be this one"
        if stored["libraries"] == run["libraries"] and old["trace"] != new["trace"]:
            return f"another {name} (its operations or constants differ)"
    return None


def encode(values: np.ndarray, dtype: Any = np.float64) -> str:
    """Numbers as text, exactly, with NaN and infinity too."""
    return base64.b64encode(values.astype(np.dtype(dtype).newbyteorder("<")).tobytes()).decode()


def decode(text: str, dtype: Any = np.float64) -> np.ndarray:
    stored = np.dtype(dtype).newbyteorder("<")
    return np.frombuffer(base64.b64decode(text, validate=True), stored).astype(dtype)


@bounded_jit("name")
def _probe(experiment: Experiment, name: str, param: Any) -> Array:
    """`(probes, size)`: the draws at fixed keys, or the statistic at fixed feasible matrices."""
    dag, dtype = experiment.dag, experiment.dtype
    keys = keys_from(words(0), words(0), _PROBES)
    if name == "draw":
        return jnp.hstack(broadcast_entries(as_entries(dag, experiment.gammas(keys, param))))
    degree = int(np.bincount(dag.edge_index.ravel(), minlength=1).max())
    edges = uniform(keys, len(dag.edges), dtype) / (degree + 1)
    leaves = experiment.values(Entries(jnp.ones(len(dag.nodes), dtype), edges))[1]
    return flattened(leaves, _PROBES)


def _agree(old: np.ndarray, new: np.ndarray, dtype: str) -> bool:
    """Whether two probes differ by no more than other hardware's rounding could explain."""
    eps = float(np.finfo(dtype).eps)
    scale = np.tile(new[len(new) // 2 :], 2)
    # The absolute part is for values that are nothing but rounding, such as a structural zero.
    return old.shape == new.shape and bool((abs(old - new) <= 3e-4 * scale + 64 * eps).all())


def _name(node: Any) -> Any:
    """A name as JSON. Other objects become None, as their text may hold a memory address."""
    if isinstance(node, tuple):
        return [_name(part) for part in node]
    return node if isinstance(node, str | int | float) else None


def path_of(path: Any) -> list[str]:
    return [jax.tree_util.keystr((step,), simple=True) for step in path]


def summary_of(params: Any) -> list[Any] | None:
    """Each leaf's path, shape and a digest of its values, as JSON."""
    if params is None:
        return None
    return [
        [path_of(path), list(leaf.shape), hashlib.sha256(encode(leaf).encode()).hexdigest()]
        for path, leaf in jax.tree.leaves_with_path(params)
    ]
