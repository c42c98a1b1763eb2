"""The time stamps of pandas objects: finding them, and continuing them in the same form."""

from collections.abc import Hashable
from contextlib import suppress

import pandas as pd

from ..columns._numbers import MARKERS, Notation
from ..columns._table import Table
from ..columns._vocabulary import may_name_time, named_part, names_a_date
from ._index import IndexReader

_TIME_INDEXES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
_COMPACT_DATES = {"%Y%m": (150_001, 220_012), "%Y%m%d": (15_000_101, 22_001_231)}
_EARLIEST_YEAR = 1000


def time_of(frame: pd.DataFrame) -> tuple[pd.Index | None, list[Hashable]]:
    """The time of each row if the table tells it, and the columns that do."""
    if isinstance(frame.index, _TIME_INDEXES):
        return frame.index, []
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
        if _is_clock(frame[name]):
            return _from_numbers(pd.Index(frame[name])), [name]
    if unread := [name for name in spelled if names_a_date(str(name))]:
        raise ValueError(
            f"data: cannot read {frame[unread[0]].iloc[0]!r} in the column {unread[0]!r} as a "
            "time; convert it with pandas.to_datetime"
        )
    is_time = frame.index.dtype.kind == "O" or may_name_time(str(frame.index.name))
    times = index_as_time(frame.index) if is_time else None
    return None if isinstance(times, pd.RangeIndex) and times is not frame.index else times, []


def index_as_time(index: pd.Index) -> pd.Index:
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


def plain_stamps(index: pd.Index) -> pd.Index:
    """Time stamps in a form that `Timeline` can continue. `in_form_of` undoes it."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index.tz_localize(None) if _follows_the_clock(index) else index


def in_form_of(given: pd.Index, stamps: pd.Index) -> pd.Index:
    """`stamps` as periods, in the time zone, or in the unit that the `given` ones have."""
    if isinstance(given, pd.PeriodIndex):
        return stamps.to_period(given.freq)
    if _follows_the_clock(given):
        summer = [True] * len(stamps)
        stamps = stamps.tz_localize(given.tz, ambiguous=summer, nonexistent="shift_forward")
    if isinstance(given, pd.DatetimeIndex | pd.TimedeltaIndex):
        with suppress(ValueError):  # they are too far off for it
            return stamps.as_unit(given.unit)
    return stamps


def _follows_the_clock(index: pd.Index) -> bool:
    """Whether zoned stamps keep one time of day, as they must through a change of the clocks."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return False
    local = index.tz_localize(None)
    return (local - local.normalize()).nunique() == 1


def _is_time_type(kind: object) -> bool:
    return isinstance(kind, pd.PeriodDtype) or getattr(kind, "kind", "") in ("M", "m")


def _is_clock(column: pd.Series) -> bool:
    """Tell a time column from a measurement with a name such as "T" or "min"."""
    if names_a_date(str(column.name)):
        return True
    steps = column.diff().dropna()
    one_way = max((steps >= 0).mean(), (steps <= 0).mean()) > 0.8
    return bool(one_way and (steps != 0).any()) or named_part(str(column.name)) == "year"


def _from_numbers(index: pd.Index) -> pd.Index:
    """Numbers stay numbers, but for dates such as 20240131."""
    if index.hasnans:
        return index.astype(float)
    if index.dtype.kind == "f":
        return index.astype(float)
    for form, (low, high) in _COMPACT_DATES.items():
        if low <= index.min() and index.max() <= high:
            with suppress(ValueError):
                return pd.to_datetime(index.astype(str), format=form)
    return index.astype("int64", copy=False)


def _read(columns: pd.DataFrame) -> tuple[pd.Index | None, list[int]]:
    """Read dates as the file reader would."""
    table = Table.from_frame(columns, Notation(MARKERS, None, ".", ","))
    reader = IndexReader(table, None, None, stacked=True)
    try:
        return reader.read(), reader.used
    except ValueError as error:
        raise ValueError(
            f"data: cannot read the time stamps; convert them with pandas.to_datetime ({error})"
        ) from None
