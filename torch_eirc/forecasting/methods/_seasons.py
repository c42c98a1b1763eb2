"""The periods of a series, from its calendar and from its values."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import correlate

CUSTOMARY = (4, 7, 12, 24, 48, 52, 96, 168, 288, 336)
FEWEST_CYCLES = 1.25  # of a period that the calendar or the user gives
# Penalties on the log-likelihood of a repeating pattern, doubled as in the AIC.
PHASE_PENALTY, SEASON_PENALTY, ODD_PERIOD_PENALTY = 1.7, 0.6, 14.0
MOST_PERIODS = 400
CYCLES_OF_AN_ODD_PERIOD = 6
CLEAR_PEAK = 0.25  # how far the autocorrelation must rise again to show a cycle


def find_seasons(values: np.ndarray, known: Sequence[float]) -> tuple[float, ...]:
    """Up to two periods of a (T,) series without gaps: the `known` ones, then any that it shows."""
    seasons = sorted({period for period in known if 2 <= period <= len(values) / FEWEST_CYCLES})[:2]
    rest = _detrended(values)
    if not seasons and (
        first := _best_period(rest, range(2, len(rest) // 2 + 1)) or _autocorrelation_peak(rest)
    ):
        seasons = [first]
    if len(seasons) == 1 and (second := _longer_cycle(rest, round(seasons[0]))):
        seasons.append(second)
    return tuple(map(float, seasons))


def whole_periods(seasons: Sequence[float]) -> list[int]:
    """The seasons in whole steps. A year of days becomes 364, which keeps the weekdays."""
    periods = [round(season) for season in seasons]
    if len(periods) == 2:
        aligned = periods[0] * round(seasons[1] / periods[0])
        periods[1] = aligned if abs(aligned / seasons[1] - 1) < 0.005 else periods[1]
    return periods


def best_season(values: np.ndarray, horizon: int, known: Sequence[int] = ()) -> int | None:
    """Return the period that gives the best seasonal naive forecast of a (T,) series, if any.

    The candidates are the `known` periods and the highest peak of the autocorrelation.
    """
    candidates = [period for period in known if 2 * period <= len(values)]
    if (peak := _autocorrelation_peak(_detrended(values))) and peak not in candidates:
        candidates.append(peak)
    if len(candidates) < 2:
        return candidates[0] if candidates else None

    def error(period: int) -> float:
        ahead = np.linspace(0, min(horizon, len(values) // 2) - 1, 50).astype(int)
        lags, counts = np.unique((ahead // period + 1) * period, return_counts=True)
        usable = lags < len(values)
        sizes = [np.abs(values[lag:] - values[:-lag]).mean() for lag in lags[usable]]
        return float(np.average(sizes, weights=counts[usable]))

    return min(candidates, key=error)


def _autocorrelation_peak(centred: np.ndarray) -> int | None:
    """The lag of the highest clear peak, if the series holds three cycles of it."""
    correlation = correlate(centred, centred)[len(centred) - 1 :][: len(centred) // 3 + 1]
    if not len(rises := np.flatnonzero(np.diff(correlation) > 0)):
        return None
    peak = int(rises[0] + correlation[rises[0] :].argmax())
    height = correlation[peak] - max(correlation[:peak].min(), 0)
    return peak if height > CLEAR_PEAK * correlation[0] else None


def _longer_cycle(centred: np.ndarray, first: int) -> int | None:
    """A second period, such as the week of hourly values or the solar cycle of monthly ones."""
    rest = deseasonalised(centred, first)
    if second := _best_period(rest, range(2 * first, len(rest) // 3 + 1, first)):
        return second
    peak = _autocorrelation_peak(rest) or 0
    if peak < 1.5 * first:
        return None
    nearest = first * round(peak / first)
    if abs(nearest - peak) <= 0.02 * peak:
        return nearest
    return peak if len(rest) >= CYCLES_OF_AN_ODD_PERIOD * peak else None


def _best_period(centred: np.ndarray, periods: Sequence[int]) -> int | None:
    """The period whose mean pattern best explains what the previous value does not."""
    if not (total := centred @ centred):
        return None
    whitened = centred[1:] - max(centred[1:] @ centred[:-1] / total, 0) * centred[:-1]
    whitened, count = whitened - whitened.mean(), len(whitened)
    total = whitened @ whitened

    def cost(period: int) -> float:
        left = deseasonalised(whitened, period)
        deviance = (count - period) * math.log(max(left @ left / total, 1e-9))
        odd = 0 if period in CUSTOMARY else ODD_PERIOD_PENALTY
        return deviance + PHASE_PENALTY * (period - 1) + SEASON_PENALTY * math.log(count) + odd

    best = min(periods[:MOST_PERIODS], key=cost, default=None) if total else None
    return best if best and cost(best) < 0 else None


def _detrended(values: np.ndarray) -> np.ndarray:
    steps, centred = np.arange(len(values)) - (len(values) - 1) / 2, values - values.mean()
    rest = centred - steps * (steps @ centred) / (steps @ steps or 1)
    return np.where(np.abs(rest) > 1e-13 * np.abs(values).max(), rest, 0)  # rounding has patterns


def deseasonalised(centred: np.ndarray, period: int) -> np.ndarray:
    phases = np.arange(len(centred)) % period
    return centred - (np.bincount(phases, centred) / np.bincount(phases))[phases]
