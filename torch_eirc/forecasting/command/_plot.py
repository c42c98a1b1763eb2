"""Forecasts as a picture. Matplotlib loads with this module."""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._runtime._files import atomic_path
from ...plots._signals import plot_forecast
from ...plots._style import COLORS
from .._task import Forecast

MOST_DRAWN = 8


def write_picture(forecasts: list[Forecast], path: str | os.PathLike[str]) -> None:
    """Draw one forecast above its backtest's errors, or the first few of several."""
    if len(forecasts) == 1:
        figure = Figure(figsize=(9, 6.5), layout="constrained")
        above, below = figure.subplots(2, height_ratios=(2.2, 1))
        _draw_forecast(forecasts[0], above)
        _draw_errors(forecasts[0], below)
    else:
        drawn = forecasts[:MOST_DRAWN]
        rows = math.ceil(len(drawn) / 2)
        figure = Figure(figsize=(13, 3 * rows), layout="constrained")
        for place, forecast in enumerate(drawn, 1):
            _draw_forecast(forecast, figure.add_subplot(rows, 2, place))
        if len(drawn) < len(forecasts):
            figure.suptitle(f"The first {len(drawn)} of {len(forecasts)} series")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=130, format=Path(path).suffix[1:].lower())


def _draw_forecast(forecast: Forecast, ax: Axes) -> None:
    series, horizon = forecast.series, len(forecast.values)
    count, season = len(series.values), forecast.backtest.season or 0
    first = max(count - max(4 * horizon, min(3 * season, 20 * horizon), 60), 0)
    times = series.calendar.stamps(np.arange(first, count + horizon))
    label = "" if isinstance(times, pd.DatetimeIndex) else times.name or "Step"
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize(None)
    elif isinstance(times, pd.TimedeltaIndex):
        times, label = times.total_seconds() / 3600, "Hours"

    band = f"{100 * forecast.intervals.level:g}% interval"
    if forecast.intervals.checked:
        band += f" (held {forecast.intervals.coverage:.0%} in the backtest)"
    bounds = None if np.isnan(forecast.lower).all() else (forecast.lower, forecast.upper)
    plot_forecast(series.values[first:], forecast.values, bounds, times, label=band, ax=ax)
    ax.set_title(str(series.label or series.name), parse_math=False)
    ax.set_xlabel(label, parse_math=False)


def _draw_errors(forecast: Forecast, ax: Axes) -> None:
    test, ahead = forecast.backtest, range(len(forecast.intervals.width))
    errors = [test.mean_absolute_error(step) for step in ahead]
    for name, color in zip(test.errors, COLORS, strict=False):
        curve, marker = [error[name] for error in errors], "." if len(ahead) < 30 else None
        ax.plot(np.add(ahead, 1), curve, color=color, marker=marker, label=name.capitalize())
    ax.set(xlabel="Steps ahead", ylabel="Backtest: mean\nabsolute error", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(fontsize="small", ncols=4)
