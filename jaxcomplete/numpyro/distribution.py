"""The law of `sample` as a NumPyro distribution, with its support and a bijection onto that."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.distributions.util import validate_sample

from jaxcomplete.completion import complete_covariance
from jaxcomplete.graphs import DAG, list_names
from jaxcomplete.inputs import Entries, as_dtype, as_eta, as_floats, check_dag, is_traced, warn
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
        if not (
            isinstance(other, type(self)) and self.tree_flatten()[1] == other.tree_flatten()[1]
        ):
            return False
        pairs = list(zip(self.given.values(), other.given.values(), strict=True))
        if static or all(a is b for a, b in pairs):
            return all(a is b for a, b in pairs)
        return jnp.array([jnp.array_equal(a, b) for a, b in pairs]).all()

    def __eq__(self, other: object) -> bool:
        return bool(self.eq(other))

    def __hash__(self) -> int:
        return hash(self.tree_flatten()[1])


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
    a constant that depends on `eta` and `given`, so neither may be inferred.

    Args:
        dag: the `DAG`, in covariance space.
        eta: one positive number; at 1 the law is uniform, and more favours weak correlations.
        given: correlations to hold, as a mapping from an edge to its value.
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
        held, self._values = check_given(dag, given, "covariance")
        self.dag, self.eta, self._held = dag, as_eta(eta, as_dtype(None)), held
        known = stacked(self._values, as_dtype(None), scalars=True)
        balls = balls_for_draws(self._ordered, "covariance", held)
        check_room(dag, balls, known)
        if not is_traced(known) and (holes := nodes_without_room(dag, balls, known)):
            warn(
                f"some coordinates leave no room for the given edges into {list_names(holes)}, so "
                "NUTS may diverge; if the model allows it, put those nodes before their parents"
            )
        super().__init__((), (len(dag.edges) - len(held),), validate_args=validate_args)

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

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        eta, given = lax.stop_gradient((self.eta, self._values))
        held = dict(zip(self._given, given, strict=True))
        edges = sample(key, self._ordered, max(math.prod(sample_shape), 1), eta, given=held).edges
        free = edges[: math.prod(sample_shape), _free_positions(self.dag, held)]
        return free.reshape(*sample_shape, *self.event_shape)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        return log_density(self._ordered, as_floats(value)[0], self.eta, self._given)
