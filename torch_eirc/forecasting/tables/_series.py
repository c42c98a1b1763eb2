"""One series on its calendar."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...io.time import Calendar, Observations

FEWEST_VALUES = 8
_HELD_OUT = 0.25


@dataclass(frozen=True)
class Series:
    """`values` lie on the calendar's grid, with NaN in the gaps but not at either end."""

    name: str
    values: np.ndarray
    calendar: Calendar
    label: Hashable = None  # its id, if it is one of several

    def backtest_start(self) -> int:
        """The first step of the last quarter of the known values."""
        known = np.flatnonzero(~np.isnan(self.values))
        return int(known[round(len(known) * (1 - _HELD_OUT)) - 1]) + 1


def on_calendar(
    data: pd.Series,
    notes: list[str],
    label: Hashable,
    shared: dict[Hashable, Any],
    *,
    from_file: bool,
) -> Series:
    """Make a `Series` of float values, if there are enough of them, and note what it lacks."""
    rows = Observations(data, notes, from_file=from_file, shared=shared)
    known = np.flatnonzero(~np.isnan(rows.values))
    what = "the series" if data.name is None else f"the column {data.name!r}"
    if not len(known):
        raise ValueError(f"{what} has no values")
    if trailing := len(rows.values) - 1 - known[-1]:
        notes.append(f"the last {trailing} row(s) have no value, so the forecast starts with them")
    if known[0] and label is None:  # in a table of several series, that is the usual case
        notes.append(f"left out the first {known[0]} row(s), which have no value")

    values, calendar = rows.on_calendar()
    if len(known) < FEWEST_VALUES:
        raise ValueError(
            f"{what} has {len(known)} value(s), and a forecast needs at least {FEWEST_VALUES}"
        )
    notes += calendar.describe_spacing()
    if lacking := len(values) - len(known):
        notes.append(
            f"{lacking} of {len(values)} steps have no value; they are bridged, and never scored"
        )
    if not calendar.regular:
        notes.append("the rows count as consecutive steps; resample the data for a true calendar")
    if calendar.guessed:
        notes.append(
            f"the time stamps are only roughly {calendar.step} apart, so those of the forecast "
            "are a guess"
        )
    return Series(str(data.name), values, calendar, label)
