"""Time in one column of numbers: years, 20240131, Unix or spreadsheet time, or a plain axis."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from ..columns._cells import BadCell, disorder, one_way, require
from ..columns._table import Table
from ..columns._vocabulary import may_name_time, named_part, names_a_date, names_a_time, words_of
from ._dates import assemble, compact_times, duration, parse_dates, week_starts

_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(\d\d){2,5}")  # 20240131 to 20240131235959
_PARTS = {"quarter": 4, "month": 12, "week": 53}  # of a year, at most
_UNIX_NAME = re.compile(r"time|\b(dt|ts|utc|unix|epoch)\b")
_UNIX_SCALES = (1, 1e3, 1e6, 1e9)  # seconds to nanoseconds
# Numbers without a telling name pass for time only within these.
_LIKELY_UNIX = (1e9, 2e9)  # 2001 to 2033
_LIKELY_SPREADSHEET = (29_221, 51_136)  # 1980 to 2039


def read_axis(
    table: Table, column: int, notes: list[str], *, chosen: bool, years: bool, stacked: bool
) -> pd.Index | None:
    """Return the time that a column tells, or None if it is a measurement.

    The user has `chosen` it, it is known to hold `years`, or it may start again if `stacked`.
    """
    name = table.names[column]
    dated, named = chosen or names_a_date(name), chosen or may_name_time(name)
    if _UNIX_NAME.search(words_of(name)) and not named:
        named = _likely_epoch(table, column) == "unix"
    stamps = _from_periods(table, column, dated, stacked, notes)
    if stamps is None:
        stamps = _from_compact(table, column, dated, stacked)
    if stamps is None and named:
        stamps = _from_dotted_months(table, column)
    if stamps is not None or not (named or years or (not name and any(table.names))):
        return stamps

    values = table.numbers(column)
    known = values[np.isfinite(values)]
    restarts = stacked and disorder(known) <= 0.25
    steps = np.diff(np.unique(known) if restarts else known)
    leads = column == 0 and not restarts
    steady = one_way(steps) and (leads or np.allclose(steps, steps[:1], rtol=0.25))
    if not (dated or years or steady):
        return None  # a measurement that happens to be called T or time
    require(np.isfinite(values), "is missing; fill it in")
    low, high, whole = values.min(), values.max(), (values == values.round()).all()
    if whole and low >= 1000 and high <= 2500 and (years or (dated and not chosen)):
        return pd.DatetimeIndex(assemble(values, 1, 1))
    for scale in _UNIX_SCALES:
        if named and low >= 1e8 * scale and high < 5e9 * scale:
            notes.append(f"read the column {name!r} as Unix time, in UTC")
            return pd.DatetimeIndex(np.datetime64(0, "us") + duration(values / scale))
    in_days = named_part(name) in ("day", "week", "month", "quarter")
    calendar = names_a_date(name) or (in_days and _likely_epoch(table, column) == "spreadsheet")
    if calendar and low >= 10_000 and high < 80_000:
        notes.append(f"read the column {name!r} as spreadsheet days since 1899-12-30")
        return pd.DatetimeIndex(_SPREADSHEET_EPOCH + duration(np.round(values * 86_400)))
    if not (chosen or years or steady or stacked) and 2 * len(pd.unique(values)) < len(values):
        return None
    return pd.Index(values.astype(np.int64) if whole and max(-low, high) < 2**53 else values)


def _likely_epoch(table: Table, column: int) -> str | None:
    """Return "unix" or "spreadsheet" if a column advances evenly through such recent times."""
    values = table.whole_numbers(column)
    if values is None and table.data[column].dtype.kind == "f":
        values = table.data[column]
    if values is None or len(values) < 3:
        return None
    low, high, steps = values.min(), values.max(), np.diff(values[:1000])
    usual = np.median(steps)
    if not one_way(steps) or np.isclose(steps, usual, rtol=0.11).mean() < 0.7:
        return None
    if any(
        _LIKELY_UNIX[0] <= low / scale < high / scale < _LIKELY_UNIX[1] for scale in _UNIX_SCALES
    ):
        return "unix"
    return "spreadsheet" if _LIKELY_SPREADSHEET[0] <= low < high < _LIKELY_SPREADSHEET[1] else None


def describe_lost_dates(table: Table, column: int) -> list[str]:
    """Warn of a column that stays plain numbers, although they may be dates."""
    name, likeness = table.names[column] or str(column), _likely_epoch(table, column)
    if likeness == "unix":
        doubt = f"may be Unix time; if so, pass time={table.names[column] or column!r}"
    elif likeness == "spreadsheet":
        doubt = "may be a spreadsheet's days since 1899-12-30; if so, name the column 'date'"
    elif names_a_date(name) and all(re.fullmatch(r"\d{5,8}", c) for c in table.samples[column]):
        doubt = 'are no known kind of date; describe them with date_format=FORMAT, such as "%y%m%d"'
    else:
        return []
    return [f"the numbers in {name!r} {doubt}"]


def period_unit(numbers: np.ndarray, name: str, is_axis: bool) -> str | None:
    """Tell whether numbers such as 202405 or 20241 count each year's weeks, months or quarters.

    A name such as "date" settles that they do. Otherwise they must start again with a new year,
    or be the rows' labels (`is_axis`) under no name such as "step".
    """
    if not len(numbers) or not 15_000 < numbers.min() <= numbers.max() < 220_100:
        return None
    years, parts = np.divmod(np.unique(numbers), 100 if numbers.min() > 10**5 else 10)
    words = words_of(name)
    says_week = "week" in words or named_part(name) == "week"
    if not says_week and 12 < parts.max() <= 31 and np.isin(years % 100, range(1, 13)).all():
        return None  # 200131 may be the last of January
    is_weekly = says_week or np.mean(parts > 12) > 0.2 * (years[-1] > years[0])  # not by a slip
    unit = "quarter" if numbers.min() < 10**5 else "week" if is_weekly else "month"
    if not np.isin(parts, range(1, _PARTS[unit] + 1)).all() or years[0] < 1500 or years[-1] > 2200:
        return None
    steps = np.diff(years * _PARTS[unit] + parts)
    is_even = len(steps) > 3 and np.mean(steps == np.median(steps)) > 0.7
    starts_again = is_even and 1 <= years[-1] - years[0] <= len(steps) / 3
    is_told = names_a_time(name) or unit in words
    is_label = is_axis and (unit == "month" or not may_name_time(name))
    return unit if starts_again or (unit != "quarter" and (is_told or is_label)) else None


def period_starts(numbers: np.ndarray, unit: str, notes: list[str]) -> pd.DatetimeIndex:
    """The first days of the periods that `period_unit` has recognised."""
    years, parts = np.divmod(numbers, 10 if unit == "quarter" else 100)
    if unit == "week":
        return pd.DatetimeIndex(week_starts(years, parts, notes))
    return pd.DatetimeIndex(assemble(years, parts if unit == "month" else 3 * parts - 2, 1))


def counts_periods(table: Table, column: int) -> bool:
    """Tell whether a column's values alone show it to be such numbers."""
    values = table.whole_numbers(column) if len(table.samples[column][0]) in (5, 6) else None
    return values is not None and period_unit(values, "", False) is not None


def _from_periods(
    table: Table, column: int, dated: bool, stacked: bool, notes: list[str]
) -> pd.Index | None:
    values, name = table.whole_numbers(column), table.names[column]
    if values is None or not (dated or disorder(values) <= (0.25 if stacked else 0)):
        return None
    is_axis = dated or may_name_time(name) or (not name and any(table.names))
    unit = period_unit(values, name, is_axis)
    if unit is None or not (is_axis or stacked or pd.Index(values).is_unique):
        return None  # where they repeat, another column may tell the day
    if not (may_name_time(name) or unit in words_of(name)):
        notes.append(f"read numbers such as {values[0]:.0f} as a year and its {unit}")
    return period_starts(values, unit, notes)


def _from_compact(table: Table, column: int, dated: bool, stacked: bool) -> pd.Index | None:
    """Read stamps without marks between their fields, such as 20240131."""
    values = table.whole_numbers(column)
    if values is None or not _COMPACT.fullmatch(lowest := f"{values.min():.0f}"):
        return None
    width = len(lowest)
    ordered = disorder(values) <= (0.25 if stacked else 0)
    modern = values.max() < 2200 * 10 ** (width - 4)
    if not modern or not (dated or ordered):
        return None
    date, time = np.divmod(values.astype(np.int64) * 10 ** (14 - width), 10**6)
    try:
        days = assemble(date // 10**4, date // 100 % 100, date % 100)
        return pd.DatetimeIndex(days + compact_times(time))
    except BadCell as error:
        if dated and width == 8 and error.row:  # longer ones may be Unix times
            raise
        return None


def _from_dotted_months(table: Table, column: int) -> pd.Index | None:
    """Read 05.2024 and 2024.05, which pandas takes for decimals."""
    sample = table.samples[column]
    # Unlike the last four digits of decimals, years recur.
    recur = len({cell[3:] for cell in sample}) < len(sample)
    month_first = recur and all(re.fullmatch(r"(0\d|1[0-2])\.[12]\d{3}", cell) for cell in sample)
    if month_first or all(re.fullmatch(r"[12]\d{3}\.(0[1-9]|1[0-2])", cell) for cell in sample):
        with suppress(BadCell):
            return parse_dates(np.strings.replace(table.cells(column), b".", b"/"), None, [])
    return None
