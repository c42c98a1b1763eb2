"""Centred float64 sums, from which a ridge solution follows. Leading dimensions are batches."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import has_values
from .._threads import blas_threads
from ._network import to_precise


class Statistics(NamedTuple):
    """Sums over samples of N features and O targets. Never changed in place."""

    weight: Tensor  # (...,) the number of samples, less any forgetting
    feature_mean: Tensor  # (..., N)
    target_mean: Tensor  # (..., O)
    gram: Tensor  # (..., N, N) products of centred features
    cross: Tensor  # (..., N, O) products of centred features and targets
    target_square: Tensor  # (..., O) squares of centred targets
    target_low: Tensor  # (..., O)
    target_high: Tensor  # (..., O)

    def moved(self, device: torch.device) -> "Statistics":
        return Statistics(*(tensor.to(device) for tensor in self))

    def faded(self, factor: float) -> "Statistics":
        """Every sample so far now counts `factor` times as much."""
        return self._replace(
            weight=self.weight * factor,
            gram=self.gram * factor,
            cross=self.cross * factor,
            target_square=self.target_square * factor,
        )


def measure(
    features: Tensor, targets: Tensor, weights: Tensor | None = None, *, consume: bool = False
) -> Statistics:
    """Summarise `features` (..., S, N) and `targets` (..., S, O) over their S samples.

    A sample whose entry in `weights` (S,) is 0 may hold anything. `consume` lets the features be
    overwritten, which saves a copy of them.
    """
    x, y = to_precise(features), to_precise(targets)
    if x is features and not consume:
        x = x.clone()
    if weights is None:
        total = x.new_full(x.shape[:-2], x.shape[-2])
        x_mean, y_mean = x.mean(-2, keepdim=True), y.mean(-2, keepdim=True)
        low, high = y.amin(-2), y.amax(-2)
        x, y = x.sub_(x_mean), y - y_mean
    else:
        column = to_precise(weights).unsqueeze(-1)
        unused = column == 0
        total = column.sum().expand(x.shape[:-2]).clone()
        share = (column / _nonzero(column.sum())).mT
        low, high = y.masked_fill(unused, np.inf).amin(-2), y.masked_fill(unused, -np.inf).amax(-2)
        x, y = x.masked_fill_(unused, 0), y.masked_fill(unused, 0)
        x_mean, y_mean = share @ x, share @ y
        x, y = x.sub_(x_mean).mul_(column.sqrt()), (y - y_mean) * column.sqrt()
    gram, cross = _products(x, y)
    return Statistics(
        total, x_mean.squeeze(-2), y_mean.squeeze(-2), gram, cross, y.square().sum(-2), low, high
    )


def _products(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    if x.device.type != "cpu" or not has_values(x):
        return x.mT @ x, x.mT @ y
    # NumPy sees that the product is symmetric and computes half of it; torch does not.
    array = x.numpy()
    with blas_threads():
        return torch.from_numpy(array.mT @ array), torch.from_numpy(array.mT @ y.numpy())


def _nonzero(weight: Tensor) -> Tensor:
    return torch.where(weight > 0, weight, 1.0)


def merge(first: Statistics | None, second: Statistics) -> Statistics:
    """The statistics of both sets of samples together (Chan, Golub and LeVeque's update)."""
    if first is None:
        return second
    first = first.moved(second.gram.device)
    total = first.weight + second.weight
    share = (second.weight / _nonzero(total)).unsqueeze(-1)
    overlap = first.weight.unsqueeze(-1) * share
    dx, dy = second.feature_mean - first.feature_mean, second.target_mean - first.target_mean
    column = (overlap * dx).unsqueeze(-1)
    return Statistics(
        total,
        first.feature_mean + share * dx,
        first.target_mean + share * dy,
        (first.gram + second.gram).addcmul_(column, dx.unsqueeze(-2)),
        (first.cross + second.cross).addcmul_(column, dy.unsqueeze(-2)),
        first.target_square + second.target_square + overlap * dy * dy,
        torch.minimum(first.target_low, second.target_low),
        torch.maximum(first.target_high, second.target_high),
    )


def about_zero(statistics: Statistics) -> Statistics:
    """The same sums without centring, as a fit with no intercept needs them."""
    x, y = statistics.feature_mean, statistics.target_mean
    weight = statistics.weight.unsqueeze(-1)
    column = (weight * x).unsqueeze(-1)
    return statistics._replace(
        feature_mean=torch.zeros_like(x),
        target_mean=torch.zeros_like(y),
        gram=statistics.gram + column * x.unsqueeze(-2),
        cross=statistics.cross + column * y.unsqueeze(-2),
        target_square=statistics.target_square + weight * y * y,
    )
