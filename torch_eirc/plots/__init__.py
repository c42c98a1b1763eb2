"""Plots that take and return Matplotlib axes. They need the `plot` extra."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports

if TYPE_CHECKING:
    from ..paper._figures import plot_study
    from ._dynamics import plot_field, plot_simulation
    from ._signals import plot_forecast, plot_memory_curve, plot_neurons, plot_prediction
    from ._sweeps import plot_bars, plot_map, plot_sweep

__all__ = [
    "plot_bars",
    "plot_field",
    "plot_forecast",
    "plot_map",
    "plot_memory_curve",
    "plot_neurons",
    "plot_prediction",
    "plot_simulation",
    "plot_study",
    "plot_sweep",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "._dynamics": ["plot_field", "plot_simulation"],
        "._signals": ["plot_forecast", "plot_memory_curve", "plot_neurons", "plot_prediction"],
        "._sweeps": ["plot_bars", "plot_map", "plot_sweep"],
        "..paper._figures": ["plot_study"],
    },
)
