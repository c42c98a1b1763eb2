"""Forecast intervals from past errors, and how often they hold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from ..._checks import number_in, whole_number
from ..._inputs._arrays import on_cpu

_CHECKS = 8


@dataclass(frozen=True)
class Intervals:
    """An interval is the forecast plus or minus `width`.

    Attributes:
        level: The share of values that the intervals aim to hold.
        width: (horizon,) or (horizon, channels). NaN where there are too few errors.
        coverage: The share that they held, among errors that had no part in setting the width
            they were judged by. NaN if there were none.
        checked: How many errors `coverage` rests on.
    """

    level: float
    width: np.ndarray
    coverage: float
    checked: int


def forecast_intervals(errors: Any, level: float = 0.8, stride: int = 1) -> Intervals:
    """Set interval widths from the errors of past forecasts, and measure their coverage.

    The width at each step ahead is the conformal quantile of the absolute errors there, smoothed
    so that it never shrinks with distance. To measure coverage, the later half of the forecasts
    is judged by widths set only from values that were known before those forecasts were made.

    Args:
        errors: Forecast less truth, (forecasts, horizon) or (forecasts, horizon, channels),
            oldest forecast first. NaN where the truth is unknown.
        level: The share of values to hold.
        stride: Steps between the starts of successive forecasts.

    Example:
        >>> errors = np.random.default_rng(0).normal(size=(2000, 3))
        >>> intervals = forecast_intervals(errors, level=0.95)
        >>> intervals.width.round(1), round(intervals.coverage, 2)
        (array([2., 2., 2.]), 0.95)
    """
    level, stride = number_in("level", level, "(0, 1)"), whole_number("stride", stride)
    sizes = np.abs(on_cpu("errors", errors).double().numpy())
    if sizes.ndim not in (2, 3) or not sizes.size:
        raise ValueError(
            "errors: expected shape (forecasts, horizon) or (forecasts, horizon, channels), "
            f"got {sizes.shape}"
        )
    shape, sizes = sizes.shape[1:], np.atleast_3d(sizes)
    count, horizon, _ = sizes.shape
    due = stride * np.arange(count)[:, None, None] + np.arange(horizon)[:, None]
    held = checked = 0
    for block in np.array_split(np.arange(count // 2, count), _CHECKS):
        if len(block):
            width = _widths(np.where(due < stride * block[0], sizes, np.nan), level)
            held += int((sizes[block] <= width).sum())
            checked += int((~np.isnan(sizes[block] + width)).sum())
    coverage = held / checked if checked else math.nan
    return Intervals(level, _widths(sizes, level).reshape(shape), coverage, checked)


def _widths(sizes: np.ndarray, level: float) -> np.ndarray:
    counts = (~np.isnan(sizes)).sum(0)
    ranks = np.ceil((counts + 1) * level - 1e-9).astype(int)
    ordered = np.sort(sizes, axis=0)  # NaN goes last
    widths = np.take_along_axis(ordered, ranks.clip(1, len(sizes))[None] - 1, 0)[0]
    widths[ranks > counts] = np.nan
    for width, weight in zip(widths.T, counts.T, strict=True):
        if (known := np.isfinite(width)).any():
            width[known] = isotonic_regression(width[known], weights=weight[known]).x
    return widths
