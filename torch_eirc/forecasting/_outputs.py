"""A forecast as a table and as a picture."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._files import atomic_path, check_writable
from ..io._rows import to_csv
from ..io._timeline import format_stamps
from ._forecaster import Forecast

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[=+\-@].*|true|false|[\d\W]*\d[\d\W]*(e[-+]?\d+|[ap]m)?"
    r"|(?=.*\d)[\d\W]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|t|t?ember|o?ber)?[\d\W]*",
    re.IGNORECASE | re.DOTALL,
)
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def forecast_rows(forecast: Forecast, digits: int) -> list[list[str]]:
    """Return the names, then a row for each step: time, forecast and bounds."""
    percent = f"{100 * forecast.intervals.level:g}"
    names = [forecast.stamps.name or "step", forecast.series.name]
    columns = np.stack([forecast.values, forecast.lower, forecast.upper], 1)
    return [[*names, f"lower_{percent}", f"upper_{percent}"]] + [
        [stamp, *("" if np.isnan(value) else f"{value:.{digits}g}" for value in row)]
        for stamp, row in zip(format_stamps(forecast.stamps), columns, strict=True)
    ]


def write_table(forecast: Forecast, path: str | os.PathLike[str]) -> None:
    names, *rows = forecast_rows(forecast, digits=12)
    text = to_csv([map(_as_text, names), *rows])
    with atomic_path(path) as scratch:
        # Without the mark, Excel reads UTF-8 in a legacy code page.
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(name: str) -> str:
    name = re.sub(r";\s*(?=[=+\-@])", ";'", name)  # many locales split cells at semicolons
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def write_picture(forecast: Forecast, path: str | os.PathLike[str]) -> None:
    """Draw the forecast after the recent past, and below it the backtest's errors."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from ..plots._signals import plot_forecast
    from ..plots._style import COLORS

    series, test, horizon = forecast.series, forecast.backtest, len(forecast.values)
    count = len(series.values)
    first = max(count - max(4 * horizon, min(3 * (test.season or 0), 20 * horizon), 60), 0)
    times = series.stamps(first, count + horizon)
    label = "" if isinstance(times, pd.DatetimeIndex) else times.name or "Step"
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize(None)
    elif isinstance(times, pd.TimedeltaIndex):
        times, label = times.total_seconds() / 3600, "Hours"

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    above, below = figure.subplots(2, height_ratios=(2.2, 1))
    band = f"{100 * forecast.intervals.level:g}% interval"
    if forecast.intervals.checked:
        band += f" (held {forecast.intervals.coverage:.0%} in the backtest)"
    bounds = None if np.isnan(forecast.lower).all() else (forecast.lower, forecast.upper)
    plot_forecast(series.values[first:], forecast.values, bounds, times, label=band, ax=above)
    above.set_title(series.name, parse_math=False)
    above.set_xlabel(label, parse_math=False)

    ahead = range(test.errors["reservoir"].shape[1])
    errors = [test.mean_absolute_error(step) for step in ahead]
    for name, color in zip(test.errors, COLORS, strict=False):
        curve, marker = [error[name] for error in errors], "." if len(ahead) < 30 else None
        below.plot(np.add(ahead, 1), curve, color=color, marker=marker, label=name.capitalize())
    below.set(xlabel="Steps ahead", ylabel="Backtest: mean\nabsolute error", ylim=(0, None))
    below.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    below.legend(fontsize="small", ncols=3)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=130, format=Path(path).suffix[1:].lower())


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
