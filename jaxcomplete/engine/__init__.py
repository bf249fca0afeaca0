"""The plan of a DAG, and the paper's recursions on it."""

from jaxcomplete.engine.cholesky_rows import (
    CholeskyRow,
    CorrelationRecorder,
    loading_of,
    unexplained,
)
from jaxcomplete.engine.elimination import Elimination, FactorRow
from jaxcomplete.engine.failures import failed_node, holds
from jaxcomplete.engine.family_blocks import block_entries, block_table, outer_families
from jaxcomplete.engine.full_matrices import full_matrix
from jaxcomplete.engine.plan import Pair, Plan, SymbolicMatrix, pair, plan_of
from jaxcomplete.engine.recursions import eliminate_families, factorize, recursion
from jaxcomplete.engine.regressions import (
    implied_entries,
    propagate,
    residual_map,
    residual_squares,
    total_effects,
)

__all__ = [
    "CholeskyRow",
    "CorrelationRecorder",
    "Elimination",
    "FactorRow",
    "Pair",
    "Plan",
    "SymbolicMatrix",
    "block_entries",
    "block_table",
    "eliminate_families",
    "factorize",
    "failed_node",
    "full_matrix",
    "holds",
    "implied_entries",
    "loading_of",
    "outer_families",
    "pair",
    "plan_of",
    "propagate",
    "recursion",
    "residual_map",
    "residual_squares",
    "total_effects",
    "unexplained",
]
