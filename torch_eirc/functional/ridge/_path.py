"""The regularisation path, and leave-block-out cross-validation, from one factorisation."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgeqrt

from ..._runtime._threads import blas

blas.cache_clear()  # SciPy has a BLAS of its own, which the thread limit must cover too

Array = NDArray[np.float64]

# Rates are rounded at 1e-16. A smaller penalty per sample would let the readout amplify that.
SMALLEST_RIDGE = 1e-24


class RidgePath:
    """Features (T, N) against targets (T, O), with an unpenalised intercept.

    A QR factorisation keeps the digits that a Gram matrix loses by squaring. Noise-free series
    need them.
    """

    def __init__(self, features: Array, targets: Array) -> None:
        self.count, size = features.shape
        self.feature_mean, self.target_mean = features.mean(0), targets.mean(0)
        centred = np.empty((self.count, size + targets.shape[1]), order="F")
        np.subtract(features, self.feature_mean, out=centred[:, :size])
        np.subtract(targets, self.target_mean, out=centred[:, size:])
        # This routine works in blocks throughout, and is a third faster than `numpy.linalg.qr`.
        factor = dgeqrt(min(32, *centred.shape), centred, overwrite_a=True)[0]
        factor = np.triu(factor[: centred.shape[1]])
        left, self.singular, right = np.linalg.svd(factor[:size, :size], full_matrices=False)
        self.basis, self.values = right.T, self.singular**2
        self.projected = left.T @ factor[:size, size:]
        self.unexplained = float(np.square(factor[size:, size:]).sum())
        self.floor = SMALLEST_RIDGE * self.count

    def gcv_ridge(self) -> float:
        """The penalty that generalised cross-validation prefers."""
        top = max(10 * self.values.sum(), 10 * self.floor)
        ridges = top * 10 ** -np.arange(0, np.log10(top / self.floor), 0.5)
        shrunk = ridges[:, None] / (self.values + ridges[:, None])
        residual = self.unexplained + shrunk**2 @ np.square(self.projected).sum(1)
        # Each degree of freedom counts 1.4 times, the usual guard against too small a penalty.
        left = 1 - 1.4 * (1 + (1 - shrunk).sum(1)) / self.count
        return float(ridges[left > 0][np.argmin(residual[left > 0] / left[left > 0] ** 2)])

    def degrees_of_freedom(self, ridge: float) -> float:
        """The fit's degrees of freedom."""
        return float((self.values / (self.values + ridge)).sum())

    def coordinates(self, ridge: float) -> Array:
        return self.projected * (self.singular / (self.values + ridge))[:, None]

    def solution(self, ridge: float) -> tuple[Array, Array]:
        """The weight (O, N) and the bias (O,)."""
        weight = (self.basis @ self.coordinates(ridge)).T
        return weight, self.target_mean - weight @ self.feature_mean


class HeldOut:
    """What the fit would be without each of B blocks of M of its rows. Exact, with no refit."""

    def __init__(
        self,
        path: RidgePath,
        features: Array,
        targets: Array,
        used: NDArray[np.bool_],
        least: float,
    ) -> None:
        """`features` (B, M, N) are overwritten. `used` marks the fitted rows among them, and no
        ridge will be below `least`."""
        self.path, self.used = path, used[..., None]
        # Directions that the penalty all but removes change nothing, and are most of the cost.
        self.rank = max(int((path.values > 1e-3 * least).sum()), 1)
        features -= path.feature_mean
        features[~used] = 0
        scores = features.reshape(used.size, -1) @ path.basis[:, : self.rank]
        self.scores = scores.reshape(*used.shape, -1)
        self.targets = (targets - path.target_mean) * self.used
        self.free = np.eye(used.shape[1]) - self.used * self.used.mT / path.count

    def errors(self, ridge: float) -> Array:
        """Targets less held-out predictions, (B, M, O); 0 on rows that were not used."""
        whitened = self.scores / np.sqrt(self.path.values[: self.rank] + ridge)
        residual = self.targets - self.scores @ self.path.coordinates(ridge)[: self.rank]
        # The jitter keeps a block that alone determines a direction from being singular.
        free = self.free - whitened @ whitened.mT + 1e-12 * np.eye(self.free.shape[1])
        return np.linalg.solve(free, residual)

    def solutions(self, ridge: float, errors: Array) -> tuple[Array, Array]:
        """Each block's held-out weight (B, O, N) and bias (B, O), given its `errors`."""
        path = self.path
        change = errors.mT @ self.scores / (path.values[: self.rank] + ridge)
        weight = path.solution(ridge)[0] - change @ path.basis[:, : self.rank].T
        return weight, path.target_mean - errors.sum(1) / path.count - weight @ path.feature_mean
