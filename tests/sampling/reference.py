"""The coordinates from their definition, by dense algebra with 200 digits."""

import mpmath
import numpy as np


@mpmath.workdps(200)
def constrain(dag, free):
    """The edges and the log Jacobian, in covariance space."""
    order, edge_of = dag.topological_order, {tuple(e): n for n, e in enumerate(dag.edge_index)}
    sigma, log_jacobian = mpmath.eye(len(order)), 0
    for position, j in enumerate(order):
        parents = sorted(dag.parent_index[j], key=order.index)
        if not parents:
            continue
        factor = mpmath.cholesky(mpmath.matrix([[sigma[a, b] for b in parents] for a in parents]))
        point, radius = [], 1
        for n, parent in enumerate(parents):
            z = mpmath.mpf(float(free[edge_of[parent, j]]))
            point.append(radius * mpmath.tanh(z))
            log_jacobian += mpmath.log(factor[n, n] * radius * mpmath.sech(z) ** 2)
            radius *= mpmath.sech(z)
        beta = mpmath.lu_solve(factor.T, point)
        for i in order[:position]:
            sigma[i, j] = sigma[j, i] = sum(sigma[i, a] * beta[n] for n, a in enumerate(parents))
    return np.array([float(sigma[a, b]) for a, b in dag.edge_index.tolist()]), float(log_jacobian)
