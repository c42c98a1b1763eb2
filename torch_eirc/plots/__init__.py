"""Plots that take and return Matplotlib axes. They need the `plot` extra."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports

if TYPE_CHECKING:
    from ._forecast import plot_forecast
    from ._signals import plot_memory_curve, plot_neurons, plot_prediction
    from ._studies import plot_study
    from ._sweeps import plot_bars, plot_map, plot_sweep

__all__ = [
    "plot_bars",
    "plot_forecast",
    "plot_map",
    "plot_memory_curve",
    "plot_neurons",
    "plot_prediction",
    "plot_study",
    "plot_sweep",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "plot_bars": "._sweeps",
        "plot_forecast": "._forecast",
        "plot_map": "._sweeps",
        "plot_memory_curve": "._signals",
        "plot_neurons": "._signals",
        "plot_prediction": "._signals",
        "plot_study": "._studies",
        "plot_sweep": "._sweeps",
    },
)
