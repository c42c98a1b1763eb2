"""The files of `torch-eirc forecast --save`.

The first format is a `ReservoirComputer` with an extra entry for its twin. In the second, that
entry holds a `Forecaster`. A file of one series still has a closed-loop reservoir beside it, for
programs that open it with `ReservoirComputer.load`.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import torch

from ..._checks import check_finite, check_version, number_in, whole_number
from ...nn.models._computer import ReservoirComputer, packed_computer, unpacked_computer
from ...nn.models._serialization import FORMAT_VERSION, Path, read_content, write_content
from .._pipeline import Forecaster, Learned
from ..methods._candidates import fit_closed_loop
from ..methods._global import READOUT_SHAPE
from ..tables._series import Series
from ._single_reservoir import LoneReservoir

_KIND, _KEY, _VERSION = "Forecaster", "forecaster", 2


class Loaded(NamedTuple):
    """A forecaster, and the column and step that it was fitted to if the file tells them."""

    forecaster: Forecaster | LoneReservoir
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
            content = packed_computer(model)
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
        return Loaded(LoneReservoir(_one_step_model(content, path), season=season))
    try:
        check_version(path, entry["version"], _VERSION)
        if entry["version"] == 2:
            return Loaded(_forecaster(entry, season), *entry["fitted_to"])
        column, step, unseen_from = entry["fitted_to"]
        model, twin = (_one_step_model(part, path) for part in (content, entry["twin"]))
        return Loaded(LoneReservoir(model, twin, step, unseen_from, season), column, step)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} holds an incomplete or damaged model: {error}") from error


def _one_step_model(content: dict[str, Any], path: Path) -> ReservoirComputer:
    model = unpacked_computer(ReservoirComputer, content, path)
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
