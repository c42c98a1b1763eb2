"""One series' values, and the points along it from which every method forecasts."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

MOST_ORIGINS = 800
SETTLING_STEPS = 4
OVERLAP = 0.7  # forecasts h steps ahead are as good as independent every h ** OVERLAP steps
ERROR_MEMORY, HORIZONS_REMEMBERED = 0.998, 6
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
    def reach(self) -> int:
        """Steps to forecast from each origin. No backtest can see past the series' own length."""
        return min(self.horizon, max(len(self.values), 100))

    @property
    def settled(self) -> int:
        """The first origin whose errors mean something: it has seen a trend and a whole season."""
        return max(SETTLING_STEPS, round(min(self.seasons, default=0)) + 1)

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
        """(origins, reach), NaN where a forecast cannot be scored."""
        truth = following(self.values, self.origins, self.reach)
        truth[np.isnan(self.values[self.origins])] = np.nan
        return truth

    @cached_property
    def floor(self) -> float:
        """A series that has never been negative is a count or an amount, and stays one."""
        return 0.0 if np.nanmin(self.values) >= 0 else -math.inf

    @cached_property
    def scored(self) -> np.ndarray:
        """(origins, reach): the forecasts that methods are judged by."""
        return ~np.isnan(self.truth) & (self.origins >= self.settled)[:, None]

    @cached_property
    def independence(self) -> np.ndarray:
        """(reach,): what an error is worth as evidence, since it overlaps with its neighbours."""
        return (self.stride / np.arange(1, self.reach + 1) ** OVERLAP).clip(max=1)

    def so_far(self, scores: np.ndarray) -> np.ndarray:
        """Sum `scores` (..., origins, reach) over the forecasts that have come due by each origin.

        Old ones fade, but slowly enough that several horizons count.
        """
        keep = max(ERROR_MEMORY, 1 - 1 / (HORIZONS_REMEMBERED * self.reach)) ** self.stride
        sums = running_sum(scores, keep, axis=-2)
        delay = np.ceil(np.arange(1, self.reach + 1) / self.stride).astype(int)
        source = np.arange(len(self.origins))[:, None] - delay
        return np.where(source >= 0, sums[..., source.clip(min=0), np.arange(self.reach)], 0)


def following(values: np.ndarray, origins: np.ndarray, count: int) -> np.ndarray:
    """The `count` values after each origin, and NaN past the end."""
    padded = np.concatenate([values, np.full(count, np.nan)])
    return padded[origins[:, None] + np.arange(1, count + 1)]


def running_sum(values: np.ndarray, keep: float, axis: int = 0) -> np.ndarray:
    """The sum so far, in which each step multiplies all earlier terms by `keep`."""
    return lfilter([1.0], [1.0, -keep], values, axis=axis)


def running_mean(values: np.ndarray, keep: float) -> np.ndarray:
    """The mean of (T,) so far, with the weights of `running_sum`. It passes over NaN."""
    known = ~np.isnan(values)
    if not known.any():
        return np.zeros(len(values))
    means = running_sum(values[known], keep) / running_sum(np.ones(known.sum()), keep)
    return np.append(0.0, means)[known.cumsum()]
