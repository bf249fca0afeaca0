"""Dense convex problems, whose blanks, weights and limits are arrays. It analyses no graph."""

from jaxcomplete.convex.certified import (
    FEW_FREE,
    ROOMS,
    find_inside,
    heaviest,
    is_settled,
    least_linear,
    solve_certified,
)
from jaxcomplete.convex.dual_newton import PrimalDual, maximize_determinant
from jaxcomplete.convex.interior_point import (
    follow_path,
    raise_determinant,
    raise_determinant_within,
)
from jaxcomplete.convex.newton_system import System, step_work, stiff_variables
from jaxcomplete.convex.problem import (
    DenseProblem,
    cushion,
    is_above,
    least_cost,
    lowered,
    with_fixed,
)
from jaxcomplete.convex.projection import negative_part
from jaxcomplete.convex.proximal import MOST_STEPS, Solved, joined, solve, solve_evenly
