"""Plots of one reservoir's outputs, forecasts and neurons, from tensors, arrays or lists."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from .._inputs._arrays import on_cpu
from ._style import BLUE, GREY, axes_or_new


def plot_memory_curve(curve: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the squared correlation at delays 1, 2 and on. `style` goes to `plot`."""
    (values,) = _vectors(curve=curve)
    ax = axes_or_new(ax)
    ax.plot(np.arange(1, len(values) + 1), values, **style)
    ax.set(xlabel="Delay (steps)", ylabel="Recall $R^2$", ylim=(0, 1.05))
    return ax


def plot_prediction(
    prediction: Any, truth: Any, dt: float = 1.0, *, ax: Axes | None = None
) -> Axes:
    """Draw one predicted channel over the truth, with `dt` between steps."""
    predicted, true = _vectors(prediction=prediction, truth=truth)
    time = np.arange(len(true)) * dt
    ax = axes_or_new(ax)
    ax.plot(time, true, color="#999999", linewidth=1.8, label="Truth")
    ax.plot(time, predicted, color=BLUE, linewidth=0.9, label="Prediction")
    # The truth sets the limits, so that a diverging forecast cannot flatten it.
    low, span = np.nanmin(true), (np.nanmax(true) - np.nanmin(true)) or 1.0
    ax.set(xlabel="Time", ylabel="Value", ylim=(low - 0.1 * span, low + 1.35 * span))
    ax.legend(loc="upper center", ncols=2, fontsize="small")
    return ax


def plot_neurons(
    mean_rates: Any, values: Any, ylabel: str = "", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw one value for each neuron against its mean rate. `style` goes to `scatter`."""
    rates, measured = _vectors(mean_rates=mean_rates, values=values)
    ax = axes_or_new(ax)
    ax.scatter(rates, measured, **{"s": 9, "alpha": 0.7, "linewidths": 0, **style})
    ax.set(xlabel="Mean rate", ylabel=ylabel, xlim=(-0.03, 1.03))
    return ax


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
    (past,), (future,) = _vectors(history=history), _vectors(forecast=forecast)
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
        _, lower, upper = _vectors(forecast=future, lower=interval[0], upper=interval[1])
        if len(future) == 1:
            ax.vlines(after, lower, upper, color=BLUE, alpha=0.3, linewidth=5, label=label)
        else:
            ax.fill_between(after, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=label)
    if axis.dtype.kind == "M":
        locator = AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    ax.legend(fontsize="small")
    return ax


def _vectors(**named: Any) -> list[np.ndarray]:
    vectors = []
    for name, values in named.items():
        array = on_cpu(name, values).double().numpy()
        if array.size == 0 or array.ndim == 0 or array.shape[1:] not in ((), (1,)):
            raise ValueError(f"expected {name} of shape (n,) or (n, 1), got {array.shape}")
        vectors.append(array.ravel())
    if len({len(vector) for vector in vectors}) > 1:
        lengths = " and ".join(str(len(vector)) for vector in vectors)
        raise ValueError(f"expected {' and '.join(named)} of one length, got {lengths}")
    return vectors
