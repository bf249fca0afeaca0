"""Normal draws from a completed matrix, in blocks, so that any number fits in memory."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcomplete.completion import SEMIDEFINITE_SLACK
from jaxcomplete.plain.graph_outcome import GraphOutcome
from jaxcomplete.plain.outcome import at_unit_diagonal

#: The numbers in a block. It depends on nothing else, so a longer run begins with a shorter one.
_BLOCK_VALUES = 1 << 16


def scenario_blocks(outcome: GraphOutcome, seed: int, n: int) -> Iterator[np.ndarray]:
    """Arrays `(rows, p)` with n rows in all, from one completed matrix."""
    size, key = max(_BLOCK_VALUES // len(outcome.graph.nodes), 64), jax.random.key(seed)
    draw = _drawing(outcome)
    for number, first in enumerate(range(0, n, size)):
        yield np.asarray(draw(jax.random.fold_in(key, number), size))[: n - first]


def _drawing(outcome: GraphOutcome) -> Callable[[Array, int], Any]:
    """From the families where there are any, or else from a square root that is found once."""
    if outcome.method != "newton" and not outcome.singular:
        return outcome.result.draw
    values, vectors = np.linalg.eigh(at_unit_diagonal(outcome.matrix))
    values[values < (SEMIDEFINITE_SLACK if outcome.singular else 0)] = 0
    # The symmetric root is the same whichever eigenvectors a library picks.
    root = (vectors * np.sqrt(values)) @ vectors.T * np.sqrt(outcome.matrix.diagonal())
    return lambda key, n: np.asarray(jax.random.normal(key, (n, len(root)))) @ root
