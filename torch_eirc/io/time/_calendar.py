"""The calendar behind a series' time stamps: its step, its gaps and its continuation."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ._months import Rule, exact_rules, rough_rule

_SECOND = 10**6
_DAY = 86_400 * _SECOND
_WEEK = 7 * _DAY
_MONDAY = 4 * _DAY  # the first one after the epoch
_UNITS = {"week": _WEEK, "day": _DAY, "hour": 3600 * _SECOND, "minute": 60 * _SECOND}
_JITTER, _SLIGHT_JITTER = 0.25, 0.02  # of a step
_MOST_ABSENT = 0.25  # of the places, in a calendar that is more than a fixed step
_OFFICE_HOURS = [hour * _UNITS["hour"] for hour in range(9, 17)]  # pandas' business hours
_YEAR = 365.25  # days
# Where stamps in UTC were written with offsets: each offset's first tick, and its size in ticks.
Offsets = Sequence[Sequence[int]]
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
        guessed: Whether the stamps only lie near the grid.
        dated: Whether the stamps are dates or durations, and not just numbers.
        step: The step in words, such as "1 month" or "1 business day". Saved models record it.
        seasons: The lengths in whole steps of the calendar's natural cycles.
    """

    def __init__(
        self,
        index: pd.Index,
        restore: Callable[[pd.Index], pd.Index] = pd.Index,
        offsets: Offsets = (),
    ) -> None:
        """`restore` gives future stamps the form in which the user passed the `index`."""
        self._index, self._restore, self._offsets = index, restore, offsets
        self._futures: dict[int, pd.Index] = {}
        self.dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        if self.dated and index.unit != "us":
            index = index.as_unit("us")
        self._ticks = index.asi8 if self.dated else index.to_numpy()
        self._tick_at: Callable[[np.ndarray], np.ndarray]
        self.positions = np.arange(len(index))
        self.regular, self.guessed = True, False
        self.seasons: list[int] = []
        has_dates = isinstance(index, pd.DatetimeIndex) and len(index) > 1
        if has_dates and self._fit_months():
            return
        step = self._fit_fixed_step()
        if has_dates and self._could_improve:
            self._fit_working_week(step)
        if has_dates and self._could_improve and step >= _DAY:
            any(map(self._fit_rule, exact_rules(index)))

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
        if horizon not in self._futures:
            stamps = self.stamps(self.size + np.arange(horizon))
            if isinstance(stamps, pd.DatetimeIndex) and not stamps.year.isin(range(1, 9999)).all():
                raise ValueError(f"{horizon} steps of {self.step} pass the year 9998")
            self._futures[horizon] = self._restore(stamps)
        return self._futures[horizon]

    def clock_shifts(self, positions: np.ndarray) -> np.ndarray:
        """The whole steps by which the local clock has been put forward since the first place."""
        if getattr(self._index, "tz", None) is None or not (self.regular and self.seasons):
            return np.zeros(len(positions), np.int64)
        ticks = self.ticks(positions)
        if self._offsets and str(self._index.tz) == "UTC":
            starts, sizes = np.transpose(self._offsets)
            leads = sizes[(np.searchsorted(starts, ticks, side="right") - 1).clip(min=0)]
        else:
            leads = self.stamps(positions).tz_localize(None).asi8 - ticks
        shifts = (leads - leads[0]) / np.median(np.diff(ticks))
        return shifts.round().astype(np.int64) * np.allclose(shifts, shifts.round(), atol=0.1)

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

    @property
    def _could_improve(self) -> bool:
        return bool(self.absent) or self.guessed or not self.regular

    def _is_improved_by(self, places: np.ndarray) -> bool:
        """Whether a grid that has the stamps at exactly these places is the better one."""
        absent = places[-1] - places[0] + 1 - len(places)
        is_better = absent < self.absent or self.guessed or not self.regular
        return bool(is_better and absent <= _MOST_ABSENT * len(places))

    def _local(self) -> tuple[np.ndarray, int]:
        """Return wall-clock ticks and their lead over UTC."""
        local = self._index.tz_localize(None).as_unit("us").asi8
        return local, int(local[-1] - self._ticks[-1])

    def _fit_months(self) -> bool:
        """Fit one stamp in each month, or in every few months."""
        index, gaps = self._index, np.diff(self._ticks)
        if gaps.min() < 20 * _DAY:
            return False
        rules = list(exact_rules(index))
        if np.ptp(gaps) == 0:  # steps of 4 weeks keep to one week of the month for a while
            return any(self._fit_rule(rule, once=True) for rule in rules[:1])
        if any(self._fit_rule(rule, once=True) for rule in rules):
            return True
        rule = rough_rule(index)
        return rule is not None and self._fit_rule(rule, once=True, roughly=True)

    def _fit_rule(self, rule: Rule, once: bool = False, roughly: bool = False) -> bool:
        """Fit the `rule` if it has one day a month, or unless `once` if it has several."""
        local, lead = self._local()
        dates = (local // _DAY).astype("datetime64[D]")
        months = dates.astype("datetime64[M]")
        first = months[0] - 1  # a weekend can move a date out of its month
        grid = rule(np.arange(first, months[-1] + 3))
        count, grid = grid.shape[1], grid.ravel()
        places = (months - first).astype(np.int64) if roughly else np.searchsorted(grid, dates)
        fits = roughly or (np.array_equal(grid[places], dates) and (grid[1:] > grid[:-1]).all())
        if not fits or once != (count == 1) or np.diff(places).min() < 1:
            return False
        if not once:
            seen = np.bincount(places % count)  # a day that is seldom there is a stray
            if seen.min() < max(2, seen.max() / 2) or not self._is_improved_by(places):
                return False
        step = int(np.gcd.reduce(np.diff(places))) if once else 1

        def tick_at(positions: np.ndarray) -> np.ndarray:
            month, day = np.divmod(places[0] + step * positions, count)
            days = rule(first + month)[np.arange(len(day)), day]
            return days.astype(np.int64) * _DAY + local[-1] % _DAY - lead

        self._tick_at, self.positions = tick_at, (places - places[0]) // step
        self.regular, self.guessed = True, roughly
        if once:
            self.step = _count(step // 12, "year") if step % 12 == 0 else _count(step, "month")
            self.seasons = [12 // step] if step < 12 and 12 % step == 0 else []
        else:
            self.step, self.seasons = f"1/{count} month", [count, 12 * count]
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
        jitter = np.abs(gaps / step - counts).max()
        self.regular = bool(counts.min() >= 1 and jitter <= _JITTER)
        if self.regular:
            self.guessed = self.dated and bool(jitter > _SLIGHT_JITTER)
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
        if len(times) > max(_DAY / step, 1) or step >= _WEEK:
            return
        if step <= _DAY and days.max() < 5 and (week[0] != week[-1] or len(times) > 1):
            days = np.arange(5)
        elif span < 3 * _WEEK:
            return
        if len(times) > 1 and span < 2 * _DAY and times.tolist() != _OFFICE_HOURS:
            return
        slots = (days[:, None] * _DAY + times).ravel()
        places = week * len(slots) + np.searchsorted(slots, within)
        if np.diff(places).min() < 1 or not self._is_improved_by(places):
            return

        def tick_at(positions: np.ndarray) -> np.ndarray:
            weeks, slot = np.divmod(positions + places[0], len(slots))
            return _MONDAY + weeks * _WEEK + slots[slot] - lead

        self._tick_at = tick_at
        self.positions, self.regular, self.guessed = places - places[0], True, False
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
