"""Valid prediction time, averaged over forecasts and processes."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._checks import number_in
from ._base import Float64Metric
from ._functional import as_pair, valid_prediction_time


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
            warnings.warn(
                f"{self.still_valid:.0f} of {self.forecasts:.0f} forecasts outlasted the horizon, "
                "so the valid time is a lower bound: use a longer horizon",
                stacklevel=3,
            )
        return self.time / self.forecasts

    def outlasted(self) -> Tensor:
        """The share of forecasts valid to their end. Like `compute`, call it on every process."""
        with self._all_ranks():
            return self.still_valid / self.forecasts
