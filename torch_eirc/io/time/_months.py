"""Calendars of certain days in each month: the 1st and 15th, the last weekday, the third Friday."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

# From (M,) months to the (M, days) dates in them, both as datetime64.
Rule = Callable[[np.ndarray], np.ndarray]
_LAST = 31
_NEAR = 4  # days by which a weekend and a holiday can move a date
_LANDINGS = {None: -1, "backward": 4, "forward": 0}  # the weekday to which a weekend's date moves


def exact_rules(index: pd.DatetimeIndex) -> Iterator[Rule]:
    """Rules that the dates may follow, the plainest first."""
    day, length, weekday = _fields(index)
    for roll, landing in _LANDINGS.items():
        unmoved = weekday != landing
        days = np.unique(day[unmoved & (day < length)])
        if (unmoved & (day == length) & (length > days.max(initial=0))).any():
            days = np.append(days, _LAST)
        # Two days from the 28th on would meet in February.
        if len(days) and (days >= 28).sum() < 2 and (roll is None or weekday.max() < 5):
            yield partial(_on_days, days, roll)
    if np.ptp(weekday) == 0:
        mask = np.arange(7) == weekday[0]
        weeks = np.unique((day - 1) // 7)
        if len(weeks) <= 2 and weeks.max() < 4:
            yield lambda months: np.busday_offset(_first(months), weeks, "forward", mask)
        yield lambda months: np.busday_offset(_first(months + 1) - 1, 0, "backward", mask)
    yield lambda months: _first(months + 1) - 1 - int(length[0] - day[0])


def rough_rule(index: pd.DatetimeIndex) -> Rule | None:
    """The rule for dates that keep near one day of the month, if they do."""
    day, length, weekday = _fields(index)
    if min(np.ptp(day), np.ptp(length - day)) > _NEAR:
        return None
    working = weekday.max() < 5
    if (length - day).max() <= _NEAR:
        return partial(_on_days, np.array([_LAST]), "backward" if working else None)
    usual = 1 if working and day.max() <= _NEAR else int(np.median(day))
    return partial(_on_days, np.array([usual]), "forward" if working else None)


def _fields(index: pd.DatetimeIndex) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(part) for part in (index.day, index.days_in_month, index.day_of_week))


def _first(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[D]")[:, None]


def _on_days(days: np.ndarray, roll: Any, months: np.ndarray) -> np.ndarray:
    dates = np.minimum(_first(months) + (days - 1), _first(months + 1) - 1)
    return dates if roll is None else np.busday_offset(dates, 0, roll)
