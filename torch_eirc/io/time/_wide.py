"""Wide tables, in which time runs across the columns, wholly or in part."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..columns._cells import BadCell, encode, one_way
from ..columns._vocabulary import could_be_month, listing, month_number
from ._dates import assemble, parse_dates
from ._patterns import is_clock, is_date, running_times, split_year

VALUE = "value"  # the name of a series that has none

_NOTE = r" ?(?:[*年¹²³]+|\(?[epr]\)?|[(\[].*[)\]])| \d\)"  # as in 2019* and 2019 [note 1]
_YEAR = re.compile(rf"(?:[XYF]|YR|FY ?)?((?:1[7-9]|2[01])\d\d)(?:\.0|{_NOTE})?", re.IGNORECASE)
_COMPACT = re.compile(r"((?:19|20)\d\d)\.?(0[1-9]|1[0-2])([0-3]\d)?")
_YEAR_IN_NAME = re.compile(r"(?P<before>\D*)(?P<year>(?:19|20)\d\d)(?P<after>\D*)")
_STEP = re.compile(r"(?:d|day|w|wk|week|month|period|t|v)?[_ ]?(\d+)", re.IGNORECASE)
_NUMBERED = re.compile(
    r"(?P<unit>[a-z]*)[_ ]?(?P<number>\d\d?)(?:[月日時时h]|-\d\d?)?", re.IGNORECASE
)


def period_columns(names: Sequence[str]) -> dict[int, str]:
    """Return the columns whose names are years or dates, each with its date as text."""
    names = [re.sub(r" \[YR\w+\]$|^X(?=\d)", "", name) for name in names]
    compact = [_COMPACT.fullmatch(name) for name in names]
    if sum(map(bool, compact)) >= 6:  # a few could be prices
        names = ["-".join(filter(None, m.groups())) if m else "" for m in compact]
    dates = {column: name for column, name in enumerate(names) if is_date(name)}
    years = {column: m[1] for column, m in enumerate(map(_YEAR.fullmatch, names)) if m}
    split_years = {column: str(year) for column, year in enumerate(map(split_year, names)) if year}
    if len(split_years) >= max(len(dates), len(years), 3):
        years = split_years
    elif len(dates) >= max(len(years), 3):
        return dates
    steps = np.diff([int(year) for year in dict.fromkeys(years.values())])
    enough = len(steps) > 1 or (list(steps) == [1] and len(names) > 2)
    if not enough or not one_way(steps):
        return {}
    steady = np.mean(np.isin(np.abs(steps), [1, 2, 5, 10])) > 0.5
    return {column: f"{year}-01" for column, year in years.items()} if steady else {}


@dataclass
class TimeColumns:
    """The `columns` along which time runs, and the `times` that their names tell.

    Those are whole stamps if the table is `wide`, with a series in each row. Otherwise they are
    months or durations, to be added to each row's own stamp.
    """

    columns: list[int]
    times: pd.Index
    wide: bool = False

    def melt(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        """Lay the rows of one series end to end."""
        values = frame.to_numpy().ravel()
        times = self.times[np.tile(np.arange(len(self.times)), len(frame))]
        starts = frame.index.repeat(len(self.times))
        exists = np.ones(len(values), bool)  # not every month has a 31st
        if self.wide and frame.index.name == "month":
            index = _add_months(times, starts.to_numpy() - 1)
        elif self.wide:
            index = times
        elif times.dtype.kind == "i":
            starts = as_dates(starts)
            index = _add_months(starts, times.to_numpy())
            exists = index.day == starts.day
        else:
            index = starts + times
            if self.times.max() > pd.Timedelta(days=1):
                exists = index.month == starts.month
        series = pd.DataFrame({name: values}, index.rename("time"))[exists]
        return series.sort_index(kind="stable")


def as_dates(index: pd.Index) -> pd.Index:
    """Take whole numbers for years where they can be."""
    if index.dtype.kind == "i" and 1600 <= index.min() <= index.max() <= 2200:
        return pd.DatetimeIndex(assemble(index.to_numpy(), 1, 1))
    return index


def _add_months(stamps: pd.Index, months: np.ndarray) -> pd.Index:
    local = stamps.tz_localize(None).to_numpy()
    own = local.astype("M8[M]")
    return pd.DatetimeIndex(own + months + (local - own)).as_unit("us")


def _years_in_names(names: list[str], notes: list[str]) -> dict[int, str]:
    """Find the largest family of names that differ only in a year, such as POP2010, POP2011."""
    families: dict[str, list[str]] = defaultdict(lambda: [""] * len(names))
    for column, match in enumerate(map(_YEAR_IN_NAME.fullmatch, names)):
        if match:
            families[f"{match['before']}YEAR{match['after']}"][column] = match["year"]
    found = {family: period_columns(years) for family, years in families.items()}
    largest = max(found, key=lambda family: len(found[family]), default="")
    if len(found.get(largest, {})) < 3:
        return {}
    if others := [family for family in found if family != largest]:
        notes.append(f"read the columns {largest!r} across; left out {listing(others)}")
    return found[largest]


def find_wide(
    names: list[str], label: int | None, date_format: str | None, notes: list[str]
) -> TimeColumns | None:
    """Recognise names that are dates, or weaker signs of time beside a `label` for each row."""
    if periods := period_columns(names) or (label is not None and _years_in_names(names, notes)):
        texts = list(periods.values())
        try:
            times = parse_dates(encode(texts), date_format, notes)
            return TimeColumns(list(periods), times, wide=True)
        except BadCell as error:
            raise ValueError(f"the column name {texts[error.row]!r} {error}") from None
    steps = {column: int(m[1]) for column, m in enumerate(map(_STEP.fullmatch, names)) if m}
    steps = steps or {c: month for c, month in enumerate(map(month_number, names)) if month}
    if names[0].lower() == "v1":
        del steps[0]  # R's names, which start above the labels
    elif any(names[column][0] in "vV" for column in steps):
        return None
    if label == 0 and len(steps) >= 12 and (np.diff(list(steps.values())) == 1).all():
        return TimeColumns(list(steps), pd.Index(list(steps.values())), wide=True)
    return None


def _month_columns(names: list[str], free: list[int]) -> dict[int, int]:
    for start in range(len(free) - 11):
        months = {column: month for month, column in enumerate(free[start : start + 12], 1)}
        if all(could_be_month(names[column], month) for column, month in months.items()):
            return months
    return {column: month for column in free if (month := month_number(names[column]))}


def find_cycle(
    names: list[str], free: list[int], index: pd.Index, notes: list[str]
) -> TimeColumns | None:
    """Recognise months or quarters of each row's year, days of its month or hours of its day."""
    index = as_dates(index)
    if not isinstance(index, pd.DatetimeIndex) or not index.is_normalized:
        return None
    monthly = index.is_month_start.all()
    yearly = monthly and index.is_year_start.all()
    matches = {c: match for c in free if (match := _NUMBERED.fullmatch(names[c].lower()))}

    def numbered(units: str, *counts: int, first: int = 1) -> list[int]:
        """Return the columns that count up from `first`, if there are the right number of them."""
        found = [c for c, match in matches.items() if re.fullmatch(units, match["unit"])]
        numbers = [int(matches[column]["number"]) for column in found]
        return found if any(numbers == list(range(first, first + n)) for n in counts) else []

    # Rows may also be the days of each year's months, which have then been read as January's.
    if len(free) >= 6 and (yearly or (index.month.max() == 1 and index.year.nunique() > 1)):
        months = _month_columns(names, free)
        if len(set(months.values())) == len(months) >= 6:
            offsets = np.array(list(months.values())) - 1
            if offsets[-1] < offsets[0] and (np.diff(offsets) % 12 == 1).all():
                notes.append(f"each row was read as starting in {names[min(months)]} of its year")
                offsets = offsets[0] + np.arange(len(months))
            return TimeColumns(list(months), pd.Index(offsets))
    if yearly:
        if columns := numbered("|m|x|month", 12) or numbered("q|qtr|quarter", 4):
            return TimeColumns(columns, pd.RangeIndex(0, 12, 12 // len(columns)))
        if not any(names) and free == list(range(1, 13)):
            notes.append("took the 12 columns after the year for months; time=0 keeps them apart")
            return TimeColumns(free, pd.RangeIndex(12))
    if monthly and (columns := numbered("|d|day|value", 31)):
        return TimeColumns(columns, pd.to_timedelta(np.arange(31), "D").as_unit("us"))
    if monthly and len(index.unique()) > 1:
        return None
    clocks = [column for column in free if is_clock(names[column]) and ":" in names[column]]
    if len(clocks) >= 4:
        return TimeColumns(clocks, running_times(encode(names[column] for column in clocks)))
    if columns := numbered("|h|he|hr|hour", 24) or numbered("|h|hr|hour", 24, first=0):
        return TimeColumns(columns, pd.to_timedelta(np.arange(24), "h").as_unit("us"))
    return None
