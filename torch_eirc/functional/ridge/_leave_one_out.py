"""Ridge regression whose penalty is chosen by leave-one-out cross-validation.

Features are (P, B), centred, with a summed variance of about 1. All of this runs on the CPU.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime._threads import blas_threads, thread_count
from ._normal_equations import penalised
from ._statistics import Statistics

RIDGES = [0.002 * 4**power for power in range(10)]
_FIRST_TRIED = 2
_INTERCEPT = 10.0  # the prior variance of the intercept, which leaves it almost free
_GRAM_ERROR = 1e-5  # a generous bound on the relative error of a float32 sum of products
_WORTH_THREADS = 2**30  # multiplications


class Targets(NamedTuple):
    """What to fit, in float64 and of about unit size."""

    values: Tensor  # (B, O)
    testable: Tensor  # (B,) false for the only sequence of a class, which no other can predict

    def picked(self, index: Tensor | slice) -> "Targets":
        return Targets(self.values[index], self.testable[index])


class Fit(NamedTuple):
    """outputs = features.mT @ weight + bias."""

    weight: Tensor  # (P, O)
    bias: Tensor  # (O,)
    left_out: Tensor  # (B, O) each sequence's outputs from the fit without it
    ridge: float


def gram_matrices(*blocks: Tensor) -> Tensor:
    """Each block.mT @ block. NumPy sees the symmetry and computes half, which torch does not."""
    count = blocks[0].shape[1]
    grams = torch.empty(len(blocks), count, count, dtype=blocks[0].dtype)
    worth_threads = max(map(len, blocks)) * count**2 > _WORTH_THREADS
    with blas_threads(thread_count() if worth_threads else 1):
        for block, gram in zip(blocks, grams.numpy(), strict=True):
            np.matmul(block.numpy().T, block.numpy(), out=gram)
    return grams


def precision_of(covariance: Tensor, ridge: float) -> Tensor:
    """The inverse of `covariance` (B, B) with the intercept and the ridge added, in float64."""
    matrix = penalised(covariance, ridge).add_(_INTERCEPT)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:  # among thousands of equal sequences, the rounding errors add up
        matrix.diagonal().add_(covariance.diagonal(), alpha=len(matrix) * _GRAM_ERROR)
        factor = torch.linalg.cholesky(matrix)
    del matrix  # before the inverse takes as much again
    return torch.cholesky_inverse(factor)


def dual_solution(covariance: Tensor, targets: Targets, ridge: float) -> tuple[Tensor, Tensor]:
    """The weights on the sequences and the left-out outputs, both (B, O)."""
    precision = precision_of(covariance, ridge)
    dual = precision @ targets.values
    return dual, targets.values - dual / precision.diagonal().unsqueeze(1)


def dual_fit(features: Tensor, targets: Targets) -> Fit:
    """Solve in the space of the sequences, for when they are fewer than the features."""
    solved = functools.cache(functools.partial(dual_solution, gram_matrices(features)[0], targets))
    ridge = _best_ridge(lambda ridge: solved(ridge)[1], targets)
    dual, left_out = solved(ridge)
    return Fit((features @ dual.float()).double(), _INTERCEPT * dual.sum(0), left_out, ridge)


def primal_fit(statistics: Statistics, features: Tensor, targets: Targets) -> Fit:
    """Solve from the sums over all sequences, leaving out only those of `features` in turn."""
    centred = features.double() - statistics.feature_mean.unsqueeze(1)

    @functools.cache
    def solved(ridge: float) -> Fit:
        factor = torch.linalg.cholesky(penalised(statistics.gram, ridge))
        weight = torch.cholesky_solve(statistics.cross, factor)
        whitened = torch.linalg.solve_triangular(factor, centred, upper=False)
        leverage = whitened.square_().sum(0) + 1 / statistics.weight
        residual = targets.values - statistics.target_mean - centred.mT @ weight
        bias = statistics.target_mean - statistics.feature_mean @ weight
        return Fit(weight, bias, targets.values - residual / (1 - leverage).unsqueeze(1), ridge)

    return solved(_best_ridge(lambda ridge: solved(ridge).left_out, targets))


def _best_ridge(left_out: Callable[[float], Tensor], targets: Targets) -> float:
    """Walk downhill over the ridges. A few factorisations cost less than one diagonalisation."""

    @functools.cache
    def loss(place: int) -> float:
        if place not in range(len(RIDGES)):
            return torch.inf
        return float((left_out(RIDGES[place]) - targets.values)[targets.testable].square().sum())

    place = _FIRST_TRIED
    for direction in (1, -1):
        while loss(place + direction) < loss(place):
            place += direction
    return RIDGES[place]
