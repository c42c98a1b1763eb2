"""One series' values, and the rolling origins from which every method forecasts."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

MOST_ORIGINS = 800
BURN_IN = 4
OVERLAP = 0.7  # forecasts h steps ahead are as good as independent every h ** OVERLAP steps
ERROR_DISCOUNT, HORIZONS_REMEMBERED = 0.998, 6
TINY = 1e-12  # values are scaled to about 1, so anything smaller is rounding


@dataclass(frozen=True)
class History:
    """A method forecasts from each of the `origins`, and uses nothing that came after it.

    The forecasts from the last origin are the answer, and the others are its backtest.

    Attributes:
        values: (T,), at most 1 in size. NaN marks gaps, which are never at either end.
        seasons: Periods in steps, shortest first.
        horizon: Steps to forecast from the end.
    """

    values: np.ndarray
    seasons: tuple[float, ...]
    horizon: int

    @property
    def leads(self) -> int:
        """Steps to forecast from each origin. No backtest can see past the series' own length."""
        return min(self.horizon, max(len(self.values), 100))

    @property
    def burn_in(self) -> int:
        """The first origin whose errors mean something: it has seen a trend and a whole season."""
        return max(BURN_IN, round(min(self.seasons, default=0)) + 1)

    @cached_property
    def stride(self) -> int:
        stride = math.ceil(len(self.values) / MOST_ORIGINS)
        while any(math.gcd(stride, round(season)) > 1 for season in self.seasons):
            stride += 1  # or the origins would keep to a few phases of the season
        return stride

    @cached_property
    def origins(self) -> np.ndarray:
        """The last step that each forecast may use."""
        return np.arange(len(self.values) - 1, -1, -self.stride)[::-1]

    @cached_property
    def truth(self) -> np.ndarray:
        """(origins, leads), NaN where a forecast cannot be scored."""
        truth = following(self.values, self.origins, self.leads)
        truth[np.isnan(self.values[self.origins])] = np.nan
        return truth

    @cached_property
    def floor(self) -> float:
        """A series that has never been negative is a count or an amount, and stays one."""
        return 0.0 if np.nanmin(self.values) >= 0 else -math.inf

    @cached_property
    def is_constant(self) -> bool:
        return bool(np.nanmin(self.values) == np.nanmax(self.values))

    @cached_property
    def scored(self) -> np.ndarray:
        """(origins, leads): the forecasts that methods are judged by."""
        return ~np.isnan(self.truth) & (self.origins >= self.burn_in)[:, None]

    @cached_property
    def independence(self) -> np.ndarray:
        """(leads,): the effective sample size of an error, which overlaps with its neighbours."""
        return (self.stride / np.arange(1, self.leads + 1) ** OVERLAP).clip(max=1)

    def cumulative(self, scores: np.ndarray) -> np.ndarray:
        """Sum `scores` (..., origins, leads) over the forecasts that have come due by each origin.

        Old ones are discounted, but slowly enough that several horizons count.
        """
        discount = max(ERROR_DISCOUNT, 1 - 1 / (HORIZONS_REMEMBERED * self.leads)) ** self.stride
        sums = discounted_sum(scores, discount, axis=-2)
        delay = np.ceil(np.arange(1, self.leads + 1) / self.stride).astype(int)
        source = np.arange(len(self.origins))[:, None] - delay
        return np.where(source >= 0, sums[..., source.clip(min=0), np.arange(self.leads)], 0)


def following(values: np.ndarray, origins: np.ndarray, count: int) -> np.ndarray:
    """The `count` values after each origin, and NaN past the end."""
    padded = np.concatenate([values, np.full(count, np.nan)])
    return padded[origins[:, None] + np.arange(1, count + 1)]


def discounted_sum(values: np.ndarray, discount: float, axis: int = 0) -> np.ndarray:
    """The sum so far, in which each step multiplies all earlier terms by `discount`."""
    return lfilter([1.0], [1.0, -discount], values, axis=axis)


def ewma(values: np.ndarray, discount: float) -> np.ndarray:
    """The exponentially weighted moving average of (T,). It passes over NaN."""
    known = ~np.isnan(values)
    if not known.any():
        return np.zeros(len(values))
    means = discounted_sum(values[known], discount) / discounted_sum(np.ones(known.sum()), discount)
    return np.append(0.0, means)[known.cumsum()]
