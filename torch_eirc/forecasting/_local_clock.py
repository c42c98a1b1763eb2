"""A series on the local clock, so that its daily season carries on through a change of the clocks.

Its `places` count steps of the wall clock: they skip an hour in spring, and repeat one in autumn.
"""

from collections.abc import Sequence

import numpy as np

from ..io.time import Calendar
from .evaluation._backtest import interpolate
from .methods._seasons import deseasonalised

CLEAR_EVIDENCE = 6.0  # twice the log of a likelihood ratio


def clock_places(
    values: np.ndarray, calendar: Calendar, horizon: int, seasons: Sequence[float]
) -> np.ndarray:
    """The places, from 0, of the calendar's last `values` and of `horizon` steps after them.

    They follow the local clock, as people do, unless the values show that they keep to UTC.
    """
    steps = np.arange(len(values) + horizon)
    shifts = calendar.clock_shifts(calendar.size - len(values) + steps)
    if not shifts.any() or all(season % calendar.seasons[0] for season in seasons):
        return steps
    places = (steps + shifts).clip(min=0)
    if not shifts[: len(values)].any() or len(values) < 3 * calendar.seasons[0]:
        return places
    local, universal = (
        _misfit(on_places(values, each), calendar.seasons[0]) for each in (places, steps)
    )
    return steps if local > universal * np.exp(CLEAR_EVIDENCE / len(values)) else places


def on_places(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The mean of the values at each place up to the last one's, and NaN where there is none."""
    known = np.flatnonzero(~np.isnan(values))
    counts = np.bincount(places[known])
    means = np.bincount(places[known], values[known]) / np.where(counts, counts, np.nan)
    return means[: places[known[-1]] + 1]


def _misfit(values: np.ndarray, day: int) -> float:
    """The mean square that the level and a mean daily pattern leave."""
    filled = interpolate(values[:, None])[:, 0]
    sums = filled.cumsum()
    return float(np.mean(deseasonalised(filled[day:] - (sums[day:] - sums[:-day]) / day, day) ** 2))
