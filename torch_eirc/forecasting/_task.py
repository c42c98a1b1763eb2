"""One series on its way through a batch: scaled, blended, and then given intervals."""

import math
from collections.abc import Sequence

import numpy as np

from ._result import WITHOUT_RESERVOIRS, Forecast
from .evaluation import _calibration as widths
from .evaluation._backtest import Backtest, interpolate, repeated
from .evaluation._conformal import Intervals
from .evaluation._history import TINY, History
from .methods._candidates import PERSISTENCE, SEASONAL_NAIVE, simple_methods
from .methods._combination import Method, blend_weights, blended
from .methods._seasons import best_season, find_seasons, whole_periods
from .methods._structural import Structure
from .tables._series import Series

LONGEST_HISTORY = 5000  # known values; older ones have long faded from every method


class Draft:
    """Call `blend` once the batch has run, and then `finish`.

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
        self._skipped = int(np.flatnonzero(~np.isnan(series.values))[-LONGEST_HISTORY:][0])
        values = series.values[self._skipped :]
        # A power of two, so that scaling rounds nothing.
        self._unit = math.ldexp(1, min(math.frexp(np.nanmax(np.abs(values)))[1], 1023))
        values = values / self._unit
        self._bridged = interpolate(values[:, None])[:, 0]

        known = series.calendar.true_seasons if given is None else given
        if found is None:
            found = () if tuple(known) == (1,) else find_seasons(self._bridged, known)
        found = tuple(period for period in found if period < len(values))
        self.history = History(values, found, horizon)
        self.start = max(series.backtest_start() - self._skipped, len(values) // 2)
        self._tested_leads = min(horizon, max((len(values) - self.start) // 2, 1))
        self._periods = whole_periods(found)
        self._baseline = best_season(self._bridged[: self.start], self._tested_leads, self._periods)
        if given is not None and round(given[0]) <= self.start:
            self._baseline = round(given[0])

    def with_season(self, known: Sequence[float]) -> "Draft":
        """The draft that it would be if its calendar had these seasons."""
        if self.history.seasons[:1] == known:
            return self
        return Draft(self.series, self.history.horizon, None, find_seasons(self._bridged, known))

    def blend(self, structure: Structure, with_reservoirs: list[Method]) -> None:
        """Weigh the methods, and measure the errors of the result."""
        history = self.history
        periods = sorted({*self._periods, self._baseline or 1} - {1})
        simple = simple_methods(history, structure, periods)
        methods = with_reservoirs + simple
        weights = blend_weights(history, methods)
        forecasts = blended(methods, weights)
        self._parts: dict[str, float] = {}
        for method, weight in zip(methods, weights[:, -1].mean(1).tolist(), strict=True):
            self._parts[method.name] = self._parts.get(method.name, 0.0) + weight
        self._logarithmic = bool(structure.log_share[-1] > 0.5)

        # Errors from before the leading method began say little about those to come.
        leader = methods[weights[:, -1].mean(1).argmax()]
        telling = np.where(np.isnan(leader.forecasts), np.nan, forecasts)
        factors = widths.size_factors(history, telling, structure.spreads)
        self._ratios = np.abs(telling - history.truth) / (structure.spreads * factors + TINY)
        beyond = history.horizon - history.reach
        self._sizes = structure.far_spreads * np.pad(factors[-1], (0, beyond), "edge")
        # Past the backtest's reach, the forecast returns slowly to the bank's.
        departure = forecasts[-1] - structure.forecasts[-1]
        fading = departure[-1] * np.exp(-np.arange(beyond) / history.reach)
        self._values = (structure.far + np.append(departure, fading)).clip(min=history.floor)

        if np.ptp(self._bridged) == 0:  # exactly, and not just to the last digit
            self._values[:], self._sizes[:] = self._bridged[0], 0

        plain = blended(simple, blend_weights(history, simple)) if with_reservoirs else forecasts
        self._backtest = self._compared({"forecast": forecasts, WITHOUT_RESERVOIRS: plain})

    def errors(self, stop: int | None = None) -> widths.Errors:
        """The errors that set the intervals, or those of them that were known before `stop`."""
        return widths.errors_before(self.history, self._ratios, stop or len(self.history.values))

    def finish(self, level: float, multiple: float, earlier_multiple: float) -> Forecast:
        """`earlier_multiple` is from errors before the backtest, and so can be tested in it."""
        later = self._ratios[self._tested, : self._tested_leads]
        later = later[~np.isnan(later)]
        coverage = float(np.mean(later <= earlier_multiple)) if len(later) else math.nan
        width = multiple * self._sizes
        lower, upper = (self._values - width).clip(min=self.history.floor), self._values + width
        with np.errstate(over="ignore"):
            values, lower, upper, width = self._unit * np.stack([self._values, lower, upper, width])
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
        tested[PERSISTENCE] = repeated(self._bridged, origins, self._tested_leads, 1)
        if self._baseline is not None:
            naive = repeated(self._bridged, origins, self._tested_leads, self._baseline)
            tested[SEASONAL_NAIVE] = naive
        with np.errstate(over="ignore"):
            errors = {name: self._unit * (each - truth) for name, each in tested.items()}
        return Backtest(origins + 1 + self._skipped, errors, self._baseline)
