"""NumPyro distributions: the law of `sample`, with its support and a bijection onto that; and the
Gaussian model of a completion."""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.distributions.util import array_equiv, validate_sample

from jaxcomplete.completion import (
    GaussianResult,
    as_mean,
    complete_covariance,
    draw_around,
    observations,
    with_rank,
)
from jaxcomplete.graphs import DAG, list_names
from jaxcomplete.inputs import (
    Entries,
    Numbers,
    as_dtype,
    as_eta,
    as_floats,
    as_key,
    check_batches,
    check_dag,
    explains_nan,
    warn,
)
from jaxcomplete.runtime import is_traced, with_equal_ranks
from jaxcomplete.sampling import (
    Given,
    balls_for_draws,
    check_given,
    check_room,
    constrain,
    coordinate_scales,
    given_first,
    log_density,
    nodes_without_room,
    sample,
    stacked,
    unconstrain,
    with_given_edges,
)


class _OverDAG:
    """What the support and the bijection share. As pytrees, their leaves are the given values."""

    def __init__(self, dag: DAG, given: Given) -> None:
        self.dag, self.given = dag, given

    def tree_flatten(self) -> tuple[Any, Any]:
        return (list(self.given.values()),), (self.dag, tuple(self.given))

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> Self:
        return cls(static[0], dict(zip(static[1], leaves[0], strict=True)))

    def eq(self, other: object, static: bool = False) -> Any:
        if not isinstance(other, type(self)) or self.tree_flatten()[1] != other.tree_flatten()[1]:
            return False
        same = (array_equiv(value, other.given[edge], static) for edge, value in self.given.items())
        return reduce(operator.and_, same, True)


class _Completable(_OverDAG, constraints.Constraint):
    event_dim = 1

    def __call__(self, edges: Any) -> Array:
        gamma = with_given_edges(self.dag, as_floats(edges)[0], self.given)
        return complete_covariance(self.dag, gamma).feasible

    def feasible_like(self, prototype: Any) -> Array:
        return _Constrain(self.dag, self.given)(jnp.zeros_like(prototype))


class _Constrain(_OverDAG, Transform):
    """`constrain`, with coordinates scaled so that NumPyro's starts on (−2, 2) are typical."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> _Completable:  # type: ignore[override]
        return _Completable(self.dag, self.given)

    def _scales(self, like: Array) -> Array:
        return jnp.broadcast_to(
            coordinate_scales(self.dag, self.given).astype(like.dtype), like.shape
        )

    def __call__(self, x: Any) -> Array:
        (x,) = as_floats(x)
        gamma, _ = constrain(self.dag, x * self._scales(x), given=self.given)
        return gamma.edges[..., _free_positions(self.dag, self.given)]

    def _inverse(self, y: Any) -> Array:
        (y,) = as_floats(y)
        gamma = with_given_edges(self.dag, y, self.given)
        return unconstrain(self.dag, gamma, given=self.given) / self._scales(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        (x,) = as_floats(x)
        scales = self._scales(x)
        return constrain(self.dag, x * scales, given=self.given)[1] + jnp.log(scales).sum(-1)


@biject_to.register(_Completable)
def _bijection(support: _Completable) -> _Constrain:
    return _Constrain(support.dag, support.given)


def _free_positions(dag: DAG, given: Given) -> np.ndarray:
    return np.setdiff1d(np.arange(len(dag.edges)), check_given(dag, given, "covariance")[0])


class DAGCorrelation(Distribution):
    """Correlations on a DAG's free edges, with density ∝ det^(eta − 1) where they complete.

    The density is normalised where `sample` rejects nothing: without `given` on trees, bands and
    complete DAGs, and on a complete DAG whose given edges are a chordal pattern. Elsewhere it lacks
    a constant that depends on `eta` and `given`, so a derivative in either raises `TypeError`.

    Args:
        dag: the `DAG`, in covariance space.
        eta: positive; at 1 the law is uniform, and more favours weak correlations.
        given: correlations to hold, as a mapping from an edge to its value. The shapes of these
            values and of `eta` broadcast to the batch shape.
        validate_args: as for any NumPyro distribution.

    Attributes:
        free_edges: the F edges that are not given, in the order of `dag.edges` and of a value.

    >>> prior = DAGCorrelation(jc.DAG([("a", "c"), ("b", "c")]))
    >>> print(prior.event_shape, f"{jnp.exp(prior.log_prob(jnp.array([0.3, 0.4]))) * jnp.pi:.3f}")
    (2,) 1.000
    """

    arg_constraints = {"eta": constraints.positive}  # noqa: RUF012
    pytree_data_fields = ("eta", "_values")
    pytree_aux_fields = ("dag", "_held")

    def __init__(
        self,
        dag: DAG,
        eta: ArrayLike = 1.0,
        given: Given | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_dag(dag)
        held, values = check_given(dag, given, "covariance")
        etas = eta if is_traced(eta) else np.asarray(eta)
        for each in () if is_traced(eta) else np.unique(etas):
            as_eta(each, as_dtype(None))
        shapes = {
            "eta": np.shape(etas),
            **{f"given {n}": np.shape(x) for n, x in enumerate(values)},
        }
        check_batches(**shapes)
        batch = jnp.broadcast_shapes(*shapes.values())
        # With the whole batch shape in every leaf, the axes that a scan adds in front line up.
        xp: Any = jnp if is_traced([etas, values]) else np
        self.eta = xp.broadcast_to(xp.asarray(etas, as_dtype(None)), batch)[()]
        self.dag, self._held = dag, held
        self._values = [xp.broadcast_to(value, batch) if batch else value for value in values]
        known = stacked(values, as_dtype(None))
        balls = balls_for_draws(self._ordered, "covariance", held)
        members: Any = (
            [] if is_traced(known) or not held else np.unique(known.reshape(-1, len(held)), axis=0)
        )
        for member in members:
            check_room(dag, balls, member)
        if holes := dict.fromkeys(
            node for each in members for node in nodes_without_room(dag, balls, each)
        ):
            warn(
                f"some coordinates leave no room for the given edges into {list_names(holes)}, so "
                "NUTS may diverge; if the model allows it, put those nodes before their parents"
            )
        super().__init__(batch, (len(dag.edges) - len(held),), validate_args=validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the parameters, to which `vmap` and `scan` may have added axes."""
        return jnp.broadcast_shapes(*map(jnp.shape, [self.eta, *self._values]))

    @property
    def _ordered(self) -> DAG:
        return given_first(self.dag, self._held)

    @property
    def _given(self) -> Given:
        return {self.dag.edges[n]: value for n, value in zip(self._held, self._values, strict=True)}

    @property
    def free_edges(self) -> list[tuple[Hashable, Hashable]]:
        return [self.dag.edges[n] for n in _free_positions(self.dag, self._given)]

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> _Completable:  # type: ignore[override]
        return _Completable(self._ordered, self._given)

    def entries(self, value: ArrayLike) -> Entries:
        """The whole partial matrices, with the given edges and a unit diagonal.

        Args:
            value: `(..., F)`: the free edges.
        """
        return with_given_edges(self.dag, as_floats(value)[0], self._given)

    @explains_nan("exact draws need too many proposals, or a higher eta; see `jaxcomplete.sample`")
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        count, batch = math.prod(sample_shape), self.batch_shape

        def edges_of(key: Array, eta: Any, *values: Any) -> Array:
            held = dict(zip(self._given, values, strict=True))
            return sample(key, self._ordered, max(count, 1), eta, given=held).edges[:count]

        parameters = lax.stop_gradient([self.eta, *self._values])
        if batch:
            flat = (jnp.broadcast_to(each, batch).ravel() for each in parameters)
            edges = jax.vmap(edges_of, out_axes=1)(jax.random.split(key, math.prod(batch)), *flat)
        else:
            edges = edges_of(key, *parameters)
        free = edges[..., _free_positions(self.dag, self._given)]
        return free.reshape(*sample_shape, *batch, *self.event_shape)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        return log_density(self._ordered, as_floats(value)[0], self.eta, self._given)


class DAGNormal(Distribution):
    """The multivariate normal of a completion, which over a DAG never forms a p by p matrix.

    Args:
        completion: the result of a completion in either space, a fit or `from_coefficients`. A
            member that is not feasible has NaN for its density and its draws.
        loc: the mean: a number, `(..., p)`, a Series or a dict. Its batch shape broadcasts with
            the completion's.
        validate_args: as for any NumPyro distribution.

    >>> model = jc.from_coefficients(jc.DAG([("a", "b")]), [0.6])
    >>> print(f"{DAGNormal(model, loc=1.0).log_prob(jnp.ones(2)):.4f}")
    -1.6147
    """

    arg_constraints = {"loc": constraints.real_vector}  # noqa: RUF012
    support = constraints.real_vector
    reparametrized_params = ["loc"]  # noqa: RUF012
    pytree_data_fields = ("completion", "loc")

    def __init__(
        self, completion: GaussianResult, loc: Numbers = 0.0, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(completion, GaussianResult):
            raise TypeError(
                f"expected a Completion, got {type(completion).__name__}; call "
                "complete_covariance(dag, gamma) or from_coefficients(dag, coefficients)"
            )
        graph, model = completion._model()
        loc = as_mean(graph.nodes, loc, "loc", model.like)
        rank = max(loc.ndim, model.like.ndim)
        self.completion, self.loc = (
            with_rank(completion, rank - 1),
            lax.broadcast_to_rank(loc, rank),
        )
        super().__init__(self.batch_shape, loc.shape[-1:], validate_args=validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the parameters, to which `vmap` and `scan` may have added axes."""
        return jnp.broadcast_shapes(self.completion.feasible.shape, self.loc.shape[:-1])

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        model = self.completion._model()[1]
        draws = draw_around(model, self.loc, as_key(key), math.prod(sample_shape))
        return draws.reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        x = observations(self.completion._model()[0], value, self.completion.feasible)
        return self.completion.log_prob(jnp.subtract(*with_equal_ranks(as_floats(x, self.loc))))
