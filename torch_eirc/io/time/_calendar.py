"""The calendar behind a series' time stamps: its step, its gaps and its continuation."""

from collections.abc import Callable

import numpy as np
import pandas as pd

_SECOND = 10**6
_DAY = 86_400 * _SECOND
_WEEK = 7 * _DAY
_MONDAY = 4 * _DAY  # the first one after the epoch
_UNITS = {"week": _WEEK, "day": _DAY, "hour": 3600 * _SECOND, "minute": 60 * _SECOND}
_JITTER = 0.25  # of a step


class Timeline:
    """Places increasing, distinct time stamps on a regular grid.

    Attributes:
        positions: Each stamp's place on the grid, from 0. Skipped places are gaps.
        regular: False when no grid fits; the stamps then count as consecutive steps.
        step: The step in words, such as "1 month" or "1 business day".
        seasons: The lengths in steps of the calendar's natural cycles.
    """

    def __init__(self, index: pd.Index) -> None:
        self._index = index
        self._timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        if self._timed and index.unit != "us":
            index = index.as_unit("us")
        self._ticks = index.asi8 if self._timed else index.to_numpy()
        self._tick_at: Callable[[np.ndarray], np.ndarray]
        self.positions = np.arange(len(index))
        self.regular = True
        self.seasons: list[int] = []
        dated = isinstance(index, pd.DatetimeIndex) and len(index) > 1
        if not (dated and self._fit_months()):
            step = self._fit_fixed_step()
            if dated and (self.absent or not self.regular):
                self._fit_working_week(step)

    @property
    def dated(self) -> bool:
        """Whether the stamps are dates or durations, and not just numbers."""
        return self._timed

    @property
    def absent(self) -> int:
        """The number of places on the grid that have no stamp."""
        return int(self.positions[-1]) + 1 - len(self.positions)

    def stamps(self, positions: np.ndarray) -> pd.Index:
        """Return the stamps at places on the grid: the given ones, gaps, or the future."""
        nearest = np.searchsorted(self.positions, positions).clip(max=len(self.positions) - 1)
        known = self.positions[nearest] == positions
        ticks = np.where(known, self._ticks[nearest], self._tick_at(positions))
        if isinstance(self._index, pd.DatetimeIndex):
            stamps = pd.DatetimeIndex(ticks.astype("datetime64[us]"), name=self._index.name)
            zone = self._index.tz
            return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)
        return pd.Index(
            ticks.astype("timedelta64[us]") if self._timed else ticks, name=self._index.name
        )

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
        gaps = np.diff(ticks) if len(ticks) > 1 else np.array([_DAY if self._timed else 1])
        is_even = ticks.dtype.kind != "f" and gaps.min() == gaps.max()
        step = gaps[0] if is_even else self._place_on_grid(gaps)
        if ticks.dtype.kind != "f":
            step = round(step)

        def tick_at(positions: np.ndarray) -> np.ndarray:
            before = np.searchsorted(self.positions, positions, side="right") - 1
            return ticks[before] + (positions - self.positions[before]) * step

        self._tick_at = tick_at
        self.step = _duration(step) if self._timed else f"{step:g}"
        if self._timed:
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
