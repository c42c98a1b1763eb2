"""The error of each fold under a ridge fit on the other folds, differentiably.

Nothing here reads a value on the host. Folds are equally large, and filled up with unused samples.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._network import to_precise
from ._normal_equations import cholesky_weights

# The ridges that "auto" tries, as powers of ten times a feature's mean sum of squares.
_POWERS = -8, 0, 5
_FLOOR = 1e-13  # of the Gram matrix's trace: a smaller ridge would drown in its rounding

Predictor = Callable[[Tensor], Tensor]  # ridges (R,) -> held-out predictions (R, K, S, O)


def held_out_error(features: Tensor, targets: Tensor, used: Tensor, ridge: float | str) -> Tensor:
    """The mean over samples of the squared error, summed over outputs, in float64.

    `features` are (K, S, N) and `targets` (K, S, O), for K folds. A sample that is not `used`
    (K, S) may hold anything. The intercept is free, and the folds share one ridge.
    """
    x, y = to_precise(features), to_precise(targets)
    used = used.to(x.device).unsqueeze(2)
    weights = used.double()
    (x, mean), (y, _) = _centred(x, used), _centred(y, used)
    others = weights.sum() - weights.sum(1, keepdim=True)  # (K, 1, 1) samples that fit each fold
    scored = weights * (others > 0)
    folds, samples, size = x.shape
    solver = _dual if folds * samples < size else _primal
    predict, trace = solver(x, y, weights, others.clamp(min=1))

    def errors(ridges: Tensor) -> Tensor:
        squares = (scored * (predict(ridges) - y)).square().sum((1, 2, 3))
        return squares / scored.sum().clamp(min=1)

    # Variation below the rounding of the mean is none, and must not set the scale.
    trace = trace + 1e-18 * weights.sum() * mean.square().sum()
    trace = trace + (trace == 0)
    if not isinstance(ridge, str):
        return errors((_FLOOR * trace).clamp(min=ridge).unsqueeze(0)).squeeze(0)
    ridges = trace / size * torch.logspace(*_POWERS, dtype=x.dtype, device=x.device)
    with torch.no_grad():
        best = errors(ridges).nan_to_num(torch.inf).argmin(0, keepdim=True)
    return errors(ridges.gather(0, best)).squeeze(0)


def _centred(values: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Less their mean, and 0 where not `used`; and that mean."""
    mean = torch.where(used, values, 0).sum((0, 1)) / used.sum().clamp(min=1)
    return torch.where(used, values - mean, 0), mean


def _primal(x: Tensor, y: Tensor, weights: Tensor, others: Tensor) -> tuple[Predictor, Tensor]:
    """A fold's training sums are the whole batch's less its own. Also gives the Gram's trace."""

    def of_others(own: Tensor) -> Tensor:
        return own.sum(0) - own

    x_mean, y_mean = (of_others(part.sum(1, keepdim=True)) / others for part in (x, y))
    own = x.mT @ x
    gram = of_others(own) - others * x_mean.mT * x_mean
    cross = of_others(x.mT @ y) - others * x_mean.mT * y_mean

    def predict(ridges: Tensor) -> Tensor:
        solution, _ = cholesky_weights(gram, cross, ridges.unsqueeze(1))
        # One product for all ridges, which spares a copy of `x` for each.
        outputs = (x @ solution.permute(1, 2, 0, 3).flatten(2)).unflatten(2, (-1, y.shape[2]))
        return outputs.movedim(2, 0) + (y_mean - x_mean @ solution)

    return predict, own.diagonal(dim1=1, dim2=2).sum()


def _dual(x: Tensor, y: Tensor, weights: Tensor, others: Tensor) -> tuple[Predictor, Tensor]:
    """With fewer samples than features, solve for a coefficient on each sample."""
    folds, rows = x.shape[0], x.flatten(0, 1)
    kernel = rows @ rows.T
    elsewhere = 1 - torch.eye(folds, dtype=x.dtype, device=x.device)
    fitted = (elsewhere.view(folds, folds, 1, 1) * weights).flatten(1, 2)  # (K, K S, 1)
    gram, sides = fitted * kernel * fitted.mT, torch.cat([fitted * y.flatten(0, 1), fitted], 2)

    def predict(ridges: Tensor) -> Tensor:
        solved, _ = cholesky_weights(gram, sides, ridges.unsqueeze(1))
        for_targets, for_ones = solved.split([y.shape[2], 1], 3)
        # The free intercept is the one that makes the coefficients sum to 0.
        total = for_ones.sum(2, keepdim=True)
        intercept = for_targets.sum(2, keepdim=True) / (total + (total == 0))
        return kernel.unflatten(0, (folds, -1)) @ (for_targets - for_ones * intercept) + intercept

    return predict, kernel.diagonal().sum()
