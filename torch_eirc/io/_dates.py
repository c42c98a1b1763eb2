"""From cells of text to dates and times of day."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, date, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._numbers import ASCII_FORMS
from ._timeline import Timeline

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|of|de|at)\b\.?"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b"
)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[t_]|[ ,]+)(?P<hour>\d\d?)"
    r"(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|gmt|[a-z]{1,3}t)?"
    r" ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_ORDERS = {"dmy": "%d{0}%m{0}%{1}", "mdy": "%m{0}%d{0}%{1}", "ymd": "%{1}{0}%m{0}%d"}


class Clock(NamedTuple):
    seconds: float
    offset: int | None  # seconds east of UTC


class _Date(NamedTuple):
    """A date before the order of its fields is known: (year, month, day) under each order."""

    readings: dict[str, tuple[int, int, int]]
    short_year: bool = False


class BadCell(ValueError):
    """A problem with the cell in `row`, to which the caller adds the line and the column."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def fold(text: str) -> str:
    """Lower the case and drop accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFD", text.translate(ASCII_FORMS))
        text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", text))
    return text.lower()


def month_number(cell: str) -> int | None:
    return _MONTHS.get(fold(cell).rstrip("."))


def is_date(cell: str) -> bool:
    """Tell whether a cell is spelled like a date, be it a valid one or not."""
    return len(cell) < 60 and _take_apart(cell)[0] is not None


@lru_cache(maxsize=4096)
def parse_clock(cell: str) -> Clock | None:
    """Read a time of day that stands alone in its cell."""
    match = _CLOCK.match(fold(cell))
    return _clock(match) if match else None


def _clock(match: re.Match[str]) -> Clock | None:
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > (12 if match["half"] else 24) or minute > 59 or second >= 61:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    offset = 0 if match["zone"] in ("z", "utc", "gmt") else None
    if match["sign"]:
        offset = int(match["sign"] + "1") * (
            3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        )
    return Clock(3600 * hour + 60 * minute + second, offset)


def _take_apart(cell: str) -> tuple[_Date | None, Clock | None]:
    head, _, tail = cell.partition(" ")
    if ":" in tail and (day := _date(head)) and (clock := parse_clock(tail)):
        return day, clock  # the usual form, whose halves recur and so come from the caches
    text = _FILLER.sub(" ", fold(cell)).strip(" ,")
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)[t _](\d\d):?(\d\d):?(\d\d)?(z?)", text):
        text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups("00"))
    match = _CLOCK.search(text, 1)
    if match and (day := _date(text[: match.start()].strip(" ,"))):
        clock = _clock(match)
        return (day, clock) if clock else (None, None)
    return _date(text), None


@lru_cache(maxsize=256)
def _date(text: str) -> _Date | None:
    def fixed(year: str | int, month: str | int, day: str | int = 1) -> _Date:
        return _Date(dict.fromkeys(_ORDERS, (int(year), int(month), int(day))))

    if match := re.fullmatch(r"(\d{4}) ?[-/.年년] ?(\d\d?) ?[-/.月월] ?(\d\d?)[.日일]?", text):
        return fixed(*match.groups())
    if match := re.fullmatch(r"(\d{4})(?:[-/年년]|[- ]?m) ?(\d\d?)[月월]?", text):
        return fixed(*match.groups())
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return fixed(match[2], match[1])
    if match := re.fullmatch(r"(\d{4})[-/ ]?q([1-4])|q([1-4])[-/ ]?(\d{4})", text):
        return fixed(match[1] or match[4], 3 * int(match[2] or match[3]) - 2)
    if match := re.fullmatch(r"([12]\d{3})[- ]?w(0[1-9]|[1-4]\d|5[0-3])", text):
        monday = date.fromisocalendar(int(match[1]), 1, 1) + timedelta(weeks=int(match[2]) - 1)
        return fixed(monday.year, monday.month, monday.day)
    if match := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{4})\.?", text):
        a, b, c = map(int, match.group(1, 3, 4))
        readings = {"dmy": (c, b, a)}
        if match[2] != "." or b > 12:  # with points, the day comes first wherever it can
            readings["mdy"] = (c, a, b)
        if len(match[4]) == len(match[1]) == 2:
            readings["ymd"] = (a, b, c)
        return _Date(readings, len(match[4]) == 2)

    words = re.findall(r"[a-z]+", text)
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or words[0] not in _MONTHS or re.search(r"[^\w ,./'-]", text):
        return None
    month = _MONTHS[words[0]]
    match [len(number) for number in numbers]:
        case [4]:
            return fixed(numbers[0], month)
        case [4, 1 | 2]:
            return fixed(numbers[0], month, numbers[1])
        case [1 | 2, 4]:
            return fixed(numbers[1], month, numbers[0])
        case [1 | 2, 2]:
            return fixed(numbers[1], month, numbers[0])._replace(short_year=True)
        case [2]:
            return fixed(numbers[0], month)._replace(short_year=True)
    return None


def assemble(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return dates as datetime64, refusing the first that is not in the calendar."""
    fields = np.stack(np.broadcast_arrays(year, month, day))
    valid = (fields >= 1) & (fields <= np.array([[9999], [12], [31]])) & (fields == fields.round())
    year, month, day = np.where(valid, fields, 1).astype(np.int64)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    valid = valid.all(0) & (days.astype("datetime64[M]") == months)
    if not valid.all():
        raise BadCell(int(valid.argmin()), "is not a valid date; correct it")
    return days.astype("datetime64[us]")


def duration(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def parse_dates(
    cells: Sequence[str], date_format: str | None, notes: list[str], times: Sequence[str] = ()
) -> pd.Index:
    """Read a column of dates, with or without times, in one consistent spelling.

    `times`, a column of times of day, only helps to tell the order of day and month.
    """
    if date_format is not None:
        return _parse_with_format(cells, date_format)
    if all(map(_ISO.fullmatch, cells)):
        stamps = pd.to_datetime(list(cells), format="ISO8601", errors="coerce")
        if not stamps.hasnans:
            return stamps.as_unit("us")

    days, clocks = [], []
    for row, cell in enumerate(cells):
        day, clock = _take_apart(cell)
        if day is None:
            raise BadCell(
                row,
                "is not a known kind of date; correct it, describe it with date_format=FORMAT, "
                "or pass time=False",
            )
        days.append(day)
        clocks.append(clock or Clock(0, None))

    candidates, failures = {}, []
    for order in _ORDERS:
        try:
            candidates[order] = _read_in_order(days, order)
        except BadCell as failure:
            failures.append(failure)
    if not candidates:
        raise max(failures, key=lambda failure: failure.row)
    hints = [parse_clock(time) or Clock(0, None) for time in times] or clocks
    dates = _choose_order(candidates, cells, days, time_of_day(hints))
    if any(day.short_year for day in days):
        first, last = np.datetime_as_string(np.sort(dates)[[0, -1]], "Y")
        notes.append(f"two-digit years were read as {first} to {last}")
    return with_clocks(pd.DatetimeIndex(dates), clocks)


def _parse_with_format(cells: Sequence[str], date_format: str) -> pd.Index:
    try:
        stamps = pd.to_datetime(
            list(cells), format=date_format, errors="coerce", utc="%z" in date_format
        )
    except (ValueError, re.error) as error:
        raise ValueError(f"date_format={date_format!r} is not a valid format: {error}") from None
    if stamps.hasnans:
        raise BadCell(int(stamps.isna().argmax()), f"does not match date_format={date_format!r}")
    return stamps.as_unit("us")


def _read_in_order(days: list[_Date], order: str) -> np.ndarray:
    year, month, day = np.array([each.readings.get(order, (0, 0, 0)) for each in days]).T
    short = np.array([each.short_year for each in days])
    if short.any():
        # Neighbouring rows are close in time, which carries a series across 1999 to 2000.
        years = np.unwrap(year[short], period=100)
        latest = years.max() % 100
        year[short] = years - years.max() + latest + (2000 if latest < 50 else 1900)
    return assemble(year, month, day)


def _choose_order(
    candidates: dict[str, np.ndarray], cells: Sequence[str], days: list[_Date], times: np.ndarray
) -> np.ndarray:
    """Keep the one order of day, month and year that makes a plausible series, or refuse."""

    def sorted_either_way(dates: np.ndarray) -> bool:
        return bool((dates[1:] >= dates[:-1]).all() or (dates[1:] <= dates[:-1]).all())

    def not_anniversaries(dates: np.ndarray) -> bool:
        """Days mistaken for two-digit years fall on one odd date, year after year."""
        index = pd.DatetimeIndex(dates)
        same_day = index.day.nunique() == 1 and index.month.nunique() <= 2 < index.year.nunique()
        return not (days[0].short_year and same_day) or index.is_year_start.all()

    def evenly_spaced(dates: np.ndarray) -> bool:
        timeline = Timeline(pd.DatetimeIndex(np.unique(dates + times)))
        return timeline.regular and timeline.absent <= 0.1 * len(timeline.positions)

    for plausible in (sorted_either_way, not_anniversaries, evenly_spaced):
        first, *others = candidates.values()
        if all((first == other).all() for other in others):
            return first
        kept = {order: dates for order, dates in candidates.items() if plausible(dates)}
        candidates = kept or candidates
    first, *others = candidates.values()
    differs = np.any([first != other for other in others], axis=0)
    if not differs.any():
        return first
    row = int(differs.argmax())
    mark = next(character for character in cells[row] if character in "-/.")
    year = "y" if days[row].short_year else "Y"
    clock = _clock_format(cells[row])
    formats = [f'date_format="{_ORDERS[key].format(mark, year)}{clock}"' for key in candidates]
    raise BadCell(row, f"is ambiguous in its order of day and month; pass {' or '.join(formats)}")


def _clock_format(cell: str) -> str:
    """Return the strptime codes for what follows the date, for use in a message."""
    match = re.search(r"([ T,]+)\d\d?([:.])\d\d(\2\d\d)?( ?[AP]M)?", cell, re.IGNORECASE)
    if match is None:
        return ""
    gap, mark, seconds, half = match.groups("")
    codes = ["%I" if half else "%H", "%M", *["%S"] * bool(seconds)]
    return gap + mark.join(codes) + (half and half[:-2] + "%p")


def time_of_day(clocks: Sequence[Clock]) -> np.ndarray:
    return duration(np.array([clock.seconds for clock in clocks], dtype=np.float64))


def with_clocks(days: pd.Index, clocks: Sequence[Clock]) -> pd.Index:
    """Add times of day. A constant UTC offset is kept; one that changes is converted to UTC."""
    local = days + time_of_day(clocks)
    offsets = [clock.offset for clock in clocks]
    known = [offset for offset in offsets if offset is not None]
    if not known or local.tz is not None:
        return local
    if len(known) < len(offsets):
        raise BadCell(offsets.index(None), "has no time zone, unlike other rows; correct it")
    if max(map(abs, known)) >= 86_400:
        raise BadCell(int(np.abs(known).argmax()), "has an impossible UTC offset; correct it")
    if len(set(known)) == 1:
        return local.tz_localize(timezone(timedelta(seconds=known[0])))
    if len({clock.seconds for clock in clocks}) == 1:
        return local  # daily data: UTC would move half of the year to another hour or day
    return (local - duration(np.array(known, dtype=np.float64))).tz_localize(UTC)
