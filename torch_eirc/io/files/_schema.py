"""A table's schema: what most of its rows look like, against which a single row is judged."""

import re
from collections import Counter

from ..columns._cells import sample_of
from ..columns._numbers import is_missing, is_number
from ..time._patterns import YEAR, column_kinds, kind_of, period_of
from ._dialect import WHITESPACE, Row

_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt|totale|totaal|mean|average|avg|min|max|合计|合計|итого",
    re.IGNORECASE,
)


def is_summary(row: Row) -> bool:
    return bool(_SUMMARY.fullmatch(next(filter(None, row.cells)).rstrip(":")))


def sample_rows(rows: list[Row]) -> list[Row]:
    is_wide = bool(rows) and len(rows[len(rows) // 2].cells) >= 100
    return sample_of(rows, 40 if is_wide else 200)


def _without_flag_words(sample: list[list[str]], top: list[Row]) -> list[list[str]]:
    """Cut off a word such as "Provisional" that ends some rows, or all but the names."""
    trimmed = []
    for cells in sample:
        filled = [place for place, cell in enumerate(cells) if kind_of(cell) != "text"]
        trimmed.append(cells[: filled[-1] + 1])
    usual = Counter(map(len, trimmed)).most_common(1)[0][0]
    named = [len(row.cells) for row in top if set(map(kind_of, row.cells)) == {"text"}]
    same_word = len({tuple(cells[usual:]) for cells in sample[len(sample) // 2 :]}) == 1
    is_flag = usual in map(len, sample) or (usual in named and same_word)
    return trimmed if is_flag and len(sample[-1]) not in named[-1:] else sample


class Schema:
    """The commonest `width` of a row, each column's kind, and the columns that are `used`."""

    def __init__(self, rows: list[Row], markers: frozenset[str], separator: str) -> None:
        self.markers = markers
        sample = [row.cells for row in sample_rows(rows)]
        sample = [cells for cells in sample if "number" in map(kind_of, cells)]
        if not sample:
            raise ValueError(
                "found no rows of numbers; if the file has some, pass separator=CHARACTER"
            )
        if separator == WHITESPACE:
            sample = _without_flag_words(sample, rows[:20])
        # In a tie the later rows win, since what is not data mostly stands above it.
        self.width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
        sample = [cells for cells in sample if len(cells) == self.width]
        self.kinds = column_kinds(
            [cell for cell in column if not is_missing(cell, markers)]
            for column in zip(*reversed(sample), strict=True)
        )
        self.used = [column for column, kind in enumerate(self.kinds) if kind != "missing"]
        self.date = self.kinds.index("date") if "date" in self.kinds else None
        dates = [cells[self.date] for cells in sample] if self.date is not None else []
        self._has_periods = any(map(period_of, dates[-3:]))
        later = sample[len(sample) // 2 :]
        numbers = [cell for cells in later for cell in self.values(cells) if is_number(cell)]
        self._has_units = not all(is_number(cell, bare=True) for cell in numbers)
        yearly = (c for c in self.used[:4] if all(YEAR.fullmatch(cells[c]) for cells in later))
        self._year = next(yearly, None)

    def kind(self, cell: str) -> str:
        if is_missing(cell, self.markers):
            return "missing"
        if kind_of(cell) == "number" and not (self._has_units or is_number(cell, bare=True)):
            return "text"  # a name such as "10 Yr"
        return kind_of(cell)

    def values(self, cells: list[str]) -> list[str]:
        """Return a row's cells in the columns of numbers."""
        return [cell for cell, kind in zip(cells, self.kinds, strict=False) if kind == "number"]

    def fits(self, row: Row) -> bool:
        """Tell whether a row belongs to the data, even if it holds only gaps."""
        if self.date is not None:
            stamp = "".join(row.cells[self.date : self.date + 1])
            return kind_of(stamp) == "date" or (self._has_periods and self._is_of_a_year(row))
        if is_summary(row):
            return False
        if self._year == 0 and len(row.cells) <= 2 and self.width > 12:
            # Around a table of months may stand its first and last year, and the code for a gap.
            return [bool(YEAR.fullmatch(cell)) for cell in row.cells] == [True, False]
        kinds = list(map(self.kind, self.values(row.cells)))
        if self._year is not None and len(row.cells) == self.width:
            plain = sum(kind != "text" for kind in kinds)
            if YEAR.fullmatch(row.cells[self._year]) and plain > 1:
                return True
        if "number" not in kinds and "text" in map(self.kind, row.cells):
            return False
        return bool(kinds) and set(kinds) <= {"number", "missing"}

    def _is_of_a_year(self, row: Row) -> bool:
        """Recognise a year's own row, among those of its quarters, months or days."""
        kinds = set(map(self.kind, self.values(row.cells)))
        is_whole = len(row.cells) == self.width and kinds <= {"number", "missing"}
        return is_whole and bool(YEAR.fullmatch(row.cells[self.date or 0]))

    def matches(self, row: Row) -> bool:
        kinds = map(self.kind, self.values(row.cells))
        return len(row.cells) >= self.width and self.fits(row) and "number" in kinds

    def is_named_by(self, cells: list[str]) -> bool:
        """Tell whether the cells name every column, but perhaps the first."""
        needed = self.used[1:] or self.used
        return all(column < len(cells) and cells[column] for column in needed)
