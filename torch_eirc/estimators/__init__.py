"""scikit-learn estimators that give one label or number for each sequence."""

import importlib.util as _util

if _util.find_spec("sklearn") is None:
    raise ImportError("torch_eirc.estimators needs scikit-learn: pip install 'torch-eirc[sklearn]'")

from ._estimators import EIReservoirClassifier, EIReservoirRegressor

__all__ = ["EIReservoirClassifier", "EIReservoirRegressor"]
