"""Benchmark tasks, Lightning DataModules and file reading."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports as _lazy_exports
from ._tasks import TASK_NAMES, Split, Task, make_task

if TYPE_CHECKING:
    from ._reader import read_series
    from ._task_modules import (
        LorenzDataModule,
        MackeyGlassDataModule,
        MemoryCapacityDataModule,
        NARMA10DataModule,
    )
    from ._time_series import TimeSeriesDataModule

__all__ = [
    "TASK_NAMES",
    "LorenzDataModule",
    "MackeyGlassDataModule",
    "MemoryCapacityDataModule",
    "NARMA10DataModule",
    "Split",
    "Task",
    "TimeSeriesDataModule",
    "make_task",
    "read_series",
]

__getattr__ = _lazy_exports(
    __name__,
    {
        "LorenzDataModule": "._task_modules",
        "MackeyGlassDataModule": "._task_modules",
        "MemoryCapacityDataModule": "._task_modules",
        "NARMA10DataModule": "._task_modules",
        "TimeSeriesDataModule": "._time_series",
        "read_series": "._reader",
    },
)
