"""The paper's settings and studies, and sweeps over any settings."""

from ._presets import balance_by_fraction, preset

__all__ = ["balance_by_fraction", "preset"]
