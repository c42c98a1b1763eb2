"""From one series' stamps, in any form and order, to its calendar; and back to that form."""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from ._calendar import Calendar, format_stamps
from ._frames import as_time

_LEAST_FILLED = 0.2  # of a calendar's steps


class Observations:
    """A series' float `values` in time order, one for each distinct stamp.

    The index of a series `from_file` has been parsed and sorted, and is taken as it stands.
    """

    def __init__(self, data: pd.Series, notes: list[str], *, from_file: bool) -> None:
        values, index, self._given = data.to_numpy(), data.index, None
        if not from_file:
            index = as_time(index)
            if index.hasnans:
                raise ValueError(f"{index.isna().sum()} row(s) have no time stamp; drop them")
            if not index.is_monotonic_increasing:
                order = index.argsort(kind="stable")
                values, index = values[order], index[order]
            self._given, index = index, _plain(index)
        if index.has_duplicates:
            notes.append("averaged the values that share a time stamp")
            means = pd.Series(values, index).groupby(level=0).mean()
            values, index = means.to_numpy(), means.index
        self.values, self._index = values, index

    def on_calendar(self) -> tuple[np.ndarray, Calendar]:
        """Return a value or NaN for each step from the first value to the last, and the steps."""
        known = np.flatnonzero(~np.isnan(self.values))
        rows = slice(known[0], known[-1] + 1)
        restore = partial(_in_form_of, self._given, len(known))
        values, calendar = self.values[rows], Calendar(self._index[rows], restore)
        if len(known) < len(values):
            # A column whose gaps are regular has a coarser calendar than its table.
            own = Calendar(self._index[known], restore)
            if own.regular and own.size < calendar.size:
                values, calendar = self.values[known], own
        if len(known) < _LEAST_FILLED * calendar.size:
            filled = self._index[known]
            widest = int(np.argmax(filled[1:] - filled[:-1]))
            before, after = format_stamps(filled[widest : widest + 2])
            raise ValueError(
                f"only {len(known)} of {calendar.size} steps have a value, and none from {before} "
                f"to {after}; correct a mistyped date, cut the file, or pass time=False"
            )
        return calendar.reindex(values), calendar


def _plain(index: pd.Index) -> pd.Index:
    """Stamps in a form that `Calendar` can continue. `_in_form_of` undoes it."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index.tz_localize(None) if _keeps_wall_time(index) else index


def _in_form_of(given: pd.Index | None, known: int, future: pd.Index) -> pd.Index:
    """The `future` as the `given` stamps would have it, of which `known` have a value."""
    if isinstance(given, pd.DatetimeIndex) and given.freq is not None and known == len(given):
        # The index's own frequency may know holidays, so it comes first.
        with suppress(ValueError, OverflowError):  # past the last date that the unit can hold
            rule = {"freq": given.freq, "name": given.name, "unit": given.unit}
            return pd.date_range(given[-1], periods=len(future) + 1, **rule)[1:]
    if isinstance(given, pd.PeriodIndex):
        return future.to_period(given.freq)
    if not isinstance(given, pd.DatetimeIndex | pd.TimedeltaIndex):
        return future
    if _keeps_wall_time(given):
        summer = [True] * len(future)
        future = future.tz_localize(given.tz, ambiguous=summer, nonexistent="shift_forward")
    with suppress(ValueError):  # they are too far off for the unit
        return future.as_unit(given.unit)
    return future


def _keeps_wall_time(index: pd.Index) -> bool:
    """Whether zoned stamps keep one time of day, as they must through daylight saving time."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return False
    local = index.tz_localize(None)
    return (local - local.normalize()).nunique() == 1
