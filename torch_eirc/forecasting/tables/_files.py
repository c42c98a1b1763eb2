"""The series of a file, made ready to forecast."""

import os
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...io._missing import describe_sentinels, is_plainly_a_marker, likely_sentinels
from ...io._options import ReadOptions
from ...io._reader import read_all_series
from ...io.columns._vocabulary import listing, names_a_time, words_of
from ._log import Log, with_progress
from ._series import Series, on_calendar

_PLACE_NAME = re.compile(r"(\w+ )?(id|lat|lon|lng|latitude|longitude)")
_CODE_NAME = re.compile(r"\b(qn|qc|qa|qf|q|quality|qualitaets?|flags?|code|status|ind)\b")
_MOST_CODES = 12


def read_file(
    path: str | os.PathLike[str],
    columns: list[str] | bool,
    options: ReadOptions,
    log: Log,
    preferred: str | None = None,
) -> list[Series]:
    """Read the series of a file that `options.series` names, or else all of them.

    Args:
        columns: Those to read, True for all, or False for one: `preferred`, or else the first
            that holds measurements.
    """
    named = None if isinstance(columns, bool) else columns
    frames, failures = read_all_series(path, named, options, log.notes)
    log.failures.update(failures.items())
    widest = max(frames.values(), key=len)
    is_open = not columns and widest.shape[1] > 1
    chosen = choose_column(widest, preferred, log.notes) if is_open else None
    wanted = [
        (key, name)
        for key, frame in frames.items()
        for name in ([chosen] if chosen else frame.columns)
    ]
    alone, found = len(wanted) + len(failures) == 1, []
    shared: dict[Hashable, Any] = {}
    for key, name in with_progress(wanted, "Reading series"):
        parts = ([] if key is None else [key]) + [name] * (len(wanted) > len(frames))
        label = None if alone else " / ".join(parts)
        with log.series(label) as notes:
            data = _without_sentinels(frames[key][name], options, notes)
            found.append(on_calendar(data, notes, label, shared, from_file=True))
    return found


def _without_sentinels(data: pd.Series, options: ReadOptions, notes: list[str]) -> pd.Series:
    """A forecast of a series with -200 in it is of no use, so here the suspicion is acted on."""
    if options.missing is not None:
        notes += describe_sentinels(data.to_frame())
        return data
    for code in likely_sentinels(data.to_numpy()):
        found = f"{code:.10g} ({int((data == code).sum())} times)"
        if is_plainly_a_marker(code, data.to_numpy()):
            notes.append(
                f"took {found} for missing data; "
                f"missing={code:.10g} confirms that, and missing=none keeps it as a value"
            )
            data = data.mask(data == code)
        else:
            notes.append(
                f"kept {found}, which is close to the other values; "
                f"if it marks missing data, pass missing={code:.10g}"
            )
    return data


def choose_column(frame: pd.DataFrame, preferred: str | None, notes: list[str]) -> str:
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
    usual = np.median(steps) if len(steps) else 0
    return not (names_a_time(name) or np.allclose(steps, usual, rtol=0.11, atol=0))


def _is_code(name: str, values: np.ndarray) -> bool:
    """Recognise ids, places and quality codes: a few whole numbers that stay put for long."""
    if _PLACE_NAME.fullmatch(words_of(name)):
        return True
    if (values != values.round()).any() or len(pd.unique(values)) > _MOST_CODES:
        return False
    changes = np.count_nonzero(np.diff(values))
    return bool(_CODE_NAME.search(words_of(name)) or changes <= max(2, 0.005 * len(values)))
