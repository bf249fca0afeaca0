"""Dense convex problems, whose blanks, weights and limits are arrays. It analyses no graph."""

from jaxcomplete.convex.finish import joined
from jaxcomplete.convex.interior import MOST_FREE, follow_path, raise_determinant
from jaxcomplete.convex.problem import (
    DenseProblem,
    cushion,
    is_above,
    least_cost,
    lowered,
    with_fixed,
)
from jaxcomplete.convex.solver import MOST_STEPS, Solved, solve, solve_evenly
from jaxcomplete.convex.spectrum import negative_part

__all__ = [
    "MOST_FREE",
    "MOST_STEPS",
    "DenseProblem",
    "Solved",
    "cushion",
    "follow_path",
    "is_above",
    "joined",
    "least_cost",
    "lowered",
    "negative_part",
    "raise_determinant",
    "solve",
    "solve_evenly",
    "with_fixed",
]
