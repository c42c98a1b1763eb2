"""Forecasts from one saved reservoir: a `ReservoirComputer`, or a file of the first format."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from ...nn.models._computer import ReservoirComputer
from .._result import Forecast
from ..evaluation._backtest import backtest, interpolate
from ..methods._candidates import CLOSED_LOOP
from ..methods._seasons import best_season
from ..tables._series import Series, about


@dataclass(frozen=True)
class LoneReservoir:
    """A model of a whole series, and its twin that never saw the end and so can be tested on it.

    Attributes:
        step: That of the series which the models were fitted to.
        unseen_from: The first time stamp that the twin did not see.
        season: The period of the seasonal naive baseline.
    """

    model: ReservoirComputer
    twin: ReservoirComputer | None = None
    step: str | None = None
    unseen_from: float | None = None
    season: int | None = None

    def forecasts(
        self,
        series: list[Series],
        horizon: int,
        level: float,
        notes: list[str],
        failures: dict[Hashable, str],
    ) -> Iterator[Forecast]:
        """As `Forecaster.forecasts`. The series need not be the one that was fitted."""
        for each in series:
            own: list[str] = []
            try:
                yield self._forecast(each, horizon, level, own)
            except ValueError as error:
                failures[each.label] = str(error)
            notes += about(each.label, own)

    def _forecast(self, series: Series, horizon: int, level: float, notes: list[str]) -> Forecast:
        stamps, start = series.calendar.future(horizon), self._unseen_start(series, notes)
        filled = interpolate(series.values[:, None])
        reach = min(horizon, max((len(filled) - start) // 2, 1))
        season = self.season or best_season(filled[:start, 0], reach, series.calendar.seasons)
        minimum = 0.0 if filled.min() >= 0 else -np.inf  # counts and amounts
        tested = self.model if self.twin is None else self.twin
        test = backtest(tested, series.values, reach, start, season=season, minimum=minimum)
        intervals = test.intervals(level)

        values = self.model.forecast(filled, horizon).double().numpy()[:, 0]
        if (lost := ~(np.abs(values) < 1e300)).any():
            raise ValueError(f"the forecast overflows at step {lost.argmax() + 1}; shorten it")
        if (values < minimum).any():
            notes.append("the forecast is held at 0, since the series has never been negative")
            values = values.clip(min=minimum)
        width = np.pad(intervals.width, (0, horizon - reach), constant_values=np.nan)
        if (unknown := np.isnan(width)).any():
            notes.append(
                f"the series is too short to give intervals from step {unknown.argmax() + 1} on"
            )
        lower, upper = (values - width).clip(min=minimum), values + width
        return Forecast(series, stamps, values, lower, upper, test, intervals, {CLOSED_LOOP: 1.0})

    def _unseen_start(self, series: Series, notes: list[str]) -> int:
        start = series.backtest_start()
        if self.unseen_from is not None and self.step == series.calendar.step:
            times = series.calendar.ticks(np.arange(len(series.values)))
            unseen = int(np.searchsorted(times, self.unseen_from))
            if unseen < len(times) - 2:
                return max(start, unseen)
        notes.append("if the model was fitted on the end of this file, the backtest flatters it")
        return start
