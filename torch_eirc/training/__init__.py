"""Fitting: the Lightning module and callback, and the automatic search."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports as _lazy_exports

if TYPE_CHECKING:
    from ._auto_fit import auto_fit
    from ._callback import AdaptationCallback
    from ._classifier import ClassifierModule
    from ._module import ReservoirModule

__all__ = ["AdaptationCallback", "ClassifierModule", "ReservoirModule", "auto_fit"]

__getattr__ = _lazy_exports(
    __name__,
    {
        "AdaptationCallback": "._callback",
        "ClassifierModule": "._classifier",
        "ReservoirModule": "._module",
        "auto_fit": "._auto_fit",
    },
)
