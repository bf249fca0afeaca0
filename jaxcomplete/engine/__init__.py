"""The plan of a DAG, the paper's recursions on it, and the means to run them over a batch."""

from jaxcomplete.engine import linalg, loops, stacks
from jaxcomplete.engine.arrays import appended, finite_or, matmul, padded, quotient, weighted_sum
from jaxcomplete.engine.batches import map_members, map_stacks
from jaxcomplete.engine.cholesky_rows import (
    CholeskyRow,
    CorrelationRecorder,
    loading_of,
    unexplained,
)
from jaxcomplete.engine.devices import check_mesh, device_mesh, sharded
from jaxcomplete.engine.eigen.least import as_least_eigenvalue, least_eigenvalues
from jaxcomplete.engine.eigen.on_host import least_on_host
from jaxcomplete.engine.eigen.soft_minimum import soft_minimum
from jaxcomplete.engine.eigen.weakest import weakest_family
from jaxcomplete.engine.elimination import Elimination
from jaxcomplete.engine.failures import failed_node, holds
from jaxcomplete.engine.family_blocks import block_entries, block_table, outer_families
from jaxcomplete.engine.full_matrices import full_matrix
from jaxcomplete.engine.guarded_cholesky import SPREAD, clipped, loading, log_spread, spread_of
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan, SymbolicMatrix, pair, plan_of
from jaxcomplete.engine.recursions import eliminate_families, factorize, recursion
from jaxcomplete.engine.regressions import (
    implied_entries,
    propagate,
    residual_map,
    residual_squares,
    total_effects,
)

__all__ = [
    "GRAPHS_CACHED",
    "SPREAD",
    "CholeskyRow",
    "CorrelationRecorder",
    "Elimination",
    "Plan",
    "SymbolicMatrix",
    "appended",
    "as_least_eigenvalue",
    "block_entries",
    "block_table",
    "check_mesh",
    "clipped",
    "device_mesh",
    "eliminate_families",
    "factorize",
    "failed_node",
    "finite_or",
    "full_matrix",
    "holds",
    "implied_entries",
    "least_eigenvalues",
    "least_on_host",
    "linalg",
    "loading",
    "loading_of",
    "log_spread",
    "loops",
    "map_members",
    "map_stacks",
    "matmul",
    "outer_families",
    "padded",
    "pair",
    "plan_of",
    "propagate",
    "quotient",
    "recursion",
    "residual_map",
    "residual_squares",
    "sharded",
    "soft_minimum",
    "spread_of",
    "stacks",
    "total_effects",
    "unexplained",
    "weakest_family",
    "weighted_sum",
]
