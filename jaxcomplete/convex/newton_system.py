"""The linear systems of Newton's method on a partly fixed symmetric matrix.

In a scaling L, changes of a dual matrix at the fixed entries, L⁻¹ δK L⁻ᵀ, and changes of the primal
matrix at the free entries, Lᵀ δX L, are orthogonal complements. A Newton step splits a matrix into
those two parts. `System` projects onto the part of smaller dimension, for a stack of matrices.
`by_hessian` and `by_products` solve for the free entries of one, and take a curvature of each.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxcomplete.inputs import outer
from jaxcomplete.numerics import linalg, loops, matmul, stacks
from jaxcomplete.runtime import AnyArray, by_platform, is_on_host, xp

#: The most free entries whose Hessian is formed. That takes 1.5 GB, and seconds to factor.
MOST_FREE = 8000
# QR needs the basis written out. It is always used up to `_QR_ALWAYS` entries of the basis, never
# above `_QR_NEVER`, and in between only where the normal equations are inaccurate.
_QR_ALWAYS, _QR_NEVER = 4_000, 60_000_000
_COLUMNS_AT_ONCE, _MOST_PRODUCTS = 64, 400
#: The precision, at a unit diagonal, above which a variable is stiff; and the most in a block.
_STIFF, _MOST_STIFF = 100, 100
Map = Callable[[AnyArray], AnyArray]
#: The weights of the basis, and the matrix that they add up to.
Projection = tuple[AnyArray, AnyArray]
_Projector = Callable[[AnyArray], tuple[Projection, AnyArray]]


def step_work(p: int, edges: int) -> int:
    """Roughly the multiplications of one step, with so many variables and fixed pairs."""
    m = min(p + edges, p * (p - 1) // 2 - edges)
    return m**3 // 3 + m * m * p + 4 * m * p * p + 6 * p**3


def _pairs_of(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(each.astype(np.int32) for each in np.nonzero(mask))


class Split(NamedTuple):
    """A matrix as L⁻¹ dual L⁻ᵀ + Lᵀ primal L."""

    dual: AnyArray  # zero at the free entries
    primal: AnyArray  # zero at the fixed ones
    scaled: AnyArray  # L⁻¹ dual L⁻ᵀ


class System:
    """For one pattern `(p, p)` of fixed entries. Its matrices are stacks `(p, p, lanes)`."""

    def __init__(self, fixed: np.ndarray, is_strict: bool = False) -> None:
        """If `is_strict`, solutions are refined, as both parts must be accurate."""
        self._is_strict = is_strict
        p, held, free = len(fixed), _pairs_of(np.triu(fixed, 1)), _pairs_of(np.triu(~fixed))
        self._fixed, self.on_fixed = fixed[..., None], len(free[0]) > p + len(held[0])
        self._pairs, m = (held, p + len(held[0])) if self.on_fixed else (free, len(free[0]))
        self._basis_entries = m * p * (p + 1) // 2
        written_out = self._basis_entries if self._basis_entries <= _QR_NEVER else 0
        #: Roughly the numbers that one lane keeps in use.
        self.footprint = 12 * p * p + 2 * m * (m + p) + 2 * written_out

    def splitter(
        self, known: AnyArray, scaling: AnyArray, root: AnyArray, active: Any
    ) -> Callable[[AnyArray], tuple[Split, AnyArray]]:
        """A map from a target to its parts, and the lanes where they are accurate. `root` is L⁻ᵀ.

        The normal equations are quick, but square the condition number. Where that matters to an
        `active` lane, QR takes over. If that is None, the result has transposes and derivatives.
        """
        left, right, write = self._basis(xp.stop_gradient(known), scaling, root)
        project = self._projector(left, right, active)

        def split(target: AnyArray) -> tuple[Split, AnyArray]:
            (weights, part), accurate = project(target)
            if self.on_fixed:
                rest = stacks.congruence(stacks.transpose(root), target - part)
                return Split(write(weights), xp.where(self._fixed, 0, rest), part), accurate
            rest = stacks.congruence(stacks.transpose(scaling), target - part)
            return Split(xp.where(self._fixed, rest, 0), write(weights), target - part), accurate

        return split

    def split_at(
        self, known: AnyArray, lower: AnyArray, target: AnyArray, active: Any = None
    ) -> tuple[Split, AnyArray]:
        """Of one target, in the scaling of a Cholesky factor."""
        root = stacks.transpose(stacks.solve_lower(lower, stacks.identity(lower)))
        return self.splitter(known, lower, root, active)(target)

    def _basis(
        self, known: AnyArray, scaling: AnyArray, root: AnyArray
    ) -> tuple[AnyArray, AnyArray, Map]:
        """Rows whose symmetrised outer products span the part; the map from weights to entries."""
        (i, j), p = self._pairs, len(root)

        def off_diagonal(values: AnyArray) -> AnyArray:
            upper = xp.add_at(xp.zeros((p, p, values.shape[-1]), values.dtype), (i, j), values)
            return upper + stacks.transpose(upper)

        if not self.on_fixed:
            return scaling[i], scaling[j], lambda weights: off_diagonal(weights / 2)
        # A pair stands for the variance of the difference (or sum) of its standardised ends. Strong
        # correlations then cost half the digits that they would with the entries themselves.
        variances = stacks.diagonal(known)
        ratio = xp.sqrt(variances[i] / variances[j])
        ratio = xp.where(known[i, j] < 0, ratio, -ratio)
        rows = xp.concatenate([root, root[i] + ratio[:, None] * root[j]])

        def write(weights: AnyArray) -> AnyArray:
            nodes, edges = weights[:p], weights[p:]
            nodes = xp.add_at(xp.add_at(nodes.copy(), i, edges), j, edges * ratio**2)
            return off_diagonal(edges * ratio) + stacks.identity(root) * nodes[None]

        return rows, rows, write

    def _projector(self, left: AnyArray, right: AnyArray, active: Any) -> _Projector:
        everywhere, eps = stacks.varying(True, left, bool), stacks.epsilon(left)
        if self._basis_entries <= _QR_ALWAYS:
            by_qr = _by_qr(left, right)
            return lambda target: (by_qr(target), everywhere)
        least, refine = eps**0.5 if self._is_strict else 8 * eps, self._is_strict or active is None
        by_normal_equations = _by_normal_equations(left, right, refine, least)

        def project(target: AnyArray) -> tuple[Projection, AnyArray]:
            found, conditioning = by_normal_equations(target)
            if self._basis_entries > _QR_NEVER:
                return found, conditioning > eps
            if active is None:
                poor = xp.any(conditioning < eps**0.75)
                return xp.cond(poor, lambda: _by_qr(left, right)(target), lambda: found), everywhere
            poor = active & (conditioning < 8 * eps)

            def redo(state: tuple[AnyArray, Projection]) -> tuple[AnyArray, Projection]:
                # Reading the flag keeps XLA from lifting the work out of the loop.
                better = _by_qr(xp.where(state[0], left, 0), right)(target)
                return ~state[0], stacks.choose(poor, better, state[1])

            # A loop that runs once or never: unlike `cond`, it is still skipped under `vmap`.
            return xp.while_loop(lambda state: state[0], redo, (xp.any(poor), found))[1], everywhere

        return project


def _by_qr(left: AnyArray, right: AnyArray) -> Callable[[AnyArray], Projection]:
    i, j = np.triu_indices(left.shape[1])
    place = _places(i, j, left.shape[1])
    weight = np.where(i == j, 1, 2**0.5).astype(left.dtype)[:, None, None]
    left, right = stacks.transpose(left), stacks.transpose(right)
    q, triangle = stacks.qr((left[i] * right[j] + left[j] * right[i]) * (weight / 2))

    def project(target: AnyArray) -> Projection:
        overlap = stacks.product(stacks.transpose(q), target[i, j, None] * weight)
        weights = stacks.solve_lower(triangle, overlap, transposed=True)
        return weights[:, 0], (stacks.product(q, overlap) / weight)[place, 0]

    return project


def _by_normal_equations(
    left: AnyArray, right: AnyArray, refine: bool, least_conditioning: float
) -> _Projector:
    """With each projection comes an estimate of the reciprocal condition number."""
    gram = stacks.product(left, stacks.transpose(left))
    if left is right:
        gram = gram * gram
    else:
        cross, other = (stacks.product(x, stacks.transpose(right)) for x in (left, right))
        gram = (gram * other + cross * stacks.transpose(cross)) / 2
    scale = xp.rsqrt(stacks.diagonal(gram))
    gram = gram * scale[:, None] * scale[None]
    # A ridge lets even a nearly singular Gram matrix be factored. QR replaces that result, but its
    # derivative must still be finite.
    norm = xp.stop_gradient(xp.max(xp.sum(xp.abs(gram), axis=0), axis=0))
    ridge = stacks.epsilon(gram) * norm
    factor, positive = stacks.cholesky(gram + ridge[None, None] * stacks.identity(gram))

    def solve(b: AnyArray) -> AnyArray:
        half = stacks.solve_lower(factor, b[:, None])
        return stacks.solve_lower(factor, half, transposed=True)[:, 0]

    def overlaps(matrix: AnyArray) -> AnyArray:
        return scale * xp.sum(stacks.product(left, matrix) * right, axis=1)

    def combined(weights: AnyArray) -> AnyArray:
        rows = left * (scale * weights)[:, None]
        return stacks.symmetric(stacks.product(stacks.transpose(rows), right))

    # Two steps of inverse iteration, from a vector that shares no symmetry with a graph.
    probe = solve(xp.asarray(np.sin(np.arange(1.0, len(gram) + 1) ** 2)[:, None], gram.dtype))
    least = xp.sum(probe**2, axis=0) / xp.sum(probe * solve(probe), axis=0) - ridge
    conditioning = xp.stop_gradient(xp.where(positive & (least > 0), least / norm, 0))

    def by_iteration(side: AnyArray) -> AnyArray:
        """The factor is poor in only a few directions, so conjugate gradients soon converge."""
        return linalg.conjugate_gradients(
            lambda x: overlaps(combined(x)), side, 1e-9, _MOST_PRODUCTS // 4, solve
        )

    iterates = is_on_host() and len(conditioning) == 1 and conditioning < least_conditioning
    weights_for = by_iteration if iterates else solve

    def project(target: AnyArray) -> tuple[Projection, AnyArray]:
        weights = weights_for(overlaps(target))
        part = combined(weights)
        if refine:  # The parts are added, as large weights would round the correction away.
            more = weights_for(overlaps(target - part))
            weights, part = weights + more, part + combined(more)
        if not iterates:
            return (scale * weights, part), conditioning
        rest = overlaps(target - part)
        is_exact = (rest * solve(rest)).sum() <= 1e-12 * (target**2).sum()
        return (scale * weights, part), conditioning + is_exact

    return project


def by_hessian(whitener: AnyArray, free: np.ndarray, curvature: Any) -> Map:
    """Solves V H V + curvature H = side on the free entries, where V = whitenerᵀ whitener."""
    i, j = _pairs_of(np.triu(free))
    own, hessian = np.diag_indices(len(i)), _hessian(matmul(whitener.T, whitener), i, j)
    diagonal = hessian[own] + (curvature * (1 + xp.eye(len(free), dtype=hessian.dtype)))[i, j]
    eps = stacks.epsilon(hessian)

    def with_ridge(state: tuple[AnyArray, Any]) -> tuple[AnyArray, Any]:
        return linalg.cholesky(xp.put(hessian, own, diagonal * (1 + state[1]))), 100 * state[1]

    def has_no_factor(state: tuple[AnyArray, Any]) -> AnyArray:
        return ~(state[0][-1, -1] > 0) & (state[1] < 10 * eps**0.5)

    # The first ridge is no more than the factorisation's own rounding.
    start = xp.zeros(hessian.shape, hessian.dtype), xp.asarray(eps / 20 * len(i), hessian.dtype)
    lower = loops.while_loop(has_no_factor, with_ridge, start)[0]
    place, times = _places(i, j, len(free)), (free * (1 + np.eye(len(free)))).astype(lower.dtype)
    return lambda side: times * xp.take_at(linalg.solve_factored(lower, side[i, j]), place)


def _places(i: np.ndarray, j: np.ndarray, p: int) -> np.ndarray:
    """`(p, p)`: where each entry, or its mirror image, stands in a list of pairs."""
    place = np.zeros((p, p), np.int32)
    place[i, j] = place[j, i] = np.arange(len(i), dtype=np.int32)
    return place


def _hessian(v: AnyArray, i: np.ndarray, j: np.ndarray) -> AnyArray:
    """Its lower triangle, at least. Whole rows are gathered last, as single entries are slow."""

    def rows_of(columns: slice) -> Map:
        x, y = v[:, i[columns]], v[:, j[columns]]
        return lambda at: x[at[0]] * y[at[1]] + x[at[1]] * y[at[0]]

    if len(i) <= _COLUMNS_AT_ONCE:  # One gather compiles sooner.
        index = np.stack([i, j, i, j])[:, :, None], np.stack([i, j, j, i])[:, None]
        ii, jj, ij, ji = xp.take_at(v, index)
        return ii * jj + ij * ji
    if not is_on_host():  # On a CPU, XLA would write out each gather of many rows.
        rows = rows_of(slice(None))
        return by_platform((i, j), cpu=partial(lax.map, rows), default=rows)
    hessian = np.zeros((len(i), len(i)), v.dtype)
    for first in range(0, len(i), _COLUMNS_AT_ONCE):
        columns, seen = slice(first, first + _COLUMNS_AT_ONCE), slice(first + _COLUMNS_AT_ONCE)
        hessian[seen, columns] = rows_of(columns)((i[seen], j[seen]))
    return hessian.T


def by_products(whitener: AnyArray, free: np.ndarray, curvature: Any = 0) -> Map:
    """On the host: as `by_hessian`, by conjugate gradients, for any number of free entries.

    Forming the Hessian squares the condition number, so it serves only as the preconditioner.
    """
    count, stiff = np.count_nonzero(free) // 2, stiff_variables((whitener**2).sum(0))
    if count <= MOST_FREE and (stiff is None or count**3 < _MOST_PRODUCTS * len(free) ** 3):
        precondition = by_hessian(whitener, free, curvature)
    else:
        blocked = np.arange(0) if stiff is None else stiff
        precondition = _block_jacobi(whitener, free, curvature + np.zeros(free.shape), blocked)

    def product(change: AnyArray) -> AnyArray:
        return free * (congruence(whitener.T, congruence(whitener, change)) + curvature * change)

    return lambda side: linalg.conjugate_gradients(
        product, free * side, 1e-3, _MOST_PRODUCTS, precondition
    )


def stiff_variables(precisions: np.ndarray) -> np.ndarray | None:
    """Those that are nearly collinear with others, or None if they are many."""
    stiff = np.flatnonzero(precisions > _STIFF)
    return stiff if len(stiff) <= _MOST_STIFF else None


def _block_jacobi(whitener: Any, free: np.ndarray, curvature: Any, stiff: np.ndarray) -> Map:
    """Blocks for the entries among the stiff variables, and between them and each other one."""
    inverse, others = whitener.T @ whitener, np.setdiff1d(np.arange(len(free)), stiff)
    diagonal, own = inverse.diagonal(), outer(inverse.diagonal()) + inverse**2 + curvature
    at, among, eye = np.ix_(others, stiff), np.ix_(stiff, stiff), np.eye(len(stiff), dtype=bool)
    blocks = diagonal[others, None, None] * inverse[among] + outer(inverse[at])
    ridged = own[at][..., None] * (1 + 1e-12)
    blocks = np.linalg.inv(np.where(eye, ridged, blocks * outer(free[at])))
    within = free[among].any() and by_hessian(whitener[:, stiff], free[among], curvature[among])

    def precondition(side: np.ndarray) -> np.ndarray:
        eased = side / own
        eased[among] = within(side[among]) if within else 0
        eased[at] = eased.T[at] = (blocks @ side[at][..., None])[..., 0]
        return eased

    return precondition


def congruence(a: AnyArray, b: AnyArray, multiply: Callable[..., AnyArray] = matmul) -> AnyArray:
    """a b aᵀ, exactly symmetric."""
    product = multiply(multiply(a, b), a.T)
    return (product + product.T) / 2
