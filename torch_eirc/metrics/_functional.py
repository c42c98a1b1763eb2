"""The task scores as pure functions."""

import torch
from torch import Tensor

from .._checks import holds, number_in
from .._inputs._arrays import as_tensor


def memory_curve(predictions: Tensor, targets: Tensor) -> Tensor:
    """Squared correlation between predictions and targets, for each delay.

    Its sum is the memory capacity. A constant column scores 0.

    Args:
        predictions: `(..., T, D)`, with one column for each delay.
        targets: `(..., T, D)`; leading dimensions broadcast.

    Returns:
        `(..., D)`, float64.

    Example:
        >>> targets = torch.tensor([[0.0, 1.0], [1.0, 0.0], [2.0, 1.0]])
        >>> memory_curve(targets[:, [0, 0]], targets).round(decimals=6).tolist()
        [1.0, 0.0]
    """
    predictions, targets = as_pair(predictions, targets)
    if targets.shape[-2] < 2:
        raise ValueError("a correlation needs at least 2 steps in predictions and targets")
    x, y = centre(predictions), centre(targets)
    return squared_correlation((x * y).sum(-2), x.square().sum(-2), y.square().sum(-2))


def valid_prediction_time(
    predictions: Tensor,
    targets: Tensor,
    dt: float = 1.0,
    threshold: float = 0.4,
    scale: float | Tensor | None = None,
) -> Tensor:
    """Time until the error of a forecast, in units of `scale`, first exceeds `threshold`.

    The result is `dt` times the number of steps before that one. It equals `T * dt` only for a
    forecast that outlasts the horizon, and is then a lower bound. The errors of several channels
    combine as a root mean square. A prediction that is not finite counts as wrong.

    Args:
        predictions: `(..., T, O)`, one forecast for each leading index.
        targets: `(..., T, O)`; leading dimensions broadcast.
        dt: The time between two steps.
        threshold: The largest error that still counts as valid.
        scale: A number or `(O,)`. By default, the standard deviation of each forecast's targets.

    Returns:
        `(...)`, float64.

    Example:
        >>> truth = torch.tensor([[1.0], [-1.0], [1.0], [-1.0]])
        >>> forecast = torch.tensor([[1.0], [-0.9], [0.5], [-1.0]])
        >>> valid_prediction_time(forecast, truth, dt=0.5).item()
        1.0
    """
    dt, threshold = number_in("dt", dt, "(0, inf)"), number_in("threshold", threshold, "(0, inf)")
    predictions, targets = as_pair(predictions, targets)
    if targets.shape[-2] == 0 or not holds(targets.isfinite()):
        raise ValueError("targets must hold at least one step, and no NaN or infinity")
    if scale is None:
        scale = centre(targets).square().mean(-2, keepdim=True).sqrt()
    scale = torch.as_tensor(scale, dtype=targets.dtype, device=targets.device)
    if not holds(scale > 0):
        raise ValueError(
            "errors are measured against scale: pass a positive one if targets are flat"
        )
    error = ((predictions - targets) / scale).square().mean(-1).sqrt()
    return (error <= threshold).cumprod(-1).sum(-1).double() * dt


def squared_correlation(cross: Tensor, spread_x: Tensor, spread_y: Tensor) -> Tensor:
    """The squared correlation from centred sums of products and squares."""
    spread = spread_x * spread_y
    return torch.where(spread == 0, 0.0, cross.square() / spread)


def centre(values: Tensor) -> Tensor:
    """Subtract the mean over time, so that a constant column becomes exactly 0."""
    shifted = values - values[..., :1, :]
    return shifted - shifted.mean(-2, keepdim=True)


def as_pair(
    predictions: Tensor, targets: Tensor, device: torch.device | None = None
) -> tuple[Tensor, Tensor]:
    """Return both in float64, refusing shapes that would broadcast over time or channels."""
    predictions, targets = as_tensor("predictions", predictions), as_tensor("targets", targets)
    leading = zip(predictions.shape[-3::-1], targets.shape[-3::-1], strict=False)
    if (
        min(predictions.ndim, targets.ndim) < 2
        or predictions.shape[-2:] != targets.shape[-2:]
        or any(a != b and 1 not in (a, b) for a, b in leading)
    ):
        raise ValueError(
            "expected predictions and targets of one shape (..., steps, channels), got "
            f"{tuple(predictions.shape)} and {tuple(targets.shape)}; "
            "a single channel needs its own dimension: use unsqueeze(-1)"
        )
    return predictions.to(device).double(), targets.to(device).double()
