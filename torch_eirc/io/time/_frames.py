"""The stamps of pandas objects: finding them, and continuing them in the form they came in."""

from collections.abc import Hashable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from ..columns._numbers import MARKERS
from ..columns._table import Table
from ..columns._vocabulary import may_name_time, named_part, names_a_date
from ._calendar import Calendar, format_stamps
from ._index import IndexReader

_TIME_INDEXES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
_COMPACT_DATES = {"%Y%m": (150_001, 220_012), "%Y%m%d": (15_000_101, 22_001_231)}
_EARLIEST_YEAR = 1000
_LEAST_FILLED = 0.2  # of a calendar's steps


def indexed_by_time(frame: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """The frame with its stamps as the index, and whether it has any or only numbered rows."""
    if isinstance(frame.index, _TIME_INDEXES):
        return frame, True
    times, used = _from_columns(frame)
    if times is not None:
        return frame.drop(columns=used).set_axis(times), True
    times = _as_time(frame.index)
    is_time = frame.index.dtype.kind == "O" or may_name_time(str(frame.index.name))
    renumbered = isinstance(times, pd.RangeIndex) and times is not frame.index
    return frame.set_axis(times), is_time and not renumbered


def _from_columns(frame: pd.DataFrame) -> tuple[pd.Index | None, list[Hashable]]:
    """The time of each row if columns tell it, and those columns."""
    typed = [name for name, kind in frame.dtypes.items() if _is_time_type(kind)]
    if typed and ("ds" in typed or "ds" not in frame):
        name = next((name for name in typed if names_a_date(str(name))), typed[0])
        return pd.Index(frame[name]), [name]

    named = ["ds"] if "ds" in frame else [name for name in frame if may_name_time(str(name))]
    numbers = [name for name in named if frame[name].dtype.kind in "iuf"]
    text = [name for name, kind in frame.dtypes.items() if kind.kind == "O"]
    spelled = [name for name in text if name in named] or ([] if numbers else text)
    parts = [name for name in named if named_part(str(name))]
    if spelled or len(parts) > 1:
        names = list(dict.fromkeys(spelled + parts))
        times, used = _read(frame[names])
        if isinstance(times, _TIME_INDEXES):
            return times, [names[position] for position in used]
    for name in numbers:
        if _is_time_axis(frame[name]):
            return _from_numbers(pd.Index(frame[name])), [name]
    if unread := [name for name in spelled if names_a_date(str(name))]:
        raise ValueError(
            f"data: cannot read {frame[unread[0]].iloc[0]!r} in the column {unread[0]!r} as a "
            "time; convert it with pandas.to_datetime"
        )
    return None, []


def _as_time(index: pd.Index) -> pd.Index:
    """The index if it tells the time, and otherwise the rows' numbers."""
    if isinstance(index, _TIME_INDEXES):
        return index
    if index.dtype.kind == "O" and len(index):
        times, _ = _read(index.to_frame(index=False, name="label"))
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


def _is_time_type(kind: object) -> bool:
    return isinstance(kind, pd.PeriodDtype) or getattr(kind, "kind", "") in ("M", "m")


def _is_time_axis(column: pd.Series) -> bool:
    """Tell a time column from a measurement with a name such as "T" or "min"."""
    if names_a_date(str(column.name)):
        return True
    steps = column.diff().dropna()
    one_way = max((steps >= 0).mean(), (steps <= 0).mean()) > 0.8
    return bool(one_way and (steps != 0).any()) or named_part(str(column.name)) == "year"


def _from_numbers(index: pd.Index) -> pd.Index:
    """Numbers stay numbers, but for dates such as 20240131."""
    if index.hasnans or index.dtype.kind == "f":
        return index.astype(float)
    for form, (low, high) in _COMPACT_DATES.items():
        if low <= index.min() and index.max() <= high:
            with suppress(ValueError):
                return pd.to_datetime(index.astype(str), format=form)
    return index.astype("int64", copy=False)


def _read(columns: pd.DataFrame) -> tuple[pd.Index | None, list[int]]:
    """Read dates as the file reader would."""
    table = Table.from_frame(columns, MARKERS, None)
    reader = IndexReader(table, None, None, stacked=True)
    try:
        return reader.read(), reader.used
    except ValueError as error:
        raise ValueError(
            f"data: cannot read the time stamps; convert them with pandas.to_datetime ({error})"
        ) from None


class Observations:
    """A series' float `values` in time order, one for each distinct stamp.

    The index of a series `from_file` has been parsed and sorted, and is taken as it stands.
    """

    def __init__(self, data: pd.Series, notes: list[str], *, from_file: bool) -> None:
        values, index, self._given = data.to_numpy(), data.index, None
        if not from_file:
            index = _as_time(index)
            if index.hasnans:
                raise ValueError(f"{index.isna().sum()} row(s) have no time stamp; drop them")
            if not index.is_monotonic_increasing:
                order = index.argsort(kind="stable")
                values, index = values[order], index[order]
            self._given, index = index, _plain(index)
        if index.has_duplicates:
            notes.append("averaged the values that share a time stamp")
            means = pd.Series(values, index).groupby(level=0).mean()
            values, index = means.to_numpy(), means.index
        self.values, self._index = values, index

    def on_calendar(self) -> tuple[np.ndarray, Calendar]:
        """Return a value or NaN for each step from the first value to the last, and the steps."""
        known = np.flatnonzero(~np.isnan(self.values))
        rows = slice(known[0], known[-1] + 1)
        restore = partial(_in_form_of, self._given, len(known))
        values, calendar = self.values[rows], Calendar(self._index[rows], restore)
        if len(known) < len(values):
            # A column whose gaps are regular has a coarser calendar than its table.
            own = Calendar(self._index[known], restore)
            if own.regular and own.size < calendar.size:
                values, calendar = self.values[known], own
        if len(known) < _LEAST_FILLED * calendar.size:
            filled = self._index[known]
            widest = int(np.argmax(filled[1:] - filled[:-1]))
            before, after = format_stamps(filled[widest : widest + 2])
            raise ValueError(
                f"only {len(known)} of {calendar.size} steps have a value, and none from {before} "
                f"to {after}; correct a mistyped date, cut the file, or pass time=False"
            )
        return calendar.reindex(values), calendar


def _plain(index: pd.Index) -> pd.Index:
    """Stamps in a form that `Calendar` can continue. `_in_form_of` undoes it."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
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
    if not isinstance(given, pd.DatetimeIndex | pd.TimedeltaIndex):
        return future
    if _keeps_wall_time(given):
        summer = [True] * len(future)
        future = future.tz_localize(given.tz, ambiguous=summer, nonexistent="shift_forward")
    with suppress(ValueError):  # they are too far off for the unit
        return future.as_unit(given.unit)
    return future


def _keeps_wall_time(index: pd.Index) -> bool:
    """Whether zoned stamps keep one time of day, as they must through daylight saving time."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return False
    local = index.tz_localize(None)
    return (local - local.normalize()).nunique() == 1
