"""Scores for the benchmark tasks: pure functions, and torchmetrics classes over them."""

from ._functional import memory_curve, valid_prediction_time

__all__ = ["memory_curve", "valid_prediction_time"]
