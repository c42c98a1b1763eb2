"""What a fit takes from the DataModule behind a loader, and hands on to later ones."""

from dataclasses import replace
from typing import Any

from .._checks import warn
from ..data._task_modules import TaskSamples
from ..data._tasks import Task
from ..data._time_series import SeriesSamples, Units, adopt_units, units_of
from ..nn.readout._assumptions import Assumptions


def with_source(assumptions: Assumptions, loader: Any, washout: int) -> Assumptions:
    """`assumptions` after a fit on `loader`, by a module with this `washout` of its own."""
    # The last batch need not hold the end of the data, and differs between ranks.
    assumptions = replace(assumptions, washout=washout, last_state=None)
    if (task := task_of(loader)) is not None:
        return replace(assumptions, washout=max(washout, task.washout))
    samples = getattr(loader, "dataset", None)
    if not isinstance(samples, SeriesSamples):
        return assumptions
    data = samples.data
    units = units_of(data)._asdict()
    return replace(assumptions, washout=max(washout, data.washout), horizon=data.horizon, **units)


def task_of(loader: Any) -> Task | None:
    """The benchmark task that a loader serves, if it is one."""
    samples = getattr(loader, "dataset", None)
    return samples.task if isinstance(samples, TaskSamples) else None


def share_scaling(assumptions: Assumptions, loaders: Any) -> None:
    """Make every `TimeSeriesDataModule` behind `loaders` serve data as the fitted one did."""
    if assumptions.input_range is None or assumptions.target_range is None:
        return
    units = Units(*(getattr(assumptions, name) for name in Units._fields))
    for loader in listed(loaders):
        if isinstance(samples := getattr(loader, "dataset", None), SeriesSamples):
            adopt_units(samples.data, units, scored=samples.with_targets)
            if samples.with_targets and assumptions.horizon not in (None, samples.data.horizon):
                warn(
                    f"the model was fitted with horizon={assumptions.horizon}, and this data has "
                    f"horizon={samples.data.horizon}; give both DataModules the same"
                )


def listed(loaders: Any) -> list[Any]:
    """What was given to the Trainer: one loader, a list or a dict."""
    if isinstance(loaders, dict):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]
