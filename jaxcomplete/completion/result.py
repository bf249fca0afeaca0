"""The result of completing a batch of partial matrices over a DAG."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self, cast

import jax
from jax import Array

from jaxcomplete.compiler import xp
from jaxcomplete.completion.explanation import Verdict, explain_verdict
from jaxcomplete.completion.gaussian import cholesky_factor, draw_normal, log_density, observations
from jaxcomplete.engine import full_matrix, plan_of
from jaxcomplete.graphs import DAG, Frame, LabelledMatrix, list_names
from jaxcomplete.inputs import (
    Entries,
    Explanation,
    Numbers,
    Space,
    Status,
    as_count,
    as_key,
    explains_nan,
    exportable,
    failures_of,
    graph_jit,
    html_table,
    member_index,
    summary,
    to_matrix,
)
from jaxcomplete.numerics import finite_or, quotient


class Lazy:
    """A result of concrete arrays, some of whose fields may be computed when first read."""

    @classmethod
    def _partly(cls, rest: Callable[[str], dict[str, Any]], **known: Any) -> Self:
        """`rest(name)` computes that field, and any others that come with it."""
        x64 = jax.enable_x64.value

        def as_if_at_once(name: str) -> dict[str, Any]:
            with jax.core.eval_context(), jax.enable_x64(x64):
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


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Completion(Lazy):
    """The completions over a DAG of a batch of partial matrices.

    It is a pytree whose arrays all start with the batch shape, written `...`.

    Attributes:
        dag: the DAG, with p nodes and E edges.
        space: whether these are covariance or precision matrices.
        entries: the known entries.
        feasible: `(...)`: whether a positive definite completion exists.
        status: `(...)`: a `Status`. Invalid input comes first; otherwise it is that of
            `failed_node`.
        failed_node: `(...)`: the lowest position in `dag.nodes` that fails while all it depends on
            hold, or -1.
        pivots: `(..., p)`: the conditional variances, or in precision space the diagonal of Λ.
        coefficients: `(..., E)`: the child's regression coefficient on the parent, or L[parent,
            child].
        logdet: `(...)`: of the completed matrix; NaN where it is not feasible.
    """

    dag: DAG = field(metadata={"static": True})
    space: Space = field(metadata={"static": True})
    entries: Entries
    feasible: Array
    status: Array
    failed_node: Array
    pivots: Array
    coefficients: Array
    logdet: Array
    #: `(..., E)`: where the two triangles of a dense input disagree.
    _conflicts: Array | None = None

    _named_fields = ("dag",)

    @explains_nan(failures_of)
    def matrix(self) -> Array:
        """`(..., p, p)`: the completed matrix, which is indefinite where a pivot is negative."""
        return _matrix(self.dag, self.space, self.coefficients, self.pivots, self.entries)

    @explains_nan(failures_of)
    def inverse(self) -> Array:
        """`(..., p, p)`: the inverse of `matrix()`, from the families alone."""
        return _inverse(self.dag, self.space, self.coefficients, self.pivots)

    @explains_nan(failures_of)
    def log_prob(self, x: Numbers | Frame) -> Array:
        """`(...)`: the log density of the Gaussian with mean zero; NaN where not feasible.

        Args:
            x: `(..., p)`, whose batch shape broadcasts with the completion's. A DataFrame, with a
                column for each node, is aligned by name.
        """
        data = observations(self.dag, x, self.feasible)
        return log_density(self.dag, self.space, self.coefficients, self.pivots, data)

    @explains_nan(failures_of)
    def draw(self, key: Array, n: int) -> Array:
        """`(n, ..., p)`: draws from the Gaussian with mean zero; NaN where not feasible.

        Args:
            key: a JAX random key.
            n: the number of draws for each member of the batch.
        """
        model = self.dag, self.space, self.coefficients, self.pivots
        return draw_normal(*model, as_key(key), as_count(n))

    @explains_nan(failures_of)
    def cholesky(self) -> Array:
        """`(..., p, p)`: the lower factor of `matrix()`; NaN where not feasible."""
        return cholesky_factor(self.dag, self.space, self.coefficients, self.pivots)

    def explain(self, index: int | Sequence[int] = ()) -> str:
        """The verdict on one member of the batch in words, with what to try if it failed.

        Args:
            index: the member of the batch, one integer for each batch axis; nothing for one matrix.
        """
        return str(diagnose_completion(self, index))

    def _as_gamma(self, graph: object) -> Entries | LabelledMatrix:
        """The entries. Any graph but their own must find them by name."""
        if graph == self.dag:
            return self.entries
        return LabelledMatrix(self.dag.nodes, to_matrix(self.dag, self.entries, xp.nan))

    def __repr__(self) -> str:
        def detail(index: Any) -> str:
            node = int(self.failed_node[index])
            if node < 0:
                return f", with log determinant {self.logdet[index]:.6g}"
            return f" at {self.dag.nodes[node]!r}"

        return summary(f"Completion in {self.space} space", self.dag, self.status, detail)

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.dag, self.status, self.matrix)


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Completion):
    """The completion that `fit` gives. A failure is then the data's, and not that of `entries`."""

    def explain(self, index: int | Sequence[int] = ()) -> str:
        place = member_index(self.status, index)
        return explain_fit(self.dag, Status(int(self.status[place])), int(self.failed_node[place]))


def explain_fit(dag: DAG, status: Status, node: int) -> str:
    if status is Status.OK:
        return "Fitted: each node was regressed on its parents."
    names = list_names(dag.nodes[member] for member in (*dag.parent_index[node], node))
    start = f"No fit at {dag.nodes[node]!r}: the covariance matrix of {names}"
    if status is Status.INVALID_INPUT:
        return f"{start} has an entry that is not finite, or triangles that disagree."
    if status is Status.SINGULAR:
        return (
            f"{start} is singular. Give more cases, or drop a variable that the others determine."
        )
    return f"{start} is indefinite. Estimate it from complete cases, or repair it."


def diagnose_completion(result: Completion, index: int | Sequence[int]) -> Explanation:
    place = member_index(result.status, index)
    one = jax.tree.map(lambda leaf: jax.device_get(leaf[place]), result)
    fields = one.entries, one.status, one.failed_node, one.pivots, one.logdet, one._conflicts
    return explain_verdict(Verdict(one.dag, one.space, *fields))


@graph_jit("space")
def _matrix(dag: DAG, space: Space, coefficients: Array, pivots: Array, known: Entries) -> Array:
    beta = coefficients if space == "covariance" else -coefficients
    return full_matrix(plan_of(dag), space, beta, pivots, *known)


@graph_jit("space")
def _inverse(dag: DAG, space: Space, coefficients: Array, pivots: Array) -> Array:
    weights = quotient(xp.ones_like(pivots), finite_or(pivots, 0), xp.nan)
    if space == "covariance":
        return full_matrix(plan_of(dag), "precision", coefficients, weights)
    return full_matrix(plan_of(dag), "covariance", -coefficients, weights)
