"""Forecasts in words: what they are made of, and how they did in the backtest."""

import numpy as np
import pandas as pd

from ...io.time import format_stamps
from .._task import WITHOUT_RESERVOIRS, Forecast, mean_parts
from ..evaluation._backtest import PERSISTENCE, SEASONAL_NAIVE

_CLEAR_GAIN, _SOME_GAIN = 0.05, 0.005


def report(forecasts: list[Forecast]) -> list[str]:
    """The lines that describe one forecast, or sum up several."""
    lines, errors = _one(forecasts[0]) if len(forecasts) == 1 else _several(forecasts)
    return [*lines, *_verdicts(errors), _coverage(forecasts), "", *_make_up(forecasts)]


def aligned(rows: list[list[str]]) -> list[str]:
    rows = [["".join(filter(str.isprintable, cell)) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows
    ]


def _one(forecast: Forecast) -> tuple[list[str], dict[str, float]]:
    series, test = forecast.series, forecast.backtest
    count = len(series.values)
    first, tested, last = format_stamps(series.calendar.stamps(np.r_[0, test.starts[0], count - 1]))
    step = "" if series.calendar.step == "1" else f" of {series.calendar.step}"
    scored = (~np.isnan(test.errors[PERSISTENCE])).any(1).sum()
    leads = len(forecast.intervals.width)
    overall = test.mean_absolute_error()
    spans = {"1 step ahead": test.mean_absolute_error(0)}
    if leads > 1:
        spans[f"{leads} steps ahead"] = test.mean_absolute_error(-1)
        spans[f"steps 1 to {leads}"] = overall
    table = [["Mean absolute error", *spans]]
    for name in overall:
        label = f"{name} (period {test.season})" if name == SEASONAL_NAIVE else name
        table.append([label, *(f"{errors[name]:.4g}" for errors in spans.values())])

    lines = [
        f"{series.label or series.name!r}: {count} steps{step}, from {first} to {last}",
        "",
        f"Backtest: {scored} forecasts, made from {tested} on",
        *aligned(table),
    ]
    if test.season is None:
        lines.append("No season was found, so seasonal naive equals persistence; see --season.")
    return lines, overall


def _several(forecasts: list[Forecast]) -> tuple[list[str], dict[str, float]]:
    lengths = [len(forecast.series.values) for forecast in forecasts]
    span = " to ".join(map(str, sorted({min(lengths), max(lengths)})))
    errors = pd.DataFrame([forecast.backtest.mean_absolute_error() for forecast in forecasts])
    errors = errors[errors[PERSISTENCE] > 0]
    # Where there is no season, seasonal naive is persistence.
    relative = errors.div(errors[PERSISTENCE], axis=0).fillna(1).median().to_dict()
    table = [["Mean absolute error over that of persistence", "median of the series"]]
    table += [[name, f"{error:.3f}"] for name, error in relative.items()]
    heading = [f"{len(forecasts)} series of {span} steps", "", "Backtest on the end of each"]
    return heading + aligned(table), relative


def _verdicts(errors: dict[str, float]) -> list[str]:
    method, own = next(iter(errors.items()))
    rival = min(
        (name for name in (PERSISTENCE, SEASONAL_NAIVE) if name in errors), key=errors.__getitem__
    )
    if own < (1 - _CLEAR_GAIN) * errors[rival]:
        lines = [f"The {method}'s error is {1 - own / errors[rival]:.0%} below that of {rival}."]
    else:
        lines = [f"The {method} does not help here: {rival} does about as well or better."]
    if (plain := errors.get(WITHOUT_RESERVOIRS)) is None:
        return lines
    if own < (1 - _SOME_GAIN) * plain:
        return [*lines, f"The reservoirs lower the error by {1 - own / plain:.1%}."]
    return [*lines, "The reservoirs do not lower the error."]


def _coverage(forecasts: list[Forecast]) -> str:
    checked = [forecast.intervals for forecast in forecasts if forecast.intervals.checked]
    if not checked:
        return "There are too few values to measure the coverage of intervals."
    counts = [intervals.checked for intervals in checked]
    held = np.average([intervals.coverage for intervals in checked], weights=counts)
    return (
        f"The {100 * checked[0].level:g}% intervals held {held:.0%} of {sum(counts)} later values "
        "that had no part in setting them."
    )


def _make_up(forecasts: list[Forecast]) -> list[str]:
    parts = mean_parts([forecast.parts for forecast in forecasts])
    lines = ["The forecast is made of" if len(forecasts) == 1 else "The forecasts are made of"]
    lines += [f"{share:6.0%} {name}" for name, share in parts.items() if share >= 0.005]
    if WITHOUT_RESERVOIRS not in forecasts[0].backtest.errors:
        return lines
    kinds = pd.Series([_periods(forecast.seasons) for forecast in forecasts]).value_counts()
    logarithmic = sum(forecast.logarithmic for forecast in forecasts)
    if len(forecasts) == 1:
        scale = "logarithmic" if logarithmic else "plain"
        return [*lines, f"Period of the season: {kinds.index[0]}. Scale: mostly {scale}."]
    commonest = ", ".join(f"{kind} ({count} series)" for kind, count in kinds.head(3).items())
    return [
        *lines,
        f"Period of the season: {commonest}{', and others' * (len(kinds) > 3)}. "
        f"Scale: mostly logarithmic in {logarithmic} series.",
    ]


def _periods(seasons: tuple[float, ...]) -> str:
    return " and ".join(f"{season:.5g}" for season in seasons) or "none"
