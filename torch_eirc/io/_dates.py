"""From cells of text to dates and times of day.

A pattern finds the fields in one cell of each shape, and NumPy reads them from all its cells.
"""

import re
from contextlib import suppress
from datetime import UTC, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._cells import BadCell, by_shape, decode, factorize, require
from ._timeline import Timeline
from ._words import MONTHS, fold

_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|of|de|at)\b\.?"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b"
)
_ZONE = (
    r" ?(?P<zone>z|utc|gmt|[a-z]{1,3}t)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_CLOCK = (
    r"(?P<hour>\d\d?)"
    r"(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9})\d*)?)?"
    rf"|(?= ?[ap]\.?m)) ?(?:(?P<half>[ap])\.?m\.?)?{_ZONE}"
)
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_ANY_YEAR, _NAME, _GAP = r"(?P<year>\d\d|\d{4})", r"(?P<name>[^\W\d_]{3,})", r"[ ,./'-]"
_DATES = [
    re.compile(rf"{date}(?:(?:(?<=\d)[t_]|[ ,]+){_CLOCK})?")
    for date in (
        rf"{_YEAR} ?[-/.年년] ?{_MONTH} ?[-/.月월] ?{_DAY}[.日일]?",
        rf"{_YEAR}(?:[-/年년]|[- ]?m) ?{_MONTH}[月월]?",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_YEAR}[-/ ]?q(?P<quarter>\d)",
        rf"q(?P<quarter>\d)[-/ ]?{_YEAR}",
        rf"{_YEAR}[- ]?w(?P<week>\d\d)",
        rf"{_DAY}(?P<mark>[-/.]) ?{_MONTH}(?P=mark) ?{_ANY_YEAR}\.?",  # in any order
        rf"{_YEAR}{_GAP}*{_NAME}(?:{_GAP}*{_DAY})?\.?",
        rf"{_DAY}{_GAP}*{_NAME}{_GAP}*{_ANY_YEAR}\.?",
        rf"{_NAME}{_GAP}*(?:{_DAY}{_GAP}+)?{_ANY_YEAR}\.?",
        rf"(?P<year>\d\d){_GAP}*{_NAME}\.?",
    )
] + [
    re.compile(
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?:[t _:]|(?=\d\d:))"
        rf"(?P<hour>\d\d):?(?P<minute>\d\d):?(?P<second>\d\d)?{_ZONE}"
    )
]
_CLOCKS = [re.compile(_CLOCK), re.compile(r"(?P<hour>\d\d) - (?P<end>\d\d)")]
_UNTIL = re.compile(r" ?(?:[-/~\u2014]|\bto\b|\bbis\b) ?")
_ORDERS = {"dmy": "%d{0}%m{0}%{1}", "mdy": "%m{0}%d{0}%{1}", "ymd": "%{1}{0}%m{0}%d"}
_NO_OFFSET = np.iinfo(np.int16).min
# A date before the order of its fields is known. `mark` is 0 where the spelling tells the order.
_FIELDS = np.dtype(
    {
        "names": ["year", "month", "day", "week", "mark", "short", "year_may_lead"],
        "formats": ["i2", "i1", "i1", "i1", "u1", "?", "?"],
    }
)


class Clocks(NamedTuple):
    times: np.ndarray  # since midnight
    offsets: np.ndarray  # minutes east of UTC


def season_start(cell: str) -> int | None:
    """Return the first year of a span such as 2019/20 or 2019-2020."""
    match = re.fullmatch(r"([12]\d{3}) ?[-/] ?(?:[12]\d)?(\d\d)", fold(cell))
    return int(match[1]) if match and (int(match[1]) + 1) % 100 == int(match[2]) else None


def is_date(cell: str) -> bool:
    """Tell whether a cell is spelled like a date or a span of dates, be it a valid one or not."""
    return len(cell) < 80 and _match(re.sub(r"\d", "1", cell), True) is not None


def is_clock(cell: str) -> bool:
    """Tell whether a cell holds just a valid time of day, or a span of them."""
    if (match := _match(cell, False)) is None:
        return False
    part = match.groupdict()
    hour, minute, second = (int(part.get(name) or 0) for name in ("hour", "minute", "second"))
    if "end" in part and int(part["end"]) % 24 != (hour + 1) % 24:
        return False
    return hour <= (12 if part.get("half") else 24) and minute < 60 and second <= 60


@lru_cache(maxsize=4096)
def _match(cell: str, dated: bool) -> re.Match[str] | None:
    """Find the fields of a stamp, or those of an interval's start."""

    def stamp(text: str, patterns: list[re.Pattern[str]]) -> re.Match[str] | None:
        matches = filter(None, (pattern.fullmatch(text) for pattern in patterns))
        return next((m for m in matches if m.groupdict().get("name", "may") in MONTHS), None)

    text = re.sub(r" \([a-z/]+\)", "", _FILLER.sub(" ", fold(cell))).strip(" ,")
    patterns = _DATES if dated else _CLOCKS
    if whole := stamp(text, patterns):
        return whole
    for until in _UNTIL.finditer(text):
        start, end = stamp(text[: until.start()], patterns), text[until.end() :]
        if start and (stamp(end, patterns) or (start["hour"] and stamp(end, _CLOCKS))):
            return start
    return None


def _field(match: re.Match[str], digits: np.ndarray, name: str, default: int = 0) -> np.ndarray:
    """Read the group `name` from every row of `digits`."""
    if not match.groupdict().get(name):
        return np.array(default, np.int64)
    start = sum(map(str.isdecimal, match.string[: match.start(name)]))
    value = digits[:, start].astype(np.int64)
    for place in range(start + 1, start + len(match[name])):
        value *= 10
        value += digits[:, place]
    return value


def _date_fields(match: re.Match[str], digits: np.ndarray) -> np.ndarray:
    part, days = match.groupdict(""), np.zeros(len(digits), _FIELDS)
    days["year"] = _field(match, digits, "year")
    days["month"] = _field(match, digits, "month", MONTHS.get(part.get("name", ""), 1))
    days["day"] = _field(match, digits, "day", 1)
    days["week"] = _field(match, digits, "week", -1)
    if "quarter" in part:
        days["month"] = 3 * _field(match, digits, "quarter") - 2
    days["short"] = len(part["year"]) == 2
    if "mark" in part:
        days["mark"] = ord(part["mark"])
        days["year_may_lead"] = len(part["year"]) == len(part["day"]) == 2
    return days


def _clock_fields(match: re.Match[str], digits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return microseconds since midnight, or -1 where the time is impossible, and the offsets."""
    part = match.groupdict("")
    hour, minute, second = (_field(match, digits, name) for name in ("hour", "minute", "second"))
    valid = (hour <= (12 if part.get("half") else 24)) & (minute < 60) & (second <= 60)
    if part.get("half"):
        hour = hour % 12 + 12 * (part["half"] == "p")
    time = (3600 * hour + 60 * minute + second) * 10**6
    if fraction := part.get("fraction"):
        microseconds = _field(match, digits, "fraction") * 10.0 ** (6 - len(fraction))
        time += microseconds.round().astype(int)
    offset = np.array(0 if part.get("zone") in ("z", "utc", "gmt") else _NO_OFFSET)
    if part.get("sign"):
        offset = 60 * _field(match, digits, "hours") + _field(match, digits, "minutes")
        offset *= -1 if part["sign"] == "-" else 1
    return np.where(valid, time, -1), offset


def _take_apart(cells: np.ndarray, dated: bool) -> tuple[np.ndarray, Clocks]:
    days = np.zeros(len(cells) * dated, _FIELDS)
    times, offsets = np.empty(len(cells), np.int64), np.empty(len(cells), np.int16)
    for rows, cell, digits in by_shape(cells):
        match = _match(re.sub(r"\d", "1", cell), dated)
        if match is None and dated:
            advice = "correct it, or describe it with date_format=FORMAT"
            if rows[0] == 0:
                advice += "; time=False numbers the rows instead"
            raise BadCell(rows[0], f"is not a known kind of date; {advice}")
        if match is None:
            raise BadCell(rows[0], "has no valid time of day; correct it")
        if dated:
            days.view(np.int64)[rows] = _date_fields(match, digits).view(np.int64)
        times[rows], offsets[rows] = _clock_fields(match, digits)
    require(times >= 0, "has no valid time of day; correct it")
    if _NO_OFFSET < offsets.min() < offsets.max() <= 0:
        # In 00:00-01:00, 01:00-02:00, what looks like an offset is the end of an interval.
        lengths = (-offsets - times // (60 * 10**6)) % 1440
        if np.mean(lengths == lengths[0]) > 0.9:
            offsets[:] = _NO_OFFSET
    return days, Clocks(times.view("timedelta64[us]"), offsets)


def parse_clocks(cells: np.ndarray) -> Clocks:
    return _take_apart(cells, False)[1]


def running_times(cells: np.ndarray) -> pd.Index:
    """Read times of day as durations that carry on past midnight."""
    ticks = parse_clocks(cells).times.view(np.int64)
    return pd.TimedeltaIndex(np.unwrap(ticks, period=86_400 * 10**6).view("m8[us]"))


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
    days, clocks = _take_apart(cells, True)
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
    match = _match(texts[0], True)
    if stamps.isna().all() and order in _ORDERS and match and "mark" in match.groupdict():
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
        timeline = Timeline(pd.DatetimeIndex(np.unique(dates[codes] + times)))
        return timeline.regular and timeline.absent <= 0.1 * len(timeline.positions)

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


def with_clocks(days: pd.Index, clocks: Clocks) -> pd.Index:
    """Add times of day. A constant UTC offset is kept; one that changes is converted to UTC."""
    local, offsets = days + clocks.times, clocks.offsets
    if offsets.max() == _NO_OFFSET or local.tz is not None:
        return local
    require(offsets != _NO_OFFSET, "has no time zone, unlike other rows; correct it")
    require(np.abs(offsets) < 1440, "has an impossible UTC offset; correct it")
    if offsets.min() == offsets.max():
        return local.tz_localize(timezone(timedelta(minutes=int(offsets[0]))))
    if (clocks.times == clocks.times[0]).all():
        return local  # daily data: UTC would move half of the year to another hour or day
    return (local - offsets.astype("timedelta64[m]")).tz_localize(UTC)
