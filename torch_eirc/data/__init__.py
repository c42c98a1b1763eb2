"""Benchmark tasks and Lightning DataModules."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports as _lazy_exports
from ._tasks import TASK_NAMES, Split, Task, make_task

if TYPE_CHECKING:
    from ..io._reader import read_series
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
        "._task_modules": [name for name in __all__ if name.endswith("DataModule")],
        "._time_series": ["TimeSeriesDataModule"],
        "..io._reader": ["read_series"],
    },
)
