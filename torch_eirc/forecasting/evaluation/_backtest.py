"""Forecasts from many points in the past, beside two naive baselines."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import whole_number
from ..._inputs._arrays import as_tensor, check_time_order, on_cpu
from ..._inputs._columns import in_column_order
from ...nn.models._computer import ReservoirComputer, rolling_forecasts
from ._conformal import Intervals, forecast_intervals
from ._history import following

PERSISTENCE, SEASONAL_NAIVE = "persistence", "seasonal naive"


@dataclass(frozen=True)
class Backtest:
    """The errors of forecasts that started at `starts`.

    Attributes:
        starts: The index of each forecast's first step, evenly spaced.
        errors: Forecast less truth for "reservoir", "persistence" and, with a season,
            "seasonal naive": (starts, horizon), and channels if the series has that axis. NaN
            where the truth is missing or past the end, or the history ended in a gap.
        season: The period of the seasonal naive forecast, or None.
    """

    starts: np.ndarray
    errors: dict[str, np.ndarray]
    season: int | None

    def mean_absolute_error(self, steps: int | slice = slice(None)) -> dict[str, float]:
        """Return each method's mean over all starts and channels; `steps=0` is one step ahead."""
        sizes = {name: np.abs(errors[:, steps]) for name, errors in self.errors.items()}
        known = ~np.isnan(sizes[PERSISTENCE])
        return {
            name: float(size[known].mean()) if known.any() else math.nan
            for name, size in sizes.items()
        }

    def intervals(self, level: float = 0.8) -> Intervals:
        """Return intervals for the reservoir's forecasts, with their measured coverage."""
        stride = int(self.starts[1] - self.starts[0]) if len(self.starts) > 1 else 1
        return forecast_intervals(self.errors["reservoir"], level, stride)


def backtest(
    model: ReservoirComputer,
    series: Any,
    horizon: int,
    start: int,
    *,
    season: int | None = None,
    forecasts: int = 200,
    minimum: float = -math.inf,
) -> Backtest:
    """Forecast from points along `series[start:]`, each time from all that came before.

    Args:
        model: Fitted to predict the next step, on `series[:start]` at most.
        series: (T,) or (T, channels). Gaps (NaN) are interpolated in histories and never scored.
        horizon: Steps in each forecast.
        start: The first step to forecast.
        season: The period for a seasonal naive baseline, which repeats the last cycle.
        forecasts: The most starts to use.
        minimum: A floor for the reservoir's forecasts, such as 0 for counts.
    """
    check_time_order("series", series)
    series = in_column_order("series", series, model.columns)
    given = on_cpu("series", series).double().numpy()
    if given.ndim not in (1, 2) or np.isinf(given).any():
        raise ValueError(
            f"series: expected shape (T,) or (T, channels) and no infinity, got {given.shape}"
        )
    horizon, start = whole_number("horizon", horizon), whole_number("start", start)
    if start + horizon > len(given):
        raise ValueError(
            f"start + horizon must not pass the {len(given)} steps of the series, "
            f"got {start} + {horizon}; lower one of them"
        )
    if season is not None and whole_number("season", season) > start:
        raise ValueError(f"season: expected at most the {start} steps before the backtest")
    values = given.reshape(len(given), -1)
    filled = interpolate(values)

    stride = math.ceil((len(values) - start) / whole_number("forecasts", forecasts))
    while math.gcd(stride, season or 1) > 1:  # or all forecasts would start at the same phase
        stride += 1
    starts, ahead = np.arange(start, len(values), stride), np.arange(horizon)
    truth = np.pad(values, ((0, horizon), (0, 0)), constant_values=np.nan)[starts[:, None] + ahead]
    # A history that ends in a gap would be interpolated toward the values to be forecast.
    truth[np.isnan(values[starts - 1]).any(1)] = np.nan
    if np.isnan(truth).all():
        raise ValueError("series: there are only gaps to score after start; lower it")

    predicted = {"reservoir": model_forecasts(model, filled, starts, horizon).clip(min=minimum)}
    predicted |= baselines(filled, starts - 1, horizon, season)
    shape = (len(starts), horizon, *given.shape[1:])
    errors = {name: (each - truth).reshape(shape) for name, each in predicted.items()}
    return Backtest(starts, errors, season)


def baselines(
    values: np.ndarray, origins: np.ndarray, horizon: int, season: int | None
) -> dict[str, np.ndarray]:
    periods = {PERSISTENCE: 1, SEASONAL_NAIVE: season}
    return {name: naive(values, origins, horizon, n) for name, n in periods.items() if n}


def toughest_season(
    values: np.ndarray, origins: np.ndarray, horizon: int, periods: Iterable[int | None]
) -> int | None:
    """The period whose naive forecasts of (T,) do best from the `origins`: the one to beat."""
    usable = sorted({period for period in periods if period and period <= origins[0] + 1})
    if len(usable) < 2:
        return usable[0] if usable else None
    filled, truth = interpolate(values[:, None])[:, 0], following(values, origins, horizon)
    truth[np.isnan(values[origins])] = np.nan
    return min(usable, key=lambda n: np.nansum(np.abs(naive(filled, origins, horizon, n) - truth)))


def naive(values: np.ndarray, origins: np.ndarray, horizon: int, period: int) -> np.ndarray:
    """Repeat the `period` values up to each origin, (origins, horizon, ...). 1 is persistence."""
    steps = origins[:, None] + 1 - period + np.arange(horizon) % period
    forecasts = values[steps.clip(min=0)]
    forecasts[steps < 0] = np.nan
    return forecasts


def interpolate(values: np.ndarray) -> np.ndarray:
    """Fill the gaps in each channel of (T, channels) with straight lines."""
    steps, known = np.arange(len(values)), ~np.isnan(values)
    if not known.any(0).all():
        raise ValueError("series: a channel has no values; leave it out")
    channels = zip(values.T, known.T, strict=True)
    return np.stack([np.interp(steps, steps[ok], channel[ok]) for channel, ok in channels], 1)


def model_forecasts(
    model: ReservoirComputer, values: np.ndarray, starts: np.ndarray, horizon: int
) -> np.ndarray:
    """(starts, horizon, channels), each from all the `values` before its start."""
    series = as_tensor("series", values[None], model.layer.link_weight.device)
    forecasts = rolling_forecasts(model, series, starts.tolist(), horizon)
    stacked = forecasts[:, 0].cpu().double().numpy()
    return np.where(np.isnan(stacked), np.inf, stacked)  # NaN would pass for a gap
