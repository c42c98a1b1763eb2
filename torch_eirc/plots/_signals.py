"""Plots of one reservoir's outputs and neurons, from tensors, arrays or lists."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._arrays import on_cpu
from ._style import BLUE, axes_or_new


def plot_memory_curve(curve: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the squared correlation at delays 1, 2 and on. `style` goes to `plot`."""
    (values,) = as_vectors(curve=curve)
    ax = axes_or_new(ax)
    ax.plot(np.arange(1, len(values) + 1), values, **style)
    ax.set(xlabel="Delay (steps)", ylabel="Recall $R^2$", ylim=(0, 1.05))
    return ax


def plot_prediction(
    prediction: Any, truth: Any, dt: float = 1.0, *, ax: Axes | None = None
) -> Axes:
    """Draw one predicted channel over the truth, with `dt` between steps."""
    predicted, true = as_vectors(prediction=prediction, truth=truth)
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
    rates, measured = as_vectors(mean_rates=mean_rates, values=values)
    ax = axes_or_new(ax)
    ax.scatter(rates, measured, **{"s": 9, "alpha": 0.7, "linewidths": 0, **style})
    ax.set(xlabel="Mean rate", ylabel=ylabel, xlim=(-0.03, 1.03))
    return ax


def as_vectors(**named: Any) -> list[np.ndarray]:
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
