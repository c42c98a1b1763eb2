"""Finding the columns of a table that tell the time, and making an index of them."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..columns._cells import BadCell, decode, encode, require, sample_of
from ..columns._table import Table
from ..columns._vocabulary import may_name_time, named_part, names_a_date, names_an_id, words_of
from ._components import find_parts, named_parts, part_values
from ._dates import assemble, compact_times, duration, parse_dates, week_starts
from ._numeric import counts_periods, read_axis
from ._patterns import (
    column_kinds,
    is_clock,
    is_date,
    parse_clocks,
    parse_fields,
    running_times,
    split_year,
    with_clocks,
)

OFFSETS = "utc_offsets"  # in `attrs`: what `Calendar` needs to know the local clock
_MOST_CHANGES = 300  # of the offset; more come from rows of several zones


class IndexReader:
    """Builds a table's index from the `chosen` columns, or from those that look like time.

    It records in `used` the columns that went into the index, and in `attrs` what the index cannot
    hold. If `stacked`, a column of numbers may be the time although it repeats or starts again.
    """

    def __init__(
        self, table: Table, chosen: list[int] | None, date_format: str | None, stacked: bool
    ) -> None:
        self._table, self._date_format = table, date_format
        self._chosen, self._stacked = bool(chosen), stacked
        self._columns = chosen or [column for column, cells in enumerate(table.samples) if cells]
        kinds = column_kinds(sample_of(table.samples[column], 30) for column in self._columns)
        self._kinds = dict(zip(self._columns, kinds, strict=True))
        self._named = [column for column in self._columns if may_name_time(table.names[column])]
        self._parts = named_parts(table, self._columns)
        self._clock = next(iter(self._of_kind("clock")), None)
        self._dates = self._date_columns()
        self.used: list[int] = []
        self.notes: list[str] = []
        self.attrs: dict[Hashable, Any] = {}

    def read(self) -> pd.Index | None:
        """Return the index from the first form of time that the table has."""
        table = self._table
        spelled = self._from_format if self._date_format is not None else self._from_split_years
        forms = [spelled, self._from_dates, self._from_parts, self._from_numbers, self._from_rest]
        for form in forms if self._columns else []:
            try:
                index = form()
            except BadCell as error:
                cells = " ".join(decode(table.cells(column)[error.row]) for column in self.used)
                line = table.lines[error.row]
                raise ValueError(f"line {line}: the time {cells[:60]!r} {error}") from None
            if index is not None:
                self._keep_offsets(index)
                names = [table.names[column] for column in self.used]
                return index.rename(names[0] if len(names) == 1 and names[0] else "time")
        return None

    def _keep_offsets(self, index: pd.Index) -> None:
        """Stamps whose UTC offset changes have become UTC, but their seasons may be local."""
        if getattr(index, "tz", None) is None:
            return
        cells = self._table.cells(self.used[-1])
        offset = re.search(rb"[-+]\d\d(:?\d\d)?$|Z$", cells[0])
        if offset and not np.strings.endswith(cells, offset[0]).all():
            with suppress(BadCell):  # only `date_format` could read them
                offsets = parse_fields(cells, self.used[-1] != self._clock)[1].offsets
                ticks, rows = np.unique(index.as_unit("us").asi8, return_index=True)
                sizes = offsets[rows] * np.int64(60 * 10**6)
                changes = np.append(True, sizes[1:] != sizes[:-1])
                if changes.sum() <= _MOST_CHANGES:
                    self.attrs[OFFSETS] = np.column_stack([ticks, sizes])[changes].tolist()

    def _of_kind(self, kind: str) -> list[int]:
        return [column for column in self._columns if self._kinds[column] == kind]

    def _date_columns(self) -> list[int]:
        samples, names = self._table.samples, self._table.names
        dates = self._of_kind("date")
        if dates and not is_date(samples[dates[0]][0]):
            # If the dates move to another column, the line to report is the one where they do.
            dates = [column for column in self._columns if is_date(samples[column][0])] or dates
        if self._chosen or self._clock is not None or "hour" in self._parts:
            return dates
        rivals = dates + [c for c in self._named if named_part(names[c]) in (None, "year")]
        return [column for column in dates if not self._is_metadata(column, rivals)]

    def _is_metadata(self, column: int, rivals: list[int]) -> bool:
        """Recognise the date of the last update, and codes such as 1.2.10, beside the true time."""
        samples, names = self._table.samples, self._table.names
        rivals = [rival for rival in rivals if rival != column and len(set(samples[rival])) > 1]
        if len(set(samples[column])) == 1:
            return bool(rivals)
        code_like = all(re.fullmatch(r"\d+\.\d\.\d\d?", cell) for cell in samples[column][:3])
        dated = any(names_a_date(names[rival]) for rival in rivals)
        return code_like and dated and column not in self._named

    def _from_format(self) -> pd.Index | None:
        """Apply `date_format` to one column, or to several if it has the time that they hold."""
        table, clock = self._table, self._clock
        first = (self._dates or self._named or self._columns)[0]
        apart = self._chosen or (clock is not None and ":" not in table.samples[first][0])
        if not (apart and re.search("%[HI]", self._date_format or "")):
            self._dates = [first]
            return self._from_dates()
        self.used = self._columns if self._chosen else list(dict.fromkeys([first, clock or first]))
        cells = zip(*map(table.cells, self.used), strict=True)
        joined = encode(" ".join(map(decode, row)) for row in cells)
        return parse_dates(joined, self._date_format, self.notes)

    def _from_split_years(self) -> pd.Index | None:
        """Read years that straddle two calendar years, unless a month or week refines them."""
        table = self._table
        refined = any(named_part(name) not in (None, "year") for name in table.names)
        for column in self._dates[:1] or self._columns:
            sample = table.samples[column]
            if not refined and len(set(sample)) > 2 and all(map(split_year, sample)):
                self.used, labels = [column], table.labels(column)
                years = np.array([split_year(cell) or 0 for cell in labels.categories])
                return pd.DatetimeIndex(assemble(years[labels.codes], 1, 1))
        return None

    def _from_dates(self) -> pd.Index | None:
        if not self._dates:
            return None
        table, column, times = self._table, self._dates[0], None
        self.used = [column]
        with suppress(BadCell):  # it is reported when the times are added
            if self._clock is not None and not re.match(r"\d{4}", table.samples[column][0]):
                times = parse_clocks(table.cells(self._clock)).times
        days = parse_dates(table.cells(column), self._date_format, self.notes, times)
        return self._with_time_of_day(days)

    def _from_parts(self) -> pd.Index | None:
        table = self._table
        parts = self._parts = find_parts(table, self._columns, self._stacked)
        within_year = ("month", "quarter", "yearday", "week", "day")
        finer = next((part for part in within_year if part in parts), None)
        if finer is None or "year" not in parts or not table.is_numeric(parts["year"]):
            return None
        self.used = [parts["year"], parts[finer]]
        year, value = table.numbers(parts["year"]), part_values(table, parts[finer], finer)
        if finer == "month" and not (value <= 12).all() and pd.Index(year).is_unique:
            return None  # one row a year: "mm" is rainfall, not the month
        if np.nanmax(year) < 100:
            year = np.where(year < 50, year + 2000, year + 1900)
            self.notes.append("two-digit years were read as lying between 1950 and 2049")
        if finer == "month" and "day" in parts and table.is_numeric(parts["day"]):
            self.used.append(parts["day"])
            days = assemble(year, value, table.numbers(parts["day"]))
        elif finer in ("month", "quarter"):
            days = assemble(year, value if finer == "month" else 3 * value - 2, 1)
        elif finer == "week":
            days = week_starts(year, value, self.notes)
        else:
            require((value >= 1) & (value <= 366), "is not a valid date; correct it")
            days = assemble(year, 1, 1) + duration((value - 1) * 86_400)
        return self._with_time_of_day(pd.DatetimeIndex(days))

    def _from_numbers(self) -> pd.Index | None:
        numeric, year, chosen = self._of_kind("number"), self._parts.get("year"), self._chosen
        if not chosen and len(numeric) < 2:
            return None  # the only numbers are the series itself
        leading = (self._columns[0], self._table.first_varying())
        for column in numeric:
            is_likely = chosen or column in (*self._named, *leading, year)
            if is_likely or counts_periods(self._table, column):
                self.used = [column]
                known = {"chosen": chosen, "years": column == year, "stacked": self._stacked}
                if (index := read_axis(self._table, column, self.notes, **known)) is not None:
                    return self._with_time_of_day(index)
        return None

    def _from_rest(self) -> pd.Index | None:
        """Read times of day without a date, or have text that should be a date refused."""
        table = self._table
        if self._clock is not None:
            self.used = [self._clock]
            return running_times(table.cells(self._clock))
        unread = [c for c in self._of_kind("text") if self._chosen or c in self._named]
        if unread and (self._chosen or re.search(r"\d", table.samples[unread[0]][0])):
            self.used = unread[:1]
            return parse_dates(table.cells(unread[0]), None, self.notes)
        return None

    def _with_time_of_day(self, days: pd.Index) -> pd.Index:
        table, clock, parts = self._table, self._clock, self._parts
        if not isinstance(days, pd.DatetimeIndex) or not days.is_normalized:
            return days
        if clock is None and days.has_duplicates:
            for column in set(self._named) - set(self.used):
                if all(map(is_clock, table.samples[column])):
                    clock = column  # 18.30 under "Time" looks like a number
                elif (times := _compact_clock(table, column)) is not None:
                    self.used.append(column)
                    return days + times
        if clock is not None:
            self.used.append(clock)
            return with_clocks(days, parse_clocks(table.cells(clock)))
        if "hour" not in parts and days.has_duplicates and max(self.used) + 1 in self._columns:
            return self._add_periods(days, max(self.used) + 1)
        for part, size, limit in (("hour", 3600, 24), ("minute", 60, 59), ("second", 1, 60)):
            if part not in parts or not days.has_duplicates:
                break
            if part == "minute" and table.whole_numbers(parts[part]) is None:
                break  # "min" beside "max"
            self.used.append(parts[part])
            values = table.numbers(parts[part])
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


def _compact_clock(table: Table, column: int) -> np.ndarray | None:
    """Return the times since midnight in a column such as 0130 or 13000."""
    name = table.names[column]
    is_hour = named_part(name) == "hour" or words_of(name) in ("time", "zeit")
    values = table.whole_numbers(column) if is_hour else None
    if values is not None and np.mean(values >= 100) >= 0.5:
        with suppress(BadCell):
            return compact_times(values.astype(np.int64) * (100 if values.max() <= 2400 else 1))
    return None
