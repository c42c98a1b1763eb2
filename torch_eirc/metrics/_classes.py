"""The task scores as torchmetrics, accumulated over batches and processes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from .._checks import number_in, warn, whole_number
from ..functional._network import precise_device
from ._functional import as_pair, centre, squared_correlation, valid_prediction_time


class Float64Metric(Metric):
    """Sums stay float64 under casts, and change out of place, for the sake of `inference_mode`."""

    is_differentiable = False
    higher_is_better = True
    full_state_update = False

    def _apply(
        self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = ""
    ) -> nn.Module:
        device = precise_device(fn(torch.zeros(0, device=self.device)).device)
        return super()._apply(lambda state: state.to(device), exclude_state)

    def _all_ranks(self) -> AbstractContextManager[None]:
        """Hold the states of all processes, as `compute` does."""
        return self.sync_context(self.dist_sync_fn, should_sync=self._to_sync)


class MemoryCapacity(Float64Metric):
    """The sum over delays of the squared correlation between recalled and true inputs.

    `update` takes predictions and targets of shape `(..., T, max_delay)` and pools all steps.

    Args:
        max_delay: The number of columns; column `d` holds delay `d + 1`.
        **kwargs: Options of `torchmetrics.Metric`.

    Example:
        >>> targets = torch.tensor([[0.0, 1.0], [1.0, 0.0], [2.0, 1.0]])
        >>> metric = MemoryCapacity(max_delay=2)
        >>> metric.update(3 * targets, targets)
        >>> round(metric.compute().item(), 6), metric.curve().shape
        (2.0, torch.Size([2]))
    """

    # Rows: count, two means, two centred sums of squares and the centred sum of products.
    moments: Tensor

    def __init__(self, max_delay: int = 70, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.max_delay = whole_number("max_delay", max_delay)
        self.add_state("moments", torch.zeros(6, max_delay, dtype=torch.float64), _merge)

    def update(self, predictions: Tensor, targets: Tensor) -> None:
        """Add a batch of steps."""
        pair = as_pair(predictions, targets, self.device)
        if pair[0].shape[-1] != self.max_delay:
            raise ValueError(
                f"expected {self.max_delay} delays in the last dimension, got "
                f"{pair[0].shape[-1]}: set max_delay to match"
            )
        x, y = (values.flatten(0, -2) for values in torch.broadcast_tensors(*pair))
        if len(x) == 0:
            return
        dx, dy = centre(x), centre(y)
        sums = [(dx * dx).sum(0), (dy * dy).sum(0), (dx * dy).sum(0)]
        batch = torch.stack([torch.full_like(x[0], len(x)), x[0] - dx[0], y[0] - dy[0], *sums])
        self.moments = _merge(torch.stack([self.moments, batch]))

    def compute(self) -> Tensor:
        """The memory capacity of all steps so far."""
        return self._curve().sum()

    def curve(self) -> Tensor:
        """The squared correlation at each delay. Like `compute`, call it on every process."""
        with self._all_ranks():
            return self._curve()

    def _curve(self) -> Tensor:
        spread_x, spread_y, cross = self.moments[3:]
        return squared_correlation(cross, spread_x, spread_y)


def _merge(parts: Tensor) -> Tensor:
    """Pool `(parts, 6, delays)` moments without the cancellation that raw sums suffer."""
    counts, means = parts[:, :1], parts[:, 1:3]
    total = counts.sum(0)
    origin = means[counts[:, 0, 0].argmax()]  # equal means then pool without rounding
    mean = origin + (counts * (means - origin)).sum(0) / total.clamp(min=1)
    dx, dy = (means - mean).unbind(1)
    between = counts * torch.stack([dx * dx, dy * dy, dx * dy], 1)
    return torch.cat([total, mean, (parts[:, 3:] + between).sum(0)])


class ValidPredictionTime(Float64Metric):
    """The mean of `valid_prediction_time` over forecasts of shape `(..., T, O)`.

    A forecast that is still valid at its last step counts as `T * dt`. The mean is then a lower
    bound: `compute` warns, and `outlasted` gives the share of such forecasts.

    Args:
        dt: The time between two steps.
        threshold: The largest error that still counts as valid.
        scale: The unit of error; by default the standard deviation of each forecast's targets.
        **kwargs: Options of `torchmetrics.Metric`.

    Example:
        >>> truth = torch.tensor([[1.0], [-1.0], [1.0], [-1.0]])
        >>> forecast = torch.tensor([[1.0], [-0.9], [0.5], [-1.0]])
        >>> ValidPredictionTime(dt=0.5)(forecast, truth).item()
        1.0
    """

    time: Tensor
    forecasts: Tensor
    still_valid: Tensor

    def __init__(
        self,
        dt: float = 1.0,
        threshold: float = 0.4,
        scale: float | Tensor | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.dt = number_in("dt", dt, "(0, inf)")
        self.threshold = number_in("threshold", threshold, "(0, inf)")
        self.scale = scale
        for name in ("time", "forecasts", "still_valid"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), "sum")

    def update(self, predictions: Tensor, targets: Tensor) -> None:
        """Add a batch of forecasts."""
        predictions, targets = as_pair(predictions, targets, self.device)
        steps = valid_prediction_time(predictions, targets, 1.0, self.threshold, self.scale)
        self.time = self.time + steps.sum() * self.dt
        self.forecasts = self.forecasts + steps.numel()
        self.still_valid = self.still_valid + (steps == targets.shape[-2]).sum()

    def compute(self) -> Tensor:
        """The mean valid time of all forecasts so far."""
        if self.still_valid > 0:
            warn(
                f"{self.still_valid:.0f} of {self.forecasts:.0f} forecasts outlasted the horizon, "
                "so the valid time is a lower bound: use a longer horizon"
            )
        return self.time / self.forecasts

    def outlasted(self) -> Tensor:
        """The share of forecasts valid to their end. Like `compute`, call it on every process."""
        with self._all_ranks():
            return self.still_valid / self.forecasts
