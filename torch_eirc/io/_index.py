"""Finding the columns of a table that tell the time, and making an index of them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._dates import (
    BadCell,
    Clock,
    assemble,
    duration,
    fold,
    month_number,
    parse_clock,
    parse_dates,
    with_clocks,
)
from ._numbers import NumberReader
from ._split import column_kinds, sample_of
from ._table import Table

_PARTS = {
    "year": "year yr yyyy yy jahr annee an ano anno jaar 年",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mm monat mois mes mese maand 月",
    "week": "week wk woche kw semaine semana",
    "day": "day dy dd da tag jour dia giorno dag 日",
    "yearday": "doy dayofyear yday",
    "hour": "hour hr hh stunde heure hora ora uur",
    "minute": "minute mn min",
    "second": "second sec ss",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_DATE_NAME = re.compile(r"\b(date|datum|fecha|datetime|timestamp|ds|yyyymm(dd)?)\b|日期|日付")
_TIME_NAME = re.compile(r"(t|time|zeit|temps|tiempo|step|index|period|epoch|unix|ts)( \w+)?")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", fold(name)))


def _part(name: str) -> str | None:
    return _PART_OF.get(_words(name).replace(" ", ""))


def names_a_time(name: str) -> bool:
    """Tell whether a column's name suggests a date or a part of one."""
    return bool(_DATE_NAME.search(_words(name))) or _part(name) is not None


class IndexReader:
    """Builds a table's index, and records in `used` the columns that went into it."""

    def __init__(
        self, table: Table, numbers: NumberReader, date_format: str | None, notes: list[str]
    ) -> None:
        self._table, self._numbers = table, numbers
        self._date_format, self._notes = date_format, notes
        self.used: list[int] = []

    def read(self, chosen: list[int] | None) -> pd.Index | None:
        """Return the index from the `chosen` columns, or from those that look like time."""
        columns = chosen or [c for c, cells in enumerate(self._table.columns) if any(cells)]
        try:
            index = self._read(columns, bool(chosen))
        except BadCell as error:
            cells = " ".join(self._table.columns[column][error.row] for column in self.used)
            line = self._table.lines[error.row]
            raise ValueError(f"line {line}: the time {cells[:60]!r} {error}") from None
        if index is None:
            self.used = []
            return None
        names = [self._table.names[column] for column in self.used]
        return index.rename(names[0] if len(names) == 1 and names[0] else "time")

    def _read(self, columns: list[int], chosen: bool) -> pd.Index | None:
        samples = [sample_of(self._cells(column), 30) for column in columns]
        kinds = dict(zip(columns, column_kinds(samples), strict=True))
        parts: dict[str, int] = {}
        for column in columns:
            if part := _part(self._table.names[column]):
                parts.setdefault(part, column)
        clock = next((column for column in columns if kinds[column] == "clock"), None)
        dates = [column for column in columns if kinds[column] == "date"]
        named = [column for column in columns if self._is_time_name(column)]

        if self._date_format is not None:
            first = (dates or named or columns)[0]
            whole = re.search("%[HI]", self._date_format)
            if whole and (chosen or (clock is not None and ":" not in self._cells(first)[0])):
                self.used = columns if chosen else list(dict.fromkeys([first, clock or first]))
                cells = zip(*map(self._cells, self.used), strict=True)
                return parse_dates([" ".join(row) for row in cells], self._date_format, self._notes)
            dates = [first]
        if dates:
            self.used = dates[:1]
            times = () if clock is None else self._cells(clock)
            days = parse_dates(self._cells(dates[0]), self._date_format, self._notes, times)
            return self._add_time_of_day(days, clock, parts, columns)

        if not any(self._table.names):
            parts = self._unnamed_parts(columns)
        if "year" in parts and len(parts) > 1 and (days := self._from_parts(parts)) is not None:
            return self._add_time_of_day(days, clock, parts, columns)
        numeric = [column for column in columns if kinds[column] == "number"]
        if not chosen and sum(kind == "number" for kind in kinds.values()) < 2:
            numeric = []  # the only numbers are the series itself
        for column in numeric:
            if chosen or column in named or column in (columns[0], parts.get("year")):
                self.used = [column]
                index = self._from_numbers(column, chosen, column == parts.get("year"))
                if index is not None:
                    return self._add_time_of_day(index, clock, parts, columns)
        if clock is not None:
            self.used = [clock]
            seconds = np.array([each.seconds for each in self._clocks(clock)], dtype=np.float64)
            return pd.TimedeltaIndex(duration(np.unwrap(seconds, period=86_400)))
        unread = [c for c in (columns if chosen else named) if kinds[c] == "text"]
        if unread and (chosen or re.search(r"\d", self._cells(unread[0])[0])):
            self.used = unread[:1]
            return parse_dates(self._cells(unread[0]), None, self._notes)
        return None

    def _cells(self, column: int) -> Sequence[str]:
        return self._table.columns[column]

    def _is_time_name(self, column: int) -> bool:
        name = self._table.names[column]
        return names_a_time(name) or bool(_TIME_NAME.fullmatch(_words(name)))

    def _values(self, column: int) -> np.ndarray:
        return self._numbers.read(column, self._table.names[column] or str(column))

    def _clocks(self, column: int) -> list[Clock]:
        clocks = [parse_clock(cell) for cell in self._cells(column)]
        if None in clocks:
            raise BadCell(clocks.index(None), "has no valid time of day; correct it")
        return [clock for clock in clocks if clock is not None]

    def _add_time_of_day(
        self, days: pd.Index, clock: int | None, parts: dict[str, int], columns: list[int]
    ) -> pd.Index:
        if not isinstance(days, pd.DatetimeIndex) or not days.is_normalized:
            return days
        if clock is None and days.has_duplicates:  # 18.30 under "Time" looks like a number
            for column in set(columns) - set(self.used):
                if self._is_time_name(column) and all(map(parse_clock, self._cells(column))):
                    clock = column
        if clock is not None:
            self.used.append(clock)
            return with_clocks(days, self._clocks(clock))
        for part, size, limit in (("hour", 3600, 24), ("minute", 60, 59), ("second", 1, 60)):
            if part not in parts or not days.has_duplicates:
                break
            self.used.append(parts[part])
            values = self._values(parts[part])
            valid = (values >= 0) & (values <= limit)
            if not valid.all():
                raise BadCell(int(valid.argmin()), f"has no valid {part}; correct it")
            days = days + duration(values * size)
        return days

    def _unnamed_parts(self, columns: list[int]) -> dict[str, int]:
        """Recognise leading columns of year, month, day and hour in a file without names."""
        parts: dict[str, int] = {}
        rows: list[tuple[int, ...]] = [()] * len(self._table.lines)
        limits = {"year": (1600, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 24)}
        for (part, (low, high)), column in zip(limits.items(), columns[:-1], strict=False):
            cells = self._cells(column)
            if not all(cell.isdecimal() and low <= int(cell) <= high for cell in cells):
                break
            parts[part] = column
            rows = [(*row, int(cell)) for row, cell in zip(rows, cells, strict=True)]
            if len(set(rows)) == len(rows):
                return parts if sorted(rows) in (rows, rows[::-1]) else {}
        return {}

    def _from_parts(self, parts: dict[str, int]) -> pd.Index | None:
        finer = next(
            (part for part in ("month", "quarter", "yearday", "week", "day") if part in parts), None
        )
        if finer is None or not self._numbers.is_numeric(parts["year"]):
            return None
        self.used = [parts["year"], parts[finer]]
        year, one = self._values(parts["year"]), np.ones(1)
        if np.nanmax(year) < 100:
            year = np.where(year < 50, year + 2000, year + 1900)
            self._notes.append("two-digit years were read as lying between 1950 and 2049")
        cells = [cell.lstrip("QqWw") for cell in self._cells(parts[finer])]
        value = np.array([_whole_number(cell) for cell in cells])
        if len(np.unique(year)) == len(year) and finer == "month" and not (value <= 12).all():
            return None  # one row a year: "mm" is rainfall, not the month
        if finer == "month":
            day = one
            if "day" in parts and self._numbers.is_numeric(parts["day"]):
                self.used.append(parts["day"])
                day = self._values(parts["day"])
            return pd.DatetimeIndex(assemble(year, value, day))
        if finer == "quarter":
            return pd.DatetimeIndex(assemble(year, 3 * value - 2, one))
        valid = (value >= 1) & (value <= (53 if finer == "week" else 366))
        if not valid.all():
            raise BadCell(int(valid.argmin()), "is not a valid date; correct it")
        start = pd.DatetimeIndex(assemble(year, one, one))
        if finer == "week":  # ISO weeks: the first one holds 4 January
            value = 7 * (value - 1) + 4 - (start.day_of_week.to_numpy() + 3) % 7
        return start + duration((value - 1) * 86_400)

    def _from_numbers(self, column: int, chosen: bool, years: bool) -> pd.Index | None:
        """Read years, 20240131, Unix or spreadsheet time, or else a plain numeric axis."""
        name, cells = self._table.names[column], self._cells(column)
        dated = chosen or bool(_DATE_NAME.search(_words(name)))
        named = chosen or self._is_time_name(column)
        text = "\n".join(cells) + "\n"
        for width, codes in ((8, "%d"), (6, ""), (10, "%d%H"), (12, "%d%H%M"), (14, "%d%H%M%S")):
            if re.fullmatch(rf"(?:(?:1[6-9]|2[01])\d{{{width - 2}}}\n)+", text):
                stamps = pd.to_datetime(list(cells), format=f"%Y%m{codes}", errors="coerce")
                ordered = stamps.is_monotonic_increasing or stamps.is_monotonic_decreasing
                if not stamps.hasnans and (dated or (ordered and (named or width > 6))):
                    return stamps.as_unit("us")
        if (
            named
            and re.fullmatch(r"(?:(?:0\d|1[0-2])\.[12]\d{3}\n)+", text)
            and _years_recur(cells)
        ):
            return parse_dates([cell.replace(".", "/") for cell in cells], None, self._notes)
        if named and re.fullmatch(r"(?:[12]\d{3}\.(?:0[1-9]|1[0-2])\n)+", text):
            return parse_dates([cell.replace(".", "-") for cell in cells], None, self._notes)
        if not (named or years or (not name and any(self._table.names))):
            return None

        values = self._values(column)
        known = values[np.isfinite(values)]
        steps = np.diff(known)
        steady = ((steps > 0).all() or (steps < 0).all()) and (
            column == 0 or np.allclose(steps, steps[:1], rtol=0.25)
        )
        if not (dated or years or steady):
            return None  # a measurement that happens to be called T or time
        if len(known) < len(values):
            raise BadCell(int(np.isfinite(values).argmin()), "is missing; fill it in")
        low, high, whole = values.min(), values.max(), (values == values.round()).all()
        if whole and low >= 1000 and high <= 2500 and (years or (dated and not chosen)):
            return pd.DatetimeIndex(assemble(values, np.ones(1), np.ones(1)))
        for scale in (1, 1e3, 1e6, 1e9):
            if named and low >= 1e8 * scale and high < 5e9 * scale:
                self._notes.append(f"read the column {name!r} as Unix time, in UTC")
                return pd.DatetimeIndex(np.datetime64(0, "us") + duration(values / scale))
        if _DATE_NAME.search(_words(name)) and low >= 10_000 and high < 80_000:
            self._notes.append(f"read the column {name!r} as spreadsheet days since 1899-12-30")
            return pd.DatetimeIndex(_SPREADSHEET_EPOCH + duration(np.round(values * 86_400)))
        if not chosen and len(np.unique(values)) < len(values) / 2 and not years:
            return None
        return pd.Index(values.astype(np.int64) if whole and max(-low, high) < 2**53 else values)


def _years_recur(cells: Sequence[str]) -> bool:
    """Tell 01.2020, 02.2020 from decimals, whose last four digits would not stay put."""
    return len({cell[3:] for cell in cells}) < len(cells)


def _whole_number(cell: str) -> float:
    """Read a month's name or a number such as 3 or 3.0; anything else is NaN."""
    match = re.fullmatch(r"(\d{1,3})(?:[.,]0*)?", cell)
    return float(match[1]) if match else float(month_number(cell) or np.nan)
