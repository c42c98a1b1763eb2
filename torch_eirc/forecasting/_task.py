"""One series on its way through a batch: scaling, combination, intervals and the result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._local_clock import clock_places, on_places
from .evaluation._backtest import Backtest, baselines, interpolate, toughest_season
from .evaluation._calibration import Errors, errors_before, youth_factors
from .evaluation._conformal import Intervals
from .evaluation._history import TINY, History
from .methods._combination import Method, combination_weights, combined, simple_methods
from .methods._seasons import best_season, find_seasons, whole_periods
from .methods._structural import BankFit
from .tables._series import Series

LONGEST_HISTORY = 5000  # known values; older ones have long faded from every method
FEWEST_AFTER_START = 3  # values that must follow a flat start for it to be left out
_JUMP, _QUIET = 20, 6  # a step of so many times the range of at least so many values before it
WITHOUT_RESERVOIRS = "without reservoirs"
_SHORTFALL, _FEWEST_CHECKED = 0.15, 50  # of coverage, beyond which users are warned


@dataclass(frozen=True)
class Forecast:
    """A series' continuation.

    Attributes:
        lower, upper: NaN where a single reservoir's backtest cannot support them.
        backtest: The first of its errors are those of this forecast's method.
        parts: Each method's share in the forecast, averaged over the steps ahead.
        seasons: The periods that were modelled.
        logarithmic: Whether trend and season were mostly taken on the logarithmic scale.
    """

    series: Series
    stamps: pd.Index
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    backtest: Backtest
    intervals: Intervals
    parts: dict[str, float]
    seasons: tuple[float, ...] = ()
    logarithmic: bool = False

    @property
    def too_narrow(self) -> bool:
        """Whether the intervals fell clearly short in the backtest."""
        level, coverage = self.intervals.level, self.intervals.coverage
        return self.intervals.checked >= _FEWEST_CHECKED and coverage < level - _SHORTFALL


def mean_parts(parts: list[dict[str, float]]) -> dict[str, float]:
    """Each method's mean share, the largest first."""
    return pd.DataFrame(parts).fillna(0).mean().sort_values(ascending=False).to_dict()


def _flat_start(known: np.ndarray) -> int:
    """How many values come before a series gets going, as the zeros before a launch do."""
    steps = np.abs(np.diff(known))
    changes = np.flatnonzero(steps) + 1
    if not len(changes) or len(known) - (end := changes[0]) < FEWEST_AFTER_START:
        return 0
    # A start counts as flat too if it ends in a jump, and its whole range is below later noise.
    ranges = (np.maximum.accumulate(known) - np.minimum.accumulate(known))[:-1]
    jump = np.flatnonzero(steps > _JUMP * ranges)[-1] + 1
    if _QUIET <= jump <= len(known) - FEWEST_AFTER_START:
        end = jump if ranges[jump - 1] < np.median(steps[jump:]) / 2 else end
    # Nights and closed seasons are flat as well, but they come again.
    runs = np.diff(changes[changes >= end], append=len(known))
    is_long = len(runs) > 1 and end > 2 * runs.max()
    is_launch = known[0] == 0 and np.abs(known[end:]).min() > np.ptp(known[end:])
    return int(end) if is_long or is_launch else 0


class Task:
    """Call `combine` once the batch has run, and then `finish`.

    Args:
        given: Seasons to use in place of the calendar's. (1,) means none at all.
        found: The seasons of an earlier run, which settle the matter.
    """

    def __init__(
        self,
        series: Series,
        horizon: int,
        given: Sequence[float] | None,
        found: Sequence[float] | None = None,
    ) -> None:
        self.series, self.stamps = series, series.calendar.future(horizon)
        steps = np.flatnonzero(~np.isnan(series.values))[-LONGEST_HISTORY:]
        # A power of two, so that scaling rounds nothing.
        self._unit = math.ldexp(1, min(math.frexp(np.abs(series.values[steps]).max())[1], 1023))
        self._skipped = int(steps[_flat_start(series.values[steps] / self._unit)])
        values = series.values[self._skipped :] / self._unit

        known = series.calendar.true_seasons if given is None else given
        places = clock_places(values, series.calendar, horizon, known)
        self._places, values = places[:-horizon], on_places(values, places)
        self._leads = (places[-horizon:] - len(values)).clip(min=0)
        self._filled = interpolate(values[:, None])[:, 0]

        if found is None:
            found = () if tuple(known) == (1,) else find_seasons(self._filled, known)
        found = tuple(period for period in found if period < len(values))
        self.history = History(values, found, int(self._leads.max()) + 1)
        self.start = max(series.backtest_start() - self._skipped, len(values) // 2)
        leads = min(horizon, self.history.horizon)
        self._tested_leads = min(leads, max((len(values) - self.start) // 2, 1))
        self._periods = whole_periods(found)
        self._baseline = best_season(self._filled[: self.start], self._tested_leads, self._periods)
        if given is not None and round(given[0]) <= self.start:
            self._baseline = round(given[0])
        self._rivals = [self._baseline, *self._periods, *map(round, known)]

    def with_season(self, known: Sequence[float]) -> "Task":
        """The task that it would be if its calendar had these seasons."""
        if self.history.seasons[:1] == known:
            return self
        return Task(self.series, len(self.stamps), None, find_seasons(self._filled, known))

    def combine(self, fit: BankFit, with_reservoirs: list[Method]) -> None:
        """Weigh the methods, and measure the errors of the result."""
        history = self.history
        periods = sorted({*self._periods, self._baseline or 1} - {1})
        simple = simple_methods(history, fit, periods)
        methods = with_reservoirs + simple
        weights = combination_weights(history, methods)
        forecasts = combined(methods, weights)
        self._parts: dict[str, float] = {}
        for method, weight in zip(methods, weights[:, -1].mean(1).tolist(), strict=True):
            self._parts[method.name] = self._parts.get(method.name, 0.0) + weight
        self._logarithmic = bool(fit.log_share[-1] > 0.5)

        # Errors from before the leading method began say little about those to come.
        leader = methods[weights[:, -1].mean(1).argmax()]
        relevant = np.where(np.isnan(leader.forecasts), np.nan, forecasts)
        factors = youth_factors(history)
        self._ratios = np.abs(relevant - history.truth) / (fit.spreads * factors)
        self._spreads = fit.error_size[history.origins, None] * fit.widening
        self._ratios[self._spreads[:, 0] < 10 * TINY] = np.nan  # nothing had moved yet
        beyond = history.horizon - history.leads
        self._sizes = fit.far_spreads * np.pad(factors[-1], (0, beyond), "edge")
        # Past the backtest's leads, the forecast returns slowly to the bank's.
        departure = forecasts[-1] - fit.forecasts[-1]
        fading = departure[-1] * np.exp(-np.arange(beyond) / history.leads)
        self._values = (fit.far + np.append(departure, fading)).clip(min=history.floor)

        if history.is_constant:  # exactly, and not just to the last digit
            self._values[:], self._sizes[:] = self._filled[0], 0

        plain_weights = combination_weights(history, simple) if with_reservoirs else weights
        plain = combined(simple, plain_weights)
        self._backtest = self._compared({"forecast": forecasts, WITHOUT_RESERVOIRS: plain})

    def errors(self, stop: int | None = None) -> Errors:
        """The errors that set the intervals, or those of them that were known before `stop`."""
        stop = stop or len(self.history.values)
        return errors_before(self.history, self._ratios, self._spreads, stop)

    def finish(self, level: float, multipliers: np.ndarray, earlier: np.ndarray) -> Forecast:
        """The `earlier` multipliers are from errors before the backtest, which can test them."""
        later = (self._ratios[self._tested] / earlier)[:, : self._tested_leads]
        later = later[~np.isnan(later)]
        coverage = float(np.mean(later <= 1)) if len(later) else math.nan
        width = np.pad(multipliers, (0, len(self._sizes) - len(multipliers)), "edge") * self._sizes
        lower, upper = (self._values - width).clip(min=self.history.floor), self._values + width
        with np.errstate(over="ignore"):
            rows = self._unit * np.stack([self._values, lower, upper, width])
        values, lower, upper, width = rows[:, self._leads]
        if not np.isfinite([lower, upper]).all():
            raise ValueError("the forecast overflows; scale the values down")
        intervals = Intervals(level, width[: self._tested_leads], coverage, len(later))
        return Forecast(
            self.series, self.stamps, values, lower, upper, self._backtest, intervals,
            self._parts, self.history.seasons, self._logarithmic,
        )  # fmt: skip

    @property
    def _tested(self) -> slice:
        """The origins of the backtest that users are shown."""
        origins = self.history.origins
        return slice(min(int(np.searchsorted(origins, self.start - 1)), len(origins) - 2), -1)

    def _compared(self, forecasts: dict[str, np.ndarray]) -> Backtest:
        """The backtest of the `forecasts` and of the naive baselines, in the series' units."""
        part = self._tested, slice(self._tested_leads)
        origins, truth = self.history.origins[self._tested], self.history.truth[part]
        tested = {name: each[part] for name, each in forecasts.items()}
        season = toughest_season(self.history.values, origins, self._tested_leads, self._rivals)
        tested |= baselines(self._filled, origins, self._tested_leads, season)
        with np.errstate(over="ignore"):
            errors = {name: self._unit * (each - truth) for name, each in tested.items()}
        starts = np.searchsorted(np.maximum.accumulate(self._places), origins, side="right")
        return Backtest(starts + self._skipped, errors, season)
