"""One column of a file, made ready to forecast."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..io import _gaps as gaps
from ..io._index import names_a_time
from ..io._reader import ReadOptions, read_frame
from ..io._timeline import Timeline, format_stamps

_LEAST_FILLED = 0.2


@dataclass(frozen=True)
class Series:
    """`values` lie on the timeline's grid, with NaN in the gaps but not at either end."""

    name: str
    values: np.ndarray
    timeline: Timeline

    def stamps(self, start: int, stop: int) -> pd.Index:
        """The time stamps of the steps from `start` to `stop`, which may lie in the future."""
        return self.timeline.stamps(np.arange(start, stop))


def read_column(
    path: str | os.PathLike[str],
    column: str | None,
    options: ReadOptions,
    notes: list[str],
    preferred: str | None = None,
) -> Series:
    """Read `column`, or else `preferred`, or else the first one that is not a clock."""
    frame = read_frame(path, column, options, notes)
    name = _choose(frame, preferred, notes)
    data = frame[name]

    # A forecast of a series with -200 in it is of no use, so here the suspicion is acted on.
    if options.missing is None:
        for code in gaps.likely_sentinels(data.to_numpy()):
            notes.append(
                f"took {code:.10g} ({int((data == code).sum())} times) for missing data; "
                f"missing={code:.10g} confirms that, and missing=none keeps it as a value"
            )
            data = data.mask(data == code)
    else:
        notes += gaps.describe_sentinels(data.to_frame())
    if data.index.has_duplicates:
        notes.append("averaged the values that share a time stamp")
        data = data.groupby(level=0).mean()
    known = np.flatnonzero(data.notna())
    if not len(known):
        raise ValueError(f"the column {name!r} has no values; choose another with columns=NAME")
    if trailing := len(data) - 1 - known[-1]:
        notes.append(f"the last {trailing} row(s) have no value, so the forecast starts with them")
    if known[0]:
        notes.append(f"left out the first {known[0]} row(s), which have no value")

    frame, timeline = _on_grid(data.iloc[known[0] : known[-1] + 1].to_frame())
    notes += gaps.describe_spacing(timeline)
    values = gaps.with_absent_rows(frame, timeline).to_numpy(copy=True)[:, 0]
    if lacking := int(np.isnan(values).sum()):
        notes.append(
            f"{lacking} of {len(values)} steps have no value; they are bridged as inputs, "
            "and never fitted or scored"
        )
    if not timeline.regular:
        notes.append("the rows count as consecutive steps; resample the data for a true calendar")
    return Series(name, values, timeline)


def _on_grid(frame: pd.DataFrame) -> tuple[pd.DataFrame, Timeline]:
    """Find the column's own calendar, which is coarser than the file's if its gaps are regular."""
    timeline, filled = Timeline(frame.index), frame.dropna()
    own = Timeline(filled.index)
    if own.regular and own.positions[-1] < timeline.positions[-1]:
        frame, timeline = filled, own
    steps = len(frame) + timeline.absent
    if len(filled) < _LEAST_FILLED * steps:
        widest = int(np.argmax(filled.index[1:] - filled.index[:-1]))
        before, after = format_stamps(filled.index[widest : widest + 2])
        raise ValueError(
            f"only {len(filled)} of {steps} steps have a value, and none from {before} to {after}; "
            "correct a mistyped date, cut the file, or pass time=False"
        )
    return frame, timeline


def _choose(frame: pd.DataFrame, preferred: str | None, notes: list[str]) -> str:
    names = list(frame.columns)
    if len(names) == 1:
        return names[0]
    if preferred in names:
        return str(preferred)

    def is_measurement(name: str) -> bool:
        steps = np.diff(frame[name].dropna().to_numpy())
        return not (names_a_time(name) or np.allclose(steps, steps[:1], rtol=0.1, atol=0))

    name = next(filter(is_measurement, names), names[-1])
    others = gaps.listing([repr(other) for other in names if other != name], 30)
    notes.append(f"forecasting the column {name!r}; columns=NAME chooses among {others}")
    return name
