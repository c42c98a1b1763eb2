"""Fit, backtest and forecast one series; keep all that is needed to do so again."""

import os
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._checks import check_version
from ..auto._fit import auto_fit
from ..nn._computer import ReservoirComputer, packed_computer, unpacked_computer
from ..nn._storage import read_content, write_content
from ._backtest import Backtest, backtest, best_season, interpolate
from ._intervals import Intervals
from ._series import Series

FEWEST_VALUES = 40
_HELD_OUT = 0.25
_SHORTFALL = 0.15  # of coverage, beyond which users are warned
_KEY, _VERSION = "forecaster", 1


@dataclass(frozen=True)
class Forecast:
    """A series' continuation. The bounds are NaN where the backtest cannot support them."""

    series: Series
    stamps: pd.Index
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    backtest: Backtest
    intervals: Intervals


@dataclass(frozen=True)
class Forecaster:
    """A model of a whole series, and its twin that never saw the end and so can be tested on it.

    Attributes:
        column, step: What the models were fitted to.
        unseen_from: The first time stamp that the twin did not see.
    """

    model: ReservoirComputer
    twin: ReservoirComputer | None
    column: str | None = None
    step: str | None = None
    unseen_from: float | None = None

    @classmethod
    def fit(cls, series: Series, hidden_size: int, seed: int) -> Self:
        start = _backtest_start(series)
        models = [
            auto_fit(
                interpolate(values[:, None]),
                hidden_size=hidden_size,
                seed=seed,
                mask=~np.isnan(values),
            )
            for values in (series.values, series.values[:start])
        ]
        stamp = _times(series)[start].item()
        return cls(models[0], models[1], series.name, series.timeline.step, stamp)

    def forecast(
        self, series: Series, horizon: int, level: float, season: int | None, notes: list[str]
    ) -> Forecast:
        """Continue `series`, which need not be the one that was fitted."""
        count, start = len(series.values), self._unseen_start(series, notes)
        stamps = series.stamps(count, count + horizon)
        if isinstance(stamps, pd.DatetimeIndex) and not stamps.year.isin(range(1, 9999)).all():
            raise ValueError(f"{horizon} steps of {series.timeline.step} pass the year 9998")
        if self.column not in (None, series.name):
            notes.append(f"the model was fitted to {self.column!r}, not {series.name!r}")
        if self.step not in (None, series.timeline.step):
            notes.append(
                f"the model was fitted to steps of {self.step}, not {series.timeline.step}"
            )
        filled = interpolate(series.values[:, None])
        reach = min(horizon, max((count - start) // 2, 1))
        season = season or best_season(filled[:start, 0], reach, series.timeline.seasons)
        minimum = 0.0 if filled.min() >= 0 else -np.inf  # counts and amounts
        tested = self.model if self.twin is None else self.twin
        test = backtest(tested, series.values, reach, start, season=season, minimum=minimum)
        intervals = test.intervals(level)
        if intervals.coverage < level - _SHORTFALL:
            notes.append("the errors grew during the backtest, so the intervals may be too narrow")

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
        return Forecast(series, stamps, values, lower, upper, test, intervals)

    def _unseen_start(self, series: Series, notes: list[str]) -> int:
        start, times = _backtest_start(series), _times(series)
        if self.unseen_from is not None and self.step == series.timeline.step:
            unseen = int(np.searchsorted(times, self.unseen_from))
            if unseen < len(times) - 2:
                return max(start, unseen)
        notes.append("if the model was fitted on the end of this file, the backtest flatters it")
        return start

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `ReservoirComputer.load` reads too; it ignores the extra entry."""
        content = packed_computer(self.model)
        if self.twin is not None:
            content[_KEY] = {
                "version": _VERSION,
                "twin": packed_computer(self.twin),
                "fitted_to": [self.column, self.step, self.unseen_from],
            }
        write_content(content, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` or `ReservoirComputer.save` wrote."""
        content = read_content("ReservoirComputer", path)
        model = unpacked_computer(ReservoirComputer, content, path)
        if not model.readout.fitted or model.readout.out_features != 1:
            raise ValueError(f"{path} must hold a model fitted to the next step of one series")
        extra = content.get(_KEY)
        if extra is None:
            return cls(model, None)
        check_version(path, extra["version"], _VERSION)
        twin = unpacked_computer(ReservoirComputer, extra["twin"], path)
        return cls(model, twin, *extra["fitted_to"])


def _backtest_start(series: Series) -> int:
    """Hold out the last quarter of the known values."""
    known = np.flatnonzero(~np.isnan(series.values))
    if len(known) < FEWEST_VALUES:
        raise ValueError(
            f"the column {series.name!r} has {len(known)} value(s), and a forecast with a "
            f"backtest needs at least {FEWEST_VALUES}"
        )
    return int(known[round(len(known) * (1 - _HELD_OUT)) - 1]) + 1


def _times(series: Series) -> np.ndarray:
    """The time stamps as plain numbers."""
    stamps = series.stamps(0, len(series.values))
    return stamps.asi8 if stamps.dtype.kind in "mM" else stamps.to_numpy()
