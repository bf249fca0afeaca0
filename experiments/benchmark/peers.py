"""The same jobs in batched NumPy, chompack and cvxpy."""

from collections.abc import Callable

import numpy as np

import jaxcomplete as jc


def numpy_pivots(dag: jc.DAG) -> Callable[[np.ndarray], np.ndarray]:
    """The paper's recursion on a stack of dense matrices, one batched solve per node."""
    p, order, (tails, heads) = len(dag.nodes), dag.topological_order, dag.edge_index.T

    def run(edges: np.ndarray) -> np.ndarray:
        sigma, pivots = np.tile(np.eye(p), (len(edges), 1, 1)), np.ones((len(edges), p))
        sigma[:, tails, heads] = sigma[:, heads, tails] = edges
        for position, node in enumerate(order):
            parents, earlier = list(dag.parent_index[node]), list(order[:position])
            if parents:
                rows = sigma[:, parents]
                beta = np.linalg.solve(rows[:, :, parents], rows[:, :, [node]]).mT
                pivots[:, node] -= (beta @ rows[:, :, [node]])[:, 0, 0]
                sigma[:, node, earlier] = sigma[:, earlier, node] = (beta @ rows)[:, 0, earlier]
        return pivots

    return run


def chompack_completion(dag: jc.DAG, edges: np.ndarray) -> Callable[[], list]:
    """Factors of the inverses, for a band. The analysis and the inputs are made beforehand."""
    import chompack
    from cvxopt import spmatrix

    p, (tails, heads) = len(dag.nodes), dag.edge_index.T
    rows, columns = [*range(p), *heads.tolist()], [*range(p), *tails.tolist()]
    pattern = chompack.symbolic(spmatrix(1.0, rows, columns))
    sparse = (spmatrix([1.0] * p + each.tolist(), rows, columns) for each in edges)
    inputs = [chompack.cspmatrix(pattern) + each for each in sparse]
    factors = [each.copy() for each in inputs]

    def run() -> list:
        for factor, original in zip(factors, inputs, strict=True):
            factor.blkval[:], factor.is_factor = original.blkval, False  # it works in place
            chompack.completion(factor)
        return factors

    return run


def cvxpy_logdet(dag: jc.DAG) -> Callable[[np.ndarray], float]:
    """The greatest log determinant of one matrix, with the problem compiled once."""
    import cvxpy

    p, (tails, heads) = len(dag.nodes), dag.edge_index.T
    full, known = cvxpy.Variable((p, p), symmetric=True), cvxpy.Parameter(len(tails))
    constraints = [cvxpy.diag(full) == 1, full[tails, heads] == known]
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(full)), constraints)

    def run(edges: np.ndarray) -> float:
        known.value = edges
        return problem.solve(solver=cvxpy.CLARABEL)

    return run
