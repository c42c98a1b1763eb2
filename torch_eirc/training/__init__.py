"""Lightning modules and the adaptation callback."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports as _lazy_exports

if TYPE_CHECKING:
    from ..auto._fit import auto_fit
    from ._callback import AdaptationCallback
    from ._classifier import ClassifierModule
    from ._module import ReservoirModule

__all__ = ["AdaptationCallback", "ClassifierModule", "ReservoirModule", "auto_fit"]

__getattr__ = _lazy_exports(
    __name__,
    {
        "._callback": ["AdaptationCallback"],
        "._classifier": ["ClassifierModule"],
        "._module": ["ReservoirModule"],
        "..auto._fit": ["auto_fit"],
    },
)
