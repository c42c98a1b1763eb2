"""A forecast after its history."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ._signals import as_vectors
from ._style import BLUE, GREY, axes_or_new


def plot_forecast(
    history: Any,
    forecast: Any,
    interval: tuple[Any, Any] | None = None,
    times: Any = None,
    *,
    label: str = "Interval",
    ax: Axes | None = None,
) -> Axes:
    """Draw one channel's history, with its gaps left open, and then its forecast.

    Args:
        history: The past values.
        forecast: The values that follow.
        interval: Lower and upper bounds for the forecast.
        times: Numbers or dates for the history and the forecast together. By default, steps.
        label: The interval's entry in the legend.
        ax: The axes to draw on.
    """
    (past,), (future,) = as_vectors(history=history), as_vectors(forecast=forecast)
    count = len(past) + len(future)
    axis = np.arange(count) if times is None else np.asarray(times)
    if axis.shape != (count,):
        raise ValueError(f"times: expected {count}, for history and forecast, got {axis.shape}")
    before, after = axis[: len(past)], axis[len(past) :]

    ax = axes_or_new(ax)
    ax.plot(before, past, color=GREY, linewidth=1.1, label="History")
    # A value between two gaps has no line to show it.
    gaps = np.pad(np.isnan(past), 1, constant_values=True)
    alone = gaps[:-2] & gaps[2:]
    ax.plot(before[alone], past[alone], ".", color=GREY, markersize=3)
    marker = "o" if len(future) <= 24 else None
    ax.plot(after, future, color=BLUE, linewidth=1.6, marker=marker, markersize=3, label="Forecast")
    if interval is not None:
        _, lower, upper = as_vectors(forecast=future, lower=interval[0], upper=interval[1])
        if len(future) == 1:
            ax.vlines(after, lower, upper, color=BLUE, alpha=0.3, linewidth=5, label=label)
        else:
            ax.fill_between(after, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=label)
    if axis.dtype.kind == "M":
        locator = AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    ax.legend(fontsize="small")
    return ax
