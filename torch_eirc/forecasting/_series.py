"""One column of a file, made ready to forecast."""

import os
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..io import _gaps as gaps
from ..io._options import ReadOptions
from ..io._reader import read_frame
from ..io._timeline import Timeline, format_stamps
from ..io._words import listing, names_a_time, words_of

_LEAST_FILLED = 0.2
_PLACE_NAME = re.compile(r"(\w+ )?(id|lat|lon|lng|latitude|longitude)")
_CODE_NAME = re.compile(r"\b(qn|qc|qa|qf|q|quality|qualitaets?|flags?|code|status|ind)\b")
_MOST_CODES = 12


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
    """Read `column`, or else `preferred`, or else the first one that holds measurements."""
    return prepare(read_frame(path, column, options, notes), options, notes, preferred)


def prepare(
    frame: pd.DataFrame, options: ReadOptions, notes: list[str], preferred: str | None = None
) -> Series:
    """Choose the column of a frame that the reader gave, and put it on its calendar."""
    name = _choose(frame, preferred, notes)
    data = frame[name]

    # A forecast of a series with -200 in it is of no use, so here the suspicion is acted on.
    if options.missing is None:
        for code in gaps.likely_sentinels(data.to_numpy()):
            if not gaps.is_plainly_a_marker(code, data.to_numpy()):
                notes.append(
                    f"kept {code:.10g} ({int((data == code).sum())} times), which is close to the "
                    f"other values; if it marks missing data, pass missing={code:.10g}"
                )
                continue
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

    varying = [name for name in names if _varies(name, frame[name].dropna().to_numpy())]
    measured = (name for name in varying if not _is_code(name, frame[name].dropna().to_numpy()))
    name = next(measured, varying[0] if varying else names[-1])
    others = listing([other for other in names if other != name], 30)
    notes.append(f"forecasting the column {name!r}; columns=NAME chooses among {others}")
    return name


def _varies(name: str, values: np.ndarray) -> bool:
    """Tell whether a column is more than a clock, a counter or a constant."""
    steps = np.diff(values)
    return not (names_a_time(name) or np.allclose(steps, steps[:1], rtol=0.1, atol=0))


def _is_code(name: str, values: np.ndarray) -> bool:
    """Recognise ids, places and quality codes: a few whole numbers that stay put for long."""
    if _PLACE_NAME.fullmatch(words_of(name)):
        return True
    if (values != values.round()).any() or len(pd.unique(values)) > _MOST_CODES:
        return False
    changes = np.count_nonzero(np.diff(values))
    return bool(_CODE_NAME.search(words_of(name)) or changes <= max(2, 0.005 * len(values)))
