"""Tables that give a series at several frequencies, such as years, then quarters, then months."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..columns._cells import BadCell, by_shape, decode, group_codes, sample_of
from ..columns._ids import find_ids, label_columns
from ..columns._table import Table
from ._dates import parse_dates
from ._patterns import PERIODS, period_of

_ENOUGH_ROWS = 8  # for a frequency to be preferred to a coarser one that has more


def at_one_frequency(table: Table, notes: list[str]) -> Table:
    """Keep the rows of the finest frequency, unless ids make series of the others."""
    column = next((c for c in range(len(table.names))[:8] if _is_mixed(table, c)), None)
    if column is None:
        return table
    cells, others = table.cells(column), [c for c in range(len(table.names)) if c != column]
    ranks = np.full(len(cells), -1)
    for rows, cell, _ in by_shape(cells):
        if period := period_of(cell):
            ranks[rows] = PERIODS.index(period)
    if not all(table.missing(other, ranks < 0).all() for other in others):
        return table  # a row with no period is a damaged one, unless it is just a block's title
    table, cells, ranks = table.only(ranks >= 0), cells[ranks >= 0], ranks[ranks >= 0]
    dated = np.where(ranks == 0, np.strings.add(np.strings.strip(cells), b"-01"), cells)
    with suppress(BadCell):
        stamps = parse_dates(dated, None, [])
        ids = find_ids(table, label_columns(table, others), stamps)
        keys = group_codes([stamps.asi8, *(table.labels(each).codes for each in ids)])
        if pd.Index(keys).is_unique and (ids or ranks.all()):
            return _with_column(table, column, dated)

    counts = np.bincount(ranks)
    kept = np.flatnonzero(counts >= min(_ENOUGH_ROWS, counts.max()))[-1]
    blocks = [
        f"{count} of {PERIODS[rank]}s from line {table.lines[(ranks == rank).argmax()]}"
        for rank, count in enumerate(counts)
        if count and rank != kept
    ]
    notes.append(
        f"read the {counts[kept]} rows of {PERIODS[kept]}s, and left out {' and '.join(blocks)}; "
        "to read those, put them in a file of their own"
    )
    return _with_column(table.only(ranks == kept), column, cells[ranks == kept])


def _with_column(table: Table, column: int, cells: np.ndarray) -> Table:
    data, samples = list(table.data), list(table.samples)
    data[column], samples[column] = cells, list(map(decode, sample_of(cells, 200)))
    return replace(table, data=data, samples=samples)


def _is_mixed(table: Table, column: int) -> bool:
    cells, sample = table.data[column], table.samples[column]
    if not any(map(period_of, sample[-2:])):
        return False
    periods = list(map(period_of, sample))
    if periods.count(None) > len(PERIODS):
        return False
    # A few years can escape the sample.
    years = np.strings.str_len(cells) == 4 if cells.dtype.kind == "S" else cells < 10**4
    found = set(periods) | ({"year"} if years.any() else set())
    return len(found - {None}) > 1
