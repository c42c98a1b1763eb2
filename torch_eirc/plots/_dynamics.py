"""Plots of a system's simulation and of a field's forecast, beside what was measured."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._inputs._arrays import on_cpu
from .._inputs._columns import columns_of
from ._signals import plot_prediction
from ._style import VERMILION, several_axes


def plot_simulation(
    simulated: Any, measured: Any, dt: float = 1.0, *, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw each output (T,) or (T, O) over its measurement, and their difference below it.

    Returns:
        The 2 O axes, from the top.
    """
    ours, truth = (_array(*pair) for pair in (("simulated", simulated), ("measured", measured)))
    ours, truth = (part[:, None] if part.ndim == 1 else part for part in (ours, truth))
    if ours.shape != truth.shape or ours.ndim != 2:
        raise ValueError(
            f"expected simulated and measured of one shape (T, O), got {ours.shape} and "
            f"{truth.shape}"
        )
    count, names = truth.shape[1], columns_of(measured)
    layout = {"sharex": True, "height_ratios": [2, 1] * count, "figsize": (7, 1 + 2.4 * count)}
    axes = several_axes(axes, 2 * count, 1, **layout)
    for k, (above, below) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        error = ours[:, k] - truth[:, k]
        plot_prediction(ours[:, k], truth[:, k], dt, ax=above)
        above.legend(["Measured", "Simulated"], loc="upper center", ncols=2, fontsize="small")
        above.set(xlabel="", ylabel=names[k] if names else f"Output {k}" if count > 1 else "Output")
        below.plot(np.arange(len(error)) * dt, error, color=VERMILION, linewidth=0.8)
        below.set(ylabel=f"Error\nRMS {np.sqrt(np.nanmean(error**2)):.2g}")
    axes[-1].set(xlabel="Time")
    return axes


def plot_field(
    forecast: Any, truth: Any, dt: float = 1.0, *, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw one channel's truth, forecast and error: (T, X) over time, or (T, X, Y) at its end.

    Returns:
        The three axes.
    """
    ours, true = _array("forecast", forecast), _array("truth", truth)
    if ours.shape != true.shape or ours.ndim not in (2, 3):
        raise ValueError(
            f"expected forecast and truth of one shape (T, X) or (T, X, Y), got {ours.shape} and "
            f"{true.shape}; pick one channel with [..., k]"
        )
    line, shared = true.ndim == 2, {"sharex": True, "sharey": True}
    rows, columns, size = (3, 1, (7, 5.5)) if line else (1, 3, (10, 3))
    axes = several_axes(axes, rows, columns, figsize=size, **shared)
    # The truth sets the colours, so that a diverging forecast cannot wash it out.
    low, high = np.nanmin(true), np.nanmax(true)
    shown = {
        "Truth": (true, "viridis", low, high),
        "Forecast": (ours, "viridis", low, high),
        "Error": (ours - true, "RdBu_r", (low - high) / 2, (high - low) / 2),
    }
    place: dict[str, Any] = {"aspect": "auto", "extent": (0, len(true) * dt, 0, true.shape[1])}
    for ax, (title, (values, colors, least, most)) in zip(axes, shown.items(), strict=True):
        values = (values if line else values[-1]).T
        options = place if line else {}
        image = ax.imshow(values, colors, vmin=least, vmax=most, origin="lower", **options)
        ax.figure.colorbar(image, ax=ax)
        ax.set(title=title, xlabel="Time" if line else "X", ylabel="X" if line else "Y")
        ax.label_outer()
    return axes


def _array(name: str, data: Any) -> np.ndarray:
    if not (values := on_cpu(name, data).double().numpy()).size:
        raise ValueError(f"{name}: expected at least one value, got shape {values.shape}")
    return values
