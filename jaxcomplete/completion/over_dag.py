"""Completion over one fixed DAG, from its entries or from its regressions, and its result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomplete.compiler import map_lanes
from jaxcomplete.completion.explanation import diagnose_completion
from jaxcomplete.completion.gaussian import GaussianResult
from jaxcomplete.completion.models import Regressions, ask
from jaxcomplete.engine import (
    Pairs,
    at_fault,
    entries_program,
    factorize_and_judge,
    full_matrix,
    holds,
    implied_entries,
    judge,
    plan_of,
    variance_program,
)
from jaxcomplete.graphs import DAG, LabelledMatrix, list_names
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Numbers,
    Space,
    Status,
    all_finite,
    along,
    as_floats,
    batch_of,
    broadcast_entries,
    check_batches,
    check_dag,
    check_gamma,
    explains_nan,
    failures_of,
    graph_jit,
    html_table,
    member_index,
    read_pattern,
    record,
    summary,
    to_matrix,
)
from jaxcomplete.numerics import finite_or, quotient
from jaxcomplete.runtime import eval_context, expects_cpu, is_on_host, is_traced, on_each_device, xp

#: With this many entries, a batch repays a second compilation for the fields that are read later.
_LARGE_BATCH_VALUES = 1 << 18
_AT_ONCE = "feasible", "pivots", "_conflicts"
_LATER = "entries", "coefficients", "status", "failed_node", "logdet"


@record
class Completion(GaussianResult):
    """The completions over a DAG of a batch of partial matrices.

    It is a pytree whose arrays all start with the batch shape, written `...`. Outside `jit`, a
    large batch computes `feasible` and `pivots` at once, and the rest when first read. It prints as
    a few lines, also while traced; in a notebook, one matrix is a table with its fill marked.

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
    #: Whether the pivots were given, and the entries rounded from them. A trace forgets it.
    _has_given_pivots = False
    #: Inside the trace that completed them, the entries from which its fields are yet to be found.
    _source = None

    @explains_nan(failures_of)
    def matrix(self) -> Array:
        """`(..., p, p)`: the completed matrix, which is indefinite where a pivot is negative."""
        return _matrix(self.dag, self.space, self.coefficients, self.pivots, self.entries)

    @explains_nan(failures_of)
    def inverse(self) -> Array:
        """`(..., p, p)`: the inverse of `matrix()`, from the families alone."""
        return _inverse(self.dag, self.space, self.coefficients, self.pivots)

    def explain(self, index: int | Sequence[int] = ()) -> str:
        """The verdict on one member of the batch in words, with what to try if it failed.

        Args:
            index: the member of the batch, one integer for each batch axis; nothing for one matrix.
        """
        return str(diagnose_completion(self, index))

    def _model(self) -> tuple[DAG, Regressions]:
        arrays = self.feasible, self.coefficients, self.pivots
        return self.dag, Regressions(self.dag._unnamed, self.space, *arrays)

    def _entries_at(self, pairs: Pairs) -> Array:
        if entries_program(plan_of(self.dag), self.space, pairs) is None:
            return super()._entries_at(pairs)
        return ask(self._model()[1], _entries_by_fill, *self.entries, settings=(pairs,))

    def _variance(self, weights: Array) -> Array:
        program = self._source and variance_program(plan_of(self.dag))
        if not program or weights.dtype != self.pivots.dtype:
            return super()._variance(weights)
        variance, pivot = map_lanes(program, weights, *self._source)
        return jnp.where(holds(pivot), variance, jnp.nan)[..., 0]

    def _as_gamma(self, graph: object) -> Entries | LabelledMatrix:
        """The entries. Any graph but their own must find them by name."""
        entries = _faithful_entries(self) if self._has_given_pivots else self.entries
        if graph == self.dag:
            return entries
        return LabelledMatrix(self.dag.nodes, to_matrix(self.dag, entries, xp.nan))

    def __repr__(self) -> str:
        def detail(index: Any) -> str:
            node = int(self.failed_node[index])
            if node < 0:
                return f", with log determinant {self.logdet[index]:.6g}"
            return f" at {self.dag.nodes[node]!r}"

        return summary(f"Completion in {self.space} space", self.dag, self.status, detail)

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.dag, self.status, self.matrix)


@record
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


def _faithful_entries(model: Completion) -> Entries:
    """The entries, unless rounding has taken the model from them. In a batch they are then NaN."""
    with eval_context(), jax.enable_x64(model.pivots.dtype == "float64"):
        own = _fields(model.dag, model.entries, "covariance", names=("pivots",))["pivots"]
        is_lost = model.feasible[..., None] & ~(abs(own - model.pivots) <= model.pivots / 10)
        if not is_lost.any():
            return model.entries
        if model.feasible.ndim:
            return Entries(jnp.where(is_lost, jnp.nan, model.entries.diagonal), model.entries.edges)
        raise ValueError(
            f"in {own.dtype}, the model's entries have lost the residual variance of "
            f"{model.dag.nodes[int(is_lost.argmax())]!r}, which is tiny beside its whole variance; "
            + ("build the model in float64" if own.dtype == "float32" else "drop that variable")
        )


def _entries_by_fill(model: Regressions, pairs: Pairs, *known: Array) -> Array:
    program: Any = entries_program(plan_of(model.graph), model.space, pairs)
    return map_lanes(program, model.beta, model.pivots, *known)[0]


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


def complete_in_space(dag: DAG, gamma: Gamma, space: Space) -> Completion:
    check_dag(dag)
    if isinstance(gamma, Completion) and (gamma.dag, gamma.space) == (dag, space):
        return gamma  # Its pivots may be more exact than its entries could give them.
    checked = check_gamma(dag, gamma)
    if (
        not (is_traced(checked) or is_on_host())
        and all(len(leaf.devices()) == 1 for leaf in jax.tree.leaves(checked))
        and math.prod(batch_of(checked)) * (len(dag.nodes) + len(dag.edges)) >= _LARGE_BATCH_VALUES
    ):
        known = _fields(dag, checked, space, names=("copy", *_AT_ONCE))
        if not is_traced(known):  # Concrete input may still be inside a caller's jit.
            rest = partial(_fields, dag, known.pop("copy"), space, names=_LATER)
            return Completion._partly(lambda _: rest(), dag=dag, space=space, **known)
    result = Completion(dag, space, **_fields(dag, checked, space, names=_AT_ONCE + _LATER))
    if space == "covariance" and is_traced(checked) and isinstance(checked, Entries):
        vars(result)["_source"] = checked
    return result


@graph_jit("space", "names")
def _fields(dag: DAG, gamma: Entries | Array, space: Space, names: Sequence[str]) -> dict[str, Any]:
    """Some fields of the result. With a `copy` of the entries, the caller may donate its own."""
    entries, conflicts = (gamma, None) if isinstance(gamma, Entries) else read_pattern(dag, gamma)
    pivots, coefficients, _, verdict, edges = factorize_and_judge(plan_of(dag), space, *entries)
    found = verdict._asdict() | {
        "pivots": pivots,
        "coefficients": coefficients,
        "entries": broadcast_entries(entries),
        "_conflicts": conflicts,
        "copy": entries._replace(edges=edges) if conflicts is None and expects_cpu() else entries,
    }
    return {name: found[name] for name in names}


def from_coefficients(
    dag: DAG, coefficients: Numbers, variances: Numbers | None = None
) -> Completion:
    """The model of a linear Gaussian network.

    Args:
        dag: the `DAG`, with p nodes and E edges.
        coefficients: `(..., E)`: each child's regression coefficient on its parent.
        variances: `(..., p)`: the residual variances. Without them, the coefficients are
            standardised and the diagonal is 1.

    Returns:
        A `Completion` with exactly these `coefficients` and `pivots`, and the `entries` that they
        imply. It fails at a node whose residual variance, given or implied, is not positive.

    >>> chain = jc.DAG([("a", "b"), ("b", "c")])
    >>> print(*jc.from_coefficients(chain, [2.0, 0.5], [1.0, 1.0, 1.0]).entries)
    [1.   5.   2.25] [2.  2.5]
    """
    check_dag(dag)
    given = [along(dag.edges, coefficients, "coefficients", "edge")]
    if variances is not None:
        given.append(along(dag.nodes, variances, "variances", "node"))
        check_batches(coefficients=given[0].shape[:-1], variances=given[1].shape[:-1])
    model = _from_coefficients(dag, *as_floats(*given))
    vars(model)["_has_given_pivots"] = variances is not None and not is_traced(model)
    return model


@graph_jit()
def _from_coefficients(dag: DAG, beta: Array, variances: Array | None = None) -> Completion:
    def model(beta: Array, own: Array) -> Completion:
        entries = Entries(*implied_entries(plan_of(dag), beta, own, marginal=variances is None))
        beta = jnp.broadcast_to(beta, entries.edges.shape)
        explained = finite_or(beta, 0) * finite_or(entries.edges, 0) if variances is None else 0
        # A coefficient that is not finite leaves its child's pivot undefined.
        explained = jnp.where(jnp.isfinite(beta), explained, jnp.nan)
        pivots = jnp.broadcast_to(own, entries.diagonal.shape)
        pivots = pivots.at[..., dag.edge_index[:, 1]].subtract(explained)
        usable = all_finite(entries, pivots.shape[:-1])
        verdict = judge(pivots, at_fault(plan_of(dag), "covariance", pivots), usable)._asdict()
        entries = broadcast_entries(entries)
        return Completion(dag, "covariance", entries, pivots=pivots, coefficients=beta, **verdict)

    own = jnp.ones(len(dag.nodes), beta.dtype) if variances is None else variances
    return on_each_device(model, beta, own)
