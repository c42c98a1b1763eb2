"""The stamps of pandas objects: finding them, and continuing them in the form they came in."""

from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..columns._numbers import MARKERS
from ..columns._table import Table
from ..columns._vocabulary import may_name_time, named_part, names_a_date
from ._calendar import Calendar, format_stamps
from ._index import OFFSETS, IndexReader
from ._numeric import period_starts, period_unit

_TIME_INDEXES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
_COMPACT_DATES = 15_000_101, 22_001_231
_SETTLED = "index_is_time"  # in `attrs`: a part of the table need not be judged again
_DAY = pd.Timedelta(days=1)
_EARLIEST_YEAR = 1000
_LEADING = 8  # columns, among which year-week or year-month numbers of any name are sought
_LEAST_FILLED = 0.2  # of a calendar's steps


def indexed_by_time(frame: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """The frame with its stamps as the index, and whether it has any or only numbered rows."""
    if _is_time_type(frame.index.dtype):
        return frame.set_axis(_from_arrow(frame.index)), True
    attrs = frame.attrs | {_SETTLED: True}
    times, used = _from_columns(frame, attrs)
    is_time = times is not None
    if times is None:
        times = _as_time(frame.index, attrs)
        renumbered = isinstance(times, pd.RangeIndex) and times is not frame.index
        is_named = frame.index.dtype.kind == "O" or may_name_time(str(frame.index.name))
        is_time = (is_named or _unit_of(frame.index, False) is not None) and not renumbered
    frame = frame.drop(columns=used).set_axis(times)
    frame.attrs = attrs if is_time else {}
    return frame, is_time


def _from_columns(
    frame: pd.DataFrame, attrs: dict[Hashable, Any]
) -> tuple[pd.Index | None, list[Hashable]]:
    """The time of each row if columns tell it, and those columns."""
    typed = [name for name, kind in frame.dtypes.items() if _is_time_type(kind)]
    if typed and ("ds" in typed or "ds" not in frame):
        name = next((name for name in typed if names_a_date(str(name))), typed[0])
        return _from_arrow(pd.Index(frame[name])), [name]

    named = ["ds"] if "ds" in frame else [name for name in frame if may_name_time(str(name))]
    numbers = [name for name in named if frame[name].dtype.kind in "iuf"]
    text = [name for name, kind in frame.dtypes.items() if kind.kind == "O"]
    spelled = [name for name in text if name in named] or ([] if numbers else text)
    parts = [name for name in named if named_part(str(name))]
    if spelled or len(parts) > 1:
        names = list(dict.fromkeys(spelled + parts))
        times, used = _read(frame[names], attrs)
        if isinstance(times, _TIME_INDEXES):
            return times, [names[position] for position in used]
    for name in numbers:
        if _is_time_axis(frame[name]):
            return _from_numbers(pd.Index(frame[name])), [name]
    is_indexed = frame.index.dtype.kind == "O" or may_name_time(str(frame.index.name))
    for name in [] if is_indexed or frame.shape[1] < 2 else frame.columns[:_LEADING]:
        if frame[name].dtype == np.float16:
            continue  # too short for such numbers, and for an index
        if _unit_of(labels := _as_numbers(pd.Index(frame[name])), name in named):
            return _from_numbers(labels), [name]
    if unread := [name for name in spelled if names_a_date(str(name))]:
        raise ValueError(
            f"data: cannot read {frame[unread[0]].iloc[0]!r} in the column {unread[0]!r} as a "
            "time; convert it with pandas.to_datetime"
        )
    return None, []


def _as_time(index: pd.Index, attrs: dict[Hashable, Any]) -> pd.Index:
    """The index if it tells the time, and otherwise the rows' numbers."""
    if _is_time_type(index.dtype):
        return _from_arrow(index)
    if _unit_of(labels := _as_numbers(index), index.is_monotonic_increasing):
        return _from_numbers(labels)
    if index.dtype.kind == "O" and len(index):
        times, _ = _read(index.to_frame(index=False, name="label"), attrs)
        return pd.RangeIndex(len(index)) if times is None else times.rename(index.name)
    if index.dtype.kind not in "iuf" or not len(index):
        return pd.RangeIndex(len(index))
    # Row numbers that are left over from sorting or filtering tell nothing.
    steps = pd.Series(index).diff()
    orderly = steps.min() > 0 and steps.mean() < 2 * steps.min()
    years_backward = steps.max() < 0 and index.min() >= _EARLIEST_YEAR
    if orderly or years_backward or may_name_time(str(index.name)):
        return _from_numbers(index)
    return pd.RangeIndex(len(index))


def _from_arrow(stamps: pd.Index) -> pd.Index:
    """Stamps of any type as one of pandas' own time indexes."""
    if isinstance(stamps, _TIME_INDEXES):
        return stamps
    convert = pd.to_datetime if stamps.dtype.kind == "M" else pd.to_timedelta
    return convert(list(stamps)).rename(stamps.name)


def _is_time_type(kind: object) -> bool:
    return isinstance(kind, pd.PeriodDtype) or getattr(kind, "kind", "") in ("M", "m")


def _is_time_axis(column: pd.Series) -> bool:
    """Tell a time column from a measurement with a name such as "T" or "min"."""
    if names_a_date(str(column.name)):
        return True
    steps = column.diff().dropna()
    one_way = max((steps >= 0).mean(), (steps <= 0).mean()) > 0.8
    return bool(one_way and (steps != 0).any()) or named_part(str(column.name)) == "year"


def _as_numbers(index: pd.Index) -> pd.Index:
    """Labels such as "202405" as numbers, and others as they are."""
    if index.dtype.kind == "O" and len(index) and str(index[0]).isdecimal():
        with suppress(ValueError, TypeError, OverflowError):
            return index.astype("int64")
    return index


def _unit_of(index: pd.Index, is_axis: bool) -> str | None:
    """The part of a year that numbers such as 202405 count, if they do."""
    if index.dtype.kind not in "iuf" or index.hasnans:
        return None
    return period_unit(index.to_numpy(), str(index.name or ""), is_axis)


def _from_numbers(index: pd.Index) -> pd.Index:
    """Numbers stay numbers, but for dates such as 20240131 and months such as 202401."""
    if (unit := _unit_of(index, True)) in ("month", "quarter"):
        return period_starts(index.to_numpy(), unit, []).rename(index.name)
    if index.hasnans or (index.dtype.kind == "f" and unit is None):
        return index.astype(float)
    if _COMPACT_DATES[0] <= index.min() and index.max() <= _COMPACT_DATES[1]:
        with suppress(ValueError):
            return pd.to_datetime(index.astype(str), format="%Y%m%d")
    return index.astype("int64", copy=False)


def _read(columns: pd.DataFrame, attrs: dict[Hashable, Any]) -> tuple[pd.Index | None, list[int]]:
    """Read dates as the file reader would."""
    table = Table.from_frame(columns, MARKERS, None)
    reader = IndexReader(table, None, None, stacked=True)
    try:
        times = reader.read()
        attrs |= reader.attrs
        return times, reader.used
    except ValueError as error:
        raise ValueError(
            f"data: cannot read the time stamps; convert them with pandas.to_datetime ({error})"
        ) from None


class _Stamps:
    """What follows from an index alone, and so serves every series that has it."""

    def __init__(self, data: pd.Series, from_file: bool) -> None:
        index, self._attrs = data.index, dict(data.attrs)
        self.order, self.notes, self._given = np.arange(len(index)), list[str](), None
        if not from_file:
            if _SETTLED not in self._attrs:
                index = _as_time(index, self._attrs)
                if _counts_weeks(index) and not _unit_of(index, False):
                    self.notes.append(f"read numbers such as {index[0]} as a year and its week")
            if index.hasnans:
                raise ValueError(f"{index.isna().sum()} row(s) have no time stamp; drop them")
            if not index.is_monotonic_increasing:
                self.order = index.argsort(kind="stable")
                index = index[self.order]
            self._given, index = index, _plain(index, self.notes)
        self.index, self.distinct = index, index.unique().sort_values()
        self._calendars: dict[tuple[bytes, int], Calendar] = {}

    def calendar(self, rows: np.ndarray, known: int) -> Calendar:
        """That of some `rows` of the distinct stamps, of which `known` have a value."""
        if (key := (rows.tobytes(), known)) not in self._calendars:
            restore = partial(_in_form_of, self._given, known)
            offsets = self._attrs.get(OFFSETS, ())
            self._calendars[key] = Calendar(self.distinct[rows], restore, offsets)
        return self._calendars[key]


def _key_of(data: pd.Series) -> Hashable:
    """What is equal for series with the same stamps in the same form."""
    index = data.index
    cells = index.asi8 if isinstance(index, _TIME_INDEXES) else index.to_numpy()
    content = repr(cells.tolist()) if cells.dtype.kind == "O" else cells.tobytes()
    form = str(index.dtype), index.name, getattr(index, "freq", None)
    return content, form, _SETTLED in data.attrs, repr(data.attrs.get(OFFSETS))


class Observations:
    """A series' float `values` in time order, one for each distinct stamp.

    The index of a series `from_file` has been parsed and sorted, and is taken as it stands.
    Series that are given the same `shared` dict have one calendar if they have the same stamps.
    """

    def __init__(
        self,
        data: pd.Series,
        notes: list[str],
        *,
        from_file: bool,
        shared: dict[Hashable, Any] | None = None,
    ) -> None:
        shared, self._from_file = {} if shared is None else shared, from_file
        if (key := _key_of(data)) not in shared:
            shared[key] = _Stamps(data, from_file)
        stamps = self._stamps = shared[key]
        self.values = data.to_numpy()[stamps.order]
        notes += stamps.notes
        if len(stamps.distinct) < len(stamps.index):
            notes.append("averaged the values that share a time stamp")
            self.values = pd.Series(self.values, stamps.index).groupby(level=0).mean().to_numpy()

    def on_calendar(self) -> tuple[np.ndarray, Calendar]:
        """Return a value or NaN for each step from the first value to the last, and the steps."""
        known = np.flatnonzero(~np.isnan(self.values))
        rows = np.arange(known[0], known[-1] + 1)
        values, calendar = self.values[rows], self._stamps.calendar(rows, len(known))
        if len(known) < len(values):
            # A column whose gaps are regular has a coarser calendar than its table.
            own = self._stamps.calendar(known, len(known))
            if own.regular and own.size < calendar.size:
                values, calendar = self.values[known], own
        if len(known) < _LEAST_FILLED * calendar.size:
            filled = self._stamps.distinct[known]
            widest = int(np.argmax(filled[1:] - filled[:-1]))
            before, after = format_stamps(filled[widest : widest + 2])
            remedy = "pass time=False" if self._from_file else "pass the values without stamps"
            raise ValueError(
                f"only {len(known)} of {calendar.size} steps have a value, and none from {before} "
                f"to {after}; correct a mistyped date, cut the series, or {remedy}"
            )
        return calendar.reindex(values), calendar


def _plain(index: pd.Index, notes: list[str]) -> pd.Index:
    """Stamps in a form that `Calendar` can continue. `_in_form_of` undoes it."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if _counts_weeks(index):
        return period_starts(index.to_numpy(), "week", notes).rename(index.name)
    if _is_finer_than_calendars(index):
        return pd.Index(index.asi8)
    return index.tz_localize(None) if _keeps_wall_time(index) else index


def _in_form_of(given: pd.Index | None, known: int, future: pd.Index) -> pd.Index:
    """The `future` as the `given` stamps would have it, of which `known` have a value."""
    if isinstance(given, pd.DatetimeIndex) and given.freq is not None and known == len(given):
        # The index's own frequency may know holidays, so it comes first.
        with suppress(ValueError, OverflowError):  # past the last date that the unit can hold
            rule = {"freq": given.freq, "name": given.name, "unit": given.unit}
            return pd.date_range(given[-1], periods=len(future) + 1, **rule)[1:]
    if isinstance(given, pd.PeriodIndex):
        return future.to_period(given.freq)
    if given is not None and _counts_weeks(given):
        middle = future + 3 * _DAY  # a week belongs to the year that has most of it
        return (100 * middle.year + (middle.day_of_year + 6) // 7).astype("int64")
    if not isinstance(given, pd.DatetimeIndex | pd.TimedeltaIndex):
        return future
    if _is_finer_than_calendars(given):
        return (given[-1] + pd.to_timedelta(future - given.asi8[-1])).rename(given.name)
    if _keeps_wall_time(given):
        summer = [True] * len(future)
        future = future.tz_localize(given.tz, ambiguous=summer, nonexistent="shift_forward")
    with suppress(ValueError):  # they are too far off for the unit
        return future.as_unit(given.unit)
    return future


def _counts_weeks(index: pd.Index) -> bool:
    """Months have become dates by now, so these are weeks even if none is past the twelfth."""
    return _unit_of(index, True) in ("week", "month")


def _is_finer_than_calendars(index: pd.Index) -> bool:
    """Whether the steps need nanoseconds, which `Calendar` would round away."""
    if getattr(index, "unit", None) != "ns" or len(index) < 2:
        return False
    step = int(np.median(np.diff(index.asi8)))
    return step < 10**6 and step % 1000 > 0


def _keeps_wall_time(index: pd.Index) -> bool:
    """Whether zoned stamps keep to certain times of day, as they will when the clocks change."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return False
    local, universal = (
        (stamps - stamps.normalize()).nunique()
        for stamps in (index.tz_localize(None), index.tz_convert(None))
    )
    if local == 1 or 2 * local > len(index):
        return local == 1
    # Stamps that run round the clock at a fixed step pass through a change at that step.
    step = index.unique().to_series().diff().median()
    return local < universal or (local == universal and local * step < _DAY)
