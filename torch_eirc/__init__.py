"""Excitatory-inhibitory reservoir computing for PyTorch."""

from ._lazy import lazy_exports as _lazy_exports

__version__ = "0.1.0"

__getattr__ = _lazy_exports(
    __name__,
    {
        "diagnostics": ".diagnostics",
        "read_series": ".data._reader",
        "auto_fit": ".training._auto_fit",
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
