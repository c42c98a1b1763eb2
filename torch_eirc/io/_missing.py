"""What a series lacks: missing values, absent time stamps and likely sentinels."""

import re

import numpy as np
import pandas as pd

from .columns._vocabulary import listing
from .time._calendar import Calendar, format_stamps

_CUSTOMARY = re.compile(r"-?9{2,}(\.9+)?|-[09]\.9{2,}|-9|-200|-8{3,}|-7{3,}|-?3276[78]|65535")
_MOST_STEPS = 20_000_000


def likely_sentinels(values: np.ndarray) -> list[float]:
    """Return the values that seem to stand for "no measurement".

    One is suspect when it lies at an end of the range and well apart from the rest, and either
    is a customary code or recurs.
    """
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    if not any(_could_be_code(end, int(np.count_nonzero(values == end))) for end in ends):
        return []  # which saves sorting most columns
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    found = []
    for end, step in ((0, 1), (-1, -1)):
        # Two codes, such as -999 and -99, hide each other unless they are judged together.
        for depth in (2, 1):
            codes, rest = levels[::step][:depth], levels[::step][depth:]
            repeats = counts[::step][:depth]
            if len(rest) and all(map(_stands_apart, codes, repeats, [rest] * depth)):
                found += codes.tolist()
                keep = slice(depth, None) if end == 0 else slice(None, -depth)
                levels, counts = levels[keep], counts[keep]
                break
    return found


def _could_be_code(value: float, count: int) -> bool:
    return count >= 3 or abs(value) >= 1e20 or bool(_CUSTOMARY.fullmatch(f"{value:.7g}"))


@np.errstate(over="ignore")
def _stands_apart(value: float, count: int, rest: np.ndarray) -> bool:
    distance, spread = abs(value - rest[0]), abs(rest[-1] - rest[0])
    only_negative = value < 0 <= rest.min()
    if abs(value) >= 1e20 > 1e6 * np.abs(rest).max():
        return True
    if _CUSTOMARY.fullmatch(f"{value:.7g}"):
        return bool(distance > spread or (only_negative and (value != -9 or count > 1)))
    if count < 3 or len(rest) < 5 or value == 0:
        return False
    return bool(distance > 3 * spread or (only_negative and value == -1))


def is_plainly_a_marker(code: float, values: np.ndarray) -> bool:
    """Tell whether a likely sentinel can be nothing else. Rainfall has -1 for "a trace"."""
    if code not in (-1, -9):
        return True
    rest = values[values > code]
    return bool(len(rest) and rest.min() - code > np.ptp(rest))


def describe_sentinels(frame: pd.DataFrame) -> list[str]:
    columns: dict[float, list[str]] = {}
    for name in frame:
        for value in likely_sentinels(frame[name].to_numpy()):
            columns.setdefault(value, []).append(name)
    return [
        f"{value:.10g} in {listing(names)} looks like a marker for missing data; "
        f"if it is, pass missing={value:.10g}"
        for value, names in columns.items()
    ]


def describe_missing(frame: pd.DataFrame) -> list[str]:
    counts = frame.isna().sum()
    if not counts.any():
        return []
    first = format_stamps(frame.index[frame.isna().any(axis=1)][:1])[0]
    found = [f"{count} in {name!r}" for name, count in counts.items() if count]
    columns = ", ".join(found[:12]) + f" and {len(found) - 12} more" * (len(found) > 12)
    return [f"missing values are kept as NaN: {columns}; the first gap is at {first}"]


def with_absent_rows(frame: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """Return the frame with a row of NaN at each time stamp that it skips."""
    if calendar.absent and calendar.size * frame.shape[1] > max(_MOST_STEPS, 2 * frame.size):
        raise ValueError(
            f"{len(frame)} rows span {calendar.size} steps of {calendar.step}; "
            "look for a mistyped date, or pass time=False"
        )
    stamps = calendar.stamps(np.arange(calendar.size))
    return pd.DataFrame(calendar.reindex(frame.to_numpy()), stamps, frame.columns)
