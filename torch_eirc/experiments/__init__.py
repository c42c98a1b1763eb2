"""The paper's settings and studies, sweeps over any settings, and backtests of forecasts."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports
from ._presets import balance_by_fraction, preset

if TYPE_CHECKING:
    from ._backtest import Backtest, backtest
    from ._compare import compare
    from ._intervals import Intervals, forecast_intervals
    from ._reproduce import reproduce
    from ._rows import summarize
    from ._sweep import sweep

__all__ = [
    "Backtest",
    "Intervals",
    "backtest",
    "balance_by_fraction",
    "compare",
    "forecast_intervals",
    "preset",
    "reproduce",
    "summarize",
    "sweep",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Backtest": "._backtest",
        "Intervals": "._intervals",
        "backtest": "._backtest",
        "compare": "._compare",
        "forecast_intervals": "._intervals",
        "reproduce": "._reproduce",
        "summarize": "._rows",
        "sweep": "._sweep",
    },
)
