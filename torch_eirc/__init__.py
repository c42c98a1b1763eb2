"""Excitatory-inhibitory reservoir computing for PyTorch."""

import typing as _typing

from . import _lazy, _moved
from .functional._design import DesignReport
from .nn.layer._layer import EIReservoirLayer
from .nn.models._classifier import ReservoirClassifier, pool_rates
from .nn.models._closed_loop import DivergenceWarning
from .nn.models._computer import ReservoirComputer
from .nn.models._ensemble import EIReservoirEnsemble
from .nn.pooling._sequence_model import AutoClassifier
from .nn.readout._loss import RidgeLoss
from .nn.readout._readout import RidgeReadout
from .nn.readout._scaling import AutoFitReport
from .nn.recurrent._lstm import EIReservoirLSTM, EIReservoirLSTMCell
from .nn.recurrent._rnn import EIReservoirRNN
from .nn.streaming._stream import Stream

if _typing.TYPE_CHECKING:
    from . import diagnostics
    from .auto.classify._classify import auto_classify
    from .auto.fit._fit import auto_fit
    from .data import (
        LorenzDataModule,
        MackeyGlassDataModule,
        MemoryCapacityDataModule,
        NARMA10DataModule,
        TimeSeriesDataModule,
    )
    from .forecasting._forecast import forecast
    from .io._reader import read_series
    from .metrics import MemoryCapacity, ValidPredictionTime
    from .training import AdaptationCallback, ClassifierModule, HybridModule, ReservoirModule

__version__ = "0.1.0"

__all__ = [
    "AdaptationCallback",
    "AutoClassifier",
    "AutoFitReport",
    "ClassifierModule",
    "DesignReport",
    "DivergenceWarning",
    "EIReservoirEnsemble",
    "EIReservoirLSTM",
    "EIReservoirLSTMCell",
    "EIReservoirLayer",
    "EIReservoirRNN",
    "HybridModule",
    "LorenzDataModule",
    "MackeyGlassDataModule",
    "MemoryCapacity",
    "MemoryCapacityDataModule",
    "NARMA10DataModule",
    "ReservoirClassifier",
    "ReservoirComputer",
    "ReservoirModule",
    "RidgeLoss",
    "RidgeReadout",
    "Stream",
    "TimeSeriesDataModule",
    "ValidPredictionTime",
    "auto_classify",
    "auto_fit",
    "diagnostics",
    "forecast",
    "pool_rates",
    "read_series",
]

_moved.keep_old_pickles_loading()
__getattr__ = _lazy.lazy_exports(
    __name__,
    {
        ".auto.classify._classify": ["auto_classify"],
        ".auto.fit._fit": ["auto_fit"],
        ".data": [name for name in __all__ if name.endswith("DataModule")],
        ".forecasting._forecast": ["forecast"],
        ".io._reader": ["read_series"],
        ".metrics": ["MemoryCapacity", "ValidPredictionTime"],
        ".training": ["AdaptationCallback", "ClassifierModule", "HybridModule", "ReservoirModule"],
    },
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
