"""What forecasting one series gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .evaluation._backtest import Backtest
from .evaluation._conformal import Intervals
from .tables._series import Series

WITHOUT_RESERVOIRS = "without reservoirs"
_SHORTFALL, _FEWEST_CHECKED = 0.15, 50  # of coverage, beyond which users are warned


@dataclass(frozen=True)
class Forecast:
    """A series' continuation.

    Attributes:
        lower, upper: NaN where a lone reservoir's backtest cannot support them.
        backtest: The first of its errors are those of this forecast's method.
        parts: Each method's share in the forecast, averaged over the steps ahead.
        seasons: The periods that were modelled.
        logarithmic: Whether trend and season were mostly taken on the logarithmic scale.
    """

    series: Series
    stamps: pd.Index
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    backtest: Backtest
    intervals: Intervals
    parts: dict[str, float]
    seasons: tuple[float, ...] = ()
    logarithmic: bool = False

    @property
    def too_narrow(self) -> bool:
        """Whether the intervals fell clearly short in the backtest."""
        level, coverage = self.intervals.level, self.intervals.coverage
        return self.intervals.checked >= _FEWEST_CHECKED and coverage < level - _SHORTFALL
