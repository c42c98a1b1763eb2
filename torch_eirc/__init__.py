"""Excitatory-inhibitory reservoir computing for PyTorch."""

from ._lazy import lazy_exports as _lazy_exports
from .functional._design import DesignReport
from .nn._computer import ReservoirComputer
from .nn._ensemble import EIReservoirEnsemble
from .nn._feedback import DivergenceWarning
from .nn._layer import EIReservoirLayer
from .nn._readout import RidgeReadout

__version__ = "0.1.0"

__all__ = [
    "DesignReport",
    "DivergenceWarning",
    "EIReservoirEnsemble",
    "EIReservoirLayer",
    "ReservoirComputer",
    "RidgeReadout",
]

__getattr__ = _lazy_exports(
    __name__,
    {
        "diagnostics": ".diagnostics",
        "read_series": ".data",
        "auto_fit": ".training",
        "ReservoirModule": ".training",
        "AdaptationCallback": ".training",
        "MemoryCapacityDataModule": ".data",
        "NARMA10DataModule": ".data",
        "MackeyGlassDataModule": ".data",
        "LorenzDataModule": ".data",
        "TimeSeriesDataModule": ".data",
        "MemoryCapacity": ".metrics",
        "ValidPredictionTime": ".metrics",
    },
)
