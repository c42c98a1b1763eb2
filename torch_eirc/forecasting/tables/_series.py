"""One series on its calendar."""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...io import _missing as gaps
from ...io.columns._vocabulary import listing
from ...io.time._calendar import Timeline, format_stamps

FEWEST_VALUES = 8
_LEAST_FILLED = 0.2
_HELD_OUT = 0.25
_MOST_LISTED = 8


@dataclass(frozen=True)
class Series:
    """`values` lie on the timeline's grid, with NaN in the gaps but not at either end."""

    name: str
    values: np.ndarray
    timeline: Timeline
    label: Hashable = None  # its id, if it is one of several

    def future(self, horizon: int) -> pd.Index:
        """The time stamps of a forecast."""
        stamps = self.stamps(len(self.values), len(self.values) + horizon)
        if isinstance(stamps, pd.DatetimeIndex) and not stamps.year.isin(range(1, 9999)).all():
            raise ValueError(f"{horizon} steps of {self.timeline.step} pass the year 9998")
        return stamps

    def backtest_start(self) -> int:
        """The first step of the last quarter of the known values."""
        known = np.flatnonzero(~np.isnan(self.values))
        return int(known[round(len(known) * (1 - _HELD_OUT)) - 1]) + 1

    def stamps(self, start: int, stop: int) -> pd.Index:
        """The time stamps of the steps from `start` to `stop`, which may lie in the future."""
        return self.timeline.stamps(np.arange(start, stop))


def about(label: Hashable, notes: list[str]) -> list[str]:
    """Say which of several series the `notes` concern."""
    return notes if label is None else [f"series {label!r}: {note}" for note in notes]


def on_calendar(data: pd.Series, notes: list[str], label: Hashable = None) -> Series:
    """Put float values in time order on their calendar."""
    if data.index.has_duplicates:
        notes.append("averaged the values that share a time stamp")
        data = data.groupby(level=0).mean()
    known = np.flatnonzero(~np.isnan(data.to_numpy()))
    what = "the series" if data.name is None else f"the column {data.name!r}"
    if not len(known):
        raise ValueError(f"{what} has no values")
    if trailing := len(data) - 1 - known[-1]:
        notes.append(f"the last {trailing} row(s) have no value, so the forecast starts with them")
    if known[0] and label is None:  # in a table of several series, that is the usual case
        notes.append(f"left out the first {known[0]} row(s), which have no value")

    data, timeline = _on_grid(data.iloc[known[0] : known[-1] + 1])
    if len(known) < FEWEST_VALUES:
        raise ValueError(
            f"{what} has {len(known)} value(s), and a forecast needs at least {FEWEST_VALUES}"
        )
    notes += gaps.describe_spacing(timeline)
    values = np.full(len(data) + timeline.absent, np.nan)
    values[timeline.positions] = data.to_numpy()
    if lacking := len(values) - len(known):
        notes.append(
            f"{lacking} of {len(values)} steps have no value; they are bridged, and never scored"
        )
    if not timeline.regular:
        notes.append("the rows count as consecutive steps; resample the data for a true calendar")
    return Series(str(data.name), values, timeline, label)


def _on_grid(data: pd.Series) -> tuple[pd.Series, Timeline]:
    """Find the column's own calendar, which is coarser than the file's if its gaps are regular."""
    timeline, filled = Timeline(data.index), data
    if np.isnan(data.to_numpy()).any():
        filled = data.dropna()
        own = Timeline(filled.index)
        if own.regular and own.positions[-1] < timeline.positions[-1]:
            data, timeline = filled, own
    steps = len(data) + timeline.absent
    if len(filled) < _LEAST_FILLED * steps:
        widest = int(np.argmax(filled.index[1:] - filled.index[:-1]))
        before, after = format_stamps(filled.index[widest : widest + 2])
        raise ValueError(
            f"only {len(filled)} of {steps} steps have a value, and none from {before} to {after}; "
            "correct a mistyped date, cut the file, or pass time=False"
        )
    return data, timeline


def condensed(notes: list[str]) -> list[str]:
    """The distinct notes. Those `about` single series are joined where alike, and cut short."""
    general, labels = [], defaultdict(list)
    for note in dict.fromkeys(notes):
        if match := re.fullmatch(r"series (.+?): (.*)", note):
            labels[match[2]].append(match[1])
        else:
            general.append(note)
    own = [
        f"series {first}{f' and {len(others)} more' * bool(others)}: {note}"
        for note, (first, *others) in labels.items()
    ]
    more = len(own) - _MOST_LISTED
    return general + own[:_MOST_LISTED] + [f"and {more} more such notes on series"] * (more > 0)


def describe_failures(failures: Mapping[Any, str]) -> str:
    """One line on the series that could not be forecast."""
    if None in failures or not failures:
        return failures.get(None, "")
    by_reason = defaultdict(list)
    for label, reason in failures.items():
        by_reason[reason].append(label)
    reasons = [f"{listing(labels, _MOST_LISTED)}: {why}" for why, labels in by_reason.items()]
    more = "; and others" * (len(reasons) > _MOST_LISTED)
    return f"could not forecast {len(failures)} series. {'; '.join(reasons[:_MOST_LISTED])}{more}"
