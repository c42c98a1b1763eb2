"""Sweeps over settings and seeds. The paper's studies and backtests are offered here too."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports
from ..metrics._rows import summarize
from ._sweep import sweep

if TYPE_CHECKING:
    from ..forecasting.evaluation._backtest import Backtest, backtest
    from ..forecasting.evaluation._conformal import Intervals, forecast_intervals
    from ..paper._compare import compare
    from ..paper._presets import balance_by_fraction, preset
    from ..paper._reproduce import reproduce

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
        "..forecasting.evaluation._backtest": ["Backtest", "backtest"],
        "..forecasting.evaluation._conformal": ["Intervals", "forecast_intervals"],
        "..paper._compare": ["compare"],
        "..paper._presets": ["balance_by_fraction", "preset"],
        "..paper._reproduce": ["reproduce"],
    },
)
