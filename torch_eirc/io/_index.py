"""Finding the columns of a table that tell the time, and making an index of them."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from ._cells import BadCell, decode, encode, require, sample_of, words_of
from ._dates import (
    assemble,
    duration,
    is_clock,
    is_date,
    parse_clocks,
    parse_dates,
    season_start,
    week_starts,
    with_clocks,
)
from ._parts import disorder, named_part, part_values, ticking_parts
from ._split import column_kinds
from ._stacks import combined, find_ids, names_an_id, tolerated_repeats
from ._table import Table

_DATE_NAME = re.compile(r"\b(date|datum|fecha|datetime|timestamp|ds|yyyymm(dd)?)\b|日期|日付")
_TIME_NAME = re.compile(r"(t|time|zeit|temps|tiempo|step|index|period|epoch|unix|ts)( \w+)?")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(\d\d){1,5}")  # 202401 to 20240131235959


def names_a_time(name: str) -> bool:
    """Tell whether a column's name suggests a date or a part of one."""
    return bool(_DATE_NAME.search(words_of(name))) or named_part(name) is not None


class IndexReader:
    """Builds a table's index, and records in `used` the columns that went into it.

    If `stacked`, a column of numbers may be the time although it repeats or starts again.
    """

    def __init__(self, table: Table, date_format: str | None, stacked: bool = False) -> None:
        self._table, self._date_format, self._stacked = table, date_format, stacked
        self.used: list[int] = []
        self.notes: list[str] = []

    def read(self, chosen: list[int] | None) -> pd.Index | None:
        """Return the index from the `chosen` columns, or from those that look like time."""
        table = self._table
        columns = chosen or [column for column, sample in enumerate(table.samples) if sample]
        try:
            index = self._read(columns, bool(chosen)) if columns else None
        except BadCell as error:
            cells = " ".join(decode(table.cells(column)[error.row]) for column in self.used)
            line = table.lines[error.row]
            raise ValueError(f"line {line}: the time {cells[:60]!r} {error}") from None
        if index is None:
            self.used = []
            return None
        names = [table.names[column] for column in self.used]
        return index.rename(names[0] if len(names) == 1 and names[0] else "time")

    def _read(self, columns: list[int], chosen: bool) -> pd.Index | None:
        table = self._table
        samples = [sample_of(table.samples[column], 30) for column in columns]
        kinds = dict(zip(columns, column_kinds(samples), strict=True))
        parts: dict[str, int] = {}
        for column in columns:
            if part := named_part(table.names[column]):
                parts.setdefault(part, column)
        clock = next((column for column in columns if kinds[column] == "clock"), None)
        named = [column for column in columns if self._is_time_name(column)]
        dates = [column for column in columns if kinds[column] == "date"]
        if dates and not is_date(table.samples[dates[0]][0]):
            # If the dates move to another column, the line to report is the one where they do.
            dates = [column for column in columns if is_date(table.samples[column][0])] or dates
        if not chosen and clock is None and "hour" not in parts:
            rivals = dates + [c for c in named if named_part(table.names[c]) in (None, "year")]
            dates = [column for column in dates if not self._is_aside(column, rivals)]

        if self._date_format is not None:
            first = (dates or named or columns)[0]
            whole = re.search("%[HI]", self._date_format)
            if whole and (chosen or (clock is not None and ":" not in table.samples[first][0])):
                self.used = columns if chosen else list(dict.fromkeys([first, clock or first]))
                cells = zip(*map(table.cells, self.used), strict=True)
                joined = encode(" ".join(map(decode, row)) for row in cells)
                return parse_dates(joined, self._date_format, self.notes)
            dates = [first]
        elif (seasons := self._from_seasons(dates[:1] or columns)) is not None:
            return seasons
        if dates:
            self.used = dates[:1]
            times = None
            with suppress(BadCell):  # it is reported when the times are added
                if clock is not None and not re.match(r"\d{4}", table.samples[dates[0]][0]):
                    times = parse_clocks(table.cells(clock)).times
            days = parse_dates(table.cells(dates[0]), self._date_format, self.notes, times)
            return self._add_time_of_day(days, clock, parts, columns)

        parts = self._with_ticking_parts(parts, columns)
        if "year" in parts and len(parts) > 1 and (days := self._from_parts(parts)) is not None:
            return self._add_time_of_day(days, clock, parts, columns)
        numeric = [column for column in columns if kinds[column] == "number"]
        if not chosen and len(numeric) < 2:
            numeric = []  # the only numbers are the series itself
        for column in numeric:
            if chosen or column in named or column in (columns[0], parts.get("year")):
                self.used = [column]
                index = self._from_numbers(column, chosen, column == parts.get("year"))
                if index is not None:
                    return self._add_time_of_day(index, clock, parts, columns)
        if clock is not None:
            self.used = [clock]
            ticks = parse_clocks(table.cells(clock)).times.view(np.int64)
            return pd.TimedeltaIndex(np.unwrap(ticks, period=86_400 * 10**6).view("m8[us]"))
        unread = [c for c in (columns if chosen else named) if kinds[c] == "text"]
        if unread and (chosen or re.search(r"\d", table.samples[unread[0]][0])):
            self.used = unread[:1]
            return parse_dates(table.cells(unread[0]), None, self.notes)
        return None

    def _is_time_name(self, column: int) -> bool:
        name = self._table.names[column]
        return names_a_time(name) or bool(_TIME_NAME.fullmatch(words_of(name)))

    def _is_aside(self, column: int, rivals: list[int]) -> bool:
        """Recognise the date of the last update, and codes such as 1.2.10, beside the true time."""
        samples, names = self._table.samples, self._table.names
        rivals = [rival for rival in rivals if rival != column and len(set(samples[rival])) > 1]
        if len(set(samples[column])) == 1:
            return bool(rivals)
        code_like = all(re.fullmatch(r"\d+\.\d\.\d\d?", cell) for cell in samples[column][:3])
        dated = any(_DATE_NAME.search(words_of(names[rival])) for rival in rivals)
        return code_like and dated and not self._is_time_name(column)

    def _from_seasons(self, columns: list[int]) -> pd.Index | None:
        """Read years that straddle two calendar years, unless a month or week refines them."""
        table = self._table
        refined = any(named_part(name) not in (None, "year") for name in table.names)
        for column in columns:
            sample = table.samples[column]
            if not refined and len(set(sample)) > 2 and all(map(season_start, sample)):
                self.used, labels = [column], table.labels(column)
                years = np.array([season_start(cell) or 0 for cell in labels.categories])
                return pd.DatetimeIndex(assemble(years[labels.codes], 1, 1))
        return None

    def _with_ticking_parts(self, parts: dict[str, int], columns: list[int]) -> dict[str, int]:
        table = self._table
        found = ticking_parts(table, columns)
        if not found or parts.get("year", found["year"]) != found["year"]:
            return parts
        if len(found) == 1 and "year" not in parts:
            # Years alone are weak evidence: a counter or a measurement could look the same.
            column = found["year"]
            years = table.numbers(column)
            steps = np.diff(np.unique(years) if self._stacked else years)
            in_order = (steps > 0).all() or (steps < 0).all()
            plausible = (np.abs(steps) == 1).all() or not any(table.names)
            placed = self._stacked or column == columns[0]
            if not (in_order and plausible and placed) or self._is_time_name(column):
                return parts
        if len(found) > 1 and not found.items() <= parts.items() and self._repeats(found, columns):
            return parts
        return found | parts

    def _repeats(self, parts: dict[str, int], columns: list[int]) -> bool:
        """Tell whether rows share these parts with no time of day and no id to explain it."""
        table = self._table
        free = [column for column in columns if column not in parts.values()]
        if any(is_clock(table.samples[c][0]) and ":" in table.samples[c][0] for c in free):
            return False
        stamps = pd.Index(combined([table.labels(column).codes for column in parts.values()]))
        many = len(stamps) - stamps.nunique() > tolerated_repeats(len(stamps))
        return many and not find_ids(table, free, stamps)

    def _add_time_of_day(
        self, days: pd.Index, clock: int | None, parts: dict[str, int], columns: list[int]
    ) -> pd.Index:
        table = self._table
        if not isinstance(days, pd.DatetimeIndex) or not days.is_normalized:
            return days
        if clock is None and days.has_duplicates:  # 18.30 under "Time" looks like a number
            for column in set(columns) - set(self.used):
                if self._is_time_name(column) and all(map(is_clock, table.samples[column])):
                    clock = column
        if clock is not None:
            self.used.append(clock)
            return with_clocks(days, parse_clocks(table.cells(clock)))
        if "hour" not in parts and days.has_duplicates and max(self.used) + 1 in columns:
            return self._add_periods(days, max(self.used) + 1)
        for part, size, limit in (("hour", 3600, 24), ("minute", 60, 59), ("second", 1, 60)):
            if part not in parts or not days.has_duplicates:
                break
            if part == "minute" and table.whole_numbers(parts[part]) is None:
                break  # "min" beside "max"
            self.used.append(parts[part])
            values = table.numbers(parts[part])
            if part == "hour" and np.median(values) >= 100 and (values % 100 < 60).all():
                values = values // 100 + values % 100 / 60  # 0130
            require((values >= 0) & (values <= limit), f"has no valid {part}; correct it")
            days = days + duration(values * size)
        return days

    def _add_periods(self, days: pd.Index, column: int) -> pd.Index:
        """Add the column after the date if it counts each day's hours, or parts of them."""
        name, values = self._table.names[column], self._table.whole_numbers(column)
        if values is None or names_an_id(name) or values.min() > 1:
            return days
        count = int(np.median(pd.Series(values).groupby(days.asi8).nunique()))
        if count not in (24, 48, 96) or values.max() > count * 25 / 24:
            return days
        self.used.append(column)
        self.notes.append(f"read the column {name!r} as the {count} periods of a day")
        return days + duration((values - values.min()) * 86_400 / count)

    def _from_parts(self, parts: dict[str, int]) -> pd.Index | None:
        table = self._table
        finer = next(
            (part for part in ("month", "quarter", "yearday", "week", "day") if part in parts), None
        )
        if finer is None or not table.is_numeric(parts["year"]):
            return None
        self.used = [parts["year"], parts[finer]]
        year, value = table.numbers(parts["year"]), part_values(table, parts[finer], finer)
        if finer == "month" and not (value <= 12).all() and pd.Index(year).is_unique:
            return None  # one row a year: "mm" is rainfall, not the month
        if np.nanmax(year) < 100:
            year = np.where(year < 50, year + 2000, year + 1900)
            self.notes.append("two-digit years were read as lying between 1950 and 2049")
        if finer == "month":
            if "day" in parts and table.is_numeric(parts["day"]):
                self.used.append(parts["day"])
                return pd.DatetimeIndex(assemble(year, value, table.numbers(parts["day"])))
            return pd.DatetimeIndex(assemble(year, value, 1))
        if finer == "quarter":
            return pd.DatetimeIndex(assemble(year, 3 * value - 2, 1))
        if finer == "week":
            return pd.DatetimeIndex(week_starts(year, value, self.notes))
        require((value >= 1) & (value <= 366), "is not a valid date; correct it")
        return pd.DatetimeIndex(assemble(year, 1, 1) + duration((value - 1) * 86_400))

    def _from_digits(self, column: int, dated: bool, named: bool) -> pd.Index | None:
        """Read stamps that are spelled like numbers: 20240131, 202405, 05.2024 or 2024.05."""
        table = self._table
        sample = table.samples[column]

        def all_match(pattern: str) -> bool:
            return all(re.fullmatch(pattern, cell) for cell in sample)

        values = table.whole_numbers(column)
        if values is not None and _COMPACT.fullmatch(lowest := f"{values.min():.0f}"):
            width = len(lowest)
            if width == 6 and "week" in words_of(table.names[column]):
                return pd.DatetimeIndex(week_starts(values // 100, values % 100, self.notes))
            ordered = disorder(values) <= (0.25 if self._stacked else 0)
            modern = values.max() < 2200 * 10 ** (width - 4)
            if modern and (dated or (ordered and (named or width > 6))):
                try:
                    return _from_compact(values.astype(np.int64), width)
                except BadCell as error:
                    if dated and width == 8 and error.row:  # longer ones may be Unix times
                        raise
        # Unlike the last four digits of decimals, years recur.
        recur = len({cell[3:] for cell in sample}) < len(sample)
        month_first = recur and all_match(r"(0\d|1[0-2])\.[12]\d{3}")
        if named and (month_first or all_match(r"[12]\d{3}\.(0[1-9]|1[0-2])")):
            with suppress(BadCell):
                return parse_dates(np.strings.replace(table.cells(column), b".", b"/"), None, [])
        return None

    def _from_numbers(self, column: int, chosen: bool, years: bool) -> pd.Index | None:
        """Read years, 20240131, Unix or spreadsheet time, or else a plain numeric axis."""
        name = self._table.names[column]
        dated = chosen or bool(_DATE_NAME.search(words_of(name)))
        named = chosen or self._is_time_name(column)
        if (stamps := self._from_digits(column, dated, named)) is not None:
            return stamps
        if not (named or years or (not name and any(self._table.names))):
            return None

        values = self._table.numbers(column)
        known = values[np.isfinite(values)]
        stacked = self._stacked and disorder(known) <= 0.25
        steps = np.diff(np.unique(known) if stacked else known)
        steady = ((steps > 0).all() or (steps < 0).all()) and (
            (column == 0 and not stacked) or np.allclose(steps, steps[:1], rtol=0.25)
        )
        if not (dated or years or steady):
            return None  # a measurement that happens to be called T or time
        require(np.isfinite(values), "is missing; fill it in")
        low, high, whole = values.min(), values.max(), (values == values.round()).all()
        if whole and low >= 1000 and high <= 2500 and (years or (dated and not chosen)):
            return pd.DatetimeIndex(assemble(values, 1, 1))
        for scale in (1, 1e3, 1e6, 1e9):
            if named and low >= 1e8 * scale and high < 5e9 * scale:
                self.notes.append(f"read the column {name!r} as Unix time, in UTC")
                return pd.DatetimeIndex(np.datetime64(0, "us") + duration(values / scale))
        if _DATE_NAME.search(words_of(name)) and low >= 10_000 and high < 80_000:
            self.notes.append(f"read the column {name!r} as spreadsheet days since 1899-12-30")
            return pd.DatetimeIndex(_SPREADSHEET_EPOCH + duration(np.round(values * 86_400)))
        if not (chosen or years or steady or self._stacked) and 2 * len(pd.unique(values)) < len(
            values
        ):
            return None
        return pd.Index(values.astype(np.int64) if whole and max(-low, high) < 2**53 else values)


def _from_compact(values: np.ndarray, width: int) -> pd.Index:
    if width == 6:
        return pd.DatetimeIndex(assemble(values // 100, values % 100, 1))
    date, time = np.divmod(values * 10 ** (14 - width), 10**6)
    days = assemble(date // 10**4, date // 100 % 100, date % 100)
    hour, minute, second = time // 10**4, time // 100 % 100, time % 100
    require((hour <= 24) & (minute < 60) & (second <= 60), "has no valid time of day; correct it")
    return pd.DatetimeIndex(days + (3600 * hour + 60 * minute + second).astype("m8[s]"))
