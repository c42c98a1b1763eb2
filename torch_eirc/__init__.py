"""Excitatory-inhibitory reservoir computing for PyTorch."""

import typing as _typing

from ._lazy import lazy_exports as _lazy_exports
from .functional._design import DesignReport
from .nn._classifier import ReservoirClassifier, pool_rates
from .nn._computer import ReservoirComputer
from .nn._ensemble import EIReservoirEnsemble
from .nn._feedback import DivergenceWarning
from .nn._layer import EIReservoirLayer
from .nn._readout import RidgeReadout
from .nn._scaling import AutoFitReport

if _typing.TYPE_CHECKING:
    from . import diagnostics
    from .data import (
        LorenzDataModule,
        MackeyGlassDataModule,
        MemoryCapacityDataModule,
        NARMA10DataModule,
        TimeSeriesDataModule,
        read_series,
    )
    from .metrics import MemoryCapacity, ValidPredictionTime
    from .training import AdaptationCallback, ClassifierModule, ReservoirModule, auto_fit

__version__ = "0.1.0"

__all__ = [
    "AdaptationCallback",
    "AutoFitReport",
    "ClassifierModule",
    "DesignReport",
    "DivergenceWarning",
    "EIReservoirEnsemble",
    "EIReservoirLayer",
    "LorenzDataModule",
    "MackeyGlassDataModule",
    "MemoryCapacity",
    "MemoryCapacityDataModule",
    "NARMA10DataModule",
    "ReservoirClassifier",
    "ReservoirComputer",
    "ReservoirModule",
    "RidgeReadout",
    "TimeSeriesDataModule",
    "ValidPredictionTime",
    "auto_fit",
    "diagnostics",
    "pool_rates",
    "read_series",
]

__getattr__ = _lazy_exports(
    __name__,
    {
        "AdaptationCallback": ".training",
        "ClassifierModule": ".training",
        "LorenzDataModule": ".data",
        "MackeyGlassDataModule": ".data",
        "MemoryCapacity": ".metrics",
        "MemoryCapacityDataModule": ".data",
        "NARMA10DataModule": ".data",
        "ReservoirModule": ".training",
        "TimeSeriesDataModule": ".data",
        "ValidPredictionTime": ".metrics",
        "auto_fit": ".training",
        "diagnostics": ".diagnostics",
        "read_series": ".data",
    },
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
