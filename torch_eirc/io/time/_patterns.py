"""How dates and times of day are spelled, and the fields that they hold.

A pattern finds the fields in one cell of each shape, and NumPy reads them from all its cells.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns._cells import BadCell, by_shape, require
from ..columns._numbers import MARKERS, is_number
from ..columns._vocabulary import MONTHS, fold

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
        rf"{_YEAR}[-/ ]?[qkt](?P<quarter>\d)",  # quarter, kvartal, trimestre
        rf"q(?P<quarter>\d)[-/ ]?{_YEAR}",
        rf"(?P<quarter>\d)[qt][-/ ]?{_YEAR}",
        rf"{_YEAR}[- ]?[wvu](?P<week>\d\d)",  # week, vecka, uge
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
YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
PERIODS = ("year", "quarter", "month", "week", "day")
_UNTIL = re.compile(r" ?(?:[-/~\u2014]|\bto\b|\bbis\b) ?")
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


def split_year(cell: str) -> int | None:
    """Return the first year of a span such as 2019/20 or 2019-2020."""
    match = re.fullmatch(r"([12]\d{3}) ?[-/] ?(?:[12]\d)?(\d\d)", fold(cell))
    return int(match[1]) if match and (int(match[1]) + 1) % 100 == int(match[2]) else None


def is_date(cell: str) -> bool:
    """Tell whether a cell is spelled like a date or a span of dates, be it a valid one or not."""
    return len(cell) < 80 and _match(re.sub(r"\d", "1", cell), True) is not None


def period_of(cell: str) -> str | None:
    """Return which of the `PERIODS` a cell names, if it is a year or a date with no time of day."""
    if YEAR.fullmatch(cell):
        return "year"
    if re.fullmatch(YEAR.pattern + "(0[1-9]|1[0-2])", cell):
        return "month"
    match = _match(re.sub(r"\d", "1", cell), True) if len(cell) < 80 else None
    if match is None or match["hour"]:
        return None
    return next(
        (part for part in ("day", "week", "quarter") if match.groupdict().get(part)), "month"
    )


def has_open_order(cell: str) -> bool:
    """Tell whether a date is spelled like 01/02/2024, in which either field may be the day."""
    match = _match(cell, True)
    return match is not None and "mark" in match.groupdict()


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
def kind_of(cell: str) -> str:
    """Classify a cell as "date", "number", "clock", "missing" or "text"."""
    if cell.casefold() in MARKERS:
        return "missing"
    if len(cell) > 100:
        return "text"
    if is_number(cell, bare=True):
        return "number"
    if is_date(cell):
        return "date"
    if is_clock(cell):
        return "clock"
    return "number" if is_number(cell) else "text"


def column_kinds(columns: Iterable[Sequence[str]]) -> list[str]:
    """Return the commonest kind among the filled cells of each column."""
    kinds, dotted = [], []
    for position, cells in enumerate(columns):
        filled = [cell for cell in cells if kind_of(cell) != "missing"]
        votes = Counter(map(kind_of, filled))
        if votes["date"] > 2 and all(map(period_of, filled)):
            votes["number"] = 0  # years, beside their quarters or months
        kinds.append(max(votes, key=votes.__getitem__, default="missing"))
        if kinds[-1] == "date" and all(map(is_clock, filled)):
            dotted.append(position)
    # 18.00.00 reads as a date too, but beside another date it is the time of day.
    if dotted and kinds.count("date") > 1:
        kinds[dotted[-1]] = "clock"
    return kinds


@lru_cache(maxsize=4096)
def _match(cell: str, dated: bool) -> re.Match[str] | None:
    """Find the fields of a stamp, or those of an interval's start."""

    def stamp(text: str, patterns: list[re.Pattern[str]]) -> re.Match[str] | None:
        matches = filter(None, (pattern.fullmatch(text) for pattern in patterns))
        return next((m for m in matches if m.groupdict().get("name", "may") in MONTHS), None)

    text = re.sub(r" \([a-z/]+\)", "", _FILLER.sub(" ", fold(cell))).strip(" ,*")
    text = re.sub(r"^[(\[](.+), (.+)[)\]]$", r"\1 to \2", text)  # an interval of pandas
    patterns = _DATES if dated else _CLOCKS
    if whole := stamp(text, patterns):
        return whole
    for until in _UNTIL.finditer(text):
        start, rest = stamp(text[: until.start()], patterns), text[until.end() :]
        if start is None:
            continue
        end = stamp(rest, patterns)
        # "Jan 05 - Jan 11, 2020" does not start in 2005.
        alike = end and bool(start.groupdict().get("day")) == bool(end.groupdict().get("day"))
        if alike or (start["hour"] and stamp(rest, _CLOCKS)):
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


def parse_fields(cells: np.ndarray, dated: bool) -> tuple[np.ndarray, Clocks]:
    """Return the fields of each cell's date, if the cells are `dated`, and its time of day."""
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
    return parse_fields(cells, False)[1]


def running_times(cells: np.ndarray) -> pd.Index:
    """Read times of day as durations that carry on past midnight."""
    ticks = parse_clocks(cells).times.view(np.int64)
    return pd.TimedeltaIndex(np.unwrap(ticks, period=86_400 * 10**6).view("m8[us]"))


def with_clocks(days: pd.Index, clocks: Clocks) -> pd.Index:
    """Add times of day. A constant UTC offset is kept; one that changes is converted to UTC."""
    if days.tz is not None:
        return days + clocks.times
    # NumPy spares long files the passes in which pandas looks for overflow.
    local, offsets = pd.DatetimeIndex(days.to_numpy() + clocks.times, copy=False), clocks.offsets
    if offsets.max() == _NO_OFFSET:
        return local
    require(offsets != _NO_OFFSET, "has no time zone, unlike other rows; correct it")
    require(np.abs(offsets) < 1440, "has an impossible UTC offset; correct it")
    if offsets.min() == offsets.max():
        return local.tz_localize(timezone(timedelta(minutes=int(offsets[0]))))
    if (clocks.times == clocks.times[0]).all():
        return local  # daily data: UTC would move half of the year to another hour or day
    return (local - offsets.astype("timedelta64[m]")).tz_localize(UTC)
