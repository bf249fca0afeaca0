"""Laws of a partial correlation matrix whose edges are independent."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcomplete.graphs import DAG, LabelledMatrix, align_last_axis
from jaxcomplete.inputs import (
    Entries,
    Numbers,
    along,
    as_dtype,
    as_floats,
    as_numbers,
    check_batches,
    record,
)
from jaxcomplete.numerics import clipped, namespace
from jaxcomplete.runtime import eval_context, is_traced


class Law:
    """A pytree of two fields. They are checked on use, as a gradient is a law with any values."""

    #: What `_edge` takes: a standard `"normal"` number, or one `"uniform"` on [0, 1).
    noise: ClassVar[str] = "normal"
    #: The kind of `stream.numbers` for that. They need not be JAX's, so they are the quickest.
    generator: ClassVar[str] = "Box-Muller"
    #: Elementwise, from both fields and the noise, the edge; and from them and the edge, the noise.
    _edge: ClassVar[Any]
    _noise_at: ClassVar[Any]
    #: From both fields, where they are admissible; and that in words.
    _admits: ClassVar[Any]
    _needs: ClassVar[str]

    def _checked(self, dag: DAG, dtype: DTypeLike | None = None) -> tuple[Array, Array]:
        """Both fields as `(..., E)`. Bad values raise, and under a trace make their member NaN.

        By default the dtype is that of the fields, where a Python number takes the other's.
        """
        kind = type(self).__name__
        if any(_is_whole_matrix(x, dag) for x in vars(self).values()):
            raise TypeError(
                f"the fields of {kind} hold edges alone: give one value for each of dag.edges, or "
                "a Series indexed by (parent, child)"
            )
        given = {name: align_last_axis(x, dag.edges, name) for name, x in vars(self).items()}
        with nullcontext() if is_traced(given) else eval_context():
            weak = (jnp.asarray(x) if type(x) in (int, float) else x for x in given.values())
            arrays = as_floats(*weak, what=f"a field of {kind}")
            dtype = arrays[0].dtype if dtype is None else as_dtype(dtype)
        fields = {
            name: along(dag.edges, array, f"{kind}.{name}", "edge", as_numbers, True).astype(dtype)
            for name, array in zip(given, arrays, strict=True)
        }
        check_batches(**{name: array.shape[:-1] for name, array in fields.items()})
        xp = namespace(*fields.values())
        first, second = xp.broadcast_arrays(*fields.values())
        valid = xp.isfinite(first) & xp.isfinite(second) & self._admits(first, second)
        if xp is jnp:
            spoilt = jnp.where(valid.all(-1, keepdims=True), 0, jnp.nan).astype(dtype)
            return first + spoilt, second + spoilt
        for *member, edge in np.argwhere(~valid)[:1].tolist():
            raise ValueError(
                f"{kind} needs {self._needs}, got {kind}({first[*member, edge]:g}, "
                f"{second[*member, edge]:g}) for the edge {dag.edges[edge]!r}"
                + (f" of the member {member}" if member else "")
            )
        return first, second


def _is_whole_matrix(field: Any, dag: DAG) -> bool:
    is_table = set(getattr(field, "columns", ())) == set(dag.nodes) != set(range(len(dag.edges)))
    return is_table or isinstance(field, Entries | LabelledMatrix | Mapping)


@record
class Normal(Law):
    """A unit diagonal, and independent normal edges. Both fields broadcast to `(..., E)`.

    Attributes:
        mean: each edge's mean.
        scale: its standard deviation; 0 holds the edge at its mean.
    """

    mean: Numbers
    scale: Numbers

    _admits = staticmethod(lambda _, scale: scale >= 0)
    _needs = "a finite mean and a finite scale of at least 0"
    _edge = staticmethod(lambda mean, scale, noise: mean + scale * noise)
    _noise_at = staticmethod(lambda mean, scale, edge: (edge - mean) / scale)


@record
class Uniform(Law):
    """A unit diagonal, and independent uniform edges. Both fields broadcast to `(..., E)`.

    Attributes:
        low: the least that each edge may be.
        high: the most; equal ends hold the edge at that value.
    """

    low: Numbers
    high: Numbers

    noise = generator = "uniform"
    _admits = staticmethod(lambda low, high: low <= high)
    _needs = "finite ends, with low at most high"
    _edge = staticmethod(lambda low, high, noise: low + (high - low) * noise)
    _noise_at = staticmethod(lambda low, high, edge: (edge - low) / (high - low))


@record
class FisherZ(Law):
    """A unit diagonal, and independent edges tanh(arctanh(mean) + scale × a standard normal).

    That is the sampling error of a correlation. Both fields broadcast to `(..., E)`.

    Attributes:
        mean: each edge's value without noise, between −1 and 1.
        scale: about 1 / √(cases − 3); 0 holds the edge at its mean.
    """

    mean: Numbers
    scale: Numbers

    _admits = staticmethod(lambda mean, scale: (abs(mean) < 1) & (scale >= 0))
    _needs = "a mean between -1 and 1 and a finite scale of at least 0"

    @staticmethod
    def _edge(mean: Array, scale: Array, noise: Array) -> Array:
        # The rule for tanh of a sum gives the mean itself at a scale of 0.
        shift = jnp.tanh(scale * noise)
        return (mean + shift) / (1 + mean * shift)

    @staticmethod
    def _noise_at(mean: Array, scale: Array, edge: Array) -> Array:
        edge = clipped(edge)
        return jnp.log((1 + edge) * (1 - mean) / ((1 - edge) * (1 + mean))) / (2 * scale)
