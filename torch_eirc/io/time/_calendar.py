"""The calendar behind a series' time stamps: its step, its gaps and its continuation."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

_SECOND = 10**6
_DAY = 86_400 * _SECOND
_WEEK = 7 * _DAY
_MONDAY = 4 * _DAY  # the first one after the epoch
_UNITS = {"week": _WEEK, "day": _DAY, "hour": 3600 * _SECOND, "minute": 60 * _SECOND}
_JITTER = 0.25  # of a step
_YEAR = 365.25  # days
_WITH_TRUE_YEARS = {
    "1 day": (7, _YEAR),
    "1 business day": (5, _YEAR * 5 / 7),
    "1 week": (_YEAR / 7,),
    "2 weeks": (_YEAR / 14,),
}


class Calendar:
    """Places increasing, distinct time stamps on a regular grid.

    Attributes:
        positions: Each stamp's place on the grid, from 0. Skipped places are gaps.
        regular: False when no grid fits; the stamps then count as consecutive steps.
        dated: Whether the stamps are dates or durations, and not just numbers.
        step: The step in words, such as "1 month" or "1 business day". Saved models record it.
        seasons: The lengths in whole steps of the calendar's natural cycles.
    """

    def __init__(self, index: pd.Index, restore: Callable[[pd.Index], pd.Index] = pd.Index) -> None:
        """`restore` gives future stamps the form in which the user passed the `index`."""
        self._index, self._restore = index, restore
        self.dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        if self.dated and index.unit != "us":
            index = index.as_unit("us")
        self._ticks = index.asi8 if self.dated else index.to_numpy()
        self._tick_at: Callable[[np.ndarray], np.ndarray]
        self.positions = np.arange(len(index))
        self.regular = True
        self.seasons: list[int] = []
        has_dates = isinstance(index, pd.DatetimeIndex) and len(index) > 1
        if not (has_dates and self._fit_months()):
            step = self._fit_fixed_step()
            if has_dates and (self.absent or not self.regular):
                self._fit_working_week(step)

    @property
    def size(self) -> int:
        """The number of places on the grid, from the first stamp to the last."""
        return int(self.positions[-1]) + 1

    @property
    def absent(self) -> int:
        """The number of those that have no stamp."""
        return self.size - len(self.positions)

    @property
    def true_seasons(self) -> Sequence[float]:
        """The `seasons`, but with a year at its mean length, which is no whole number of days."""
        return _WITH_TRUE_YEARS.get(self.step, self.seasons)

    def reindex(self, values: np.ndarray) -> np.ndarray:
        """Spread one row for each stamp over the grid, with NaN in the gaps."""
        spread = np.full((self.size, *values.shape[1:]), np.nan)
        spread[self.positions] = values
        return spread

    def ticks(self, positions: np.ndarray) -> np.ndarray:
        """Return `stamps` as numbers, which for dates are microseconds of Unix time."""
        nearest = np.searchsorted(self.positions, positions).clip(max=len(self.positions) - 1)
        known = self.positions[nearest] == positions
        return np.where(known, self._ticks[nearest], self._tick_at(positions))

    def stamps(self, positions: np.ndarray) -> pd.Index:
        """Return the stamps at places on the grid: the given ones, gaps, or the future."""
        ticks, name = self.ticks(positions), self._index.name
        if not isinstance(self._index, pd.DatetimeIndex):
            return pd.Index(ticks.astype("timedelta64[us]") if self.dated else ticks, name=name)
        stamps, zone = pd.DatetimeIndex(ticks.astype("datetime64[us]"), name=name), self._index.tz
        return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)

    def future(self, horizon: int) -> pd.Index:
        """Return the stamps that follow the last one, in the user's form."""
        stamps = self.stamps(self.size + np.arange(horizon))
        if isinstance(stamps, pd.DatetimeIndex) and not stamps.year.isin(range(1, 9999)).all():
            raise ValueError(f"{horizon} steps of {self.step} pass the year 9998")
        return self._restore(stamps)

    def describe_spacing(self) -> list[str]:
        if not self.regular:
            return [f"the time stamps are unevenly spaced (typical step: {self.step})"]
        if not self.absent:
            return []
        first = np.flatnonzero(np.diff(self.positions) > 1)[:1] + 1
        return [
            f"gaps in time: {self.absent} step(s) of {self.step} have no row, "
            f"the first at {format_stamps(self.stamps(first))[0]}"
        ]

    def _local(self) -> tuple[np.ndarray, int]:
        """Return wall-clock ticks and their lead over UTC."""
        local = self._index.tz_localize(None).as_unit("us").asi8
        return local, int(local[-1] - self._ticks[-1])

    def _fit_months(self) -> bool:
        if self._ticks[1] - self._ticks[0] < 20 * _DAY:
            return False
        index, gaps = self._index, np.diff(self._ticks)
        months = (index.year.to_numpy(np.int64) - 1970) * 12 + index.month.to_numpy() - 1
        day, length = index.day.to_numpy(), index.days_in_month.to_numpy()
        same_day = (day == np.minimum(day.max(), length)).all()
        nearly = min(np.ptp(day), np.ptp(length - day)) <= 4 and np.ptp(gaps) > 0
        if np.diff(months).min() < 1 or not (same_day or nearly):
            return False
        step = int(np.gcd.reduce(np.diff(months)))
        at_end = (length - day).max() <= (0 if same_day else 4)
        usual_day = 31 if at_end else day.max() if same_day else int(np.median(day))
        working = not same_day and index.day_of_week.max() < 5
        if working and day.max() <= 4:
            usual_day = 1
        local, lead = self._local()

        def tick_at(positions: np.ndarray) -> np.ndarray:
            month = (months[0] + step * positions).astype("datetime64[M]")
            last = (month + 1).astype("datetime64[D]") - 1
            days = np.minimum(month.astype("datetime64[D]") + (int(usual_day) - 1), last)
            if working:
                days = np.busday_offset(days, 0, roll="backward" if at_end else "forward")
            return days.astype(np.int64) * _DAY + local[-1] % _DAY - lead

        self._tick_at = tick_at
        self.positions = (months - months[0]) // step
        self.step = _count(step // 12, "year") if step % 12 == 0 else _count(step, "month")
        self.seasons = [12 // step] if step < 12 and 12 % step == 0 else []
        return True

    def _fit_fixed_step(self) -> float:
        ticks = self._ticks
        gaps = np.diff(ticks) if len(ticks) > 1 else np.array([_DAY if self.dated else 1])
        is_even = ticks.dtype.kind != "f" and gaps.min() == gaps.max()
        step = gaps[0] if is_even else self._place_on_grid(gaps)
        if ticks.dtype.kind != "f":
            step = round(step)

        def tick_at(positions: np.ndarray) -> np.ndarray:
            before = np.searchsorted(self.positions, positions, side="right") - 1
            return ticks[before] + (positions - self.positions[before]) * step

        self._tick_at = tick_at
        self.step = _duration(step) if self.dated else f"{step:g}"
        if self.dated:
            cycles = [_DAY, _WEEK] + [364 * _DAY] * (step >= _DAY)
            lengths = [cycle / step for cycle in cycles]
            self.seasons = [round(n) for n in lengths if n > 1.5 and abs(n - round(n)) < 0.01 * n]
        return step

    def _place_on_grid(self, gaps: np.ndarray) -> float:
        """Return the usual step, and set the positions if the gaps are multiples of it."""
        step = np.sort(gaps)[(len(gaps) - 1) // 2]
        counts = np.round(gaps / step)
        self.regular = bool(counts.min() >= 1 and np.abs(gaps / step - counts).max() <= _JITTER)
        if self.regular:
            self.positions = np.append(0, counts.cumsum()).astype(np.int64)[: len(self._ticks)]
            if np.mean(gaps == step) < 0.5 or self._ticks.dtype.kind == "f":
                step = gaps.sum() / counts.sum()  # jitter and rounding average out
        return step

    def _fit_working_week(self, step: float) -> None:
        """Leave out the weekdays and hours at which the series never has a stamp."""
        local, lead = self._local()
        week, within = np.divmod(local - _MONDAY, _WEEK)
        days, times = np.unique(within // _DAY), np.unique(within % _DAY)
        span = local[-1] - local[0]
        if step > _DAY or len(times) > _DAY / step:
            return
        if days.max() < 5 and (week[0] != week[-1] or len(times) > 1):
            days = np.arange(5)
        elif span < 3 * _WEEK:
            return
        if len(times) > 1 and span < 2 * _DAY:
            return
        slots = (days[:, None] * _DAY + times).ravel()
        places = week * len(slots) + np.searchsorted(slots, within)
        absent = places[-1] - places[0] + 1 - len(places)
        if absent > 0.25 * len(places) or (self.regular and absent >= self.absent):
            return

        def tick_at(positions: np.ndarray) -> np.ndarray:
            weeks, slot = np.divmod(positions + places[0], len(slots))
            return _MONDAY + weeks * _WEEK + slots[slot] - lead

        self._tick_at = tick_at
        self.positions, self.regular = places - places[0], True
        business = len(times) == 1 and days.tolist() == [0, 1, 2, 3, 4]
        self.step = "1 business day" if business else f"{self.step} in working time"
        self.seasons = [count for count in (len(times), len(slots)) if count > 1]


def _count(number: float, unit: str) -> str:
    return f"{number:g} {unit}" + "s" * (number != 1)


def _duration(ticks: float) -> str:
    for unit, size in _UNITS.items():
        if ticks % size == 0:
            return _count(ticks // size, unit)
    return _count(round(ticks / _DAY, 1), "day") if ticks > _DAY else _count(ticks / 1e6, "second")


def format_stamps(index: pd.Index) -> list[str]:
    """Spell stamps in ISO 8601, leaving out a time of day that is always midnight."""
    if index.dtype.kind == "f":
        return [f"{value:.12g}" for value in index]
    return list(index.astype(str))
