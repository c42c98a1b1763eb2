"""Memory capacity, accumulated over batches and processes."""

from typing import Any

import torch
from torch import Tensor

from .._checks import whole_number
from ._base import Float64Metric
from ._functional import as_pair, centre, squared_correlation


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
