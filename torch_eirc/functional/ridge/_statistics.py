"""A ridge fit's sufficient statistics: centred float64 sums. Leading dimensions are batches."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime._threads import blas_threads, for_each, thread_count
from ..._runtime._torch import has_values
from .._network import precise_device, to_precise

_PART_ROWS = 2048
_BLOCK_BYTES = 2**26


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

    def decayed(self, factor: float) -> "Statistics":
        """Every sample so far now counts `factor` times as much."""
        return self._replace(
            weight=self.weight * factor,
            gram=self.gram * factor,
            cross=self.cross * factor,
            target_square=self.target_square * factor,
        )


def measure(features: Tensor, targets: Tensor, weights: Tensor | None = None) -> Statistics:
    """Summarise `features` (..., S, N) and `targets` (..., S, O) over their S samples.

    A sample whose entry in `weights` (S,) is 0 may hold anything. Gradients flow through the sums.
    """
    x, y = features.to(precise_device(features.device)), to_precise(targets)
    if weights is None:
        low, high, origin = y.amin(-2), y.amax(-2), x.narrow(-2, 0, 1)
        column = y.new_ones(y.shape[-2], 1)
    else:
        column = to_precise(weights).unsqueeze(-1)
        unused = column == 0
        low = y.masked_fill(unused, math.inf).amin(-2)
        high = y.masked_fill(unused, -math.inf).amax(-2)
        x, y = x.masked_fill(unused, 0), y.masked_fill(unused, 0)
        origin = x.index_select(-2, column.argmax(0))

    if x.is_cpu and has_values(x) and not (x.requires_grad or y.requires_grad):
        parts = _sums_on_cpu(x, y, origin.double(), column, weights is not None)
    else:
        parts = [_sums(x, y, origin.double(), column, weights is not None)]
    fields = ([count.expand(low.shape[:-1]).clone(), *sums, low, high] for count, *sums in parts)
    return reduce(merge, map(Statistics._make, fields))


def _sums(x: Any, y: Any, origin: Any, column: Any, weighted: bool) -> tuple[Any, ...]:
    """The first six fields of `Statistics`, from tensors or from NumPy arrays."""
    weight = column.sum()
    share = column.mT / (weight + (weight == 0))
    x = x - origin  # measured from one of the samples, a constant feature is exactly 0
    x_mean, y_mean = share @ x, share @ y
    x -= x_mean
    y = y - y_mean
    if weighted:
        x *= column**0.5
        y *= column**0.5
    return weight, (x_mean + origin).sum(-2), y_mean.sum(-2), x.mT @ x, x.mT @ y, (y * y).sum(-2)


def _sums_on_cpu(
    x: Tensor, y: Tensor, origin: Tensor, column: Tensor, weighted: bool
) -> list[tuple[Tensor, ...]]:
    """`_sums` of a few runs of samples, a thread each.

    NumPy sees that x.T @ x is symmetric and computes half of it, which torch does not. Its own
    threads are held back, because they spin afterwards and fight torch's for the cores.
    """
    batch, (samples, size) = x.shape[:-2], x.shape[-2:]
    count = min(8, 2 * (samples // (2 * max(_PART_ROWS, size)))) or 1
    edges = [samples * k // count for k in range(count + 1)]
    x = x if x.dtype in (torch.float32, torch.float64) else x.double()
    xs, ys, origins, weights = (tensor.numpy() for tensor in (x, y, origin, column))
    members = list(np.ndindex(*batch))
    results = {}

    def work(job: tuple[int, tuple[int, ...]]) -> None:
        rows, member = slice(edges[job[0]], edges[job[0] + 1]), job[1]
        with np.errstate(over="ignore", invalid="ignore"):  # `solve` reports overflow
            results[job] = _sums(
                xs[member][rows], ys[member][rows], origins[member], weights[rows], weighted
            )

    jobs = [(k, member) for k in range(count) for member in members]
    with blas_threads(max(1, thread_count() // len(jobs))):
        for_each(work, jobs)

    def joined(arrays: tuple[np.ndarray, ...]) -> Tensor:
        whole = np.stack(arrays) if batch else np.asarray(arrays[0])
        return torch.from_numpy(whole.reshape(batch + arrays[0].shape))

    return [
        tuple(map(joined, zip(*(results[k, member] for member in members), strict=True)))
        for k in range(count)
    ]


def merge(first: Statistics | None, second: Statistics) -> Statistics:
    """The statistics of both sets of samples together (Chan, Golub and LeVeque's update)."""
    if first is None:
        return second
    first = first.moved(second.gram.device)
    total = first.weight + second.weight
    share = (second.weight / total.where(total > 0, 1.0)).unsqueeze(-1)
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


def uncentred(statistics: Statistics) -> Statistics:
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


def added(
    statistics: Statistics | None,
    features: Tensor,
    targets: Tensor,
    mask: Tensor | None,
    forgetting: float = 1.0,
) -> Statistics:
    """`statistics` with checked samples (..., T, N) added, a block at a time."""
    weights = mask
    if forgetting < 1:
        steps = features.shape[-2] if features.dim() > 1 else 1
        device = precise_device(features.device)
        age = torch.arange(steps - 1, -1, -1, dtype=torch.float64, device=device)
        weights = (forgetting**age).expand(features.shape[:-1] or (1,))
        weights = weights if mask is None else weights * mask.to(device)
        statistics = None if statistics is None else statistics.decayed(forgetting**steps)
    features, targets = (part.reshape(-1, part.shape[-1]) for part in (features, targets))
    rows = max(_BLOCK_BYTES // (8 * features.shape[1]), 256)
    blocks = features.split(rows), targets.split(rows)
    shares = [None] * len(blocks[0]) if weights is None else weights.reshape(-1).split(rows)
    for block in zip(*blocks, shares, strict=True):
        statistics = merge(statistics, measure(*block))
    assert statistics is not None
    return statistics
