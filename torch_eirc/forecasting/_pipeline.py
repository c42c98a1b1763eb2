"""From any number of series to their forecasts, a batch at a time."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from tqdm.auto import tqdm

from ._task import Draft, Forecast
from .evaluation._calibration import multiples
from .methods._combination import reservoir_methods
from .methods._global import INPUTS, READOUT_SHAPE, corrections
from .methods._structural import structures
from .tables._log import Log
from .tables._series import Series

LONGEST_HORIZON = 100_000
MOST_CLOSED_LOOPS = 16  # with more series than this, none gets one: each takes seconds
COMMON_SEASON = 0.3  # the share of undated series that must show a season for all to be given it
_MOST_CELLS = 30_000_000  # numbers that a batch holds at once
_ARRAYS_OF_FORECASTS = 5
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@dataclass
class Learned:
    """What a run found that can serve again.

    Attributes:
        readouts: The shared readout of each batch, after the step of its series.
        series: By each series' key, its seasons and the number of its readout.
    """

    readouts: list[tuple[str, np.ndarray]] = field(default_factory=list)
    series: dict[str, tuple[tuple[float, ...], int]] = field(default_factory=dict)

    def add(self, batch: list[Draft], readout: np.ndarray) -> None:
        number = len(self.readouts)
        self.series |= {_key(draft.series): (draft.history.seasons, number) for draft in batch}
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
        drafts = defaultdict(list)
        for each in series:
            with log.series(each.label) as notes:
                draft = Draft(each, horizon, self.season, self.kept.seasons_of(each))
                drafts[each.calendar.step].append(draft)
                for period in set(self.season or ()) - {1, *draft.history.seasons}:
                    notes.append(f"too few values for a season of {period:g} steps")
        loop_size = self.hidden_size if len(series) <= MOST_CLOSED_LOOPS else 0
        # Each series passes two stages, which take about as long as each other.
        title, stages = f"Forecasting {len(series)} series", 2 * sum(map(len, drafts.values()))
        quiet = {"disable": True} if len(series) < 2 else {}
        with tqdm(desc=title, total=stages, bar_format=_BAR, delay=0.5, **quiet) as bar:
            for group in drafts.values():
                for batch in _batches(self._with_common_season(group)):
                    self._blend(batch, loop_size, bar.update)
                    yield from _finished(batch, level, log)

    def _with_common_season(self, drafts: list[Draft]) -> list[Draft]:
        """Where no calendar tells, a season that many series show is likely in the others too."""
        calendar = drafts[0].series.calendar
        shown = Counter(draft.history.seasons[:1] for draft in drafts if draft.history.seasons)
        if self.season or calendar.dated or not shown:
            return drafts
        common, count = shown.most_common(1)[0]
        if count < max(COMMON_SEASON * len(drafts), 3):
            return drafts
        return [
            draft if self.kept.seasons_of(draft.series) is not None else draft.with_season(common)
            for draft in drafts
        ]

    def _blend(self, batch: list[Draft], loop_size: int, done: Callable[[int], object]) -> None:
        histories = [draft.history for draft in batch]
        found = structures(histories, done)
        if not self.reservoirs:
            for draft, structure in zip(batch, found, strict=True):
                draft.blend(structure, [])
                done(1)
            return
        kept = self.kept.readout_for(batch[0].series)
        changes, readout = corrections(histories, found, self.seed, kept)
        for draft, structure, change in zip(batch, found, changes, strict=True):
            methods = reservoir_methods(draft.history, structure, change, self.seed, loop_size)
            draft.blend(structure, methods)
            done(1)
        self.learned.add(batch, readout)


def _key(series: Series) -> str:
    """What tells a series again in a later file."""
    return repr((series.label, series.name, series.calendar.step))


def _batches(drafts: list[Draft]) -> Iterator[list[Draft]]:
    """Split evenly, and empty the list so that finished series can be freed."""
    reach = max(draft.history.reach for draft in drafts)
    rows = np.cumsum([len(draft.history.origins) for draft in drafts])
    cells = rows[-1] * (READOUT_SHAPE[1] + _ARRAYS_OF_FORECASTS * reach)
    cells += sum(INPUTS * len(draft.history.values) + draft.history.horizon for draft in drafts)
    count = math.ceil(cells / _MOST_CELLS)
    for size in np.unique((rows - 1) * count // rows[-1], return_counts=True)[1]:
        batch, drafts[:size] = drafts[:size], []
        yield batch


def _finished(batch: list[Draft], level: float, log: Log) -> Iterator[Forecast]:
    final = multiples([draft.errors() for draft in batch], level)
    earlier = multiples([draft.errors(draft.start) for draft in batch], level)
    for draft, *pair in zip(batch, final, earlier, strict=True):
        with log.series(draft.series.label):
            yield draft.finish(level, *pair)
