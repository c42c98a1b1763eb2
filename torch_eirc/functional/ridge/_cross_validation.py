"""The error of each fold under a ridge fit on the other folds, differentiably.

Nothing here reads a value on the host. Folds are equally large, and filled up with unused samples.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._network import to_precise
from ._normal_equations import cholesky_weights, penalised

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
    predict = (_dual if folds * samples < size else _primal)(x, y, weights)

    def errors(ridges: Tensor) -> Tensor:
        squares = (scored * (predict(ridges) - y)).square().sum((1, 2, 3))
        return squares / scored.sum().clamp(min=1)

    trace = x.flatten().dot(x.flatten()) - x.sum((0, 1)).square().sum() / weights.sum().clamp(min=1)
    # Variation below the rounding of the mean is none, and must not set the scale.
    trace = trace.clamp(min=0) + 1e-18 * weights.sum() * mean.square().sum()
    trace = trace + (trace == 0)
    if not isinstance(ridge, str):
        return errors((_FLOOR * trace).clamp(min=ridge).unsqueeze(0)).squeeze(0)
    ridges = trace / size * torch.logspace(*_POWERS, dtype=x.dtype, device=x.device)
    with torch.no_grad():
        best = errors(ridges).nan_to_num(torch.inf).argmin(0, keepdim=True)
    return errors(ridges.gather(0, best)).squeeze(0)


def _centred(values: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Less their mean, and 0 where not `used`; and that mean.

    The intercept absorbs any shift, so the mean needs no gradient.
    """
    values = torch.where(used, values, 0)
    mean = values.detach().sum((0, 1)) / used.sum().clamp(min=1)
    return torch.addcmul(values, used, mean, value=-1), mean


def _fitted(weights: Tensor) -> Tensor:
    """(K, K S, 1): 1 at the used samples of the other folds."""
    elsewhere = 1 - torch.eye(len(weights), dtype=weights.dtype, device=weights.device)
    return (elsewhere.view(*elsewhere.shape, 1, 1) * weights).flatten(1, 2)


def _mean(values: Tensor, fitted: Tensor) -> Tensor:
    """Of `values` (..., K, K S, O), over the samples that fit each fold."""
    return (fitted * values).sum(-2, keepdim=True) / fitted.sum(1, keepdim=True).clamp(min=1)


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """`rows @ matrices` as one product, which spares a copy of `rows` for each matrix."""
    side_by_side = matrices.movedim(-2, 0)
    return (rows @ side_by_side.flatten(1)).unflatten(1, side_by_side.shape[1:]).movedim(0, -2)


class _Solve(torch.autograd.Function):
    """Solves the folds' normal equations for `sides`, given their Cholesky `factor`.

    Implicit differentiation takes products with a few columns, where autograd would go back
    through the factorisation and the Gram matrix. It calls itself, so it is exact to any order.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        sides: Tensor, rows: Tensor, ridges: Tensor, fitted: Tensor, factor: Tensor
    ) -> Tensor:
        return torch.cholesky_solve(sides, factor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rows, ridges, fitted, factor, solution = ctx.saved_tensors
        adjoint = _Solve.apply(grad, rows, ridges, fitted, factor)
        outputs = _times(rows, torch.cat([solution, adjoint], 3))
        left = fitted * (_mean(outputs, fitted) - outputs)
        right = torch.cat([adjoint, solution], 3)
        for_rows = left.movedim(2, 0).flatten(1) @ right.mT.flatten(0, 2)
        return adjoint, for_rows, -(adjoint * solution).sum((1, 2, 3)), None, None


def _primal(x: Tensor, y: Tensor, weights: Tensor) -> Predictor:
    """A fold's Gram matrix is the whole batch's less its own."""
    rows, fitted, fixed = x.flatten(0, 1), _fitted(weights), x.detach()
    gram, sums, count = (
        own.sum(0) - own
        for own in (fixed.mT @ fixed, fixed.sum(1, keepdim=True), weights.sum(1, keepdim=True))
    )
    gram = gram - sums.mT * (sums / count.clamp(min=1))
    y_mean = _mean(y.flatten(0, 1), fitted)
    cross = _times(rows.T, fitted * (y.flatten(0, 1) - y_mean))

    def predict(ridges: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(penalised(gram, ridges.detach().unsqueeze(1)))[0]
        sides = cross.expand(ridges.shape[0], *cross.shape)
        outputs = _times(rows, _Solve.apply(sides, rows, ridges, fitted, factor))
        held = outputs.unflatten(2, x.shape[:2]).diagonal(dim1=1, dim2=2).movedim(3, 1)
        return held + (y_mean - _mean(outputs, fitted))

    return predict


def _dual(x: Tensor, y: Tensor, weights: Tensor) -> Predictor:
    """With fewer samples than features, solve for a coefficient on each sample."""
    folds, rows, fitted = x.shape[0], x.flatten(0, 1), _fitted(weights)
    kernel = rows @ rows.T
    gram, sides = fitted * kernel * fitted.mT, torch.cat([fitted * y.flatten(0, 1), fitted], 2)

    def predict(ridges: Tensor) -> Tensor:
        solved, _ = cholesky_weights(gram, sides, ridges.unsqueeze(1))
        for_targets, for_ones = solved.split([y.shape[2], 1], 3)
        # The free intercept is the one that makes the coefficients sum to 0.
        total = for_ones.sum(2, keepdim=True)
        intercept = for_targets.sum(2, keepdim=True) / (total + (total == 0))
        return kernel.unflatten(0, (folds, -1)) @ (for_targets - for_ones * intercept) + intercept

    return predict
