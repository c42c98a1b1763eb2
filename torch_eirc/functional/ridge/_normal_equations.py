"""Ridge regression from sufficient statistics. Leading dimensions are batches."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import holds
from .._network import to_precise
from ._statistics import Statistics, uncentred

_EPSILON = torch.finfo(torch.float64).eps
_LEAST_RIDGE = 1e-18  # far above the squared rounding error of rates


class Solution(NamedTuple):
    weight: Tensor  # (..., O, N)
    bias: Tensor  # (..., O)
    ridge: Tensor  # (...,)


def penalised(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """A float64 copy of `gram` (..., N, N) with `ridge` (...,) on its diagonal. They broadcast."""
    ridge = torch.as_tensor(ridge, dtype=torch.float64, device=gram.device)
    matrix, _ = torch.broadcast_tensors(gram, ridge.view(*ridge.shape, 1, 1))
    matrix = matrix.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    matrix.diagonal(dim1=-2, dim2=-1).add_(ridge.unsqueeze(-1))
    return matrix


def cholesky_weights(gram: Tensor, cross: Tensor, ridge: Tensor | float) -> tuple[Tensor, Tensor]:
    """The weights (..., N, O), differentiably, and whether the pivots stood clear of rounding."""
    matrix = penalised(gram, ridge)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    pivots, diagonal = (each.diagonal(dim1=-2, dim2=-1) for each in (factor, matrix))
    reliable = (failed == 0) & (pivots.square() > 1e-12 * diagonal).all(-1)
    return torch.cholesky_solve(cross, factor), reliable


def solve(
    statistics: Statistics,
    ridge: float | str,
    dtype: torch.dtype,
    bias: bool = True,
    validation: Statistics | None = None,
) -> Solution:
    """Minimise the squared error plus `ridge` times the squared weights. The bias is free."""
    if not bias:
        statistics = uncentred(statistics)
    statistics = _without_constants(statistics)
    if isinstance(ridge, str):
        spectrum = _Spectrum(statistics)
        penalty = spectrum.best_ridge(bias, validation)
        weight = spectrum.weight(penalty)
    else:
        penalty = torch.full_like(statistics.weight, ridge)
        weight, reliable = cholesky_weights(statistics.gram, statistics.cross, penalty)
        if not holds(reliable):
            spectrum = _Spectrum(Statistics(*(tensor[~reliable] for tensor in statistics)))
            weight[~reliable] = spectrum.weight(penalty[~reliable])
    # Taking the intercept from the rounded weights cancels most of their rounding error.
    weight = weight.mT.to(dtype, memory_format=torch.contiguous_format, copy=True)
    offset = (weight.double() @ statistics.feature_mean.unsqueeze(-1)).squeeze(-1)
    intercept = (statistics.target_mean - offset).to(dtype)
    if not holds(weight.isfinite().all() & intercept.isfinite().all()):
        raise ValueError(
            f"the ridge solution overflows {dtype}; raise ridge, scale the data or use float64"
        )
    return Solution(weight, intercept, penalty)


def ldl_factor(gram: Tensor, cross: Tensor, ridge: float) -> tuple[Tensor, Tensor, Tensor, float]:
    """Unit upper U, pivots d and R with U' diag(d) U = gram + ridge and U' diag(d) R = cross.

    The ridge comes last, raised to where it stands clear of the sums' rounding error.
    """
    _check_overflow(gram)
    ridge = max(ridge, _EPSILON * float(gram.trace()), _LEAST_RIDGE)
    while True:
        lower, failed = torch.linalg.cholesky_ex(penalised(gram, ridge))
        if not failed:
            break
        ridge *= 10
    roots = lower.diagonal().unsqueeze(1)
    rotated = torch.linalg.solve_triangular(lower, cross.double(), upper=False) / roots
    return lower.T / roots, roots.squeeze(1).square(), rotated, ridge


def read_out(features: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """features (..., S, N) -> outputs (..., S, O), in the dtype of `weight` (..., O, N).

    Large weights of both signs cancel, so the sum runs in float64, which autocast leaves alone.
    """
    outputs = to_precise(features) @ to_precise(weight).mT
    if bias is not None:
        outputs = outputs + to_precise(bias if weight.dim() == 2 else bias.unsqueeze(-2))
    return outputs.to(weight.dtype).to(weight.device)


def _check_overflow(gram: Tensor) -> None:
    if not holds(gram.isfinite()):
        raise ValueError("features: their squares overflow float64; scale them down")


def _without_constants(statistics: Statistics) -> Statistics:
    """Zero the features whose variation is only the rounding of their mean."""
    noise = statistics.weight.unsqueeze(-1) * (32 * _EPSILON * statistics.feature_mean) ** 2
    varies = statistics.gram.diagonal(dim1=-2, dim2=-1) > noise
    if holds(varies):
        return statistics
    column = varies.unsqueeze(-1)
    return statistics._replace(
        gram=statistics.gram * (column & column.mT), cross=statistics.cross * column
    )


class _Spectrum:
    """One eigendecomposition of the Gram matrix, which gives the solution for any ridge."""

    def __init__(self, statistics: Statistics) -> None:
        _check_overflow(statistics.gram)
        self.statistics = statistics
        values, self.vectors = torch.linalg.eigh(statistics.gram)
        self.values = values.clamp(min=0)
        self.largest = self.values.amax(-1, keepdim=True)
        self.projected = self.vectors.mT @ statistics.cross

    def _inverse(self, ridge: Tensor) -> Tensor:
        """1 / (eigenvalue + ridge) as (..., K, N) for K ridges; 0 where that is rounding noise."""
        shifted = self.values.unsqueeze(-2) + ridge.unsqueeze(-1)
        noise = 2 * math.sqrt(shifted.shape[-1]) * _EPSILON * self.largest.unsqueeze(-1)
        return torch.where(shifted > noise, 1 / shifted, 0.0)

    def weight(self, ridge: Tensor) -> Tensor:
        return self.vectors @ (self._inverse(ridge.unsqueeze(-1)).mT * self.projected)

    def best_ridge(self, bias: bool, validation: Statistics | None) -> Tensor:
        grid = torch.logspace(2, -14, 65, dtype=torch.float64, device=self.values.device)
        candidates = torch.where(self.largest > 0, self.largest, 1.0) * grid
        inverse = self._inverse(candidates)
        if validation is None:
            errors = self._cross_validation(inverse, bias)
        else:
            errors = self._held_out(inverse, validation.moved(inverse.device))
        return candidates.gather(-1, errors.argmin(-1, keepdim=True)).squeeze(-1)

    def _cross_validation(self, inverse: Tensor, bias: bool) -> Tensor:
        """Generalised cross-validation: residual over squared remaining degrees of freedom."""
        kept = self.values.unsqueeze(-2) * inverse
        energy = self.projected.square().sum(-1).unsqueeze(-2)
        total = self.statistics.target_square.sum(-1, keepdim=True)
        residual = total - (energy * inverse * (2 - kept)).sum(-1)
        # The subtraction is only this exact; without the allowance, noise would pick the ridge.
        noise = _EPSILON * (total + self.largest * (energy * inverse.square()).sum(-1))
        freedom = self.statistics.weight.unsqueeze(-1) - int(bias) - kept.sum(-1)
        return torch.where(freedom > 0, (residual.clamp(min=0) + noise) / freedom**2, math.inf)

    def _held_out(self, inverse: Tensor, held: Statistics) -> Tensor:
        """Summed squared error on the held-out samples, up to a constant."""
        gram, cross = self.vectors.mT @ held.gram @ self.vectors, self.vectors.mT @ held.cross
        shift = (held.feature_mean - self.statistics.feature_mean).unsqueeze(-2) @ self.vectors
        target_shift = (held.target_mean - self.statistics.target_mean).unsqueeze(-2)
        errors = []
        for row in inverse.unbind(-2):
            weight = row.unsqueeze(-1) * self.projected
            spread = (weight * (gram @ weight - 2 * cross)).sum((-2, -1))
            offset = (shift @ weight - target_shift).square().sum((-2, -1))
            errors.append(spread + held.weight * offset)
        return torch.stack(errors, -1)
