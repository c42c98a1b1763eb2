"""Finding the time stamps of a user's DataFrame or Series."""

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


def indexed_by_time(frame: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """The frame with its stamps as the index, and whether it has any or only numbered rows."""
    if isinstance(frame.index, _TIME_INDEXES):
        return frame, True
    times, used = _from_columns(frame)
    if times is not None:
        return frame.drop(columns=used).set_axis(times), True
    times = as_time(frame.index)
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
        if _is_clock(frame[name]):
            return _from_numbers(pd.Index(frame[name])), [name]
    if unread := [name for name in spelled if names_a_date(str(name))]:
        raise ValueError(
            f"data: cannot read {frame[unread[0]].iloc[0]!r} in the column {unread[0]!r} as a "
            "time; convert it with pandas.to_datetime"
        )
    return None, []


def as_time(index: pd.Index) -> pd.Index:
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


def _is_clock(column: pd.Series) -> bool:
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
    table = Table.from_frame(columns, Notation(MARKERS, None, ".", ","))
    reader = IndexReader(table, None, None, stacked=True)
    try:
        return reader.read(), reader.used
    except ValueError as error:
        raise ValueError(
            f"data: cannot read the time stamps; convert them with pandas.to_datetime ({error})"
        ) from None
