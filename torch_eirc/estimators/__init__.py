"""scikit-learn estimators that give one label or number for each sequence."""

from .. import _lazy

with _lazy.explaining_extras(__name__):
    from ._estimators import EIReservoirClassifier, EIReservoirRegressor

__all__ = ["EIReservoirClassifier", "EIReservoirRegressor"]
