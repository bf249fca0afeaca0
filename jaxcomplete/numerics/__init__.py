"""Arrays, loops, dense algebra, batches and implicit derivatives. It knows no graph."""

from jaxcomplete.numerics import linalg, loops, stacks
from jaxcomplete.numerics.arrays import (
    GrowingBlock,
    GrowingMatrix,
    appended,
    finite_or,
    matmul,
    namespace,
    padded,
    quotient,
    weighted_rows,
    weighted_sum,
    with_finite_derivatives,
)
from jaxcomplete.numerics.batches import map_members, map_stacks
from jaxcomplete.numerics.guarded_cholesky import (
    clipped,
    coefficient,
    loading,
    log_spread,
    spread_of,
)
from jaxcomplete.numerics.implicit import Equation, as_root, solve_by_gmres
from jaxcomplete.numerics.loops import PROGRESS, report_progress, search_tolerance
