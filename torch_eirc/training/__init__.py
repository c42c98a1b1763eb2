"""Lightning modules and the adaptation callback."""

from ..auto.fit._fit import auto_fit
from ._callback import AdaptationCallback
from ._classifier import ClassifierModule
from ._hybrid import HybridModule
from ._module import ReservoirModule

__all__ = ["AdaptationCallback", "ClassifierModule", "HybridModule", "ReservoirModule", "auto_fit"]
