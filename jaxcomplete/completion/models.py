"""Batches of Gaussian models with mean zero, each held as a square root R of its covariance.

No answer is a difference of covariances, which would lose a small variance beside a large one.
Evidence on some nodes is an orthogonal projection of the noise z in x = R z, by a QR factorisation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import field, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import ONE, ZERO, Builder, Program, map_lanes
from jaxcomplete.engine import Pairs, matvec, plan_of, propagate, propagate_by_tables, variance_of
from jaxcomplete.graphs import DAG, DAGBatch
from jaxcomplete.inputs import GRAPHS_CACHED, Space, as_floats, record
from jaxcomplete.numerics import finite_or, linalg
from jaxcomplete.runtime import bounded_jit, on_each_device, with_equal_ranks

#: Work that keeps many vectors for each member is cut into pieces of about this many numbers.
_PIECE = 1 << 21
#: Evidence is refused if the rest of it determines one node to within this many ε of its spread.
#: Rounding could then move an answer by over a hundredth.
_LEAST_ANGLE = 100
#: Up to this p m², a program orthogonalises m vectors faster than a library call for each member.
_MOST_RECORDED = 1 << 15


class Gaussian:
    """A pytree whose arrays start with a batch shape. Vectors `(..., p)` have as many batch axes.

    A member that is not feasible stands as independent nodes, so that no NaN reaches a gradient.
    """

    feasible: Array
    #: `(..., p)`, for its shape and dtype.
    like: Any
    #: What its compiled code is kept under.
    key: Any = None
    #: Of the covariance matrix.
    logdet: Any
    #: R z and Rᵀ w; and A x and Aᵀ y, where AᵀA is the precision matrix.
    colour: Callable[..., Array]
    whiten: Callable[..., Array]
    #: The model in which the nodes that a mask marks are held at zero.
    holding: Callable[..., Gaussian]

    def covariance(self, x: Array) -> Array:
        return self.colour(self.colour(x, transposed=True))

    def precision(self, x: Array) -> Array:
        return self.whiten(self.whiten(x), transposed=True)

    def variance(self, weights: Array) -> Array:
        return (self.colour(weights, transposed=True) ** 2).sum(-1)

    def squares(self, x: Array) -> Array:
        return (self.whiten(x) ** 2).sum(-1)

    def log_density(self, x: Array) -> Array:
        return -(self.squares(x) + self.logdet + x.shape[-1] * math.log(2 * math.pi)) / 2

    def rows(self, product: Callable[[Array], Array], nodes: Any = None) -> Array:
        """`(..., m, p)`: a product with each of these nodes' unit vectors, by default all."""
        every = jnp.arange(self.like.shape[-1], dtype=jnp.int32)
        axes = ((every if nodes is None else nodes)[:, None] == every[None]).astype(self.like.dtype)
        return jax.vmap(lambda x: product(lax.broadcast_to_rank(x, self.like.ndim)), 0, -2)(axes)


@record
class Regressions(Gaussian):
    """Each node on its parents, with residual variances d: R = (I − B)⁻¹ diag(√d), and A = R⁻¹."""

    graph: DAG | DAGBatch
    space: Space = field(metadata={"static": True})
    feasible: Array
    coefficients: Array
    pivots: Array

    like = property(lambda self: self.pivots)
    key = property(lambda self: self.graph if isinstance(self.graph, DAG) else None)
    logdet = property(lambda self: jnp.log(self.variances).sum(-1))

    @property
    def beta(self) -> Array:
        return self.coefficients if self.space == "covariance" else -self.coefficients

    @property
    def variances(self) -> Array:
        pivots = jnp.where(self.feasible[..., None], self.pivots, 1)
        return pivots if self.space == "covariance" else 1 / pivots

    def propagate(self, x: Array, inverse: bool = True, transposed: bool = False) -> Array:
        if isinstance(self.graph, DAG):
            found = propagate(plan_of(self.graph), self.beta, x, inverse, transposed)
        else:
            found = propagate_by_tables(self.graph, self.beta, x, inverse, transposed)
        return jnp.where(self.feasible[..., None], found, x)

    def colour(self, x: Array, transposed: bool = False) -> Array:
        is_held = self.variances == 0  # where a root has no derivative
        spreads = jnp.where(is_held, 0, jnp.sqrt(jnp.where(is_held, 1, self.variances)))
        return (
            spreads * self.propagate(x, True, True) if transposed else self.propagate(spreads * x)
        )

    def whiten(self, x: Array, transposed: bool = False) -> Array:
        scales = 1 / jnp.sqrt(self.variances)
        return (
            self.propagate(scales * x, False, True)
            if transposed
            else scales * self.propagate(x, False)
        )

    def variance(self, weights: Array) -> Array:
        variances = self.pivots if self.space == "covariance" else self.variances
        found = self.key and variance_of(plan_of(self.key), self.beta, variances, weights)
        return super().variance(weights) if found is None else found

    def holding(self, held: Array) -> Regressions:
        """Those nodes lose their parents and their noise."""
        is_cut = held[..., self.key.edge_index[:, 1]] if self.key else held[..., None, :]
        arrays = jnp.where(is_cut, 0, self.beta), jnp.where(held, 0, self.variances)
        return Regressions(self.graph, "covariance", self.feasible, *arrays)

    def cholesky(self) -> Array:
        """From a square root, since `matrix()` may be singular to rounding with positive pivots."""
        is_covariance = self.space == "covariance"
        root = self.rows(self.colour).mT if is_covariance else self.rows(self.whiten)
        if not (self.key and ((np.diff(self.key.edge_index) > 0) == is_covariance).all()):
            root = linalg.qr(root.mT)[1].mT
            root *= jnp.sign(jnp.diagonal(root, axis1=-2, axis2=-1))[..., None, :]
        return jnp.tril(root)


@record
class DenseGaussian(Gaussian):
    """A model whose two matrices are at hand, after each variable is divided by its unit."""

    feasible: Array
    units: Array
    matrix: Array
    inverse: Array
    logdet: Array

    like = property(lambda self: self.units)

    def _finite(self, matrix: Array) -> Array:
        identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
        return jnp.where(self.feasible[..., None, None], matrix, identity)

    def cholesky(self) -> Array:
        return linalg.cholesky(self._finite(self.matrix)) * self.units[..., None]

    def colour(self, x: Array, transposed: bool = False) -> Array:
        return matvec(self.cholesky().mT if transposed else self.cholesky(), x)

    def whiten(self, x: Array) -> Array:
        return matvec(linalg.cholesky(self._finite(self.inverse)).mT, x / self.units)

    def covariance(self, x: Array) -> Array:
        return matvec(self._finite(self.matrix), x * self.units) * self.units

    def precision(self, x: Array) -> Array:
        return matvec(self._finite(self.inverse), x / self.units) / self.units

    def squares(self, x: Array) -> Array:
        return (x * self.precision(x)).sum(-1)

    def holding(self, held: Array) -> DenseGaussian:
        return replace(self, units=jnp.where(held, 0, self.units))


@record
class Projected(Gaussian):
    """A model whose noise is orthogonal to the rows of a basis `(..., m, p)`."""

    feasible: Array
    model: Gaussian
    basis: Array

    like = property(lambda self: self.model.like)
    key = property(lambda self: self.model.key)

    def colour(self, x: Array, transposed: bool = False) -> Array:
        if transposed:
            return _orthogonal_to(self.basis, self.model.colour(x, transposed=True))
        return self.model.colour(_orthogonal_to(self.basis, x))


def _orthogonal_to(basis: Array, x: Array) -> Array:
    return x - matvec(basis.mT, matvec(basis, x))


def ask(model: Gaussian, job: Any, *vectors: Any, settings: tuple[Hashable, ...] = ()) -> Array:
    """`job(model, *settings, *vectors)`, compiled, and NaN for a member that is not feasible.

    The job may be the name of a method. It gets arrays of one dtype, with equally many batch axes.
    """
    return _ask(model.key, job, settings, model, vectors)


@bounded_jit("job", "settings")
def _ask(_: Hashable, job: Any, settings: Any, model: Gaussian, vectors: Any) -> Array:
    def answer(model: Gaussian, *vectors: Array) -> Array:
        function = getattr(model, job) if isinstance(job, str) else partial(job, model)
        found = function(*settings, *vectors)
        feasible = lax.expand_dims(model.feasible, range(model.feasible.ndim, found.ndim))
        return jnp.where(feasible, found, jnp.nan)

    return _aligned_call(answer, model, *vectors)


def _aligned_call(function: Callable[..., Any], model: Gaussian, *vectors: Array) -> Any:
    like, *others = with_equal_ranks(as_floats(model.like, *vectors))
    model = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(like.dtype), model)
    return on_each_device(function, with_rank(model, like.ndim - 1), *others, rank=like.ndim - 1)


def with_rank(batch: Any, rank: int) -> Any:
    """A model or a result with that many batch axes, so that those of `vmap` or `scan` line up."""
    new = range(rank - batch.feasible.ndim)
    return jax.tree.map(lambda array: lax.expand_dims(array, new), batch) if new else batch


def draw_around(model: Gaussian, mean: Array | None, key: Array, n: int) -> Array:
    """`(n, ..., p)`, which are independent along the mean's batch axes too."""
    return _draw(model.key, model, mean, key, n)


@bounded_jit("n")
def _draw(_: Hashable, model: Gaussian, mean: Array | None, key: Array, n: int) -> Array:
    shape = model.like.shape if mean is None else jnp.broadcast_shapes(model.like.shape, mean.shape)
    draws = ask(model, "colour", jax.random.normal(key, (n, *shape), model.like.dtype))
    return draws if mean is None else jnp.add(*with_equal_ranks(as_floats(draws, mean)))


def entries_by_products(model: Gaussian, product: str, pairs: Pairs) -> Array:
    """`(..., m)`: each distinct row is one product with the covariance or the precision matrix."""
    ends = np.array(pairs, np.int32).reshape(-1, 2).T
    rows, columns = sorted(ends, key=lambda nodes: len(np.unique(nodes)))
    nodes, owners = np.unique(rows, return_inverse=True)
    # A table of the columns that each row is asked for, and each pair's place in its row.
    counts = [itertools.count() for _ in nodes]
    places = np.array([next(counts[owner]) for owner in owners], np.int32)
    table = np.zeros((len(nodes), places.max(initial=0) + 1), np.int32)
    table[owners, places] = columns

    def of_row(row: tuple[Array, Array]) -> Array:
        return model.rows(getattr(model, product), row[0][None])[..., 0, row[1]]

    size = model.like.size  # symbolic under jax.export
    at_once = max(_PIECE // max(size, 1), 1) if isinstance(size, int) else 1
    found = lax.map(jax.checkpoint(of_row), (nodes, table), batch_size=at_once)
    return jnp.moveaxis(found, 0, -2)[..., owners, places]


def covariance_matrix(model: Gaussian) -> Array:
    rows = model.rows(model.covariance)
    return (rows + rows.mT) / 2


def _orthonormal(rows: Array) -> tuple[Array, Array, Array]:
    """From rows V `(..., m, p)`, the orthonormal rows Q = W V and the lower triangle W.

    The third result `(...)` is whether the rows are independent by more than rounding.
    """
    m, p = rows.shape[-2:]
    if p * m * m <= _MOST_RECORDED:
        both, squares = map_lanes(_gram_schmidt(m, p), lax.collapse(rows, -2))
        both = both.reshape(*rows.shape[:-1], p + m) / jnp.sqrt(squares)[..., None]
        basis, weights = jnp.split(both, [p], -1)
    else:
        basis, lower = (each.mT for each in linalg.qr(rows.mT))
        weights = linalg.solve_lower(lower, jnp.eye(m, dtype=rows.dtype))
    growth = ((rows * jnp.diagonal(weights, axis1=-2, axis2=-1)[..., None]) ** 2).sum(-1)
    return basis, weights, (growth < float(_LEAST_ANGLE * jnp.finfo(rows.dtype).eps) ** -2).all(-1)


@lru_cache(GRAPHS_CACHED)
def _gram_schmidt(m: int, p: int) -> Program:
    """The rows of [Q W] before they are normalised, and the squared lengths of those of Q."""
    builder = Builder(m * p)
    done: list[list[int]] = []
    squares: list[int] = []
    for k in range(m):
        row = [*builder.inputs[0][k * p : (k + 1) * p], *[ZERO] * m]
        row[p + k] = ONE
        for _ in range(2):  # Twice is orthogonal to rounding.
            overlaps = (builder.dot(zip(row[:p], other, strict=False)) for other in done)
            shares = list(map(builder.divide, overlaps, squares))
            columns = zip(row, *done, strict=True)
            row = [builder.subtract(x, zip(shares, rest, strict=True)) for x, *rest in columns]
        done.append(row)
        squares.append(builder.dot((x, x) for x in row[:p]))
    return builder.program(itertools.chain(*done), squares)


def marginal_density(
    model: Gaussian, width: int, of_hidden: bool, x: Array, places: Array
) -> Array:
    """The log density of the observed values. `places` numbers them, or else the hidden ones."""

    def density(model: Gaussian, x: Array, places: Array) -> Array:
        is_observed = (places > 0) != of_hidden
        x, count = jnp.where(is_observed, x, 0), is_observed.sum(-1).astype(x.dtype)
        is_finite, x = jnp.isfinite(x).all(-1), finite_or(x, 0)
        product = model.whiten if of_hidden else partial(model.colour, transposed=True)
        numbers = 1 + lax.broadcasted_iota(x.dtype, (*places.shape[:-1], width, 1), x.ndim - 1)
        axes = (places[..., None, :] == numbers).astype(x.dtype)
        rows = jax.vmap(product, -2, -2)(axes)
        # A row that a mask leaves spare gets an axis of its own.
        identity = lax.broadcast(jnp.eye(width, dtype=x.dtype), rows.shape[:-2])
        spare = identity * (1 - axes.sum(-1, keepdims=True))
        basis, weights, is_sound = _orthonormal(jnp.concatenate([rows, spare], -1))
        logdet = -2 * jnp.log(jnp.abs(jnp.diagonal(weights, axis1=-2, axis2=-1))).sum(-1)
        if of_hidden:  # Their likeliest values solve a problem of least squares.
            whole, logdet = model.whiten(x), logdet + model.logdet
            squares = (_orthogonal_to(basis[..., :-width], whole) ** 2).sum(-1)
            # The residual is a difference, which must stand out from the rounding of its terms.
            rounding = 2 * jnp.finfo(x.dtype).eps * whole
            is_sound &= (rounding**2).sum(-1) < jnp.maximum(squares, 1)
        else:
            squares = (matvec(weights, matvec(axes, x)) ** 2).sum(-1)
        deviance = squares + logdet + count * math.log(2 * math.pi)
        return jnp.where(is_sound & is_finite, -deviance / 2, jnp.nan)

    shape = jnp.broadcast_shapes(model.like.shape, places.shape)
    size = math.prod(shape) * width
    if not isinstance(size, int) or size <= max(_PIECE, shape[-1] * width):
        return density(model, x, places)
    # The longest axis is taken in pieces, and what does not vary along it is not copied.
    axis, (leaves, tree) = int(np.argmax(shape[:-1])), jax.tree.flatten((model, x, places))
    own = {n: jnp.moveaxis(each, axis, 0) for n, each in enumerate(leaves) if each.shape[axis] > 1}

    def one(own: dict[int, Array]) -> Array:
        parts = (own[n] if n in own else each.squeeze(axis) for n, each in enumerate(leaves))
        return density(*jax.tree.unflatten(tree, parts))

    at_once = max(_PIECE * shape[axis] // size, 1)
    return jnp.moveaxis(lax.map(jax.checkpoint(one), own, batch_size=at_once), 0, axis)


@bounded_jit("count", "sets")
def conditioned(
    _: Hashable, model: Gaussian, count: int, sets: bool, places: Array, values: Array, mean: Array
) -> tuple[Array, Gaussian]:
    """The mean and the model. `places` numbers the `count` given nodes, and is −1 for those set."""

    def given(places: Array) -> Array:
        return jnp.argsort(jnp.where(places > 0, places, jnp.inf).ravel())[:count].astype(jnp.int32)

    def project(model: Gaussian, places: Array) -> tuple[Gaussian, list[Array]]:
        changed, held = model.holding(places < 0) if sets else model, model.holding(places != 0)
        if not count:
            return held, []
        loadings = changed.rows(partial(changed.colour, transposed=True), given(places))
        basis, weights, is_sound = _orthonormal(loadings)
        factors = [lax.collapse(each, -2) for each in (basis, weights)]
        return Projected(model.feasible & is_sound, held, basis), factors

    def centre(model: Any, places: Array, values: Array, mean: Array, *factors: Array) -> Array:
        is_finite = jnp.isfinite(values - mean).all(-1, keepdims=True)
        values, mean = finite_or(values, 0), finite_or(mean, 0)
        if sets:
            model = model.holding(places < 0)
            mean = mean + model.propagate(jnp.where(places < 0, values - mean, 0))
        if count:
            basis = factors[0].reshape(*factors[0].shape[:-1], count, places.shape[-1])
            weights = factors[1].reshape(*factors[1].shape[:-1], count, count)
            white = matvec(weights, (values - mean)[..., given(places)])
            mean = mean + model.colour(matvec(basis.mT, white))
        return jnp.where(is_finite, jnp.where(places == 0, mean, values), jnp.nan)

    # The barrier keeps XLA from sorting constants, which is slow.
    places = lax.optimization_barrier(places.astype(as_floats(model.like, values, mean)[0].dtype))
    held, factors = _aligned_call(project, model, places)
    mean = _aligned_call(centre, model, places, values, mean, *factors)
    held = with_rank(held, mean.ndim - 1)
    return jnp.where(held.feasible[..., None], mean, jnp.nan), held
