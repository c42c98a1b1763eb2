"""The files of `torch-eirc forecast --save`, and forecasts from those that hold one reservoir.

The first format is a `ReservoirComputer` with an extra entry for the model that is backtested. In
the second, that entry holds a `Forecaster`. A file of one series still has a closed-loop reservoir
beside it, for programs that open it with `ReservoirComputer.load`.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._checks import check_finite, check_version, number_in, whole_number
from ...nn.models._computer import ReservoirComputer
from ...nn.models._serialization import (
    FORMAT_VERSION,
    Path,
    packed_model,
    read_content,
    unpacked_model,
    write_content,
)
from .._pipeline import Forecaster, Learned
from .._task import Forecast
from ..evaluation._backtest import backtest, interpolate, toughest_season
from ..evaluation._history import MOST_ORIGINS
from ..methods._combination import CLOSED_LOOP, fit_closed_loop
from ..methods._global import READOUT_SHAPE
from ..methods._seasons import best_season
from ..tables._log import Log
from ..tables._series import Series

_KIND, _KEY, _VERSION = "Forecaster", "forecaster", 2


@dataclass(frozen=True)
class SingleReservoir:
    """A model of a whole series, and an `early` one, fitted without the end to be tested on it.

    Attributes:
        step: That of the series which the models were fitted to.
        unseen_from: The first time stamp that the early model did not see.
        season: The period of the seasonal naive baseline.
    """

    model: ReservoirComputer
    early: ReservoirComputer | None = None
    step: str | None = None
    unseen_from: float | None = None
    season: int | None = None

    def forecasts(
        self, series: list[Series], horizon: int, level: float, log: Log
    ) -> Iterator[Forecast]:
        """As `Forecaster.forecasts`. The series need not be the one that was fitted."""
        for each in series:
            with log.series(each.label) as notes:
                yield self._forecast(each, horizon, level, notes)

    def _forecast(self, series: Series, horizon: int, level: float, notes: list[str]) -> Forecast:
        stamps, start = series.calendar.future(horizon), self._unseen_start(series, notes)
        filled = interpolate(series.values[:, None])
        leads = min(horizon, max((len(filled) - start) // 2, 1))
        periods = [*series.calendar.seasons, best_season(filled[:start, 0], leads)]
        origins = np.arange(start - 1, len(filled) - 1, math.ceil(len(filled) / MOST_ORIGINS))
        season = self.season or toughest_season(series.values, origins, leads, periods)
        minimum = 0.0 if filled.min() >= 0 else -np.inf  # counts and amounts
        tested = self.model if self.early is None else self.early
        test = backtest(tested, series.values, leads, start, season=season, minimum=minimum)
        intervals = test.intervals(level)

        values = self.model.forecast(filled, horizon).double().numpy()[:, 0]
        if (lost := ~(np.abs(values) < 1e300)).any():
            raise ValueError(f"the forecast overflows at step {lost.argmax() + 1}; shorten it")
        if (values < minimum).any():
            notes.append("the forecast is held at 0, since the series has never been negative")
            values = values.clip(min=minimum)
        width = np.pad(intervals.width, (0, horizon - leads), constant_values=np.nan)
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


class Loaded(NamedTuple):
    """A forecaster, and the column and step that it was fitted to if the file tells them."""

    forecaster: Forecaster | SingleReservoir
    column: str | None = None
    step: str | None = None

    def differences(self, series: Series) -> list[str]:
        notes = []
        if self.column not in (None, series.name):
            notes.append(f"the model was fitted to {self.column!r}, not {series.name!r}")
        if self.step not in (None, step := series.calendar.step):
            notes.append(f"the model was fitted to steps of {self.step}, not {step}")
        return notes


def save(forecaster: Forecaster, series: list[Series], path: Path) -> None:
    """Write what `forecaster` has learned from the `series`."""
    content: dict[str, Any] = {"torch_eirc": _KIND, "version": FORMAT_VERSION}
    if len(series) == 1:
        with suppress(ValueError):  # it is too short for `auto_fit`
            model = fit_closed_loop(series[0].values, forecaster.hidden_size, forecaster.seed)
            content = packed_model(model)
    kinds = {each.name for each in series}, {each.calendar.step for each in series}
    learned = forecaster.learned
    content[_KEY] = {
        "version": _VERSION,
        "fitted_to": [found.pop() if len(found) == 1 else None for found in kinds],
        "season": forecaster.season,
        "seed": forecaster.seed,
        "hidden_size": forecaster.hidden_size,
        "readouts": [(step, torch.from_numpy(readout)) for step, readout in learned.readouts],
        "series": learned.series,
    }
    write_content(content, path)


def load(path: Path, season: int | None) -> Loaded:
    """Read what `save` or `ReservoirComputer.save` wrote. A `season` replaces the file's."""
    try:
        content = read_content(_KIND, path)
    except ValueError:
        content = read_content("ReservoirComputer", path)
    if (entry := content.get(_KEY)) is None:
        return Loaded(SingleReservoir(_one_step_model(content, path), season=season))
    try:
        check_version(path, entry["version"], _VERSION)
        if entry["version"] == 2:
            return Loaded(_forecaster(entry, season), *entry["fitted_to"])
        column, step, unseen_from = entry["fitted_to"]
        model, early = (_one_step_model(part, path) for part in (content, entry["twin"]))
        return Loaded(SingleReservoir(model, early, step, unseen_from, season), column, step)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} holds an incomplete or damaged model: {error}") from error


def _one_step_model(content: dict[str, Any], path: Path) -> ReservoirComputer:
    model = unpacked_model(ReservoirComputer, content, path)
    if not model.readout.fitted or model.readout.out_features != 1:
        raise ValueError(f"{path} must hold a model fitted to the next step of one series")
    return model


def _forecaster(entry: dict[str, Any], season: int | None) -> Forecaster:
    kept = Learned()
    for step, readout in entry["readouts"]:
        check_finite("readouts", readout)
        if readout.shape[:-1] != READOUT_SHAPE:
            raise TypeError(f"a readout has the shape {tuple(readout.shape)}")
        kept.readouts.append((step, readout.numpy()))
    for key, (seasons, number) in entry["series"].items() if season is None else []:
        periods = tuple(number_in("seasons", period, "[2, inf)") for period in seasons)
        kept.series[key] = periods, range(len(kept.readouts))[number]
    seed, size = whole_number("seed", entry["seed"], 0), entry["hidden_size"]
    return Forecaster(entry["season"] if season is None else (season,), seed, size, kept=kept)
