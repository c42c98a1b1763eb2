"""Measurements of recorded rates.

Each takes (T, N), or (B, T, N) whose sequences are pooled, and works in float64 on the CPU.
"""

from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from .. import _checks as check
from .._inputs._arrays import on_cpu
from ..nn.models._fit_checks import SATURATED_ABOVE, SILENT_BELOW

Rates = Tensor | PackedSequence | np.ndarray
Regime = Literal["silent", "saturated", "synchronized", "active"]
SYNCHRONIZED_ABOVE = 0.9


def as_samples(rates: Rates, at_least: int = 1) -> Tensor:
    """Return finite rates as (samples, N) on the CPU, in their own floating dtype."""
    if isinstance(rates, PackedSequence):
        rates = rates.data
    samples = on_cpu("rates", rates)
    if samples.ndim not in (2, 3) or samples.shape[-1] == 0:
        raise ValueError(f"expected rates of shape (T, N) or (B, T, N), got {tuple(samples.shape)}")
    if not samples.is_floating_point():
        samples = samples.double()
    if samples.shape[:-1].numel() < at_least:
        raise ValueError(
            f"expected rates with at least {at_least} steps, got shape {tuple(samples.shape)}"
        )
    check.check_finite("rates", samples)
    return samples.flatten(end_dim=-2)


def mean_rate(rates: Rates) -> float:
    """Return the mean over neurons and time."""
    return as_samples(rates).mean(dtype=torch.float64).item()


def mean_correlation(rates: Rates) -> float:
    """Return the mean Pearson correlation over pairs of distinct neurons.

    A constant neuron has no correlation and is left out. With fewer than two others the result is
    0. No N x N matrix is built.

    >>> round(mean_correlation(torch.tensor([[0.1, 0.8, 0.5], [0.3, 0.2, 0.5]])), 6)
    -1.0
    """
    samples = as_samples(rates, at_least=2).double()
    lowest, highest = samples.amin(0), samples.amax(0)
    varying = highest > lowest
    count = int(varying.sum())
    if count < 2:
        return 0.0
    # Scale to the range first: the squares of a nearly silent neuron's rates would underflow.
    units = (samples - lowest).div_(torch.where(varying, highest - lowest, 1.0))
    units -= units.mean(0)
    total = units @ torch.where(varying, units.square().sum(0).rsqrt(), 0.0)
    # The squared norm of the sum of unit vectors counts every pair, and each with itself.
    return ((total @ total - count) / (count * (count - 1))).clamp(-1, 1).item()


def regime(rates: Rates) -> Regime:
    """Name the dynamical regime.

    It is "silent" below a mean rate of 0.05 and "saturated" above 0.95. Between them it is
    "synchronized" if the mean pairwise correlation exceeds 0.9, and otherwise "active".

    >>> regime(torch.full((10, 3), 0.99))
    'saturated'
    """
    return classify(mean_rate(rates), mean_correlation(rates))


def classify(rate: float, correlation: float) -> Regime:
    """Name the regime of a mean rate and a mean pairwise correlation."""
    if rate < SILENT_BELOW:
        return "silent"
    if rate > SATURATED_ABOVE:
        return "saturated"
    return "synchronized" if correlation > SYNCHRONIZED_ABOVE else "active"


def neuron_entropy(rates: Rates) -> Tensor:
    """Return each neuron's differential entropy in nats, as float64 of shape (N,).

    This is the Kozachenko-Leonenko estimate,
    `digamma(T) - digamma(1) + log 2 + mean(log(distance to the nearest other sample))`.

    Tied values have distance 0, so they count as spread evenly over the one rounding step of their
    dtype that they share. The result is therefore always finite, and a constant neuron gets the
    logarithm of that step: about -36.7 at rate 0.5 in float64, and -16.6 in float32. The step at
    exactly 0 is taken to be the dtype's epsilon.

    >>> neuron_entropy(torch.full((1000, 1), 0.5)).round(decimals=1)
    tensor([-16.6000], dtype=torch.float64)
    """
    samples = as_samples(rates, at_least=2)
    steps = len(samples)
    eps = torch.finfo(samples.dtype).eps
    neurons_at_once = max(1, 2**17 // steps)  # keeps the temporaries in cache
    mean_logs = [
        _log_neighbour_distances(block.T.double().numpy().copy(), eps).mean(axis=1)
        for block in samples.split(neurons_at_once, dim=1)
    ]
    digamma = torch.tensor([steps, 1], dtype=torch.float64).digamma()
    return torch.from_numpy(np.concatenate(mean_logs) + np.log(2)) + digamma[0] - digamma[1]


def _log_neighbour_distances(values: np.ndarray, eps: float) -> np.ndarray:
    """Sort each row in place and return the log distance from each value to its nearest other."""
    values.sort(axis=1)
    gaps = np.full((len(values), values.shape[1] + 1), np.inf)
    np.subtract(values[:, 1:], values[:, :-1], out=gaps[:, 1:-1])
    nearest = np.minimum(gaps[:, :-1], gaps[:, 1:])
    tied = nearest == 0
    logs = np.log(nearest, out=nearest, where=~tied)
    if tied.any():
        run = np.cumsum(gaps[:, :-1][tied] > 0) - 1
        exponent = np.where(values[tied] == 0, 0, np.frexp(values[tied])[1] - 1)
        log_step = np.log(eps) + exponent * np.log(2)
        # The estimator solved for the distance: k samples whose entropy is that of the step.
        digamma = torch.from_numpy(np.bincount(run)).double().digamma().numpy()
        logs[tied] = log_step - digamma[run] - np.euler_gamma - np.log(2)
    return logs
