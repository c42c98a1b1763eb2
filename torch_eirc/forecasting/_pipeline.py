"""From any number of series to their forecasts, a batch at a time."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from tqdm.auto import tqdm

from ._task import Forecast, Task
from .evaluation._calibration import multipliers
from .methods._combination import reservoir_methods
from .methods._global import INPUTS, READOUT_SHAPE, corrections
from .methods._structural import fit_bank
from .tables._log import BAR, Log, with_progress
from .tables._series import Series

LONGEST_HORIZON = 100_000
MOST_CLOSED_LOOPS = 16  # with more series than this, none gets one: each takes seconds
COMMON_SEASON = 0.3  # the share of undated series that must show a season for all to be given it
_MOST_CELLS = 30_000_000  # numbers that a batch holds at once
_ARRAYS_OF_FORECASTS = 5


@dataclass
class Learned:
    """What a run found that can serve again.

    Attributes:
        readouts: The shared readout of each batch, after the step of its series.
        series: By each series' key, its seasons and the number of its readout.
    """

    readouts: list[tuple[str, np.ndarray]] = field(default_factory=list)
    series: dict[str, tuple[tuple[float, ...], int]] = field(default_factory=dict)

    def add(self, batch: list[Task], readout: np.ndarray) -> None:
        number = len(self.readouts)
        self.series |= {_key(task.series): (task.history.seasons, number) for task in batch}
        self.readouts.append((batch[0].series.calendar.step, readout))

    def seasons_of(self, series: Series) -> tuple[float, ...] | None:
        return self.series.get(_key(series), (None,))[0]

    def readout_for(self, series: Series) -> np.ndarray | None:
        """The one that it had, or else any for the same step."""
        if _key(series) in self.series:
            return self.readouts[self.series[_key(series)][1]][1]
        return next((each for step, each in self.readouts if step == series.calendar.step), None)


@dataclass
class Forecaster:
    """The settings of a forecast.

    Attributes:
        season: Periods to use in place of the calendar's.
        hidden_size: Neurons of a closed-loop reservoir.
        reservoirs: False leaves them all out, to show what they add.
        kept, learned: What an earlier run found, to be used again, and what this one has.
    """

    season: tuple[float, ...] | None = None
    seed: int = 0
    hidden_size: int = 500
    reservoirs: bool = True
    kept: Learned = field(default_factory=Learned)
    learned: Learned = field(default_factory=Learned)

    def forecasts(
        self, series: list[Series], horizon: int, level: float, log: Log
    ) -> Iterator[Forecast]:
        """Yield forecasts, a calendar at a time. A series that fails goes into the `log`."""
        tasks = defaultdict(list)
        for each in with_progress(series, "Finding seasons"):
            with log.series(each.label) as notes:
                task = Task(each, horizon, self.season, self.kept.seasons_of(each))
                tasks[each.calendar.step].append(task)
                for period in set(self.season or ()) - {1, *task.history.seasons}:
                    notes.append(f"too few values for a season of {period:g} steps")
        loop_size = self.hidden_size if len(series) <= MOST_CLOSED_LOOPS else 0
        # Each series passes two stages, which take about as long as each other.
        title, stages = f"Forecasting {len(series)} series", 2 * sum(map(len, tasks.values()))
        quiet = {"disable": True} if len(series) < 2 else {}
        with tqdm(desc=title, total=stages, bar_format=BAR, delay=0.5, **quiet) as bar:
            for group in tasks.values():
                for batch in _batches(self._with_common_season(group)):
                    self._combine(batch, loop_size, bar.update)
                    yield from _finished(batch, level, log)

    def _with_common_season(self, tasks: list[Task]) -> list[Task]:
        """Where no calendar tells, a season that many series show is likely in the others too."""
        calendar = tasks[0].series.calendar
        shown = Counter(task.history.seasons[:1] for task in tasks if task.history.seasons)
        if self.season or calendar.dated or not shown:
            return tasks
        common, count = shown.most_common(1)[0]
        if count < max(COMMON_SEASON * sum(not task.history.is_constant for task in tasks), 3):
            return tasks
        return [
            task if self.kept.seasons_of(task.series) is not None else task.with_season(common)
            for task in tasks
        ]

    def _combine(self, batch: list[Task], loop_size: int, done: Callable[[int], object]) -> None:
        histories = [task.history for task in batch]
        found = fit_bank(histories, done)
        if not self.reservoirs:
            for task, fit in zip(batch, found, strict=True):
                task.combine(fit, [])
                done(1)
            return
        kept = self.kept.readout_for(batch[0].series)
        changes, readout = corrections(histories, found, self.seed, kept)
        for task, fit, change in zip(batch, found, changes, strict=True):
            methods = reservoir_methods(task.history, fit, change, self.seed, loop_size)
            task.combine(fit, methods)
            done(1)
        self.learned.add(batch, readout)


def _key(series: Series) -> str:
    """What tells a series again in a later file."""
    return repr((series.label, series.name, series.calendar.step))


def _batches(tasks: list[Task]) -> Iterator[list[Task]]:
    """Split evenly, and empty the list so that finished series can be freed."""
    leads = max(task.history.leads for task in tasks)
    rows = np.cumsum([len(task.history.origins) for task in tasks])
    cells = rows[-1] * (READOUT_SHAPE[1] + _ARRAYS_OF_FORECASTS * leads)
    cells += sum(INPUTS * len(task.history.values) + task.history.horizon for task in tasks)
    count = math.ceil(cells / _MOST_CELLS)
    for size in np.unique((rows - 1) * count // rows[-1], return_counts=True)[1]:
        batch, tasks[:size] = tasks[:size], []
        yield batch


def _finished(batch: list[Task], level: float, log: Log) -> Iterator[Forecast]:
    final = multipliers([task.errors() for task in batch], level)
    earlier = multipliers([task.errors(task.start) for task in batch], level)
    for task, *pair in zip(batch, final, earlier, strict=True):
        with log.series(task.series.label):
            yield task.finish(level, *pair)
