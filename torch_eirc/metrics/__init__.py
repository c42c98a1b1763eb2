"""Scores for the benchmark tasks: pure functions, and torchmetrics classes over them."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports as _lazy_exports
from ._functional import memory_curve, valid_prediction_time

if TYPE_CHECKING:
    from ._classes import MemoryCapacity, ValidPredictionTime

__all__ = ["MemoryCapacity", "ValidPredictionTime", "memory_curve", "valid_prediction_time"]

__getattr__ = _lazy_exports(__name__, {"._classes": ["MemoryCapacity", "ValidPredictionTime"]})
