"""From the fields of dates to the calendar: the order of day and month, centuries and weeks."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from ..columns._cells import BadCell, decode, factorize, require
from ._calendar import Calendar
from ._patterns import has_open_order, parse_fields, with_clocks

_ORDERS = {"dmy": "%d{0}%m{0}%{1}", "mdy": "%m{0}%d{0}%{1}", "ymd": "%{1}{0}%m{0}%d"}


def assemble(year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int) -> np.ndarray:
    """Return dates as datetime64, refusing the first that is not in the calendar."""
    valid = np.ones(len(year), bool)
    for field, highest in ((year, 9999), (month, 12), (day, 31)):
        valid &= (field >= 1) & (field <= highest) & (field == np.round(field))
    year, month, day = (np.where(valid, field, 1).astype(np.int32) for field in (year, month, day))
    months = (year - 1970) * 12 + month - 1
    # Converting months is slow, so each is converted once.
    starts = np.arange(months.min(), months.max() + 2).astype("datetime64[M]").astype("M8[D]")
    months -= months.min()
    require(valid & (day <= np.diff(starts).astype(int)[months]), "is not a valid date; correct it")
    return (starts[months] + (day - 1)).astype("datetime64[us]")


def week_starts(year: np.ndarray, week: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return each week's first day, in the calendar whose years have the weeks that occur."""
    require((week >= 1) & (week <= 53), "is not a valid date; correct it")
    into_year = duration((week - 1) * 7.0 * 86_400)

    def first_week(year: np.ndarray, weekday: str) -> np.ndarray:
        fourth = assemble(year, 1, 4).astype("datetime64[D]")
        return np.busday_offset(fourth, 0, roll="backward", weekmask=weekday)

    starts = {day: first_week(year, day) + into_year for day in ("Mon", "Sun")}
    possible = [day for day in starts if (starts[day] < first_week(year + 1, day)).all()]
    if not possible:
        notes.append("the years have more weeks than in a calendar; counted them from 1 January")
        return assemble(year, 1, 1) + into_year
    # A calendar with a week 53 that the file lacks leaves a gap, and so spans longer.
    weekday = min(possible, key=lambda day: np.ptp(starts[day]))
    if weekday == "Sun":
        notes.append("the weeks do not fit ISO 8601; read them as US weeks, which start on Sunday")
    return starts[weekday]


def duration(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def compact_times(digits: np.ndarray) -> np.ndarray:
    """Read numbers such as 183000 as the time since midnight."""
    hour, minute, second = digits // 10**4, digits // 100 % 100, digits % 100
    require((hour <= 24) & (minute < 60) & (second <= 60), "has no valid time of day; correct it")
    return (3600 * hour + 60 * minute + second).astype("m8[s]")


def parse_dates(
    cells: np.ndarray, date_format: str | None, notes: list[str], times: np.ndarray | None = None
) -> pd.Index:
    """Read a column of dates, with or without times, in one consistent order of day and month.

    `times`, from a column of times of day, only help to tell that order.
    """
    if date_format is not None:
        return _parse_with_format(cells, date_format, notes)
    return _parse_in_orders(cells, list(_ORDERS), notes, times)


def _parse_in_orders(
    cells: np.ndarray, orders: list[str], notes: list[str], times: np.ndarray | None = None
) -> pd.Index:
    days, clocks = parse_fields(cells, True)
    codes, first = factorize(days.view("S8"))
    if days["short"].all() and _spans_a_century(days["year"]):
        codes = first = np.arange(len(days))  # the same spelling is not the same day
    days = days[first]
    candidates, failures = {}, []
    for order in orders if days["mark"].any() else ["dmy"]:
        try:
            candidates[order] = _read_in_order(days, order, notes)
        except BadCell as failure:
            failures.append(failure)
    if not candidates:
        latest = max(failures, key=lambda failure: failure.row)
        raise BadCell(first[latest.row], str(latest))
    if "dmy" in candidates and (days["mark"] == ord(".")).any():
        candidates.pop("mdy", None)  # with points, the day comes first wherever it can
    candidates = _plausible(candidates, days, codes, clocks.times if times is None else times)
    dates = next(iter(candidates.values()))
    if (differs := _disagreement(candidates)).any():
        day, row = days[differs.argmax()], first[differs.argmax()]
        mark, year = chr(day["mark"]), "y" if day["short"] else "Y"
        clock = _clock_format(decode(cells[row]))
        formats = [f'date_format="{_ORDERS[key].format(mark, year)}{clock}"' for key in candidates]
        problem = "is ambiguous in its order of day and month"
        raise BadCell(row, f"{problem}; pass {' or '.join(formats)}")
    if days["short"].any():
        earliest, last = np.datetime_as_string(np.sort(dates)[[0, -1]], "Y")
        notes.append(f"two-digit years were read as {earliest} to {last}")
    return with_clocks(pd.DatetimeIndex(dates[codes], copy=False), clocks)


def _spans_a_century(short_years: np.ndarray) -> bool:
    years = np.unwrap(short_years.astype(np.int64), period=100)
    return bool(np.ptp(years) >= 100 and np.abs(np.diff(years)).max() <= 10)


def _parse_with_format(cells: np.ndarray, date_format: str, notes: list[str]) -> pd.Index:
    codes, first = factorize(cells)
    texts = [decode(cell) for cell in cells[first]]
    try:
        stamps = pd.to_datetime(texts, format=date_format, errors="coerce", utc="%z" in date_format)
    except (ValueError, re.error) as error:
        raise ValueError(f"date_format={date_format!r} is not a valid format: {error}") from None
    if not stamps.hasnans:
        return stamps.as_unit("us")[codes]
    # A format cannot describe an interval or a zone's name, but it still tells the order.
    order = "".join(re.findall(r"%([dmy])", date_format.replace("%Y", "%y")))
    if stamps.isna().all() and order in _ORDERS and has_open_order(texts[0]):
        with suppress(BadCell):
            return _parse_in_orders(cells, [order], notes)
    raise BadCell(first[stamps.isna().argmax()], f"does not match date_format={date_format!r}")


def _read_in_order(days: np.ndarray, order: str, notes: list[str]) -> np.ndarray:
    year, month, day = (days[name].astype(np.int64) for name in ("year", "month", "day"))
    loose, short, weekly = days["mark"] > 0, days["short"], days["week"] >= 0
    if order == "mdy":
        month, day = np.where(loose, day, month), np.where(loose, month, day)
    if order == "ymd":
        year, day = np.where(loose, day, year), np.where(loose, year * days["year_may_lead"], day)
    if short.any():
        # Neighbouring rows are close in time, which carries a series across 1999 to 2000.
        years = np.unwrap(year[short], period=100)
        latest = years.max() % 100
        year[short] = years - years.max() + latest + (2000 if latest < 50 else 1900)
    if weekly.any():
        return week_starts(year, days["week"], notes)
    return assemble(year, month, day)


def _disagreement(candidates: dict[str, np.ndarray]) -> np.ndarray:
    dates = np.array(list(candidates.values()))
    return (dates != dates[0]).any(axis=0)


def _plausible(
    candidates: dict[str, np.ndarray], days: np.ndarray, codes: np.ndarray, times: np.ndarray
) -> dict[str, np.ndarray]:
    """Keep the orders of day, month and year that make the most plausible series."""

    def sorted_either_way(dates: np.ndarray) -> bool:
        return bool((dates[1:] >= dates[:-1]).all() or (dates[1:] <= dates[:-1]).all())

    def not_anniversaries(dates: np.ndarray) -> bool:
        """Days mistaken for two-digit years fall on one odd date, year after year."""
        index = pd.DatetimeIndex(dates)
        same_day = index.day.nunique() == 1 and index.month.nunique() <= 2 < index.year.nunique()
        return not (days["short"][0] and same_day) or index.is_year_start.all()

    def evenly_spaced(dates: np.ndarray) -> bool:
        calendar = Calendar(pd.DatetimeIndex(np.unique(dates[codes] + times)))
        return calendar.regular and calendar.absent <= 0.1 * len(calendar.positions)

    for plausible in (sorted_either_way, not_anniversaries, evenly_spaced):
        if _disagreement(candidates).any():
            kept = {order: dates for order, dates in candidates.items() if plausible(dates)}
            candidates = kept or candidates
    return candidates


def _clock_format(cell: str) -> str:
    """Return the strptime codes for what follows the date, for use in a message."""
    match = re.search(r"([ T,]+)\d\d?([:.])\d\d(\2\d\d)?( ?[AP]M)?", cell, re.IGNORECASE)
    if match is None:
        return ""
    gap, mark, seconds, half = match.groups("")
    codes = ["%I" if half else "%H", "%M", *["%S"] * bool(seconds)]
    return gap + mark.join(codes) + (half and half[:-2] + "%p")
