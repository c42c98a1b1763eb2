"""From a table's columns to its series: which tell the time, which the id, and which are values."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._options import Columns, ReadOptions, as_list, distinct_names, positions_of
from .columns._cells import rows_by_code
from .columns._ids import SeriesIds, find_ids, label_columns
from .columns._table import Table
from .columns._vocabulary import listing, named_part, names_a_label, names_an_id
from .time._components import part_values
from .time._frequencies import at_one_frequency
from .time._index import IndexReader
from .time._numeric import describe_lost_dates
from .time._wide import VALUE, TimeColumns, find_cycle, find_wide


@dataclass
class Panel:
    """The values of all of a file's series, with a row for each of the table's rows."""

    frame: pd.DataFrame
    series_ids: SeriesIds | None = None
    across: TimeColumns | None = None

    def each(self, wanted: list[str], one: bool) -> Iterator[tuple[str | None, pd.DataFrame]]:
        """The `wanted` series with their ids, or all if none is named; or the `one` that fits."""
        if self.series_ids is not None:
            ids, rows = self.series_ids.ids, rows_by_code(self.series_ids.codes)
            for number in [self.series_ids.pick(wanted)] if one else self.series_ids.select(wanted):
                yield ids[number], self._series(rows[number], ids[number])
        elif wanted:
            raise ValueError(
                "no column tells several series apart, so leave out series=...; "
                f"columns=NAME chooses among {listing(self.frame.columns)}"
            )
        else:
            yield None, self.frame if self.across is None else self.across.melt(self.frame, VALUE)

    def _series(self, rows: np.ndarray, name: str) -> pd.DataFrame:
        frame = self.frame.take(rows)
        if self.across is not None:
            return self.across.melt(frame, name if self.across.wide and name else VALUE)
        numbered = isinstance(self.frame.index, pd.RangeIndex)
        return frame.reset_index(drop=True) if numbered else frame


def read_panel(
    table: Table, columns: Columns | None, options: ReadOptions, notes: list[str]
) -> Panel:
    names = distinct_names(table.names)
    # Who names the time or the values has a table in mind whose time runs down the rows.
    unnamed = columns is None or (as_list(columns) == [VALUE] and VALUE not in names)
    may_melt = options.time is None and unnamed
    index, used, attrs = None, list[int](), dict[Hashable, Any]()
    if options.time is not False:
        dated = at_one_frequency(table.without_blank_rows(), notes)
        chosen = None if options.time is None else positions_of(options.time, names, "time")
        index, used, attrs = _read_index(dated, chosen, options, notes)
        if may_melt and (wide := _read_wide(dated, index, used, options, notes)):
            return wide
        table = table if index is None else dated
        if index is None or index.dtype.kind in "if":
            notes += describe_lost_dates(table, used[0] if used else table.first_varying())
    if index is None and table.empty_rows:
        notes.append(
            f"skipped {table.empty_rows} empty row(s) inside the data; "
            "if they are gaps, write NA in them"
        )

    free = [column for column in range(len(names)) if column not in used]
    across = None
    if may_melt and index is not None:
        across = find_cycle(table.names, free, index, notes)
    if across and any(table.samples[c] and not table.is_numeric(c) for c in across.columns):
        across = None
    labels = [c for c in free if table.samples[c] and not (across and c in across.columns)]
    ids = [] if index is None else find_ids(table, labels, index, wide=across is not None)
    ids = ids or _ids_by_name(table, labels, options, notes)
    if across is not None:
        wanted = across.columns
        if left_out := [names[c] for c in labels if c not in ids]:
            notes.append(f"time runs across the columns; left out {listing(left_out)}")
    elif columns is None:
        rest = [column for column in free if column not in ids]
        wanted = _numeric_columns(table, names, rest, bool(used), notes)
    else:
        wanted = positions_of(columns, names, "columns")
        wanted = [column for column in wanted if column not in used or table.is_numeric(column)]
        if not wanted:
            raise ValueError(f"{columns!r} holds the time; name the values with columns=NAME")
    frame = _values(table, wanted, index, across is None, notes)
    frame.attrs = attrs
    return Panel(frame, SeriesIds(table, ids, labels) if ids else None, across)


def _read_index(
    table: Table, chosen: list[int] | None, options: ReadOptions, notes: list[str]
) -> tuple[pd.Index | None, list[int], dict[Hashable, Any]]:
    """Return the time of each row, the columns that tell it, and the frame's `attrs`."""
    for stacked in (False, True):
        reader = IndexReader(table, chosen, options.date_format, stacked)
        if (index := reader.read()) is None:
            continue
        free = [c for c, sample in enumerate(table.samples) if sample and c not in reader.used]
        # A counter that starts again is the time only if ids explain why it does.
        if not stacked or find_ids(table, label_columns(table, free), index):
            notes += reader.notes
            return index, reader.used, reader.attrs
    return None, [], {}


def _read_wide(
    table: Table, index: pd.Index | None, used: list[int], options: ReadOptions, notes: list[str]
) -> Panel | None:
    """Read a table with a series in each row, or with a row for each month of the years above."""
    rows, months, leading = len(table.lines), None, range(len(table.names))[:8]
    for column in leading[:4]:
        if not table.is_numeric(column) or named_part(table.names[column]) == "month":
            values = part_values(table, column, "month") if 12 <= rows <= 10**4 else np.zeros(1)
            if np.isin(values, range(1, 13)).all() and len(set(values)) == 12:
                months, used = pd.Index(values.astype(np.int64), name="month"), [column]
    runs_down = (
        index is not None and any(table.names[c] for c in used) and index.min() < index.max()
    )
    if runs_down and months is None:
        return None
    texts = (c for c in leading if c not in used and not table.is_numeric(c))
    label = next((c for c in texts if len(table.labels(c).categories) == rows), None)
    across = find_wide(table.names, label, options.date_format, notes)
    if across is None or (months is not None and not across.times.is_year_start.all()):
        return None
    labels = [c for c, sample in enumerate(table.samples) if sample and c not in across.columns]
    labels = [column for column in labels if months is None or column not in used]
    index = pd.Index(np.zeros(rows, np.int64)) if months is None else months
    frame = _values(table, across.columns, index, False, notes)
    if months is not None and months.is_unique:
        return Panel(frame, None, across)
    ids = find_ids(table, labels, index, wide=True) if rows > 1 else labels[:1]
    return Panel(frame, SeriesIds(table, ids, labels) if ids or rows > 1 else None, across)


def _ids_by_name(
    table: Table, labels: list[int], options: ReadOptions, notes: list[str]
) -> list[int]:
    """Find the id column of series that share no time stamp, by the id that the user asks for."""
    wanted = {str(label) for label in as_list(options.series)}
    named = [column for column in labels if names_an_id(table.names[column])]
    if wanted:
        columns = dict.fromkeys(named + label_columns(table, labels))
        found = {c: wanted & set(table.labels(c).categories) for c in columns}
        return [column for column in columns if found[column]][: len(wanted)] or named[:1]
    for column in labels:
        sample = table.samples[column]
        is_label = names_a_label(table.names[column]) and not table.is_numeric(column)
        if is_label and 1 < len(set(sample)) <= len(sample) / 2:
            notes.append(
                f"the rows of {listing(dict.fromkeys(sample), 4)} in the column "
                f"{table.names[column]!r} were read as one series; series=ID picks one of them"
            )
    return []


def _numeric_columns(
    table: Table, names: list[str], free: list[int], dated: bool, notes: list[str]
) -> list[int]:
    if dated and free[:1] == [0] and not table.names[0] and any(table.names):
        labels = table.whole_numbers(0)
        if labels is not None and pd.Index(labels).is_unique:
            free = free[1:]  # the row numbers that pandas and R write
    numeric = list(filter(table.is_numeric, free))
    if not numeric:
        raise ValueError(
            "found no column of numbers besides the time; check separator=CHARACTER, name the "
            "words that mark gaps with missing=WORD, or pass time=False"
        )
    others = [column for column in free if column not in numeric]
    if left_out := [names[c] for c in others if table.names[c] or table.samples[c]]:
        notes.append(f"left out columns that are empty or mostly text: {listing(left_out)}")
    return numeric


def _values(
    table: Table, wanted: list[int], index: pd.Index | None, apart: bool, notes: list[str]
) -> pd.DataFrame:
    """Read the `wanted` columns, which are series of their own if they stand `apart`."""
    names = distinct_names(table.names)
    try:
        values = {names[column]: table.numbers(column) for column in wanted}
    except ValueError as error:
        way_round = " (columns=NAME reads only the one you need)" * (apart and len(wanted) > 1)
        raise ValueError(f"{error}{way_round}") from None
    notes += table.remarks(wanted)
    # Joining the columns in one block would double the memory, but many blocks are slow.
    return pd.DataFrame(values, index=index, copy=len(wanted) > 50)
