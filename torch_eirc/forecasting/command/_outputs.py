"""A forecast as a table, and the check of where outputs go."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._runtime._files import atomic_path, check_writable
from ...io._rows import to_csv
from ...io.time import format_stamps
from .._task import Forecast
from ..tables._frames import ID_NAME

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[=+\-@].*|true|false|[\d\W]*\d[\d\W]*(e[-+]?\d+|[ap]m)?"
    r"|(?=.*\d)[\d\W]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|t|t?ember|o?ber)?[\d\W]*",
    re.IGNORECASE | re.DOTALL,
)


def forecast_rows(forecasts: list[Forecast], digits: int) -> list[list[str]]:
    """Return the names, then a row for each step: any id, time, forecast and bounds."""
    first = forecasts[0]
    percent, measured = f"{100 * first.intervals.level:g}", {each.series.name for each in forecasts}
    value_name = first.series.name if len(measured) == 1 else "forecast"
    names = [first.stamps.name or "step", value_name, f"lower_{percent}", f"upper_{percent}"]
    rows = [names if first.series.label is None else [ID_NAME, *names]]
    for forecast in forecasts:
        label = [] if forecast.series.label is None else [str(forecast.series.label)]
        columns = np.stack([forecast.values, forecast.lower, forecast.upper], 1).tolist()
        rows += [
            [*label, stamp, *("" if math.isnan(value) else f"{value:.{digits}g}" for value in row)]
            for stamp, row in zip(format_stamps(forecast.stamps), columns, strict=True)
        ]
    return rows


def write_table(forecasts: list[Forecast], path: str | os.PathLike[str]) -> None:
    names, *rows = forecast_rows(forecasts, digits=12)
    for row in [] if forecasts[0].series.label is None else rows:
        row[0] = _as_id(row[0])
    text = to_csv([map(_as_text, names), *rows])
    with atomic_path(path) as scratch:
        # Without the mark, Excel reads UTF-8 in a legacy code page.
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(name: str) -> str:
    name = re.sub(r";\s*(?=[=+\-@])", ";'", name)  # many locales split cells at semicolons
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def _as_id(label: str) -> str:
    """Ids must match those of the input, so only what would run as a formula is marked."""
    runs = re.search(r"(^|;)\s*[=+\-@]", label) and not re.fullmatch(r"-[\d.]+", label)
    return _as_text(label) if runs else label


def check_outputs(outputs: dict[str, Path], inputs: Sequence[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy a file in use."""
    taken = list(inputs)
    for option, path in outputs.items():
        if not check_writable(path):
            continue
        for other in taken:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                raise ValueError(f"{option} {path} would overwrite {other}; choose another name")
        taken.append(path)
