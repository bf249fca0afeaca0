"""The plan of a DAG, and the paper's recursions on it."""

from jaxcomplete.engine.cholesky_rows import (
    CholeskyRow,
    CorrelationRecorder,
    loading_of,
    unexplained,
)
from jaxcomplete.engine.dense_recursions import ldl
from jaxcomplete.engine.elimination import Elimination, FactorRow
from jaxcomplete.engine.failures import FIRST_FAILURE, failed_node, holds, status_and_logdet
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
from jaxcomplete.engine.table_recursions import (
    Factors,
    TableRow,
    blamed,
    bordered,
    covariance_sweep,
    eliminate,
    factorize_by_tables,
    model_covariance,
    precision_sweep,
    propagate_by_tables,
)
from jaxcomplete.engine.tables import Tables, flat, over_graphs, take
from jaxcomplete.engine.verdicts import Judgement, factorize_and_judge, judge

__all__ = [
    "FIRST_FAILURE",
    "CholeskyRow",
    "CorrelationRecorder",
    "Elimination",
    "FactorRow",
    "Factors",
    "Judgement",
    "Pair",
    "Plan",
    "SymbolicMatrix",
    "TableRow",
    "Tables",
    "blamed",
    "block_entries",
    "block_table",
    "bordered",
    "covariance_sweep",
    "eliminate",
    "eliminate_families",
    "factorize",
    "factorize_and_judge",
    "factorize_by_tables",
    "failed_node",
    "flat",
    "full_matrix",
    "holds",
    "implied_entries",
    "judge",
    "ldl",
    "loading_of",
    "model_covariance",
    "outer_families",
    "over_graphs",
    "pair",
    "plan_of",
    "precision_sweep",
    "propagate",
    "propagate_by_tables",
    "recursion",
    "residual_map",
    "residual_squares",
    "status_and_logdet",
    "take",
    "total_effects",
    "unexplained",
]
