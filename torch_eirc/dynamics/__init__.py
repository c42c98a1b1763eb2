"""Models of dynamical systems: machines driven by inputs, fields, and their Lyapunov spectra."""

from ._field import FieldModel
from ._fit_field import fit_field
from ._identify import identify
from ._lyapunov import lyapunov_spectrum
from ._system import SystemModel, SystemStream

__all__ = [
    "FieldModel",
    "SystemModel",
    "SystemStream",
    "fit_field",
    "identify",
    "lyapunov_spectrum",
]
