"""The density of `sample`'s law, and the scale of its coordinates."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.completion import complete_covariance
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import Entries
from jaxcomplete.sampling.balls import balls_for_draws, balls_of
from jaxcomplete.sampling.coordinates import with_unit_diagonal
from jaxcomplete.sampling.given import Given, check_given, stacked, with_given
from jaxcomplete.sampling.proposals import log_envelope
from jaxcomplete.sampling.rejection import without_derivatives

_NOT_NORMALISED = (
    "on this DAG the density lacks a constant that depends on eta and on the given values, so they "
    "cannot be inferred; hold them fixed"
)


def log_density(dag: DAG, edges: Array, eta: Any, given: Given | None) -> Array:
    """At the free edges `(..., F)`. It is normalised where `sample` rejects nothing."""
    held, values = check_given(dag, given, "covariance")
    balls, known = balls_for_draws(dag, "covariance", held), stacked(values, edges.dtype)
    eta, constant = jnp.asarray(eta, edges.dtype), jnp.zeros((), edges.dtype)
    if balls.weighted:
        eta, known = (without_derivatives(each, _NOT_NORMALISED) for each in (eta, known))
    else:
        batch = jnp.broadcast_shapes(eta.shape, known.shape[:-1])
        each = jnp.broadcast_to(known, (*batch, len(held))), jnp.broadcast_to(eta, batch)
        constant = jnp.vectorize(partial(log_envelope, balls), signature="(g),()->()")(*each)
    completion = complete_covariance(dag, with_unit_diagonal(dag, with_given(balls, edges, known)))
    eta, feasible, logdet = jnp.broadcast_arrays(eta, completion.feasible, completion.logdet)
    found = (eta - 1) * jnp.where(feasible, logdet, 0) - jnp.broadcast_to(constant, eta.shape)
    return jnp.where(feasible, found, -jnp.inf)


def with_given_edges(dag: DAG, edges: Array, given: Given | None) -> Entries:
    """The whole partial matrices, from their free edges."""
    held, values = check_given(dag, given, "covariance")
    whole = with_given(balls_of(dag, "covariance", held), edges, stacked(values, edges.dtype))
    return with_unit_diagonal(dag, whole)


def coordinate_scales(dag: DAG, given: Given | None) -> np.ndarray:
    """About the standard deviation of each coordinate of `constrain`, under the uniform law."""
    return balls_of(dag, "covariance", check_given(dag, given, "covariance")[0]).powers ** -0.5
