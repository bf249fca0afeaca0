"""What can be asked of the Gaussian model of any result, and of that model given evidence."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import field, fields
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.completion.models import (
    Gaussian,
    ask,
    conditioned,
    covariance_matrix,
    draw_around,
    entries_by_products,
    marginal_density,
)
from jaxcomplete.engine import Pairs
from jaxcomplete.graphs import (
    DAGBatch,
    Frame,
    Graph,
    Pattern,
    list_names,
    node_positions,
    pair_positions,
)
from jaxcomplete.inputs import (
    Numbers,
    Refusal,
    along,
    as_count,
    as_floats,
    as_key,
    check_batches,
    explains_nan,
    failures_of,
    places_of_nodes,
    record,
)
from jaxcomplete.numerics import namespace
from jaxcomplete.runtime import eval_context, is_traced

Names: TypeAlias = Sequence[Hashable]
#: Values by the names of nodes: a dict, a Series, or a DataFrame with a row for each member.
Named: TypeAlias = Mapping[Any, Numbers] | Frame
Vector: TypeAlias = Numbers | Named
_COLLINEAR = ", or a residual variance is so tiny that rounding spoils the answer (use float64)"
_MISSING = f"{_COLLINEAR}; to leave missing values out, give a mask as `observed`"
_NO_MODEL = f"the completion is not feasible, or a value is not finite{_COLLINEAR}"


class GaussianResult:
    """A result, with the methods of its Gaussian model, whose mean is zero."""

    feasible: Array

    @classmethod
    def _partly(cls, rest: Callable[[str], dict[str, Any]], **known: Any) -> Self:
        """A result of concrete arrays, whose other fields are computed when first read.

        `rest(name)` computes that field, and any others that come with it.
        """
        x64 = jax.enable_x64.value

        def as_if_at_once(name: str) -> dict[str, Any]:
            with eval_context(), jax.enable_x64(x64):
                return rest(name)

        result = object.__new__(cls)
        vars(result).update(known, _rest=as_if_at_once)
        return result

    if not TYPE_CHECKING:  # A type checker that saw `__getattr__` would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            if name not in self.__dataclass_fields__ or "_rest" not in vars(self):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            vars(self).update(vars(self)["_rest"](name))
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(cast(Any, self))}

    def _model(self) -> tuple[Pattern | DAGBatch, Gaussian]:
        """The graph, for its names; and the model, which has none."""
        raise NotImplementedError

    def _products(self) -> tuple[str, str]:
        """The model's methods that multiply by `matrix()`, and by its inverse."""
        is_precision = getattr(self, "space", None) == "precision"
        return ("precision", "covariance") if is_precision else ("covariance", "precision")

    def _entries_at(self, pairs: Pairs) -> Array:
        return ask(self._model()[1], entries_by_products, settings=(self._products()[0], pairs))

    def _variance(self, weights: Array) -> Array:
        return ask(self._model()[1], "variance", weights)

    def _of_vector(self, method: str, x: Vector, what: str) -> Array:
        graph, model = self._model()
        return ask(model, method, as_vector(graph.nodes, x, what, model.like))

    @explains_nan(failures_of)
    def entry(self, pairs: Iterable[Names]) -> Array:
        """`(..., m)`: some entries of `matrix()`, which is not formed; NaN where not feasible.

        Args:
            pairs: m pairs of names.
        """
        return self._entries_at(pair_positions(self._model()[0].nodes, pairs))

    @explains_nan(failures_of)
    def matvec(self, x: Vector) -> Array:
        """`(..., p)`: `matrix()` times a vector; NaN where not feasible.

        Args:
            x: `(..., p)`, a Series, or a dict in which a name that is left out is 0.
        """
        return self._of_vector(self._products()[0], x, "x")

    @explains_nan(failures_of)
    def solve(self, x: Vector) -> Array:
        """`(..., p)`: `inverse()` times a vector; NaN where not feasible.

        Args:
            x: `(..., p)`, a Series, or a dict in which a name that is left out is 0.
        """
        return self._of_vector(self._products()[1], x, "x")

    @explains_nan(failures_of)
    def variance(self, weights: Vector) -> Array:
        """`(...)`: the variance of a weighted sum of the variables; NaN where not feasible.

        Args:
            weights: `(..., p)`, a Series, or a dict in which a name that is left out is 0.
        """
        graph, model = self._model()
        return self._variance(as_vector(graph.nodes, weights, "weights", model.like))

    @explains_nan(failures_of)
    def effects(self, cause: Hashable) -> Array:
        """`(..., p)`: the total effect of one node on each, along all paths; 1 on itself.

        Args:
            cause: the name of the node.
        """
        _check_causes(self._model()[0], "effects")
        if not isinstance(cause, Hashable):
            raise TypeError(f"cause must be the name of one node, got {cause!r}")
        return self._of_vector("propagate", {cause: 1}, "cause")

    @explains_nan(partial(failures_of, advice=_COLLINEAR))
    def condition(
        self, given: Named | None = None, *, do: Named | None = None, mean: Vector = 0.0
    ) -> Conditional:
        """The model after some nodes are set from outside, and then others are observed.

        Args:
            given: the observed values by name. Each may have a batch shape, and may be traced.
            do: the same for the nodes that are set, which no longer follow their parents.
            mean: that of the variables before either: a number, `(..., p)`, a Series or a dict.
        """
        graph, model = self._model()
        seen, fixed = _by_name(given, "given"), _by_name(do, "do")
        if fixed:
            _check_causes(graph, "do")
        if both := [name for name in seen if name in fixed]:
            raise ValueError(f"a node cannot be both given and set by do, as is {list_names(both)}")
        _check_same_rows("given and do", *seen.values(), *fixed.values())
        places = np.zeros(len(graph.nodes), np.int32)
        places[node_positions(graph.nodes, seen, "given")] = np.arange(1, len(seen) + 1)
        places[node_positions(graph.nodes, fixed, "do")] = -1
        values = as_vector(graph.nodes, seen | fixed, "values", model.like)
        mean = as_mean(graph.nodes, mean, "mean", model.like)
        check_batches(values=values.shape[:-1], mean=mean.shape[:-1])
        found = conditioned(model.key, model, len(seen), bool(fixed), places, values, mean)
        return Conditional(graph.nodes, *found)

    @explains_nan(partial(failures_of, advice=_MISSING))
    def log_prob(self, x: Numbers | Frame, observed: Numbers | Frame | None = None) -> Array:
        """`(...)`: the log density of the Gaussian with mean zero; NaN where not feasible.

        Args:
            x: `(..., p)`, whose batch shape broadcasts with the completion's. A DataFrame, with a
                column for each node, is aligned by name.
            observed: a Boolean mask `(..., p)`, which may differ from row to row. The density is
                then that of the observed values alone, and the others may be NaN.
        """
        graph, model = self._model()
        data = observations(graph, x, self.feasible)
        if observed is None:
            return ask(model, "log_density", data)
        mask = _as_mask(graph, observed, self.feasible)
        _check_same_rows(
            "x and observed", *(each for each in (x, observed) if getattr(each, "ndim", 0) == 2)
        )
        names = list(map(str, _column_names(x)))
        if names and names != list(map(str, graph.nodes)) and not _column_names(observed):
            raise ValueError(
                "x is aligned by name and is not in the order of the nodes, so observed needs "
                "names too; give x.notna()"
            )
        check_batches(x=data.shape[:-1], observed=mask.shape[:-1])
        width, of_hidden = len(graph.nodes), False
        if not is_traced(mask):  # The fewer are factored. Rounding up lets like masks share code.
            seen, hidden = (int(each.sum(-1).max(initial=1)) for each in (mask, ~mask))
            width, of_hidden = min(-(-min(seen, hidden) // 4) * 4, width), hidden < seen
        chosen = mask != of_hidden
        places = namespace(mask).where(chosen, chosen.cumsum(-1), 0).astype(np.float32)
        return ask(model, marginal_density, data, places, settings=(width, of_hidden))

    @explains_nan(failures_of)
    def draw(self, key: Array, n: int) -> Array:
        """`(n, ..., p)`: draws from the Gaussian with mean zero; NaN where not feasible.

        Args:
            key: a JAX random key.
            n: the number of draws for each member of the batch.
        """
        return draw_around(self._model()[1], None, as_key(key), as_count(n))

    @explains_nan(failures_of)
    def cholesky(self) -> Array:
        """`(..., p, p)`: the lower factor of `matrix()`; NaN where not feasible."""
        return ask(self._model()[1], "cholesky")


@record
class Conditional:
    """A Gaussian over all p nodes, in which those given or set have their value and no variance.

    It is a pytree. Its batch shape `...` is that of the completion, the values and the mean.
    Members share the arrays of one covariance, so map over the values and not over the result.

    Attributes:
        nodes: the p names.
        mean: `(..., p)`; NaN where the completion is not feasible.
    """

    nodes: tuple[Hashable, ...] = field(metadata={"static": True})
    mean: Array
    _model: Gaussian

    @explains_nan(_NO_MODEL)
    def entry(self, pairs: Iterable[Names]) -> Array:
        """`(..., m)`: some covariances.

        Args:
            pairs: m pairs of names.
        """
        settings = "covariance", pair_positions(self.nodes, pairs)
        found = ask(self._model, entries_by_products, settings=settings)
        return jnp.broadcast_to(found, (*self.mean.shape[:-1], found.shape[-1]))

    @explains_nan(_NO_MODEL)
    def variance(self, weights: Vector) -> Array:
        """`(...)`: the variance of a weighted sum of the variables.

        Args:
            weights: `(..., p)`, a Series, or a dict in which a name that is left out is 0.
        """
        found = ask(self._model, "variance", as_vector(self.nodes, weights, "weights", self.mean))
        return jnp.broadcast_to(found, jnp.broadcast_shapes(found.shape, self.mean.shape[:-1]))

    @explains_nan(_NO_MODEL)
    def matrix(self) -> Array:
        """`(..., p, p)`: the covariance matrix, in either space."""
        found = ask(self._model, covariance_matrix)
        return jnp.broadcast_to(found, (*self.mean.shape, len(self.nodes)))

    @explains_nan(_NO_MODEL)
    def draw(self, key: Array, n: int) -> Array:
        """`(n, ..., p)`: independent draws.

        Args:
            key: a JAX random key.
            n: the number of draws for each member of the batch.
        """
        return draw_around(self._model, self.mean, as_key(key), as_count(n))

    def __repr__(self) -> str:
        return f"Conditional over {list_names(self.nodes)}\n  mean={self.mean!r}"


def _check_causes(graph: Pattern | DAGBatch, what: str) -> None:
    if isinstance(graph, Graph):
        raise Refusal(
            f"a pattern without directions has no causes, so it cannot take {what}",
            "get a Completion from complete_covariance(dag, gamma), with a DAG of the causes",
        )


def _check_same_rows(what: str, *values: Any) -> None:
    """Rows are paired by position, which pandas' users would not expect where the labels differ."""
    labels = [each.index for each in values if hasattr(each, "iloc")]
    if not all(each.equals(labels[0]) for each in labels):
        raise ValueError(f"the row labels in {what} differ, or their order does; align them first")


def _by_name(values: Any, what: str) -> dict[Hashable, Any]:
    if not hasattr(values, "items") and (names := _column_names(values)):  # polars and Arrow
        values = {name: values[name] for name in names}
    if values is not None and not hasattr(values, "items"):
        raise TypeError(f"{what} must map names to values, got {type(values).__name__}")
    items = [] if values is None else list(values.items())
    if len(dict(items)) < len(items):
        raise ValueError(f"{what} has a name twice, among {list_names(name for name, _ in items)}")
    return dict(items)


def as_vector(nodes: Names, x: Any, what: str, like: Array) -> Array:
    """`(..., p)`, whose batch shape broadcasts with that of `like`."""
    if not isinstance(x, Mapping):
        x = along(nodes, x, what, "node")
        check_batches(**{what: x.shape[:-1]}, completion=like.shape[:-1])
        return x
    places, zero = node_positions(nodes, x, what), np.zeros((), like.dtype)
    named = {f"{what}[{name!r}]": value for name, value in x.items()}
    values = {name: _as_numbers(value, name, zero) for name, value in named.items()}
    shapes = {name: value.shape for name, value in values.items() if value.shape}
    check_batches(**shapes, completion=like.shape[:-1])
    xp, slots = namespace(*values.values()), np.zeros(len(nodes), np.int32)
    slots[places] = np.arange(1, len(places) + 1)
    with jax.numpy_dtype_promotion("standard"):
        return xp.stack(xp.broadcast_arrays(zero, *values.values()), -1)[..., slots]


def _as_numbers(value: Any, what: str, zero: np.ndarray) -> Any:
    """Python's numbers take the model's dtype, which `zero` has, even if they are traced."""
    if isinstance(value, int | float):
        return np.asarray(value, zero.dtype)
    if value is None or isinstance(value, str):
        raise TypeError(f"{what} must be numbers, got {value!r}")
    return as_floats(value, zero, what=what)[0]


def as_mean(nodes: Names, mean: Any, what: str, like: Array) -> Array:
    """As `as_vector`, but one number serves all nodes."""
    if isinstance(mean, int | float) or getattr(mean, "shape", None) == ():
        mean = _as_numbers(mean, what, np.zeros((), like.dtype))
        mean = namespace(mean).broadcast_to(mean, len(nodes))
    return as_vector(nodes, mean, what, like)


def _as_mask(graph: Pattern | DAGBatch, observed: Any, feasible: Array) -> Any:
    """NumPy's unless it is traced, even inside a caller's `jit`."""
    if is_traced(observed):
        mask: Any = observations(graph, observed, feasible, "observed")
        is_mask = mask.dtype == bool
    else:
        with eval_context():
            if hasattr(observed, "iloc"):  # A frame's values would come as float64.
                observed = observed.astype(np.float32)
            mask = np.asarray(observations(graph, observed, feasible, "observed"))
        is_mask = bool(np.isin(mask, (0, 1)).all())
    if not is_mask:
        raise TypeError("observed must be a Boolean mask, such as ~np.isnan(x) or x.notna()")
    return mask.astype(bool)


def _column_names(table: Any) -> list[Hashable]:
    """Those of a Series, or of a table of pandas, polars or Arrow. An array has none."""
    if hasattr(table, "iloc"):
        return list(table.axes[-1])
    return list(getattr(table, "column_names", table.columns)) if hasattr(table, "select") else []


def observations(graph: Pattern | DAGBatch, x: Any, feasible: Array, what: str = "x") -> Array:
    """Data `(..., p)` on the nodes alone, checked against a batch of completions."""
    names = _column_names(x)
    if names and (kept := places_of_nodes(names, graph.nodes)):
        is_pandas = hasattr(x, "iloc")
        x = x.take(kept, axis=x.ndim - 1) if is_pandas else x.select([names[n] for n in kept])
    data = along(graph.nodes, x, what, "node")
    check_batches(**{what: data.shape[:-1]}, completion=feasible.shape)
    return data
