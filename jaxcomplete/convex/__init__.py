"""Dense convex problems, whose blanks, weights and limits are arrays. It analyses no graph."""

from jaxcomplete.convex.interior import (
    MOST_FREE,
    blend,
    follow_path,
    off_the_limits,
    raise_determinant,
    raise_determinant_within,
)
from jaxcomplete.convex.newton import negative_part
from jaxcomplete.convex.problem import (
    DenseProblem,
    cushion,
    is_above,
    least_cost,
    lowered,
    with_fixed,
)
from jaxcomplete.convex.solver import (
    MOST_STEPS,
    ROOMS,
    Solved,
    find_inside,
    finish_at_rest,
    heaviest,
    joined,
    solve,
    solve_evenly,
)

__all__ = [
    "MOST_FREE",
    "MOST_STEPS",
    "ROOMS",
    "DenseProblem",
    "Solved",
    "blend",
    "cushion",
    "find_inside",
    "finish_at_rest",
    "follow_path",
    "heaviest",
    "is_above",
    "joined",
    "least_cost",
    "lowered",
    "negative_part",
    "off_the_limits",
    "raise_determinant",
    "raise_determinant_within",
    "solve",
    "solve_evenly",
    "with_fixed",
]
