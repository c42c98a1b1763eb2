"""The spectral radius of a reservoir's Jacobian."""

from typing import Any

import numpy as np
from torch import Tensor

from ._dynamics import rate_slope
from ._network import Network, sparse_weights

_DENSE_LIMIT = 128
# A random matrix has many eigenvalues of nearly the largest modulus. A high power spreads them
# out, so that Arnoldi iteration finds the outermost in a few dozen steps.
_POWER = 16


def jacobian_radius(network: Network, rates: Tensor) -> float:
    """Largest |eigenvalue| of diag(leak) + A diag(dr/dV), for one reservoir at `rates` (N,)."""
    from scipy.sparse import diags_array

    def diagonal(values: Tensor) -> Any:
        return diags_array(values.detach().cpu().double().flatten().numpy())

    size, slope = len(rates), rate_slope(network, rates.view(1, 1, -1))
    jacobian = sparse_weights(network) @ diagonal(slope) + diagonal(network.leak)
    if size <= _DENSE_LIMIT:
        return float(np.abs(np.linalg.eigvals(jacobian.toarray())).max())
    return _sparse_radius(jacobian)


def _sparse_radius(matrix: Any) -> float:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = matrix.shape[0]
    start = np.random.default_rng(0).standard_normal(size)
    growth = []
    for _ in range(4 * _POWER):
        start = matrix @ start
        growth.append(np.linalg.norm(start))
        if growth[-1] == 0:
            return 0.0
        start /= growth[-1]
    rough = float(np.exp(np.mean(np.log(growth[_POWER:]))))
    scaled = matrix / rough

    def power(vector: np.ndarray) -> np.ndarray:
        for _ in range(_POWER):
            vector = scaled @ vector
        return vector

    operator = LinearOperator(matrix.shape, matvec=power, dtype=np.float64)
    count, tolerance = (4, 1e-4) if size <= 10_000 else (1, 5e-2)
    try:
        values = eigs(operator, count, v0=start, ncv=24, tol=tolerance, maxiter=20)[0]
    except ArpackError:
        # No eigenvalue stands out, as in a ring; the growth rate is then already the answer.
        return rough
    return rough * float(np.abs(values).max()) ** (1 / _POWER)
