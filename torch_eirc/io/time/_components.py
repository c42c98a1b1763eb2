"""Recognising a date that is split over columns, by their names or by how they count."""

import re

import numpy as np
import pandas as pd

from ..columns._cells import disorder, group_codes, one_way
from ..columns._ids import find_ids, tolerated_repeats
from ..columns._table import Table
from ..columns._vocabulary import may_name_time, month_number, named_part, names_an_id, words_of
from ._patterns import is_clock

_SEASONS = "DJFMAMJJASONDJ"  # DJF and the like count as their middle month
_MONTH_OR_MINUTE = ("mm", "mn")
# A part's lowest value, one that it reaches before it starts again, and its highest.
_RANGES = {
    "quarter": (1, 4, 4),
    "month": (1, 12, 12),
    "week": (1, 52, 53),
    "yearday": (1, 365, 366),
    "day": (1, 28, 31),
    "hour": (0, 12, 24),
    "minute": (0, 30, 59),
}
# Where the other parts may stand, counted from the year.
_ARRANGEMENTS = (
    {"month": 1, "day": 2, "hour": 3, "minute": 4},
    {"month": -1, "day": -2, "hour": 1, "minute": 2},
    {"month": -2, "day": -1, "hour": 1, "minute": 2},
    {"quarter": 1},
    {"week": 1},
    {"yearday": 1, "hour": 2, "minute": 3},
)


def part_values(table: Table, column: int, part: str) -> np.ndarray:
    """Read whole numbers, months' names and forms such as Q3; anything else is NaN."""
    if table.data[column].dtype.kind == "f":
        return table.data[column]

    def value(cell: str) -> float:
        if match := re.fullmatch(rf"{part[0]}?(\d{{1,3}})(?:[.,]0*|[月월])?", cell, re.IGNORECASE):
            return float(match[1])
        season = len(cell) == 3 and _SEASONS.find(cell) + 1
        return (part == "month" and (month_number(cell) or season)) or np.nan

    labels = table.labels(column)
    return np.array([value(cell) for cell in labels.categories], np.float64)[labels.codes]


def named_parts(table: Table, columns: list[int]) -> dict[str, int]:
    """Return the first column that is called after each part of a date."""
    parts: dict[str, int] = {}
    for column in columns:
        part = named_part(name := table.names[column])
        if words_of(name) in _MONTH_OR_MINUTE and "month" in parts and "hour" in parts:
            part = "minute"
        elif words_of(name) in _MONTH_OR_MINUTE and "month" not in parts:
            months = part_values(table, column, "month")
            counts = np.isin(months, range(1, 13)).all() and np.mean(np.diff(months) % 12 < 4) > 0.8
            part = "month" if counts else part
        if part:
            parts.setdefault(part, column)
    return parts


def find_parts(table: Table, columns: list[int], stacked: bool) -> dict[str, int]:
    """Return the named parts, completed by those that only count like parts."""
    named, found = named_parts(table, columns), _counting_parts(table, columns)
    if not found or named.get("year", found["year"]) != found["year"]:
        return named
    if found.items() <= named.items():
        return named
    if len(found) > 1:
        others = {part: column for part, column in named.items() if column not in found.values()}
        return named if _repeat_unexplained(table, columns, found) else found | others
    # Years alone are weak evidence: a counter or a measurement could look the same.
    column = found["year"]
    years = table.numbers(column)
    steps = np.diff(np.unique(years) if stacked else years)
    plausible = (np.abs(steps) == 1).all() or not any(table.names)
    placed = stacked or column == columns[0]
    is_year = one_way(steps) and plausible and placed and not may_name_time(table.names[column])
    return found | named if is_year else named


def _repeat_unexplained(table: Table, columns: list[int], parts: dict[str, int]) -> bool:
    """Tell whether rows share these parts with no time of day and no id to explain it."""
    free = [column for column in columns if column not in parts.values()]
    if any(is_clock(table.samples[c][0]) and ":" in table.samples[c][0] for c in free):
        return False
    stamps = pd.Index(group_codes([table.labels(column).codes for column in parts.values()]))
    many = len(stamps) - stamps.nunique() > tolerated_repeats(len(stamps))
    return many and not find_ids(table, free, stamps)


def _counting_parts(table: Table, columns: list[int]) -> dict[str, int]:
    """Find neighbouring columns that count like a year and its parts, whatever they are called."""
    for column in columns:
        name, sample = table.names[column], table.samples[column]
        if named_part(name) not in (None, "year") or names_an_id(name):
            continue
        if not all(re.fullmatch(r"[12]\W?\d{3}([.,]0+)?", cell) for cell in sample):
            continue
        years = table.whole_numbers(column)
        if years is None or years.min() < 1600 or years.max() > 2200 or disorder(years) > 0.25:
            continue
        found = [_refined(table, columns, column, years, places) for places in _ARRANGEMENTS]
        parts = max(found, key=len)
        others = [other for other in columns if other not in parts.values()]
        if any(map(table.is_numeric, others)):
            return parts
    return {}


def _refined(
    table: Table, columns: list[int], year: int, key: np.ndarray, places: dict[str, int]
) -> dict[str, int]:
    """Add ever finer parts for as long as rows share a time and the parts keep them in order."""
    parts, sure = {"year": year}, {"year": year}
    for part, place in places.items():
        column = year + place
        if pd.Index(key).is_unique or column not in columns:
            break
        name, (lowest, reached, highest) = table.names[column], _RANGES[part]
        is_open = {part, named_part(name)} == {"month", "minute"}
        if names_an_id(name) or not (named_part(name) in (None, part) or is_open):
            break
        if part == "quarter" and table.is_numeric(column):
            break  # 1 to 4 could be anything
        values = part_values(table, column, part)
        finer = key * (highest + 1) + values
        in_range = (values >= lowest) & (values <= highest) & (values == values.round())
        if not in_range.all() or disorder(finer) > 0.1:
            break
        parts[part] = column
        never_wraps, settles = np.ptp(key) == 0, pd.Index(finer).is_unique
        short_file = (never_wraps and part == "day") or (settles and (never_wraps or not name))
        if values.max() >= reached or short_file or not table.is_numeric(column):
            sure = dict(parts)
        key = finer
    return sure
