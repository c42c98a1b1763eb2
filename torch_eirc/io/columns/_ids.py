"""Telling apart the series of a long or wide table, and picking one of them."""

from itertools import zip_longest

import numpy as np
import pandas as pd

from ._cells import first_rows, group_codes
from ._table import Table
from ._vocabulary import listing, names_an_id

_JOINT = " / "


def tolerated_repeats(rows: int) -> float:
    """How many repeated time stamps can be slips, or changes of the clock, in one series."""
    return max(2, 0.05 * rows)


def label_columns(table: Table, columns: list[int]) -> list[int]:
    """Return the columns that hold no measurement: text, and numbers that are called an id."""
    return [c for c in columns if not table.is_numeric(c) or names_an_id(table.names[c])]


def find_ids(table: Table, free: list[int], index: pd.Index, wide: bool = False) -> list[int]:
    """Return the fewest of the `free` columns that tell apart the rows of each time stamp."""
    if index.is_unique:
        return []
    stamps, rows = pd.factorize(index)[0], len(index)
    labels: dict[int, np.ndarray] = {}

    def repeats(columns: list[int]) -> int:
        if not columns:
            return rows - 1 - int(stamps.max())
        keys = np.sort(group_codes([labels[column] for column in columns]) * rows + stamps)
        return int(np.count_nonzero(keys[1:] == keys[:-1]))

    def could_be_id(column: int) -> bool:
        named = names_an_id(table.names[column])
        if not (wide or named) and repeats([]) <= tolerated_repeats(rows):
            return False  # such as the name of the time zone, when the clocks go back
        if wide and column in values and table.whole_numbers(column) is None:
            return False
        labels[column] = table.labels(column).codes
        count = labels[column].max() + 1
        fewer_than_values = column in described or count <= 2 * np.bincount(stamps).max()
        return wide or (count <= rows / 2 and fewer_than_values)

    # Ids mostly stand before the values, and numbers may just as well be values.
    described = label_columns(table, free)
    values = [column for column in free if column not in described]
    ids: list[int] = []
    left = repeats([])
    for column in described + values:
        eligible = left and (wide or column not in values[-1:]) and could_be_id(column)
        if eligible and (fewer := repeats([*ids, column])) < left:
            ids, left = [*ids, column], fewer
    if left > tolerated_repeats(rows):
        return []
    for column in reversed(ids):
        others = [other for other in ids if other != column]
        slips = 0 if wide or not others else 0.001 * rows
        if repeats(others) <= left + slips:
            ids = others
    return ids


class SeriesIds:
    """The series of a table.

    Attributes:
        codes: For each row, the number of its series.
        ids: Each series' id. Where several columns make it up, " / " joins them.
    """

    def __init__(self, table: Table, columns: list[int], others: list[int]) -> None:
        """`columns` hold the id; `others` may describe a series too, as a country's code does."""
        self._table, self._columns = table, columns
        self._others = [column for column in label_columns(table, others) if column not in columns]
        labels = [table.labels(column) for column in columns]
        rows = np.arange(len(table.lines))
        labels = labels or [pd.Categorical(rows.astype(str), rows.astype(str))]
        self.codes = group_codes([each.codes for each in labels])
        self._first = first_rows(self.codes)
        self._parts = [list(each[self._first]) for each in labels]
        self.ids = [_JOINT.join(filter(None, parts)) for parts in zip(*self._parts, strict=True)]
        if len(set(self.ids)) < len(self.ids):
            self.ids = [_JOINT.join(parts) for parts in zip(*self._parts, strict=True)]

    def pick(self, wanted: list[str]) -> int:
        """Return the number of the one series that has all the `wanted` labels."""
        if not wanted and len(self.ids) == 1:
            return 0
        if not wanted:
            raise ValueError(f"the file holds {self._describe(self.ids)}; pick one with series=ID")
        matches, asked = self._matching(wanted), _JOINT.join(wanted)
        if not matches:
            raise ValueError(
                f"no {asked!r} for series=...; the file holds {self._describe(self.ids)}"
            )
        if len(matches) > 1:
            fitting = [self.ids[number] for number in matches]
            raise ValueError(f"{asked!r} fits {self._describe(fitting)}; pick one with series=ID")
        return matches[0]

    def select(self, wanted: list[str]) -> list[int]:
        """Return the series that have all the `wanted` labels, or else those that have any."""
        if not wanted:
            return list(range(len(self.ids)))
        together = self._matching(wanted)
        # Two whole ids are two series, even if a third has both as parts or codes.
        if together and not set(wanted) <= set(self.ids):
            return together
        apart = (self._matching([label]) or [self.pick([label])] for label in wanted)
        return sorted({number for numbers in apart for number in numbers})

    def _matching(self, wanted: list[str]) -> list[int]:
        if _JOINT.join(wanted) in self.ids:
            return [self.ids.index(_JOINT.join(wanted))]
        described = [list(self._table.labels(column)[self._first]) for column in self._others]
        matches = np.ones(len(self.ids), bool)
        for label in wanted:
            places = (self._parts, [self.ids, *described], self._pieces())
            found = (_having(label, columns) for columns in places)
            matches &= next(filter(np.any, found), False)
        return np.flatnonzero(matches).tolist()

    def _pieces(self) -> list[list[str]]:
        """Take apart ids such as "A,EUR,DE", in which a statistics office joins its codes."""
        pieces = zip_longest(*(name.split(",") for name in self.ids), fillvalue="")
        return [list(column) for column in pieces] or [self.ids]

    def _describe(self, ids: list[str]) -> str:
        names = [self._table.names[column] or str(column) for column in self._columns]
        by = f"the column{'s' * (len(names) > 1)} {listing(names)}" if names else "their row"
        return f"{len(ids)} series, told apart by {by}: {listing(ids, 8)}"


def _having(label: str, columns: list[list[str]]) -> np.ndarray:
    """Tell for each series whether a column has the label, forgiving case and leading zeros."""

    def loose(text: str) -> str:
        return text.strip().casefold().lstrip("0") or text

    return np.any([[loose(cell) == loose(label) for cell in cells] for cells in columns], axis=0)
