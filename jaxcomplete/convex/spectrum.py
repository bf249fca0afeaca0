"""The positive part of a symmetric matrix, which is the nearest semidefinite one, and its slope."""

from typing import Any, NamedTuple

import jax

from jaxcomplete.compiler import AnyArray, is_on_host, xp
from jaxcomplete.numerics import linalg, loops, matmul


class Spectrum(NamedTuple):
    values: AnyArray
    vectors: AnyArray

    def part(self, sign: int) -> AnyArray:
        """The positive part, or minus the negative part. Either is semidefinite as it is built."""
        sizes = xp.maximum(sign * self.values, 0)
        used = sizes > 0 if is_on_host() else slice(None)
        root = self.vectors[:, used] * xp.sqrt(sizes[used])[None]
        return matmul(root, root.T)


class Slope:
    """The derivative of the positive part, as a map of symmetric matrices.

    In the eigenvectors' basis it multiplies each entry by a share, which is 0 between two negative
    eigenvalues. The negative part's derivative is what remains of the identity, so only the rows of
    the rarer sign are needed. JAX must know their number, and takes half.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        values, self._vectors = spectrum
        self._is_direct = (values > 0).sum() <= len(values) // 2
        values = xp.where(self._is_direct, values, -values)
        count = int((values > 0).sum()) if is_on_host() else (len(values) + 1) // 2
        rare = xp.argsort(-values)[:count]
        # A pair with one rare eigenvalue stands for its mirror image too.
        twice = xp.put(xp.full_like(values, 2), rare, 1)
        self._rare, self._shares = (
            self._vectors[:, rare],
            shares(values[rare], values) * twice[None],
        )

    def __call__(self, change: AnyArray) -> AnyArray:
        half = matmul(
            self._rare, matmul(self._rotated(matmul(self._rare.T, change)), self._vectors.T)
        )
        return self._or_rest((half + half.T) / 2, change)

    def on_diagonal(self, change: AnyArray) -> AnyArray:
        """For a change of the diagonal alone, that of the diagonal."""
        rotated = self._rotated(self._rare.T * change[None])
        return self._or_rest((matmul(self._rare, rotated) * self._vectors).sum(1), change)

    def sensitivities(self, everywhere: bool) -> AnyArray:
        """About how far each entry, or each on the diagonal, follows a change of itself."""
        mixed, squares = matmul(self._rare**2, self._shares), self._vectors**2
        if not everywhere:
            return xp.maximum(self._or_rest((mixed * squares).sum(1), 1), 0)
        half = matmul(mixed, squares.T)
        return xp.maximum(self._or_rest((half + half.T) / 2, 1), 0)

    def _rotated(self, rows: AnyArray) -> AnyArray:
        return self._shares * matmul(rows, self._vectors)

    def _or_rest(self, part: AnyArray, whole: Any) -> AnyArray:
        return loops.either(self._is_direct, lambda: part, lambda: whole - part)


def shares(rows: AnyArray, columns: AnyArray) -> AnyArray:
    """Divided differences of max(λ, 0). They are finite where eigenvalues repeat."""
    rows, columns = rows[..., :, None], columns[..., None, :]
    total = xp.abs(rows) + xp.abs(columns)
    return (xp.maximum(rows, 0) + xp.maximum(columns, 0)) / xp.where(total > 0, total, 1)


@jax.custom_jvp
def negative_part(matrices: AnyArray) -> AnyArray:
    """Of `(..., p, p)`, with a derivative that is finite at ties."""
    values, vectors = linalg.eigh(matrices)
    return matmul(vectors * xp.minimum(values, 0)[..., None, :], vectors.mT)


@negative_part.defjvp
def _negative_part_jvp(at: tuple[AnyArray], along: tuple[AnyArray]) -> tuple[AnyArray, AnyArray]:
    values, vectors = linalg.eigh(at[0])
    rotated = shares(-values, -values) * matmul(matmul(vectors.mT, along[0]), vectors)
    return negative_part(at[0]), matmul(matmul(vectors, rotated), vectors.mT)
